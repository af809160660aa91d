"""Put sensors, points, footprints and paths on top of a section."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xsdeim.labels.points.containers import Points
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.messages import require
from xsdeim.plot.drawing import axis_label, draw, transform_for
from xsdeim.plot.section import Section

_MARKER = {"s": 36, "zorder": 4, "linewidths": 1.2}
# More sensors than this get smaller dots, so that the field still shows.
_FEW_SENSORS = 40
_LABEL_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
# Of more points than this, each is too small for an outline. Of more footprints, some are drawn.
_FEW_POINTS, _MOST_OUTLINES = 200, 2000


def mark_sensors(
    ax: Any,
    section: Section,
    values: np.ndarray,
    network: SensorNetwork,
    style: Mapping[str, Any],
    *,
    colours: tuple[np.ndarray, Any] | None = None,
    labels: bool = False,
) -> None:
    """Dots for sensors in the section; on a map, crosses for those of other sections.

    ``colours`` are a value for each sensor, and the map whose scale shows them. A sensor without a
    value is a grey ring.
    """
    if not len(network.cells):
        return
    inside = section.holds(network.cells)
    xs, ys = _sensor_positions(section, values, network)
    options = _MARKER | transform_for(ax, section, style)
    if (other := ~inside & np.isfinite(xs + ys)).any():
        cross = {"c": "red", "marker": "x", "label": "sensor elsewhere"}
        ax.scatter(xs[other], ys[other], **cross, **options)
    options["s"] *= min(1, _FEW_SENSORS / max(inside.sum(), 1)) ** 0.75
    options["linewidths"] *= (options["s"] / _MARKER["s"]) ** 0.5
    fill: dict[str, Any] = {"c": "white", "edgecolors": "black"}
    if colours is not None and colours[1] is not None:
        fill = _on_scale(colours[0][inside], colours[1]) | _with_halo(options["linewidths"])
        fill["edgecolors"] = np.where(np.isnan(colours[0][inside]), "darkgrey", "black")
    ax.scatter(xs[inside], ys[inside], label="sensor", **fill, **options)
    if labels:
        transform = options.get("transform", ax.transData)
        for row in np.flatnonzero(np.isfinite(xs + ys)):
            ax.annotate(
                str(network.labels[row]),
                (xs[row], ys[row]),
                (5, 5),
                xycoords=transform,
                textcoords="offset points",
                color="black",
                fontsize="small",
                parse_math=False,
                bbox=_LABEL_BOX,
            )


def mark_points(
    ax: Any,
    section: Section,
    values: np.ndarray,
    points: Points,
    scale: Any,
    style: Mapping[str, Any],
) -> None:
    """Triangles for points, outlines for areas and lines for paths, in the colours of a map."""
    own, where = section.own or section, transform_for(ax, section, style)
    if section.own is not None and not (own.is_geographic and section.is_geographic):
        return
    xs, ys = _cell_positions(own, values)
    xs, order = section.x.place(xs), np.argsort(own.cells, axis=None)
    rows, cells, _ = points.footprints.entries(points.locations)
    found = order[np.searchsorted(own.cells.ravel(), cells, sorter=order).clip(max=len(order) - 1)]
    is_shown = own.cells.ravel()[found] == cells
    rows, centres = rows[is_shown], np.column_stack([xs[found], ys[found]])[is_shown]
    counts = np.bincount(rows, minlength=len(points.values))
    is_path = ~np.isnan(points.ends[:, 0]) & section.is_geographic & (counts > 0)
    is_area = (counts > 1) & ~is_path & (section.y is not None)
    collections = require("matplotlib.collections", extra="plot")
    if is_path.any():
        ends = points.ends[is_path]
        lines = np.stack([section.x.place(ends[:, 1::2]), ends[:, ::2]], axis=-1)
        colours = {"array": points.values[is_path], "cmap": scale.cmap, "norm": scale.norm}
        options = {"label": "path", "linewidths": 2, "zorder": 4, **_with_halo(2, "black")}
        ax.add_collection(collections.LineCollection(lines, **colours, **options, **where), False)
    if len(areas := np.flatnonzero(is_area)):
        half = _half_spacings(np.stack([xs, ys], axis=-1).reshape(*own.cells.shape, 2))
        drawn = areas[:: -(-len(areas) // _MOST_OUTLINES)]
        outlines = [_outline(centres[rows == row], half) for row in drawn]
        options = {"label": "footprint", "facecolors": "none", "edgecolors": "black", "zorder": 3}
        ax.add_collection(collections.PolyCollection(outlines, **options, **where), False)
    if (is_plain := ~(is_path | is_area)[rows]).any():
        fill = {"c": "black"} if scale is None else _on_scale(points.values[rows[is_plain]], scale)
        count = is_plain.sum()
        options = {"marker": "^", "s": np.clip(4000 / count, 1, 40), "zorder": 4, "label": "point"}
        edges = {"edgecolors": "black", "linewidths": 0.8 * (count <= _FEW_POINTS)}
        ax.scatter(*centres[is_plain].T, **fill, **edges, **options, **where)


def draw_stations(
    ax: Any,
    section: Section,
    network: SensorNetwork,
    scores: np.ndarray,
    label: str,
    scale: Mapping[str, Any],
    style: Mapping[str, Any],
) -> None:
    """The section's sensors in colour, on its valid cells; in one dimension, as heights."""
    inside = section.holds(network.cells)
    xs, ys = _sensor_positions(section, np.zeros(section.cells.shape), network)[:, inside]
    ax.set_xlabel(axis_label(section.x.name, section.x.attrs))
    if section.y is None:
        ax.scatter(xs, scores[inside], **style)
        ax.set_ylabel(label)
        return
    where = transform_for(ax, section, style)
    valid = section.take(np.where(network.valid, 0.0, np.nan))
    draw(ax, section, valid, None, {"cmap": "Greys", "vmin": 0, "vmax": 1}, where)
    scale = {"cmap": scale["cmap"]} if "norm" in style else scale
    options = {"edgecolors": "black", "plotnonfinite": True, **_MARKER, **scale, **where, **style}
    ax.figure.colorbar(ax.scatter(xs, ys, c=scores[inside], **options), ax=ax, label=label)


