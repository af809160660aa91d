"""Invented instruments, whose true biases, noise and faults are known."""

import warnings

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, coverage, kriging, random_sites, rmse, split, weather

import xsdeim

FIELD, COVARIANCE = weather(600, length=5)
TRAIN, TEST = split(FIELD)
CELLS, SITES = random_sites(FIELD, 16)
RNG = np.random.default_rng(1)
BIAS, NOISE = RNG.normal(0, 1, 16), RNG.uniform(0.05, 0.5, 16)
ALL = xr.DataArray(
    FIELD.values.reshape(600, -1)[:, CELLS] + BIAS + NOISE * RNG.standard_normal((600, 16)),
    {"time": FIELD.time, "station": SITES["station"]}
    | {n: ("station", SITES[n]) for n in ("lat", "lon")},
    ("time", "station"),
    attrs={"units": "K"},
)
HISTORY, READINGS = split(ALL)
BEST = rmse(kriging(COVARIANCE, CELLS, READINGS - BIAS, NOISE)[0], TEST)

pytestmark = pytest.mark.filterwarnings("ignore:Screening left out")


@pytest.fixture(scope="module")
def raw():
    return TRAIN.sdeim.fit(40, sensors=SITES, estimator=QUICK)


@pytest.fixture(scope="module")
def calibrated():
    return TRAIN.sdeim.fit(40, readings=HISTORY, estimator=QUICK)


def spoil(readings):
    rng, spoilt = np.random.default_rng(2), readings.copy()
    spikes = (rng.random(readings.shape) < 0.02) * rng.choice([-8, 8], readings.shape)
    spoilt += spikes
    spoilt[30:45, 2] = -999
    return spoilt, spoilt.values != readings.values


def test_the_overlap_gives_the_biases_and_the_noise(calibrated):
    np.testing.assert_allclose(calibrated.sensors.bias, BIAS, atol=0.07)
    np.testing.assert_allclose(calibrated.sensors.noise, NOISE, rtol=0.15)
    assert (calibrated.sensors.n_readings == len(HISTORY)).all()
    field = calibrated.reconstruct(READINGS)
    assert rmse(field, TEST) < 1.07 * BEST
    assert 0.85 < coverage(field, calibrated.standard_error(READINGS), TEST) < 0.96


def test_the_readings_alone_are_nearly_as_good(raw):
    model = raw.calibrate(HISTORY)
    assert np.std(model.sensors.bias - BIAS) < 0.15
    assert rmse(model.reconstruct(READINGS), TEST) < 1.15 * BEST
    assert "bias" not in raw.sensors


def test_calibrating_later_gives_what_fit_gives(raw, calibrated):
    later = raw.calibrate(HISTORY, TRAIN)
    xr.testing.assert_allclose(later.reconstruct(READINGS), calibrated.reconstruct(READINGS))


def test_a_ragged_and_faulty_history(raw):
    history = spoil(HISTORY)[0]
    history[:300, 0] = history[100:, 1] = history[3:, 3] = history[:, 4] = np.nan
    history[200:260, 5] = 290.0
    sensors = raw.calibrate(history, TRAIN).sensors
    known = ~np.isin(np.arange(16), [3, 4])
    np.testing.assert_allclose(sensors.bias[known], BIAS[known], atol=0.12)
    np.testing.assert_allclose(sensors.noise[known], NOISE[known], rtol=0.3)
    assert sensors.n_readings[4] == 0
    assert sensors.noise[4] > BIAS.std(), "Its bias is unknown, so it must count for little."


def test_a_bias_that_follows_the_season():
    field = weather(1300, 6, 8)[0]
    model = field[:1000].sdeim.fit(n_sensors=6, estimator=QUICK)
    readings = model.observe(field) + np.cos(2 * np.pi * field.time.dt.dayofyear / 365.25)
    readings += np.random.default_rng(0).normal(0, 0.1, readings.shape)
    model = model.calibrate(readings[:1000], field[:1000])
    rebuilt = model.observe(model.reconstruct(readings[1000:]))
    assert rmse(rebuilt, model.observe(field[1000:])) < 0.15


