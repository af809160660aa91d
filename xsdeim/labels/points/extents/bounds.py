"""Find the CF bounds of points, in time and in space, or infer those of a coarse field."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, reference
from xsdeim.labels.files.cf.variables import bounds_name
from xsdeim.labels.grid.decoding.fields import decode
from xsdeim.labels.grid.decoding.mappings import map_axes
from xsdeim.labels.points.columns import Bounds


def method_in_space(values: xr.Variable) -> str | None:
    """What ``cell_methods`` says that the values are of their area, such as "mean" or "point"."""
    text = re.sub(r"\(.*?\)", "", str(values.attrs.get("cell_methods", "")).lower())
    horizontal = re.compile(r"\b(area|r?lat\w*|r?lon\w*|x|y)\b")
    found = re.findall(r"((?:\w+\s*:\s*)+)(\w+)", text)
    return next((method for names, method in found if horizontal.search(names)), None)


def bounds_of(data: xr.Dataset, source: Hashable) -> Bounds:
    """The vertices (point, vertex) of each variable that has them, for the ``source``'s points."""
    values, found = data.variables[source], {}
    along = {n: v for n, v in data.variables.items() if n != source and {*v.dims} <= {*values.dims}}
    for name, own in along.items():
        stated = bounds_name(data.variables, name)
        if stated is not None and (edges := data.variables[stated]).ndim == own.ndim + 1:
            edges = decode(stated, edges) if edges.dtype.kind in "fiu" else edges
            found[name] = edges.to_base_variable().transpose(*own.dims, ...)
    if method_in_space(values) == "mean":
        roles = "latitude", "longitude"
        axes = {n: v for n, v in along.items() if any(has_role(n, v, role) for role in roles)}
        found = _inferred(axes) | _inferred(map_axes(along, rotated=True)) | found
    vertices = {}
    for name, edges in found.items():
        sizes = {**values.sizes, edges.dims[-1]: edges.shape[-1]}
        vertices[name] = edges.set_dims(sizes).values.reshape(-1, edges.shape[-1])
    return vertices


def absent_bounds(data: xr.Dataset, names: list[Hashable]) -> list[str]:
    """The bounds that some variables name, and that are not there."""
    named = (
        reference(data.variables[n], "bounds") for n in names if not bounds_name(data.variables, n)
    )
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
