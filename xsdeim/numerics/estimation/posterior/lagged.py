"""What the recent past at the sites adds to a forecast by the climate's dynamics.

One transition M forgets all but the present, and repeating it compounds its errors. So for each
lead ℓ, what it misses is regressed on the fast averages hₜ of the sites' anomalies:

    aₜ₊ℓ = aₜ Mˡ + hₜ Nℓ + noise,

all about the slow level. The term hₜ Nℓ is known when the readings stop, so it acts as a forcing.
What it explains of held-out data is taken off the process noise.
"""

import numpy as np

from xsdeim.numerics.estimation.background.averages import FAST_RATES, along_record
from xsdeim.numerics.estimation.background.estimator import Estimator
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.posterior.climate import Climate
from xsdeim.numerics.ridge import fit_ridge
from xsdeim.numerics.rnn.interface import half_whitening
from xsdeim.numerics.steps import HORIZON, fading

_MOST_PATTERNS = 30
_MOST_STEPS = 4000
# On a shorter record, a slow drift would pass for dynamics.
_STEPS_PER_FEATURE = 8
_LEAST_NOISE_SHARE = 1e-3


class LaggedRegression:
    """Each lead is fitted when it is first asked for.

    ``site_gain`` (site, anchor) spreads the level from the sites to the anchors.
    """

    def __init__(
        self, climate: Climate, estimator: Estimator, series: TrainingSeries, site_gain: np.ndarray
    ) -> None:
        climatology, recent = estimator.prior.climatology, slice(-_MOST_STEPS, None)
        at_sites = series.anomalies(climatology, slice(series.n_sites))
        levels = along_record(series, at_sites, estimator.level.rate)
        self._transition, self._levels = climate.transition, levels[recent] @ site_gain
        self._states = series.anomalies(climatology, climate.rows)[recent]
        self._clock = np.cumsum(series.schedule.intervals[recent])
        self._patterns = np.linalg.svd(at_sites[recent], full_matrices=False)[2][:_MOST_PATTERNS].T
        if series.n_sites:
            self._patterns = self._patterns @ half_whitening(at_sites @ self._patterns)
        averages = along_record(series, at_sites @ self._patterns, FAST_RATES)
        features = averages - (levels @ self._patterns)[:, None]
        self._features = features[recent].reshape(len(self._clock), -1)
        self._fits: dict[int, tuple[np.ndarray, float]] = {}

    def forcing(self, averages: np.ndarray, level: np.ndarray, lead: int) -> np.ndarray | float:
        """hₜ Nℓ (anchor), for the ``averages`` (rate, site)."""
        if not 0 < lead <= HORIZON or not averages.size:
            return 0.0
        return ((averages - level) @ self._patterns).ravel() @ self._at(lead)[0]

    def noise_share(self, lead: int) -> float:
        """The share of the process noise's variance that the forcing leaves."""
        return self._at(lead)[1] if 0 < lead <= HORIZON and self._features.size else 1.0

    def _at(self, lead: int) -> tuple[np.ndarray, float]:
        if lead not in self._fits:
            self._fits[lead] = self._fit(lead)
        return self._fits[lead]

    def _fit(self, lead: int) -> tuple[np.ndarray, float]:
        """Nℓ (feature, anchor), which fades as the forecast does, and the `noise_share`."""
        n_features = self._features.shape[1]
        rows = np.flatnonzero(self._clock[lead:] - self._clock[:-lead] == lead)
        if len(rows) < _STEPS_PER_FEATURE * n_features:
            return np.zeros((n_features, len(self._transition))), 1.0
        start, end = (self._states[each] - self._levels[rows] for each in (rows, rows + lead))
        missed = end - start @ np.linalg.matrix_power(self._transition, lead)
        readout, held_out = fit_ridge(self._features[rows], missed)
        kept = fading(np.arange(1, lead + 1)).prod()
        share = np.sum((missed - kept * held_out) ** 2) / (np.sum(missed**2) + 1e-300)
        return kept * readout.weights[1:], float(np.clip(share, _LEAST_NOISE_SHARE, 1))
