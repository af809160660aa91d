"""Models of a record along stations, without any grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, coverage, mountains, rmse

import xsdeim

STATIONS, TRUTH, OROGRAPHY = mountains()


@pytest.fixture(scope="module")
def model():
    return STATIONS[:60].sdeim.fit(estimator=QUICK)


def kriging_with_drift(stations):
    """Universal kriging with height as the drift, under the field's true covariance."""
    lat, lon = (each.values.ravel() for each in xr.broadcast(OROGRAPHY.lat, OROGRAPHY.lon))

    def covariance(north, east):
        apart = np.hypot(north[:, None] - stations.lat.values, east[:, None] - stations.lon.values)
        return (1 + (x := np.sqrt(3) * apart / 0.9)) * np.exp(-x)

    drift = np.column_stack([np.ones(stations.shape[1]), stations.elevation])
    among = covariance(stations.lat.values, stations.lon.values)
    system = np.block([[among, drift], [drift.T, np.zeros((2, 2))]])
    wanted = np.column_stack([covariance(lat, lon), np.ones(len(lat)), OROGRAPHY.values.ravel()])
    return stations.values @ np.linalg.solve(system, wanted.T)[:-2]


def test_a_map_is_near_the_best_possible_kriging_and_has_honest_error_bars(model):
    field = model.reconstruct(STATIONS[60:], at=OROGRAPHY)
    assert field.dims == TRUTH.dims
    assert field.attrs == TRUTH.attrs
    assert rmse(field, TRUTH[60:]) < 1.3 * rmse(kriging_with_drift(STATIONS[60:]), TRUTH[60:])
    error = model.standard_error(STATIONS[60:], at=OROGRAPHY)
    assert 0.83 < coverage(field, error, TRUTH[60:]) < 0.99


@pytest.mark.parametrize("n_steps", [1, 2, 10])
def test_a_short_record_becomes_kriging_and_says_so(n_steps):
    record, truth = STATIONS[:n_steps].squeeze(), TRUTH[:n_steps]
    model = record.sdeim.fit(estimator=QUICK)
    assert "kriging" in model.summary["record"]
    assert "kriging" in repr(model)
    field = model.reconstruct(record, at=OROGRAPHY)
    assert rmse(field, truth) < 2 * rmse(kriging_with_drift(STATIONS[:n_steps]), truth)
    error = model.standard_error(record, at=OROGRAPHY)
    assert coverage(field, error, truth.squeeze()) > 0.8
    later = model.reconstruct(STATIONS[60:], at=OROGRAPHY)
    assert rmse(later, TRUTH[60:]) < 2 * rmse(kriging_with_drift(STATIONS[60:]), TRUTH[60:])


def test_a_ragged_record_with_a_fill_code_does_little_harm(model):
    ragged = STATIONS[:60].where(np.random.default_rng(0).random((60, 60)) > 0.1)
    ragged[:40, :8] = ragged[30:, 8:12] = ragged[:, 12] = np.nan
    ragged[50, 20] = -999
    with pytest.warns(UserWarning, match="Leaving 1 impossible readings.*S20"):
        other = ragged.sdeim.fit(estimator=QUICK)
    errors = [rmse(m.reconstruct(STATIONS[60:], at=OROGRAPHY), TRUTH[60:]) for m in (other, model)]
    assert errors[0] < 2 * errors[1]


def test_files_become_a_map(model, tmp_path):
    table = STATIONS.to_dataframe().reset_index()
    for name, own in table.groupby("station"):
        own.to_csv(tmp_path / f"{name}.csv", index=False)
    readings = xsdeim.open_readings(str(tmp_path / "*.csv"))
    other = readings.isel(time=slice(60)).sdeim.fit(estimator=QUICK)
    expected = rmse(model.reconstruct(STATIONS[60:], at=OROGRAPHY), TRUTH[60:])
    for later in (readings.isel(time=slice(60, None)), table[table.time >= TRUTH.time.values[60]]):
        assert rmse(other.reconstruct(later, at=OROGRAPHY), TRUTH[60:]) < 1.15 * expected


