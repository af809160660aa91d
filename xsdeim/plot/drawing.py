"""Put values on a section, and sensors on top, on plain or cartopy axes."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xsdeim.labels.grid.geometry import on_sphere
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.messages import require
from xsdeim.plot.section import Section

# Masked cells must not pass for the white middle of a diverging scale.
_MASK_COLOUR = "0.8"
_MARKER = {"s": 36, "zorder": 4, "linewidths": 1.2}
# More sensors than this get smaller dots, so that the field still shows.
_FEW_SENSORS = 40
_LABEL_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}


def axis_label(name: Hashable, attrs: Mapping[Any, Any], phrase: str = "{}") -> str:
    """As in xarray: the long name, standard name or name, and then the units."""
    subject = attrs.get("long_name", attrs.get("standard_name", "field" if name is None else name))
    units = f" [{drawable(attrs['units'])}]" if attrs.get("units") is not None else ""
    return textwrap.fill(phrase.format(drawable(subject)) + units, 28, break_long_words=False)


def drawable(label: Any) -> str:
    """Dollar signs are escaped, unless they enclose formulas that matplotlib can draw."""
    if "$" in (text := str(label)):
        try:
            require("matplotlib.mathtext", extra="plot").MathTextParser("path").parse(text)
        except ValueError:
            return text.replace(r"\$", "$").replace("$", r"\$")
    return text


def make_axes(
    ax: Any,
    n_panels: int = 1,
    section: Section | None = None,
    subplot_kws: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """The caller's axes, or a new figure whose panels are shaped like the section."""
    pyplot = require("matplotlib.pyplot", extra="plot")
    if ax is not None:
        axes = np.ravel(ax)
        if subplot_kws is not None:
            raise ValueError("subplot_kws is for a new figure. Give it or ax, not both.")
        if len(axes) != n_panels:
            raise ValueError(f"This plot has {n_panels} panels, and ax {len(axes)}. Give one each.")
        return axes
    shape = _height_over_width(section)
    n_columns = min(n_panels, 1 if shape < 0.3 else 2 if n_panels == 4 else 3)
    n_rows = -(-n_panels // n_columns)
    width = 7.0 if n_columns == 1 else 4.3
    height = max(shape * (width - 1.6) + 1.2, 2.6)
    figure = pyplot.figure(figsize=(n_columns * width, n_rows * height), layout="constrained")
    panels = range(1, n_panels + 1)
    return np.array([figure.add_subplot(n_rows, n_columns, n, **subplot_kws or {}) for n in panels])


def diverging(*values: np.ndarray) -> dict[str, Any]:
    limit = max(np.nanmax(np.abs(each), initial=0) for each in values) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def colour_scale(truth: np.ndarray, estimate: np.ndarray) -> dict[str, Any]:
    """Diverging if the truth has both signs, as in xarray, whatever the estimate overshoots."""
    if (truth < 0).any() and (truth > 0).any():
        return diverging(truth, estimate)
    finite = np.ma.masked_invalid(np.append(truth, estimate)).compressed()
    return {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}


def draw(
    ax: Any,
    section: Section,
    values: np.ndarray,
    label: str | None,
    scale: Mapping[str, Any],
    style: Mapping[str, Any],
) -> None:
    """A line, or else a map in the colour ``scale``. The caller's ``style`` overrides it."""
    x, y = section.x, section.y
    ax.set_xlabel(axis_label(x.name, x.attrs))
    if y is None:
        ax.plot(x.values, values, **style)
        ax.set_ylabel(label)
        return
    ax.set_ylabel(axis_label(y.name, y.attrs))
    if "norm" in style:
        scale = {key: value for key, value in scale.items() if key == "cmap"}
    options = {**scale, **_transform(ax, section, style), **style}
    if values.ndim == 1:
        size = float(np.clip(4e4 / len(values), 1, 80))
        artist = ax.scatter(
            x.values, y.values, c=values, **{"s": size, "edgecolors": "none"} | options
        )
    elif x.values.ndim == 1 or "transform" in options:
        artist = ax.pcolormesh(x.values, y.values, values, shading="nearest", **options)
    else:
        east, north, torn = _corners(section)
        artist = ax.pcolormesh(east, north, np.where(torn, np.nan, values), **options)
    ax.set_facecolor(_MASK_COLOUR)
    if y.points_down:
        ax.yaxis.set_inverted(True)
    if label is not None:
        ax.figure.colorbar(artist, ax=ax, label=label)


def mark_sensors(
    ax: Any,
    section: Section,
    values: np.ndarray,
    network: SensorNetwork,
    style: Mapping[str, Any],
    *,
    labels: bool = False,
) -> None:
    """White dots for sensors in the section; on a map, crosses for those of other sections."""
    if not len(network.cells):
        return
    inside = section.holds(network.cells)
    xs, ys = _sensor_positions(section, values, network)
    options = _MARKER | _transform(ax, section, style)
    if (other := ~inside & np.isfinite(xs + ys)).any():
        cross = {"c": "red", "marker": "x", "label": "sensor elsewhere"}
        ax.scatter(xs[other], ys[other], **cross, **options)
    options["s"] *= min(1, _FEW_SENSORS / max(inside.sum(), 1)) ** 0.75
    options["linewidths"] *= (options["s"] / _MARKER["s"]) ** 0.5
    ax.scatter(xs[inside], ys[inside], c="white", edgecolors="black", label="sensor", **options)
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
    ax: Any, section: Section, values: np.ndarray, cells: np.ndarray, style: Mapping[str, Any]
) -> None:
    """Triangles on those of the cells that lie in the section, smaller where they are many."""
    if section.own is not None or not (inside := np.isin(section.cells, cells)).any():
        return
    xs = np.broadcast_to(section.x.values, values.shape)[inside]
    ys = values
    if (y := section.y) is not None:
        ys = y.values[:, None] if y.values.ndim < values.ndim else y.values
    options = {"c": "black", "marker": "^", "linewidths": 0, "zorder": 4, "label": "point"}
    options |= {"s": np.clip(2000 / len(xs), 1, 24), **_transform(ax, section, style)}
    ax.scatter(xs, np.broadcast_to(ys, values.shape)[inside], **options)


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
    where = _transform(ax, section, style)
    valid = section.take(np.where(network.valid, 0.0, np.nan))
    draw(ax, section, valid, None, {"cmap": "Greys", "vmin": 0, "vmax": 1}, where)
    scale = {"cmap": scale["cmap"]} if "norm" in style else scale
    options = {"edgecolors": "black", "plotnonfinite": True, **_MARKER, **scale, **where, **style}
    ax.figure.colorbar(ax.scatter(xs, ys, c=scores[inside], **options), ax=ax, label=label)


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


