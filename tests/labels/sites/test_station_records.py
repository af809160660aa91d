"""Training records along stations, and land that is stored as a constant."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, anomalies, temperature

import xsdeim

NUMBERS = [2, 0, 1, 41002, 41004, 7, 9, 12]

pytestmark = pytest.mark.filterwarnings("ignore:Ignoring stations")


def record(ids=NUMBERS, name="station", dim="station"):
    coords = {
        "time": xr.date_range("2001", periods=60),
        name: (dim, ids),
        "lat": (dim, np.linspace(40, 47, 8)),
        "lon": (dim, np.arange(8.0) % 3),
    }
    return xr.DataArray(anomalies(60, (8,)), coords, ("time", dim), "tas")


@pytest.mark.parametrize(
    ("ids", "name", "dim"),
    [
        (NUMBERS, "station", "station"),
        (list("abcdefgh"), "station_name", "n"),
        (list("abcdefgh"), "gauge", "gauge"),
    ],
)
def test_readings_go_by_the_ids_of_the_record_or_by_number(ids, name, dim, tmp_path):
    data = record(ids, name, dim)
    data.sdeim.fit(4, 3, estimator=QUICK).save(tmp_path / "model.zarr")
    model = xsdeim.open_model(tmp_path / "model.zarr")
    assert model.sensors.sensor.values.tolist() == [0, 1, 2]
    expected = model.reconstruct(model.observe(data))
    wide = data.swap_dims({dim: name}).to_pandas()
    long = wide.rename_axis(columns="station").stack().rename("tas").reset_index()
    values = model.observe(data).values
    numbered = xr.DataArray(values, {"time": data.time, "sensor": range(3)}, ("time", "sensor"))
    for readings in (data, data[:, ::-1].to_dataset(), wide, long, numbered, numbered.to_pandas()):
        np.testing.assert_allclose(model.reconstruct(readings), expected)


@pytest.mark.filterwarnings("error::UserWarning")
def test_ids_that_look_like_numbers_are_told_by_their_name():
    data = record(range(8))
    model = data.sdeim.fit(4, sensors={"station": [2, 0, 1]}, estimator=QUICK)
    readings = model.observe(data)
    expected = model.reconstruct(readings)
    for same in (data[:, :3], data[:, :3].to_pandas(), readings.to_pandas()):
        np.testing.assert_allclose(model.reconstruct(same), expected)
    with pytest.warns(UserWarning, match="for the sensors' numbers"):
        unnamed = model.reconstruct(readings.to_pandas().rename_axis(columns=None))
    np.testing.assert_allclose(unnamed, expected)


def test_two_variables_at_one_station_are_told_apart():
    data = xr.Dataset({"tas": record(), "pr": record() ** 2})
    model = data.sdeim.fit(4, sensors={"station": [7]}, estimator=QUICK)
    assert model.sensors.sensor.values.tolist() == ["0:tas", "0:pr"]
    xr.testing.assert_allclose(model.reconstruct(data), model.reconstruct(model.observe(data)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("land", [0, 273.15])
def test_a_site_leaves_constant_land_for_a_cell_that_varies(land):
    field = temperature(60, 12, 15).fillna(land)
    pier = {"lat": [float(field.lat[0])], "lon": [float(field.lon[4])]}
    model = field.sdeim.fit(4, sensors=pier, estimator=QUICK)
    assert model.sensors.lon == field.lon[5]
    model.reconstruct(model.observe(field).assign_coords(lon=("sensor", pier["lon"])))
    with pytest.warns(UserWarning, match="never varies"):
        model.basis.place_sensors(2, fixed=pier | {"lon": [float(field.lon[0])]})
