"""Leave out the points that a model cannot use, and count them in one warning."""

import numpy as np

from xsdeim.labels.points.containers import Points
from xsdeim.messages import warn

# In standard deviations from the mean.
_FILL_CODE, _FAR, _IMPOSSIBLE = 6, 12, 25
# A point with so many times its cell's spread as noise tells nothing, and its square may overflow.
_USELESS_NOISE = 1e8


def find_usable(
    points: Points,
    rows: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    is_beyond: np.ndarray,
    is_masked: np.ndarray,
    is_cut: np.ndarray,
    drops_impossible: bool,
) -> np.ndarray:
    """The arrays tell each point's step, or -1, and what the model knows of its cell.

    ``is_beyond`` marks the points that lie beyond their field's bounds, and ``is_cut`` the means
    over time that lack a first guess at some of their steps.
    """
    if np.isinf(points.values).any() or (points.noise < 0).any():
        raise ValueError("The points' values must be finite or NaN, and their noise not negative.")
    away = np.abs(points.values - mean) / spread
    # As for readings, a fill code needs to be less far out than another value.
    impossible = away > np.where(points.codes == 0, _IMPOSSIBLE, _FILL_CODE)
    impossible |= is_beyond
    dropped = {
        "outside the domain or without a position": points.cells < 0,
        "in masked cells, such as land": is_masked & (points.cells >= 0),
        "outside the steps of the readings": rows < 0,
        "over steps outside this call, where its predictors or background are unknown": is_cut,
        "impossible, such as fill codes": impossible & drops_impossible,
        "with infinite noise": points.noise > _USELESS_NOISE * spread,
    }
    reasons = np.select(list(dropped.values()), range(1, len(dropped) + 1))
    counts, kept = np.bincount(reasons, minlength=len(dropped) + 1)[1:], reasons == 0
    if counts.any():
        parts = ", ".join(f"{n} {why}" for n, why in zip(counts, dropped, strict=True) if n)
        warn(
            f"Leaving out {counts.sum()} of {len(rows)} points: {parts}. If that is a "
            "surprise, check their positions, times and units."
        )
    if ((away > _FAR) & kept).any():
        warn(
            f"{((away > _FAR) & kept).sum()} points are far outside the training range. Check "
            "their units."
        )
    return kept
