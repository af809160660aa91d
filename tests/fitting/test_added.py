"""Sensors that join a model in service."""

import numpy as np
import pytest
import xarray as xr
from synthetic import (
    QUICK,
    coverage,
    forecast_of,
    in_steps,
    mountains,
    rain,
    random_sites,
    rmse,
    split,
    weather,
)

import xsdeim

FIELD = weather(600)[0]
TRAIN, TEST = split(FIELD)
SITES = random_sites(FIELD, 16)[1]
FIRST = {name: own[:8] for name, own in SITES.items()}
BIAS = np.random.default_rng(1).normal(0, 1, 16)


def stations_in(field):
    where = {name: xr.DataArray(SITES[name], dims="station") for name in ("lat", "lon")}
    return field.sel(where).assign_coords(station=SITES["station"])


EXACT = stations_in(FIELD)
REAL = EXACT + BIAS + np.random.default_rng(2).normal(0, 0.2, EXACT.shape)
HISTORY, RECENT = split(REAL)


@pytest.fixture(scope="module")
def small():
    return TRAIN.sdeim.fit(readings=HISTORY[:, :8], estimator=QUICK)


@pytest.fixture(scope="module")
def grown(small):
    return small.add_sensors(HISTORY[-200:])


def test_added_stations_are_nearly_as_good_as_fitted_ones(small, grown):
    whole = TRAIN.sdeim.fit(readings=HISTORY, estimator=QUICK)
    field = grown.reconstruct(RECENT)
    assert rmse(field, TEST) < 1.07 * rmse(whole.reconstruct(RECENT), TEST)
    assert 0.85 < coverage(field, grown.standard_error(RECENT), TEST) < 0.95
    assert grown.sensors.sensor.values.tolist() == SITES["station"]
    np.testing.assert_allclose(grown.sensors.bias, BIAS, atol=0.3)
    assert small.sensors.sizes["sensor"] == 8
    assert "and 8 added" in repr(grown)


def test_exact_sites_are_reproduced_and_scored():
    small = TRAIN.sdeim.fit(sensors=FIRST, estimator=QUICK)
    grown = small.add_sensors(SITES)
    readings = grown.observe(TEST)
    field = grown.reconstruct(readings)
    np.testing.assert_allclose(grown.observe(field), readings, atol=0.02)
    scores = grown.evaluate(TEST).rmse
    np.testing.assert_allclose(
        scores.loc["sdeim"], np.sqrt(((field - TEST) ** 2).mean("time")), atol=1e-6
    )
    xr.testing.assert_allclose(scores.loc["linear"], small.evaluate(TEST).rmse.loc["linear"])
    assert (
        np.corrcoef(
            grown.impact().impact, TRAIN.sdeim.fit(sensors=SITES, estimator=QUICK).impact().impact
        )[0, 1]
        > 0.9
    )


def test_the_running_stream_goes_on(small, grown, tmp_path):
    state = small.assimilate(RECENT[:5, :8], small.warm_state)[1]
    grown.save(tmp_path / "grown.zarr")
    reopened = xsdeim.open_model(tmp_path / "grown.zarr")
    xr.testing.assert_identical(reopened.sensors, grown.sensors)
    stepwise = in_steps(lambda rows, state: reopened.assimilate(RECENT[5:][rows], state), 4, state)[
        0
    ]
    readings = RECENT[:9].copy()
    readings[:5, 8:] = np.nan
    xr.testing.assert_allclose(stepwise, grown.reconstruct(readings, state=small.warm_state)[5:])


def test_readings_may_leave_them_out(small, grown):
    xr.testing.assert_allclose(grown.reconstruct(RECENT[:, :8]), small.reconstruct(RECENT[:, :8]))


def test_the_warning_points_to_it_and_adding_twice_adds_nothing(small, grown):
    with pytest.warns(UserWarning, match="does not know.*add_sensors"):
        small.reconstruct(RECENT)
    xr.testing.assert_identical(grown.add_sensors(RECENT).sensors, grown.sensors)
    in_two = small.add_sensors(HISTORY[-200:, :9]).add_sensors(HISTORY[-200:])
    np.testing.assert_allclose(in_two.sensors.bias, BIAS, atol=0.3)


def test_they_are_screened_validated_and_calibrated_again(small, grown):
    faulty = RECENT.copy()
    faulty[3, 10], faulty[6, 12] = -999, faulty[6, 12] + 9
    with pytest.warns(UserWarning, match="impossible|Screening"):
        quality, scores = grown.screen(faulty), grown.validate(faulty)
    assert (quality.flag[3, 10], quality.flag[6, 12]) == (2, 4)
    assert float(quality.z_score[10:, 8:].std()) == pytest.approx(1, abs=0.2)
    assert scores.n_screened[[10, 12]].values.tolist() == [1, 1]
    assert scores.rmse[8:].mean() < 0.9 * scores.climatology_rmse[8:].mean()
    again = small.add_sensors(SITES).calibrate(HISTORY, TRAIN).sensors
    np.testing.assert_allclose(again.bias, BIAS, atol=0.05)
    np.testing.assert_allclose(again.noise, 0.2, atol=0.03)


def test_a_table_or_a_file_is_told_from_a_list_of_sites(small, tmp_path):
    HISTORY[-99:].to_dataframe().to_csv(tmp_path / "readings.csv")
    HISTORY[0].drop_vars("time").to_dataframe()[["lat", "lon"]].to_csv(tmp_path / "sites.csv")
    assert small.add_sensors(tmp_path / "readings.csv").sensors.n_readings[-1] == 99
    assert small.add_sensors(tmp_path / "sites.csv").sensors.bias[8:].isnull().all()


