"""Find the CF bounds of points, in time and in space, or infer those of a coarse field."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import bounds_of, cell_methods, has_role, reference
from xsdeim.labels.files.cf.samples import vertices_of
from xsdeim.labels.grid.decoding.mappings import map_axes
from xsdeim.labels.points.columns import Bounds


def method_in_space(values: xr.Variable) -> str | None:
    """What ``cell_methods`` says that the values are of their area, such as "mean" or "point"."""
    return min(cell_methods(values.attrs, r"area|r?lat\w*|r?lon\w*|x|y"), default=None)


def bounds_of_points(data: xr.Dataset, source: Hashable) -> Bounds:
    """The vertices (point, vertex) of each variable that has them, for the ``source``'s points."""
    values = data.variables[source]
    along = {n: v for n, v in data.variables.items() if n != source and {*v.dims} <= {*values.dims}}
    found = {n: own for n in along if (own := bounds_of(data.variables, n)) is not None}
    if method_in_space(values) == "mean":
        roles = "latitude", "longitude"
        axes = {n: v for n, v in along.items() if any(has_role(n, v, role) for role in roles)}
        found = _inferred(axes) | _inferred(map_axes(along, rotated=True)) | found
    return {name: vertices_of(data, source, edges) for name, edges in found.items()}


def absent_bounds(data: xr.Dataset, names: list[Hashable]) -> list[str]:
    """The bounds that some variables name, and that are not there."""
    named = [
        reference(data.variables[n], "bounds")
        for n in names
        if bounds_of(data.variables, n) is None
    ]
    return [name for name in named if name]


def _inferred(axes: dict[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Edges halfway between the cells of a field with two horizontal dimensions."""
    if len({dim for own in axes.values() for dim in own.dims}) != 2:
        return {}
    found = {}
    for name, own in axes.items():
        if min(own.shape, default=0) < 2:
            continue
        centres = own.values.astype(float)
        for axis in range(own.ndim if has_role(name, own, "longitude") else 0):
            centres = np.unwrap(centres, period=360, axis=axis)
        edges = np.pad(centres, 1, "reflect", reflect_type="odd")
        edges = (edges[1:] + edges[:-1]) / 2
        if own.ndim == 1:
            vertices = [edges[:-1], edges[1:]]
        else:
            edges = (edges[:, 1:] + edges[:, :-1]) / 2
            vertices = [edges[:-1, :-1], edges[:-1, 1:], edges[1:, 1:], edges[1:, :-1]]
        found[name] = xr.Variable((*own.dims, "_vertex"), np.stack(vertices, axis=-1))
    return found
