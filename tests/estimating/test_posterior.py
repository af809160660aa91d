"""What the posterior gains where history tells much, where a record drifts, and at its edges."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, coverage, random_points, random_sites, rmse, weather

import xsdeim


@pytest.fixture(scope="module")
def flame():
    field = xsdeim.systems.kuramoto_sivashinsky(3750)
    return field[:3600].sdeim.fit(n_modes=15, n_sensors=8), field[3600:]


def low_rank(n_steps=400, rank=24):
    """Like a product that was rebuilt from EOFs."""
    amplitudes = weather(n_steps, 1, rank, length=0.01, persistence=0.9)[0].values[:, 0] - 288
    numbers = np.arange(1, rank // 2 + 1)[:, None]
    angles, sizes = 2 * np.pi * numbers * np.arange(96) / 96, np.exp(-numbers / 3)
    values = amplitudes @ np.vstack([sizes * np.cos(angles), sizes * np.sin(angles)])
    return xr.DataArray(values, {"time": np.arange(n_steps), "x": np.arange(96)}, ("time", "x"))


@pytest.mark.parametrize(("noise", "most"), [(0, 0.7), (0.3, 1.03)])
def test_points_build_on_what_the_rnn_gained(flame, noise, most):
    model, truth = flame
    points = random_points(truth, 3).assign(noise=noise)
    points["value"] += np.random.default_rng(0).normal(0, noise, len(points))
    options = {"readings": model.observe(truth), "state": model.warm_state}
    alone = rmse(model.reconstruct(**options), truth)
    assert rmse(model.reconstruct(points=points, **options), truth) < most * alone
    assert rmse(model.reconstruct(causal=False, **options), truth) < 1.03 * alone


def test_exact_points_help_an_estimate_that_is_corrected_at_its_sites_alone():
    field = xsdeim.systems.kuramoto_sivashinsky(4200)
    model, truth = field[:4000].sdeim.fit(n_modes=15, n_sensors=8), field[4000:]
    options = {"readings": model.observe(truth), "state": model.warm_state}
    analysis = model.analyse(points=random_points(truth, 3), **options)
    assert rmse(analysis.mean, truth) < rmse(model.reconstruct(**options), truth)
    assert coverage(analysis.mean, analysis.standard_error, truth) > 0.75


def test_a_forecast_knows_what_history_gained(flame):
    model, truth = flame
    readings = model.observe(truth).copy()
    readings[9::10] = np.nan
    field, error = (
        f(readings, state=model.warm_state)[9::10]
        for f in (model.reconstruct, model.standard_error)
    )
    assert rmse(field, truth[9::10]) < 0.15 * truth.std()
    assert 0.6 < np.sqrt((error**2).mean()) / rmse(field, truth[9::10]) < 1.6


def test_hindsight_fills_an_outage_from_both_sides():
    """Between two known steps of an AR(1) process, the best estimate is known in closed form."""
    field, persistence = weather(900, 2, 3, persistence=0.8)[0], 0.8
    model = field[:800].sdeim.fit(sensors=random_sites(field, 6)[1], estimator=QUICK)
    readings, truth = model.observe(field[800:]).copy(), field[800:]
    readings[1::3] = np.nan
    both = (truth[:-2:3].values + truth[2::3].values - 576) * persistence / (1 + persistence**2)
    spread = np.sqrt((1 - persistence**2) / (1 + persistence**2))
    assert rmse(288 + both, model.reconstruct(readings, causal=False)[1::3]) < 0.2 * spread
    error = model.standard_error(readings, causal=False)[1::3]
    assert float(error.mean()) == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("interpolation", ["local", "modes"])
def test_a_long_outage_of_a_warming_record_relaxes_to_the_recent_level(interpolation):
    field = weather(1500, 5, 6)[0]
    field = field + xr.DataArray(np.linspace(0, 3, 1500), dims="time")
    model = field[:1300].sdeim.fit(10, 4, estimator=QUICK, interpolation=interpolation)
    readings = model.observe(field[1300:]).copy()
    readings[50:] = np.nan
    late = model.reconstruct(readings)[100:]
    assert float((model.climatology(late.time) - field).mean()) < -1.3
    assert abs(float((late - field).mean())) < 0.6
    state = model.assimilate(readings[:90])[1]
    xr.testing.assert_allclose(model.reconstruct(readings[100:], state=state), late)


def test_evaluate_scores_the_forecast_in_an_outage(model, held_out):
    readings = model.observe(held_out).copy()
    readings[10:13] = np.nan
    expected = np.sqrt(((model.reconstruct(readings) - held_out) ** 2).mean("time"))
    np.testing.assert_allclose(model.evaluate(held_out, readings).rmse.loc["sdeim"], expected, 1e-6)


def test_points_on_a_record_of_low_rank_have_honest_error_bars():
    field, rng = low_rank(), np.random.default_rng(0)
    model, truth = field[:360].sdeim.fit(n_sensors=0, noise=0.1), field[360:]
    seen = (truth + rng.normal(0, 0.1, truth.shape)).where(rng.random(truth.shape) < 0.1)
    estimate, error = model.reconstruct(points=seen), model.standard_error(points=seen)
    assert 0.8 < coverage(estimate, error, truth.where(seen.isnull())) < 0.98


def test_sensors_that_fix_a_record_of_low_rank_may_be_noisy_or_out():
    field, rng = low_rank(), np.random.default_rng(0)
    model = field[:360].sdeim.fit(n_sensors=30, placement="variance", noise=0.1)
    readings = model.observe(field[360:]) + rng.normal(0, 0.1, (40, 30))
    assert rmse(model.reconstruct(readings), field[360:]) < 0.15
    readings[:, 3:] = np.nan
    assert coverage(model.reconstruct(readings), model.standard_error(readings), field[360:]) > 0.78


def test_many_exact_points_do_not_magnify_detail_that_few_sensors_never_needed(model, held_out):
    """The field has a dozen patterns and white noise, and there are thirty points a step."""
    readings, points = model.observe(held_out), random_points(held_out, 30)
    field = model.reconstruct(readings, points=points)
    error = model.standard_error(readings, points=points)
    assert rmse(field, held_out) < 0.03
    assert 0.8 < coverage(field, error, held_out.where(error > 1e-3)) < 0.99


@pytest.mark.parametrize("causal", [True, False])
def test_points_leave_exact_readings_as_they_are(causal):
    field = weather(330)[0]
    model, truth = (
        field[:300].sdeim.fit(30, sensors=random_sites(field, 40)[1], estimator=QUICK),
        field[300:],
    )
    readings = model.observe(truth).copy()
    readings[10] = np.nan
    cells = random_sites(field, 40)[0]
    seen = np.random.default_rng(0).random(truth.shape) < 0.15
    seen.reshape(30, -1)[:, cells] = False
    estimate = model.reconstruct(readings, points=truth.where(seen), causal=causal)
    assert abs(model.observe(estimate) - readings).max() < 1e-6
    assert rmse(estimate, truth) < 0.9 * rmse(model.reconstruct(readings), truth)


def test_gaps_are_filled_where_every_cell_is_a_sensor():
    """As well as by kriging with the true covariance, although the record has gaps too."""
    field, covariance = weather(500, 6, 7, persistence=0)
    rng = np.random.default_rng(0)
    stations = field.stack(station=["lat", "lon"]).reset_index("station")
    stations = stations.assign_coords(station=np.arange(42)) + rng.normal(0, 0.2, (500, 42))
    gappy = stations.where(rng.random(stations.shape) > 0.1)
    model = gappy[:400].sdeim.fit(sensors={"station": np.arange(42)}, estimator=QUICK)
    best, covariance = gappy[400:].values - 288, covariance + 0.04 * np.eye(42)
    for row in best:
        out = np.isnan(row)
        row[out] = covariance[out][:, ~out] @ np.linalg.solve(covariance[~out][:, ~out], row[~out])
    hidden = stations[400:].where(gappy[400:].isnull())
    field, error = model.reconstruct(gappy[400:]), model.standard_error(gappy[400:])
    assert rmse(field, hidden) < 1.1 * rmse(288 + best, hidden)
    assert 0.84 < coverage(field, error, hidden) < 0.96


def test_a_wild_point_is_screened_beside_a_station_and_among_good_ones():
    field = weather(410, 8, 10)[0]
    model, truth = field[:400].sdeim.fit(20, 5, estimator=QUICK, noise=0.2), field[400:]
    readings, site = model.observe(truth), model.sensors.isel(sensor=0)
    for where, errors in (
        ({"lat": float(site.lat), "lon": float(site.lon)}, [6]),
        ({"lat": -1.0, "lon": 4.0}, [0.1, -0.1, 0, 3]),
    ):
        values = float(truth[5].sel(where)) + np.array(errors)
        points = where | {"time": truth.time.values[5], "value": values, "noise": 0.2}
        with pytest.warns(UserWarning, match=f"left out 1 of {len(errors)} points"):
            screened = model.reconstruct(readings, points=points, screen=True)
        good = model.reconstruct(
            readings, points=points | {"value": np.append(values[:-1], np.nan)}
        )
        xr.testing.assert_allclose(screened, good)


def test_error_bars_count_an_outage_in_full_where_history_tells_much():
    field = xsdeim.systems.lorenz96(1400)
    model, truth = field[:1000].sdeim.fit(30, 10), field[1000:]
    readings = model.observe(truth).where(np.random.default_rng(0).random((400, 10)) > 0.4)
    estimate, error = model.reconstruct(readings), model.standard_error(readings)
    assert 0.82 < coverage(estimate, error, truth.where(error > 1e-3)) < 0.98


def test_what_the_recent_past_adds_to_a_forecast_narrows_its_error_bar():
    field = xsdeim.systems.lorenz96(1700)
    model, truth = field[:1500].sdeim.fit(30, 10), field[1500:]
    readings, state, squares = model.observe(truth), model.warm_state, []
    for start in range(10, 195, 10):
        state = model.assimilate(readings[start - 10 : start], state)[1]
        ahead, stated = (each.values for each in model.forecast(state, 5))
        squares.append([(ahead - truth[start : start + 5].values) ** 2, stated**2])
    missed, stated = np.sqrt(np.mean(squares, axis=(0, 3)))
    assert (stated / missed).min() > 0.7
    assert (stated / missed).max() < 1.7


def test_earlier_outages_do_not_mislead_a_forecast():
    field = xsdeim.systems.lorenz96(1100)
    model, truth = field[:1000].sdeim.fit(30, 10), field[1000:]
    is_silent = xr.DataArray(np.random.default_rng(0).random(100) < 0.2, dims="time")
    readings = model.observe(truth).where(~is_silent)
    missed = (model.reconstruct(readings) - truth)[is_silent]
    stated = model.standard_error(readings)[is_silent]
    assert (abs(missed) <= 1.645 * stated).mean() > 0.85


def test_noisy_sensors_in_every_cell_gain_from_the_rnn():
    field, rng = xsdeim.systems.lorenz96(3300), np.random.default_rng(0)
    every = {field.dims[1]: field[field.dims[1]].values}
    model, truth = field[:3000].sdeim.fit(sensors=every, noise=1.0), field[3000:]
    readings = model.observe(truth) + rng.standard_normal(truth.shape)
    estimate, error = (
        f(readings, state=model.warm_state) for f in (model.reconstruct, model.standard_error)
    )
    direct = model.reconstruct(readings, state=model.warm_state, method="direct")
    assert rmse(estimate, truth) < min(0.8, 1.03 * rmse(direct, truth))
    assert 0.85 < coverage(estimate, error, truth) < 0.96
