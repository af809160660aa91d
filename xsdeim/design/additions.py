"""Choose further sites for a model's network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.contents.probes import in_own_units
from xsdeim.design.networks import Served, layers_at, served_goals
from xsdeim.labels.grid.geometry import Geometry, distances, proximity_rule
from xsdeim.labels.grid.heights import find_heights
from xsdeim.labels.names import abridged
from xsdeim.labels.readings.noise import is_noise_by_sensor, noise_by_field, noise_by_sensor
from xsdeim.labels.sites.places import Places
from xsdeim.labels.sites.stations import Sites, cell_coordinates, describe_sites, locate_sites
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.checks import check_count, check_number
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.placement.additions import Additions, add_greedily
from xsdeim.numerics.placement.goals import MOST_CELLS, Goal

# Without candidates, the choice is among so many cells or places.
_MOST_CANDIDATES = 2048


@dataclass(frozen=True)
class _Candidates:
    """Their ``table`` along ``sensor``, and for a goal of one field their cells and locations.

    ``near`` marks those within a distance of one of them, or of the model's sensors for None.
    """

    table: xr.Dataset
    cells: Callable[[int], np.ndarray]
    locate: Callable[[Served], Locations]
    near: Callable[[int | None, float], np.ndarray]


def place_further(
    model: ModelContents,
    n_sensors: int,
    candidates: Any,
    at: Any,
    target: Any,
    noise: Any,
    min_distance: Any,
) -> xr.Dataset:
    """See `Model.place_sensors`."""
    count, grid = check_count("n_sensors", n_sensors), model.grid
    least = 0 if min_distance is None else check_number("min_distance", min_distance, zero=True)
    places = None if at is None else Places.of(grid, at)
    if model.is_of_stations:
        offered, places = _at_places(model, candidates, places, target)
    else:
        offered = _in_cells(model, candidates)
    if count > offered.table.sizes["sensor"]:
        raise ValueError(
            f"n_sensors={count} is more than the {offered.table.sizes['sensor']} sites on offer. "
            "Ask for fewer sensors."
        )
    with limit_blas():
        purpose, served = served_goals(model, places, target, MOST_CELLS)
        goals = []
        for own, number in zip(served, purpose.fields, strict=True):
            cells = offered.cells(number)
            spread = _noise(model, offered.table, cells, noise)
            if own.layer is None:
                spread = spread * (model.residual_model or model).basis.cell_table["scale"][cells]
            goals.append(Additions(own.aim, offered.locate(own), spread**2))
        is_free = ~offered.near(None, least)
        rows, losses = add_greedily(goals, count, is_free, lambda row: offered.near(row, least))
    errors = np.sqrt(losses) * [[own.unit] for own in served]
    long_name = "expected RMSE of {} with the new sensors up to this one"
    labelled = purpose.label("expected_error", long_name, errors, _slopes(model))
    chosen = offered.table.isel(sensor=rows).assign(labelled)
    if candidates is None:
        names = (
            f"new-{n}"
            for n in range(1, 2**30)
            if not model.all_sensors.sensor_index.knows(f"new-{n}")
        )
        chosen = chosen.assign_coords(sensor=[next(names) for _ in rows])
    return chosen


def _in_cells(model: ModelContents, given: Any) -> _Candidates:
    grid, pod = model.grid, model.basis.pod
    if given is None:
        sites = Sites(Goal.of(1.0 * pod.varies, is_index=False, most=_MOST_CANDIDATES).cells)
    else:
        sites = locate_sites(grid, given, pod.valid, list(range(len(grid.fields))), pod.varies)
    table = describe_sites(grid, sites).drop_vars(["distance", "snap_distance"], errors="ignore")
    for name, stated in () if sites.positions is None else sites.positions.items():
        table = table.assign_coords({name: ("sensor", stated.to_numpy(), table[name].attrs)})
    basis, rules = (model.residual_model or model).basis, cache(partial(proximity_rule, grid))

    def near(row: int | None, least: float) -> np.ndarray:
        others = model.all_sensors.cells if row is None else sites.cells[[row]]
        marks = (rules(least)(cell, sites.cells) for cell in others.tolist() if least)
        return reduce(np.logical_or, marks, np.zeros(len(sites.cells), bool))

    return _Candidates(table, lambda _: sites.cells, lambda _: basis.cells(sites.cells), near)


def _at_places(
    model: ModelContents, given: Any, at: Places | None, target: Any
) -> tuple[_Candidates, Places]:
    """The candidates, and the places to be known. Each stands in for the other if that is None."""
    offered = at if given is None else Places.of(model.grid, given)
    if offered is None or (at is None and target is not None):
        raise ValueError(
            "A model of stations alone knows no area. Give at=, the places that are to be known, "
            "on which any target lies too."
        )
    at = at or offered
    if at.heights is None or offered.heights is None:
        at, offered = replace(at, heights=None), replace(offered, heights=None)
    (layer,), places = layers_at(model, offered, 0)
    assert layer.surface is not None
    is_usable, stations = np.isfinite(places).all(axis=1), layer.surface.sources.places[:, :-1]
    most = _MOST_CANDIDATES if given is None else len(places)
    rows = Goal.of(1.0 * is_usable, is_index=False, most=most).cells
    coords = cell_coordinates(offered.grid, rows)
    dim, *others = offered.positions[0].sizes
    labels = np.arange(len(rows)) if others else coords.pop(dim)[1]
    table = xr.Dataset(coords={"sensor": labels} | coords)
    if offered.heights is not None and find_heights(table.variables) is None:
        table.coords["elevation"] = "sensor", 1000 * places[rows, -1], {"units": "m"}
    if given is not None and len(offered.positions[0].sizes) == 1 and not is_usable.all():
        lost = offered.grid.static[dim].values[~is_usable].tolist()
        warn(f"Leaving out the candidates {abridged(lost)}, which lack a position or a height.")
    places, length = places[rows], Geometry.of(offered.positions[0].axes).length

    def locate(own: Served) -> Locations:
        assert own.layer is not None
        assert own.layer.surface is not None
        sources = own.layer.surface.sources
        return sources.locate(places, len(sources) + len(own.aim.locations))

    def near(row: int | None, least: float) -> np.ndarray:
        others = stations if row is None else places[[row], :-1]
        marks = (length(distances(places[:, :-1], each)) < least for each in others if least)
        return reduce(np.logical_or, marks, np.zeros(len(places), bool))

    return _Candidates(table, lambda n: np.full(len(rows), model.grid.starts[n]), locate, near), at


def _noise(model: ModelContents, table: xr.Dataset, cells: np.ndarray, noise: Any) -> np.ndarray:
    """By default that of the model's typical sensor."""
    if is_noise_by_sensor(model.grid, noise):
        return np.asarray(noise_by_sensor(model.grid, table, cells, noise))
    by_field = model.point_noise if noise is None else noise_by_field(model.grid, noise)
    return by_field[model.grid.owners(cells)]


def _slopes(model: ModelContents) -> np.ndarray:
    """For each field, how far it varies in its own units for each of the transformed field's."""
    cells, values = model.series.cells.numbers, model.series.values
    owners, slopes = model.grid.owners(cells), np.ones(len(model.grid.fields))
    for number in np.flatnonzero(model.transforms.applies).tolist():
        amounts = in_own_units(model.basis, cells[owners == number], values[:, owners == number])
        slopes[number] = amounts.std() / (model.transforms[number].forward(amounts).std() or 1)
    return slopes
