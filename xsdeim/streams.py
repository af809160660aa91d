"""Run the estimator along each series of readings, and keep its memory in a Dataset."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents import ModelContents
from xsdeim.labels.readings import Readings
from xsdeim.numerics.estimator import METHODS, Memory
from xsdeim.numerics.timeline import HORIZON, Schedule

STATE_VERSION = 1
_STATE_DIMS = {
    "network": ("state_unit",),
    "readings": ("state_sensor",),
    "covariance": ("state_sensor", "state_other_sensor"),
    "age": (),
    "silence": (),
}
_DAMAGED = (
    "This is not a whole stream state. Store what assimilate returns unchanged, with its "
    "attributes, or start afresh with state=None."
)


@dataclass(frozen=True)
class _Series:
    """One entry along the extra dimensions. ``rows`` leaves out padding.

    The state moves on by the first ``n_settled`` rows. In the rest only other series reported,
    so they may yet turn out to be padding, with this series' own reading a moment later.
    """

    index: tuple[int, ...]
    rows: np.ndarray
    values: np.ndarray
    schedule: Schedule
    memory: Memory
    n_settled: int
    last_time: float


def check_method(method: Any) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {METHODS}.")


def estimate(
    model: ModelContents, readings: Readings, method: str, state: xr.Dataset | None = None
) -> tuple[np.ndarray, list[tuple[Memory, float]]]:
    """Coefficients (*leading, mode), and each series' memory with the time of its last step."""
    coefficients = np.full((*readings.values.shape[:-1], len(model.basis.modes)), np.nan)
    ends = []
    for series in _each_series(model, readings, state):
        memory = series.memory
        for part in (slice(series.n_settled), slice(series.n_settled, None)):
            if len(rows := series.rows[part]):
                coefficients[series.index][rows], after = model.estimator.estimate(
                    method, series.values[part], series.schedule.part(part), memory
                )
                memory = after if part.start is None else memory
        ends.append((memory, series.last_time))
    return coefficients.reshape(*readings.shape, -1), ends


