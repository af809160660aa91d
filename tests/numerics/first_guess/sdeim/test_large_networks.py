"""The shortcuts of large networks, on a network that is small."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, coverage, random_sites, rmse, split, weather

import xsdeim
from xsdeim.numerics import ridge
from xsdeim.numerics.first_guess.sdeim import training
from xsdeim.numerics.instruments import at_sites
from xsdeim.numerics.placement import exchange
from xsdeim.numerics.placement.posterior import CoefficientPosterior

TRAIN, TEST = split(weather(300)[0])
SITES = random_sites(TRAIN, 40)[1]


def gappy(model, noise=0.0):
    rng, readings = np.random.default_rng(0), model.observe(TEST)
    readings = (readings + rng.normal(0, noise, readings.shape)).where(
        rng.random(readings.shape) > 0.2
    )
    readings[10:12] = np.nan
    return readings


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("screen", [False, True])
def test_the_shortest_window_comes_close_to_a_long_one(noise, screen, monkeypatch):
    model = TRAIN.sdeim.fit(30, sensors=SITES, noise=noise, estimator=QUICK)
    readings = gappy(model, noise)
    long, long_error = (
        f(readings, screen=screen) for f in (model.reconstruct, model.standard_error)
    )
    monkeypatch.setattr(at_sites, "_WINDOW_READINGS", 1)
    field, error = (f(readings, screen=screen) for f in (model.reconstruct, model.standard_error))
    assert 0 < rmse(field, long) < 0.2 * rmse(long, TEST)
    np.testing.assert_allclose(error.mean("time"), long_error.mean("time"), rtol=0.1)


def test_a_large_network_streams_and_is_saved(monkeypatch):
    usual = TRAIN.sdeim.fit(30, sensors=SITES, noise=0.3, estimator=QUICK)
    readings = gappy(usual, 0.3)
    expected = rmse(usual.reconstruct(readings), TEST)
    monkeypatch.setattr(at_sites, "_WINDOW_READINGS", 1)
    monkeypatch.setattr(training, "_DENSE_NETWORK", 10)
    TRAIN.sdeim.fit(30, sensors=SITES, noise=0.3, estimator=QUICK).save(store := {})
    model, state, steps = xsdeim.open_model(store), None, []
    whole = model.reconstruct(readings)
    assert rmse(whole, TEST) < 1.02 * expected
    assert 0.85 < coverage(whole, model.standard_error(readings), TEST) < 0.97
    for reading in readings[:15]:
        field, state = model.assimilate(reading, state)
        steps.append(field)
    np.testing.assert_allclose(steps, whole[:15], rtol=0, atol=1e-8)


def test_a_site_that_hardly_varied_is_not_magnified():
    frozen = xr.where(TRAIN.lat > 3, 288 + 1e-3 * (TRAIN - 288), TRAIN).transpose(*TRAIN.dims)
    model = frozen.sdeim.fit(30, sensors=SITES, estimator=QUICK)
    south = {"lat": slice(None, 3)}
    assert rmse(model.reconstruct(model.observe(TEST)).sel(south), TEST.sel(south)) < TEST.std()


def test_a_ridge_on_more_features_than_rows_is_the_same_in_their_span(monkeypatch):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((40, 5)) @ rng.standard_normal((5, 60)) + rng.normal(
        0, 0.3, (40, 60)
    )
    targets = features[:, :3] + rng.standard_normal((40, 3))
    expected, held_out = ridge.fit_ridge(features, targets)
    monkeypatch.setattr(ridge, "_WIDE", 0)
    found = ridge.fit_ridge(features, targets)
    np.testing.assert_allclose(found[0].weights, expected.weights, atol=1e-8)
    np.testing.assert_allclose(found[1], held_out, atol=1e-8)


def test_updated_scores_are_those_of_the_posterior():
    rng = np.random.default_rng(0)
    rows, nugget, prior = (
        rng.standard_normal((12, 5)),
        rng.uniform(0.1, 1, 12),
        np.diag(rng.uniform(1, 3, 5)),
    )
    posterior = CoefficientPosterior(rows, nugget, prior)
    for row, sign in [(3, 1), (7, 1), (1, 1), (7, -1)]:
        posterior.update(row, sign)
    expected = [
        np.trace(np.linalg.inv(np.linalg.inv(prior) + rows[own].T / nugget[own] @ rows[own]))
        for own in ([3, 1, cell] for cell in range(12))
    ]
    np.testing.assert_allclose(posterior.errors()[1], expected)


def test_many_sensors_are_placed_as_well_as_few(monkeypatch):
    basis = TRAIN.sdeim.pod(60)
    expected = basis.place_sensors(25).explained_variance[-1]
    monkeypatch.setattr(exchange, "_MANY", 5)
    assert basis.place_sensors(25).explained_variance[-1] > expected - 0.003


@pytest.mark.parametrize(("interpolation", "unit"), [("auto", "GiB"), ("modes", "TiB")])
def test_a_network_that_cannot_fit_is_refused_at_once(interpolation, unit, monkeypatch):
    monkeypatch.setattr("xsdeim.numerics.memory.local_memory", lambda: (2**32, "here"))
    sites = {"lat": np.zeros(300_000), "lon": np.zeros(300_000)}
    with pytest.raises(ValueError, match=f"300,000 sensors needs about [0-9.]+ {unit}"):
        TRAIN.sdeim.fit(sensors=sites, interpolation=interpolation)
