"""Other sources than the observations: predictors and backgrounds, and where their steps fall."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role, is_named, locates, portable, tells_dates
from xsdeim.labels.files.cf.variables import is_lead
from xsdeim.labels.grid.decoding.fields import Data, find_time_dim, select_fields
from xsdeim.labels.grid.decoding.gate import as_dataset, decoded_values, through_gate
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import masked_floats, read_record
from xsdeim.labels.readings.resampling import declared_how
from xsdeim.labels.time.clock import SLACK, Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array

UNNAMED = "unnamed"
# A plain series is given this dimension of length one, and so is a field like any other.
_SERIES_DIM = "_series"


@dataclass(frozen=True)
class Source:
    """The variable ``name`` of some ``data``, whose time dimension is called as the model's is.

    ``what`` stands for it in messages. It ``is_single`` if it came without a time dimension.
    """

    name: Hashable
    data: xr.Dataset
    time_dim: Hashable
    what: str
    is_single: bool

    @property
    def n_steps(self) -> int:
        return self.data.sizes[self.time_dim]

    @property
    def is_lazy(self) -> bool:
        return self.data[self.name].chunks is not None

    def grid(self, extra: Sequence[Hashable]) -> Grid:
        """Its own grid, without any of the ``extra`` dimensions, such as an ensemble's."""
        first = self.data.isel(dict.fromkeys(extra, 0), drop=True, missing_dims="ignore")
        grid = Grid.of(first, self.time_dim, None).loaded()
        return replace(grid, fields=tuple(own for own in grid.fields if own.name == self.name))

    def on_steps(
        self, grid: Grid, clock: Clock, times: Times, extra: Mapping[Hashable, Any]
    ) -> tuple[Array, np.ndarray]:
        """The values (row, cell) on a ``grid`` and in its units, and which rows they cover.

        The rows run over the ``extra`` dimensions, which are given with their labels, and then over
        the ``times``. Nothing is read from dask, and the rows that are not covered hold anything.
        """
        (field,) = grid.fields
        data = _with_the_stations_of(grid, self.data)
        try:
            own = replace(grid, fields=(replace(field, name=self.name),))
            record = read_record(own, data.sel({d: extra[d] for d in extra if d in data.dims}))
            found = self._match(clock, times, record.time_bounds)
        except (KeyError, ValueError) as error:
            raise ValueError(f"{self.what} does not fit the model. {error.args[0]}") from None
        if unknown := [dim for dim in record.leading[:-1] if dim not in extra]:
            raise ValueError(f"{self.what} also varies along {unknown[0]!r}. Select one label.")
        numbers = xr.Variable(
            record.leading, np.arange(math.prod(record.shape)).reshape(record.shape)
        )
        sizes = {dim: len(labels) for dim, labels in extra.items()} | {self.time_dim: len(found)}
        rows = numbers.isel({self.time_dim: found.clip(0)}).set_dims(sizes).values.ravel()
        values = record.arrays[0]
        if isinstance(values, da.Array):
            values = values.rechunk(dict.fromkeys(range(len(record.leading), values.ndim), -1))
        values = values.reshape(-1, field.size)[rows]
        return masked_floats(values, field), np.resize(found >= 0, len(rows))

    def _match(self, clock: Clock, times: Times, bounds: xr.Variable | None) -> np.ndarray:
        """For each of the ``times``, its step in the source, or -1."""
        own = Times.of(self.data.coords, self.time_dim, self.n_steps).with_bounds(bounds)
        if "steps" in (own.kind, times.kind) and len(own.values) != len(times.values):
            raise ValueError(
                f"It has {len(own.values)} steps, where {len(times.values)} are wanted. Give both "
                "sides a time coordinate."
            )
        if own.kind != times.kind and "steps" not in (own.kind, times.kind):
            raise ValueError(f"Its times are {own.kind}, not {times.kind}. Convert them.")
        found, back = clock.match(times, own), clock.match(own, times)
        is_calendar = clock.is_daily or clock.monthly is not None
        if is_calendar and np.bincount(back[back >= 0]).max(initial=0) > 1:
            raise ValueError(
                f"It has several times within one step of {clock.cadence}. Resample it to that "
                "cadence, or select one hour."
            )
        self._warn_of_other_intervals(clock, own)
        # One step that is not there yet is an outage. A whole call without any is a mistake.
        is_near = np.abs(own.values - times.values[0]).min() < (1 - SLACK) * clock.step
        if (found < 0).all() and (len(found) > 1 or is_near):
            spans = (
                f"{t.labels[t.values.argmin()]} to {t.labels[t.values.argmax()]}"
                for t in (own, times)
            )
            raise ValueError(
                "None of its times, {}, is among the steps {}. Check the period, the time zone and "
                "the lead.".format(*spans)
            )
        return found

    def _warn_of_other_intervals(self, clock: Clock, own: Times) -> None:
        """A state can be sampled at any cadence, and a total or a mean cannot."""
        attrs, gaps = self.data[self.name].attrs, np.diff(np.sort(own.values))
        how = declared_how(attrs, self.time_dim)
        if "steps" in (clock.kind, own.kind) or not len(gaps) or how == "nearest":
            return
        is_total = attrs.get("units") in ("mm", "kg m-2")
        if (is_total or how) and np.median(gaps) < (1 - SLACK) * clock.step:
            warn(
                f"{self.what} has totals or means over less than the model's cadence of "
                f"{clock.cadence}, and one of them is taken for each whole step. Resample it first."
            )


