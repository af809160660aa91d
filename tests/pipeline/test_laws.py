"""All estimates come from one posterior, so together they obey the laws of conditioning."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import QUICK, coverage, rmse, weather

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
    "more cells than anchors": lambda: gaussian(5, noise=0.1, shape=(18, 20)),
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
    # Points that surprise would rightly widen the error bars, so these are as expected.
    many = model.reconstruct(readings).where(case.points(rng, 0.06).notnull())
    few = many.where(rng.random(many.shape) < 0.4)
    errors = [model.standard_error(readings, points=each) for each in (None, few, many)]
    for fewer, more in itertools.pairwise(errors):
        assert (more - 1.01 * fewer).max() < 1e-4
        assert more.mean() < 0.98 * fewer.mean()


@settings(max_examples=3)
@given(seed=SEEDS, share=st.sampled_from([0, 0.05]))
def test_hindsight_never_raises_the_expected_error(case, seed, share):
    rng = np.random.default_rng(seed)
    readings, points = case.readings(rng), case.points(rng, share)
    causal, hindsight = (
        case.model.standard_error(readings, points=points, causal=each) for each in (True, False)
    )
    # Between the anchors, each is kriged from its own choice of neighbours.
    slack = 0.05 if case.model._contents.error_process.climate.remainder.share else 1e-3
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
        # The points keep the posterior going after an outage, where it knows a little more.
        first_outage = int(np.append(readings.isnull().all("sensor"), True).argmax())
        steps = slice(first_outage + 1)
        xr.testing.assert_allclose(with_points[steps], plain[steps], rtol=0, atol=1e-4)


@pytest.mark.parametrize("interpolation", ["local", "modes"])
def test_error_bars_keep_their_size_in_tiny_units(interpolation):
    field, errors = weather(140, 6, 8)[0], []
    for scale in (1.0, 1e-30):
        model = (field[:130] * scale).sdeim.fit(10, 5, estimator=QUICK, interpolation=interpolation)
        now = model.standard_error(model.observe(field[130:] * scale))
        errors.append(np.vstack([now, model.forecast(model.warm_state, 3)[1]]) / scale)
    np.testing.assert_allclose(*errors, rtol=1e-3, atol=1e-4)