def _transform(ax: Any, section: Section, style: Mapping[str, Any]) -> dict[str, Any]:
    if "transform" in style:
        return {"transform": style["transform"]}
    if section.is_geographic and hasattr(ax, "projection"):
        from cartopy.crs import PlateCarree  # The axes are cartopy's, so it is installed.

        return {"transform": PlateCarree()}
    return {}


def _corners(section: Section) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of a curvilinear mesh, and the cells that the map's seam would tear across it."""
    assert section.y is not None
    points = on_sphere(section.y.values, section.x.values)
    points = np.pad(points, [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
    x, y, z = np.moveaxis(np.sum(_around(points), axis=0), -1, 0)
    east = section.x.place(np.degrees(np.arctan2(y, x)))
    north = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return east, north, np.ptp(_around(east), axis=0) > 180


def _around(array: np.ndarray) -> list[np.ndarray]:
    return [array[:-1, :-1], array[:-1, 1:], array[1:, :-1], array[1:, 1:]]


def _height_over_width(section: Section | None) -> float:
    if section is None or section.y is None or not section.is_geographic:
        return 0.6
    north = section.y.values
    width = np.ptp(section.x.values) * np.cos(np.radians((north.min() + north.max()) / 2))
    return float(np.clip(np.ptp(north) / width, 0.2, 1.1))