def read_sources(
    given: Any, argument: str, time_dim: Hashable, extra: Sequence[Hashable]
) -> list[Source]:
    """Each variable of a DataArray, a Dataset or a list of them. Those without steps are left out.

    An ensemble gives its mean, unless it lies along one of the ``extra`` dimensions.
    """
    sources = []
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, pd.Series | pd.DataFrame):
            each = each.rename_axis(each.index.name or time_dim).to_xarray()
        if not isinstance(each, xr.DataArray | xr.Dataset):
            raise TypeError(
                f"{argument} must be a DataArray, a Dataset or a list of them, not "
                f"{type(each).__name__}. Open a file with xarray first."
            )
        data, is_single = _as_record(each, argument, time_dim, extra)
        for name in select_fields(data, (time_dim,)) if data.sizes[time_dim] else ():
            what = f"{argument}=" if name == UNNAMED else f"{name!r} in {argument}="
            own = _ensemble_mean(data, name, time_dim, extra)
            sources.append(Source(name, own, time_dim, what, is_single))
    return sources


def of_member(given: Any, members: xr.DataArray, number: int) -> Any:
    """What a source, or a list of them, holds for one of the ``members`` of an ensemble."""
    if isinstance(given, list | tuple):
        return [of_member(each, members, number) for each in given]
    (dim,) = members.dims
    if not isinstance(given, xr.DataArray | xr.Dataset) or dim not in given.dims:
        return given
    label = members.values[number]
    if label not in given.get_index(dim):
        raise ValueError(
            f"The predictors or the background lack the state's {dim} {label}. Give each member "
            "its own, or give one for all without that dimension."
        )
    return given.sel({dim: label}, drop=True)


def steps_of_sources(sources: Sequence[Source]) -> tuple[xr.Coordinates, int]:
    """The sorted times of the longest source, and their number."""
    longest = max(sources, key=lambda source: source.n_steps)
    data, dim = longest.data, longest.time_dim
    order = np.argsort(Times.of(data.coords, dim, longest.n_steps).values)
    stamps = data[dim].isel({dim: 0 if longest.is_single else order}).variable
    return xr.Coordinates({dim: portable(stamps)} if dim in data.coords else {}), len(order)


def _as_record(
    data: Data, argument: str, time_dim: Hashable, extra: Sequence[Hashable]
) -> tuple[xr.Dataset, bool]:
    """A Dataset along valid times whose variables all vary in space, and if it was one step."""
    data = as_dataset(through_gate(data, None, extra), UNNAMED)
    if "sensor" in data.dims:
        data = data.drop_vars("station", errors="ignore").rename(sensor="station")
    if leads := [
        dim
        for dim, own in data.coords.items()
        if dim in {*own.dims} - {time_dim} and is_lead(dim, own)
    ]:
        raise ValueError(
            f"{argument}= varies along {leads[0]!r}, the lead of forecast runs that overlap. "
            "Select one run or one lead."
        )
    scalars = {name: own for name, own in data.coords.variables.items() if not own.ndim}
    dates = {name: own for name, own in scalars.items() if tells_dates(own)}
    try:
        dim = time_dim if time_dim in {*data.dims, *scalars} else find_time_dim(data, None)
    except ValueError:
        dim = find_role(dates, "time") or time_dim
    if is_single := dim not in data.dims:
        helpers = [n for n, v in data.data_vars.variables.items() if locates(n, v) or not v.ndim]
        data = data.set_coords(helpers if len(helpers) < len(data) else []).expand_dims([dim])
    data = (
        data
        if dim == time_dim
        else data.drop_vars([time_dim], errors="ignore").rename({dim: time_dim})
    )
    others = {time_dim, *extra}
    series = [
        n for n, own in data.data_vars.items() if {*own.dims} <= others and time_dim in own.dims
    ]
    return data.assign(
        {name: data[name].expand_dims(_SERIES_DIM, -1) for name in series}
    ), is_single


def _ensemble_mean(
    data: xr.Dataset, name: Hashable, time_dim: Hashable, extra: Sequence[Hashable]
) -> xr.Dataset:
    """The data with this variable as its only field."""
    data = data.drop_vars(select_fields(data, (time_dim,)).keys() - {name})
    members = [
        dim
        for dim in data[name].dims
        if dim not in extra
        and (is_named(dim, "member") or data[dim].attrs.get("standard_name") == "realization")
    ]
    if not members:
        return data
    mean = decoded_values(name, data[name].variable).mean(members, keep_attrs=True)
    return data.drop_dims(members).assign({name: mean})


def _with_the_stations_of(grid: Grid, data: xr.Dataset) -> xr.Dataset:
    """A list of stations may lack some, or have others. Their ids tell."""
    dim, *others = grid.fields[0].space
    if others or dim not in grid.static.indexes or dim not in data.indexes:
        return data
    ours, theirs = grid.static.indexes[dim], data.indexes[dim]
    if (
        ours.dtype.kind == "f"
        or not theirs.is_unique
        or ours.equals(theirs)
        or not ours.isin(theirs).any()
    ):
        return data
    return data.reindex({dim: ours}).assign_coords(grid.static[dim].coords)
