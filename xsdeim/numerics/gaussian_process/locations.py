"""Places at which the field can be observed or estimated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

_SIDES: tuple[Literal["left"], Literal["right"]] = ("left", "right")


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

    @classmethod
    def concatenated(cls, parts: Sequence["Locations"]) -> "Locations":
        names = (each.name for each in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Any) -> "Locations":
        return Locations(*(getattr(self, each.name)[rows] for each in fields(self)))

    def without_modes(self) -> "Locations":
        """For work on the positions alone, which should not copy the modes along."""
        return replace(self, modes=self.modes[:, :0].copy())

    def rows_of(self, numbers: np.ndarray) -> np.ndarray:
        """The rows that have these numbers. The locations must be sorted by number."""
        return np.searchsorted(self.numbers, numbers)

    def matches(self, other: "Locations") -> tuple[np.ndarray, np.ndarray]:
        """The pairs of rows, of these and of the ``other`` locations, that have one number."""
        order = np.argsort(other.numbers, kind="stable")
        first, stop = (np.searchsorted(other.numbers[order], self.numbers, s) for s in _SIDES)
        counts = stop - first
        ours = np.repeat(np.arange(len(self)), counts)
        return ours, order[np.arange(len(ours)) + (stop - np.cumsum(counts))[ours]]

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
    modes: np.ndarray, table: np.ndarray, width: int, *, compact: bool = False
) -> Iterator[tuple[np.ndarray, Locations]]:
    """The unmasked cells of a tile, ``width`` at a time, and their flat positions in it.

    ``modes`` is (mode, *space), and ``table`` (*space) the tile's part of the `cell_table`. The
    cells of a ``compact`` strip lie close together, where others run along the rows of the grid.
    """
    from scipy.spatial import KDTree

    modes, table = modes.reshape(len(modes), -1), table.ravel()
    valid = np.flatnonzero(table["scale"])
    n_strips = math.ceil(len(valid) / width)
    if compact and n_strips > 1:
        # The tree halves the cells again and again, and lists them leaf by leaf.
        n_strips = 2 ** math.ceil(math.log2(n_strips))
        valid = valid[KDTree(table["point"][valid], width, compact_nodes=False).indices]
    for strip in map(np.sort, np.array_split(valid, n_strips) if n_strips else ()):
        yield strip, Locations.of(modes.take(strip, axis=1).T, table[strip])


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
