"""Keep what one call passes to the next in a Dataset. docs/storage.md describes its contents."""

import zlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.first_guess.stage import StatePart
from xsdeim.first_guess.stages import STAGES
from xsdeim.labels.points.open_means import STORED, OpenMeans
from xsdeim.labels.readings.network import Readings
from xsdeim.numerics.correction.points import BY_POINT, PointDepartures
from xsdeim.numerics.first_guess.sdeim.estimator import Memory
from xsdeim.numerics.footprints import STORED_ENTRIES

STATE_VERSION = 4

# Each variable's own dimensions, by the format version that brought it.
_OF_THE_MEMORY: dict[int, dict[str, tuple[str, ...]]] = {
    1: {"network": ("state_unit",), "age": (), "silence": ()},
    2: {
        "history_lost": (),
        "last_estimate": ("state_weight",),
        "last_readings": ("state_sensor",),
        "repeats": ("state_sensor",),
        "recent_misfit": ("state_sensor",),
        "suspect": ("state_sensor",),
        "disagreement": (),
        "n_compared": (),
        "has_warned": (),
    },
    3: {"n_steps": (), "level": ("state_site",), "distortion": ()},
    4: {
        "recent_anomalies": ("state_step", "state_sensor"),
        "recent_ages": ("state_step",),
        "recent_levels": ("state_step", "state_site"),
    },
}
# Each of these groups is stored whole, or not at all.
_OF_THE_POINTS: list[dict[str, tuple[str, ...]]] = [
    {f"point_{name}": ("state_point",) for name in ("cells", *BY_POINT)},
    {f"point_{name}": ("state_point_entry",) for name in STORED_ENTRIES},
    {
        f"open_{n}": ("state_open", *dims)
        for n, dims in (STORED | {"cells": (), "times": ()}).items()
    },
    {f"open_{name}": ("state_open_entry",) for name in STORED_ENTRIES},
]
# Cell numbers beyond the record's are those of added stations, which this names by position.
_OF_ADDED_STATIONS = {"added_positions": ("state_added", "state_axis")}
# What only the versions 1 to 3 hold.
_RETIRED = {
    "readings": ("state_sensor",),
    "covariance": ("state_sensor", "state_other_sensor"),
    "site_covariance": ("state_site", "state_other_site"),
    "site_averages": ("state_rate", "state_site"),
    "anchor_covariance": ("state_anchor", "state_other_anchor"),
    **dict.fromkeys(("site_anomalies", "site_variance"), ("state_site",)),
    **dict.fromkeys(("anchor_mean", "anchor_cells"), ("state_anchor",)),
    **{f"point_{n}": ("state_point",) for n in ("steps", "cells", "values", "noise", "drift")},
    **dict.fromkeys(("remainder_share", "unobserved", "has_points"), ()),
    **dict.fromkeys(("surprise_total", "surprise_count"), ()),
}
# The variables and dimensions of the estimator that works with predictors begin with this.
_RESIDUAL = "informed_"
# The fields of `Memory` that have other names in a state.
_FIELDS = {"network": "rnn", "history_lost": "rnn_degradation", "distortion": "last_degradation"}
_DAMAGED = (
    "This is not a whole stream state. Store what assimilate returns unchanged, with its "
    "attributes, or start afresh with state=None."
)

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class SeriesState:
    """One series after its step at ``last_time``, with the ``points`` that can still serve.

    ``stages`` has the part of each stage of the first guess that has run so far, by its name.
    ``added_positions`` (station, axis) are those of the model's last cells, if stations were added
    to its record. ``open_means`` wait for their last step.
    """

    memory: Memory
    last_time: float = np.nan
    points: PointDepartures = field(default_factory=PointDepartures.none)
    stages: Mapping[str, StatePart] = field(default_factory=dict)
    added_positions: np.ndarray | None = None
    open_means: OpenMeans | None = None


# Completes a state of an earlier version, given all the arrays that it held.
Upgrade = Callable[[SeriesState, Arrays], SeriesState]


