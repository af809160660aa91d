"""The covariance beyond the modes, against kriging that knows the true one."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from synthetic import QUICK, coverage, kriging, random_sites, rmse, split, weather

import xsdeim
from xsdeim.numerics.steps import HORIZON

FIELD, COVARIANCE = weather()
TRAIN, TEST = split(FIELD)


@pytest.fixture(scope="module")
def local():
    return TRAIN.sdeim.fit(20, sensors=random_sites(FIELD, 12)[1], estimator=QUICK)


@pytest.mark.parametrize("count", [5, 20, 60])
def test_it_is_nearly_the_best_estimate_and_reproduces_the_readings(count):
    cells, sites = random_sites(FIELD, count)
    model = TRAIN.sdeim.fit(20, sensors=sites, estimator=QUICK)
    readings = model.observe(TEST)
    field, error = model.reconstruct(readings), model.standard_error(readings)
    best, spread = kriging(COVARIANCE, cells, readings)
    assert rmse(field, TEST) < 1.08 * rmse(best, TEST)
    np.testing.assert_allclose(model.observe(field), readings, rtol=0, atol=1e-8)
    assert 0.85 < coverage(field, error, TEST) < 0.96
    assert np.corrcoef(error.mean("time").values.ravel(), spread)[0, 1] > 0.95


def test_it_beats_the_modes_alone_on_a_dense_network():
    sites = random_sites(FIELD, 60)[1]
    models = [
        TRAIN.sdeim.fit(20, sensors=sites, estimator=QUICK, interpolation=how)
        for how in ("auto", "modes")
    ]
    local, modes = (rmse(m.reconstruct(m.observe(TEST)), TEST) for m in models)
    assert local < 0.7 * modes
    for method in ("linear", "qdeim"):
        xr.testing.assert_allclose(*(m.reconstruct(m.observe(TEST), method=method) for m in models))


def test_the_published_recipe_keeps_to_the_modes():
    model = TRAIN.sdeim.fit(20, 5, estimator=xsdeim.Reservoir.paper(20))
    assert model.summary["interpolation"] == "modes"
    with pytest.raises(ValueError, match="Unknown interpolation 'kriging'"):
        TRAIN.sdeim.fit(20, 5, interpolation="kriging")


@given(
    st.integers(0, 1000),
    st.floats(0, 0.9),
    st.integers(1, 11),
    st.sampled_from(["sdeim", "direct", "linear", "qdeim"]),
)
def test_streams_and_chunks_give_what_one_call_gives(local, seed, missing, cut, method):
    readings = local.observe(TEST[:12])
    readings = readings.where(np.random.default_rng(seed).random(readings.shape) >= missing)
    state = local.assimilate(readings[:cut], method=method)[1]
    for call in (local.reconstruct, local.standard_error):
        later = call(readings[cut:], state=state, method=method, chunks={"time": 5, "lon": 7})
        xr.testing.assert_allclose(later, call(readings, method=method)[cut:], rtol=0, atol=1e-6)


def test_the_error_identity_holds(local):
    scores = local.evaluate(TEST)
    terms = scores.truncation_term + scores.interpolation_term + scores.kernel_term
    field, mean = local.reconstruct(local.observe(TEST)), TRAIN.mean("time")
    energy = ((TEST - mean) ** 2).sum(["lat", "lon"])
    np.testing.assert_allclose(terms, ((field - TEST) ** 2).sum(["lat", "lon"]) / energy)
    off_modes = (field - local.basis.project(field)) - (TEST - local.basis.project(TEST))
    np.testing.assert_allclose(scores.truncation_term, (off_modes**2).sum(["lat", "lon"]) / energy)
    missed = ((local.climatology(TEST.time) - TEST) ** 2).sum(["lat", "lon"])
    np.testing.assert_allclose(scores.climatology_error**2, missed / energy)


def test_without_readings_the_field_relaxes_to_the_seasonal_climatology():
    train, test = split(weather(1200, 6, 8, cycle=10)[0])
    model = train.sdeim.fit(n_sensors=4, estimator=QUICK)
    normal = model.climatology(test.time)
    cycle = 288 + 10 * np.cos(2 * np.pi * np.arange(960, 1200) / 365.2425)
    assert np.abs(normal.mean(["lat", "lon"]) - cycle).max() < 0.4
    readings = model.observe(test)
    readings[20:] = np.nan
    away = abs(model.reconstruct(readings) - normal).mean(["lat", "lon"])
    assert away[19] > away[21] > away[25] > away[20 + HORIZON - 2]
    assert away[20 + HORIZON - 2 :].max() < 0.01
    error = model.standard_error(readings).mean(["lat", "lon"])
    assert error[19] < error[20] < error[24]
    np.testing.assert_allclose(error[60:], 1, atol=0.2)


def test_error_bars_follow_the_season():
    field = weather(1500, 6, 8)[0]
    field = 288 + (field - 288) * (1 + 0.5 * np.cos(2 * np.pi * field.time.dt.dayofyear / 365))
    model = field[:1100].sdeim.fit(n_sensors=4, estimator=QUICK)
    by_month = model.standard_error(model.observe(field[1100:])).groupby("time.month").mean(...)
    assert by_month.sel(month=1) > 1.7 * by_month.sel(month=7)
