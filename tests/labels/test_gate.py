"""One field, however it is spelt, gives the same result on each route through the gate."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import QUICK, weather

import xsdeim
from xsdeim.numerics import memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIELD = weather(64, 6, 8)[0].round(2)
FIELD[:, 0, 0] = np.nan
TRAIN, TEST = FIELD[:60], FIELD[60:]
LEAD = np.timedelta64(2, "D")


def along_starts(name):
    def spelt(field):
        runs = field.assign_coords(time=field.time - LEAD).rename(time=name)
        return runs.assign_coords(valid_time=(name, field.time.values))

    return spelt


def one_run(field):
    start = field.time.values[0] - LEAD
    run = field.assign_coords(time=field.time.values - start).rename(time="lead_time")
    return run.assign_coords(init_time=start, valid_time=("lead_time", field.time.values))


def as_geotiff(field):
    raster = field.rename(lat="y", lon="x").assign_coords(y=field.lat.values, x=field.lon.values)
    return raster.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()}))


def packed(field):
    stored = ((field - 280) * 100).round().fillna(-32000).astype("int16")
    packing = {"scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32000}
    return stored.assign_attrs(field.attrs | packing)


TIMES = [
    lambda field: field,
    lambda field: field[::-1],
    along_starts("init_time"),
    along_starts("t0"),
    one_run,
]
UNITS = [
    lambda field: field,
    lambda field: (field - 273.15).assign_attrs(units="degrees Celsius"),
    lambda field: (1.8 * field - 459.67).assign_attrs(units="degF"),
]
GRIDS = [
    lambda field: field,
    lambda field: field.isel(lat=slice(None, None, -1)).transpose(..., "lon", "lat"),
    lambda field: field.assign_coords(lon=field.lon - 360),
]
GAPS = [
    lambda field: field,
    lambda field: field.fillna(1e20),
    lambda field: field.fillna(-5).assign_attrs(field.attrs, nodata=-5),
    lambda field: field.fillna(777).assign_attrs(field.attrs, valid_range=[0, 400]),
]


@pytest.fixture(scope="module")
def routes():
    plain = TRAIN.sdeim.fit(8, 3, estimator=QUICK, noise=0.1)
    informed = TRAIN.sdeim.fit(
        8, 3, estimator=QUICK, predictors=FIELD + weather(64, 6, 8, seed=1)[0] / 3 - 96
    )
    readings = plain.observe(TEST)
    calls = {
        "record": lambda field: plain.reconstruct(plain.observe(field)),
        "points": lambda field: plain.reconstruct(readings, points=field),
        "background": lambda field: plain.reconstruct(readings, background=field),
        "predictor": lambda field: informed.reconstruct(readings, predictors=field),
    }
    return {name: (call, call(TEST)) for name, call in calls.items()}


@settings(max_examples=15)
@given(*map(st.sampled_from, (UNITS, GAPS, GRIDS, TIMES)))
def test_every_spelling_gives_the_same_on_every_route(routes, units, gaps, grid, times):
    field = times(grid(gaps(units(TEST))))
    for name, (call, expected) in routes.items():
        np.testing.assert_allclose(call(field), expected, atol=1e-3, err_msg=name)


def test_packed_values_pass_on_every_route(routes):
    for name, (call, expected) in routes.items():
        np.testing.assert_allclose(call(packed(TEST)), expected, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("route", ["points", "background"])
def test_a_geotiff_lies_where_its_mapping_says(routes, route):
    call, expected = routes[route]
    np.testing.assert_allclose(call(as_geotiff(TEST)), expected, atol=1e-3)


def test_a_lead_beside_a_bare_time_is_named(routes):
    with pytest.warns(UserWarning, match="'lead_time' is not added"):
        routes["background"][0](TEST.assign_coords(lead_time=LEAD))


@pytest.mark.parametrize("route", ["points", "background"])
def test_means_that_are_stamped_at_their_end_go_by_their_bounds(route):
    noon = FIELD.assign_coords(time=FIELD.time + np.timedelta64(12, "h"))
    model = noon[:60].sdeim.fit(8, 0, estimator=QUICK, noise=0.1)
    starts, truth = noon.time[60:].dt.floor("D").values, noon[60:]
    edges = np.column_stack([starts, starts + np.timedelta64(1, "D")])
    means = truth.assign_coords(time=edges[:, 1]).to_dataset()
    means["time_bnds"] = ("time", "edge"), edges
    results = (model.reconstruct(model.observe(truth), **{route: own}) for own in (means, truth))
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.fixture(scope="module")
def analysis():
    model = TRAIN.sdeim.fit(8, 3, estimator=QUICK)
    return lambda **options: model.analyse(model.observe(TEST), **options)


WEST = (FIELD.lon <= 2) & FIELD.lat.notnull()
EAST = (FIELD.lon >= 6) & FIELD.lat.notnull()
BOXES = [shapely.box(-0.5, -9, 2.5, 9), shapely.box(5.5, -9, 9, 9)]
NUMBERS = xr.where(WEST, 0, xr.where(EAST, 4, 255)).astype("uint8")


@pytest.mark.parametrize(
    "regions",
    [
        xr.concat([WEST, EAST], pd.Index(["west", "east"], name="region")),
        NUMBERS.assign_attrs(flag_values=[0, 4], flag_meanings="west east", _FillValue=255),
        geopandas.GeoSeries(BOXES, ["west", "east"], crs=4326).to_crs(3857),
    ],
    ids=["stack", "numbers", "polygons"],
)
def test_regions_in_any_form_are_their_masks(analysis, regions):
    expected = analysis(target={"west": WEST, "east": EAST}).mean
    xr.testing.assert_allclose(analysis(target=regions).mean.reindex_like(expected), expected)


def test_places_may_be_projected_geometries(analysis):
    towns = pd.DataFrame({"name": ["A", "B"], "lat": [-3.5, -1], "lon": [2.2, 6]})
    points = geopandas.points_from_xy(towns.lon, towns.lat, crs=4326).to_crs(3857)
    frame = geopandas.GeoDataFrame(towns[["name"]], geometry=points)
    xr.testing.assert_allclose(analysis(at=frame).mean, analysis(at=towns).mean)
    with pytest.raises(ValueError, match="holds a Polygon"):
        analysis(at=frame.set_geometry(frame.buffer(1)))


def test_results_state_their_units_and_name_nothing_that_they_lack():
    record = TRAIN.assign_coords(lat=TRAIN.lat.assign_attrs(bounds="lat_bnds"))
    record = record.assign_attrs(units_metadata="temperature: on_scale")
    model = record.sdeim.fit(8, 3, estimator=QUICK)
    readings = model.observe(TEST.assign_coords(time=TEST.time.assign_attrs(bounds="time_bnds")))
    analysis = model.analyse(readings)
    assert not any("bounds" in own.attrs for own in analysis.mean.coords.values())
    assert "bounds" in readings.time.attrs
    assert analysis.standard_error.units_metadata == "temperature: difference"
    assert analysis.probability(above=[287, 289]).threshold.units == "K"
    assert model.reconstruct(readings, at={"lat": [-2], "lon": [3]}).lat.units == "degrees_north"


def test_quantiles_count_their_levels_against_the_memory(analysis, monkeypatch):
    result = analysis()
    monkeypatch.setattr(memory, "local_memory", lambda: (10**9, "here"))
    with pytest.raises(ValueError, match="memory"):
        result.quantile(np.linspace(0, 1, 10**6))


def test_an_encoding_can_be_stated(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("time,station,lat,lon,t\n2020-01-01,Łódź,51.8,19.5,3\n", "iso8859_2")
    assert xsdeim.open_sites(path, encoding="iso8859_2").station.item() == "Łódź"
    assert xsdeim.open_readings(path, encoding="iso8859_2").station.item() == "Łódź"


def test_a_value_below_a_detection_limit_is_no_gap(tmp_path):
    (path := tmp_path / "no2.csv").write_text("time,A\n2020-01-01,3.1\n2020-01-02,< 0.5\n")
    with pytest.raises(ValueError, match="line 3.*detection limit"):
        xsdeim.open_readings(path)


def test_a_ragged_series_of_single_levels_is_a_series(tmp_path):
    layout = {
        "t": ("sample", [1.0, 2, 3]),
        "time": ("cast", pd.to_datetime(["2020-01-01", "2020-01-01", "2020-01-02"])),
        "count": ("cast", [1, 1, 1], {"sample_dimension": "sample"}),
        "owner": ("cast", [1, 0, 1], {"instance_dimension": "station"}),
    }
    xr.Dataset(layout, {"station": ["A", "B"]}).to_netcdf(tmp_path / "casts.nc")
    np.testing.assert_array_equal(
        xsdeim.open_readings(tmp_path / "casts.nc"), [[2, 1], [np.nan, 3]]
    )
