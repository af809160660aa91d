"""Estimate the field at the sites from readings that are noisy, missing or faulty.

Each step is kriged from a window of the readings around it. The rest of the estimator can then
treat the sensors as perfect, up to a known error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xsdeim.numerics.gaussian_process.leave_one_out import leave_one_out
from xsdeim.numerics.gaussian_process.network.kriging import Patch
from xsdeim.numerics.gaussian_process.network.windows import GapError, Window
from xsdeim.numerics.gaussian_process.solver import Solver
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.steps import HORIZON, Timeline

# A window holds about so many readings, within these counts of steps. Stored states depend on both.
_WINDOW_READINGS, _WINDOW_STEPS = 512, (2, 24)
# A background changes the noise's share of the variance, which is rounded to a power of this.
_FACTOR_STEP = 2**0.5
# So many factorised windows are kept for the next call.
_KEPT_WINDOWS = 6


@dataclass(frozen=True)
class SensorKriging:
    """The windows in which these ``instruments`` are kriged."""

    prior: Prior
    instruments: Instruments

    @property
    def n_lags(self) -> int:
        """How many steps with readings a window holds, and a stream remembers."""
        return int(np.clip(_WINDOW_READINGS // max(len(self.noise), 1), *_WINDOW_STEPS))

    @cached_property
    def noise(self) -> np.ndarray:
        """The diagonal of R (sensor), divided by the factor that calibrates the covariance."""
        scale = self.prior.anomaly_scale.mean_at(self.prior.sites.layers)
        return self.instruments.variance.mean / scale[self.instruments.sites]

    def lags(self, causal: bool) -> range:
        reach = max(1, 3 * self.n_lags // 4)
        return range(1 - self.n_lags, 1) if causal else range(-reach, reach + 1)

    def window(self, lags: range, factor: float = 1.0) -> Window:
        """For anomalies that have this ``factor`` times their usual variance."""
        kept, key = self._windows, (lags, factor)
        if (window := kept.get(key)) is None:
            window = Window(self.prior.kriging, self.instruments.sites, self.noise / factor, lags)
            for old in list(kept)[: 1 - _KEPT_WINDOWS]:
                kept.pop(old, None)
            kept[key] = window
        return window

    @cached_property
    def withholding(self) -> Any:
        """A matrix (sensor, sensor) that gives each anomaly less its kriging from the others."""
        window = self.window(range(1))

        def of_its_sensors(patch: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sensors, members = window.sensors_of(patch)
            among = patch.solver.covariance[np.ix_(members, members)]
            solver = Solver.with_noise(among, self.noise[sensors])
            return sensors, patch.owned[members], solver.precision

        patches = self.prior.kriging.owning_patches()
        return leave_one_out(map(of_its_sensors, patches), len(self.noise))[0]

    @cached_property
    def _windows(self) -> dict[tuple[range, float], Window]:
        return {}


class GapCase(NamedTuple):
    """All that the error at the sites depends on. ``is_missing`` is (lag, sensor)."""

    lags: range
    factor: float
    is_missing: np.ndarray

    def key(self) -> tuple[float, bytes]:
        return self.factor, self.is_missing.tobytes()

    def error(self, sensors: SensorKriging, most_kept: int = 0) -> GapError:
        return GapError(sensors.window(self.lags, self.factor), self.is_missing, most_kept)


class Anomalies:
    """The readings of a timeline less the climatology, behind the ``recent`` ones before it.

    ``values`` (row, sensor) lie at the steps in ``clock``, on which the step before the timeline is
    zero and a break counts as just beyond the `HORIZON`. ``steps`` is the timeline's part of it.
    The anomalies of each step may have some ``factors`` (step, sensor) times their usual variance.
    """

    def __init__(
        self,
        sensors: SensorKriging,
        timeline: Timeline,
        recent: tuple[np.ndarray, np.ndarray] | None = None,
        factors: np.ndarray | None = None,
    ) -> None:
        self.sensors, at = sensors, sensors.instruments.sites
        self.climatology = sensors.prior.expected(timeline.seasons)[:, at]
        earlier, ages = recent or (np.empty((0, len(at))), np.empty(0, int))
        self.steps = np.cumsum(np.minimum(np.diff(timeline.clock, prepend=0), HORIZON + 1))
        self.clock = np.append(-ages, self.steps)
        # A last row of gaps stands for every step that has none.
        self._padded = np.vstack([earlier, timeline.readings - self.climatology, at * np.nan])
        self.values, self.own = self._padded[:-1], self._padded[len(earlier) : -1]
        self.factors = np.ones(len(self.steps))
        if factors is not None and sensors.noise.any():
            powers = np.log(factors).mean(axis=1) / np.log(_FACTOR_STEP)
            self.factors = _FACTOR_STEP ** np.rint(powers)

    def rows(self, lags: range) -> np.ndarray:
        """The rows (step, lag) of each step's window, for `take`."""
        wanted = self.steps[:, None] + np.array(lags)
        rows = np.searchsorted(self.clock, wanted, "right") - 1
        return np.where(self.clock[rows] == wanted, rows, -1)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._padded[rows]

    def at_sites(self, causal: bool = True) -> "SiteEstimates":
        lags, shape = self.sensors.lags(causal), (2, len(self.steps), len(self.sensors.prior.sites))
        rows, moments = self.rows(lags), np.empty(shape)
        for factor in np.unique(self.factors).tolist():
            steps = self.factors == factor
            moments[:, steps] = self.sensors.window(lags, factor).estimate(
                self._padded, rows[steps]
            )
        return SiteEstimates(self, lags, rows, *moments)


@dataclass(frozen=True)
class SiteEstimates:
    """The ``mean`` and the ``variance`` (step, site) of the anomalies, from windows of ``rows``."""

    readings: Anomalies
    lags: range
    rows: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @cached_property
    def unknown(self) -> np.ndarray:
        """For each step, the share of the sites' variance that missing readings leave open."""
        sensors = self.readings.sensors
        is_out = np.isnan(sensors.instruments.site_means(self.readings.own))
        shares = is_out * self.variance / sensors.prior.site_variance
        return np.minimum(shares.mean(axis=1), 1) if shares.size else np.ones(len(shares))

    def filled(self) -> np.ndarray:
        """The timeline's readings (step, sensor), with the estimate of its site in each gap."""
        own, at = self.readings.own, self.readings.sensors.instruments.sites
        return self.readings.climatology + np.where(np.isnan(own), self.mean[:, at], own)

    def case(self, step: int) -> GapCase:
        is_missing = np.isnan(self.readings.take(self.rows[step])) & self.variance[step].any()
        return GapCase(self.lags, float(self.readings.factors[step]), is_missing)

    def fill_error(self, step: int) -> np.ndarray:
        """The error covariance (sensor, sensor) of a step's `filled` readings.

        A network with patches gives the variances alone.
        """
        sensors, is_out = self.readings.sensors, np.isnan(self.readings.own[step])
        at = sensors.instruments.sites
        variances = is_out * np.maximum(self.variance[step, at], 1e-30)
        if not sensors.prior.kriging.is_whole:
            return variances
        error = self.case(step).error(sensors).covariance()[np.ix_(at, at)] if is_out.any() else 0
        error = error * np.outer(is_out, is_out).astype(float)
        np.fill_diagonal(error, variances)
        return error
