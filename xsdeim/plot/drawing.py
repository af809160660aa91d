"""Put values on a section, and sensors on top, on plain or cartopy axes."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xsdeim.labels.grid.geometry import on_sphere
from xsdeim.messages import require
from xsdeim.plot.section import Section

# Masked cells must not pass for the white middle of a diverging scale.
_MASK_COLOUR = "0.8"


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


def amounts(*values: np.ndarray) -> dict[str, Any]:
    """White where it is dry, and ever darker from there."""
    colours = ["white", "#c7e9b4", "#41b6c4", "#1d91c0", "#225ea8", "#253494", "#081d58"]
    kind = require("matplotlib.colors", extra="plot").LinearSegmentedColormap
    top = max(np.nanmax(each, initial=0) for each in values) or 1.0
    return {"cmap": kind.from_list("amounts", colours), "vmin": 0, "vmax": top}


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
) -> Any:
    """A line, or else a map in the colour ``scale``, whose artist is returned.

    The caller's ``style`` overrides the scale.
    """
    x, y = section.x, section.y
    ax.set_xlabel(axis_label(x.name, x.attrs))
    if y is None:
        ax.plot(x.values, values, **style)
        ax.set_ylabel(label)
        return None
    ax.set_ylabel(axis_label(y.name, y.attrs))
    if "norm" in style:
        scale = {key: value for key, value in scale.items() if key == "cmap"}
    options = {**scale, **transform_for(ax, section, style), **style}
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
    return artist


def transform_for(ax: Any, section: Section, style: Mapping[str, Any]) -> dict[str, Any]:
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
