"""The noise that a user states: for all sensors, by variable, or by sensor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files.cf.variables import likeliest_station
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import SensorIndex, abridged, as_text
from xsdeim.labels.readings.network import sensor_columns
from xsdeim.labels.units import conversion, stated_units
from xsdeim.labels.units.quantities import dequantified
from xsdeim.numerics.checks import check_number


def noise_by_field(grid: Grid, noise: Any) -> np.ndarray:
    names = [field.name for field in grid.fields]
    if noise is None:
        return np.zeros(len(names))
    if not isinstance(noise, Mapping):
        if len({field.units for field in grid.fields}) > 1:
            raise ValueError(
                f"The variables differ in units, so give noise as a dict over {names}."
            )
        noise = dict.fromkeys(names, noise)
    if unknown := [name for name in noise if name not in names]:
        raise ValueError(f"noise names {unknown}, but the variables are {names}.")
    values = [noise.get(name, 0) for name in names]
    values = [
        v.item() if getattr(v, "ndim", None) == 0 and not np.isscalar(v) else v for v in values
    ]
    return np.array([check_number("noise", value, zero=True) for value in values])


def is_noise_by_sensor(grid: Grid, noise: Any) -> bool:
    if isinstance(noise, Mapping):
        return bool(noise) and not any(field.name in noise for field in grid.fields)
    return isinstance(noise, pd.Series | xr.DataArray) and noise.ndim > 0


def noise_by_sensor(
    grid: Grid, table: xr.Dataset, cells: np.ndarray, noise: Any
) -> np.ndarray | None:
    """Each sensor's standard deviation in its field's units, or None if noise is not by sensor."""
    if not is_noise_by_sensor(grid, noise):
        return None
    labels, fields = table["sensor"].values.tolist(), [grid.fields[n] for n in grid.owners(cells)]
    sensor_index = SensorIndex(labels, [field.name for field in fields])
    offered, values, units = _labelled_noise(dequantified(noise), sensor_index)
    rows = sensor_columns(sensor_index, labels, offered, "noise has")
    if (rows < 0).all():
        raise ValueError(
            f"noise names {abridged(offered)}, but the variables are "
            f"{[field.name for field in grid.fields]} and the sensors {abridged(labels)}. Label it "
            "by one or the other."
        )
    if absent := [labels[number] for number in np.flatnonzero(rows < 0)]:
        raise ValueError(f"noise lacks the sensors {abridged(absent)}. Give a value for each.")
    result = np.empty(len(labels))
    for number, row in enumerate(rows):
        what = f"the noise of sensor {labels[number]!r}"
        try:
            value = float(values[row])
        except (TypeError, ValueError):
            value = np.nan
        if not 0 <= value < np.inf:
            raise ValueError(
                f"noise is {values[row]} for the sensor {labels[number]!r}. Give a standard "
                "deviation: a finite number that is not negative."
            )
        # A spread is a difference, so the offset between two scales of temperature drops out.
        result[number] = value * abs(conversion(units[row], fields[number].units, what)[0])
    return result


def _labelled_noise(
    noise: Any, sensor_index: SensorIndex
) -> tuple[list[Any], list[Any], list[Any]]:
    """Labels, values and units."""
    if not isinstance(noise, xr.DataArray):
        keys, values = map(list, zip(*noise.items(), strict=True)) if len(noise) else ([], [])
        labels = [":".join(map(as_text, key)) if isinstance(key, tuple) else key for key in keys]
        units = [getattr(each, "attrs", {}).get("units") for each in (noise, *values)]
        return labels, values, [own or units[0] for own in units[1:]]
    along = {name: own for name, own in noise.coords.variables.items() if own.ndim == 1}
    label = likeliest_station(along, count=sensor_index.count) or noise.dims[0]
    if noise.ndim > 1 or label not in along:
        raise ValueError(
            f"noise has the dimensions {noise.dims} and the coordinates {list(noise.coords)}. Give "
            "it one dimension, labelled by 'sensor' or 'station'."
        )
    return along[label].values.tolist(), noise.values.tolist(), stated_units(noise, noise.dims[0])
