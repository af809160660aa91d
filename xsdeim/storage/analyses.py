"""Keep a series of analyses in one Zarr store, by their time labels, beside the stream's state."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xsdeim.numerics.sizes import HELD_VALUES
from xsdeim.storage.states import last_time_of
from xsdeim.storage.transactions import changing, reading

_STATE_GROUP = "state"
_REFERENCES = ("grid_mapping", "cell_measures", "bounds")
# A run rewrites the last chunks along time, so they are small, and hold at most so many steps.
_CHUNK_BYTES, _CHUNK_STEPS = 2**22, 256


def open_state(store: Any) -> xr.Dataset | None:
    """Read the state that `Analysis.to_zarr` has kept with its results.

    Parameters
    ----------
    store : path or icechunk.Repository

    Returns
    -------
    Dataset or None
        For the ``state`` of the next call. None if nothing has been written yet.
    """
    with reading(store) as present:
        state = _opened(present, _STATE_GROUP)
        return None if state is None else state.load().drop_encoding()


def write_analysis(store: Any, results: xr.Dataset, dim: Hashable, state: xr.Dataset) -> None:
    """Put the ``results`` in place of any stored steps with the same labels along ``dim``."""
    if dim not in results.coords:
        raise ValueError("The analysis has no times to store it by. Give the readings some.")
    results = _storable(results if dim in results.dims else results.expand_dims([dim]), dim)
    if not results.sizes[dim]:
        return
    span = results.indexes[dim][[0, -1]]
    with changing(store, f"Analyse {span[0]} to {span[1]}") as (present, draft):
        _refuse_older(state, _opened(present, _STATE_GROUP))
        n_kept, stored = 0, _opened(present)
        if stored is not None and stored.variables:
            n_kept, results = _merged(stored, results, dim)
        if n_kept:
            _drop_later_steps(draft, stored, dim, n_kept)
        _write_steps(draft, results, dim, is_new=not n_kept)
        with warnings.catch_warnings(action="ignore"):
            # Zarr warns of the type of any text, such as the labels of an ensemble's members.
            state.drop_encoding().to_zarr(draft, group=_STATE_GROUP, mode="w", consolidated=False)


def _opened(store: Any, group: str | None = None) -> xr.Dataset | None:
    try:
        return xr.open_zarr(store, group=group, consolidated=False)
    except (FileNotFoundError, KeyError):
        if group is None and hasattr(store, "iterdir") and store.exists() and any(store.iterdir()):
            raise FileExistsError(f"{store} holds other files. Choose a new location.") from None
        return None


def _storable(results: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """A copy with text of variable width, no encodings, and only the times along ``dim``.

    Later runs may bring longer names, and may lack any other coordinate of the steps.
    """
    others = [n for n, own in results.coords.items() if dim in own.dims and n != dim]
    results = results.drop_vars(others).copy()
    for name, own in list(results.coords.variables.items()):
        if name != dim and own.dtype.kind in "OTU":
            texts = np.vectorize(str, otypes=[object])(own.values)
            results.coords[name] = own.dims, texts, own.attrs
    for variable in results.variables.values():
        # As attributes, these are kept whichever encoding the store has.
        variable.attrs |= {k: v for k, v in variable.encoding.items() if k in _REFERENCES}
        variable.encoding = {}
    return results


def _refuse_older(state: xr.Dataset, stored: xr.Dataset | None) -> None:
    is_same_model = stored is not None and stored.attrs.get("model") == state.attrs.get("model")
    if is_same_model and last_time_of(stored) > last_time_of(state):
        raise ValueError(
            "The store has a later state than this analysis, so another writer has moved on, and "
            "nothing was written. To replace earlier steps, pass state=xsdeim.open_state(store)."
        )


def _merged(stored: xr.Dataset, results: xr.Dataset, dim: Hashable) -> tuple[int, xr.Dataset]:
    """How many stored steps stay as they are, and all that follows them."""
    if dim not in stored.indexes:
        raise FileExistsError(
            "The store holds something else than analyses. Choose a new location."
        )
    stored = _storable(stored, dim)
    # Stations go by their names, so they may come, go and be corrected.
    labels = {
        name: index.append(results.indexes[name].difference(index, sort=False))
        for name, index in stored.indexes.items()
        if name != dim and name in results.indexes and stored[name].dtype == object
    }
    _refuse_other_layout(stored, results, [dim, *labels])
    has_grown = any(len(index) > stored.sizes[name] for name, index in labels.items())
    times, new_times = stored.indexes[dim], results.indexes[dim]
    n_kept = 0 if has_grown else int(times.searchsorted(new_times[0]))
    later = stored.isel({dim: n_kept + np.flatnonzero(~times[n_kept:].isin(new_times))})
    new, later = results.reindex(labels), later.reindex(labels)
    merged = xr.concat([new, later], dim, "minimal", "minimal", "override", join="override")
    merged = merged.sortby(dim) if later.sizes[dim] else new
    for name in (name for name in new.coords if name in later.coords and name not in new.dims):
        known = later[name].variable.compute()
        merged.coords[name] = new[name].variable.fillna(known) if known.ndim else new[name].variable
    order = {name: own.variable.transpose(*stored[name].dims) for name, own in merged.items()}
    return n_kept, _storable(merged.assign(order), dim)


def _refuse_other_layout(stored: xr.Dataset, results: xr.Dataset, free: list[Hashable]) -> None:
    """Only along the ``free`` dimensions may the labels differ."""

    def layout(data: xr.Dataset) -> tuple[Any, Any]:
        variables = {name: ({*own.dims}, own.attrs.get("units")) for name, own in data.items()}
        return variables, {dim: size for dim, size in data.sizes.items() if dim not in free}

    places = [n for n, own in stored.drop_dims(free).coords.items() if own.ndim and n in results]
    if layout(stored) != layout(results) or not all(
        stored.variables[name].broadcast_equals(results.variables[name]) for name in places
    ):
        raise ValueError(
            f"The store holds {list(stored)} with the sizes {dict(stored.sizes)}, and this "
            "analysis has other variables, units or places. Write it to another store."
        )


def _drop_later_steps(draft: Any, stored: Any, dim: Hashable, n_kept: int) -> None:
    """Only from the draft, which gets them back before anyone can see it."""
    import zarr

    group: Any = zarr.open_group(draft, mode="r+", use_consolidated=False)
    for name, own in stored.variables.items():
        if dim in own.dims:
            group[name].resize(tuple({**own.sizes, dim: n_kept}.values()))


def _write_steps(draft: Any, results: xr.Dataset, dim: Hashable, *, is_new: bool) -> None:
    """Append the results to the draft, or begin it with them if it ``is_new``.

    A lazy result is computed in blocks of steps, so its chunks need not suit the store's.
    """
    n_steps = results.sizes[dim]
    length = max(1, HELD_VALUES * n_steps // sum(own.size for own in results.values()))
    for start in range(0, n_steps, length):
        block = results.isel({dim: slice(start, start + length)}).compute()
        if is_new and not start:
            block.to_zarr(draft, mode="w", encoding=_encoding(block, dim), consolidated=False)
        else:
            block.to_zarr(draft, append_dim=dim, consolidated=False)


def _encoding(block: xr.Dataset, dim: Hashable) -> dict[Hashable, dict[str, Any]]:
    encoding: dict[Hashable, dict[str, Any]] = {dim: {"chunks": (16 * _CHUNK_STEPS,)}}
    if block[dim].dtype.kind in "MmO":
        # Units that the first steps chose might be too coarse for later ones.
        epoch = "" if block[dim].dtype.kind == "m" else " since 1970-01-01"
        encoding[dim] |= {"units": f"seconds{epoch}", "dtype": "float64"}
    for name, own in block.items():
        if dim in own.dims:
            shape = tuple({**own.sizes, dim: _CHUNK_STEPS}.values())
            steps = int(np.clip(_CHUNK_BYTES * own.sizes[dim] // own.nbytes, 1, _CHUNK_STEPS))
            asked = tuple(steps if each == dim else "auto" for each in own.dims)
            chunks = normalize_chunks(asked, shape, 4 * _CHUNK_BYTES, own.dtype)
            encoding[name] = {"chunks": tuple(each[0] for each in chunks)}
    return encoding