def test_with_predictors_and_with_a_transform():
    forecast, wet = forecast_of(FIELD), rain(600)
    cases = [(FIELD, {"predictors": forecast}, {}), (wet, {}, {"transform": "sqrt"})]
    for field, sources, options in cases:
        (train, test), readings = split(field), split(stations_in(field))[1]
        small = train.sdeim.fit(sensors=FIRST, estimator=QUICK, **sources, **options)
        before = rmse(small.reconstruct(readings[:, :8], **sources), test)
        grown = small.add_sensors(split(stations_in(field))[0])
        assert rmse(grown.reconstruct(readings, **sources), test) < 0.9 * before
        assert (grown.impact().impact > 0).all()


def test_a_model_for_points_alone_can_gain_sensors():
    model = TRAIN.sdeim.fit(30, 0).add_sensors(SITES)
    assert rmse(model.reconstruct(split(EXACT)[1]), TEST) < 0.7


@pytest.mark.filterwarnings("ignore:Some places lie far")
@pytest.mark.parametrize("form", ["readings", "table", "sites"])
def test_among_stations_alone_new_ones_improve_the_map(form, tmp_path):
    stations, truth, orography = mountains()
    forecast = forecast_of(truth)[60:]
    small, whole = (stations[:60, :count].sdeim.fit(estimator=QUICK) for count in (20, 60))
    table = stations[59:61].to_dataframe().reset_index()
    given = {
        "readings": stations[59:61],
        "table": table,
        "sites": table[:60].drop(columns=["time", "tas"]),
    }
    small.add_sensors(given[form]).save(tmp_path / "grown.nc")
    grown, recent = xsdeim.open_model(tmp_path / "grown.nc"), stations[60:]
    field = grown.reconstruct(recent)
    xr.testing.assert_allclose(field.coords.to_dataset(), recent.coords.to_dataset())
    np.testing.assert_allclose(field, recent, atol=0.05)
    maps = grown.reconstruct(recent, at=orography), whole.reconstruct(recent, at=orography)
    assert rmse(maps[0], truth[60:]) < 1.25 * rmse(maps[1], truth[60:])
    # The covariance is still that of the first 20 stations, so the bars err on the wide side.
    error = grown.standard_error(recent, at=orography)
    assert coverage(maps[0], error, truth[60:]) > 0.8
    assert error.mean() < 2 * rmse(maps[0], truth[60:])
    assert error.mean() < small.standard_error(recent[:, :20], at=orography).mean()
    state = small.assimilate(recent[:3, :20], background=forecast)[1]
    np.testing.assert_allclose(
        grown.assimilate(recent[3], state, background=forecast)[0], recent[3], atol=0.05
    )


def test_a_name_that_is_taken_is_refused(small):
    with pytest.raises(ValueError, match=r"\['S0'\] already belong to sensors at other sites"):
        small.add_sensors({"station": ["S0"], "lat": SITES["lat"][9:10], "lon": SITES["lon"][9:10]})
    with pytest.raises(ValueError, match="say where they are"):
        small.add_sensors(RECENT.drop_vars(["lat", "lon"]))


def test_a_short_history_does_not_take_weather_for_bias():
    train, test = split(weather(600, persistence=0.97)[0])
    small, readings = train.sdeim.fit(sensors=FIRST, estimator=QUICK), stations_in(test)
    as_sites, as_readings = (small.add_sensors(each) for each in (SITES, stations_in(train[-10:])))
    assert abs(as_readings.sensors.bias).max() < 0.3
    assert rmse(as_readings.reconstruct(readings), test) < 1.05 * rmse(
        as_sites.reconstruct(readings), test
    )


def test_a_sensor_of_another_variable_brings_its_own_coordinates():
    both = xr.Dataset(
        {"top": TRAIN[:150], "deep": TRAIN[:150].expand_dims(depth=[0.0, 50], axis=1)}
    )
    model = both.sdeim.fit(10, sensors=FIRST | {"variable": "top"}, estimator=QUICK)
    grown = model.add_sensors(
        {"station": ["N"], "lat": [1], "lon": [4], "depth": 50, "variable": "deep"}
    )
    np.testing.assert_array_equal(grown.sensors.depth, [*[np.nan] * 8, 50])
    readings = grown.observe(both)
    np.testing.assert_allclose(grown.observe(grown.reconstruct(readings)), readings, atol=0.05)


def test_stations_alone_with_several_variables_gain_sensors_too():
    stations = mountains(90, 12)[0]
    both = xr.Dataset({"a": stations, "b": 2 * stations})
    grown = both.isel(station=slice(8)).sdeim.fit(estimator=QUICK).add_sensors(both)
    assert grown.sensors.sizes["sensor"] == 24
    np.testing.assert_allclose(grown.reconstruct(both).a, stations[:, :8], atol=0.05)


def test_the_heights_of_sensors_added_to_several_variables_keep_their_unit():
    stations = mountains(90, 12)[0]
    both = xr.Dataset({"a": stations, "b": 2 * stations})
    model = both.isel(station=slice(8)).sdeim.fit(estimator=QUICK)
    in_metres = both.isel(time=0, drop=True).coords.to_dataset()
    in_km = in_metres.assign_coords(elevation=(in_metres.elevation / 1000).assign_attrs(units="km"))
    first, second = (model.add_sensors(sites) for sites in (in_metres, in_km))
    gappy = both.where(both.station.isin(both.station[4:]))
    assert (
        rmse(first.reconstruct(gappy).a, model.reconstruct(gappy.isel(station=slice(8))).a) > 0.01
    )
    xr.testing.assert_allclose(second.reconstruct(gappy), first.reconstruct(gappy), atol=1e-3)