def write_state(
    identity: str,
    ends: Sequence[SeriesState],
    extra: dict[Hashable, int],
    coords: xr.Coordinates,
    time_axis: str,
) -> xr.Dataset:
    """``ends`` are in C order of the ``extra`` dimensions."""
    by_series = [_arrays_of(end) for end in ends]
    by_series = [own | {"checksum": np.array(_checksum(own))} for own in by_series]
    dims = _dims(_OF_THE_MEMORY) | _OF_ADDED_STATIONS
    for own in (*_OF_THE_POINTS, *_of_the_stages()):
        dims |= own
    variables = {}
    for name, first in by_series[0].items():
        stacked = np.array([own[name] for own in by_series]).reshape(
            (*extra.values(), *first.shape)
        )
        variables[name] = xr.Variable((*extra, *dims.get(name, ())), stacked)
    attrs = {
        "xsdeim_kind": "state",
        "format_version": STATE_VERSION,
        "model": identity,
        "time_axis": time_axis,
    }
    labels = {dim: _labels(coords[dim]) for dim in extra if dim in coords}
    return xr.Dataset(variables, labels, attrs)


def read_state(
    state: Any, identity: str, blank: Memory, readings: Readings, upgrade: Upgrade
) -> list[SeriesState]:
    """Each series' state, in C order of the readings."""
    if state is None:
        return [SeriesState(blank) for _ in np.ndindex(*readings.values.shape[:-2])]
    check_state(state, identity)
    theirs, ours = state.attrs["time_axis"], readings.times.axis
    if theirs != ours and "steps" not in (theirs, ours):
        raise ValueError(
            f"The state's times are {theirs}, and the readings' are {ours}. Use one calendar."
        )
    for dim in state.variables["age"].dims:
        if dim in state.coords and dim in readings.coords:
            state = _select(state, dim, _labels(readings.coords[dim]))
    wanted = dict(zip(readings.extra, readings.values.shape, strict=False))
    return read_series_states(state, blank, wanted, upgrade)


def with_residual_part(state: xr.Dataset, residual: xr.Dataset) -> xr.Dataset:
    """One state that holds those of both estimators. Any earlier residual part is replaced."""
    own = [*residual.data_vars, *(dim for dim in residual.dims if dim not in residual["age"].dims)]
    part = residual.rename({name: f"{_RESIDUAL}{name}" for name in own})
    return state.drop_vars(_residual_names(state.data_vars)).assign(part.data_vars)


def residual_part(state: xr.Dataset, identity: str) -> xr.Dataset:
    """The state of the residual estimator, which has this ``identity``."""
    part = state[_residual_names(state.data_vars)].assign_attrs(model=identity)
    return part.rename({n: n.removeprefix(_RESIDUAL) for n in _residual_names([*part, *part.dims])})


def _residual_names(names: Iterable[Any]) -> list[str]:
    return [name for name in names if str(name).startswith(_RESIDUAL)]


def last_time_of(state: Any) -> float:
    """The last time that a state of one series has seen, or NaN. It checks nothing."""
    last = state.get("last_time") if isinstance(state, xr.Dataset) else None
    return float(last) if last is not None and not last.ndim else np.nan


def time_to_forecast_from(state: Any, identity: str) -> float:
    """The last time of a state with one series."""
    check_state(state, identity)
    if state.attrs["format_version"] == 1:
        raise ValueError(
            "A state of format version 1 holds no estimate to forecast from. Assimilate one more "
            "step, and forecast from the state that this gives."
        )
    return float(state["last_time"])


def read_series_states(
    state: xr.Dataset, blank: Memory, wanted: dict[Any, int], upgrade: Upgrade | None = None
) -> list[SeriesState]:
    """For each entry of the ``wanted`` dimensions. What an older state lacks is as in ``blank``."""
    version = int(state.attrs.get("format_version", STATE_VERSION))
    expected = _memory_arrays(blank, version)
    names = {name: _dims(_OF_THE_MEMORY)[name] for name in expected} | {"last_time": ()}
    if version >= 3:
        names["checksum"] = ()
    if version < 4:
        names |= {name: dims for name, dims in _RETIRED.items() if name in state.variables}
    since_4: list[dict[str, Any]] = [*_OF_THE_POINTS, _OF_ADDED_STATIONS] if version >= 4 else []
    for optional in [*_of_the_stages(), *since_4]:
        if optional.keys() & set(state.variables):
            names |= optional
    if names.keys() - set(state.variables):
        raise ValueError(_DAMAGED)
    offered = dict(state.variables["age"].sizes)
    if not offered.items() <= wanted.items():
        raise ValueError(
            f"The state has the extra dimensions {offered}, and the readings {wanted}. Select "
            "matching ones."
        )
    arrays = {}
    for name, dims in names.items():
        variable = state.variables[name]
        if not set(variable.dims) - set(wanted) == set(dims):
            raise ValueError(_DAMAGED)
        sizes = wanted | {dim: variable.sizes[dim] for dim in dims}
        arrays[name] = (variable.set_dims(sizes) if wanted else variable).values
    by_series = (
        {n: each[index] for n, each in arrays.items()} for index in np.ndindex(*wanted.values())
    )
    if version >= 4 or upgrade is None:
        return [_series_of(own, blank, expected) for own in by_series]
    try:
        return [upgrade(_series_of(own, blank, expected), own) for own in by_series]
    except (LookupError, ValueError) as error:
        raise ValueError(_DAMAGED) from error


