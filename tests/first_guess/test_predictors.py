import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from synthetic import (
    QUICK,
    coverage,
    forecast_of,
    in_steps,
    kriging,
    mountains,
    random_points,
    random_sites,
    rms,
    rmse,
    split,
    waves,
    weather,
)

import xsdeim

FIELD, COVARIANCE = weather(400)
TRAIN, TEST = split(FIELD)
FORECAST = forecast_of(FIELD)
CELLS, SITES = random_sites(FIELD, 12)


def fit(train=TRAIN, **options):
    return train.sdeim.fit(**{"sensors": SITES, "estimator": QUICK} | options)


@pytest.fixture(scope="module")
def model():
    return fit(predictors=FORECAST)


@pytest.fixture(scope="module")
def plain():
    return fit()


@pytest.fixture(scope="module")
def readings(model):
    return model.observe(TEST)


@pytest.fixture
def lazily(monkeypatch):
    """Even small sources are read in blocks."""
    monkeypatch.setattr("xsdeim.first_guess.regridding.HELD_VALUES", 100)
    monkeypatch.setattr("xsdeim.first_guess.regridding.BLOCK_VALUES", 8000)


def test_the_estimate_is_near_the_best_possible(model, readings):
    guess = 288 + (FORECAST[-len(TEST) :].values.reshape(len(TEST), -1) + 271.65 - 288) / 1.16
    best = guess + kriging(COVARIANCE, CELLS, readings - guess[:, CELLS] + 288)[0] - 288
    field = model.reconstruct(readings, predictors=FORECAST)
    assert rmse(field, TEST) < 1.08 * rmse(best, TEST)
    np.testing.assert_allclose(model.observe(field), readings, atol=1e-6)
    assert 0.85 < coverage(field, model.standard_error(readings, predictors=FORECAST), TEST) < 0.96


def test_without_readings_it_is_the_regression(model):
    later = FORECAST[-len(TEST) :]
    field = model.reconstruct(predictors=later)
    assert field.time.equals(TEST.time)
    assert rmse(field, TEST) == pytest.approx(0.4 / 1.16**0.5, rel=0.08)
    assert 0.85 < coverage(field, model.standard_error(predictors=later), TEST) < 0.96
    assert model.reconstruct(predictors=later[0]).dims == ("lat", "lon")


def test_the_summary_gives_each_gain_and_a_useless_source_costs_nothing(plain, readings):
    useless = weather(400, seed=3)[0].rename("noise")
    both = fit(predictors=[useless, FORECAST])
    gains = both.summary["predictors"]
    assert gains["t2m"]["alone"] == pytest.approx(1 - 0.4 / 1.16**0.5, abs=0.04)
    assert gains["noise"] == {"alone": 0, "beside the others": 0}
    assert "noise" in repr(both)
    field = fit(predictors=useless).reconstruct(readings, predictors=useless)
    xr.testing.assert_allclose(field, plain.reconstruct(readings))


def ensemble():
    spread = xr.DataArray([-1, 0, 1], dims="number") * weather(400, seed=9)[0].drop_attrs()
    return (FORECAST + spread).assign_attrs(units="degC").rename("t2m")


def from_runs():
    lead = np.timedelta64(2, "D")
    runs = FORECAST.assign_coords(time=FORECAST.time - lead, step=lead)
    return runs.assign_coords(valid_time=runs.time + lead)


