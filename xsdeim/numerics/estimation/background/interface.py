"""What the first stage hands to the second."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.background.run import Run
from xsdeim.numerics.estimation.instruments.site_error import SiteError
from xsdeim.numerics.estimation.locations import Locations


class Background:
    """S-DEIM's estimate along one series, and what decides the size of its error.

    It joins consecutive runs. Arrays are along their steps, with the step before them at index 0.

    ``clock`` counts the steps, ``is_heard`` marks those with readings, and ``rows`` are the indices
    that the readings' rows have. ``history_lost`` is as in `Run`, and ``silence`` counts the steps
    since the last reading.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs, self._estimator, self._before = runs, runs[0].estimator, runs[0].before
        self.sites = self._estimator.prior.sites
        self._starts = np.cumsum([1, *(len(run.is_heard) for run in runs)])
        intervals = [np.diff(run.timeline.clock, prepend=0) for run in runs]
        self.clock = np.cumsum(np.concatenate([[0], *intervals]))
        self.is_heard = np.concatenate(
            [[not self._before.silence], *(run.is_heard for run in runs)]
        )
        last_heard = np.where(self.is_heard, self.clock, -int(self._before.silence))
        self.silence = self.clock - np.maximum.accumulate(last_heard)
        self.history_lost = np.concatenate(
            [[self._before.history_lost], *(run.history_lost for run in runs)]
        )
        seasons = np.vstack([run.timeline.seasons for run in runs])
        self.seasons = np.vstack([np.full((1, seasons.shape[1]), np.nan), seasons])
        starts = zip(self._starts, runs, strict=False)
        self.rows = np.concatenate([start + run.rows for start, run in starts])

    def __len__(self) -> int:
        return len(self.clock)

    def anomalies_at(self, locations: Locations) -> np.ndarray:
        """The estimate less the climatology (step, location), in units of the field's spread."""
        by_run = (run.departures(np.arange(len(run.is_heard))) for run in self._runs)
        departures = np.vstack([self._before.last_estimate, *by_run])
        coefficients, weights = np.hsplit(departures, [locations.modes.shape[1]])
        return coefficients @ locations.modes.T + self._estimator.term_at(weights, locations)

    def site_error(self, step: int) -> SiteError:
        """The error at the sites. The runs keep it before a silent step, or else on request."""
        if not step:
            return SiteError.of(self._before.site_covariance)
        number = int(np.searchsorted(self._starts, step, "right")) - 1
        filtered, own = self._runs[number].filtered, step - self._starts[number]
        if own not in filtered.errors and step == self._starts[number + 1] - 1:
            return SiteError.of(filtered.state.covariance)
        return filtered.errors[own]

    @cached_property
    def distortion(self) -> np.ndarray:
        """For each step, the share of the history that was lost at the last readings."""
        lost = np.append(self._before.distortion, self.history_lost[1:])
        return lost[np.maximum.accumulate(np.where(self.is_heard, np.arange(len(lost)), 0))]

    @cached_property
    def averages(self) -> np.ndarray:
        """The fast averages (step, rate, site) of the sites' anomalies."""
        later = (run.averages[1:] for run in self._runs)
        return np.concatenate([self._before.site_averages[None], *later])

    @cached_property
    def levels(self) -> np.ndarray:
        """The slow `Level` (step, site)."""
        return np.vstack([self._before.level, *(run.levels[1:] for run in self._runs)])

    @cached_property
    def site_readings(self) -> np.ndarray:
        """The good readings less the climatology (step, site), or NaN. Index 0 counts as none.

        Those of one site are averaged by their precision.
        """
        anomalies = np.vstack([run.good_readings - run.normal_readings for run in self._runs])
        return np.insert(self._estimator.instruments.site_means(anomalies), 0, np.nan, axis=0)

    @cached_property
    def site_noise(self) -> np.ndarray:
        """The variance (site) of the `site_readings`, on the scale of the covariance."""
        scale = self._estimator.prior.anomaly_scale.mean_at(self.sites)
        return self._estimator.instruments.site_noise() / scale
