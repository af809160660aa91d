"""Run the estimator along each series of readings, and keep its memory in a Dataset."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents import ModelContents
from xsdeim.labels.readings import Readings
from xsdeim.numerics.estimator import METHODS, Memory
from xsdeim.numerics.timeline import Schedule

STATE_VERSION = 1
_STATE_DIMS = {
    "network": ("state_unit",),
    "readings": ("state_sensor",),
    "covariance": ("state_sensor", "state_other_sensor"),
    "age": (),
    "silence": (),
}


@dataclass(frozen=True)
class _Series:
    """One entry along the extra dimensions. ``rows`` leaves out padding."""

    index: tuple[int, ...]
    rows: np.ndarray
    values: np.ndarray
    schedule: Schedule
    memory: Memory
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
        if len(series.rows):
            coefficients[series.index][series.rows], memory = model.estimator.estimate(
                method, series.values, series.schedule, memory
            )
        ends.append((memory, series.last_time))
    return coefficients.reshape(*readings.shape, -1), ends


def error_covariances(
    model: ModelContents, readings: Readings, state: xr.Dataset | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each step an index, negative for padding, into the distinct covariances."""
    which = np.full(readings.values.shape[:-1], -1)
    covariances = [np.zeros((len(model.basis.modes),) * 2)]
    for series in _each_series(model, readings, state):
        if len(series.rows):
            own, distinct = model.estimator.error_covariances(
                series.values, series.schedule, series.memory
            )
            which[series.index][series.rows] = own + len(covariances)
            covariances += distinct
    return which, np.array(covariances)


def write_state(
    identity: str,
    ends: Sequence[tuple[Memory, float]],
    extra: dict[Hashable, int],
    coords: xr.Coordinates,
    time_axis: str,
) -> xr.Dataset:
    def stack(values: list[Any], dims: tuple[str, ...]) -> xr.Variable:
        return xr.Variable(
            (*extra, *dims), np.reshape(values, (*extra.values(), *np.shape(values[0])))
        )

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
    return xr.Dataset(variables, {dim: coords[dim].values for dim in extra if dim in coords}, attrs)


def _each_series(model: ModelContents, readings: Readings, state: Any) -> Iterator[_Series]:
    times = readings.times
    stored = None if state is None else _read_state(model, readings, state)
    for index in np.ndindex(*readings.values.shape[:-2]):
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
        values = readings.values[index]
        rows, schedule = model.network.clock.place(times, ~np.isnan(values).all(axis=1), last)
        if len(rows):
            last = np.nan if times.kind == "steps" else times.values[rows[-1]]
        yield _Series(index, rows, values[rows], schedule, memory, last)


def _read_state(model: ModelContents, readings: Readings, state: Any) -> dict[str, np.ndarray]:
    """The state's arrays, with the extra dimensions in the readings' order."""
    names = {**_STATE_DIMS, "last_time": ()}
    if not isinstance(state, xr.Dataset):
        raise TypeError(
            f"state must be the Dataset that assimilate returned, not {type(state).__name__}."
        )
    if state.attrs.get("xsdeim_kind") != "state" or names.keys() - state.variables.keys():
        raise ValueError(
            "This is not a whole stream state. Store what assimilate returns, with its attributes."
        )
    if state.attrs["format_version"] > STATE_VERSION:
        raise ValueError(
            f"The state has format version {state.attrs['format_version']}. Upgrade xsdeim to use "
            "it."
        )
    if state.attrs["model"] != model.identity:
        raise ValueError(
            "The state belongs to another model. Use that model, or start afresh with state=None."
        )
    if (
        "steps" not in (axes := (state.attrs["time_axis"], readings.times.axis))
        and axes[0] != axes[1]
    ):
        raise ValueError(
            f"The state's times are {axes[0]}, and the readings' are {axes[1]}. Use one calendar."
        )

    wanted = dict(zip(readings.extra, readings.values.shape, strict=False))
    offered = dict(state.variables["age"].sizes)
    for dim in [dim for dim in offered if dim in state.xindexes and dim in readings.coords]:
        try:
            state = state.sel({dim: readings.coords[dim].values})
        except KeyError:
            raise ValueError(
                f"The state lacks some of the readings' {dim!r} labels. Start those afresh."
            ) from None
        offered = dict(state.variables["age"].sizes)
    if not offered.items() <= wanted.items():
        raise ValueError(
            f"The state has the extra dimensions {offered}, and the readings {wanted}. Select "
            "matching ones."
        )
    arrays = {}
    for name, dims in names.items():
        variable = state.variables[name]
        sizes = wanted | {dim: variable.sizes[dim] for dim in dims}
        arrays[name] = variable.set_dims(sizes).values
    if not all(np.isfinite(arrays[name]).all() for name in _STATE_DIMS):
        raise ValueError(
            "The state has missing values, so it was not stored whole. Start afresh with "
            "state=None."
        )
    return arrays
