"""Attributes and labels as JSON, tagged so that their types come back."""

import base64
import datetime
import pathlib
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xsdeim.messages import warn

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_CONTAINERS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_ISO_TYPES = {
    "timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}
_MISSING = {"NaT": pd.NaT, "<NA>": pd.NA}


def encode(value: Any) -> Any:
    """Plain JSON values and lists stand for themselves, and all else is {tag: content}."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.char not in "VgG":
        array = np.asarray(value)
        flat = array.astype(np.int64) if array.dtype.kind in "mM" else array
        dtype = "T" if array.dtype.kind == "T" else array.dtype.str
        content = [dtype, list(array.shape), [encode(each) for each in flat.ravel().tolist()]]
        return {"array" if isinstance(value, np.ndarray) else "scalar": content}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(each) for each in value]
    if value is pd.NaT or value is pd.NA:
        return {"missing": str(value)}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(each)] for key, each in value.items()]}
    for tag, container in _CONTAINERS.items():
        if isinstance(value, container):
            return {tag: [encode(each) for each in value]}  # type: ignore[attr-defined]
    for tag, kind in _ISO_TYPES.items():
        if isinstance(value, kind):
            return {tag: value.isoformat()}
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(value).decode()}
    if isinstance(value, complex):
        return {"complex": [encode(value.real), encode(value.imag)]}
    if isinstance(value, pathlib.PurePath):
        return {"path": str(value)}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Timedelta):
        return {"duration": encode(value.to_timedelta64())}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode(value.left), encode(value.right), value.closed]}
    if isinstance(value, cftime.datetime):
        return {
            "cftime": [
                value.calendar,
                value.has_year_zero,
                *(getattr(value, p) for p in _DATE_PARTS),
            ]
        }
    # A model cannot be edited, so refusing here would cost the whole fit.
    warn(
        f"The attribute or label {value!r}, a {type(value).__name__}, is saved as its text. To "
        "keep it whole, convert it to numbers, lists or dicts before fitting."
    )
    return str(value)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    content = decode(content)
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](content)
    return _DECODERS[tag](content) if tag in _DECODERS else _ISO_TYPES[tag].fromisoformat(content)


def _array(content: list[Any]) -> np.ndarray:
    dtype, shape, items = content
    array = np.empty(len(items), dtype)
    if array.dtype.kind in "mM":
        return np.array(items, np.int64).astype(dtype).reshape(shape)
    for position, item in enumerate(items):
        array[position] = item
    return array.reshape(shape)


def _date(content: list[Any]) -> cftime.datetime:
    calendar, has_year_zero, *parts = content
    # xarray recognises only the subclass for each calendar, which num2date returns.
    kind: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*parts, has_year_zero=has_year_zero)


_DECODERS: dict[str, Any] = {
    "array": _array,
    "scalar": lambda content: _array(content)[()],
    "float": float,
    "dict": dict,
    "bytes": base64.b64decode,
    "complex": lambda parts: complex(*parts),
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "cftime": _date,
    "timestamp": pd.Timestamp,
    "missing": _MISSING.get,
    "path": pathlib.Path,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "duration": pd.Timedelta,
}
