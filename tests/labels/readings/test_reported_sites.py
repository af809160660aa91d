"""Sites from the readings' own positions, and noise by sensor."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import temperature

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.readings.noise import is_noise_by_sensor, noise_by_sensor
from xsdeim.labels.readings.reported_sites import sites_of_readings
from xsdeim.labels.sites.stations import describe_sites, locate_sites
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times

pytestmark = pytest.mark.filterwarnings("error")

FIELD = temperature(4)
GRID = Grid.of(FIELD, None, None)
BOTH = Grid.of(xr.Dataset({"sst": FIELD, "air": FIELD, "ice": FIELD}), None, None)
TIMES = Times.of(FIELD.coords, "time", 4)
NAMES = ["007", "b", "c"]
READINGS = xr.DataArray(
    280.0 + np.arange(12).reshape(4, 3),
    {
        "time": FIELD.time.values,
        "station": NAMES,
        "Latitude": ("station", [58.3, 46, 34.1]),
        "Longitude": ("station", [6, 338, 2.0]),
    },
    ("time", "station"),
    "sst",
)


def network(grid, readings):
    valid = np.ones(grid.starts[-1], bool)
    measured = list(range(len(grid.fields)))
    sites = locate_sites(grid, sites_of_readings(grid, TIMES, readings), valid, measured)
    clock = Clock.fit(TIMES, np.ones((1, 4), bool))
    limits = np.outer([200, 400], np.ones(len(sites.cells)))
    return SensorNetwork(grid, clock, describe_sites(grid, sites), sites.cells, valid, limits)


def ragged(link):
    return xr.Dataset(
        {
            "sst": ("obs", READINGS.values.T.ravel()),
            "time": ("obs", np.tile(READINGS.time, 3)),
            "link": link,
            "code": ("station", np.char.encode(NAMES), {"cf_role": "timeseries_id"}),
            "north": ("station", READINGS.Latitude.values, {"standard_name": "latitude"}),
            "east": ("station", READINGS.Longitude.values, {"units": "degrees_east"}),
        }
    )


FORMS = {
    "array": READINGS,
    "lazy": READINGS.chunk(time=2).T,
    "dataset": READINGS.to_dataset().reset_coords(),
    "counted": READINGS.assign_coords(station=[0, 1, 2], name=("station", NAMES)),
    "indexed table": READINGS.to_dataframe(),
    "long table": READINGS.to_dataframe().reset_index().assign(sensor="thermistor"),
    "contiguous": ragged(("station", [4, 4, 4], {"sample_dimension": "obs"})),
    "indexed": ragged(("obs", np.repeat([0, 1, 2], 4), {"instance_dimension": "station"})),
}


@pytest.mark.parametrize("grid", [GRID, BOTH])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_sites_that_read_it(grid, form):
    found = network(grid, FORMS[form])
    assert found.labels == NAMES
    assert found.table.lat.values.tolist() == [58, 46, 34]
    assert found.table.lon.values.tolist() == [6, -22, 2]
    np.testing.assert_array_equal(found.read_history(FORMS[form]).values, READINGS)
    np.testing.assert_array_equal(network(grid, found.resample(FORMS[form])).cells, found.cells)


def test_only_reported_variables_get_sensors():
    both = xr.Dataset({"sst": READINGS, "air": READINGS.where(READINGS.station == "b")})
    table = both.to_dataframe().reset_index()
    melted = table.melt(["time", "station", "Latitude", "Longitude"]).dropna()
    for readings in (both, both.to_dataarray(), table, melted):
        found = network(BOTH, readings)
        assert sorted(found.labels) == ["007:sst", "b:air", "b:sst", "c:sst"]
        assert np.isfinite(found.read_history(readings).values).all()
        assert network(BOTH, found.resample(readings)).labels == found.labels


def test_one_station():
    assert network(GRID, READINGS.isel(station=1)).labels == ["b"]


@pytest.mark.parametrize(
    "readings", [READINGS.to_pandas(), READINGS.reset_coords(drop=True), FIELD]
)
def test_readings_without_positions_need_sensors(readings):
    with pytest.raises(ValueError, match="pass sensors="):
        sites_of_readings(GRID, TIMES, readings)


def noise_of(noise):
    found = network(GRID, READINGS)
    return noise_by_sensor(GRID, found.table, found.cells, noise)


def test_noise_is_matched_by_label_and_converted_as_a_difference():
    noise = pd.Series({"C": 3.6, 7: 0, "elsewhere": np.nan, "b": 1.8})
    np.testing.assert_array_equal(noise_of(noise), [0, 1.8, 3.6])
    np.testing.assert_array_equal(noise_of(noise.to_dict()), [0, 1.8, 3.6])
    noise.attrs["units"] = "degF"
    np.testing.assert_allclose(noise_of(noise), [0, 1, 2])
    array = xr.DataArray([3.6, 1.8, 0], {"station": NAMES[::-1]}, attrs=noise.attrs)
    np.testing.assert_allclose(noise_of(array), [0, 1, 2])


@pytest.mark.parametrize("noise", [None, 0.1, np.array(0.1), xr.DataArray(0.1), {"sst": 1}, {}])
def test_other_noise_is_not_by_sensor(noise):
    assert not is_noise_by_sensor(GRID, noise)
    assert noise_of(noise) is None


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ({"b": 1, "c": 1}, "lacks the sensors.*007"),
        ({"temp": 1}, "noise names.*variables are"),
        (pd.Series([1, -1, 1], NAMES), "-1 for the sensor 'b'"),
        (pd.Series([1, 1, np.nan], NAMES), "nan for the sensor 'c'"),
        (pd.Series(1, [*NAMES, "B"]), "duplicates"),
        (xr.DataArray([1, 1, 1]), "labelled by"),
        (READINGS, "one dimension"),
        (READINGS[0].assign_attrs(units="m"), "cannot be converted"),
    ],
)
def test_bad_noise_is_refused(noise, words):
    with pytest.raises(ValueError, match=words):
        noise_of(noise)
