"""Add sensors to a network one by one, each where it lowers the kriging variance most.

With the gain K, the errors at the locations a and b have the covariance

    P = C(a, b) - Kₐ C(s, b) - C(a, s) K_bᵀ + Kₐ (C(s, s) + R) K_bᵀ

for the sources s. This also holds for the blended gain of patches. A new sensor at j with the noise
r takes P(a, j) P(j, b) / (P(j, j) + r) off it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Gain, Kriging
from xsdeim.numerics.gaussian_process.solver import ROUNDING
from xsdeim.numerics.memory import check_memory
from xsdeim.numerics.placement.greedy import NoRoomError
from xsdeim.numerics.placement.impact import loss_and_sensitivity
from xsdeim.numerics.prior.error_scale import ErrorScale


@dataclass(frozen=True)
class Aim:
    """A `Goal` at some ``locations``, which a network's ``kriging`` estimates.

    The ``scale`` calibrates the variances of the covariance.
    """

    kriging: Kriging
    scale: ErrorScale
    locations: Locations
    weights: np.ndarray
    is_index: bool

    def loss_and_sensitivity(self) -> tuple[float, np.ndarray]:
        known = self.kriging, self.scale, self.locations, self.weights
        return loss_and_sensitivity(*known, is_index=self.is_index)


class Additions:
    """The ``loss`` of an `Aim`, as some of the ``candidates``, with their ``noise``, are taken."""

    def __init__(self, aim: Aim, candidates: Locations, noise: np.ndarray) -> None:
        kriging, covariance = aim.kriging, aim.kriging.covariance
        sizes = len(candidates) + len(kriging.sources), len(aim.locations) + len(kriging.sources)
        what = f"Choosing among {len(candidates):,} sites beside {len(kriging.sources):,} sensors"
        check_memory(what, 32 * sizes[0] * sizes[1], "Offer fewer, or fit a model of their region.")
        self._covariance, self._candidates = covariance, covariance.loadings(candidates)
        self._sources, self._gain = kriging.loadings, _whole_gain(kriging, candidates)
        among = covariance.between(self._sources, self._sources)
        among[np.diag_indices(len(among))] += 0 if kriging.noise is None else kriging.noise
        self._towards = covariance.between(self._candidates, self._sources)
        # This is zero for the gain of one patch.
        self._misfit = self._gain @ among - self._towards

        locations = covariance.loadings(aim.locations)
        cross = covariance.between(locations, self._candidates)
        cross -= covariance.between(locations, self._sources) @ self._gain.T
        cross += _whole_gain(kriging, aim.locations) @ self._misfit.T
        factors = aim.scale.mean_at(aim.locations.layers)
        if aim.is_index:
            factor = np.average(factors, weights=np.abs(aim.weights))
            self._cross = np.sqrt(factor) * (aim.weights @ cross)[None]
        else:
            self._cross = cross * np.sqrt(aim.weights * factors)[:, None]
        prior = covariance.variance(self._candidates)
        left = prior + np.einsum("cs,cs->c", self._gain, self._misfit - self._towards)
        noise = noise / aim.scale.mean_at(candidates.layers) + ROUNDING * prior
        self._variance, self._least = np.maximum(left, 0) + noise, noise
        self._taken = np.empty((0, len(candidates)))
        self.loss = aim.loss_and_sensitivity()[0]

    def gains(self) -> np.ndarray:
        """What each candidate would take off the loss."""
        return np.einsum("ac,ac->c", self._cross, self._cross) / self._variance

    def take(self, row: int) -> None:
        column = self._covariance.between(
            self._candidates, self._candidates.take(slice(row, row + 1))
        )[:, 0]
        column += self._misfit @ self._gain[row] - self._gain @ self._towards[row]
        column = (column - self._taken[:, row] @ self._taken) / np.sqrt(self._variance[row])
        removed = self._cross[:, row] / np.sqrt(self._variance[row])
        self.loss = max(self.loss - removed @ removed, 0)
        self._cross -= np.outer(removed, column)
        self._variance = np.maximum(self._variance - column**2, self._least)
        self._taken = np.vstack([self._taken, column])


def add_greedily(
    goals: Sequence[Additions],
    count: int,
    is_free: np.ndarray,
    too_close: Callable[[int], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the chosen candidates, and the losses (goal, sensor) with those up to each.

    Several goals count by the share of their first loss. ``too_close`` marks what a row rules out.
    """
    firsts, is_free = [goal.loss or 1.0 for goal in goals], is_free.copy()
    rows: list[int] = []
    losses = []
    while len(rows) < count:
        if not is_free.any():
            raise NoRoomError(len(rows), count)
        gains = sum(goal.gains() / first for goal, first in zip(goals, firsts, strict=True))
        rows.append(row := int(np.where(is_free, gains, -1).argmax()))
        for goal in goals:
            goal.take(row)
        losses.append([goal.loss for goal in goals])
        is_free &= ~too_close(row) & (np.arange(len(is_free)) != row)
    return np.array(rows), np.transpose(losses)


def _whole_gain(kriging: Kriging, locations: Locations) -> np.ndarray:
    """K (location, source)."""
    gain = np.zeros((len(locations), len(kriging.sources)))
    sources, gain_there = Gain(kriging, locations).matrix()
    gain[:, sources] = gain_there
    return gain