def at_stations():
    stations = FORECAST.stack(station=["lat", "lon"], create_index=False)[:, ::2]
    gaps = np.random.default_rng(0).random(stations.shape) < 0.1
    return stations.assign_coords(station=[f"P{n}" for n in range(96)]).where(~gaps)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: FORECAST.coarsen(lat=2, lon=2).mean(), 0.65),
        (lambda: FORECAST.interp(lat=np.arange(-5, 6, 0.4), lon=np.arange(0, 15, 0.4)), 0.65),
        (lambda: (-300 * FORECAST).rename("psl").assign_attrs(units="Pa").T, 0.55),
        (lambda: xr.concat([FORECAST, 2 * FORECAST], pd.Index([850, 500], name="level")), 0.65),
        (lambda: FORECAST.isel(time=slice(None, None, -1), lat=slice(None, None, -1)), 0.55),
        (lambda: FORECAST.where(FORECAST.lon < 8), 0.85),
        (lambda: FIELD.mean(["lat", "lon"]).to_series(), 0.999),
        (ensemble, 0.55),
        (from_runs, 0.55),
        (at_stations, 0.7),
    ],
)
def test_any_kind_of_source_helps(make, most, plain, readings):
    source = make()
    field = fit(predictors=source).reconstruct(readings, predictors=source)
    assert rmse(field, TEST) < most * rmse(plain.reconstruct(readings), TEST)


def test_missing_steps_get_the_plain_estimate_and_one_warning(model, plain, readings):
    gappy = FORECAST.drop_sel(time=TEST.time[10:15]).where(lambda f: f.time != TEST.time[30].values)
    with pytest.warns(UserWarning, match="lack 't2m' in 6") as caught:
        field = model.reconstruct(readings, predictors=gappy)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="wider"):
        error = model.standard_error(readings, predictors=gappy)
    steps = [*range(10, 15), 30]
    xr.testing.assert_allclose(field[steps], plain.reconstruct(readings)[steps])
    xr.testing.assert_allclose(error[steps], plain.standard_error(readings)[steps])
    assert error[12].mean() > 2 * error[8].mean()
    with pytest.warns(UserWarning, match="lack"):
        without = model.reconstruct(readings, predictors=[])
    xr.testing.assert_allclose(without, plain.reconstruct(readings))


def test_a_missing_source_leaves_the_others(readings):
    second = forecast_of(FIELD, seed=8).rename("other")
    model = fit(predictors=[FORECAST, second])
    both = model.standard_error(readings, predictors=[second, FORECAST])
    with pytest.warns(UserWarning, match="'other' in 80"):
        field, error = (
            f(readings, predictors=FORECAST) for f in (model.reconstruct, model.standard_error)
        )
    assert rmse(field, TEST) < 0.3
    assert error.mean() > 1.2 * both.mean()
    assert 0.85 < coverage(field, error, TEST) < 0.96


@pytest.mark.filterwarnings("ignore:Of . steps")
def test_a_stored_stream_with_points_and_gaps_equals_one_call(model, readings, tmp_path):
    source, points = FORECAST.drop_sel(time=TEST.time[3:4]), random_points(TEST[:7], 5)
    model.save(store := zarr.storage.MemoryStore())
    reopened = xsdeim.open_model(store)

    def step(steps, state):
        state.to_netcdf(path := tmp_path / f"{steps.start}.nc")
        now = points[points.time == TEST.time.values[steps.start]]
        return reopened.assimilate(
            readings[steps], xr.load_dataset(path), points=now, predictors=source
        )

    whole = model.reconstruct(
        readings[:7], state=model.warm_state, points=points, predictors=source
    )
    xr.testing.assert_allclose(in_steps(step, 7, reopened.warm_state)[0], whole, atol=1e-6, rtol=0)
    assert reopened.summary == model.summary


def test_points_hindsight_and_samples_build_on_the_predictors(model, readings):
    options = {"predictors": FORECAST, "points": random_points(TEST[:20], 10)}
    alone = rmse(model.reconstruct(readings[:20], predictors=FORECAST), TEST[:20])
    causal, late = (model.reconstruct(readings[:20], causal=c, **options) for c in (True, False))
    assert rmse(late, TEST[:20]) < rmse(causal, TEST[:20]) < 0.85 * alone
    samples, error = (
        model.sample(readings[:20], 200, **options),
        model.standard_error(readings[:20], **options),
    )
    assert rmse(samples.mean("sample"), causal) < 0.03
    assert samples.std("sample").mean() == pytest.approx(float(error.mean()), rel=0.05)


