"""How far the errors seen in cross-validation exceed the predicted ones, by layer and season."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.climatology import fit_harmonics, harmonics

# A probe in another layer counts this much, so that a layer without probes still has a factor.
_OTHER_LAYER = 0.02
# No season is trusted to be quieter than this share of the yearly mean.
QUIETEST = 0.25


@dataclass(frozen=True)
class ErrorScale:
    """A factor on the variance: the squared errors that were seen, over their prediction.

    ``weights`` (layer, harmonic) are its mean and its seasonal cycle. The last row serves any
    further layers.
    """

    weights: np.ndarray

    @classmethod
    def one(cls) -> "ErrorScale":
        return cls(np.ones((1, 1)))

    @classmethod
    def fit(
        cls,
        layers: np.ndarray,
        squares: np.ndarray,
        predicted: np.ndarray,
        seasons: np.ndarray | None = None,
    ) -> "ErrorScale":
        """``squares`` (step, probe) are the squared errors. Without ``seasons`` it has no cycle."""
        waves = np.ones((len(squares), 1)) if seasons is None else _fundamentals(seasons)
        seen = fit_harmonics(waves.T @ waves, waves.T @ squares, ridge=1).T
        floor = 1e-9 * predicted.mean() + 1e-30
        seen[:, 0] = np.maximum(seen[:, 0], 0) + floor
        return cls.pooled(layers, seen, np.maximum(predicted, 0) + floor)

    @classmethod
    def pooled(cls, layers: np.ndarray, seen: np.ndarray, predicted: np.ndarray) -> "ErrorScale":
        """From each probe's cycle of squared errors, ``seen`` (probe, harmonic)."""
        counts = np.where(np.arange(layers.max() + 2)[:, None] == layers, 1, _OTHER_LAYER)
        return cls(counts @ seen / (counts @ predicted)[:, None])

    def at(self, layers: np.ndarray, seasons: np.ndarray) -> np.ndarray:
        """The factor (step, cell) in the cells' ``layers`` and the ``seasons`` (step, season)."""
        weights, waves = self.weights.T, _fundamentals(seasons)
        count = min(len(weights), waves.shape[1])
        by_layer = np.maximum(waves[:, :count] @ weights[:count], QUIETEST * weights[0])
        return by_layer.take(layers, axis=1, mode="clip")

    def mean_at(self, layers: np.ndarray) -> np.ndarray:
        """The factor (cell), averaged over the seasons."""
        return self.weights[:, 0].take(layers, mode="clip")


def _fundamentals(seasons: np.ndarray) -> np.ndarray:
    return harmonics(seasons, [1] * seasons.shape[1])
