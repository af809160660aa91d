"""Which observations serve which targets at a step.

A few hundred observations serve all targets at once. More are split into patches, so that the cost
grows as the targets plus the observations. The choice depends on the observations alone, and so
neither on how the targets are chunked nor on where a call begins.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xsdeim.numerics.footprints import scrambled
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.neighbourhoods import (
    blend_nearest,
    by_patch,
    leaf_centres,
)
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.steps import HORIZON

# Up to so many observations are one patch.
_MOST_IN_ONE_PATCH = 640
# An observation stays until so many later ones have come, and until two at its own location have.
# Where each step has few, so many of the nearest in time serve a step.
_RECENT = 256
# Beyond those, the pool of a step holds as many locations as so many of its fullest steps.
_FULLEST_STEPS = 4
# A patch is centred on about so many locations, and takes in so many further ones around them.
_CORE, _HALO = 64, 40
# It also takes the nearest few at each coarser scale, and so many other values of its locations.
_OF_A_SCALE, _REPEATS = 8, 56
# A target blends the patches whose centres lie within this factor of the nearest one's distance.
_BLENDED_DISTANCE = 1.3


def last_uses(observations: Observations) -> np.ndarray:
    """The last step that each may serve. They must be sorted by step.

    Later observations can only end a use, and those that end it outlive it. So a stream that has
    dropped the spent observations finds the same last steps as one long call does.
    """
    steps, never = observations.steps, np.iinfo(np.int64).max
    first_later = np.searchsorted(steps, steps, "right")
    crowded_out = np.append(steps, never)[np.minimum(first_later + _RECENT - 1, len(steps))]
    order = np.argsort(observations.locations, kind="stable")
    now, second = order[:-2], order[2:]
    is_same = observations.locations[now] == observations.locations[second]
    replaced = np.full(len(steps), never)
    replaced[now[is_same]] = steps[second[is_same]]
    return np.minimum(steps + HORIZON, np.maximum(crowded_out, replaced) - 1)


def first_uses(observations: Observations) -> np.ndarray:
    """The first step that each may serve in hindsight, which mirrors the `last_uses`."""
    mirrored = replace(observations, steps=-observations.steps)
    return -last_uses(mirrored.take(slice(None, None, -1)))[::-1] - (observations.spans - 1)


def is_one_patch(lags: np.ndarray) -> bool:
    """Whether the observations at these lags from a step serve all its targets at once."""
    return len(lags) <= _MOST_IN_ONE_PATCH or _most_locations(lags) <= _RECENT


def patches(
    observed: Locations, reach: np.ndarray, lags: np.ndarray, targets: np.ndarray
) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray | None, np.ndarray | float]]:
    """Patches for the ``targets`` (target, axis), from observations at these lags from their step.

    Each comes as a key, the rows of its observations, those of its targets or None for all, and its
    shares in their estimates. Patches of other steps with the same key lie in much the same place.
    A footprint serves all patches within its ``reach``.
    """
    every, ages = np.arange(len(lags)), np.abs(lags)
    if (most := _most_locations(lags)) <= _RECENT:
        yield (1, 0), _youngest(every, ages, _RECENT), None, 1.0
    elif is_one_patch(lags):
        yield (1, 0), every, None, 1.0
    else:
        is_primary = _is_primary(observed.numbers, lags)
        primary = _youngest(np.flatnonzero(is_primary), ages, most)
        primary = primary[np.argsort(observed.numbers[primary], kind="stable")]
        repeats = np.flatnonzero(~is_primary)
        yield from _overlapping(observed, reach, ages, primary, repeats, targets)


def _most_locations(lags: np.ndarray) -> int:
    return _FULLEST_STEPS * int(np.bincount(lags - lags.min()).max())


def _overlapping(
    observed: Locations,
    reach: np.ndarray,
    ages: np.ndarray,
    primary: np.ndarray,
    repeats: np.ndarray,
    targets: np.ndarray,
) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray, np.ndarray]]:
    """A patch takes all the ``primary`` observations where it has a say, and those around them.

    Under a wide cloud these are all old. So it also takes ever sparser samples of the youngest
    step, and some ``repeats``, which tell how the field has changed around it.
    """
    from scipy.spatial import KDTree

    points, luck = observed.points, _luck(observed.numbers)
    # Patches follow the locations, which change little from one image to the next.
    distinct = points[primary[np.diff(observed.numbers[primary], prepend=-1) > 0]]
    centres = KDTree(leaf_centres(distinct, _CORE))
    served = by_patch(*blend_nearest(centres, targets, _BLENDED_DISTANCE))
    inside = by_patch(*blend_nearest(centres, points[primary], _BLENDED_DISTANCE))

    def nearest(rows: np.ndarray, count: int) -> np.ndarray:
        own = KDTree(points[rows], balanced_tree=False)
        return rows[own.query(centres.data[[*served]], range(1, min(count, len(rows)) + 1))[1]]

    around = [nearest(primary, len(distinct) // centres.n + _HALO)]
    if len(repeats := repeats[luck[repeats] < 0.5]):
        around.append(nearest(repeats, _REPEATS))
    youngest, share = primary[ages[primary] == ages[primary].min()], 1.0
    while len(sample := youngest[luck[youngest] < share]):
        around.append(nearest(sample, _OF_A_SCALE))
        share = share / 4 if len(sample) > _OF_A_SCALE else 0
    wide = primary[reach[primary] > 0]
    for nearby, (number, (rows, shares)) in zip(np.hstack(around), served.items(), strict=True):
        own = primary[inside[number][0]] if number in inside else primary[:0]
        if len(wide):
            apart = np.linalg.norm(points[wide] - centres.data[number], axis=1)
            own = np.append(own, wide[apart < reach[wide]])
        yield (centres.n, number), np.union1d(own, nearby), rows, shares


def _is_primary(numbers: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Marks each location's value at the step itself, or else its nearest on either side."""
    order = np.lexsort((np.abs(lags), lags > 0, numbers))
    keys = (2 * numbers + (lags > 0))[order]
    is_primary = np.empty(len(lags), bool)
    is_primary[order] = np.diff(keys, prepend=-1) > 0
    return is_primary & ~((lags > 0) & np.isin(numbers, numbers[lags == 0]))


def _youngest(rows: np.ndarray, ages: np.ndarray, most: int) -> np.ndarray:
    """The rows of as many whole steps as fit."""
    return rows[np.cumsum(np.bincount(ages[rows]))[ages[rows]] <= most]


def _luck(numbers: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 for each location, which looks random and never changes."""
    return (scrambled(numbers) >> np.uint64(11)) / 2.0**53
