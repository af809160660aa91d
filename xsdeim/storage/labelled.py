"""Grids and small Datasets as manifest entries."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.storage.archive import Reader, Writer
from xsdeim.storage.values import decode, encode

Entry = dict[str, Any]


def write_dataset(writer: Writer, name: str, dataset: xr.Dataset, stacked: Any = None) -> Entry:
    """``stacked`` gives the levels of each MultiIndex, which are stored in its place."""
    stacked = stacked or {}
    variables = [
        {
            "name": encode(key),
            "dims": encode(list(variable.dims)),
            "is_coordinate": key in dataset.coords,
            "is_indexed": key in dataset.xindexes,
            "pandas_dtype": None if isinstance(variable.dtype, np.dtype) else str(variable.dtype),
            "attrs": encode(dict(variable.attrs)),
            "encoding": encode(dict(variable.encoding)),
            "values": writer.array(f"{name}_{number}", variable.values),
        }
        for number, (key, variable) in enumerate(dataset.variables.items())
        if key not in stacked
    ]
    return {
        "variables": variables,
        "attrs": encode(dict(dataset.attrs)),
        "stacked": encode(stacked),
    }


def read_dataset(reader: Reader, entry: Entry) -> xr.Dataset:
    data_vars: dict[Any, xr.Variable] = {}
    coords: dict[Any, xr.Variable] = {}
    indexed = []
    for each in entry["variables"]:
        dims, attrs, encoding = (decode(each[key]) for key in ("dims", "attrs", "encoding"))
        values: Any = reader.array(each["values"])
        if each["pandas_dtype"] is not None:
            values = pd.array(values, each["pandas_dtype"])
        name = decode(each["name"])
        (coords if each["is_coordinate"] else data_vars)[name] = xr.Variable(
            dims, values, attrs, encoding
        )
        if each["is_indexed"]:
            indexed.append(name)
    dataset = xr.Dataset(data_vars, coords, decode(entry["attrs"]))
    dataset = dataset.drop_indexes([name for name in dataset.xindexes if name not in indexed])
    for dim, levels in decode(entry["stacked"]).items():
        dataset = (
            dataset.set_xindex(levels) if len(levels) > 1 else dataset.set_index({dim: levels})
        )
    for name in indexed:
        if name in dataset.coords and name not in dataset.xindexes:
            dataset = dataset.set_xindex([name])
    return dataset


def write_layout(grid: Grid) -> Entry:
    """A grid without its static variables."""
    fields = [
        {
            "name": encode(field.name),
            "dims": encode(list(field.dims)),
            "space": encode(list(field.space)),
            "shape": field.shape,
            "dtype": field.dtype.str,
            "attrs": encode(field.attrs),
            "encoding": encode(field.encoding),
        }
        for field in grid.fields
    ]
    return {
        "fields": fields,
        "time_dim": encode(grid.time_dim),
        "time_attrs": encode(grid.time_attrs),
        "member_dim": encode(grid.member_dim),
        "is_dataset": grid.is_dataset,
        "optional_coords": encode(list(grid.optional_coords)),
    }


def read_layout(entry: Entry, static: xr.Dataset) -> Grid:
    fields = tuple(
        Field(
            name=decode(each["name"]),
            dims=tuple(decode(each["dims"])),
            space=tuple(decode(each["space"])),
            shape=tuple(each["shape"]),
            dtype=np.dtype(each["dtype"]),
            attrs=decode(each["attrs"]),
            encoding=decode(each["encoding"]),
        )
        for each in entry["fields"]
    )
    described = {
        key: decode(entry[key]) for key in ("time_dim", "time_attrs", "member_dim", "is_dataset")
    }
    optional = tuple(decode(entry["optional_coords"])) if "optional_coords" in entry else ()
    return Grid(fields=fields, static=static, optional_coords=optional, **described)
