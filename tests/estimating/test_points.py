"""Points alone and beside fixed sensors, in one call and step by step."""

import itertools
import shutil
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import QUICK, coverage, kriging, random_points, rmse, split, weather

import xsdeim
from xsdeim.numerics import memory

FIELD, COVARIANCE = weather(440, 8, 10)
TRAIN, TRUTH = FIELD[:400], FIELD[400:]
POINTS = random_points(TRUTH, 5)
RELEASED = Path(__file__).parents[1] / "released" / "format-1"


@pytest.fixture(scope="module")
def models():
    local = TRAIN.sdeim.fit(20, 4, estimator=QUICK)
    noise = np.random.default_rng(0).normal(0, 0.1, (400, 4))
    return {
        "none": TRAIN.sdeim.fit(20, 0),
        "local": local,
        "modes": TRAIN.sdeim.fit(20, 4, estimator=QUICK, interpolation="modes"),
        "calibrated": local.calibrate(local.observe(TRAIN) + noise, TRAIN),
    }


def during(first, last, points=POINTS):
    return points[points.time.isin(TRUTH.time.values[first:last])]


def test_history_beats_kriging_and_later_points_help_again(models):
    model, alone = models["none"], []
    for _, step in POINTS.groupby("time"):
        cells = ((step.lat + 5) * 10 + step.lon).astype(int)
        alone.append(kriging(COVARIANCE, cells, step.value)[0])
    scores = [rmse(alone, TRUTH)]
    for causal in (True, False):
        field = model.reconstruct(points=POINTS, causal=causal)
        error = model.standard_error(points=POINTS, causal=causal)
        assert 0.82 < coverage(field, error, TRUTH) < 0.98
        scores.append(rmse(field, TRUTH))
    assert scores[0] > scores[1] > scores[2]


@pytest.mark.parametrize("kind", ["local", "modes", "calibrated"])
def test_points_improve_on_fixed_sensors(models, kind):
    model = models[kind]
    readings = model.observe(TRUTH)
    with_points = model.reconstruct(readings, points=POINTS)
    assert rmse(with_points, TRUTH) < 0.9 * rmse(model.reconstruct(readings), TRUTH)
    error, without = model.standard_error(readings, points=POINTS), model.standard_error(readings)
    # The error bars shrink by as much as the error does.
    stated = np.sqrt((error**2).mean() / (without**2).mean())
    actual = rmse(with_points, TRUTH) / rmse(model.reconstruct(readings), TRUTH)
    assert float(stated) == pytest.approx(actual, rel=0.15)
    assert 0.8 < coverage(with_points, error + 1e-3, TRUTH) < 0.98


@pytest.mark.parametrize("name", ["published", "lstm", "reservoir"])
def test_format_1_models_take_points(name, tmp_path):
    (path,) = (RELEASED / name).glob("model.*")
    if path.suffix == ".zip":
        shutil.unpack_archive(path, path := tmp_path / "model.zarr")
    shutil.unpack_archive(RELEASED / name / "expected.zip", tmp_path / "expected.zarr")
    model = xsdeim.open_model(path)
    recorded = xr.load_dataset(tmp_path / "expected.zarr", group="sdeim", consolidated=False)
    recorded = recorded.isel(time=slice(6))
    readings, seen = model.observe(recorded), recorded.sst[3:] + 0.3 * recorded.sst.std("time")
    field, state = model.assimilate(readings, points=seen)
    plain = model.reconstruct(readings)
    field, plain = (each.sst if name == "reservoir" else each for each in (field, plain))
    xr.testing.assert_allclose(field[:3], plain[:3])
    assert rmse(field[3:], seen) < 0.8 * rmse(plain[3:], seen)
    assert model.forecast(state, 2)[0].sizes["time"] == 2
    assert model.sample(readings, 2, causal=False).sizes["sample"] == 2
    with pytest.raises(ValueError, match="format version 1"):
        model.forecast(xr.load_dataset(RELEASED / name / "state.nc"), 2)