def _of_the_stages() -> list[dict[str, tuple[str, ...]]]:
    """For each stage of the first guess, the dimensions of its variables."""
    return [
        {f"{stage.name}_{name}": dims for name, dims in stage.state_dims.items()}
        for stage in STAGES
    ]


def _dims(
    table: Mapping[int, dict[str, tuple[str, ...]]], version: int = STATE_VERSION
) -> dict[str, tuple[str, ...]]:
    return {
        name: dims for since, own in table.items() if since <= version for name, dims in own.items()
    }


def _memory_arrays(memory: Memory, version: int = STATE_VERSION) -> Arrays:
    """Empty ones are not stored."""
    dims = _dims(_OF_THE_MEMORY, version)
    arrays = ((name, np.asarray(getattr(memory, _FIELDS.get(name, name)))) for name in dims)
    return {name: each for name, each in arrays if each.size}


def _arrays_of(end: SeriesState) -> Arrays:
    arrays = _memory_arrays(end.memory) | {"last_time": np.array(end.last_time)}
    for stage, part in end.stages.items():
        arrays |= {f"{stage}_{name}": each for name, each in part.items()}
    if len(end.points):
        arrays |= {f"point_{name}": each for name, each in end.points.stored().items()}
    if end.open_means is not None:
        arrays |= {f"open_{name}": each for name, each in end.open_means.stored().items()}
    if end.added_positions is not None:
        arrays["added_positions"] = end.added_positions
    return arrays


def _series_of(arrays: Arrays, blank: Memory, expected: Arrays) -> SeriesState:
    if any(arrays[name].shape != each.shape for name, each in expected.items()):
        raise ValueError(_DAMAGED)
    if "checksum" in arrays:
        is_whole = arrays.pop("checksum") == _checksum(arrays)
    else:
        is_whole = all(np.isfinite(each).all() for n, each in arrays.items() if n != "last_time")
    if not is_whole:
        raise ValueError(_DAMAGED)
    stored: dict[str, Any] = {_FIELDS.get(name, name): arrays[name] for name in expected}
    state = SeriesState(replace(blank, **stored), float(arrays["last_time"]))
    if "point_innovations" in arrays:
        state = replace(state, points=PointDepartures.from_stored(_named("point_", arrays)))
    if "open_times" in arrays:
        state = replace(state, open_means=OpenMeans.from_stored(_named("open_", arrays)))
    stages = {
        stage.name: {name: arrays[f"{stage.name}_{name}"] for name in stage.state_dims}
        for stage, own in zip(STAGES, _of_the_stages(), strict=True)
        if own.keys() & arrays.keys()
    }
    return replace(state, stages=stages, added_positions=arrays.get("added_positions"))


def _named(prefix: str, arrays: Arrays) -> Arrays:
    return {n.removeprefix(prefix): each for n, each in arrays.items() if n.startswith(prefix)}


def _checksum(arrays: Arrays) -> int:
    """A CRC-32 of the values, whatever types a file gives them, in 31 bits for netCDF-3's sake."""
    checksum = 0
    for name in sorted(arrays):
        values = np.asarray(arrays[name], "<f8")
        # Files keep neither the payload of a NaN nor always the sign of a zero.
        values = np.where(np.isnan(values), np.inf, values if values.ndim == 2 else values + 0.0)
        if values.ndim == 2:
            # The sums of each row's bits tell as much, at a tenth of the cost.
            values = values.view("<u8").sum(axis=1).astype("<u8")
        checksum = zlib.crc32(values.tobytes(), checksum)
    return checksum >> 1


def check_state(state: Any, identity: str) -> None:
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
