"""Files given to a model, as sites and as readings."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsdeim
from xsdeim.labels.readings.forms import from_files

pytestmark = pytest.mark.filterwarnings("ignore:The cross-validated error")
SITES = "station,lat,lon\nA,10,0\nB,30,20\n"


def make_field(time=None, **levels):
    time = pd.date_range("2001-01-01", periods=60) if time is None else time
    coords = {"time": time, **levels, "lat": [10.0, 20, 30], "lon": [0.0, 10, 20]}
    shape = [len(each) for each in coords.values()]
    values = 280 + np.random.default_rng(0).normal(size=shape)
    return xr.DataArray(values, coords, name="tas", attrs={"units": "K"})


def fit(field, **options):
    estimator = xsdeim.Reservoir(size=10)
    return field.sdeim.fit(n_modes=3, estimator=estimator, interpolation="modes", **options)


@pytest.fixture
def save(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def read(model, source):
    network = model._contents.network
    return network.read(from_files(source, network.grid, network.clock))


def test_opened_readings_fit_a_model_and_paths_give_the_same(save):
    field = make_field()
    at = field.isel(lat=xr.Variable("station", [0, 2]), lon=xr.Variable("station", [0, 2]))
    table = (at.assign_coords(station=["A", "B"]) - 273.15).to_dataframe("tas [degC]")
    path = save(table.assign(wind=1.5).to_csv(sep=";", decimal=","))
    readings = xsdeim.open_readings(path, value="tas")
    model = fit(field, readings=readings)
    assert model.reconstruct(readings).shape == field.shape
    np.testing.assert_allclose(model.resample(readings), at)
    np.testing.assert_allclose(read(model, path).values, at)
    assert from_files(readings, None, None) is readings
    # A station that a long table never mentions is out.
    alone = read(model, {"B": save("time,tas\n2002-01-01,281\n")})
    np.testing.assert_array_equal(alone.values, [[np.nan, 281]])


@pytest.mark.parametrize(
    ("time", "stamps"),
    [
        (
            xr.date_range("2001", periods=60, calendar="360_day", use_cftime=True),
            ["2001-02-29", "2001-02-30"],
        ),
        (np.arange(60) * 0.5, ["30.0", "30.5"]),
        (pd.to_timedelta(np.arange(60), "D"), ["60 days", "61 days"]),
    ],
)
def test_times_are_read_as_the_model_has_them(save, time, stamps):
    model = fit(make_field(time), sensors=save(SITES))
    readings = read(model, save("time,A,B\n{},280,281\n{},279,280\n".format(*stamps)))
    labels = pd.Index(readings.coords["time"].values)
    assert all(str(ours).startswith(own) for ours, own in zip(labels, stamps, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "time,station,tas,q\n2002-01-01,A,281,279\n",
        "time,station,variable,value\n2002-01-01,A,q,279\n2002-01-01,A,tas,281\n",
    ],
)
def test_several_variables(save, text):
    field = make_field()
    model = fit(xr.Dataset({"tas": field, "q": field[:, ::-1].variable}), sensors=save(SITES))
    np.testing.assert_array_equal(read(model, save(text)).values, [[281, 279, np.nan, np.nan]])


def test_levels_are_converted_to_the_units_of_the_grid(save):
    field = make_field(plev=[85000.0, 50000.0])
    field["plev"].attrs["units"] = "Pa"
    model = fit(field, sensors=save("station,lat,lon,plev [hPa]\nA,10,0,500\nB,30,20,850\n"))
    assert model.sensors.plev.values.tolist() == [50000, 85000]


def test_sites_in_degrees_on_a_grid_in_radians(save):
    field = make_field()
    for name in ("lat", "lon"):
        field[name] = (name, np.radians(field[name].values), {"units": "radian"})
    model = fit(field, sensors=save("station,lat,lon\nA,10,1\nB,30,2\n"))
    np.testing.assert_allclose(np.degrees(model.sensors.lon), [0, 0])
