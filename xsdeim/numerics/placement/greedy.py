"""Greedy sensor placement: one sweep over the modes for each sensor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.pod.modes import Modes

# So many of the best cells are updated between two passes over the grid.
_SHORTLIST = 32
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Design:
    """A placement problem. Arrays run over all cells, except ``fixed``, which lists some.

    ``nugget`` is the variance of a reading that the modes do not explain. ``too_close(cell,
    others)`` says which of the others a sensor at the cell rules out. ``rank`` orders the cells
    in a way that does not depend on the layout of the data, to settle ties.
    """

    n_sensors: int
    allowed: np.ndarray
    fixed: np.ndarray
    nugget: np.ndarray
    rank: np.ndarray
    cost: np.ndarray | None = None
    too_close: Callable[[int, np.ndarray], np.ndarray] | None = None

    def excludes(self, cell: int, others: np.ndarray) -> np.ndarray:
        same = others == cell
        return same if self.too_close is None else same | self.too_close(cell, others)

    def best(self, cells: np.ndarray, scores: np.ndarray) -> int:
        """The position of the highest score."""
        tied = np.flatnonzero(scores >= scores.max() - 1e-10 * abs(scores.max()))
        return int(tied[self.rank[cells[tied]].argmin()])


class NoRoomError(ValueError):
    def __init__(self, placed: int, wanted: int) -> None:
        super().__init__(
            f"Only {placed} of the {wanted} sensors found a site that keeps min_distance from "
            "the others. Lower min_distance or n_sensors, or allow more cells."
        )


def condition(covariance: np.ndarray, row: np.ndarray, nugget: float) -> np.ndarray:
    """The vector g such that a reading with this row leaves the covariance less ggᵀ."""
    spread = covariance @ row
    variance = row @ spread + nugget
    return spread / np.sqrt(variance) if variance > 0 else np.zeros_like(spread)


def explained_so_far(rows: np.ndarray, nugget: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The variance of the coefficients that the first sensor explains, the first two, ..."""
    covariance, explained = np.diag(variance), []
    for row, own in zip(rows, nugget, strict=True):
        gain = condition(covariance, row, own)
        covariance = covariance - np.outer(gain, gain)
        explained.append(gain @ gain)
    return np.cumsum(explained)


class _VarianceScore:
    """The variance that a reading explains: ‖Pφ‖² / (φᵀPφ + nugget), for the covariance P left."""

    def __init__(self, modes: Modes, variance: np.ndarray, nugget: np.ndarray) -> None:
        self._modes, self._nugget = modes, nugget + _TINY
        self._covariance = np.diag(variance)
        self._gain = modes.squared_norms(variance)
        self._variance = modes.squared_norms(np.sqrt(variance))

    def approximate(self) -> np.ndarray:
        return self._gain / (np.maximum(self._variance, 0) + self._nugget + 1e-30 * self._gain)

    def exact(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        spread = rows @ self._covariance
        variance = np.maximum((spread * rows).sum(axis=1), 0) + self._nugget[cells]
        return (spread**2).sum(axis=1) / variance

    def refresh(self) -> None:
        energies, vectors = np.linalg.eigh(self._covariance)
        self._gain = self._modes.squared_norms(self._covariance)
        self._variance = self._modes.squared_norms((vectors * np.sqrt(np.abs(energies))).T)

    def take(self, cell: int, row: np.ndarray) -> None:
        gain = condition(self._covariance, row, self._nugget[cell])
        mixed = 2 * self._covariance @ gain - (gain @ gain) * gain
        along, across = self._modes.combine(np.array([gain, mixed]))
        self._gain -= along * across
        self._variance -= along**2
        self._covariance = self._covariance - np.outer(gain, gain)


class _PivotScore:
    """The squared norm of a weighted row, once the rows already taken are projected out."""

    def __init__(self, modes: Modes, norm_weights: np.ndarray) -> None:
        self._modes, self._norm_weights = modes, norm_weights
        self._projector = np.eye(len(modes))
        self._norms = modes.squared_norms(np.ones(len(modes)))

    @property
    def exhausted(self) -> bool:
        return bool(np.trace(self._projector) < 0.5)

    def approximate(self) -> np.ndarray:
        return self._norms * self._norm_weights

    def exact(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return ((rows @ self._projector) ** 2).sum(axis=1) * self._norm_weights[cells]

    def refresh(self) -> None:
        self._norms = self._modes.squared_norms(self._projector)

    def take(self, cell: int, row: np.ndarray) -> None:
        # Projecting twice keeps the directions orthogonal.
        direction = self._projector @ (self._projector @ row)
        if np.linalg.norm(direction) > 1e-10 * np.linalg.norm(row):
            direction /= np.linalg.norm(direction)
            self._norms -= self._modes.combine(direction[None])[0] ** 2
            self._projector = self._projector - np.outer(direction, direction)


def place_by_variance(modes: Modes, variance: np.ndarray, design: Design) -> np.ndarray:
    return _greedy(modes, _VarianceScore(modes, variance, design.nugget), design, design.fixed)


def place_by_pivoting(
    modes: Modes, variance: np.ndarray, norm_weights: np.ndarray, design: Design
) -> np.ndarray:
    """Column-pivoted QR. It has one pivot a mode, so further sensors are placed by variance."""
    chosen = _greedy(modes, _PivotScore(modes, norm_weights), design, design.fixed)
    if len(chosen) == design.n_sensors:
        return chosen
    return _greedy(modes, _VarianceScore(modes, variance, design.nugget), design, chosen)


def _greedy(
    modes: Modes, score: _VarianceScore | _PivotScore, design: Design, given: np.ndarray
) -> np.ndarray:
    free, everywhere = design.allowed.copy(), np.arange(len(design.allowed))
    chosen: list[int] = []
    while len(chosen) < design.n_sensors:
        if len(chosen) < len(given):
            cell = int(given[len(chosen)])
            row = modes.at(np.array([cell]))[0]
        elif isinstance(score, _PivotScore) and score.exhausted:
            break
        elif not free.any():
            raise NoRoomError(len(chosen), design.n_sensors)
        else:
            cell, row = _next_site(modes, score, design, free)
        chosen.append(cell)
        if len(chosen) < design.n_sensors:
            score.take(cell, row)
            free &= ~design.excludes(cell, everywhere)
    return np.array(chosen, int)


def _next_site(
    modes: Modes, score: _VarianceScore | _PivotScore, design: Design, free: np.ndarray
) -> tuple[int, np.ndarray]:
    """Shortlist by the running scores, which gather rounding error, and decide by exact ones."""
    size = min(_SHORTLIST, int(free.sum()))
    for last_try in (False, True):
        running = score.approximate() if design.cost is None else score.approximate() / design.cost
        running[~free] = -np.inf
        cells = np.argpartition(running, -size)[-size:]
        rows = modes.at(cells)
        exact = score.exact(cells, rows) / (1 if design.cost is None else design.cost[cells])
        if last_try or np.abs(exact - running[cells]).max() <= 1e-3 * exact.max():
            break
        score.refresh()
    best = design.best(cells, exact)
    return int(cells[best]), rows[best]
