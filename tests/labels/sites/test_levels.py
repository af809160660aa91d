"""Sites and points find the same level, however it is named or counted."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, temperature

import xsdeim
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.points.nearest import containing_cells
from xsdeim.labels.sites.stations import locate_sites

FIELD = temperature(30, land=False)
N_CELLS = FIELD[0].size
DOWN = {"units": "m", "positive": "down"}


def layered(depths):
    field = FIELD.expand_dims(depth=depths, axis=1)
    return Grid.of(field.assign_coords(depth=("depth", depths, DOWN)), None, None)


def columns(name, level, attrs):
    corner = {n: xr.Variable("site", FIELD[n].values[:1]) for n in ("lat", "lon")}
    return corner | {name: xr.Variable("site", [level], attrs)}


def site_cell(grid, given):
    return locate_sites(grid, xr.Dataset(given), np.ones(grid.starts[-1], bool), [0]).cells


@pytest.mark.parametrize(
    ("name", "level", "attrs"),
    [
        ("depth", 19, {}),
        ("depth", -19, {"positive": "UP"}),
        ("z", 19, DOWN),
        ("z", -1900, {"units": "cm", "positive": "up"}),
    ],
)
def test_a_level_is_found_by_its_attributes(name, level, attrs):
    grid, given = layered([0.0, 10, 20, 50]), columns(name, level, attrs)
    assert site_cell(grid, given) == containing_cells(grid, grid.fields[0], given) == 2 * N_CELLS


@pytest.mark.parametrize(
    ("name", "level", "attrs"),
    [("depth", 1.0, {}), ("depth", np.nan, {}), ("alt", 400, {"units": "m", "positive": "up"})],
)
def test_a_lone_level_takes_what_is_near_it_or_states_no_depth(name, level, attrs):
    grid, given = layered([0.494]), columns(name, level, attrs)
    assert site_cell(grid, given) == containing_cells(grid, grid.fields[0], given) == 0


@pytest.mark.parametrize("name", ["depth", "z"])
def test_a_lone_level_does_not_take_the_deep(name):
    grid, given = layered([0.494]), columns(name, 200, DOWN)
    assert containing_cells(grid, grid.fields[0], given) == -1
    with pytest.raises(ValueError, match="outside the domain in depth"):
        site_cell(grid, given)


def test_elevations_stay_with_their_sensors(tmp_path):
    sites = pd.DataFrame({"lat": [45, 52], "lon": [-10, 0], "Elevation": [312.5, None]})
    FIELD.sdeim.fit(3, sensors=sites, estimator=QUICK).save(tmp_path / "model")
    sensors = xsdeim.open_model(tmp_path / "model").sensors
    np.testing.assert_array_equal(sensors.elevation, [312.5, np.nan])
    as_coordinate = sites.to_xarray().set_coords("Elevation")
    extended = FIELD.sdeim.pod(3).place_sensors(3, fixed=as_coordinate, method="variance")
    np.testing.assert_array_equal(extended.elevation, [312.5, np.nan, np.nan])


def test_a_site_halfway_between_two_levels_takes_the_first():
    grid = layered(np.arange(0.0, 400, 10))
    for level in range(39):
        assert site_cell(grid, columns("depth", 10 * level + 5, {})) == level * N_CELLS


def test_sites_and_points_agree_between_the_rows_of_a_mesh_with_thin_cells():
    axes = {"lat": [78.0, 80, 82], "lon": np.arange(20.0)}
    field = xr.DataArray(np.zeros((2, 3, 20)), axes, ("time", *axes))
    grid = Grid.of(field.stack(cell=["lat", "lon"]), "time", None)
    given = {"lat": xr.Variable("site", [80.9]), "lon": xr.Variable("site", [7.0])}
    assert site_cell(grid, given) == containing_cells(grid, grid.fields[0], given) == 27
