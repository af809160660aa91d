"""The local part CHᵀw of the field, and the standard error that goes with it, on a tile."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.first_guess.sdeim.blend import Blend, trust_in_sites
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Gain, Kriging
from xsdeim.numerics.gaussian_process.network.windows import GapError
from xsdeim.numerics.instruments.at_sites import GapCase, SensorKriging
from xsdeim.numerics.sizes import BLOCK_VALUES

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

    the error of interpolating from exact sites, plus the error E that noise and gaps leave at the
    sites. The two scales of the `Prior` calibrate these parts, and the ``blend`` says what history
    takes off them.
    """

    sensors: SensorKriging
    blend: Blend

    def settled(self, locations: Locations) -> np.ndarray:
        """The variance (location) with all history, averaged over the seasons."""
        sensors, lags = self.sensors, self.sensors.lags(causal=True)
        no_gaps = GapCase(lags, 1.0, np.zeros((len(lags), len(sensors.noise)), bool)).error(sensors)
        step = np.zeros(1, int), np.zeros((1, 1)), np.empty((1, 0))
        return self.variance(
            Gain(sensors.prior.kriging, locations), [no_gaps], *step, np.dtype(float)
        )[0]

    def variance(
        self,
        gain: Gain,
        gap_errors: list[GapError],
        which: np.ndarray,
        rnn_degradation: np.ndarray,
        seasons: np.ndarray,
        dtype: np.dtype,
    ) -> np.ndarray:
        """The variance (step, cell). ``which`` (step) picks each step's among the ``gap_errors``.

        ``rnn_degradation`` is (step, 1), and ``seasons`` (step, season).
        """
        prior, blend, layers = self.sensors.prior, self.blend, gain.cells.layers
        (is_site, sites), total = gain.at_sources, gain.variance
        mean_scale = prior.anomaly_scale.mean_at(layers)
        scale = prior.anomaly_scale.at(layers, seasons).astype(dtype)
        unexplained = total - gain.explained
        unexplained[is_site] = 0
        unexplained = np.maximum(unexplained, _LEAST_SHARE * total)
        variance = scale * (unexplained * prior.error_scale.mean_at(layers) / mean_scale).astype(
            dtype
        )
        if self.sensors.noise.any():
            # The noise is what it is in every season.
            windows = {id(error.window): error.window for error in gap_errors}
            of_noise = {key: mean_scale * gain.passed_on(own) for key, own in windows.items()}
            variance += np.array([of_noise[id(error.window)] for error in gap_errors], dtype)[which]
        at_sites = variance[:, is_site]
        removed = 1 - np.minimum(blend.remaining.mean_at(layers), 1)
        variance *= 1 - removed.astype(dtype) * (1 - rnn_degradation).astype(dtype)
        if blend.direct:
            # The RNN's own error does not vanish beside a site.
            direct = np.tile(total * blend.unexplained.mean_at(layers), (len(which), 1))
            trusted = trust_in_sites(self.sensors)[sites]
            direct[:, is_site] = (1 - trusted) ** 2 * direct[:, is_site] + trusted**2 * at_sites
            variance = direct + (1 - blend.direct * (1 - rnn_degradation)) ** 2 * (
                variance - direct
            )
        # History is fed the same stand-ins, so it takes nothing off what the gaps add.
        if (of_gaps := np.array([gain.passed_on(error) for error in gap_errors], dtype)).any():
            variance += scale * of_gaps[which]
        return variance


def local_standard_error(
    which: np.ndarray,
    rnn_degradation: np.ndarray,
    seasons: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    gap_cases: Sequence[GapCase],
    error: LocalError,
) -> np.ndarray:
    """The standard error on a tile, for series (*leading, column). NaN where ``which`` is -1.

    The first column of the ``seasons`` is padding.
    """
    steps = np.flatnonzero(which.ravel() >= 0)
    cases, inverse = np.unique(which.ravel()[steps], return_inverse=True)
    most_kept = BLOCK_VALUES // max(len(cases), 1)
    errors = [gap_cases[case].error(error.sensors, most_kept) for case in cases.tolist()]
    series = rnn_degradation.reshape(-1, 1)[steps], seasons.reshape(which.size, -1)[steps, 1:]
    result = np.full((which.size, mean.size), np.nan, mean.dtype)
    rows = slice(None) if len(steps) == which.size else steps[:, None]
    for strip, gain in error.sensors.prior.kriging.over_tile(modes, table) if len(steps) else ():
        variance = error.variance(gain, errors, inverse, *series, mean.dtype)
        np.sqrt(variance, out=variance)
        variance /= table.ravel()["scale"][strip].astype(mean.dtype)
        result[rows, strip] = variance
    return result.reshape(which.shape[:-1] + mean.shape)