def _on_scale(values: np.ndarray, scale: Any) -> dict[str, Any]:
    return {"c": values, "cmap": scale.cmap, "norm": scale.norm, "plotnonfinite": True}


def _with_halo(width: float, colour: str = "white") -> dict[str, Any]:
    """A rim that sets a mark off from both the dark and the light end of a scale."""
    effects = require("matplotlib.patheffects", extra="plot")
    return {"path_effects": [effects.withStroke(linewidth=2 * width, foreground=colour)]}


def _half_spacings(centres: np.ndarray) -> np.ndarray:
    """Along x and y, from a mesh (row, column, 2). Scattered cells have no extent."""
    if centres.ndim < 3:
        return np.zeros(2)
    steps = (np.median(np.abs(np.diff(centres, axis=axis)), axis=(0, 1)) for axis in (0, 1))
    return np.nan_to_num(list(steps)).sum(axis=0) / 2


def _outline(centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The convex hull of some cells, which reach so far to either side of their centres."""
    from scipy.spatial import ConvexHull

    corners = (centres[:, None] + half * [[-1, -1], [-1, 1], [1, 1], [1, -1]]).reshape(-1, 2)
    return corners[ConvexHull(corners, qhull_options="QJ").vertices]


def _cell_positions(section: Section, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat, in the order of the section's cells. On a line, a cell lies at its value."""
    shape, y = section.cells.shape, section.y
    ys = values if y is None else y.values[:, None] if y.values.ndim < len(shape) else y.values
    return np.broadcast_to(section.x.values, shape).ravel(), np.broadcast_to(ys, shape).ravel()


def _sensor_positions(section: Section, values: np.ndarray, network: SensorNetwork) -> np.ndarray:
    if section.own is not None:
        return _positions_elsewhere(section, network)
    table, inside = network.table, np.isin(network.cells, section.cells)
    xs, ys = np.full((2, len(inside)), np.nan)
    position = [np.argwhere(section.cells == cell)[0] for cell in network.cells[inside]]
    index = tuple(np.reshape(position, (-1, section.cells.ndim)).astype(int).T)
    x, y = section.x, section.y
    if y is None:
        xs[inside], ys[inside] = x.values[index], values[index]
    elif x.name in table.coords and y.name in table.coords:
        xs, ys = x.place(table[x.name]), y.place(table[y.name])
    else:
        xs[inside] = np.broadcast_to(x.values, values.shape)[index]
        ys[inside] = np.broadcast_to(y.values.reshape(len(values), -1), values.shape)[index]
    return np.array([xs, ys])


def _positions_elsewhere(section: Section, network: SensorNetwork) -> np.ndarray:
    """On other places than the model's cells, whose axes may have other names."""
    own, x, y = section.own, section.x, section.y
    assert own is not None
    same_axes = y is not None and own.y is not None and (x.name, y.name) == (own.x.name, own.y.name)
    if y is None or not (same_axes or (own.is_geographic and section.is_geographic)):
        return np.full((2, len(network.cells)), np.nan)
    xs, ys = _sensor_positions(own, np.zeros(own.cells.shape), network)
    return np.array([x.place(xs), ys])
