"""Network design: every constraint, with every method, on every kind of grid."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids_for_networks import GRIDS, haversine
from synthetic import QUICK, anomalies

from xsdeim.design.placement import PLACEMENTS

every_method = pytest.mark.parametrize("method", PLACEMENTS)
every_grid = pytest.mark.parametrize("kind", GRIDS)


@functools.cache
def basis_on(kind):
    return GRIDS[kind]().sdeim.pod(8)


def northing(kind):
    """A coordinate of the grid, and a value that halves it."""
    field = GRIDS[kind]()
    return (
        (field.y.drop_vars("y", errors="ignore"), "y", 4)
        if kind == "bare"
        else (field.lat, "lat", 46)
    )


def separations(table):
    if "lat" in table.coords:
        lat, lon = table.lat.values, table.lon.values
        apart = haversine(lat[:, None], lon[:, None], lat, lon)
    else:
        apart = np.hypot(*(np.subtract.outer(table[n].values, table[n].values) for n in "yx"))
    return apart[np.triu_indices(len(apart), 1)]


@every_grid
@every_method
def test_allowed_and_cost_move_sensors_to_either_half(kind, method):
    place = functools.partial(basis_on(kind).place_sensors, 4, method=method)
    north, name, middle = northing(kind)
    assert (place(allowed=north > middle)[name] > middle).all()
    assert (place(allowed=north < middle)[name] < middle).all()
    assert (place(cost=xr.where(north > middle, 1, 1e5))[name] > middle).all()
    assert (place(cost=xr.where(north < middle, 1, np.nan))[name] < middle).all()


@every_grid
@every_method
def test_min_distance_holds_also_against_fixed_sensors(kind, method):
    place = functools.partial(basis_on(kind).place_sensors, method=method)
    free = place(5)
    least = max(1.05 * separations(free).min(), 3 if kind == "bare" else 900)
    spaced = place(5, min_distance=least, fixed=free.isel(sensor=[0]))
    assert separations(spaced).min() >= least * (1 - 1e-5)


@every_grid
@every_method
def test_a_site_list_survives_csv_and_stays_first_when_fixed(kind, method):
    place = functools.partial(basis_on(kind).place_sensors, method=method)
    first = place(4)
    sites = pd.read_csv(io.StringIO(first.to_dataframe().to_csv()))
    more = place(6, fixed=sites)
    xr.testing.assert_allclose(more.isel(sensor=slice(4))[list(first)], first)
    np.testing.assert_allclose(more.distance, 0, atol=1e-6)
    assert not more.coords.to_dataset().to_dataframe().duplicated().any()
    assert (np.diff(more.explained_variance) > 0).all()


@every_grid
def test_a_model_on_placed_sensors_reproduces_them(kind):
    field, basis = GRIDS[kind](), basis_on(kind)
    model = field.sdeim.fit(basis=basis, sensors=basis.place_sensors(4), estimator=QUICK)
    readings = model.observe(field.isel(time=slice(5)))
    rebuilt = model.reconstruct(readings)
    np.testing.assert_allclose(model.observe(rebuilt), readings)
    long = readings.rename("value").to_dataframe().reset_index()
    np.testing.assert_allclose(model.observe(model.reconstruct(long)), readings)


def test_explained_variance_is_that_of_a_regression_on_the_sensors():
    field = xr.DataArray(anomalies(200, (30,), rank=6, noise=0), dims=("time", "x"))
    table = field.sdeim.pod(6).place_sensors(3)
    centred = (field - field.mean("time")).values
    for count in (1, 2, 3):
        sensors = centred[:, table.x.values[:count]]
        left = np.linalg.lstsq(sensors, centred, rcond=None)[1].sum() / (centred**2).sum()
        assert table.explained_variance[count - 1] == pytest.approx(1 - left, abs=1e-3)


@every_method
@pytest.mark.parametrize("variable", ["temp", "ssh"])
def test_only_measured_variables_get_sensors(method, variable):
    table = basis_on("dataset").place_sensors(4, method=method, measured=variable)
    assert set(table["variable"].values) == {variable}


@every_method
def test_a_fixed_sensor_may_lie_where_new_ones_may_not(method):
    allowed = GRIDS["regular"]().lat < 46
    table = basis_on("regular").place_sensors(
        3, method=method, allowed=allowed, fixed={"lat": 58, "lon": 2}
    )
    assert (table.lat < 46).values.tolist() == [False, True, True]


@every_method
def test_constraints_are_aligned_by_label(method):
    cost = (GRIDS["regular"]()[0] - 280) ** 8
    place = functools.partial(basis_on("regular").place_sensors, 4, method=method)
    xr.testing.assert_identical(place(cost=cost.T[::-1, ::-1]), place(cost=cost))


@every_method
def test_min_distance_reaches_round_a_circle_of_longitude(method):
    field = xr.DataArray(anomalies(40, (36,)), {"lon": np.arange(0, 360, 10)}, ("time", "lon"))
    place = functools.partial(field.sdeim.pod(4).place_sensors, 2, method=method, fixed={"lon": 0})
    assert place(min_distance=175).lon[1] == 180


@every_method
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"min_distance": 9000}, ValueError, "Only 1 of the 3 sensors"),
        ({"min_distance": -1}, ValueError, "min_distance"),
        ({"allowed": lambda lat: lat > 90}, ValueError, "more than the 0 valid cells"),
        ({"allowed": lambda lat: lat}, TypeError, "must be boolean"),
        ({"cost": lambda lat: -lat}, ValueError, "negative"),
        ({"cost": lambda lat: lat[1:]}, ValueError, "another grid"),
        ({"fixed": {"lat": [46, 50, 54, 58], "lon": 2}}, ValueError, "4 sensors are fixed"),
        ({"measured": "wind"}, ValueError, "'wind'.*sst"),
    ],
)
def test_impossible_designs_are_refused(method, options, error, message):
    lat = GRIDS["regular"]().lat
    options = {name: value(lat) if callable(value) else value for name, value in options.items()}
    with pytest.raises(error, match=message):
        basis_on("regular").place_sensors(3, method=method, **options)


@every_method
def test_a_constraint_need_only_fit_the_measured_variables(method):
    depth = GRIDS["dataset"]().depth
    place = functools.partial(basis_on("dataset").place_sensors, 3, method=method, measured="temp")
    assert set(place(allowed=depth == 50).depth.values) == {50}
    assert set(place(cost={"temp": xr.where(depth > 50, 1, np.nan)}).depth.values) == {200}
