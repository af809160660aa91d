import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, anomalies

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.weights import cell_weights

LAT_EDGES, LON_EDGES = np.array([-90.0, -60, -10, 0, 45, 90]), np.array([-20.0, 10, 30, 90, 100])
BANDS = np.diff(np.sin(np.radians(LAT_EDGES)))


def pairs(edges):
    return np.column_stack([edges[:-1], edges[1:]])


def bounded(north=LAT_EDGES, east=LON_EDGES):
    lat, lon = pairs(north), pairs(east)
    return xr.Dataset(
        {
            "tas": (("time", "lat", "lon"), anomalies(40, (len(lat), len(lon)))),
            "lat_edges": (("lat", "nv"), lat),
            "lon_edges": (("lon", "nv"), lon % 360),
        },
        {
            "lat": ("lat", lat.mean(axis=1), {"bounds": "lat_edges"}),
            "lon": ("lon", lon.mean(axis=1) % 360, {"bounds": "lon_edges"}),
        },
    )


def assert_areas(data, expected):
    grid = Grid.of(data, None, None)
    expected = np.broadcast_to(expected, grid.fields[0].shape).ravel()
    np.testing.assert_allclose(
        cell_weights(grid, "area"), expected / np.nanmax(expected), rtol=2e-4
    )


def cosine(latitude):
    return np.cos(np.radians(latitude.values))[:, None]


def test_bounds_give_exact_areas_across_the_meridian():
    assert_areas(bounded(), np.outer(BANDS, np.diff(LON_EDGES)))


@pytest.mark.parametrize("garbage", [[0, 7e-310], [0, 0], [np.nan, np.nan], [1e36, 1e36], [1, 2]])
def test_garbage_bounds_are_ignored(garbage):
    data = bounded()
    data["lat_edges"][:] = data["lon_edges"][:] = garbage
    assert_areas(data, cosine(data.lat))


def test_the_named_cell_measure_comes_first():
    data, area = bounded(), np.arange(1.0, 21).reshape(5, 4)
    data["other_area"] = ("lat", "lon"), area[::-1], {"standard_name": "cell_area"}
    assert_areas(data, area[::-1])
    data["areacella"] = ("lon", "lat"), np.where(area == 1, 1e20, area).T, {"_FillValue": 1e20}
    data["tas"].attrs["cell_measures"] = "volume: volcello area: areacella"
    assert_areas(data, np.where(area == 1, np.nan, area))


@pytest.mark.parametrize("units", ["degrees", "radian"])
def test_polygons_of_a_mesh(units):
    north, east = 60 + np.array([0, 0.1, 0.4, 0.5]), np.array([-0.3, -0.1, 0.2])
    corners = {
        "lat": np.repeat(pairs(north)[:, [0, 0, 1, 1]], 2, axis=0),
        "lon": np.tile(pairs(east)[:, [0, 1, 1, 0]], (3, 1)),
    }
    data = xr.Dataset({"tas": (("time", "cell"), anomalies(5, (6,)))})
    for name, values in corners.items():
        values = np.radians(values) if units == "radian" else values
        data.coords[name] = "cell", values.mean(axis=1), {"bounds": f"{name}_v", "units": units}
        data[f"{name}_v"] = ("cell", "nv"), np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan)
    assert_areas(data, np.outer(np.diff(np.sin(np.radians(north))), np.diff(east)).ravel())


def test_a_rotated_grid_uses_its_own_latitude():
    field = bounded().tas.rename(lat="rlat", lon="rlon")
    field = field.assign_coords(lat=(("rlat", "rlon"), np.linspace(40, 80, 20).reshape(5, 4)))
    with pytest.warns(UserWarning, match="curvilinear.*cosine"):
        assert_areas(field, np.cos(np.radians(field.lat.values)))
    field.rlat.attrs["standard_name"] = "grid_latitude"
    assert_areas(field, cosine(field.rlat))


def test_weighted_modes_match_xeofs():
    xeofs = pytest.importorskip("xeofs")
    field = bounded().tas.assign_coords(time=range(40))
    reference = xeofs.single.EOF(n_modes=4, use_coslat=True, solver="full").fit(field, "time")
    basis = field.sdeim.pod(4, weights="area")
    np.testing.assert_allclose(basis.explained_variance_ratio, reference.explained_variance_ratio())
    # xeofs reports the modes of the weighted field.
    ours, theirs = xr.align(basis.modes * np.sqrt(basis.weights), reference.components())
    np.testing.assert_allclose(abs(xr.dot(ours, theirs, dim=["lat", "lon"])), 1)


def test_the_poles_are_reconstructed():
    field = bounded().tas.assign_coords(lat=np.linspace(-90, 90, 5, dtype="f4"))
    for weights in ("area", np.cos(np.radians(field.lat))):
        error = field.sdeim.pod(10, weights=weights).project(field) - field
        assert abs(error.values).max() < 0.5 * abs(field).max()


@pytest.mark.parametrize("placement", ["sdeim", "variance", "cpqr"])
def test_sensors_serve_the_cells_that_count(placement):
    west, east = anomalies(80, (4, 4), seed=1), 3 * anomalies(80, (4, 4), seed=2)
    field = xr.DataArray(np.dstack([west, east]), {"x": range(8)}, ("time", "y", "x"))
    options = {"placement": placement, "estimator": QUICK}
    assert (field.sdeim.fit(4, 2, **options).sensors.x >= 4).all()
    weighted = field.sdeim.fit(4, 2, weights=xr.where(field.x < 4, 1, 1e-6), **options)
    assert (weighted.sensors.x < 4).all()


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ("coslat", ValueError, 'must be "area"'),
        (np.ones(5), TypeError, "not ndarray"),
        (xr.DataArray([1, 1, -1, 1, 1], dims="lat"), ValueError, "not negative"),
        (xr.DataArray([1, 1, np.inf, 1, 1], dims="lat"), ValueError, "finite"),
        (xr.DataArray([1, 1, np.nan, 1, 1], dims="lat"), ValueError, "NaN on cells"),
    ],
)
def test_bad_weights_are_refused(weights, error, message):
    with pytest.raises(error, match=message):
        bounded().sdeim.pod(2, weights=weights)


def test_area_needs_a_latitude():
    with pytest.raises(ValueError, match="needs a cell measure or a latitude"):
        bounded().tas.rename(lat="y").sdeim.pod(2, weights="area")
