"""How each sensor's readings differ from the field in its cell."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import harmonics

# No season is trusted to have less noise than this share of the mean variance.
_QUIETEST = 0.25


@dataclass(frozen=True)
class Cycle:
    """A value for each sensor that may follow the seasons: ``weights`` (harmonic, sensor)."""

    orders: np.ndarray
    weights: np.ndarray

    @classmethod
    def constant(cls, values: np.ndarray) -> "Cycle":
        return cls(np.empty(0, int), values[None])

    @property
    def mean(self) -> np.ndarray:
        return self.weights[0]

    def at(self, seasons: np.ndarray) -> np.ndarray:
        """The values (step, sensor)."""
        return harmonics(seasons, self.orders) @ self.weights


@dataclass(frozen=True)
class Instruments:
    """Each sensor's site, and its bias and noise variance in units of its field's spread.

    For screening, ``tolerance`` is the usual size of a good reading's standardised misfit, and
    ``most_repeats`` the longest run of equal values that is no fault. ``shared`` is the covariance
    between different sensors' errors, or empty; it only widens the error bars.
    """

    sites: np.ndarray
    bias: Cycle
    variance: Cycle
    tolerance: np.ndarray
    most_repeats: np.ndarray
    shared: np.ndarray
    is_calibrated: bool = False

    def site_noise(self) -> np.ndarray:
        """The noise variance 1 / Σ(1 / r) of the precision-weighted mean of each site's sensors."""
        return 1 / np.bincount(self.sites, 1 / np.maximum(self.variance.mean, 1e-300))

    def noise_variance(self, seasons: np.ndarray) -> np.ndarray:
        """The diagonal of R at each step (step, sensor)."""
        return np.maximum(self.variance.at(seasons), _QUIETEST * self.variance.mean)
