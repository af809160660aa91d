"""Keep the estimator's memory in a Dataset, between one call and the next."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.readings.network import Readings
from xsdeim.numerics.estimation.estimator import Memory
from xsdeim.numerics.estimation.moving.fine_part import Residuals

STATE_VERSION = 2
_VERSION_1_DIMS = {
    "rnn": ("state_unit",),
    "readings": ("state_sensor",),
    "covariance": ("state_sensor", "state_other_sensor"),
    "age": (),
    "silence": (),
}
_STATE_DIMS = _VERSION_1_DIMS | {
    "site_anomalies": ("state_site",),
    "site_covariance": ("state_site", "state_other_site"),
    "history_lost": (),
    "site_averages": ("state_rate", "state_site"),
    "last_estimate": ("state_weight",),
    "last_readings": ("state_sensor",),
    "repeats": ("state_sensor",),
    "recent_misfit": ("state_sensor",),
    "suspect": ("state_sensor",),
    "disagreement": (),
    "n_compared": (),
    "has_warned": (),
}
# The names in a state that differ from those in `Memory`.
_STORED_AS = {"rnn": "network"}
_OF_POINTS = ("steps", "cells", "values", "noise", "drift")
_DAMAGED = (
    "This is not a whole stream state. Store what assimilate returns unchanged, with its "
    "attributes, or start afresh with state=None."
)


@dataclass(frozen=True)
class Tracked:
    """What points have added: at the anchors, and as each cell's last residual."""

    mean: np.ndarray
    covariance: np.ndarray
    residuals: Residuals

    def whitened(self, whitening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self.mean) != len(whitening):
            raise ValueError(_DAMAGED)
        return self.mean @ whitening, whitening.T @ self.covariance @ whitening


def write_tracked(state: xr.Dataset, tracked: Tracked) -> xr.Dataset:
    residuals: dict[str, Any] = {
        f"point_{n}": ("state_point", getattr(tracked.residuals, n)) for n in _OF_POINTS
    }
    return state.assign(
        anchor_mean=("state_anchor", tracked.mean),
        anchor_covariance=(("state_anchor", "state_other_anchor"), tracked.covariance),
        **residuals,
    )


def read_tracked(state: xr.Dataset) -> Tracked | None:
    """None for a stream that has had no points."""
    names = ["anchor_mean", "anchor_covariance", *(f"point_{name}" for name in _OF_POINTS)]
    arrays = [state.variables[name].values for name in names if name in state.variables]
    if not arrays:
        return None
    if len(arrays) < len(names) or not all(np.isfinite(each).all() for each in arrays):
        raise ValueError(_DAMAGED)
    mean, covariance, steps, cells, *rest = arrays
    return Tracked(mean, covariance, Residuals(steps.astype(int), cells.astype(int), *rest))


def read_last(state: Any, identity: str, blank: Memory) -> tuple[Memory, float]:
    """The memory of a state with one series, to forecast from."""
    _check_state(state, identity)
    if state.attrs["format_version"] == 1:
        raise ValueError(
            "A state of format version 1 holds no estimate to forecast from. Assimilate one more "
            "step, and forecast from the state that this gives."
        )
    return read_ends(state, blank, {})[0]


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
        _STORED_AS.get(name, name): stack([getattr(memory, name) for memory, _ in ends], dims)
        for name, dims in _STATE_DIMS.items()
        if np.size(getattr(ends[0][0], name))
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


def read_state(
    state: Any, identity: str, blank: Memory, readings: Readings
) -> list[tuple[Memory, float]]:
    """Each series' memory and the time of its last step, in C order of the readings."""
    if state is None:
        return [(blank, np.nan) for _ in np.ndindex(*readings.values.shape[:-2])]
    _check_state(state, identity)
    theirs, ours = state.attrs["time_axis"], readings.times.axis
    if theirs != ours and "steps" not in (theirs, ours):
        raise ValueError(
            f"The state's times are {theirs}, and the readings' are {ours}. Use one calendar."
        )
    for dim in state.variables["age"].dims:
        if dim in state.coords and dim in readings.coords:
            state = _select(state, dim, _labels(readings.coords[dim]))
    wanted = dict(zip(readings.extra, readings.values.shape, strict=False))
    return read_ends(state, blank, wanted)


def read_ends(
    state: xr.Dataset, blank: Memory, wanted: dict[Any, int]
) -> list[tuple[Memory, float]]:
    """What a state of version 1 lacks starts afresh."""
    known = _VERSION_1_DIMS if state.attrs.get("format_version") == 1 else _STATE_DIMS
    stored = {name: dims for name, dims in known.items() if np.size(getattr(blank, name))}
    if {_STORED_AS.get(name, name) for name in stored} - set(state.variables):
        raise ValueError(_DAMAGED)
    offered = dict(state.variables["age"].sizes)
    if not offered.items() <= wanted.items():
        raise ValueError(
            f"The state has the extra dimensions {offered}, and the readings {wanted}. Select "
            "matching ones."
        )
    arrays: dict[str, Any] = {}
    for name, dims in {**stored, "last_time": ()}.items():
        variable = state.variables[_STORED_AS.get(name, name)]
        sizes = wanted | {dim: variable.sizes[dim] for dim in dims if dim in variable.dims}
        arrays[name] = (variable.set_dims(sizes) if wanted else variable).values
    for name in stored:
        shape = (*wanted.values(), *np.shape(getattr(blank, name)))
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise ValueError(_DAMAGED)
    return [
        (replace(blank, **{n: arrays[n][index] for n in stored}), float(arrays["last_time"][index]))
        for index in np.ndindex(*wanted.values())
    ]


def _check_state(state: Any, identity: str) -> None:
    if not isinstance(state, xr.Dataset):
        raise TypeError(
            f"state must be the Dataset that assimilate returned, not {type(state).__name__}."
        )
    attrs = state.attrs
    if attrs.get("format_version", 0) > STATE_VERSION and attrs.get("xsdeim_kind") == "state":
        raise ValueError(
            f"The state has format version {attrs['format_version']}. Upgrade xsdeim to use it."
        )
    if {"model", "time_axis"} - attrs.keys() or {"age", "last_time"} - set(state.variables):
        raise ValueError(_DAMAGED)
    if attrs["model"] != identity:
        raise ValueError(
            "The state belongs to another model. Use that model, or start afresh with state=None."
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
