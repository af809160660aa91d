"""Krige the sites of a fixed network from its readings in a window of steps.

Every window has the same sensors at the same lags, but for its gaps. So each patch factorises its
full window once, and keeps the gain G from the window to its sites. A step conditions its gaps on
the other readings, and applies G.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.gaussian_process.network.kriging import Kriging, Patch
from xsdeim.numerics.gaussian_process.solver import Gaps, Solver


@dataclass(frozen=True)
class FullWindow:
    """The ``sensors`` of one ``patch`` at every lag, in C order of (lag, sensor).

    ``members`` has each sensor's site by position in the patch. ``gain`` is G (member, reading),
    and ``error`` the covariance (member, member) of its errors. ``now`` are the readings at the lag
    zero, and ``is_exact`` marks the sensors without noise.
    """

    patch: Patch
    sensors: np.ndarray
    members: np.ndarray
    now: np.ndarray
    is_exact: np.ndarray
    solver: Solver
    gain: np.ndarray
    error: np.ndarray

    def uncertain(self, is_missing: np.ndarray) -> np.ndarray:
        """Marks the members (..., member) that no exact sensor reads, given gaps (..., reading)."""
        is_uncertain = np.ones((*is_missing.shape[:-1], len(self.patch.members)), bool)
        *steps, sensors = np.nonzero(~is_missing[..., self.now] & self.is_exact)
        is_uncertain[(*steps, self.members[sensors])] = False
        return is_uncertain

    @cached_property
    def error_root(self) -> tuple[np.ndarray, np.ndarray]:
        """The members that are uncertain even without gaps, and a root of their ``error``."""
        members = np.flatnonzero(self.uncertain(np.zeros(self.gain.shape[1], bool)))
        variances, vectors = np.linalg.eigh(self.error[np.ix_(members, members)])
        return members, vectors * np.sqrt(np.maximum(variances, 0))


@dataclass(frozen=True)
class Window:
    """Sensors at the ``sites``, which are sources of the ``kriging``, with ``noise`` variances.

    The ``lags`` are consecutive, and include zero. As a `SourceError`, a window is the error that
    remains at the sites when no reading is missing.
    """

    kriging: Kriging
    sites: np.ndarray
    noise: np.ndarray
    lags: range

    def estimate(self, readings: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (step, site) at the sites.

        ``readings`` (row, sensor) have NaN for gaps, and ``rows`` (step, lag) pick each window.
        """
        mean, variance = np.zeros((2, len(rows), len(self.kriging.sources)))
        exact = np.where(self.noise == 0, readings[rows[:, self.lags.index(0)]], np.nan)
        known = site_means(exact, self.sites, np.ones(len(self.sites)))
        for patch in self.kriging.owning_patches() if np.isnan(known).any() else ():
            own = patch.members[patch.owned]
            if not len(steps := np.flatnonzero(np.isnan(known[:, own]).any(axis=1))):
                continue
            full = self.full(patch)
            values = readings[:, full.sensors][rows[steps]].reshape(len(steps), -1)
            gain, least = full.gain[patch.owned], np.diag(full.error)[patch.owned]
            for is_seen, alike in outage_patterns(values):
                where = steps[alike, None], own
                if not is_seen.any():
                    variance[where] = np.diag(patch.solver.covariance)[patch.owned]
                    continue
                gaps = Gaps(full.solver, ~is_seen)
                mean[where] = gaps.filled(values[alike]) @ gain.T
                variance[where] = np.maximum(least, 0) + (gaps.error_root(gain) ** 2).sum(axis=1)
        return np.where(np.isnan(known), mean, known), variance * np.isnan(known)

    def innovations(
        self, readings: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For one window of ``readings`` (lag, sensor), what each patch makes of the present ones.

        That is their sensors, which of these it speaks for, the readings less their kriging from
        the other lags, and the precision of these innovations.
        """
        for patch in self.kriging.owning_patches():
            full = self.full(patch)
            values = readings[:, full.sensors].ravel()
            is_seen = ~np.isnan(values[full.now])
            if (is_owned := patch.owned[full.members[is_seen]]).any():
                gaps, seen = Gaps(full.solver, np.isnan(values)), full.now[is_seen]
                precision = gaps.precision(seen)
                weights = gaps.filled(values[None]) @ full.solver.precision[seen].T
                yield (
                    full.sensors[is_seen],
                    is_owned,
                    Solver(precision).solve(weights)[0],
                    precision,
                )

    def root(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        return self.full(patch).error_root if self.noise.any() else _NO_ERROR

    def full(self, patch: Patch) -> FullWindow:
        if patch.number not in self._full:
            self._full[patch.number] = self._factorised(self.kriging.patch(patch.number))
        return self._full[patch.number]

    def sensors_of(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        """A patch's sensors, and the position of each one's site among its members."""
        if patch.number not in self._sensors:
            positions = np.full(len(self.kriging.sources), -1)
            positions[patch.members] = np.arange(len(patch.members))
            sensors = np.flatnonzero(positions[self.sites] >= 0)
            self._sensors[patch.number] = sensors, positions[self.sites[sensors]]
        return self._sensors[patch.number]

    def _factorised(self, patch: Patch) -> FullWindow:
        (sensors, members), lags = self.sensors_of(patch), self.lags
        loadings = self.kriging.loadings.take(patch.members)
        ahead = self.kriging.covariance.by_lag(loadings, loadings, range(1, len(lags)))
        by_lag = {0: patch.solver.covariance}
        for lag, matrix in enumerate(ahead, 1):
            by_lag[lag], by_lag[-lag] = matrix, matrix.T
        towards = {lag: matrix[:, members] for lag, matrix in by_lag.items()}
        among = {lag: matrix[members] for lag, matrix in towards.items()}
        matrix = np.vstack([np.hstack([among[later - lag] for later in lags]) for lag in lags])
        solver = Solver.with_noise(matrix, np.tile(self.noise[sensors], len(lags)))
        cross = np.hstack([towards[lag] for lag in lags])
        gain, now = solver.solve(cross), lags.index(0) * len(sensors) + np.arange(len(sensors))
        error, is_exact = by_lag[0] - gain @ cross.T, self.noise[sensors] == 0
        return FullWindow(patch, sensors, members, now, is_exact, solver, gain, error)

    @cached_property
    def _full(self) -> dict[int, FullWindow]:
        return {}

    @cached_property
    def _sensors(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {}


@dataclass(frozen=True)
class GapError:
    """What the gaps of one step, ``is_missing`` (lag, sensor), add to the error of a `Window`.

    The last root is kept for the next strip of cells, if it has at most ``most_kept`` values.
    """

    window: Window
    is_missing: np.ndarray
    most_kept: int = 0

    def root(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        if self._kept and self._kept[0] is patch:
            return self._kept[1]
        window, sensors = self.window, self.window.sensors_of(patch)[0]
        is_missing = self.is_missing[:, sensors]
        # Earlier gaps do not matter to a site that is read exactly.
        counts = is_missing if window.noise[sensors].any() else is_missing[window.lags.index(0)]
        if not counts.any():
            return _NO_ERROR
        full = window.full(patch)
        members = np.flatnonzero(full.uncertain(is_missing.ravel()))
        root = Gaps(full.solver, is_missing.ravel()).error_root(full.gain[members])
        if root.shape[1] > len(root) > 0:
            root = np.asarray(np.linalg.qr(root.T, "r")).T
        if root.size <= self.most_kept:
            self._kept[:] = patch, (members, root)
        return members, root

    def covariance(self) -> np.ndarray:
        """The whole error (site, site) of a network that is one patch."""
        patch = self.window.kriging.patch(0)
        covariance = np.zeros((len(patch.members),) * 2)
        for members, root in (self.root(patch), self.window.root(patch)):
            covariance[np.ix_(members, members)] += root @ root.T
        return covariance

    @cached_property
    def _kept(self) -> list:
        return []


_NO_ERROR = np.empty(0, int), np.empty((0, 0))


def site_means(values: np.ndarray, sites: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean (step, site) of the values (step, sensor) at each site, or NaN."""
    if np.array_equal(sites, np.arange(len(sites))):
        return values
    weighted = ~np.isnan(values) * weights
    total, weight = np.zeros((2, sites.max() + 1, len(values)))
    np.add.at(total, sites, (weighted * np.nan_to_num(values)).T)
    np.add.at(weight, sites, weighted.T)
    return (total / np.where(weight > 0, weight, np.nan)).T
