"""What the posterior gives on one tile of the grid: a correction, an error bar, and samples.

Functions take series (*leading, column), and then the tile's modes, mean and table of cells.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.locations import Locations, strips_of_tile
from xsdeim.numerics.estimation.posterior.climate import Climate
from xsdeim.numerics.estimation.posterior.remainder import RemainderField

_STRIP_CELLS = 2**13
# Of a cell's variance: what rounding leaves where it was observed exactly.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class Correction:
    """The `Term` f(x)·c + r(x) that the posterior adds to the background.

    A row of weights holds the number of its series, or -1 for no correction, then its step on that
    series' clock, and then the correction c at the anchors.
    """

    climate: Climate
    remainders: Sequence[RemainderField]

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        if not len(rows := np.flatnonzero(weights[:, 0] >= 0)):
            return
        for positions, strip in strips(self.climate, modes, table):
            added = strip.regression.apply(weights[rows, 2:])
            spread = np.sqrt(strip.regression.remainder)
            for own, (series, step) in zip(added, weights[rows, :2].astype(int), strict=True):
                own += spread * self.remainders[series].mean(step, strip.cells)
            field[rows[:, None], positions] += added / table["scale"][positions]


@dataclass(frozen=True)
class Uncertainty:
    """What the variance at one step depends on.

    That is the state's ``covariance``, and the share of the remainder's variance that is there
    before its residuals are counted. Any ``remainder`` field holds those, for the ``step``.
    """

    covariance: np.ndarray
    remainder_share: float
    remainder: RemainderField | None = None
    step: int = 0


@dataclass(frozen=True)
class Case:
    """One step's uncertainty: the ``posterior``'s, and that ``prior`` to anything it conditions on.

    The prior is the background's if the step ``is_heard``, and else the climate's. ``inflation``
    comes from the points' `Surprise`.
    """

    posterior: Uncertainty
    prior: Uncertainty
    is_heard: bool
    inflation: float


@dataclass(frozen=True)
class Cases:
    """Cases that name what they share by its number, so that a graph carries each part once."""

    climate: Climate
    shared: Sequence[Any]
    numbered: Sequence[Case]

    @classmethod
    def of(cls, climate: Climate, cases: Sequence[Case]) -> "Cases":
        parts: dict[int, tuple[int, Any]] = {}

        def number(part: Any) -> int:
            return parts.setdefault(id(part), (len(parts), part))[0]

        numbered = [_with_parts(case, number) for case in cases]
        return cls(climate, [part for _, part in parts.values()], numbered)

    def __getitem__(self, index: int) -> Case:
        return _with_parts(self.numbered[index], self.shared.__getitem__)


def _with_parts(case: Case, exchange: Callable[[Any], Any]) -> Case:
    posterior, prior = (
        replace(each, covariance=exchange(each.covariance), remainder=exchange(each.remainder))
        for each in (case.posterior, case.prior)
    )
    return replace(case, posterior=posterior, prior=prior)


class Strip:
    """The variance at some cells, before its calibration by place and season.

    It is (1 - w)² f P fᵀ, plus the remainder's. In a cell that was itself observed, kriging gives
    its residual the weight w, and so corrects the state's error there too.
    """

    def __init__(self, climate: Climate, cells: Locations) -> None:
        self.cells, self.regression = cells, climate.regress(cells)
        self._recent: dict[int, np.ndarray] = {}

    def parts(self, own: Uncertainty) -> tuple[np.ndarray, np.ndarray]:
        """The factor 1 - w on the state's error, and the remainder's variance."""
        variance = own.remainder_share * self.regression.remainder
        if own.remainder is None:
            return np.ones(len(variance)), variance
        kriged = own.remainder.uncertainty(own.step, self.cells)
        return 1 - kriged.followed, variance * kriged.left

    def of_the_state(self, covariance: np.ndarray) -> np.ndarray:
        """f P fᵀ. Consecutive steps often share their covariances, so the last few are kept."""
        variance = self._recent.pop(id(covariance), None)
        if variance is None:
            variance = self.regression.of_the_state(covariance)
        self._recent = dict(list(self._recent.items())[-2:]) | {id(covariance): variance}
        return variance

    def variance(self, own: Uncertainty) -> np.ndarray:
        factor, remainder = self.parts(own)
        variance = factor**2 * self.of_the_state(own.covariance) + remainder
        return np.maximum(variance, _LEAST_SHARE * self.regression.total)


def strips(
    climate: Climate, modes: np.ndarray, table: np.ndarray
) -> Iterator[tuple[np.ndarray, Strip]]:
    compact = climate.anchors.has_patches
    for positions, cells in strips_of_tile(modes, table, _STRIP_CELLS, compact=compact):
        yield positions, Strip(climate, cells)


def error_factor(
    which: np.ndarray,
    seasons: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    cases: Cases,
) -> np.ndarray:
    """The share of the background's standard error that is left, or one where ``which`` is -1.

    In a step without readings the background has no say, and this is the standard error itself.
    The first column of the ``seasons`` is padding.
    """
    result, seasons = np.ones((which.size, mean.size), mean.dtype), seasons.reshape(which.size, -1)
    result[:, np.isnan(mean.ravel())] = np.nan
    rows, climate = np.flatnonzero(which.ravel() >= 0), cases.climate
    for positions, strip in strips(climate, modes, table) if len(rows) else ():
        scales = climate.scale.at(strip.cells, seasons[rows, 1:])
        scales /= table.ravel()["scale"][positions] ** 2
        for row, scale in zip(rows.tolist(), scales, strict=True):
            case = cases[which.ravel()[row]]
            prior = strip.variance(case.prior)
            left = strip.variance(case.posterior) / prior
            # The inflation divides the precision that was gained, so the prior stays the limit.
            left *= case.inflation / (1 + (case.inflation - 1) * left)
            result[row, positions] = np.sqrt(left if case.is_heard else left * prior * scale)
    return result.reshape(which.shape[:-1] + mean.shape)