def test_screening_and_validation_need_no_grid(model):
    readings = STATIONS[60:].copy()
    readings[5, 7] += 8
    flags = model.screen(readings).flag
    assert flags[5, 7] == 4
    assert (flags > 0).sum() < 6
    scores = model.validate(STATIONS[60:]).mean()
    assert scores.rmse < 0.2 * scores.climatology_rmse
    assert scores.coverage > 0.8


def test_a_saved_stream_gives_what_one_call_gives(model, tmp_path):
    model.save(tmp_path / "model.nc")
    reopened, state, steps = xsdeim.open_model(tmp_path / "model.nc"), model.warm_state, []
    for reading in STATIONS[60:64]:
        field, state = reopened.assimilate(reading, state, at=OROGRAPHY)
        steps.append(field)
    whole = model.reconstruct(STATIONS[60:64], state=model.warm_state, at=OROGRAPHY)
    np.testing.assert_allclose(xr.concat(steps, "time"), whole, atol=1e-4)
    ahead, error = reopened.forecast(state, 3, at=OROGRAPHY)
    assert ahead.shape == (3, *OROGRAPHY.shape)
    assert error[0].mean() > 3 * model.standard_error(STATIONS[63], at=OROGRAPHY).mean()


def test_samples_have_the_mean_and_the_spread_of_the_estimate(model):
    readings, towns = STATIONS[60:62], OROGRAPHY[::5, ::6]
    samples = model.sample(readings, 400, at=towns)
    error = model.standard_error(readings, at=towns)
    assert (abs(samples.mean("sample") - model.reconstruct(readings, at=towns)) < 0.3 * error).all()
    assert abs(float((samples.std("sample") / error).median()) - 1) < 0.1


def test_several_variables_have_a_lapse_rate_each():
    both = xr.Dataset({"tas": STATIONS, "other": 600 - STATIONS})
    model = both.isel(time=slice(60)).sdeim.fit(estimator=QUICK)
    fields = model.reconstruct(both.isel(time=slice(60, None)), at=OROGRAPHY)
    assert rmse(fields.tas, TRUTH[60:]) < 0.25
    assert rmse(600 - fields.other, TRUTH[60:]) < 0.25


def test_remote_places_get_wide_bars_and_one_warning(model):
    inside = {"lat": 45.5, "lon": 9.2, "elevation": 1000}
    sites = pd.DataFrame([inside, inside | {"lon": 15}, inside | {"elevation": 4500}])
    with pytest.warns(UserWarning, match="outside the area.*outside the known heights") as caught:
        error = model.standard_error(STATIONS[60], at=sites)
    assert len(caught) == 1
    assert (error[1:] > 10 * error[0]).all()


def test_a_missing_height_is_never_sea_level(model):
    sites = {"name": ["A", "B"], "lat": [45.5, 45.6], "lon": [9, 9.1], "elevation": [900, np.nan]}
    with pytest.warns(UserWarning, match=r"\['B'\] lack a height"):
        assert model.reconstruct(STATIONS[60], at=sites).isnull().values.tolist() == [False, True]
    del sites["elevation"]
    with pytest.warns(UserWarning, match="as high as its surroundings"):
        field = model.reconstruct(STATIONS[60], at=sites)
    assert STATIONS[60].min() < field.min() < field.max() < STATIONS[60].max()


def test_one_station_makes_no_map():
    with pytest.raises(ValueError, match="fewer than two stations"):
        STATIONS[:, :1].sdeim.fit()


def test_a_station_that_later_readings_lack_is_out(model):
    readings = STATIONS[-5:]
    with_gap = readings.where(readings.station != "S0")
    xr.testing.assert_allclose(model.reconstruct(readings[:, 1:]), model.reconstruct(with_gap))


def test_a_map_without_heights_says_so(model):
    with pytest.warns(UserWarning, match="ignores the terrain"):
        model.reconstruct(STATIONS[-1], at=OROGRAPHY.rename("values"))


def test_a_station_without_a_position_is_named():
    lost = STATIONS.assign_coords(lat=STATIONS.lat.where(STATIONS.station != "S3"))
    with pytest.raises(ValueError, match=r"\['S3'\] have no position"):
        lost.sdeim.fit()