def error_cases(
    model: ModelContents, readings: Readings, state: xr.Dataset | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each step an index, negative for padding, into the distinct cases of the error model."""
    which = np.full(readings.values.shape[:-1], -1)
    cases = [np.zeros(1 + len(model.estimator.centre) ** 2, np.float32)]
    for series in _each_series(model, readings, state):
        if len(series.rows):
            own, distinct = model.estimator.error_cases(
                series.values, series.schedule, series.memory
            )
            which[series.index][series.rows] = own + len(cases)
            cases += distinct
    return which, np.array(cases)


def write_state(
    identity: str,
    ends: Sequence[tuple[Memory, float]],
    extra: dict[Hashable, int],
    coords: xr.Coordinates,
    time_axis: str,
) -> xr.Dataset:
    def stack(values: list[Any], dims: tuple[str, ...]) -> xr.Variable:
        array = np.array(values)
        return xr.Variable((*extra, *dims), array.reshape((*extra.values(), *array.shape[1:])))

    variables = {
        name: stack([getattr(memory, name) for memory, _ in ends], dims)
        for name, dims in _STATE_DIMS.items()
    }
    variables["last_time"] = stack([time for _, time in ends], ())
    attrs = {
        "xsdeim_kind": "state",
        "format_version": STATE_VERSION,
        "model": identity,
        "time_axis": time_axis,
    }
    return xr.Dataset(
        variables, {dim: _labels(coords[dim]) for dim in extra if dim in coords}, attrs
    )


def _each_series(model: ModelContents, readings: Readings, state: Any) -> Iterator[_Series]:
    times, clock = readings.times, model.network.clock
    stored = None if state is None else _read_state(model, readings, state)
    reported = ~np.isnan(readings.values).all(axis=-1)
    silent = ~reported.reshape(-1, len(times.values)).any(axis=0)
    for index in np.ndindex(*reported.shape[:-1]):
        memory, last = model.estimator.blank_memory(), np.nan
        if stored is not None:
            own: dict[str, Any] = {name: values[index] for name, values in stored.items()}
            last = float(own.pop("last_time"))
            memory = Memory(**own)
        if times.kind != "steps" and times.values[0] <= last:
            raise ValueError(
                f"The reading at {times.labels[0]} is stale: the state has already seen this time "
                "or a later one. Pass only newer readings, or state=None to start afresh."
            )
        # A series that has no history has no beat to keep either.
        beat = last if memory.silence < HORIZON else np.nan
        rows, schedule = clock.place(times, reported[index], beat)
        n_settled = len(rows)
        if "steps" not in (times.kind, clock.kind):
            own_steps = np.flatnonzero((reported[index] | silent)[rows])
            n_settled = own_steps[-1] + 1 if len(own_steps) else 0
        if times.kind == "steps":
            last = np.nan if clock.kind == "steps" else last + len(rows) * clock.step
        elif n_settled:
            last = times.values[rows[n_settled - 1]]
        yield _Series(index, rows, readings.values[index][rows], schedule, memory, n_settled, last)


def _read_state(model: ModelContents, readings: Readings, state: Any) -> dict[str, np.ndarray]:
    """The state's arrays, with the extra dimensions in the readings' order."""
    _check_state(model, readings, state)
    for dim in state.variables["age"].dims:
        if dim in state.coords and dim in readings.coords:
            state = _select(state, dim, _labels(readings.coords[dim]))
    wanted = dict(zip(readings.extra, readings.values.shape, strict=False))
    offered = dict(state.variables["age"].sizes)
    if not offered.items() <= wanted.items():
        raise ValueError(
            f"The state has the extra dimensions {offered}, and the readings {wanted}. Select "
            "matching ones."
        )
    arrays = {}
    for name, dims in {**_STATE_DIMS, "last_time": ()}.items():
        variable = state.variables[name]
        sizes = wanted | {dim: variable.sizes[dim] for dim in dims if dim in variable.dims}
        arrays[name] = (variable.set_dims(sizes) if wanted else variable).values
    blank = model.estimator.blank_memory()
    for name in _STATE_DIMS:
        shape = (*wanted.values(), *np.shape(getattr(blank, name)))
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise ValueError(_DAMAGED)
    return arrays


def _check_state(model: ModelContents, readings: Readings, state: Any) -> None:
    if not isinstance(state, xr.Dataset):
        raise TypeError(
            f"state must be the Dataset that assimilate returned, not {type(state).__name__}."
        )
    attrs = state.attrs
    if attrs.get("format_version", 0) > STATE_VERSION and attrs.get("xsdeim_kind") == "state":
        raise ValueError(
            f"The state has format version {attrs['format_version']}. Upgrade xsdeim to use it."
        )
    if {"model", "time_axis"} - attrs.keys() or {*_STATE_DIMS, "last_time"} - set(state.variables):
        raise ValueError(_DAMAGED)
    if attrs["model"] != model.identity:
        raise ValueError(
            "The state belongs to another model. Use that model, or start afresh with state=None."
        )
    theirs, ours = attrs["time_axis"], readings.times.axis
    if theirs != ours and "steps" not in (theirs, ours):
        raise ValueError(
            f"The state's times are {theirs}, and the readings' are {ours}. Use one calendar."
        )


def _labels(coordinate: xr.DataArray) -> np.ndarray:
    """Objects, such as a MultiIndex's tuples, become text, which every file format can hold."""
    values = coordinate.values
    return np.vectorize(str)(values) if values.dtype.kind in "OT" else values


def _select(state: xr.Dataset, dim: Hashable, labels: np.ndarray) -> xr.Dataset:
    if np.array_equal(_labels(state[dim]), labels):
        return state
    try:
        return state.sel({dim: labels})
    except KeyError:
        raise ValueError(
            f"The state lacks some of the readings' {dim!r} labels. Start those afresh, with "
            "state=None."
        ) from None