def test_stated_noise_by_sensor_weighs_the_readings():
    noise = xr.DataArray(NOISE, {"station": SITES["station"]})
    model = TRAIN.sdeim.fit(40, sensors=SITES, noise=noise.to_series()[::-1], estimator=QUICK)
    assert rmse(model.reconstruct(READINGS - BIAS), TEST) < 1.07 * BEST


def test_faults_are_flagged_and_cost_little(calibrated):
    spoilt, is_fault = spoil(READINGS)
    flag = calibrated.screen(spoilt).flag
    assert (flag.values[is_fault] > 1).mean() > 0.95
    assert (flag.values[~is_fault] > 0).mean() < 0.005
    assert flag.flag_meanings.split()[int(flag[35, 2])] == "impossible"
    with pytest.warns(UserWarning, match="Screening left out") as caught:
        field = calibrated.reconstruct(spoilt)
    assert [each.filename for each in caught] == [__file__]
    assert rmse(field, TEST) < 1.1 * BEST
    assert rmse(calibrated.reconstruct(spoilt, screen=False), TEST) > 5 * BEST


def test_stuck_and_jumping_sensors_are_flagged_until_they_recover(calibrated):
    readings = READINGS.copy()
    readings[20:50, 0] = readings[20, 0].item()
    readings[60:90, 1] += 5
    flagged = calibrated.screen(readings).flag.values > 0
    assert flagged[26:50, 0].all()
    assert flagged[60:90, 1].all()
    assert flagged[50:, 0].sum() + flagged[90:, 1].sum() <= 1


def test_an_extreme_that_the_network_shares_passes(calibrated):
    event = 5 * np.exp(-(((np.arange(len(READINGS)) - 60) / 10) ** 2))
    assert (calibrated.screen(READINGS + event[:, None]).flag > 0).mean() < 0.005


@pytest.mark.parametrize("estimator", [QUICK, xsdeim.Reservoir.paper(20)], ids=["local", "modes"])
def test_a_saved_stream_screens_like_one_call(estimator, tmp_path):
    TRAIN.chunk(time=100).sdeim.fit(40, readings=HISTORY, estimator=estimator).save(tmp_path / "m")
    model, readings = xsdeim.open_model(tmp_path / "m"), spoil(READINGS)[0][25:50]
    readings[5:15, 0] = 288.5
    state, steps = None, []
    for reading in readings:
        field, state = model.assimilate(reading, state, chunks=False)
        steps.append(field.values)
    np.testing.assert_allclose(steps, model.reconstruct(readings), rtol=0, atol=1e-7)


def test_a_dataset_is_calibrated_variable_by_variable():
    both = xr.Dataset({"tas": FIELD, "slp": (1e5 + 300 * (FIELD - 288)).assign_attrs(units="Pa")})
    train, test = split(both)
    model = train.sdeim.fit(20, sensors=SITES | {"variable": ["tas", "slp"] * 8}, estimator=QUICK)
    bias = BIAS * np.tile([1, 300], 8)
    model = model.calibrate(model.observe(train) + bias, train)
    np.testing.assert_allclose(model.sensors.bias, bias, rtol=1e-3)
    rebuilt = model.observe(model.reconstruct(model.observe(test) + bias))
    np.testing.assert_allclose(rebuilt, model.observe(test), rtol=1e-4)


def test_only_readings_that_disagree_bring_a_warning_and_only_once(raw, calibrated):
    with warnings.catch_warnings(record=True, action="always") as caught:
        raw.reconstruct(raw.observe(TEST))
        calibrated.reconstruct(READINGS, screen=False)
        assert not caught
        state = None
        for reading in READINGS[:20]:
            state = raw.assimilate(reading, state)[1]
    (warning,) = caught
    assert "model.calibrate(readings)" in str(warning.message)


