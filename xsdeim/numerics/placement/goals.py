"""What a network is for: a whole field, or an index such as a regional mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import WEAK_SHARE
from xsdeim.numerics.pod.modes import Modes

# A goal on more cells than this is sampled.
MOST_CELLS = 4096


@dataclass(frozen=True)
class Goal:
    """For errors e in the sorted ``cells``, an index has the loss (Σ w e)², and a field Σ w e²."""

    cells: np.ndarray
    weights: np.ndarray
    is_index: bool

    @classmethod
    def of(cls, by_cell: np.ndarray, *, is_index: bool, most: int = MOST_CELLS) -> "Goal":
        """Of too many cells, one is drawn from each stretch that has an equal part of Σ |w|."""
        cells = np.flatnonzero(by_cell)
        if len(cells) <= most:
            return cls(cells, by_cell[cells], is_index)
        totals = np.cumsum(np.abs(by_cell[cells]))
        draws = (np.arange(most) + np.random.default_rng(0).random(most)) * totals[-1] / most
        cells, counts = np.unique(cells[np.searchsorted(totals, draws)], return_counts=True)
        return cls(cells, np.sign(by_cell[cells]) * counts * totals[-1] / most, is_index)


class GoalsInModes:
    """The goals' losses as |Tx|² + a floor, for an error x in a small state.

    The state is the modes' coefficients, and then a variable of unit variance for each index. That
    is the part of the index which lies off the modes, and only a sensor in its cells can see it.
    Each goal has one of the ``factors`` T (any, state), and one of the ``floors``.
    """

    def __init__(
        self, goals: Sequence[Goal], modes: Modes, variance: np.ndarray, truncation: np.ndarray
    ) -> None:
        """``variance`` is the coefficients', and ``truncation`` each cell's off the modes."""
        self._modes, self._truncation = modes, truncation
        self.indices = [goal for goal in goals if goal.is_index]
        self.factors: list[np.ndarray] = []
        self.floors = np.zeros(len(goals))
        self._loadings: list[np.ndarray] = []
        weak, extra = slice(int((1 - WEAK_SHARE) * len(modes)), None), len(self.indices)
        for number, goal in enumerate(goals):
            rows, weights, own = modes.at(goal.cells), goal.weights, truncation[goal.cells]
            if not goal.is_index:
                root = np.linalg.qr(rows * np.sqrt(weights)[:, None], "r")
                self.factors.append(np.pad(root, [(0, 0), (0, extra)]))
                self.floors[number] = weights @ own
                continue
            # The index's variance, over what it would be if its cells were independent.
            together = (weights @ rows[:, weak]) ** 2 @ variance[weak]
            coherence = together / (weights**2 @ rows[:, weak] ** 2 @ variance[weak] + 1e-300)
            spread = np.sqrt(max(coherence, 1) * weights**2 @ own) + 1e-150
            seen = np.eye(extra)[len(self._loadings)] * spread
            self.factors.append(np.append(weights @ rows, seen)[None])
            self._loadings.append(max(coherence, 1) * weights * own / spread)

    def readings(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows (cell, state), and the truncation variance that the indices take up."""
        loadings = np.zeros((len(cells), len(self.indices)))
        for column, goal, own in zip(loadings.T, self.indices, self._loadings, strict=True):
            is_inside = np.isin(cells, goal.cells)
            column[is_inside] = own[np.searchsorted(goal.cells, cells[is_inside])]
        asked = (loadings**2).sum(axis=1)
        taken = np.minimum(asked, self._truncation[cells])
        loadings *= np.sqrt(taken / np.where(asked > 0, asked, 1))[:, None]
        return np.hstack([self._modes.at(cells), loadings]), taken

    def covariance(self, anomalies: np.ndarray) -> np.ndarray:
        """That of the state, for some ``anomalies`` (step, mode) of the coefficients."""
        n_modes = len(self._modes)
        covariance = np.eye(n_modes + len(self.indices))
        covariance[:n_modes, :n_modes] = anomalies.T @ anomalies / len(anomalies)
        return covariance