@pytest.mark.parametrize("kind", ["none", "local", "modes", "calibrated"])
@settings(max_examples=4)
@given(cuts=st.sets(st.integers(1, 11)), silent=st.sets(st.integers(0, 11)))
def test_step_by_step_equals_one_call(models, kind, cuts, silent):
    model = models[kind]
    readings = model.observe(TRUTH[:12]).copy()
    readings[4:7, :1] = np.nan
    points = during(0, 12)
    points = points[~points.time.isin(TRUTH.time.values[list(silent)])]
    state, fields, errors = None, [], []
    for first, last in itertools.pairwise([0, *sorted(cuts), 12]):
        own = during(first, last, points)
        options = {"points": own if len(own) or first % 2 else None}
        errors.append(model.standard_error(readings[first:last], state, **options))
        field, state = model.assimilate(readings[first:last], state, **options)
        fields.append(field)
    for parts, method in ((fields, model.reconstruct), (errors, model.standard_error)):
        whole = method(readings, points=points)
        xr.testing.assert_allclose(xr.concat(parts, "time"), whole, rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["none", "local"])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_states_can_be_stored(models, kind, suffix, tmp_path):
    model, state = models[kind], None
    # The second call leaves no recent points, and so arrays without entries.
    calls = [during(0, 3), during(20, 21).assign(value=np.nan), during(21, 23)]
    for number, points in enumerate(calls):
        field, state = model.assimilate(points=points, state=state)
        path = tmp_path / f"{number}.{suffix}"
        state.to_netcdf(path) if suffix == "nc" else state.to_zarr(path, consolidated=False)
        state = xr.load_dataset(path, **({} if suffix == "nc" else {"consolidated": False}))
    xr.testing.assert_allclose(field, model.reconstruct(points=pd.concat(calls))[-2:])


def test_the_state_holds_each_pixel_twice_and_each_station_32_times_at_most(models):
    images = weather(46, 20, 24)[0]
    state = images[:40].sdeim.fit(5, 0).assimilate(points=images[40:])[1]
    assert state.sizes["state_point"] == 2 * 20 * 24
    state = models["none"].assimilate(points=TRUTH[:, :1, :3])[1]
    assert state.sizes["state_point"] == 32 * 3


@pytest.mark.parametrize("causal", [True, False])
def test_lazy_equals_eager(models, causal):
    model, options = models["local"], {"points": during(1, 6), "causal": causal}
    readings = model.observe(TRUTH[:6])
    for method in (model.reconstruct, model.standard_error):
        lazy = method(readings, chunks={"time": 4, "lon": 6}, **options)
        assert lazy.chunks
        xr.testing.assert_allclose(lazy, method(readings, **options), rtol=0, atol=1e-5)
    assert model.reconstruct(points=TRUTH[:2].chunk()).chunks


@pytest.mark.parametrize("kind", ["none", "local"])
@pytest.mark.parametrize("causal", [True, False])
def test_lazy_images_are_read_block_by_block(models, kind, causal):
    model, truth, read = models[kind], weather(475, 8, 10)[0][400:], []
    images = truth.where(np.random.default_rng(0).random(truth.shape) < 0.05).drop_isel(
        time=[3, 40]
    )
    options = {"readings": model.observe(truth), "state": model.warm_state, "causal": causal}

    def counted(block):
        read.append(block.size)
        return block

    lazy = images.copy(data=images.chunk(time=7).data.map_blocks(counted, meta=np.empty((0, 0, 0))))
    results = [f(points=lazy, **options) for f in (model.reconstruct, model.standard_error)]
    assert not read
    for result, method in zip(results, (model.reconstruct, model.standard_error), strict=True):
        xr.testing.assert_allclose(result, method(points=images, **options), rtol=0, atol=1e-6)
    states = (model.assimilate(points=each)[1] for each in (lazy, images))
    xr.testing.assert_allclose(*(model.forecast(state, 2)[0] for state in states))


def test_points_in_a_cell_are_weighed_by_their_noise(models):
    where = {"time": "2003-01-01", "lat": 0, "lon": 4}
    two = {**where, "value": [289, 290.0], "noise": [0.3, 0.6]}
    one = {**where, "value": 289.2, "noise": (1 / 0.09 + 1 / 0.36) ** -0.5}
    for method in (models["none"].reconstruct, models["none"].standard_error):
        xr.testing.assert_allclose(method(points=two), method(points=one))
    vague = models["none"].reconstruct(points={**where, "value": 290.0, "noise": 1.0})
    assert float(vague.sel(lat=0, lon=4)[0]) == pytest.approx(289, abs=0.2)


def test_one_warning_counts_what_is_dropped(model, held_out):
    readings, good = model.observe(held_out[:3]), random_points(held_out[:3], 2)
    row = good[:1]
    bad = [
        row.assign(lat=-40.0),
        row.assign(lon=np.nan),
        row.assign(lat=30.0, lon=-30.0),
        row.assign(time=pd.Timestamp("2020")),
        row.assign(value=-999.0),
        row.assign(value=np.nan),
    ]
    with pytest.warns(
        UserWarning, match="5 of 11 points: 2 outside.*1 in masked.*1 outside.*1 imp"
    ) as caught:
        field = model.assimilate(readings, points=pd.concat([good, *bad]))[0]
    assert len(caught) == 1
    xr.testing.assert_allclose(field, model.reconstruct(readings, points=good))


