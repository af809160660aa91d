"""The local part of the field, and of its standard error, on one tile of the grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.blocks.synthesis import expand
from xsdeim.numerics.estimation.background import Background
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.terms import Cells, Covariance, Loadings

# Of a cell's variance. Rounding leaves about this much at a perfect sensor.
_LEAST_SHARE = 1e-8
_LIVE_STEPS, _KEPT_VALUES = 2, 3 * 2**23

Strip = tuple[np.ndarray, Loadings, np.ndarray]


@dataclass(frozen=True)
class LocalPart:
    """Spreads a weight at each site over the cells, by their covariance.

    A second half of the weights, if there is one, goes to the sites' own cells alone.
    """

    covariance: Covariance
    sites: Cells

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        spread, own = np.hsplit(weights, [len(self.sites)])
        for strip, loadings, towards in self._towards(modes, table, len(weights)):
            added = spread @ towards.T
            if own.size:
                cells, sites = np.nonzero(loadings.cells.numbers[:, None] == self.sites.numbers)
                added[:, cells] += own[:, sites]
            field[:, strip] += added / table["scale"][strip]

    def _towards(self, modes: np.ndarray, table: np.ndarray, n_steps: int) -> Iterable[Strip]:
        """A live update would spend nearly all its time here, so it keeps what a budget allows."""
        strips = self.covariance.towards(self.sites, modes, table)
        if n_steps > _LIVE_STEPS:
            return strips
        key, kept = table["number"].tobytes(), self._kept
        if key not in kept:
            size = int(np.count_nonzero(table["scale"])) * (len(self.sites) + len(modes))
            if size + sum(size for size, _ in list(kept.values())) > _KEPT_VALUES:
                return strips
            kept[key] = size, list(strips)
        return kept[key][1]

    @cached_property
    def _kept(self) -> dict[bytes, tuple[int, list[Strip]]]:
        return {}

    def at_sites(self, weights: np.ndarray) -> np.ndarray:
        spread, own = np.hsplit(weights, [len(self.sites)])
        loadings = self.covariance.patterns.loadings(self.sites)
        return spread @ self.covariance.between(loadings, loadings) + (own if own.size else 0)


@dataclass(frozen=True)
class LocalError:
    """``precision`` is that of the sites.

    ``shared`` is the covariance that errors common to several sensors add at the sites, or empty.
    """

    part: LocalPart
    precision: np.ndarray
    scale: ErrorScale
    background: Background
    shared: np.ndarray


def expand_with_local_part(
    coefficients: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    part: LocalPart,
) -> np.ndarray:
    field = expand(coefficients, modes, mean)
    series, tile = weights.reshape(-1, weights.shape[-1]), modes.reshape(len(modes), -1)
    part.add_to(field.reshape(len(series), -1), series, tile, table.ravel())
    return field


def local_standard_error(
    steps: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    open_sites: np.ndarray,
    site_errors: np.ndarray,
    error: LocalError,
) -> np.ndarray:
    """The error of interpolating from exact sites, plus that of the sites themselves.

    ``steps`` (*leading, column) holds each step's case, or -1 for none, how much of its history is
    lost, and its seasons. A case is a row of ``open_sites``, padded with -1, and ``site_errors``.
    """
    rows, table = steps.reshape(-1, steps.shape[-1]), table.ravel()
    which, lost, seasons = rows[:, 0].astype(int), rows[:, 1:2], rows[:, 2:]
    cases, inverse = np.unique(which, return_inverse=True)
    result = np.full((len(rows), mean.size), np.nan, mean.dtype)
    covariance, sites, background = error.part.covariance, error.part.sites, error.background
    for strip, own, towards in covariance.towards(sites, modes.reshape(len(modes), -1), table):
        gain, total = towards @ error.precision, covariance.variance(own)
        is_site = np.isin(own.cells.numbers, sites.numbers)
        left = (total - np.einsum("cs,cs->c", gain, towards)) * ~is_site
        variance = np.tile(np.maximum(left, _LEAST_SHARE * total), (len(cases), 1))
        by_site = np.ascontiguousarray(gain.T, site_errors.dtype)
        for row, case in zip(variance, cases.tolist(), strict=True):
            if count := np.count_nonzero(open_sites[case] >= 0):
                part = by_site[open_sites[case, :count]]
                row += np.abs(np.einsum("sc,sc->c", site_errors[case, :count, :count] @ part, part))
        variance[cases < 0] = np.nan
        gained = 1 - np.minimum(background.gain.at(own.cells, seasons[:1, :0]), 1)
        variance = variance.astype(result.dtype)[inverse]
        variance *= error.scale.at(own.cells, seasons)
        of_the_sites = variance[:, is_site]
        variance *= 1 - gained.astype(result.dtype) * (1 - lost).astype(result.dtype)
        if background.shares[2]:
            # The RNN's own error does not vanish beside a site.
            direct = total * background.unexplained.at(own.cells, lost[:, :0])
            direct[:, is_site] = 1 / (1 / direct[:, is_site] + 1 / of_the_sites)
            variance = direct + (1 - background.shares[2] * (1 - lost)) ** 2 * (variance - direct)
        if error.shared.size:
            variance += np.maximum(np.einsum("cs,cs->c", gain @ error.shared, gain), 0)
        np.sqrt(variance, out=variance)
        variance /= table["scale"][strip].astype(result.dtype)
        result[:, strip] = variance
    return result.reshape(steps.shape[:-1] + mean.shape)
