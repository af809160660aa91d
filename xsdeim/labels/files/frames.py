"""Make a `Table` of a DataFrame, a Series or a dict, so that it is read as a file would be."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files.columns import (
    PLACING,
    as_label,
    clean,
    find,
    key,
    names_and_units,
    role,
    split_units,
)
from xsdeim.labels.files.options import Options
from xsdeim.labels.files.table import Table, convert_text
from xsdeim.labels.files.text.layout import Layout
from xsdeim.labels.grid.decoding.geometries import with_positions_as_columns
from xsdeim.labels.names import UNITS_NAMES, as_text
from xsdeim.labels.units import is_convertible
from xsdeim.labels.units.quantities import dequantified

Frame: TypeAlias = pd.DataFrame | pd.Series | Mapping[Any, Any]


def is_frame(source: Any) -> bool:
    is_table = isinstance(source, pd.DataFrame | pd.Series | Mapping)
    return is_table and not isinstance(source, xr.Dataset | xr.DataTree)


def type_name(source: Any) -> str:
    """With its library, since several have a DataFrame."""
    library = type(source).__module__.partition(".")[0]
    return f"{library}.{type(source).__name__}".removeprefix("builtins.")


def frame_table(source: Frame, name: str, options: Options) -> Table:
    """``name`` stands for the table in messages. Numbers are taken as they are, codes included."""
    frame = _as_frame(source, name, options)
    attrs = dict(frame.attrs)
    stated: dict[str, Any] = {}
    if frame.columns.nlevels > 1:
        frame, stated = _with_one_header(frame, options)
    if isinstance(units := attrs.pop(find(attrs, "units"), None), Mapping):
        stated = {as_label(heading): own for heading, own in units.items()} | stated
    frame, index = _with_index_as_columns(frame.set_axis(list(map(_text, frame)), axis=1), options)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has several columns named {repeated!r}. Keep one.")
    frame, in_row = _without_units_row(frame, options)
    stated |= in_row
    headings = list(frame)
    parts = [_split_heading(each, stated.get(each), options) for each in headings]
    names, by_column = names_and_units(headings, parts)
    preamble = {"units": units} if isinstance(units, str) else {}
    layout = Layout(",", 0, 0, names, by_column, {}, preamble, [], in_memory=True)
    index = None if index is None else names[headings.index(index)]
    table = Table(
        name, "", frame.set_axis(names, axis=1), layout, dict(by_column), {}, index, attrs
    )
    _settle_types(table, options)
    return table


def _split_heading(heading: str, stated: str | None, options: Options) -> tuple[str, str | None]:
    """Units that are ``stated`` elsewhere count before those in the heading."""
    name, units = split_units(heading)
    is_height = role(name) not in PLACING and re.fullmatch(r"[1-9]\d* ?c?m", units or "")
    return (heading, stated) if is_height or options.model.has(heading) else (name, stated or units)


def _text(heading: Any) -> str:
    return clean(as_label(heading))


def _as_frame(source: Frame, name: str, options: Options) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return with_positions_as_columns(source, name)
    if isinstance(source, Mapping):
        return of_lists(source, name)
    model = options.model
    if source.index.nlevels > 1 or (model.knows(source.name) and not model.count(source.index)):
        return source.to_frame("value" if source.name is None else source.name)
    # A Series along the stations is one step, and its name is the time.
    step = source.to_frame().T.infer_objects()
    return step.reset_index(drop=True) if source.name is None else step


def of_lists(lists: Mapping[Any, Any], name: str, *, is_strict: bool = False) -> pd.DataFrame:
    """A single entry holds for all rows. If the table ``is_strict``, a list of one does not."""
    lists = {heading: dequantified(each) for heading, each in lists.items()}
    flat = {heading: np.ravel(each) for heading, each in lists.items()}
    lengths = {
        n: len(v) for n, v in flat.items() if len(v) != 1 or (is_strict and np.ndim(lists[n]))
    }
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{name}: the lists must all have the same length, not {lengths}.")
    count = max(lengths.values(), default=1)
    frame = pd.DataFrame({n: v if n in lengths else v.repeat(count) for n, v in flat.items()})
    frame.attrs["units"] = {
        heading: each.attrs["units"]
        for heading, each in lists.items()
        if isinstance(each, xr.DataArray) and "units" in each.attrs
    }
    return frame


def _with_one_header(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Headings "station:variable" from the levels that pivot leaves, and a level's units."""
    model = options.model
    levels = [frame.columns.get_level_values(n) for n in range(frame.columns.nlevels)]
    stations = max(levels, key=lambda level: (model.count(level), model.count(level, True)))
    kept, units = [stations], []
    for level in (each for each in levels if each is not stations):
        names_variables = not {*model.variables}.isdisjoint(level)
        if key(level.name) in UNITS_NAMES or (not names_variables and _are_units(level, options)):
            units = list(map(_units_in, level))
        elif names_variables or level.nunique() > 1:
            kept.append(level)
    headings = [":".join(map(_text, parts)) for parts in zip(*kept, strict=True)]
    return frame.set_axis(headings, axis=1), dict(zip(headings, units, strict=False))


