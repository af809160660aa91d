"""Give a model of stations alone a cell for each new station.

The new cells come last, so that the others keep their numbers, and stream states stay valid. Their
means and modes are kriged from the record's stations, and what kriging misses is their truncation.
This serves one variable only, since the cells of a second one would have to move.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import abridged, find_columns
from xsdeim.labels.sites.lists import SiteList, as_labels
from xsdeim.labels.sites.places import Places
from xsdeim.labels.sites.stations import Sites
from xsdeim.numerics.pod.modes import Modes


def with_stations(model: ModelContents, table: Any) -> tuple[ModelContents, Sites]:
    """The model with cells for those sites of the list that it lacks, and these as sites."""
    grid, known = model.grid, model.all_sensors
    listed = SiteList.of(grid, table, names_are_new=True)
    if listed.names is None:
        raise ValueError("The new stations need names. Give them a 'station' column.")
    is_new = [not known.sensor_index.knows(name) for name in listed.names.tolist()]
    names = listed.names[is_new]
    sites = Sites(len(known.cells) + np.arange(len(names)), names)
    if not len(names):
        return model, sites
    covariates = find_columns(listed.columns, [each.name for each in grid.covariates])
    columns = {
        n: own[np.array(is_new)]
        for n, own in listed.columns.items()
        if own.dtype.kind in "fiu" or n in covariates
    }
    places = Places.of(grid, xr.Dataset(coords=columns))
    heights = np.full(len(names), np.nan) if places.heights is None else places.heights.values
    points = np.column_stack([places.positions[0].points(), heights])
    if (
        is_lost := np.isnan(points[:, : None if model.terrain.has_heights(0) else -1]).any(axis=1)
    ).any():
        raise ValueError(
            f"The stations {abridged(names[is_lost].tolist())} lack a position or an elevation, "
            "which the model's own stations have. Give them one."
        )
    static = _longer_list(grid, known.labels, names, places, heights)
    if (lacks := np.isnan(places.covariates[0]).any(axis=1)).any():
        raise ValueError(
            f"The stations {abridged(names[lacks].tolist())} lack some of the model's covariates, "
            f"{[each.name for each in grid.covariates]}. Give them these."
        )
    return _grown(model, static, points, places.covariates[0]), sites


def _longer_list(
    grid: Grid, labels: list[Any], names: np.ndarray, places: Places, heights: np.ndarray
) -> xr.Dataset:
    """What else the record says of its stations is unknown for the new ones."""
    (dim,), own = grid.fields[0].space, grid.static.variables
    along = {name: each for name, each in own.items() if each.dims == (dim,)}
    added = dict(zip(places.positions[0].axes, places.positions[0].values, strict=True))
    if (name := find_heights(along)) is not None:
        added[name] = heights / in_km(name, along[name].copy(data=np.ones(len(labels)))).values[0]
    added |= {n: names for n, each in along.items() if as_labels(each.values).tolist() == labels}
    added.setdefault(dim, len(labels) + np.arange(len(names)))
    static = grid.static.pad({dim: (0, len(names))}, keep_attrs=True)
    for name in added.keys() & along.keys():
        values = np.concatenate([along[name].values, added[name]])
        static[name] = dim, values, along[name].attrs
    return static


def _grown(
    model: ModelContents, static: xr.Dataset, points: np.ndarray, covariates: np.ndarray
) -> ModelContents:
    basis, pod, terrain, count = model.basis, model.basis.pod, model.terrain, len(points)
    modes = np.asarray(basis.modes.stacks[0])
    mean, kriged, unseen = terrain.between_stations(pod.mean, modes, points, covariates)
    further = {
        "mean": mean,
        # All that is stored is in units of the field's spread, which must not change.
        "variance": np.full(count, basis.field_spread[0] ** 2),
        "truncation": unseen,
        "norm_weights": np.full(count, pod.norm_weights[pod.valid].mean()),
    }
    pod = replace(
        pod, **{name: np.append(getattr(pod, name), own) for name, own in further.items()}
    )

    def longer(grid: Grid) -> Grid:
        return replace(grid, static=static, fields=(replace(grid.fields[0], shape=pod.mean.shape),))

    basis = replace(
        basis,
        grid=longer(basis.grid),
        pod=pod,
        modes=Modes([np.hstack([modes, kriged.astype(modes.dtype)])]),
        transforms=replace(basis.transforms, grid=longer(basis.grid)),
    )
    on_grid: dict[str, Any] = {"grid": longer(model.grid), "valid": pod.valid, "varies": pod.varies}
    heights = None if terrain.heights is None else np.append(terrain.heights, points[:, -1])
    by_cell = None if terrain.covariates is None else np.vstack([terrain.covariates, covariates])
    if (residual := model.residual_model) is not None:
        residual = replace(residual, terrain=replace(terrain, basis=residual.basis, series=None))
    added = model.added and replace(model.added, network=replace(model.added.network, **on_grid))
    return replace(
        model,
        basis=basis,
        # A copy drops the covariances that it has kept for the cells by number.
        estimator=replace(model.estimator),
        network=replace(model.network, **on_grid),
        terrain=replace(
            terrain, basis=basis, elevation=heights, n_new=terrain.n_new + count, covariates=by_cell
        ),
        residual_model=residual and _grown(residual, static, points, covariates),
        added=added,
    )
