"""Match readings, in whatever form they come, to a model's sensors."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.files.cf.variables import is_lead
from xsdeim.labels.files.numbers import as_numbers
from xsdeim.labels.grid.decoding.validity import result_attrs
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import leading_coords
from xsdeim.labels.names import UNITS_NAMES, SensorIndex, abridged, as_text, find_columns
from xsdeim.labels.readings import histories
from xsdeim.labels.readings.assembly import ONLY_REPORTING
from xsdeim.labels.readings.attributes import outside_valid_range, stated_attrs, stored_codes
from xsdeim.labels.readings.forms import as_xarray, from_files
from xsdeim.labels.readings.plausibility import find_impossible, find_impossible_parts, widest
from xsdeim.labels.readings.reported_sites import SensorSites
from xsdeim.labels.readings.resampling import (
    check_resampling,
    declared_how,
    middles,
    resample_values,
)
from xsdeim.labels.readings.time_series import SeriesReader, with_stated_bounds
from xsdeim.labels.sites.record_ids import RecordIds
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.units import conversion, is_convertible, stated_units
from xsdeim.messages import warn
from xsdeim.numerics.blocks.snapshots import mask_sentinels


class NoSteps(ValueError):
    """The readings have no steps, as when nothing has arrived yet."""


@dataclass(frozen=True)
class Readings:
    """``values`` is (*extra, time, sensor), sorted by time, in the model's order and units.

    ``leading`` and ``coords`` label the result; a lone snapshot has no time among them.
    ``impossible`` marks the values that are fill codes or faults. ``are_rates`` marks the sensors
    whose readings came as a rate, in other units than the model's. Sensors that joined the model
    after its fit have their own readings, which are ``added``.
    """

    values: np.ndarray
    times: Times
    extra: tuple[Hashable, ...]
    leading: tuple[Hashable, ...]
    coords: xr.Coordinates
    is_lazy: bool
    impossible: np.ndarray = field(default_factory=lambda: np.zeros((), bool))
    are_rates: np.ndarray | bool = False
    added: "Readings | None" = None

    def split(self, n_own: int) -> "Readings":
        """With the sensors after the first so many as the ``added`` ones."""
        if self.values.shape[-1] == n_own:
            return self
        impossible = np.broadcast_to(self.impossible, self.values.shape)
        own, added = (
            replace(self, values=self.values[..., part], impossible=impossible[..., part])
            for part in (slice(n_own), slice(n_own, None))
        )
        return replace(own, added=added)

    def during(self, rows: slice) -> "Readings":
        """Some steps of a single series."""
        steps = np.arange(len(self.values))[rows]
        return replace(
            self,
            values=self.values[rows],
            times=self.times.take(steps),
            coords=self.coords.to_dataset()
            .isel({self.leading[0]: rows}, missing_dims="ignore")
            .coords,
            impossible=np.broadcast_to(self.impossible, self.values.shape)[rows],
            added=self.added and self.added.during(rows),
        )

    @property
    def of_all_sensors(self) -> np.ndarray:
        """The values, followed by those of the added sensors."""
        return np.concatenate([each.values for each in (self, self.added) if each], axis=-1)

    def with_values(self, of_all_sensors: np.ndarray) -> "Readings":
        """Other values, none of which counts as impossible."""
        values = of_all_sensors.reshape(*self.values.shape[:-1], of_all_sensors.shape[-1])
        whole = replace(self, values=values, impossible=np.zeros((), bool), added=None)
        return whole.split(self.values.shape[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[: len(self.leading)]


@dataclass(frozen=True)
class SensorNetwork:
    """A model's sensors. ``plausible_range`` (2, sensor) bound the readings that are plausible.

    The last ``n_added`` joined after the fit, and readings need not mention them.
    """

    grid: Grid
    clock: Clock
    table: xr.Dataset
    cells: np.ndarray
    valid: np.ndarray
    plausible_range: np.ndarray
    varies: np.ndarray | None = None
    n_added: int = 0

    def followed_by(self, added: "SensorNetwork") -> "SensorNetwork":
        """A column that only one of the tables has is NaN in the other's rows."""
        tables = [each.table for each in (self, added) if len(each.cells)]
        if len({each["sensor"].dtype.kind for each in tables}) > 1:
            tables = [each.assign_coords(sensor=each["sensor"].astype(str)) for each in tables]
        # A sensor of one variable may lack a coordinate of another, such as depth.
        for name in {name for each in tables for name in each.coords}:
            tables = [
                each
                if name in each.coords
                else each.assign_coords({name: ("sensor", np.full(each.sizes["sensor"], np.nan))})
                for each in tables
            ]
        return replace(
            self,
            table=xr.concat(tables, "sensor", "all", "minimal", "override", join="outer"),
            cells=np.append(self.cells, added.cells),
            plausible_range=np.hstack([self.plausible_range, added.plausible_range]),
            n_added=len(added.cells),
        )

    @cached_property
    def labels(self) -> list[Any]:
        return self.table["sensor"].values.tolist()

    @cached_property
    def is_own_record(self) -> bool:
        """Whether the sensors are the stations of the record, all of them and in its order."""
        every = np.arange(self.grid.starts[-1])
        return len(self.grid.sizes) == 1 and np.array_equal(self.cells[: len(every)], every)

    @cached_property
    def _owners(self) -> list[int]:
        return self.grid.owners(self.cells).tolist()

    @cached_property
    def sensor_index(self) -> SensorIndex:
        return SensorIndex(self.labels, [self.grid.fields[number].name for number in self._owners])

    @cached_property
    def _reader(self) -> SeriesReader:
        return SeriesReader(self.grid, self.clock, self.sensor_index, self.is_own_record)

    @cached_property
    def _sites(self) -> SensorSites:
        return SensorSites(self.grid, self.table, self.cells, self.valid, self.varies)

    @cached_property
    def _record_ids(self) -> RecordIds | None:
        return RecordIds.of(self.grid, self.labels, self.cells)

    def read(self, readings: Any, possible: np.ndarray | None = None) -> Readings:
        """Values beyond a ``possible`` range (2, sensor), by default the `widest`, are faults."""
        possible = widest(self.plausible_range) if possible is None else possible
        parsed, codes = self._parse(readings, self.clock.check)
        impossible, shifted = find_impossible(parsed.values, codes, self.plausible_range, possible)
        if shifted.any():
            suspects, example = self._describe(parsed, shifted)
            warn(
                f"Readings of the sensors {suspects} are far outside the training range: "
                f"{example}. Check their units, and mark missing values as NaN."
            )
        return replace(parsed, impossible=impossible)

    def read_history(self, readings: Any, possible: np.ndarray | None = None) -> Readings:
        """Like `read`, but sensors may be absent, and steps few and far between.

        Faster readings are combined as the field's ``cell_methods`` says.
        """
        possible = widest(self.plausible_range) if possible is None else possible
        parsed, codes = self._parse(readings, self.clock.check_kind, may_omit=True)
        if "steps" not in (self.clock.kind, parsed.times.kind):
            histories.refuse_slower(self.clock, parsed.times)
            if not self.clock.accepts(self.clock.gaps(parsed.times.values, parsed.times.calendar)):
                parsed, codes = self._onto_steps(parsed, codes)
        return replace(
            parsed,
            impossible=find_impossible(parsed.values, codes, self.plausible_range, possible)[0],
        )

    def resample(self, readings: Any, how: str = "mean", min_share: float = 0.5) -> xr.DataArray:
        """Faster or irregular readings on the model's steps, as (*extra, time, sensor).

        A step is NaN where a station has less than ``min_share`` of the readings that its usual
        rate would give. "sum" adds those that there are and does not scale them up, so a partial
        step is too low; ``min_share=1`` leaves such steps out. "nearest" needs just one reading
        within half a step of the stamp.
        """
        check_resampling(how, min_share)
        parsed, codes = self._parse(readings, self._check_resamplable)
        hows, shares = np.full(len(self.cells), how), np.full(len(self.cells), float(min_share))
        parsed = self._resampled(parsed, codes, hows, shares)
        dims = (*parsed.leading, "sensor")
        return self.label(xr.DataArray(parsed.values, parsed.coords, dims))

    def label(self, readings: xr.DataArray) -> xr.DataArray:
        """Give an array along ``sensor`` the sensors' coordinates, and the field's labels."""
        readings = readings.assign_coords(self.table.copy(deep=True).coords)
        if self.grid.is_dataset:
            units = [self.grid.fields[number].units or "" for number in self._owners]
            return readings.rename("readings").assign_coords(units=("sensor", units))
        (own,) = self.grid.fields
        attrs = {k: v for k, v in own.attrs.items() if k not in ("grid_mapping", "cell_measures")}
        readings.name, readings.attrs = own.name, result_attrs(attrs, ())
        return readings

    def _check_resamplable(self, times: Times) -> None:
        if "steps" in (self.clock.kind, times.kind):
            which = "training data had" if self.clock.kind == "steps" else "readings have"
            raise ValueError(
                f"Resampling needs times, and the {which} no usable time coordinate. Assign one."
            )
        self.clock.check_kind(times)
        histories.refuse_slower(self.clock, times)

    def _resampled(
        self, parsed: Readings, codes: np.ndarray, hows: np.ndarray, shares: np.ndarray
    ) -> Readings:
        # Once it is converted to the model's rate, each reading stands for a whole step's total.
        hows = np.where(parsed.are_rates & (hows == "sum"), "mean", hows)
        times = parsed.times
        if times.bounds is not None and "nearest" not in hows:
            times = replace(times, values=middles(times.values, times.bounds))
        dropped = find_impossible_parts(parsed.values, codes, self.plausible_range, hows)
        if dropped.any():
            suspects, example = self._describe(parsed, dropped)
            warn(
                f"Leaving out {dropped.sum()} impossible readings, such as fill codes, of the "
                f"sensors {suspects}: {example}. Mark missing values as NaN."
            )
        values, stamps = resample_values(self.clock, times, parsed.values, dropped, hows, shares)
        return self._restamped(parsed, values, stamps)

    def _onto_steps(self, parsed: Readings, codes: np.ndarray) -> tuple[Readings, np.ndarray]:
        times, reported = parsed.times, ~np.isnan(parsed.values)
        if histories.keeps_cadence(self.clock, times, reported.any(axis=-1)):
            # Only padding is off the beat.
            rows = reported.any(axis=-1).reshape(-1, len(times.values)).any(axis=0)
            rows[0] |= not rows.any()
            kept = self._restamped(parsed, parsed.values[..., rows, :], times.labels[rows])
            return kept, codes[..., rows, :]
        steps, numbers, fits = histories.assign_steps(self.clock, times)
        if not (faster := histories.needs_resampling(numbers, fits, reported)).any():
            # Each station has its own hour of the day, or day of the month.
            used, firsts = np.unique(numbers, return_index=True)
            values = np.fmax.reduceat(parsed.values, firsts, axis=-2)
            moved = self._restamped(parsed, values, steps.part(used).labels(times))
            return moved, np.add.reduceat(codes, firsts, axis=-2)
        declared = [declared_how(own.attrs, self.grid.time_dim) for own in self.grid.fields]
        for sensor in np.flatnonzero(faster):
            if declared[self._owners[sensor]] is None:
                raise histories.cadence_error(self.clock, times, reported[..., sensor])
        by_date = self.clock.is_daily or self.clock.monthly is not None
        hows = np.array([declared[n] or ("mean" if by_date else "nearest") for n in self._owners])
        # A total with a part missing would be learnt as a bias.
        combined = self._resampled(parsed, codes, hows, np.where(hows == "sum", 1, 0.5))
        return combined, np.zeros_like(combined.values)

    def _restamped(self, parsed: Readings, values: np.ndarray, stamps: np.ndarray) -> Readings:
        dim, attrs = self.grid.time_dim, copy.deepcopy(self.grid.time_attrs)
        # What described the raw readings, such as their units, no longer holds.
        ours = {dim, "units", *self.table.coords}
        stale = [n for n, own in parsed.coords.variables.items() if dim in own.dims or n in ours]
        coords = parsed.coords.to_dataset().drop_vars(stale)
        if parsed.times.kind == "numbers" and parsed.times.units is not None:
            attrs["units"] = parsed.times.units
        coords = coords.assign_coords({dim: (dim, stamps, attrs)})
        times = Times.of(coords.coords, dim, len(stamps))
        leading = (*parsed.extra, dim)
        return replace(parsed, values=values, times=times, leading=leading, coords=coords.coords)

    def _parse(
        self, readings: Any, check_times: Callable[[Times], None], *, may_omit: bool = False
    ) -> tuple[Readings, np.ndarray]:
        """The readings, and the `fill_codes` among them before their units were converted."""
        network, readings = self._as_labelled_in(readings)
        return network._parse_labelled(readings, check_times, may_omit)

    def _as_labelled_in(self, readings: Any) -> tuple["SensorNetwork", Any]:
        """After training on a record along stations, readings may go by its ids."""
        if (ids := self._record_ids) is None:
            return self, readings
        readings = from_files(readings, self.grid, self.clock)
        by_ids = replace(self, table=self.table.assign_coords(sensor=ids.labels))
        try:
            given = as_xarray(ids.as_sensors(readings), self.grid, self.clock, by_ids.sensor_index)
            offered = by_ids._reader.read(given)["sensor"].values.tolist()
        except ValueError:
            return self, ids.as_sensors(readings)
        if ids.are_meant(readings, offered, self.sensor_index):
            return by_ids, ids.as_sensors(readings)
        return self, readings

    def _parse_labelled(
        self, given: Any, check_times: Callable[[Times], None], may_omit: bool
    ) -> tuple[Readings, np.ndarray]:
        given = as_xarray(given, self.grid, self.clock, self.sensor_index)
        readings = self._reader.read(given)
        time_dim = self.grid.time_dim
        extra = tuple(dim for dim in readings.dims if dim not in (time_dim, "sensor"))
        leading = (*extra, time_dim) if time_dim in readings.dims else extra
        self._check_sizes(readings, extra)
        columns = self._match(readings, may_omit)
        times = Times.of(readings.coords, time_dim, readings.sizes.get(time_dim, 1))
        times = with_stated_bounds(times, given)
        if (np.diff(times.values) < 0).any():
            order = np.argsort(times.values)
            readings, times = readings.isel({time_dim: order}), times.take(order)
        check_times(times)
        self.clock.warn_if_bounds_unknown(times)
        self._sites.check(readings, columns)
        values, codes, are_rates = self._in_model_units(
            readings, (*extra, time_dim, "sensor"), columns
        )

        stated = find_columns(readings.coords, UNITS_NAMES)
        coords = leading_coords(readings.drop_vars(stated) if stated else readings, leading)
        stamps = coords.variables.get(time_dim)
        if stamps is not None and not stamps.attrs and times.kind == self.clock.kind:
            stamps.attrs = dict(self.grid.time_attrs)
        parsed = Readings(
            values, times, extra, leading, coords, readings.chunks is not None, are_rates=are_rates
        )
        if np.isinf(values).any():
            example = self._describe(parsed, np.isinf(values))[1]
            raise ValueError(f"Readings must be finite, but {example}. Mark missing ones as NaN.")
        return parsed, codes

    def _check_sizes(self, readings: xr.DataArray, extra: tuple[Hashable, ...]) -> None:
        if spatial := [dim for dim in extra if dim in self.grid.sizes]:
            raise ValueError(
                f"The readings vary along the grid's own {spatial[0]!r}. Select one value for "
                "each sensor."
            )
        for dim in extra:
            if dim != self.grid.member_dim and readings.sizes[dim] > 1 and is_lead(dim, readings):
                raise ValueError(
                    f"The readings vary along {dim!r}, the lead of forecast runs that overlap. "
                    "Select one run or one lead."
                )
        if not all(n for dim, n in readings.sizes.items() if dim != "sensor" or len(self.cells)):
            has_steps = readings.sizes.get(self.grid.time_dim) != 0
            raise (ValueError if has_steps else NoSteps)(
                f"The readings are empty: their sizes are {dict(readings.sizes)}. If nothing has "
                "arrived yet, skip this call and keep the state. Otherwise check the selection."
            )

    def _match(self, readings: xr.DataArray, may_omit: bool) -> np.ndarray:
        """The column of each sensor, or -1 for one that a long table does not mention."""
        offered = readings.coords.variables["sensor"].values.tolist()
        if offered == self.labels:
            return np.arange(len(offered))
        columns = sensor_columns(self.sensor_index, self.labels, offered, "The readings have")
        may_omit |= ONLY_REPORTING in readings.coords.variables["sensor"].attrs
        # The record of a network is ragged, and so are its later readings.
        may_omit |= self.is_own_record and self.grid.geographic(self.grid.fields[0]) is not None
        absent = [self.labels[number] for number in np.flatnonzero(columns < 0)]
        is_whole = (columns[: len(columns) - self.n_added] >= 0).all()
        if (columns < 0).all() or not (is_whole or may_omit):
            raise ValueError(
                f"The readings lack the model's sensors {abridged(absent)}; they have "
                f"{abridged(offered)}. Correct the labels. If a sensor is out, keep it with NaN "
                "readings, for example with .reindex(sensor=model.sensors.sensor)."
            )
        if unknown := [as_text(label) for label in offered if not self.sensor_index.knows(label)]:
            warn(
                f"Ignoring stations that the model does not know: {abridged(unknown)}. "
                "model = model.add_sensors(readings) takes them in."
            )
        return columns

    def _in_model_units(
        self, readings: xr.DataArray, dims: tuple[Hashable, ...], columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, their fill codes, and `Readings.are_rates`."""
        sensors = np.flatnonzero(columns >= 0)
        raw = readings.variable.set_dims(dims).values[..., columns[sensors]]
        raw = as_numbers(raw, "Sensor", *(self.labels[n] for n in sensors))
        values = np.full((*raw.shape[:-1], len(columns)), np.nan)
        values[..., sensors] = mask_sentinels(raw)
        codes, units = np.zeros_like(values), stated_units(readings, "sensor")
        attrs, are_rates = stated_attrs(readings), np.zeros(len(columns), bool)
        groups: dict[tuple[Any, int, int], list[int]] = {}
        for sensor in sensors.tolist():
            key = (units[columns[sensor]], self._owners[sensor], id(attrs[columns[sensor]]))
            groups.setdefault(key, []).append(sensor)
        for (source, number, _), group in groups.items():
            what = f"the readings of sensor {self.labels[group[0]]!r}"
            own, stated = self.grid.fields[number], attrs[columns[group[0]]]
            part = values[..., group]
            codes[..., group] = stored_codes(part, stated)
            factor, offset = conversion(source, own.units, what, stated, own.attrs)
            are_rates[group] = factor != 1 and _is_rate(source)
            usual = self.plausible_range[:, group].mean(axis=0)
            invalid = outside_valid_range(part, stated, own, (factor, offset), usual)
            values[..., group] = np.where(invalid, np.nan, part * factor + offset)
        codes[np.isnan(values)] = 0
        return values, codes, are_rates

    def _describe(self, readings: Readings, marked: np.ndarray) -> tuple[str, str]:
        """The sensors that have marked values, and the first such value."""
        first = np.unravel_index(marked.argmax(), marked.shape)
        suspects = [self.labels[sensor] for sensor in np.unique(np.nonzero(marked)[-1])]
        label, when = self.labels[first[-1]], readings.times.labels[first[-2]]
        return abridged(suspects), f"sensor {label!r} reads {readings.values[first]:g} at {when}"


def sensor_columns(
    index: SensorIndex, labels: list[Any], offered: list[Any], who_has: str
) -> np.ndarray:
    """For each of the sensors' ``labels``, its position among those ``offered``, or -1."""
    columns = np.full(len(labels), -1)
    for column, label in enumerate(offered):
        if (number := index.number(label)) < 0:
            continue
        if columns[number] >= 0:
            raise ValueError(
                f"{who_has} duplicates of the sensor {labels[number]!r}: "
                f"{offered[columns[number]]!r} and {label!r}. Keep one."
            )
        columns[number] = column
    return columns


def _is_rate(units: str | None) -> bool:
    """Whether these are units of an amount for each unit of time, as for rain."""
    return any(is_convertible(units, rate) for rate in ("m s-1", "kg m-2 s-1"))