def test_a_forecast_may_go_with_them_or_without(model, plain):
    field, error = model.forecast(model.warm_state, 30, predictors=FORECAST)
    assert rmse(field, TEST[:30]) < 0.42
    assert 0.84 < coverage(field, error, TEST[:30]) < 0.97
    xr.testing.assert_allclose(
        model.forecast(model.warm_state, 3)[0], plain.forecast(plain.warm_state, 3)[0]
    )


def test_screening_keeps_a_jump_that_the_forecast_shows(model, plain, readings):
    bump = 7 * np.exp(-((TEST.lat - SITES["lat"][0]) ** 2 + (TEST.lon - SITES["lon"][0]) ** 2) / 4)
    bump = (bump * (FIELD.time == TEST.time.values[40])).drop_attrs()
    jumped = model.observe((TEST + bump).assign_attrs(units="K"))
    assert plain.screen(jumped).flag[40, 0] == 4
    assert model.screen(jumped, predictors=(FORECAST + bump).rename("t2m")).flag[40, 0] == 0
    assert model.screen(jumped, predictors=FORECAST).flag[40, 0] == 4


def test_scores_and_calibration_use_them(model, plain, readings):
    scores = model.evaluate(TEST, predictors=FORECAST)
    field = model.reconstruct(readings, predictors=FORECAST)
    expected = np.sqrt(((field - TEST) ** 2).mean("time"))
    np.testing.assert_allclose(scores.rmse.loc["sdeim"], expected, atol=1e-6)
    withheld = model.validate(readings, predictors=FORECAST).mean()
    assert withheld.rmse < 0.5 * plain.validate(readings).rmse.mean()
    assert 0.82 < withheld.coverage < 0.97
    bias = np.linspace(-1, 1, 12)
    noisy = readings + bias + np.random.default_rng(0).normal(0, 0.3, readings.shape)
    calibrated = model.calibrate(noisy, predictors=FORECAST)
    ours, theirs = (np.std(m.sensors.bias - bias) for m in (calibrated, plain.calibrate(noisy)))
    assert ours < 0.6 * theirs
    field = calibrated.assimilate(noisy, calibrated.warm_state, predictors=FORECAST)[0]
    assert rmse(field, TEST) < 0.36


def test_a_lazy_source_is_read_no_more_often_than_the_record(model, readings, lazily):
    reads = {"record": 0, "source": 0}

    def counted(data, name):
        def count(block):
            reads[name] += block.size
            return block

        return data.copy(data=data.chunk(time=40).data.map_blocks(count, meta=data.values[:0]))

    lazy = fit(counted(TRAIN, "record"), predictors=counted(FORECAST[: len(TRAIN)], "source"))
    assert 0 < reads["source"] <= reads["record"]
    field = lazy.reconstruct(readings, predictors=FORECAST.chunk(time=25, lat=5))
    assert field.chunks is not None
    xr.testing.assert_allclose(field, model.reconstruct(readings, predictors=FORECAST), atol=0.02)


def test_a_forecast_gives_detail_between_stations():
    stations, truth, heights = mountains(120, 30)
    town = 2 * np.exp(-((truth.lat - 45.5) ** 2 + (truth.lon - 9) ** 2) / 0.05)
    texture = np.random.default_rng(1).normal(0, 0.7, truth.shape)
    truth = truth.copy(data=(truth + town).values + texture)
    stations = stations.copy(data=truth.sel(lat=stations.lat, lon=stations.lon).values)
    forecast = truth + np.random.default_rng(2).normal(1, 0.3, truth.shape)
    model = stations[:100].sdeim.fit(predictors=forecast, estimator=QUICK)
    plain = stations[:100].sdeim.fit(estimator=QUICK).reconstruct(stations[100:], at=heights)
    field = model.reconstruct(stations[100:], predictors=forecast, at=heights)
    assert rmse(field, truth[100:]) < 0.5 * rmse(plain, truth[100:])
    own = model.reconstruct(stations[100:], predictors=forecast, at=stations[0].drop_vars("time"))
    np.testing.assert_allclose(own, stations[100:], atol=1e-3)