def test_positions_from_a_separate_list(model, tmp_path):
    sites = STATIONS[0].to_dataframe()[["lat", "lon", "elevation"]][::-1]
    sites["elevation [ft]"] = sites.pop("elevation") / 0.3048
    sites.to_csv(tmp_path / "sites.csv")
    history = STATIONS[:60].drop_vars(["lat", "lon", "elevation"])
    unplaced = history.sdeim.fit(sensors=tmp_path / "sites.csv", estimator=QUICK)
    with pytest.raises(ValueError, match="Give the record lat and lon"):
        unplaced.reconstruct(history, at=OROGRAPHY)

    sites = xsdeim.open_sites(tmp_path / "sites.csv")
    history = history.assign_coords(sites.set_index("station").to_xarray().data_vars)
    history["elevation"].attrs["units"] = sites.attrs["units"].get("elevation", "m")
    field = history.sdeim.fit(estimator=QUICK).reconstruct(STATIONS[60:], at=OROGRAPHY)
    xr.testing.assert_allclose(field, model.reconstruct(STATIONS[60:], at=OROGRAPHY), atol=1e-3)


def test_points_between_the_stations_enter_the_map(model):
    seen = np.random.default_rng(0).random(TRUTH[60:63].shape) < 0.3
    seen[:, :5] = seen[:, -5:] = seen[..., :5] = seen[..., -5:] = False
    points = TRUTH[60:63].assign_coords(elevation=OROGRAPHY).where(seen).to_dataframe().dropna()
    given = {"readings": STATIONS[60:63], "at": OROGRAPHY}
    before = model.reconstruct(**given)
    given["points"] = points.reset_index()
    field, error = model.reconstruct(**given), model.standard_error(**given)
    assert abs(field - TRUTH[60:63]).where(seen).max() < 1e-3
    assert error.where(seen).max() < 1e-3
    inside = TRUTH[60:63].where(~seen)[:, 5:-5, 5:-5]
    assert rmse(field[:, 5:-5, 5:-5], inside) < 0.6 * rmse(before[:, 5:-5, 5:-5], inside)
    assert coverage(field, error, TRUTH[60:63].where(~seen)) > 0.8
    lazy = model.reconstruct(**given, chunks={"time": 2, "lat": 8})
    xr.testing.assert_allclose(lazy, field, atol=1e-4)
    given["points"] = given["points"].drop(columns="elevation").assign(noise=1.0)
    assert rmse(model.reconstruct(**given), TRUTH[60:63]) < 1.5 * rmse(before, TRUTH[60:63])


def test_missing_stations_never_narrow_the_error_bars_of_a_map(model):
    """Smooth fields have negative weights, which must not subtract a station's variance."""
    whole = STATIONS[60:62]
    gappy = whole.where(np.random.default_rng(0).random(whole.shape) < 0.6)
    ratio = model.standard_error(gappy, at=OROGRAPHY) / model.standard_error(whole, at=OROGRAPHY)
    assert ratio.min() > 0.999
    assert (ratio > 1.001).mean() > 0.85


def test_samples_on_a_map_have_the_stated_spread_everywhere_and_no_stripes(model):
    readings = STATIONS[60:61].where(STATIONS.station != "S5")
    samples, error = (
        model.sample(readings, 1500, at=OROGRAPHY),
        model.standard_error(readings, at=OROGRAPHY),
    )
    assert abs(samples.std("sample") / error - 1).where(error > 1e-3).max() < 0.1
    fine = xr.Dataset(
        coords={"lat": np.linspace(44.7, 46.3, 128), "lon": np.linspace(8.1, 10.3, 128)}
    )
    flat = STATIONS[:60].drop_vars("elevation").sdeim.fit(estimator=QUICK)
    errors = (flat.sample(readings, 4, at=fine) - flat.reconstruct(readings, at=fine)).values[:, 0]
    power = np.abs(np.fft.fft2(errors * np.outer(*[np.hanning(128)] * 2))) ** 2
    wavenumbers = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, 1 / 128)] * 2))
    ranked = np.sort(power[:, (wavenumbers > 15) & (wavenumbers < 30)])
    # In a Gaussian field, the strongest 2 % of these waves hold about 15 % of their power.
    assert np.mean(ranked[:, -ranked.shape[1] // 50 :].sum(1) / ranked.sum(1)) < 0.3