def test_no_points(models):
    model = models["local"]
    readings = model.observe(TRUTH[:3])
    for nothing in (POINTS[:0], pd.DataFrame(), {}, TRUTH[:3] * np.nan, TRUTH[:0]):
        xr.testing.assert_identical(
            model.reconstruct(readings, points=nothing), model.reconstruct(readings)
        )
    with pytest.raises(ValueError, match="no step"):
        model.reconstruct(points=POINTS[:0])
    with pytest.raises(TypeError, match="readings, points"):
        model.reconstruct()


def test_screening_drops_a_spike(models):
    model, points = models["none"], random_points(TRUTH[:4], 30)
    spiked = points.assign(value=points.value + 7 * (points.index == 100))
    with pytest.warns(UserWarning, match="left out 1 of 120"):
        screened = model.reconstruct(points=spiked, screen=True)
    assert abs(screened - model.reconstruct(points=points.drop(100))).max() < 0.1
    with warnings.catch_warnings(action="error"):
        assert abs(model.reconstruct(points=spiked, screen=False) - screened).max() > 5


def test_a_point_at_a_silent_sensor_is_screened(models):
    model = models["calibrated"]
    readings, site = model.observe(TRUTH[:4]).copy(), model.sensors.isel(sensor=0)
    spike = {"time": TRUTH.time.values[3], "lat": site.lat, "lon": site.lon, "value": 298.0}
    readings[3, 0] = np.nan
    with pytest.warns(UserWarning, match="Screening left out 1 of 1"):
        model.reconstruct(readings, points=spike)


def test_ensembles_are_smoothed_member_by_member_and_take_no_points(models):
    model = models["local"]
    readings = model.observe(xr.concat([TRUTH[:6], TRUTH[:6] + 0.3], "member")).copy()
    readings[1, 2:4] = np.nan
    for method in (model.reconstruct, model.standard_error):
        both, one = (method(each, causal=False) for each in (readings, readings[1]))
        xr.testing.assert_allclose(both[1], one, rtol=0, atol=2e-3)
    with pytest.raises(ValueError, match="one series"):
        model.reconstruct(readings, points=POINTS)
    state = model.assimilate(points=during(0, 1))[1]
    with pytest.raises(ValueError, match="one series"):
        model.assimilate(readings[:, 1:], state)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_model_without_sensors_is_saved(models, suffix, tmp_path):
    model = models["none"]
    model.save(tmp_path / f"model.{suffix}")
    opened, state = (
        xsdeim.open_model(tmp_path / f"model.{suffix}"),
        model.assimilate(points=during(0, 2))[1],
    )
    xr.testing.assert_allclose(
        *(m.reconstruct(points=during(2, 4), state=state) for m in (opened, model))
    )
    assert "points alone" in repr(opened)
    assert "points alone" in opened._repr_html_()
    assert opened.sensors.sizes["sensor"] == 0


def test_a_model_without_sensors_says_what_it_cannot_do(models):
    model = models["none"]
    nothing = model.observe(TRUTH)
    assert model.observe(TRUTH.chunk()).compute().shape == (40, 0)
    xr.testing.assert_allclose(model.reconstruct(nothing), model.climatology(TRUTH.time))
    assert 0.8 < model.standard_error(nothing).mean() < 1.3
    with pytest.raises(ValueError, match="no fixed sensors"):
        model.standard_error(nothing, method="qdeim")
    for method in (model.screen, model.validate, model.calibrate, model.resample):
        with pytest.raises(ValueError, match="no fixed sensors"):
            method(nothing)
    with pytest.raises(ValueError, match="has none"):
        model.evaluate(TRUTH)
    with pytest.raises(ValueError, match="points="):
        model.reconstruct(POINTS)


def test_points_in_cells_that_hardly_varied_are_not_magnified():
    train, test = split(weather(200, 20, 24)[0])
    frozen = train.where(train.lat < 9, 288 + 1e-3 * (train - 288))
    seen = np.random.default_rng(0).random(test.shape) < 0.5
    field = frozen.sdeim.fit(n_sensors=0).reconstruct(points=test.where(seen))
    assert rmse(field.sel(lat=slice(8)), test.sel(lat=slice(8))) < 0.5


def slow_and_rough(n_steps):
    """A short record of a field that changes little, with far more detail than modes."""
    return weather(n_steps, 36, 40, length=2.0, persistence=0.98)