def test_datasets_and_ensembles():
    def both(field):
        runs = xr.concat(
            [field, field[::-1].assign_coords(time=field.time)], pd.Index([1, 2], name="run")
        )
        return xr.Dataset(
            {"a": runs, "b": 10 * runs.isel(lat=slice(None, None, -1)).assign_coords(lat=runs.lat)}
        )

    (train, test), source = split(both(FIELD)), both(FORECAST)
    model = train.sdeim.fit(n_sensors=6, member_dim="run", predictors=source, estimator=QUICK)
    field = model.reconstruct(model.observe(test), predictors=source.isel(run=[1, 0]))
    assert rmse(field.a, test.a) < 0.4
    assert rmse(field.b, test.b) < 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: None, "predictors="),
        (lambda f: f.rename("psl"), r"\['psl'\].*\['t2m'\]"),
        (lambda f: f.assign_attrs(units="m s-1"), "m s-1"),
        (lambda f: f.assign_coords(lon=f.lon + 0.5), "another grid.*lon"),
        (lambda f: f[:, 1:], "another grid"),
        (lambda f: f[:100], "None of its times"),
        (lambda f: f.resample(time="12h").nearest(), "several times within one step"),
        (lambda f: f.assign_coords(time=np.arange(400)), "numbers, not dates"),
        (lambda f: f.expand_dims(step=pd.to_timedelta([1, 2], "D")), "overlap"),
    ],
)
def test_a_source_that_differs_is_refused_by_name(model, readings, change, message):
    with pytest.raises(ValueError, match=message):
        model.reconstruct(readings, predictors=change(FORECAST))


def test_other_units_are_converted(model, readings):
    kelvin = (FORECAST + 273.15).assign_attrs(units="K")
    fields = (model.reconstruct(readings, predictors=each) for each in (FORECAST, kelvin))
    xr.testing.assert_allclose(*fields)


def test_fit_needs_an_archive_and_estimates_need_a_fit(plain, readings):
    with pytest.raises(ValueError, match="only 5 times in common.*background="):
        fit(predictors=FORECAST[len(TRAIN) - 5 :])
    with pytest.raises(ValueError, match="without predictors.*background="):
        plain.reconstruct(readings, predictors=FORECAST)
    with pytest.warns(UserWarning, match="cover only 200 of"):
        model = fit(predictors=FORECAST[:200])
    assert rmse(model.assimilate(readings, model.warm_state, predictors=FORECAST)[0], TEST) < 0.32


def test_gaps_in_the_cells_of_a_predictor_widen_the_error_bars():
    field = waves(230, (8, 8), (0, 1.5, 1.5))
    source = field.coarsen(lat=2, lon=2).mean().rename("coarse")
    model = field[:200].sdeim.fit(20, n_sensors=0, predictors=source)
    cloudy = source[200:].where(np.random.default_rng(0).random(source[200:].shape) > 0.15)
    analysis = model.analyse(predictors=cloudy)
    assert 0.8 < coverage(analysis.mean, analysis.standard_error, field[200:]) < 0.99


def test_a_predictor_that_leaves_the_patterns_of_its_archive_widens_the_error_bars():
    height = waves(200, (16, 24), (8, 1.5, 1.5))[:91]
    slope = height.differentiate("lat").rename("u")
    model = slope[:70].sdeim.fit(n_sensors=0, predictors=height)
    analysis = model.analyse(predictors=height[70:])
    assert coverage(analysis.mean, analysis.standard_error, slope[70:]) > 0.8
    assert rms(analysis.standard_error[0]) < 0.2 * rms(slope)