def _with_index_as_columns(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, Any]:
    """And the column that was the index, which may tell the time under any name."""
    index, time = frame.index, str(options.times.name or "time")
    if index.nlevels > 1:
        own = [
            f"Unnamed: {n}" if each is None else _text(each) for n, each in enumerate(index.names)
        ]
        frame = frame.drop(columns=own, errors="ignore").rename_axis(own).reset_index()
        return frame, None
    if index.name is None and isinstance(index, pd.RangeIndex):
        return frame, None
    is_dated = index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex | xr.CFTimeIndex)
    name = _text(index.name) if index.name is not None else time if is_dated else "Unnamed: index"
    if name in frame:
        if index.name is None or role(name) != "station":
            return frame.reset_index(drop=True), None
        frame = frame.drop(columns=name)
    column = pd.Series(index, name=name)
    frame = pd.concat([column, frame.reset_index(drop=True)], axis=1)
    return frame, None if role(name) == "station" else name


def _without_units_row(
    frame: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The row may be the first or the last."""
    has_text = any(dtype.kind == "O" for dtype in frame.dtypes)
    for row, others in (
        ((0, slice(1, None)), (-1, slice(-1))) if has_text and len(frame) > 1 else ()
    ):
        cells = frame.iloc[row].dropna()
        is_named = len(cells) and key(str(cells.iloc[0])) in UNITS_NAMES
        is_data = any(not isinstance(c, str) or re.match(r"\s*[-+.,]*\d", c) for c in cells)
        if not is_data and (is_named or _are_units(cells, options)):
            units = {n: _units_in(c) for n, c in cells.items() if key(str(c)) not in UNITS_NAMES}
            return frame.iloc[others].infer_objects(), units
    return frame, {}


def _are_units(cells: Any, options: Options) -> bool:
    texts = {_units_in(cell) for cell in cells if isinstance(cell, str)}
    return any(is_convertible(text, own) for text in texts for own in options.model.units)


def _units_in(cell: Any) -> str | None:
    if pd.isna(cell) or str(cell).startswith("Unnamed:"):
        return None
    text = as_text(cell)
    return text[1:-1] if text[:1] + text[-1:] in ("()", "[]") else text


def _settle_types(table: Table, options: Options) -> None:
    """As a file gives them: floats for numbers, and categories for text, labels and stamps."""
    frame, texts = table.frame, []
    for name, dtype in frame.dtypes.items():
        if dtype == np.float64 and role(name) not in ("station", "time"):
            continue
        column = frame[name].infer_objects()
        is_time = role(name) == "time" or name in (options.times.name, table.index)
        is_label = role(name) == "station" and not options.model.knows(name)
        is_label |= name in options.model.worded
        if isinstance(column.dtype, pd.PeriodDtype):
            frame[name] = column.dt.to_timestamp()
        elif column.dtype.kind in "mM" or (
            len(column) and isinstance(column.iloc[0], cftime.datetime)
        ):
            frame[name] = column
        elif column.dtype.kind not in "fiub" or (is_time and options.times.are_dates):
            frame[name] = _categories(column)
            texts += [name] * (not is_label and not is_time)
        elif not is_time and not (is_label and isinstance(column.dtype, np.dtype)):
            frame[name] = column.to_numpy(float, na_value=np.nan)
    for name in texts:
        convert_text(table, name, set(), set())


def _categories(column: pd.Series) -> pd.Categorical:
    try:
        codes, cells = pd.factorize(column)
    except TypeError:
        # JSON leaves lists and dicts in cells.
        codes, cells = pd.factorize(column.map(str, na_action="ignore"))
    texts = (
        str(cell).removesuffix(".0") if isinstance(cell, float) else clean(as_text(cell))
        for cell in cells
    )
    merged, distinct = pd.factorize(np.array([text or None for text in texts], object))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(distinct, object))
