"""How far the filter's estimate at the sites may be off."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.kriging import Patch
from xsdeim.numerics.estimation.covariance.terms import inverse


@dataclass(frozen=True)
class SiteError:
    """The error covariance among the ``sites`` that are not known exactly, which are sorted.

    In a vast network it holds only their variances. They then correlate as they would if they were
    kriged from the other sites.
    """

    sites: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "SiteError":
        """From the covariance, or the variances, of all the sites."""
        sites = np.flatnonzero(_diagonal(covariance) > 0)
        if len(sites) < len(covariance):
            covariance = covariance[np.ix_(*[sites] * covariance.ndim)]
        return cls(sites, covariance)

    @property
    def variances(self) -> np.ndarray:
        return _diagonal(self.covariance)

    def dense(self, shape: tuple[int, ...]) -> np.ndarray:
        """The inverse of `of`."""
        covariance = np.zeros(shape)
        if len(self.sites):
            covariance[np.ix_(*[self.sites] * len(shape))] = self.covariance
        return covariance

    def among(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        """The positions of a patch's members that have an error, and its covariance there."""
        if not len(self.sites):
            return self.sites, np.empty((0, 0))
        rows = np.searchsorted(self.sites, patch.members)
        members = np.flatnonzero(self.sites.take(rows, mode="clip") == patch.members)
        rows = rows[members]
        if self.covariance.ndim == 2:
            is_all = np.array_equal(rows, np.arange(len(self.sites)))
            return members, self.covariance if is_all else self.covariance[np.ix_(rows, rows)]
        if len(members) == len(patch.members):
            conditional = patch.covariance
        else:
            conditional = inverse(patch.precision[np.ix_(members, members)])
        factors = np.sqrt(self.covariance[rows] / np.abs(np.diag(conditional)))
        return members, conditional * np.outer(factors, factors)


EXACT = SiteError(np.empty(0, int), np.empty((0, 0)))


def _diagonal(covariance: np.ndarray) -> np.ndarray:
    return covariance if covariance.ndim == 1 else np.diag(covariance)
