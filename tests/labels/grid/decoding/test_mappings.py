"""Sites and points in degrees, on grids that state only their mapping."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from synthetic import QUICK, anomalies

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.weights import cell_weights
from xsdeim.labels.points.nearest import containing_cells
from xsdeim.labels.sites.stations import describe_sites, locate_sites

STEPS = np.arange(-3.0, 4)
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
# One parallel near the origin keeps a degree at 111 km.
CONE = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 33.0,
    "latitude_of_projection_origin": 35.0,
    "longitude_of_central_meridian": 9.0,
    "false_easting": 400.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": np.float64(35786023),
    "longitude_of_projection_origin": np.float32(-75),
    "sweep_angle_axis": "x",
}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wkt(code):
    return {"spatial_ref": pyproj.CRS.from_epsg(code).to_wkt()}


def on_map(mapping, x, y, names=("x", "y"), **attrs):
    coords = {"time": pd.date_range("2001", periods=30), "crs": ((), 0, mapping)}
    coords |= {name: (name, own, attrs) for name, own in zip(names, (x, y), strict=True)}
    return xr.DataArray(anomalies(30, (7, 7)), coords, ("time", *names[::-1]), "u")


UTM = on_map(wkt(32632), 5e5 + 1e5 * STEPS, 1e5 * STEPS)
# Each site lies in the middle column, one row up: a degree is 111 km, or 0.0031 rad from orbit.
MAPS = {
    "geotiff": (on_map(wkt(4326), 10 + STEPS, 50 - STEPS), 49, 10),
    "rotated": (on_map(POLE, STEPS, STEPS, ("rlon", "rlat")), 51, 10),
    "utm": (UTM, 0.9, 9),
    "km": (on_map(wkt(32632), 500 + 100 * STEPS, 100 * STEPS, units="km"), 0.9, 9),
    "false origin in km": (on_map(CONE, 400 + 111 * STEPS, 111 * STEPS, units="km"), 36, 9),
    "microradians": (on_map(SATELLITE, 3100 * STEPS, 3100 * STEPS, units="microradian"), 1, -75),
    "satellite": (on_map(SATELLITE, 0.0031 * STEPS, 0.0031 * STEPS, units="rad"), 1, -75),
}


@pytest.mark.parametrize("kind", MAPS)
def test_sites_and_points_are_found_in_degrees_or_on_the_axes(kind):
    field, lat, lon = MAPS[kind]
    grid, cell = Grid.of(field, None, None), 4 * 7 + 3
    on_axes = {dim: field[dim].values[[n]] for dim, n in zip(field.dims[1:], (4, 3), strict=True)}
    for site in (on_axes, {"latitude": [lat], "longitude": [lon]}):
        sites = locate_sites(grid, site, np.ones(49, bool), [0])
        columns = {name: xr.Variable("point", own) for name, own in site.items()}
        assert sites.cells == containing_cells(grid, grid.fields[0], columns) == cell
    table = describe_sites(grid, sites)
    np.testing.assert_allclose([table.lat[0], table.lon[0]], [lat, lon], atol=0.02)
    assert table.distance.attrs["units"] == "km"


def test_only_a_plain_mapping_weighs_by_the_cosine():
    weights = cell_weights(Grid.of(MAPS["geotiff"][0], None, None), "area")[::7]
    np.testing.assert_allclose(weights, np.cos(np.radians(50 - STEPS)) / np.cos(np.radians(47)))
    with pytest.raises(ValueError, match="needs a cell measure or a latitude"):
        UTM.sdeim.pod(2, weights="area")


def test_degrees_as_x_and_y_are_noticed():
    field = on_map({}, 1e5 * STEPS, 1e5 * STEPS)
    with pytest.warns(UserWarning, match="origin.*degrees"):
        locate_sites(
            Grid.of(field, None, None), {"x": [3, 9], "y": [47, 52]}, np.ones(49, bool), [0]
        )


def test_points_are_refused_on_the_axes_of_another_map():
    model = UTM.sdeim.fit(3, 0, estimator=QUICK)

    def rebuilt(code, **position):
        coords = {"time": ("obs", UTM.time.values[:1]), "other": ((), 0, wkt(code))}
        coords |= {name: ("obs", [value]) for name, value in position.items()}
        return model.reconstruct(points=xr.Dataset({"u": ("obs", [1.0])}, coords))

    np.testing.assert_allclose(rebuilt(4326, lat=0.9, lon=9), rebuilt(32632, x=5e5, y=1e5))
    for code in (32633, 3857):
        with pytest.raises(ValueError, match="another grid"):
            rebuilt(code, x=5e5, y=1e5)


@pytest.mark.parametrize("kind", ["geotiff", "utm"])
def test_readings_in_degrees_give_their_sites_and_the_result_keeps_its_grid(kind):
    field, lat, lon = MAPS[kind]
    series = field[:, 4, 3].reset_coords(drop=True).expand_dims(station=["A"])
    readings = series.assign_coords(lat=("station", [lat]), lon=("station", [lon]))
    model = field.sdeim.fit(3, readings=readings, estimator=QUICK)
    result = model.reconstruct(readings)
    assert set(result.coords) == set(field.coords)
    np.testing.assert_allclose(model.observe(field)[:, 0], field[:, 4, 3])


@pytest.mark.parametrize(
    ("attrs", "cell"),
    [
        ({"refinement_level": 0, "indexing_scheme": "nested"}, 5),
        ({"healpix_nside": 2, "healpix_order": "ring"}, 14),
    ],
)
def test_healpix_cells_have_positions_and_equal_areas(attrs, cell):
    """The base cell 5 lies at 0 N 90 E, and the third of the third ring of 8 at 19.5 N 90 E."""
    size = 12 * attrs.get("healpix_nside", 1) ** 2
    crs = {"crs": ((), 0, {"grid_mapping_name": "healpix"} | attrs)}
    grid = Grid.of(xr.DataArray(np.ones((3, size)), crs, ("time", "cell")), None, None)
    sites = locate_sites(grid, {"lat": [15], "lon": [91]}, np.ones(size, bool), [0])
    assert sites.cells == cell
    assert (cell_weights(grid, "area") == 1).all()
