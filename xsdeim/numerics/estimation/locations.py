"""Places at which the field can be observed or estimated."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Locations:
    """All that the covariance needs to know of some places.

    ``modes`` (location, mode) holds each one's row of the modes, and ``truncation`` its variance
    off the modes, both in units of the field's spread. ``points`` (location, axis) are horizontal
    positions, ``layers`` tell levels and variables apart, and ``numbers`` identify the locations.
    """

    modes: np.ndarray
    truncation: np.ndarray
    points: np.ndarray
    layers: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, modes: np.ndarray, table: np.ndarray) -> "Locations":
        """From modes (cell, mode) in the field's units, and rows of a `cell_table`."""
        scale = table["scale"]
        columns = (np.ascontiguousarray(table[name]) for name in ("point", "layer", "number"))
        return cls(modes * scale[:, None], table["truncation"] * scale**2, *columns)

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Any) -> "Locations":
        return Locations(*(getattr(self, each.name)[rows] for each in fields(self)))

    def rows_of(self, numbers: np.ndarray) -> np.ndarray:
        """The rows that have these numbers. The locations must be sorted by number."""
        return np.searchsorted(self.numbers, numbers)

    def separated_points(self, gap: float) -> np.ndarray:
        """The positions with a further axis, along which the layers lie ``gap`` apart."""
        return np.column_stack([self.points, self.layers * gap])


def cell_table(
    truncation: np.ndarray, scale: np.ndarray, points: np.ndarray, layers: np.ndarray
) -> np.ndarray:
    """All that `Locations` holds but the modes, as one record a cell, which is easily tiled.

    ``scale`` is one over the field's spread, and zero on masked cells.
    """
    numbers = [("truncation", "f8"), ("scale", "f8"), ("layer", "i8"), ("number", "i8")]
    table = np.empty(len(scale), [*numbers, ("point", "f8", points.shape[1:])])
    table["truncation"], table["scale"], table["point"] = truncation, scale, points
    table["layer"], table["number"] = layers, np.arange(len(scale))
    return table


def strips_of_tile(
    modes: np.ndarray, table: np.ndarray, width: int
) -> Iterator[tuple[np.ndarray, Locations]]:
    """The unmasked cells of a tile, ``width`` at a time, and their flat positions in it.

    ``modes`` is (mode, *space), and ``table`` (*space) the tile's part of the `cell_table`.
    """
    modes, table = modes.reshape(len(modes), -1), table.ravel()
    valid = np.flatnonzero(table["scale"])
    for start in range(0, len(valid), width):
        strip = valid[start : start + width]
        yield strip, Locations.of(modes[:, strip].T, table[strip])


def spread_out(cells: Locations, taken: np.ndarray, offered: np.ndarray, count: int) -> np.ndarray:
    """Add to the rows taken, always the offered one that is farthest from them."""
    from scipy.spatial.distance import cdist

    points = cells.separated_points(np.ptp(cells.points, axis=0).max() or 1)
    nearest = cdist(points[offered], points[taken]).min(axis=1, initial=np.inf)
    chosen = list(taken)
    while len(chosen) < len(taken) + count and nearest.max(initial=0) > 0:
        chosen.append(offered[nearest.argmax()])
        nearest = np.minimum(nearest, cdist(points[offered], points[chosen[-1:]])[:, 0])
    return np.array(chosen, int)