def test_validation_is_leave_one_out_kriging(calibrated):
    scores, unbiased = calibrated.validate(READINGS), (READINGS - BIAS).values
    expected = []
    for own in range(16):
        rest = np.arange(16) != own
        guess = kriging(COVARIANCE, CELLS[rest], unbiased[:, rest], NOISE[rest])[0][:, CELLS[own]]
        expected.append(np.sqrt(np.mean((guess - unbiased[:, own]) ** 2)))
    np.testing.assert_allclose(scores.rmse, expected, rtol=0.2)
    np.testing.assert_allclose(scores.climatology_rmse, np.hypot(1, NOISE), rtol=0.3)
    assert 0.84 < scores.coverage.mean() < 0.96
    shifted = calibrated.validate(READINGS + np.eye(16)[0], screen=False)
    assert float(shifted.bias[0] - scores.bias[0]) == pytest.approx(1, abs=0.02)


def said_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


def test_a_history_that_is_stuck_throughout_counts_as_none(raw):
    stuck, absent = HISTORY.copy(), HISTORY.copy()
    stuck[:, 3], absent[:, 3] = float(HISTORY[0, 3]), np.nan
    with pytest.warns(UserWarning, match=f"{SITES['station'][3]}.* stuck or faulty"):
        model = raw.calibrate(stuck, TRAIN)
    xr.testing.assert_allclose(model.sensors, raw.calibrate(absent, TRAIN).sensors, rtol=0.01)
    with pytest.raises(ValueError, match="repeats one value"):
        raw.calibrate(HISTORY.copy(data=0 * HISTORY.values + HISTORY.values[0]))


@pytest.mark.parametrize("has_field", [True, False])
def test_a_station_in_other_units_is_named(raw, has_field):
    history, mean = HISTORY.copy(), float(HISTORY.mean())
    history[:, 2] = mean + 1.8 * (history[:, 2] - mean) + 5 * float(TRAIN.std("time").mean())
    said = said_by(lambda: raw.calibrate(history, TRAIN if has_field else None))
    assert f"[{raw.sensors.sensor.values.tolist()[2]!r}] span another range" in said


@pytest.mark.parametrize(("lag", "words"), [(1, "1 step earlier"), (-3, "3 steps later")])
def test_a_station_at_other_times_is_named(raw, lag, words):
    history = HISTORY.copy()
    history[:, 5] = history[:, 5].shift(time=lag)
    said = said_by(lambda: raw.calibrate(history, TRAIN))
    assert f"[{raw.sensors.sensor.values.tolist()[5]!r}] follow the field far better" in said
    assert words in said


@pytest.mark.parametrize("side", ["field", "readings", None])
def test_running_totals_are_named_and_ordinary_rain_is_not(side):
    rain = (TRAIN[:240] - TRAIN.mean("time")).clip(min=0)
    totals = rain.copy(data=rain.values.reshape(20, 12, -1).cumsum(axis=1).reshape(rain.shape))
    model = (field := totals if side == "field" else rain).sdeim.fit(10, 4, estimator=QUICK)
    gauges = model.observe(totals if side == "readings" else rain).round(1)
    said = said_by(lambda: model.calibrate(gauges, field))
    assert f"of the {side} are running totals" in said if side else not said


def test_a_station_under_two_ids_is_named(raw):
    history = HISTORY.copy()
    history[:, 7] = history.values[:, 1]
    pair = tuple(raw.sensors.sensor.values[[1, 7]].tolist())
    for call in (raw.calibrate, raw.validate):
        assert f"[{pair}] have identical readings" in said_by(lambda: call(history))  # noqa: B023


@pytest.mark.parametrize("field", [TRAIN, None])
def test_biased_noisy_coarse_and_spoilt_stations_raise_no_false_alarm(raw, field):
    noise = np.random.default_rng(3).normal(0, np.linspace(0, 1, 16), HISTORY.shape)
    history = spoil(HISTORY.copy(data=(HISTORY.values + 2 * BIAS + noise).round()))[0]
    said = said_by(lambda: raw.calibrate(history, field))
    assert "calibrate again" not in said
    assert "identical" not in said


def test_a_free_running_model_with_the_same_trend_is_named():
    trend = np.linspace(0, 8, 150)[:, None, None]
    run, real = (weather(150, 6, 8, seed=seed)[0] + trend for seed in (0, 1))
    model = run.sdeim.fit(8, 6, estimator=QUICK)
    with pytest.warns(UserWarning, match="free-running model, calibrating on it does harm"):
        model.calibrate(model.observe(real), run)
