"""All estimates come from one posterior, so together they obey the laws of conditioning."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import QUICK, coverage, forecast_of, rain, rmse, weather

import xsdeim

N_STEPS = 14
SEEDS = st.integers(0, 10_000)


@dataclass(frozen=True)
class Case:
    model: xsdeim.Model
    truth: xr.DataArray
    noise: float

    def readings(self, rng, n_steps=N_STEPS):
        """With scattered gaps, and a few steps without any reading."""
        exact = self.model.observe(self.truth[:n_steps])
        values = exact + rng.normal(0, self.noise, exact.shape)
        is_heard = (rng.random(exact.shape) > 0.15) & (rng.random((n_steps, 1)) > 0.15)
        return values.where(is_heard)

    def points(self, rng, share, n_steps=N_STEPS):
        truth = self.truth[:n_steps]
        values = truth + rng.normal(0, self.noise, truth.shape)
        return values.where(rng.random(truth.shape) < share)


def gaussian(n_sensors, noise=0.0, shape=(7, 9), **options):
    field = weather(560, *shape, persistence=0.85)[0]
    model = field[:400].sdeim.fit(20, n_sensors, estimator=QUICK, noise=noise, **options)
    return Case(model, field[400:], noise)


def chaotic():
    field = xsdeim.systems.lorenz96(1160)
    return Case(field[:1000].sdeim.fit(30, 10), field[1000:], 0.0)


CASES = {
    "points alone": lambda: gaussian(0, noise=0.1),
    "perfect sensors": lambda: gaussian(5),
    "noisy sensors": lambda: gaussian(5, noise=0.3),
    "modes": lambda: gaussian(4, interpolation="modes"),
    "many cells": lambda: gaussian(5, noise=0.1, shape=(18, 20)),
    "chaotic": chaotic,
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]()


@settings(max_examples=3)
@given(seed=SEEDS)
def test_further_points_never_raise_the_expected_error(case, seed):
    rng, model = np.random.default_rng(seed), case.model
    readings = case.readings(rng)
    many = model.reconstruct(readings).where(case.points(rng, 0.06).notnull())
    few = many.where(rng.random(many.shape) < 0.4)
    errors = [model.standard_error(readings, points=each) for each in (None, few, many)]
    for fewer, more in itertools.pairwise(errors):
        assert (more - 1.01 * fewer).max() < 1e-4
        assert more.mean() < fewer.mean()
    assert errors[-1].mean() < 0.96 * errors[0].mean()


@settings(max_examples=3)
@given(seed=SEEDS, share=st.sampled_from([0, 0.05]))
def test_hindsight_never_raises_the_expected_error(case, seed, share):
    rng = np.random.default_rng(seed)
    readings, points = case.readings(rng), case.points(rng, share)
    causal, hindsight = (
        case.model.standard_error(readings, points=points, causal=each) for each in (True, False)
    )
    # Many observations are thinned, and each estimate then has its own choice of them.
    slack = 0.05 if case.truth[0].size > 100 else 0.01
    assert (hindsight - (1 + slack) * causal).max() < 1e-4
    assert hindsight.mean() < causal.mean() or not (share or readings.size)
    xr.testing.assert_allclose(hindsight[-1], causal[-1], rtol=slack, atol=1e-4)


def test_points_and_hindsight_lower_the_error_and_stay_honest(case):
    rng, model, truth = np.random.default_rng(0), case.model, case.truth[:100]
    readings, points = case.readings(rng, 100), case.points(rng, 0.05, 100)
    errors = []
    for options in ({}, {"points": points}, {"points": points, "causal": False}):
        field = model.reconstruct(readings, **options)
        error = model.standard_error(readings, **options)
        # One draw of the gaps moves the coverage of a chaotic stretch by three points.
        assert 0.8 < coverage(field, error, truth.where(error > 1e-2)) < 0.98
        errors.append(rmse(field, truth))
    assert errors[0] > errors[1] > errors[2]


@settings(max_examples=3)
@given(seed=SEEDS, cuts=st.sets(st.integers(1, N_STEPS - 1), min_size=1, max_size=4))
def test_one_call_equals_a_stream(case, seed, cuts):
    rng, model = np.random.default_rng(seed), case.model
    readings, points = case.readings(rng), case.points(rng, 0.05)
    points[: rng.integers(N_STEPS)] = np.nan
    state, fields, errors = model.warm_state, [], []
    for first, last in itertools.pairwise([0, *sorted(cuts), N_STEPS]):
        own = {"readings": readings[first:last], "points": points[first:last]}
        errors.append(model.standard_error(state=state, **own))
        field, state = model.assimilate(state=state, **own)
        fields.append(field)
    for parts, method in ((fields, model.reconstruct), (errors, model.standard_error)):
        whole = method(readings, points=points, state=model.warm_state)
        xr.testing.assert_allclose(xr.concat(parts, "time"), whole, rtol=0, atol=1e-4)


@settings(max_examples=2)
@given(seed=SEEDS, share=st.sampled_from([0, 0.05]))
def test_a_forecast_is_an_outage(case, seed, share):
    rng, model = np.random.default_rng(seed), case.model
    readings, points = case.readings(rng), case.points(rng, share, 8)
    readings[8:] = np.nan
    state = model.assimilate(readings[:8], points=points)[1]
    outage = (
        each(readings, points=points)[8:] for each in (model.reconstruct, model.standard_error)
    )
    for ahead, expected in zip(model.forecast(state, N_STEPS - 8), outage, strict=True):
        np.testing.assert_allclose(ahead, expected, rtol=0, atol=1e-4)


@settings(max_examples=2)
@given(seed=SEEDS, causal=st.booleans())
def test_samples_have_the_stated_mean_and_spread(case, seed, causal):
    rng, model = np.random.default_rng(seed), case.model
    options = {"readings": case.readings(rng, 6), "points": case.points(rng, 0.05, 6)}
    samples = model.sample(n_samples=1500, seed=seed, causal=causal, **options)
    field, error = (f(causal=causal, **options) for f in (model.reconstruct, model.standard_error))
    assert (abs(samples.mean("sample") - field) - 0.13 * error).max() < 1e-4
    assert (abs(samples.std("sample") - error) - 0.1 * error).max() < 1e-4


def test_a_point_too_noisy_to_matter_changes_nothing(case):
    model, readings = case.model, case.readings(np.random.default_rng(0))
    points = case.points(np.random.default_rng(1), 0.05).to_dataset(name="value").assign(noise=1e6)
    for method in (model.reconstruct, model.standard_error):
        plain, with_points = method(readings), method(readings, points=points)
        # Many points take the places of some of the oldest readings.
        slack = 1e-2 if case.truth[0].size > 100 else 1e-4
        xr.testing.assert_allclose(with_points, plain, rtol=0, atol=slack)


@pytest.mark.parametrize("interpolation", ["local", "modes"])
def test_error_bars_keep_their_size_in_tiny_units(interpolation):
    field, errors = weather(140, 6, 8)[0], []
    for scale in (1.0, 1e-30):
        model = (field[:130] * scale).sdeim.fit(10, 5, estimator=QUICK, interpolation=interpolation)
        now = model.standard_error(model.observe(field[130:] * scale))
        errors.append(np.vstack([now, model.forecast(model.warm_state, 3)[1]]) / scale)
    np.testing.assert_allclose(*errors, rtol=1e-3, atol=1e-4)


@dataclass(frozen=True)
class Feature:
    """A model, and the ``sources`` along time and the ``places`` that its calls are given."""

    model: xsdeim.Model
    truth: xr.DataArray
    sources: dict
    places: dict

    def readings(self, seed):
        rng, exact = np.random.default_rng(seed), self.model.observe(self.truth[:N_STEPS])
        return exact.where((rng.random(exact.shape) > 0.15) & (rng.random((N_STEPS, 1)) > 0.15))

    def points(self, seed):
        truth = self.truth[:N_STEPS]
        return truth.where(np.random.default_rng(seed + 1).random(truth.shape) < 0.05)

    def options(self, steps=slice(N_STEPS)):
        return {name: source[steps] for name, source in self.sources.items()} | self.places


@pytest.fixture(scope="module", params=["at", "predictors", "background", "transform", "added"])
def feature(request):
    name = request.param
    field = rain(440, n_lat=7, n_lon=9) if name == "transform" else weather(440, 7, 9)[0]
    other = forecast_of(field)
    fitted = {"predictors": {"predictors": other[:400]}, "transform": {"transform": "sqrt"}}
    model = field[:400].sdeim.fit(20, 5, estimator=QUICK, **fitted.get(name, {}))
    if name == "added":
        model = model.add_sensors(
            {"lat": field.lat.values[[1, 5]], "lon": field.lon.values[[3, 6]]}
        )
    sources = {name: other[400:]} if name in ("predictors", "background") else {}
    between = xr.Dataset(coords={dim: field[dim].values[:-1] + 0.3 for dim in ("lat", "lon")})
    return Feature(model, field[400:], sources, {"at": between} if name == "at" else {})


@settings(max_examples=2)
@given(seed=SEEDS, cut=st.integers(1, N_STEPS - 1))
def test_one_call_equals_a_stream_with_each_feature(feature, seed, cut):
    model, readings, points = feature.model, feature.readings(seed), feature.points(seed)
    state, fields, errors = model.warm_state, [], []
    for steps in (slice(cut), slice(cut, N_STEPS)):
        own = {"points": points[steps], "state": state} | feature.options(steps)
        errors.append(model.standard_error(readings[steps], **own))
        field, state = model.assimilate(readings[steps], **own)
        fields.append(field)
    for parts, method in ((fields, model.reconstruct), (errors, model.standard_error)):
        whole = method(readings, points=points, state=model.warm_state, **feature.options())
        xr.testing.assert_allclose(xr.concat(parts, "time"), whole, rtol=0, atol=1e-3)


@settings(max_examples=2)
@given(seed=SEEDS)
def test_a_forecast_is_an_outage_with_each_feature(feature, seed):
    model, readings = feature.model, feature.readings(seed)
    readings[8:] = np.nan
    state = model.assimilate(readings[:8], **feature.options(slice(8)))[1]
    ahead = model.forecast(state, N_STEPS - 8, **feature.options(slice(8, N_STEPS)))
    for found, method in zip(ahead, (model.reconstruct, model.standard_error), strict=True):
        np.testing.assert_allclose(found, method(readings, **feature.options())[8:], atol=1e-3)


def test_samples_have_the_stated_mean_and_spread_with_each_feature(feature):
    model, steps = feature.model, slice(3)
    options = {"points": feature.points(0)[steps]} | feature.options(steps)
    readings = feature.readings(0)[steps]
    samples = model.sample(readings, n_samples=2000, seed=0, **options)
    field, error = (each(readings, **options) for each in (model.reconstruct, model.standard_error))
    assert (abs(samples.mean("sample") - field) - 0.13 * error).max() < 1e-3
    spread, is_rain = samples.std("sample"), feature.truth.min() == 0
    assert float(spread.mean() / error.mean()) == pytest.approx(1, abs=0.15 if is_rain else 0.06)
    if not is_rain:
        # Between cells the bar interpolates their variances, which is rough beside exact values.
        is_near = abs(spread - error) <= 0.1 * error + 1e-3
        assert is_near.mean() >= (0.85 if feature.places else 1)


def test_each_member_is_forecast_with_its_own_background():
    field = weather(420, 7, 9)[0]
    model = field[:400].sdeim.fit(20, 5, estimator=QUICK)
    readings = model.observe(field[400:416]).expand_dims(member=["a", "b"])
    backgrounds = xr.concat([forecast_of(field, seed=n)[400:] for n in (1, 2)], readings.member)
    state = model.assimilate(readings, background=backgrounds)[1]
    together = model.forecast(state, 4, background=backgrounds.isel(member=[1, 0]))[0]
    for member in ("a", "b"):
        own = {"background": backgrounds.sel(member=member, drop=True)}
        alone = model.assimilate(readings.sel(member=member, drop=True), **own)[1]
        np.testing.assert_allclose(together.sel(member=member), model.forecast(alone, 4, **own)[0])
    with pytest.raises(ValueError, match="lack the state's member b"):
        model.forecast(state, 4, background=backgrounds.sel(member=["a"]))
