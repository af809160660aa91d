"""The Gaussian process against one dense joint Gaussian, written out entry by entry."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from xsdeim.numerics.footprints import Footprints
from xsdeim.numerics.gaussian_process import selection
from xsdeim.numerics.gaussian_process.covariance import SHORTFALL, Covariance, Patterns, Term
from xsdeim.numerics.gaussian_process.leave_one_out import leave_one_out
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.gaussian_process.network.windows import GapError, Window
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.gaussian_process.posterior import Posterior
from xsdeim.numerics.gaussian_process.sampling import Draws
from xsdeim.numerics.gaussian_process.tuning import Case, Likelihood, tune

N_PLACES, N_STEPS, N_MODES = 14, 6, 5
RNG = np.random.default_rng(0)
PLACES = Locations(
    modes=RNG.normal(0, 0.4, (N_PLACES, N_MODES)),
    truncation=RNG.uniform(0.05, 0.2, N_PLACES),
    points=RNG.uniform(0, 3, (N_PLACES, 3)),
    layers=np.arange(N_PLACES) % 2,
    numbers=np.arange(N_PLACES),
)
RECORD = RNG.standard_normal((300, N_MODES))
for _step in range(1, 300):
    RECORD[_step] = 0.8 * np.roll(RECORD[_step - 1], 1) + 0.6 * RECORD[_step]
COVARIANCE = Covariance(
    (
        Term("modes", 1.0, 4.0, 9.0, (0, 3)),
        Term("modes", 0.7, 2.0, 5.0, (3, 9), stillness=0.5),
        Term("cycle", 0.1, 3.0, 4.0),
        Term("spread", 0.2, 1.5, 3.0, is_rough=True),
        Term("residual", 0.5, 0.7, 2.0),
        Term("level", 0.3, np.inf, 20.0),
        Term("height", 0.05, 5.0, 6.0),
        Term("spread", 0.02, 0.0, 1.5),
        SHORTFALL,
    ),
    Patterns.of(RECORD, RNG.standard_normal((N_MODES, 2))),
    np.array([1.0, 30.0]),
    stretch=1.7,
)


def dense(covariance=COVARIANCE):
    """The covariance of all places at all steps, in C order of (step, place)."""
    patterns, layers = covariance.patterns, PLACES.layers
    modal, record = PLACES.modes @ patterns.anomalies, patterns.record
    variance = (modal**2).sum(1) + PLACES.truncation
    apart = cdist(*[PLACES.points * [1, 1, covariance.stretch]] * 2)
    single = {
        "spread": variance**0.5,
        "residual": ((modal[:, 3:] ** 2).sum(1) + PLACES.truncation) ** 0.5,
        "level": covariance.layer_variances[layers] ** 0.5,
        "height": PLACES.points[:, 2],
        "shortfall": (0.02 * covariance.layer_variances[layers] - variance).clip(0) ** 0.5,
    }

    def at(lag):
        total = 0
        for term in covariance.terms:
            if term.loading == "modes":
                own, series = modal[:, slice(*term.band)], record[:, slice(*term.band)]
                moving = own @ (series[: len(series) - lag].T @ series[lag:] / 300) @ own.T
                product = (moving + term.stillness * own @ own.T) / (1 + term.stillness)
            elif term.loading == "cycle":
                product = PLACES.modes @ patterns.cycle @ patterns.cycle.T @ PLACES.modes.T
            else:
                product = np.outer(*[single[term.loading]] * 2) * (layers[:, None] == layers)
            x = 3**0.5 * apart / (term.length or 1e-9)
            taper = np.exp(-x) * (1 if term.is_rough else 1 + x)
            total += term.share * taper * np.exp(-lag / (term.life or 1e-9)) * product
        return total

    steps = range(N_STEPS)
    return np.block([[at(b - a) if b >= a else at(a - b).T for b in steps] for a in steps])


JOINT = dense()


def observe(seed, count=20, with_sums=False):
    """Random observations, and their operator on the `JOINT`."""
    rng = np.random.default_rng(seed)
    steps, places = np.divmod(np.sort(rng.permutation(len(JOINT))[:count]), N_PLACES)
    noise = rng.choice([0, 0.1], count)
    observations = Observations(steps, places, rng.standard_normal(count), noise)
    operator = np.eye(len(JOINT))[steps * N_PLACES + places]
    if not with_sums:
        return observations, operator
    rows, spans = np.repeat([0, 1], 4), rng.integers(1, 4, 2)
    where, weights = rng.integers(N_PLACES, size=8), rng.uniform(-0.5, 0.5, 8)
    footprints, locations = Footprints.of((rows, where, weights), 2)
    values = rng.standard_normal(2)
    sums = Observations(np.full(2, N_STEPS - 1), locations, values, np.zeros(2), spans, footprints)
    of_sums = np.zeros((2, N_STEPS, N_PLACES))
    for row, place, weight in zip(rows, where, weights, strict=True):
        of_sums[row, -spans[row] :, place] += weight / spans[row]
    both = Observations.concatenated([observations, sums])
    return both, np.vstack([operator, of_sums.reshape(2, -1)])


def posterior_of(observations, causal=False, is_counted=None, covariance=COVARIANCE, places=PLACES):
    first = observations.steps if causal else selection.first_uses(observations)
    is_counted = np.zeros(len(observations), bool) if is_counted is None else is_counted
    uses = first, selection.last_uses(observations)
    return Posterior(covariance, places, observations, *uses, is_counted)


def conditioned(operator, values, noise):
    gain = np.linalg.solve(operator @ JOINT @ operator.T + np.diag(noise), operator @ JOINT).T
    return gain @ values, JOINT - gain @ operator @ JOINT


def test_the_covariance_is_the_formula_and_positive_definite():
    steps, places = np.divmod(np.arange(len(JOINT)), N_PLACES)
    ours = COVARIANCE.among(COVARIANCE.loadings(PLACES.take(places)), steps)
    np.testing.assert_allclose(ours, JOINT, atol=1e-9)
    assert np.linalg.eigvalsh(ours).min() > 0
    assert COVARIANCE.shortfall(COVARIANCE.loadings(PLACES)).any()


@given(st.integers(0, 99), st.integers(1, 70), st.booleans(), st.booleans())
def test_means_and_variances(seed, count, with_sums, causal):
    observations, operator = observe(seed, count, with_sums)
    steps = np.arange(N_STEPS)
    kriged = posterior_of(observations, causal).krige(PLACES, steps, with_variance=True)
    for step, rows in enumerate(np.split(np.arange(len(JOINT)), N_STEPS)):
        used = (observations.steps <= step) | (not causal)
        mean, left = conditioned(
            operator[used], observations.values[used], observations.noise[used]
        )
        np.testing.assert_allclose(kriged.mean[0, step], mean[rows], atol=1e-5)
        np.testing.assert_allclose(
            kriged.left[step], (np.diag(left) / np.diag(JOINT))[rows], 0, 1e-6
        )


def test_the_variance_is_a_share_of_what_the_counted_observations_leave():
    observations, operator = observe(1)
    observations, is_counted = replace(observations, noise=np.full(20, 0.1)), np.arange(20) % 3 == 0
    posterior = posterior_of(observations, is_counted=is_counted)
    before, after = (
        np.diag(conditioned(operator[rows], np.zeros(20)[rows], observations.noise[rows])[1])
        for rows in (is_counted, slice(None))
    )
    left = posterior.krige(PLACES, np.arange(N_STEPS), with_variance=True).left
    np.testing.assert_allclose(left.ravel(), after / before, 1e-5)


def test_leave_one_out():
    observations, operator = observe(2, with_sums=True)
    ((_, rows, solver),) = posterior_of(observations).solvers(2, np.arange(3))
    every = np.arange(len(rows))
    matrix, variances = leave_one_out([(every, every >= 0, solver.precision)], len(rows))
    errors = observations.values[rows] @ matrix
    for row, error, variance in zip(rows, errors, variances, strict=True):
        others = np.arange(len(operator)) != row
        mean, left = conditioned(
            operator[others], *(a[others] for a in (observations.values, observations.noise))
        )
        assert error == pytest.approx(observations.values[row] - operator[row] @ mean, abs=1e-5)
        expected = operator[row] @ left @ operator[row] + observations.noise[row]
        assert variance == pytest.approx(expected, 1e-5)


def test_samples_have_the_correlations_of_the_posterior():
    observations, operator = observe(3, with_sums=True)
    steps, samples = np.arange(N_STEPS), np.arange(2000)
    errors = Draws((0,), 100).errors(posterior_of(observations), PLACES, steps, samples)
    left = conditioned(operator, observations.values, observations.noise)[1]
    is_open = np.diag(left) > 1e-6
    errors, left = errors.reshape(len(samples), -1)[:, is_open], left[is_open][:, is_open]
    misses = errors.T @ errors / len(samples) - left / np.outer(*[np.diag(left) ** 0.5] * 2)
    assert abs(errors.std(0) - 1).max() < 0.08
    assert np.sqrt(np.mean(misses**2)) < 0.03


@pytest.mark.parametrize("lags", [range(-3, 1), range(-2, 3), range(1)], ids=str)
@given(seed=st.integers(0, 99))
def test_a_window_with_gaps(lags, seed):
    rng, sites = np.random.default_rng(seed), np.append(np.arange(N_PLACES), [2, 5])
    noise = np.append(rng.choice([0, 0.2], N_PLACES), [0.1, 0.3])
    window = Window(Kriging(COVARIANCE, PLACES, Neighbourhoods.whole(N_PLACES)), sites, noise, lags)
    readings = rng.standard_normal((len(lags), len(sites)))
    readings[rng.random(readings.shape) < 0.3] = np.nan
    steps, sensors = where = np.nonzero(~np.isnan(readings))
    operator = np.eye(len(JOINT))[steps * N_PLACES + sites[sensors]]
    mean, left = conditioned(operator, readings[where], noise[sensors])
    now = slice(lags.index(0) * N_PLACES, (lags.index(0) + 1) * N_PLACES)
    ours = window.estimate(readings, np.arange(len(lags))[None])
    np.testing.assert_allclose(np.vstack(ours), [mean[now], np.diag(left)[now]], atol=1e-5)
    error = GapError(window, np.isnan(readings)).covariance()
    np.testing.assert_allclose(error, left[now, now], atol=1e-5)
    ((seen, _, innovations, precision),) = window.innovations(readings)
    is_now = steps == lags.index(0)
    mean, left = conditioned(operator[~is_now], readings[where][~is_now], noise[sensors][~is_now])
    expected = readings[where][is_now] - operator[is_now] @ mean
    np.testing.assert_allclose(innovations, expected, atol=1e-5)
    expected = operator[is_now] @ left @ operator[is_now].T + np.diag(noise[seen])
    np.testing.assert_allclose(np.linalg.inv(precision), expected, atol=1e-5)


def a_case(n_draws):
    steps, places = np.divmod(np.arange(len(JOINT)), N_PLACES)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(len(JOINT)), JOINT, n_draws)
    return Case(COVARIANCE.patterns, PLACES.take(places), steps, values)


def test_the_likelihood_and_its_gradient():
    case = a_case(7)
    likelihood = Likelihood(COVARIANCE, [case])
    value, gradient = likelihood(first := likelihood.parameters)
    expected = -2 * multivariate_normal(cov=JOINT).logpdf(case.values).mean() / len(JOINT)
    assert value == pytest.approx(expected - np.log(2 * np.pi), abs=1e-6)
    numerical = approx_fprime(
        np.zeros(len(first)), lambda x: likelihood(first * np.exp(x))[0], 1e-6
    )
    np.testing.assert_allclose(gradient, numerical, atol=1e-5)


def test_tuning_finds_the_covariance_that_made_the_values():
    wrong = [replace(t, share=3 * t.share, life=t.life / 3) for t in COVARIANCE.terms[:-1]]
    start = replace(COVARIANCE, terms=(*wrong, SHORTFALL))
    tuned = tune(start, [a_case(400)])
    before, after = (np.linalg.norm(dense(each) - JOINT) for each in (start, tuned))
    assert after < 0.15 * before
    assert tuned.terms[-1] == SHORTFALL
    lives_only = tune(start, [a_case(50)], free=["life"])
    assert [t.share for t in lives_only.terms] == [t.share for t in start.terms]


def test_patches_of_an_image_come_close_to_one_solve_whatever_is_asked(monkeypatch):
    rng, points = np.random.default_rng(0), np.indices((30, 30)).reshape(2, -1).T.astype(float)
    places = Locations(np.empty((900, 0)), np.ones(900), points, np.zeros(900, int), np.arange(900))
    terms = Term("spread", 1, 8, 10), Term("spread", 0.05, 2, 4, is_rough=True)
    covariance = Covariance(terms, Patterns.none(), np.empty(0))
    steps, cells = np.divmod(np.arange(1800), 900)
    truth = np.linalg.cholesky(covariance.among(covariance.loadings(places.take(cells)), steps))
    truth = truth @ rng.standard_normal(1800)
    is_seen = (steps == 0) | (np.hypot(*(points[cells] % 15 - 7).T) > 5)
    seen = Observations(steps, cells, truth, np.zeros(1800)).take(is_seen)
    posterior, now = posterior_of(seen, True, None, covariance, places), np.ones(1, int)
    patched = posterior.krige(places, now, with_variance=True)
    part = posterior.krige(places.take(slice(200, 260)), now)
    np.testing.assert_allclose(part.mean, patched.mean[..., 200:260], atol=1e-8)
    monkeypatch.setattr(selection, "_MOST_IN_ONE_PATCH", 2000)
    whole = posterior.krige(places, now, with_variance=True)
    ours, best = (np.std(each.mean[0, 0] - truth[900:]) for each in (patched, whole))
    assert ours < 1.15 * best
    assert 1 <= patched.left.mean() / whole.left.mean() < 1.3


@given(st.integers(0, 99), st.integers(1, 300), st.integers(1, 2000))
def test_a_stream_that_drops_spent_observations_keeps_the_same_ones(seed, count, n_places):
    rng, kept, parts = np.random.default_rng(seed), Observations.none(), []
    for step in range(45):
        places = np.unique(rng.integers(n_places, size=rng.integers(count + 1)))
        parts.append(Observations(np.full(len(places), step), places, places, places))
        kept = Observations.concatenated([kept, parts[-1]])
        kept = kept.take(selection.last_uses(kept) > step)
    every = Observations.concatenated(parts)
    every = every.take(selection.last_uses(every) > step)
    np.testing.assert_equal([kept.steps, kept.locations], [every.steps, every.locations])
    assert np.bincount(kept.locations).max(initial=0) <= 32


def test_the_surrogate_keeps_the_lagged_covariance_and_loses_the_heavy_tails():
    spikes = np.random.default_rng(0).standard_normal((402, 3)) ** 3
    patterns = Patterns.of(spikes[2:] + spikes[:-2, ::-1] * [1, 0, -1], np.empty((3, 0)))
    series = patterns.surrogate
    for lag in (0, 1, 2, 32):
        found = series.T @ np.roll(series, -lag, axis=0) / len(series)
        np.testing.assert_allclose(found, patterns.lagged((0, 3), lag), atol=1e-12)
    assert np.mean(patterns.record**4) > 10
    assert np.mean(series**4) == pytest.approx(3, abs=0.5)
