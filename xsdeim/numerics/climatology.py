"""The mean cycle of the day and of the year, as harmonics."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.ridge import contiguous_folds
from xsdeim.numerics.steps import NYQUIST

# Models of format 1 fit their climatology when they are opened, so these are part of that format.
_MOST_HARMONICS = 4
# Ridge penalties, in steps. The larger one shrinks the cycle of a short record towards its mean.
_RIDGES = (1e-3, 1.0)
# A further harmonic must remove this share of the error, so that chance does not add one.
_LEAST_IMPROVEMENT = 0.002
# In a record of fewer periods than this, any slow change passes for a season, so more is asked.
_FEW_PERIODS, _LEAST_IMPROVEMENT_OF_FEW_PERIODS = 1.5, 0.15


def harmonics(seasons: np.ndarray, orders: Sequence[int] | np.ndarray) -> np.ndarray:
    """The design matrix (step, harmonic) for ``seasons`` (step, season), counted in periods.

    A column of ones comes first, then each season's cosines and sines up to its order. They are
    zero where the phase is unknown.
    """
    waves = [
        np.nan_to_num(wave(2 * np.pi * order * (seasons[:, season] % 1)))
        for season, highest in enumerate(orders)
        for order in range(1, highest + 1)
        for wave in (np.cos, np.sin)
    ]
    return np.column_stack([np.ones(len(seasons)), *waves])


def fit_harmonics(gram: np.ndarray, products: np.ndarray, ridge: float) -> np.ndarray:
    """The weights (XᵀX + λI)⁻¹Xᵀy of a ridge regression on `harmonics` X, whose mean is not shrunk.

    ``gram`` is XᵀX (..., harmonic, harmonic), and ``products`` is Xᵀy (..., harmonic, column).
    """
    is_wave = np.arange(gram.shape[-1]) > 0
    return np.linalg.solve(gram + np.diag(ridge * is_wave), products)


def resolved_orders(season_step: np.ndarray, most: int) -> list[tuple[int, ...]]:
    """Every choice of a highest harmonic for each season that the step resolves, simplest first."""
    choices = [[n for n in range(most + 1) if n * step < NYQUIST] for step in season_step]
    return sorted(itertools.product(*choices), key=sum)


@dataclass(frozen=True)
class Climatology:
    """The ``weights`` (harmonic, mode) of the `harmonics` of these ``orders``, and their ridge."""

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
        weights = fit_harmonics(waves.T @ waves, waves.T @ coefficients, ridge)
        return cls(np.array(orders, int), ridge, weights)

    @classmethod
    def choose(
        cls, coefficients: np.ndarray, seasons: np.ndarray, season_step: np.ndarray
    ) -> "Climatology":
        """The harmonics that best predict blocks of time that they were not fitted to."""
        options = list(itertools.product(resolved_orders(season_step, _MOST_HARMONICS), _RIDGES))
        errors = np.zeros(len(options))
        for fold in contiguous_folds(len(coefficients)):
            training = np.delete(coefficients, fold, axis=0), np.delete(seasons, fold, axis=0)
            for number, option in enumerate(options):
                expected = cls.fit(*training, *option).at(seasons[fold])
                errors[number] += ((coefficients[fold] - expected) ** 2).sum()
        periods = np.ptp(np.nan_to_num(seasons), axis=0) + season_step
        per_harmonic = np.where(
            periods < _FEW_PERIODS, _LEAST_IMPROVEMENT_OF_FEW_PERIODS, _LEAST_IMPROVEMENT
        )
        penalties = np.array([per_harmonic @ orders for orders, _ in options])
        return cls.fit(coefficients, seasons, *options[(errors * (1 + penalties)).argmin()])

    def at(self, seasons: np.ndarray) -> np.ndarray:
        """The expected coefficients (step, mode)."""
        return harmonics(seasons, self.orders) @ self.weights
