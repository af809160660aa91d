"""Estimates at other places and heights than a grid's cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, coverage, mountains, rmse

import xsdeim

STATIONS, TRUTH, OROGRAPHY = mountains()
COARSE, LOW = TRUTH[:, ::2, ::2], OROGRAPHY[::2, ::2]


@pytest.fixture(scope="module")
def alpine():
    return COARSE[:60].sdeim.fit(n_sensors=40, estimator=QUICK, elevation=LOW)


@pytest.fixture(scope="module")
def readings(alpine):
    return alpine.observe(COARSE[60:])


@pytest.mark.parametrize("chunks", [None, {"time": 7, "lat": 4}])
def test_the_own_cells_give_the_plain_result(model, held_out, chunks):
    readings = model.observe(held_out)
    for estimate in (model.reconstruct, model.standard_error):
        there = estimate(readings, at=held_out[0], chunks=chunks)
        xr.testing.assert_allclose(there, estimate(readings), atol=1e-9)
        assert (there.chunks is None) == (chunks is None)
    xr.testing.assert_allclose(model.sample(readings, 3, at=held_out), model.sample(readings, 3))


def test_heights_beat_bilinear_interpolation_with_a_fixed_lapse_rate(alpine, readings):
    plain = alpine.reconstruct(readings).interp_like(OROGRAPHY)
    lapsed = plain - 6.5e-3 * (OROGRAPHY - LOW.interp_like(OROGRAPHY))
    field = alpine.reconstruct(readings, at=OROGRAPHY)
    assert rmse(field, TRUTH[60:]) < 0.5 * rmse(lapsed, TRUTH[60:])
    assert coverage(field, alpine.standard_error(readings, at=OROGRAPHY), TRUTH[60:]) > 0.85


def test_without_heights_it_is_plain_regridding(model, held_out):
    readings = model.observe(held_out)
    sites = pd.DataFrame({"name": ["A", "B"], "lat": [48.0, 55], "lon": [352.0, 3.5]})
    field = model.reconstruct(readings, at=sites)
    assert field.dims == ("time", "station")
    assert field.station.values.tolist() == ["A", "B"]
    north, east = xr.DataArray([48, 55], dims="station"), xr.DataArray([-8, 3.5], dims="station")
    expected = model.reconstruct(readings).interp(lat=north, lon=east)
    np.testing.assert_allclose(field, expected, atol=0.15)


@pytest.mark.parametrize(("factor", "units"), [(1 / 0.3048, "ft"), (9.80665, "m**2 s**-2")])
def test_feet_and_geopotential_are_converted(alpine, readings, factor, units):
    other = (OROGRAPHY * factor).assign_attrs(units=units)
    expected = alpine.reconstruct(readings, at=OROGRAPHY)
    xr.testing.assert_allclose(alpine.reconstruct(readings, at=other), expected, atol=1e-4)


def test_a_height_above_the_ground_is_no_elevation():
    model = COARSE[:60].assign_coords(height=2.0).sdeim.fit(n_sensors=5, estimator=QUICK)
    with pytest.warns(UserWarning, match="knows no heights"):
        model.reconstruct(model.observe(COARSE[60:]), at=OROGRAPHY)


def test_lazy_places_give_a_lazy_result_whatever_the_chunks(alpine, readings):
    expected = alpine.reconstruct(readings, at=OROGRAPHY)
    assert alpine.reconstruct(readings, at=OROGRAPHY.chunk(lat=8)).chunks is not None
    tiled = alpine.reconstruct(readings, at=OROGRAPHY, chunks={"time": 9, "lat": 8, "lon": 10})
    xr.testing.assert_allclose(tiled, expected, atol=1e-4)


def test_a_curvilinear_grid_keeps_its_own_dimensions(alpine, readings):
    lat, lon = (each.values for each in xr.broadcast(OROGRAPHY.lat, OROGRAPHY.lon))
    coords = {"latitude": (("y", "x"), lat), "longitude": (("y", "x"), lon)}
    grid = xr.Dataset({"HSURF": (("y", "x"), OROGRAPHY.values)}, coords)
    field = alpine.reconstruct(readings, at=grid)
    assert field.dims == ("time", "y", "x")
    np.testing.assert_allclose(field, alpine.reconstruct(readings, at=OROGRAPHY), atol=1e-4)


def test_levels_stay_and_land_is_masked(train, held_out):
    def layered(field):
        return xr.concat([field, 2 * field], pd.Index([0, 50], name="depth")).transpose("time", ...)

    model = layered(train).sdeim.fit(10, 4, estimator=QUICK)
    sites = {"lat": [50.0, 30], "lon": [0.0, -30]}
    field = model.reconstruct(model.observe(layered(held_out)), at=sites)
    assert field.dims == ("time", "depth", "station")
    np.testing.assert_allclose(field[:, 1, 0], 2 * field[:, 0, 0], rtol=1e-4)
    assert field[:, :, 1].isnull().all()


def test_a_station_above_its_cell_is_corrected_without_any_history(tmp_path):
    sites = STATIONS.coords.to_dataset().drop_vars("time").to_dataframe().reset_index()
    errors = []
    for table in (sites, sites.drop(columns="elevation")):
        COARSE[:60].sdeim.fit(sensors=table, estimator=QUICK, elevation=LOW, noise=0.1).save(
            tmp_path / "model.zarr", overwrite=True
        )
        model = xsdeim.open_model(tmp_path / "model.zarr")
        errors.append(rmse(model.reconstruct(STATIONS[60:], screen=False), COARSE[60:]))
    assert errors[0] < 0.5 * errors[1]


def test_points_bring_their_heights():
    model = COARSE[:60].sdeim.fit(n_sensors=0, elevation=LOW)
    points = STATIONS[60:].to_dataframe().reset_index().assign(noise=0.1)
    errors = [
        rmse(model.reconstruct(points=table, screen=False), COARSE[60:])
        for table in (points, points.drop(columns="elevation"))
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (xr.DataArray(np.zeros((3, 3))), "does not say where it lies"),
        (OROGRAPHY[:0], "holds no place"),
        ({"lat": [120.0], "lon": [45.0]}, "latitudes beyond 90"),
        (OROGRAPHY.assign_attrs(units="K"), "neither a length nor a geopotential"),
    ],
)
def test_bad_places_are_named(alpine, readings, at, message):
    with pytest.raises(ValueError, match=message):
        alpine.reconstruct(readings, at=at)
