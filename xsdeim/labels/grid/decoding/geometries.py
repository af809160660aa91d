"""GeoDataFrames and GeoSeries, whose own methods do all the geometry."""

from typing import Any

import numpy as np
import pandas as pd

from xsdeim.messages import require


def has_geometries(given: Any) -> bool:
    return hasattr(type(given), "to_crs") and isinstance(given, pd.DataFrame | pd.Series)


def with_positions_as_columns(frame: Any, what: str) -> pd.DataFrame:
    """A plain table with ``lat`` and ``lon`` in place of any geometry."""
    if not has_geometries(frame):
        return frame
    points = _on_the_globe(frame, what)
    if kinds := {*points.geom_type.dropna()} - {"Point"}:
        raise ValueError(f"{what} holds a {kinds.pop()}. Give points, such as its .centroid.")
    plain = pd.DataFrame(frame).drop(columns=[frame.geometry.name], errors="ignore")
    return plain.assign(lat=points.y, lon=points.x)


def within_polygons(frame: Any, latitude: np.ndarray, longitude: np.ndarray, what: str) -> Any:
    """Marks the positions that any polygon covers, under either convention for longitudes."""
    shapely, area = require("shapely", extra="geometry"), _on_the_globe(frame, what).union_all()
    turns = (shapely.intersects_xy(area, longitude + turn, latitude) for turn in (-360, 0, 360))
    return np.any(list(turns), axis=0)


def _on_the_globe(frame: Any, what: str) -> Any:
    if frame.crs is None:
        raise ValueError(f"{what} has no CRS. State it, as with .set_crs(4326) for degrees.")
    return frame.geometry.to_crs(4326)
