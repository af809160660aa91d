"""The filter's steps against one joint Gaussian, and the tuning's gradient against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from synthetic import QUICK, random_sites, weather

from xsdeim.numerics.estimation.covariance import tuning
from xsdeim.numerics.estimation.covariance.folds import make_folds
from xsdeim.numerics.estimation.posterior.kalman import (
    Gaussian,
    condition,
    no_larger_than,
    predict,
    smooth,
)


def random_covariance(rng, size):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / size


@given(seed=st.integers(0, 1000), n_observations=st.integers(1, 9))
def test_predict_condition_and_smooth_give_the_joint_posterior(seed, n_observations):
    rng, size = np.random.default_rng(seed), 4
    first = Gaussian(rng.standard_normal(size), random_covariance(rng, size))
    transition, noise = rng.standard_normal((size, size)), rng.uniform(0.1, 1, n_observations)
    across = first.covariance @ transition
    second = Gaussian(
        rng.standard_normal(size), transition.T @ across + random_covariance(rng, size)
    )
    operator, values = (
        rng.standard_normal((n_observations, size)),
        rng.standard_normal(n_observations),
    )

    forecast = predict(first, first, second, transition)
    later = condition(forecast, operator, values - operator @ forecast.mean, noise)
    gain = np.linalg.solve(forecast.covariance, across.T)
    earlier = smooth(first, gain, forecast, later)

    joint = np.block([[first.covariance, across], [across.T, second.covariance]])
    picks = np.hstack([np.zeros_like(operator), operator])
    joint_gain = joint @ picks.T @ np.linalg.inv(picks @ joint @ picks.T + np.diag(noise))
    mean = np.append(first.mean, second.mean) + joint_gain @ (values - operator @ second.mean)
    covariance = joint - joint_gain @ picks @ joint
    for state, part in ((earlier, slice(size)), (later, slice(size, None))):
        np.testing.assert_allclose(state.mean, mean[part], atol=1e-9)
        np.testing.assert_allclose(state.covariance, covariance[part, part], atol=1e-9)


@given(seed=st.integers(0, 1000))
def test_a_covariance_is_cut_down_only_where_it_must_be(seed):
    rng = np.random.default_rng(seed)
    covariance, bound = random_covariance(rng, 5), random_covariance(rng, 5)
    cut = no_larger_than(covariance, bound)
    assert min(np.linalg.eigvalsh(each - cut).min() for each in (covariance, bound)) > -1e-9
    np.testing.assert_allclose(
        no_larger_than(covariance, covariance + bound), covariance, atol=1e-9
    )


@pytest.mark.parametrize(("n_sensors", "lacks_probes"), [(6, False), (30, True)])
def test_the_gradient_of_the_tuning_is_that_of_its_loss(n_sensors, lacks_probes):
    field = weather(80, 5, 6)[0]
    model = field.sdeim.fit(12, sensors=random_sites(field, n_sensors)[1], estimator=QUICK)
    series, prior = model._contents.series, model._contents.estimator.prior
    assert series.lacks_probes == lacks_probes
    folds = make_folds(series, prior.climatology)
    loss = tuning._Loss(series, folds, prior.covariance.least_variances)
    logs = np.log([*tuning._LENGTHS, *tuning._SHARES])
    differences = approx_fprime(logs, lambda each: loss(each, logs)[0], 1e-6)
    np.testing.assert_allclose(loss(logs, logs)[1], differences, atol=1e-4)
