"""The local part CHᵀw of the field, and the standard error that goes with it, on a tile."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.background.blend import Blend
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale, in_seasons, ratios_at
from xsdeim.numerics.estimation.covariance.kriging import Gain, Kriging, SourceError
from xsdeim.numerics.estimation.instruments.site_error import SiteError
from xsdeim.numerics.estimation.locations import Locations

# Of a cell's variance. Rounding leaves about this much at a perfect sensor.
_LEAST_SHARE = 1e-8
# A call of so few steps is a live update, for which so many bytes of covariances are kept.
_LIVE_STEPS, _KEPT_BYTES = 2, 3 * 2**27

# Positions in a tile, and the gain at those cells.
Strip = tuple[np.ndarray, Gain]


@dataclass(frozen=True)
class LocalPart:
    """Spreads a weight at each site over the cells, by their covariance.

    A second half of the weights, if there is one, goes to the sites' own cells alone.
    """

    kriging: Kriging

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        for strip, gain in self._strips(modes, table, len(weights)):
            field[:, strip] += self._spread(weights, gain) / table["scale"][strip]

    def at(self, weights: np.ndarray, locations: Locations) -> np.ndarray:
        """The local part (step, location), in units of the field's spread."""
        return self._spread(weights, Gain(self.kriging, locations))

    def _spread(self, weights: np.ndarray, gain: Gain) -> np.ndarray:
        spread, own = np.hsplit(weights, [len(self.kriging.sources)])
        values, (rows, sites) = gain.spread(spread), gain.at_sources
        if own.size:
            values[:, rows] += own[:, sites]
        return values

    def _strips(self, modes: np.ndarray, table: np.ndarray, n_steps: int) -> Iterable[Strip]:
        """A live update would spend nearly all its time here, so it keeps what a budget allows."""
        key, kept = table["number"].tobytes(), self._kept
        if key in kept:
            yield from kept[key]
            return
        strips: list[Strip] | None = [] if n_steps <= _LIVE_STEPS else None
        for strip in self.kriging.over_tile(modes, table):
            yield strip
            if strips is not None:
                strips.append(strip)
                held = (each for own in [strips, *kept.values()] for each in own)
                strips = strips if sum(gain.n_bytes for _, gain in held) <= _KEPT_BYTES else None
        if strips is not None:
            kept[key] = strips

    @cached_property
    def _kept(self) -> dict[bytes, list[Strip]]:
        return {}


@dataclass(frozen=True)
class LocalError:
    """The variance of the local estimate. With the gain K = CHᵀ(HCHᵀ)⁻¹, it is the diagonal of

        (C - KHC) + K E Kᵀ,

    the error of interpolating from exact sites plus the filter's error E at the sites. The two
    scales of the `Prior` calibrate these parts, and the ``blend`` says what history takes off them.

    ``lasting`` is a further error at the sites that no step changes, such as that common to several
    sensors. ``steady_error`` is E while all sensors report. Models saved before format 3 give None
    for it, so that they keep their numbers.
    """

    kriging: Kriging
    error_scale: ErrorScale
    anomaly_scale: ErrorScale
    blend: Blend
    lasting: SourceError
    steady_error: SiteError | None

    def settled(self, locations: Locations, site_error: SiteError) -> np.ndarray:
        """The variance (location) with all history, averaged over the seasons."""
        gain = Gain(self.kriging, locations)
        step = np.zeros(1, int), np.zeros((1, 1)), np.empty((1, 0))
        return self.variance(gain, [site_error], *step, np.dtype(float))[0]

    def variance(
        self,
        gain: Gain,
        site_errors: list[SiteError],
        which: np.ndarray,
        history_lost: np.ndarray,
        seasons: np.ndarray,
        dtype: np.dtype,
    ) -> np.ndarray:
        """The variance (step, cell). ``which`` (step) picks each step's among the ``site_errors``.

        ``history_lost`` is (step, 1), and ``seasons`` (step, season).
        """
        cells, blend, is_site = gain.cells, self.blend, gain.at_sources[0]
        scales = self.error_scale, self.anomaly_scale, blend.remaining, blend.unexplained
        of_errors, of_anomalies, remaining, of_the_rnn = ratios_at(cells, scales)
        total = gain.variance
        unexplained = total - gain.explained
        unexplained[is_site] = 0
        unexplained = np.maximum(unexplained, _LEAST_SHARE * total)
        unexplained *= of_errors[0] / of_anomalies[0]
        by_case = np.abs([gain.passed_on(error) for error in site_errors]).reshape(-1, len(cells))
        scale = in_seasons(of_anomalies, seasons).astype(dtype, copy=False)
        variance = (unexplained + by_case).astype(dtype)[which] * scale
        at_sites = variance[:, is_site]

        # The share of that variance which history leaves.
        removed = 1 - np.minimum(remaining[0], 1)
        left = 1 - removed.astype(dtype) * (1 - history_lost).astype(dtype)
        of_the_first = (1 - blend.direct * (1 - history_lost)) ** 2
        variance *= left
        if blend.direct:
            # The RNN's own error does not vanish beside a site. At one, both precisions add up.
            direct = np.tile(total * of_the_rnn[0], (len(which), 1))
            direct[:, is_site] = 1 / (1 / direct[:, is_site] + 1 / at_sites)
            variance, left = direct + of_the_first * (variance - direct), left * of_the_first
        if self.steady_error is not None:
            # History is fed the same stand-ins, so it takes nothing off what an outage adds.
            outage = np.maximum(by_case - np.abs(gain.passed_on(self.steady_error)), 0)
            if outage.any():
                variance += outage.astype(dtype)[which] * scale * (1 - left)
        variance += np.maximum(gain.passed_on(self.lasting), 0)
        return variance


def local_standard_error(
    which: np.ndarray,
    history_lost: np.ndarray,
    seasons: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    site_errors: Sequence[SiteError],
    error: LocalError,
) -> np.ndarray:
    """The standard error on a tile, for series (*leading, column). NaN where ``which`` is -1.

    The first column of the ``seasons`` is padding.
    """
    steps = np.flatnonzero(which.ravel() >= 0)
    cases, inverse = np.unique(which.ravel()[steps], return_inverse=True)
    errors = [site_errors[case] for case in cases.tolist()]
    series = history_lost.reshape(-1, 1)[steps], seasons.reshape(which.size, -1)[steps, 1:]
    result = np.full((which.size, mean.size), np.nan, mean.dtype)
    rows = slice(None) if len(steps) == which.size else steps[:, None]
    for strip, gain in error.kriging.over_tile(modes, table):
        variance = error.variance(gain, errors, inverse, *series, mean.dtype)
        np.sqrt(variance, out=variance)
        variance /= table.ravel()["scale"][strip].astype(mean.dtype)
        result[rows, strip] = variance
    return result.reshape(which.shape[:-1] + mean.shape)