def test_cells_under_cloud_change_with_their_neighbours():
    field, covariance = slow_and_rough(66)
    model, truth = field[:60].sdeim.fit(n_sensors=0), field[60:]
    hidden = np.zeros(truth.shape, bool)
    hidden[1:] = (truth.lat % 9 < 4) & (truth.lon % 10 < 4)
    cloudy = truth.where(~hidden)
    # The best estimate: the clear first image, plus the change that the last one shows.
    anomalies, seen = truth.values.reshape(6, -1) - 288, np.flatnonzero(~hidden[-1])
    change = anomalies[-1] - 0.98**5 * anomalies[0]
    best = 0.98**5 * anomalies[0] + kriging(covariance, seen, 288 + change[seen])[0]
    filled = model.reconstruct(points=cloudy)
    assert rmse(filled[-1], truth[-1]) < 1.5 * rmse(best, truth[-1])

    state = model.assimilate(points=cloudy[:3])[1]
    xr.testing.assert_allclose(model.reconstruct(points=cloudy[3:], state=state), filled[3:])


def test_a_short_record_teaches_how_slowly_new_patterns_change():
    model = slow_and_rough(60)[0].sdeim.fit(n_sensors=0)
    # It is 0.98, and the record's own steps would put it at 0.15.
    state = model.assimilate(points=slow_and_rough(61)[0][60:])[1]
    error = model.forecast(state, 1)[1]
    # The allowance for new data, which is large for so short a record, widens this bar too.
    assert 0.8 < error.mean() / np.sqrt(1 - 0.98**2) < 2


@pytest.mark.parametrize("noise", [np.inf, 1e200])
def test_a_point_with_infinite_noise_counts_for_nothing(models, noise):
    model, good = models["none"], during(0, 3).assign(noise=0.1)
    with pytest.warns(UserWarning, match="1 with infinite noise"):
        field = model.reconstruct(points=pd.concat([good, good[:1].assign(noise=noise)]))
    xr.testing.assert_allclose(field, model.reconstruct(points=good))


def test_codes_beyond_the_bounds_are_left_out_and_noise_is_not():
    rain = 5 * (FIELD - FIELD.mean()).clip(min=0)
    model = rain[:400].sdeim.fit(20, 0, noise=0.1, bounds=(0, None))
    good = random_points(rain[400:403], 10)
    good.loc[good.index[0], "value"] = -0.3
    codes = [good[:1].assign(value=value) for value in (-3.0, -9.9)]
    with pytest.warns(UserWarning, match="2 of 32 points: 2 impossible"):
        field = model.reconstruct(points=pd.concat([good, *codes]))
    xr.testing.assert_allclose(field, model.reconstruct(points=good))


def test_a_stray_year_takes_no_memory_and_is_named_when_it_holds_up_a_stream():
    field = FIELD[:103].assign_coords(time=pd.date_range("2024", periods=103, freq="h"))
    model, good = field[:100].sdeim.fit(5, 0), random_points(field[100:], 3)
    points = pd.concat([good, good[:1].assign(time=pd.Timestamp("2200"))])
    expected = model.reconstruct(points=good)
    tracemalloc.start()
    result, state = model.assimilate(points=points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert len(result) == 4
    xr.testing.assert_allclose(result[:3], expected)
    with pytest.raises(ValueError, match="stale.*up to 2200-01-01T00:00:00.*earlier state"):
        model.assimilate(None, state, points=good)


def test_results_that_cannot_fit_are_refused(models, monkeypatch):
    model = models["calibrated"]
    readings = model.observe(TRUTH)
    stray = readings[:2].assign_coords(time=pd.to_datetime(["1900", "2000"]))
    monkeypatch.setattr(memory, "local_memory", lambda: (10**6, "here"))
    for message, call in {
        "A result of .*'sample': 100.*chunks": lambda: model.sample(readings, 100),
        "forecast of 1,000,000,000 steps": lambda: model.forecast(model.warm_state, 10**9),
        "from 1900-01-01.*mistyped": lambda: model.resample(stray),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_gauges_code_beyond_the_bounds_is_an_outage():
    rain = 5 * (FIELD - FIELD.mean()).clip(min=0)
    model = rain[:400].sdeim.fit(20, 4, estimator=QUICK, bounds=(0, None))
    readings = model.observe(rain[400:403]).copy()
    readings[1, :2] = [-1, -0.1]
    with pytest.warns(UserWarning, match="left out 1 of 12 readings"):
        field = model.reconstruct(readings)
    xr.testing.assert_allclose(field, model.reconstruct(readings.where(readings != -1)))


def test_points_that_disagree_within_cells_are_not_taken_as_exact():
    train, test = split(weather(200)[0])
    model, rng = train.sdeim.fit(n_sensors=0), np.random.default_rng(0)
    points = pd.concat([random_points(test[:5], 100)] * 2)
    points["value"] += rng.normal(0, 0.5, len(points))
    unstated, stated = (model.reconstruct(points=p) for p in (points, points.assign(noise=0.5)))
    exact = model.reconstruct(points=points.assign(noise=0))
    assert rmse(unstated, test[:5]) < min(
        1.03 * rmse(stated, test[:5]), 0.9 * rmse(exact, test[:5])
    )
