"""How each sensor's readings differ from the field in its cell."""

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from xsdeim.numerics.climatology import harmonics
from xsdeim.numerics.gaussian_process.network.windows import site_means
from xsdeim.numerics.gaussian_process.observations import NO_NOISE
from xsdeim.numerics.prior.error_scale import QUIETEST

# Of a site's variance: the noise to assume before calibration has measured it.
ASSUMED_NOISE = 0.1
# Without a history, readings may be coarse enough to repeat every other step.
UNKNOWN_REPEATS = 13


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

    def with_sensors(self, sensors: np.ndarray, other: "Cycle", theirs: np.ndarray) -> "Cycle":
        """With the cycles of some ``sensors`` taken from those of another, of any orders."""
        pairs = zip_longest(self.orders, other.orders, fillvalue=0)
        orders = np.array([max(pair) for pair in pairs], int)
        weights = self._up_to(orders)
        weights[:, sensors] = other._up_to(orders)[:, theirs]
        return Cycle(orders, weights)

    def followed_by(self, other: "Cycle") -> "Cycle":
        n_ours, theirs = self.weights.shape[1], np.arange(other.weights.shape[1])
        padded = replace(self, weights=np.pad(self.weights, [(0, 0), (0, len(theirs))]))
        return padded.with_sensors(n_ours + theirs, other, theirs)

    def _up_to(self, orders: np.ndarray) -> np.ndarray:
        """The weights, with zeros for the further harmonics of higher ``orders``."""
        pairs = zip_longest(self.orders, orders, fillvalue=0)
        has = np.concatenate([[True], *(np.arange(2 * wanted) < 2 * own for own, wanted in pairs)])
        weights = np.zeros((len(has), self.weights.shape[1]))
        weights[has] = self.weights
        return weights


@dataclass(frozen=True)
class Instruments:
    """Each sensor's site, and its bias and noise variance in units of its field's spread.

    For screening, ``tolerance`` is the usual size of a good reading's standardised misfit, and
    ``most_repeats`` the longest run of equal values that is no fault.
    ``is_censored`` marks the sensors of a quantity that piles up at zero. Its misfits have heavy
    tails, and its good readings repeat for weeks.
    """

    sites: np.ndarray
    bias: Cycle
    variance: Cycle
    tolerance: np.ndarray
    most_repeats: np.ndarray
    is_calibrated: bool = False
    is_censored: np.ndarray | bool = False

    def rescaled(self, factors: np.ndarray) -> "Instruments":
        """For readings that are multiplied by these ``factors`` (sensor)."""
        bias = replace(self.bias, weights=self.bias.weights * factors)
        variance = replace(self.variance, weights=self.variance.weights * factors**2)
        return replace(self, bias=bias, variance=variance)

    def followed_by(self, other: "Instruments") -> "Instruments":
        """The biases and the noise of both, without anything else that is known of them."""
        bias, variance = (
            self.bias.followed_by(other.bias),
            self.variance.followed_by(other.variance),
        )
        return Instruments.of(bias, variance)

    @classmethod
    def of(cls, bias: Cycle, variance: Cycle) -> "Instruments":
        """Each at a site of its own, and with nothing known of its faults."""
        count = len(bias.mean)
        repeats = np.full(count, UNKNOWN_REPEATS)
        return cls(np.arange(count), bias, variance, np.ones(count), repeats)

    def site_noise(self) -> np.ndarray:
        """The noise variance 1 / Σ(1 / r) of the precision-weighted mean of each site's sensors."""
        return 1 / np.bincount(self.sites, 1 / np.maximum(self.variance.mean, NO_NOISE**2))

    def site_means(self, values: np.ndarray) -> np.ndarray:
        """That mean (step, site) of the values (step, sensor) that exist, or NaN."""
        return site_means(values, self.sites, 1 / np.maximum(self.variance.mean, NO_NOISE))

    def noise_variance(self, seasons: np.ndarray) -> np.ndarray:
        """The diagonal of R at each step (step, sensor)."""
        return np.maximum(self.variance.at(seasons), QUIETEST * self.variance.mean)
