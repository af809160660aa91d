"""Compare two sets of heights, in km, since a wrong one is silently a wrong field."""

import numpy as np

from xsdeim.labels.names import abridged

# The shore of the Dead Sea is the lowest land.
LOWEST_LAND = -0.45
_FEET_A_METRE = 1 / 0.3048
# Ground above this height tells feet from metres, and a height of zero from the truth.
_HIGH_GROUND = 0.3


def disagreements(stations: np.ndarray, ground: np.ndarray, labels: np.ndarray) -> list[str]:
    """A sentence for each fault in the heights of some stations, given the terrain's there."""
    is_high = (np.maximum(stations, ground) > _HIGH_GROUND) & (np.minimum(stations, ground) > 0)
    ratio = np.median(stations[is_high] / ground[is_high]) if is_high.sum() > 2 else 1
    sentences = []
    if abs(abs(np.log(ratio)) - np.log(_FEET_A_METRE)) < 0.25:
        sentences.append(
            f"The stations' heights are about {ratio:.2g} times those of the terrain, as if one "
            'side were in feet. If so, give it the units "ft".'
        )
    if at_zero := labels[(stations == 0) & (ground > _HIGH_GROUND)].tolist():
        sentences.append(
            f"The stations {abridged(at_zero)} are listed at 0 m, where the terrain is far higher. "
            "Correct their heights, or mark them as missing with NaN."
        )
    return sentences


def has_sea_floor(heights: np.ndarray) -> bool:
    return bool((heights < LOWEST_LAND).any())
