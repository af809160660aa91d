"""The mean cycle of the day and of the year, as harmonics."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.ridge import contiguous_folds

_MOST_HARMONICS = 4
# In steps: a short record is shrunk towards its mean where cross-validation asks for it.
_RIDGES = (1e-3, 1.0)
# A further harmonic must gain this share of the error, so that chance does not add one.
_LEAST_GAIN = 0.002
# In a single year, any slow change passes for a season.
_LEAST_GAIN_OF_ONE_TURN = 0.15


def harmonics(seasons: np.ndarray, orders: Sequence[int] | np.ndarray) -> np.ndarray:
    """A column of ones, then each season's cosines and sines; zero where its phase is unknown."""
    waves = [
        np.nan_to_num(wave(2 * np.pi * order * (seasons[:, season] % 1)))
        for season, highest in enumerate(orders)
        for order in range(1, highest + 1)
        for wave in (np.cos, np.sin)
    ]
    return np.column_stack([np.ones(len(seasons)), *waves])


def resolved_orders(season_step: np.ndarray, most: int) -> list[tuple[int, ...]]:
    """Every choice of a highest harmonic for each season that the step resolves, simplest first."""
    choices = [[n for n in range(most + 1) if n * step < 0.51] for step in season_step]
    return sorted(itertools.product(*choices), key=sum)


@dataclass(frozen=True)
class Climatology:
    """``weights`` (harmonic, mode) give the coefficients expected without readings."""

    orders: np.ndarray
    ridge: float
    weights: np.ndarray

    @classmethod
    def fit(
        cls,
        coefficients: np.ndarray,
        seasons: np.ndarray,
        orders: Sequence[int] | np.ndarray,
        ridge: float,
    ) -> "Climatology":
        waves = harmonics(seasons, orders)
        penalty = np.diag([0, *[ridge] * (waves.shape[1] - 1)])
        weights = np.linalg.solve(waves.T @ waves + penalty, waves.T @ coefficients)
        return cls(np.array(orders, int), ridge, weights)

    @classmethod
    def choose(
        cls, coefficients: np.ndarray, seasons: np.ndarray, season_step: np.ndarray
    ) -> "Climatology":
        """The harmonics that best predict blocks of time that they were not fitted to."""
        options = list(itertools.product(resolved_orders(season_step, _MOST_HARMONICS), _RIDGES))
        errors = np.zeros(len(options))
        for fold in contiguous_folds(len(coefficients)):
            kept = np.delete(coefficients, fold, axis=0), np.delete(seasons, fold, axis=0)
            for number, option in enumerate(options):
                expected = cls.fit(*kept, *option).at(seasons[fold])
                errors[number] += ((coefficients[fold] - expected) ** 2).sum()
        turns = np.ptp(np.nan_to_num(seasons), axis=0) + season_step
        gains = np.where(turns < 1.5, _LEAST_GAIN_OF_ONE_TURN, _LEAST_GAIN)
        needed = np.array([gains @ orders for orders, _ in options])
        return cls.fit(coefficients, seasons, *options[(errors * (1 + needed)).argmin()])

    def at(self, seasons: np.ndarray) -> np.ndarray:
        return harmonics(seasons, self.orders) @ self.weights
