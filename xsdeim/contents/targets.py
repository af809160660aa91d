"""Where a result is wanted: on the whole grid, in memory or in chunks, or at a few cells."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.array.core import normalize_chunks

from xsdeim.contents.basis import BasisContents, SpatialChunks
from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.blocks import synthesis, tiling
from xsdeim.numerics.blocks.engine import Array, as_dask
from xsdeim.numerics.blocks.estimates import Estimate, expand_with_term
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.memory import check_memory
from xsdeim.numerics.sizes import HELD_VALUES, STRIP_CELLS
from xsdeim.numerics.steps import trailing_means

Kernel = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Target:
    """Results are a list of arrays (*leading, *space): one for each field, or one for all cells."""

    basis: BasisContents

    def apply(
        self,
        kernel: Kernel,
        series: Sequence[Array],
        maps: Sequence[np.ndarray],
        constants: Sequence[Any],
    ) -> list[Array]:
        """``kernel(*series, modes, *maps, *constants)``, for maps (cell) of the whole grid."""
        raise NotImplementedError

    def take(self, fields: Sequence[Array]) -> list[Array]:
        """The part of whole fields (*leading, *space) that lies at the target."""
        raise NotImplementedError

    def on_cells(
        self, kernel: Kernel, series: Sequence[Array], constants: Sequence[Any]
    ) -> list[Array]:
        """Apply a kernel whose maps are the mean and the table of cells."""
        return self.apply(kernel, series, [self.basis.pod.mean, self.basis.cell_table], constants)

    def expand(self, estimate: Estimate) -> list[Array]:
        if estimate.weights is None:
            return self.apply(synthesis.expand, [estimate.coefficients], [self.basis.pod.mean], [])
        series = [estimate.coefficients, estimate.weights]
        return self.on_cells(expand_with_term, series, [estimate.term])


@dataclass(frozen=True)
class OnGrid(Target):
    """``chunks`` are as `plan_chunks` gives them."""

    grid: Grid
    chunks: Sequence[tuple[Any, ...] | None]

    def apply(
        self,
        kernel: Kernel,
        series: Sequence[Array],
        maps: Sequence[np.ndarray],
        constants: Sequence[Any],
    ) -> list[Array]:
        # The first map takes the field's type, and gives it to the result.
        grid = self.grid
        return [
            synthesis.synthesize(
                kernel, series, modes, [first.astype(field.dtype), *others], constants, chunks=own
            )
            for field, modes, own, first, *others in zip(
                grid.fields,
                self.basis.modes.stacks,
                self.chunks,
                *map(grid.split, maps),
                strict=True,
            )
        ]

    def take(self, fields: Sequence[Array]) -> list[Array]:
        pairs = zip(fields, self.chunks, strict=True)
        return [
            as_dask(each, own[-each.ndim :]) if own else np.asarray(each) for each, own in pairs
        ]


@dataclass(frozen=True)
class AtCells(Target):
    cells: np.ndarray

    def apply(
        self,
        kernel: Kernel,
        series: Sequence[Array],
        maps: Sequence[np.ndarray],
        constants: Sequence[Any],
    ) -> list[Array]:
        modes = self.basis.modes.at(self.cells).T
        return [kernel(*series, modes, *(each[self.cells] for each in maps), *constants)]

    def take(self, fields: Sequence[Array]) -> list[Array]:
        grid, owners = self.basis.grid, self.basis.grid.owners(self.cells)
        leading = fields[0].shape[: -len(grid.fields[0].shape)]
        values = np.empty((*leading, len(self.cells)))
        for number in np.unique(owners).tolist():
            cells = self.cells[owners == number] - grid.starts[number]
            index, field = np.unravel_index(cells, grid.fields[number].shape), fields[number]
            if isinstance(field, np.ndarray):
                values[..., owners == number] = field[..., *index]
            else:
                values[..., owners == number] = field.reshape(*leading, -1)[..., cells]
        return [values]


def at_pairs(
    basis: BasisContents,
    result: Callable[[AtCells], list[Array]],
    n_steps: int,
    rows: np.ndarray,
    cells: np.ndarray,
) -> np.ndarray:
    """A result at some pairs of a step, counted in C order, and a cell."""
    distinct, where = np.unique(cells, return_inverse=True)
    values, order = np.empty(len(rows)), np.argsort(where, kind="stable")
    width = max(1, HELD_VALUES // 4 // n_steps)
    for start in range(0, len(distinct), width):
        (strip,) = result(AtCells(basis, distinct[start : start + width]))
        own = order[slice(*np.searchsorted(where[order], [start, start + width]))]
        values[own] = strip.reshape(n_steps, -1)[rows[own], where[own] - start]
    return values


def as_observed(
    basis: BasisContents,
    result: Callable[[AtCells], list[Array]],
    n_steps: int,
    seen: Observations,
    n_series: int | None = None,
) -> np.ndarray:
    """H times a result: what each observation would be if the result were the field.

    A result with ``n_series`` along a further first axis gives (series, observation).
    """
    from scipy.sparse import csc_array

    if n_series is None and seen.is_plain.all():
        return at_pairs(basis, result, n_steps, seen.steps, seen.locations)
    distinct, where = np.unique(seen.locations, return_inverse=True)
    sums, cells, weights = seen.footprints.entries(distinct)
    cells, columns = np.unique(cells, return_inverse=True)
    operator, values = csc_array((weights, (sums, columns))), np.zeros((n_series or 1, len(seen)))
    width = max(STRIP_CELLS // 8, HELD_VALUES // (n_steps * len(values)) // 4)
    for own in (slice(start, start + width) for start in range(0, len(cells), width)):
        (strip,) = result(AtCells(basis, cells[own]))
        touched = np.unique(operator[:, own].indices)
        summed = operator[:, own].tocsr()[touched] @ np.reshape(strip, (-1, len(cells[own]))).T
        rows = np.flatnonzero(np.isin(where, touched))
        periods = seen.steps[rows], np.searchsorted(touched, where[rows]), seen.spans[rows]
        values[:, rows] += trailing_means(summed.T.reshape(len(values), n_steps, -1), *periods)
    return values[0] if n_series is None else values


def along_steps(by_step: np.ndarray, array: Array) -> np.ndarray:
    """(*leading), with further axes to broadcast against an array (*leading, *space)."""
    return by_step.reshape(by_step.shape + (1,) * (array.ndim - by_step.ndim))


def plan_chunks(
    basis: BasisContents,
    leading: Mapping[Hashable, int],
    spatial: SpatialChunks | None,
    lazy: bool,
    override: Any = None,
    grid: Grid | None = None,
    most_steps: int = HELD_VALUES,
) -> list[tuple[Any, ...] | None]:
    """The chunks of each field's array (*leading, *space), or None for memory.

    They are for the basis's own grid, unless another is given.
    """
    grid = grid or basis.grid
    if override is False or (override is None and spatial is None and not lazy):
        a_field = sum(field.size * np.dtype(field.dtype).itemsize for field in grid.fields)
        check_memory(
            f"A result of the sizes {dict(leading)}",
            math.prod(leading.values()) * a_field,
            'Ask for less at a time, or for a lazy result with chunks="auto".',
        )
        return [None] * len(grid.fields)
    asked = _asked_chunks(override, [*leading, *grid.sizes])
    if spatial is None:
        spatial = tuple(tiling.even_chunks(field.shape, basis.n_modes) for field in grid.fields)
    steps = max(1, min(HELD_VALUES // max(map(math.prod, spatial)), most_steps))
    default = dict.fromkeys(leading, 1) | dict.fromkeys(list(leading)[-1:], steps)
    if "sample" in leading and len(leading) > 1:
        # Samples share the kriging of a step, and steps the waves of a sample, so a block has both.
        last = list(leading)[-1]
        default[last] = min(leading[last], max(math.isqrt(steps), steps // leading["sample"]))
        default["sample"] = max(1, steps // default[last])
    # Fields share their chunks, which Dataset.chunks expects; the largest decides.
    shared: dict[Hashable, Any] = {}
    for field, sizes in sorted(zip(grid.fields, spatial, strict=True), key=lambda p: -p[0].size):
        shape = {**leading, **dict(zip(field.space, field.shape, strict=True))}
        own = default | dict(zip(field.space, sizes, strict=True)) | asked | shared
        chunks = tuple(own[dim] for dim in shape)
        chunks = normalize_chunks(chunks, tuple(shape.values()), dtype=field.dtype)
        shared.update(zip(shape, chunks, strict=True))
    return [tuple(shared[dim] for dim in (*leading, *field.space)) for field in grid.fields]


def _asked_chunks(chunks: Any, dims: list[Hashable]) -> dict[Hashable, Any]:
    if chunks is None or chunks is True:
        return {}
    if not isinstance(chunks, Mapping | str | Integral):
        raise TypeError(
            f'chunks must be a dict by dimension, a size, "auto" or False, not {chunks!r}.'
        )
    asked = dict(chunks) if isinstance(chunks, Mapping) else dict.fromkeys(dims, chunks)
    if unknown := [dim for dim in asked if dim not in dims]:
        raise ValueError(f"chunks names {unknown}, but the dimensions are {dims}.")
    for dim, size in asked.items():
        if isinstance(size, Real) and size != -1 and (float(size) < 1 or float(size) % 1):
            raise ValueError(
                f"chunks gives {size} for {dim!r}. Use a positive whole number, or -1 for all."
            )
    return asked
