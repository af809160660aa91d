"""What the posterior passes from one call to the next."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.estimation.posterior.anchors import Anchors
from xsdeim.numerics.estimation.posterior.kalman import Gaussian
from xsdeim.numerics.estimation.posterior.remainder import Residuals
from xsdeim.numerics.estimation.posterior.surprise import Surprise


@dataclass(frozen=True)
class Carried:
    """The ``correction`` is the state less the background, at the locations numbered ``anchors``.

    The ``residuals`` are in units of the field's spread, and their steps count from the last.
    ``silence`` and ``has_points`` are as in `Recency`. A state of format 2 names no ``anchors``,
    since they are the model's, and has no ``remainder_share``.
    """

    anchors: np.ndarray | None
    correction: Gaussian
    remainder_share: float | None
    silence: int
    has_points: bool
    residuals: Residuals
    surprise: Surprise

    @property
    def numbers(self) -> np.ndarray:
        """Of all the locations that it names."""
        named = self.residuals.locations
        return named if self.anchors is None else np.append(named, self.anchors)

    def correction_at(self, anchors: Anchors, known: Locations) -> Gaussian:
        """Regressed on to these ``anchors``, if its own, among the ``known`` locations, differ."""
        if self.anchors is None or np.array_equal(self.anchors, anchors.locations.numbers):
            return self.correction
        own = Anchors(anchors.covariance, known.take(known.rows_of(self.anchors)), 0)
        weights = own.regress(anchors.locations)[1]
        gained = weights @ (self.correction.covariance - own.climate) @ weights.T
        return Gaussian(weights @ self.correction.mean, anchors.climate + gained)
