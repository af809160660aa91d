"""The linear algebra of kriging, which every estimate shares.

The observations y have the covariance A = HCHᵀ + R, and the precision Λ = A⁻¹. A target whose
covariance with them is c has the mean c Λ y, and loses c Λ cᵀ of its variance.
"""

from functools import cached_property

import numpy as np

# This share of each variance counts as noise, since exact observations may repeat each other.
JITTER = 1e-9
# Below this share of a variance, rounding in single precision decides what is left of it.
ROUNDING = 1e-7
# Rounding in a covariance grows by the observations' variance inflation factor Aᵢᵢ Λᵢᵢ. Up to this
# one, that of single precision stays below a hundredth of the kriging error.
_MOST_INFLATION = 5e3


class Solver:
    """Holds the ``covariance`` A. Values and covariances with targets are (any, observation)."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance

    @classmethod
    def with_noise(cls, covariance: np.ndarray, noise: np.ndarray | float) -> "Solver":
        """From HCHᵀ and the diagonal of R."""
        noisy = covariance.copy()
        noisy[np.diag_indices(len(noisy))] += noise + JITTER * np.diag(covariance)
        return cls(noisy)

    @cached_property
    def root(self) -> np.ndarray:
        """The Cholesky factor L, with LLᵀ = A up to the least jitter that rounding needs."""
        from scipy.linalg import lapack

        root, failure = lapack.dpotrf(self.covariance.T, lower=True)
        variances = np.abs(np.diag(self.covariance))
        for jitter in 10.0 ** np.arange(-12, 3, 2) if failure else ():
            added = np.diag(jitter * np.maximum(variances, 1e-12 * variances.max()) + 1e-300)
            root, failure = lapack.dpotrf(self.covariance + added, lower=True)
            if not failure:
                break
        return root

    @cached_property
    def precision(self) -> np.ndarray:
        """The precision matrix Λ = A⁻¹, from the Cholesky factor."""
        from scipy.linalg import lapack

        if not len(self.covariance):
            return self.covariance
        lower = lapack.dpotri(self.root, lower=True)[0]
        # The factor would double the memory of a network's patches, and is quickly made again.
        self.__dict__.pop("root", None)
        whole = np.add(lower, lower.T, order="C")
        np.fill_diagonal(whole, np.diag(lower))
        return whole

    @cached_property
    def suits_single_precision(self) -> bool:
        """Whether covariances with targets may have it, judged by Cholesky's pivots."""
        return bool((np.diag(self.covariance) < _MOST_INFLATION * np.diag(self.root) ** 2).all())

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The values times Λ."""
        from scipy.linalg import lapack

        return lapack.dpotrs(self.root, values.T, lower=True)[0].T if values.size else values

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """The values times L⁻ᵀ. For a target's covariances, their squares add up to c Λ cᵀ.

        The first k of those squares are what the first k observations alone explain.
        """
        from scipy.linalg import blas

        return blas.dtrsm(1.0, self.root, values.T, lower=True).T if values.size else values


class Gaps:
    """Kriging when some of a solver's observations are missing, without factorising A anew.

    Given the seen values yₛ, the missing ones have the mean -Λₘₘ⁻¹ Λₘₛ yₛ and the covariance Λₘₘ⁻¹.
    So the cost is cubic in the number of gaps alone.
    """

    def __init__(self, solver: Solver, is_missing: np.ndarray) -> None:
        self._whole, self._missing = solver.precision, np.flatnonzero(is_missing)
        self._rows = self._whole[self._missing]
        self._of_the_gaps = Solver(self._rows[:, self._missing])

    def filled(self, values: np.ndarray) -> np.ndarray:
        """The values (any, observation), with each missing one at its mean."""
        filled = values.copy()
        filled[:, self._missing] = 0
        filled[:, self._missing] = -self._of_the_gaps.solve(filled @ self._rows.T)
        return filled

    def error_root(self, gain: np.ndarray) -> np.ndarray:
        """U (target, gap). The gaps add UUᵀ to the error of a ``gain`` (target, observation)."""
        return self._of_the_gaps.whiten(gain[:, self._missing])

    def precision(self, seen: np.ndarray) -> np.ndarray:
        """The block of the seen values' own precision, Λₛₛ - Λₛₘ Λₘₘ⁻¹ Λₘₛ, at some of them."""
        half = self._of_the_gaps.whiten(self._rows[:, seen].T)
        return self._whole[seen][:, seen] - half @ half.T
