"""Latitude and longitude as ocean, weather and mesh models write them."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, temperature

import xsdeim
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.labels.grid.weights import cell_weights
from xsdeim.labels.sites.stations import locate_sites

REGULAR = temperature(30, land=False)
SITE = {"lat": [50.3], "lon": [-1.5]}
CELL = 5 * 12 + 7

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def curvilinear(north="lat", east="lon"):
    lat, lon = (each.values for each in xr.broadcast(REGULAR.lat, REGULAR.lon))
    field = REGULAR.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return field.assign_coords({north: (("y", "x"), lat), east: (("y", "x"), lon)})


def repeated(field):
    coords = {n: field[n].variable.set_dims(field.sizes).copy() for n in ("XLAT", "XLONG")}
    return field.assign_coords(coords)


def mesh(north, east, convert=np.asarray, **attrs):
    flat = REGULAR.stack(cell=["lat", "lon"])
    coords = {
        name: ("cell", convert(flat[own].values), attrs)
        for name, own in ((north, "lat"), (east, "lon"))
    }
    return xr.DataArray(flat.values, {"time": flat.time, **coords}, flat.dims, "sst")


def grid_of(data):
    return Grid.of(data, None, None).loaded()


def cell_of(data, site=SITE):
    grid = grid_of(data)
    return locate_sites(grid, site, np.ones(grid.starts[-1], bool), [0]).cells.item()


FORMS = {
    "WRF": lambda: repeated(curvilinear("XLAT", "XLONG")),
    "WRF on dask": lambda: repeated(curvilinear("XLAT", "XLONG")).chunk(time=7),
    "WRF as data variables": lambda: repeated(curvilinear("XLAT", "XLONG")).reset_coords(),
    "data variables": lambda: curvilinear().reset_coords(),
    "MPAS": lambda: mesh("latCell", "lonCell", np.radians).reset_coords(),
    "degrees called radians": lambda: mesh("lat", "lon", units="radian"),
}


@pytest.mark.parametrize("form", FORMS)
def test_sites_are_found_and_another_domain_is_refused(form):
    data = FORMS[form]()
    grid = grid_of(data)
    assert [field.name for field in grid.fields] == ["sst"]
    assert cell_of(data) == CELL
    read_record(grid, data)
    moved, east = data.copy(deep=True), grid.geographic(grid.fields[0])[1]
    moved[east] = moved[east].variable + 0.5
    with pytest.raises(ValueError, match=f"another grid.*{east}"):
        read_record(grid, moved)


def test_a_variable_may_come_without_the_positions_that_lay_beside_it(tmp_path):
    data = curvilinear().reset_coords()
    data.sdeim.fit(4, 2, estimator=QUICK).save(tmp_path / "model.zarr")
    model = xsdeim.open_model(tmp_path / "model.zarr")
    xr.testing.assert_identical(model.observe(data.sst), model.observe(data))


def test_positions_under_other_names_must_agree():
    labels = {"y": np.arange(9), "x": np.arange(12)}
    grid = grid_of(curvilinear().assign_coords(labels))
    other = curvilinear("nav_lat", "nav_lon").assign_coords(labels)
    read_record(grid, other)
    with pytest.raises(ValueError, match="another grid"):
        read_record(grid, other.assign_coords(nav_lat=other.nav_lat - 20))


def test_the_same_axes_under_another_pole_are_refused():
    def rotated(pole):
        field = REGULAR.rename(lat="rlat", lon="rlon").assign_attrs(grid_mapping="crs")
        return field.assign_coords(crs=((), 0, {"grid_north_pole_longitude": pole}))

    read_record(grid_of(rotated(-162)), rotated(198.0))
    with pytest.raises(ValueError, match="another grid.*grid_north_pole_longitude"):
        read_record(grid_of(rotated(-162)), rotated(83))


@pytest.mark.parametrize("where", ["attrs", "encoding"])
def test_each_variable_lies_at_the_positions_that_it_names(where, tmp_path):
    field = curvilinear("TLAT", "TLONG")
    field = field.assign_coords(ULAT=field.TLAT + 4, ULONG=field.TLONG + 4)
    data = xr.Dataset({"TEMP": field, "UVEL": field**2})
    getattr(data.TEMP, where)["coordinates"] = "TLONG TLAT time"
    getattr(data.UVEL, where)["coordinates"] = "ULONG ULAT time"
    assert (cell_of(data.TEMP), cell_of(data.UVEL)) == (CELL, CELL - 13)
    data.sdeim.fit(4, sensors=SITE, estimator=QUICK).save(tmp_path / "model.zarr")
    model = xsdeim.open_model(tmp_path / "model.zarr")
    assert model.sensors.TLAT.values.tolist() == [50, 46]
    point = SITE | {"time": REGULAR.time[0].values, "UVEL": data.UVEL[0, 4, 6].item() + 100}
    result = model.reconstruct(points=point)
    np.testing.assert_allclose(result.UVEL[0, 4, 6], point["UVEL"])
    result.to_netcdf(tmp_path / "result.nc")
    assert cell_of(xr.load_dataset(tmp_path / "result.nc").UVEL) == CELL - 13


def test_areas_do_not_follow_the_order_of_the_variables():
    data = REGULAR.to_dataset().assign(areacella=REGULAR.lat * 1, areacello=REGULAR.lat**2)
    one, other = (cell_weights(grid_of(data[list(data)[::n]]), "area") for n in (1, -1))
    np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("blanks", [(0, 0), (-1, -1), (1e20, 1e20), (-99, -999)])
def test_land_without_positions_has_no_place_and_no_area(blanks):
    field = curvilinear("nav_lat", "nav_lon")
    for name, blank in zip(("nav_lat", "nav_lon"), blanks, strict=True):
        field[name].values = np.where(np.indices((9, 12)).max(axis=0) < 3, blank, field[name])
    assert cell_of(field) == CELL
    for site in ({"lat": [0], "lon": [0]}, {"lat": [20], "lon": [-18]}):
        with pytest.raises(ValueError, match="outside the domain"):
            cell_of(field, site)
    with pytest.warns(UserWarning, match="curvilinear"):
        weights = cell_weights(grid_of(field), "area").reshape(9, 12)
    assert (weights[:3, :3] == 0).all()
    assert (weights[3:] > 0).all()
    xr.testing.assert_identical(field.sdeim.pod(2).mean.nav_lat, field.nav_lat)


def test_areas_on_a_mesh():
    flat = mesh("lat", "lon")
    cosines = np.cos(np.radians(flat.lat.values))
    np.testing.assert_allclose(cell_weights(grid_of(flat), "area"), cosines / cosines.max())
    scattered = flat.assign_coords(lat=flat.lat + np.linspace(0, 1, 108))
    with pytest.warns(UserWarning, match="mesh.*same area"):
        assert (cell_weights(grid_of(scattered), "area") == 1).all()
    areas = np.linspace(0.5, 1, 108)
    measured = scattered.to_dataset().assign(areaCell=("cell", areas))
    np.testing.assert_allclose(cell_weights(grid_of(measured), "area"), areas)


def test_radians_without_units_are_doubted():
    field = REGULAR.assign_coords(lat=np.linspace(-1.4, 1.4, 9), lon=np.linspace(0, 5.8, 12))
    with pytest.warns(UserWarning, match="radian"):
        cell_weights(grid_of(field), "area")


def test_positions_that_move_stay_fields():
    tracks = xr.Dataset({name: mesh("a", "b") for name in ("sst", "lat", "lon")})
    assert [field.name for field in grid_of(tracks).fields] == ["sst", "lat", "lon"]
