"""Sites snap to the nearest valid cell, on every kind of grid."""

import numpy as np
import pytest
import xarray as xr
from grids_for_networks import GEOGRAPHIC, GRIDS, haversine
from synthetic import anomalies, temperature


def snap(field, **site):
    return field.sdeim.pod(3).place_sensors(1, fixed=site, method="variance").isel(sensor=0)


def on_grid(**coords):
    shape = tuple(map(len, coords.values()))
    return xr.DataArray(anomalies(12, shape), coords, ("time", *coords))


@pytest.mark.parametrize("kind", GEOGRAPHIC)
@pytest.mark.parametrize("turn", [0, 360])
def test_the_cell_and_distance_agree_with_a_search_by_haversine(kind, turn):
    field = GRIDS[kind]()
    rng = np.random.default_rng(0)
    sites = {"lat": rng.uniform(42, 58, 12), "lon": rng.uniform(-20, 8, 12) + turn}
    table = field.sdeim.pod(3).place_sensors(12, method="variance", fixed=sites | {"depth": 0})
    for lat, lon, distance in zip(*sites.values(), table.distance.values, strict=True):
        apart = haversine(lat, lon, field.lat, field.lon).where(field.notnull())
        assert distance == pytest.approx(float(apart.min()), rel=1e-5)
    moved = haversine(sites["lat"], sites["lon"], table.lat.values, table.lon.values)
    np.testing.assert_allclose(table.distance, moved, rtol=1e-5)
    assert table.distance.attrs["units"] == "km"


@pytest.mark.parametrize(
    ("longitudes", "site", "expected"),
    [
        (np.arange(0, 360, 10), -3, 0),
        (np.arange(0, 360, 10), 357, 0),
        (np.arange(0, 360, 10), -171, 190),
        (np.arange(-180, 180, 10), 178, -180),
        (np.arange(-180, 180, 10), 341, -20),
        ([160, 170, 180, -170, -160], 188, -170),
    ],
)
def test_either_longitude_convention_and_the_date_line(longitudes, site, expected):
    assert snap(on_grid(lat=[-10, 0, 10], lon=longitudes), lat=1, lon=site).lon == expected
    assert snap(on_grid(lon=longitudes), Longitude=site).lon == expected


def test_a_coastal_site_moves_to_the_sea_and_one_far_inland_is_an_error():
    field = temperature(12, 17, 23)
    assert snap(field, lat=38.2, lon=-28).lat == 40
    with pytest.raises(ValueError, match="site 'Madrid'.*masked area"):
        snap(field, name="Madrid", lat=30, lon=-30)


@pytest.mark.parametrize("kind", GEOGRAPHIC)
def test_a_site_outside_the_domain_is_named(kind):
    with pytest.raises(ValueError, match="site 'Far'.*outside the domain"):
        snap(GRIDS[kind](), name="Far", lat=75, lon=0, depth=0)


@pytest.mark.parametrize("kind", GEOGRAPHIC)
def test_half_a_position_is_not_enough(kind):
    with pytest.raises(ValueError, match="Cannot locate the site 'A'"):
        snap(GRIDS[kind](), name="A", lat=50, lon=np.nan, depth=0)


@pytest.mark.parametrize("kind", ["levelled", "stacked levels"])
def test_levels(kind):
    field = GRIDS[kind]()
    depths = [snap(field, lat=50, lon=2, depth=depth).depth for depth in (0, 40, 140)]
    assert depths == [5, 50, 200]
    with pytest.raises(ValueError, match="outside the domain in depth"):
        snap(field, lat=50, lon=2, depth=900)
    with pytest.raises(ValueError, match="along 'depth'"):
        snap(field, lat=50, lon=2)


def test_a_site_below_the_floor_moves_sideways_and_not_up():
    field = GRIDS["levelled"]()
    field.loc[{"depth": 200, "lat": 50, "lon": 2}] = np.nan
    cell = snap(field, lat=50, lon=2.5, depth=200)
    assert (cell.depth, cell.lat, cell.lon) == (200, 50, 6)


def test_a_site_between_the_rows_of_a_mesh_with_thin_cells():
    field = on_grid(lat=[78, 80, 82], lon=np.arange(20.0)).stack(cell=["lat", "lon"])
    cell = snap(field, lat=80.9, lon=7)
    assert (cell.lat, cell.lon) == (80, 7)


def test_longitude_chooses_among_the_cells_at_a_pole():
    assert snap(on_grid(lat=[70, 80, 90], lon=[0, 90, 180, 270]), lat=90, lon=180).lon == 180


def test_plain_coordinates_measure_in_their_own_units():
    cell = snap(on_grid(y=[0, 100, 200], x=[0, 10, 20]), X=13, Y=104)
    assert (cell.x, cell.y, cell.distance) == (10, 100, 5)
    assert "units" not in cell.distance.attrs


def test_array_indices_locate_a_site_where_the_grid_has_no_coordinates():
    cell = snap(GRIDS["bare"](), y=5, x=7)
    assert (cell.y, cell.x, cell.distance) == (5, 7, 0)


def test_a_distance_on_the_map_is_not_passed_off_as_km():
    assert np.isnan(snap(GRIDS["curvilinear"](), y=5.2, x=7).distance)


@pytest.mark.parametrize("labels", [[41001, 41002, 41004], ["41001", "41002", "41004"]])
def test_a_grid_of_stations_matches_exactly(labels):
    field = on_grid(station=labels)
    assert snap(field, station=41004).station == labels[2]
    with pytest.raises(ValueError, match="no such 'station'"):
        snap(field, station=41003)


def test_sites_in_degrees_west_lie_west():
    field = GRIDS["regular"]()
    lat, lon = float(field.lat[-2]), float(field.lon[-2])
    sites = xr.Dataset({"lat": ("site", [lat]), "lon": ("site", [-lon], {"units": "degrees_west"})})
    assert field.sdeim.fit(3, sensors=sites).sensors.lon.item() == lon != 0


def test_a_mesh_in_radians_takes_sites_in_degrees_and_its_own_in_radians():
    field = GRIDS["unstructured"]()
    expected = snap(field, lat=50.5, lon=-7)
    field = field.rename(lat="clat", lon="clon")
    for name, role in {"clat": "latitude", "clon": "longitude"}.items():
        field[name] = np.radians(field[name]).assign_attrs(units="radian", standard_name=role)
    cell = snap(field, lat=50.5, lon=-7)
    assert (cell.cell, cell.distance) == (expected.cell, pytest.approx(float(expected.distance)))
    assert snap(field, clat=float(cell.clat), clon=float(cell.clon)).cell == expected.cell
