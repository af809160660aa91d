"""Give results the labels and attributes of the training data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.blocks.engine import Array


def bounded(model: ModelContents, arrays: Sequence[Array]) -> list[Array]:
    return [
        array if np.isinf(bounds).all() else np.clip(array, *_inside(bounds, array.dtype))
        for array, bounds in zip(arrays, model.bounds, strict=True)
    ]


def _inside(bounds: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The bounds in another precision, rounded inwards."""
    rounded = bounds.astype(dtype)
    return np.where(
        (rounded - bounds.clip(-1e300, 1e300)) * [1, -1] < 0,
        np.nextafter(rounded, rounded[::-1]),
        rounded,
    )


def label_standard_error(
    grid: Grid,
    arrays: Sequence[Array],
    leading: Sequence[Hashable],
    coords: xr.Coordinates,
) -> Any:
    attrs = [
        derived_attrs(field.name, field.attrs, "standard error of {}") for field in grid.fields
    ]
    for own, field in zip(attrs, grid.fields, strict=True):
        if "temperature" in str(own.get("units_metadata")):
            own["units_metadata"] = "temperature: difference"
        if "standard_name" in field.attrs:
            own["standard_name"] = f"{field.attrs['standard_name']} standard_error"
    return grid.label(arrays, leading, coords, attrs)


def derived_attrs(
    name: Hashable, attrs: Mapping[Any, Any], phrase: str, units: bool = True
) -> dict[Any, Any]:
    """Attributes for a statistic of a field, without those that describe only the field itself."""
    kept = ("grid_mapping", "cell_measures", *["units", "units_metadata"] * units)
    subject = attrs.get("long_name", "the field" if name is None else name)
    return {"long_name": phrase.format(subject)} | {key: attrs[key] for key in kept if key in attrs}


def attrs_in_units(model: ModelContents, long_name: str) -> dict[str, Any]:
    """For a statistic along sensors, which has units only if all measure one variable."""
    units = None if model.grid.is_dataset else model.grid.fields[0].units
    return {"long_name": long_name} | ({} if units is None else {"units": units})


def label_by_sensor(model: ModelContents, result: xr.Dataset) -> xr.Dataset:
    blank = xr.DataArray(np.zeros(len(model.all_sensors.cells)), dims="sensor")
    return result.assign_coords(model.all_sensors.label(blank).coords)
