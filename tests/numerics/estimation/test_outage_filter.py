import numpy as np

from xsdeim.numerics.estimation.background.outages import OutageFilter
from xsdeim.numerics.steps import HORIZON, Schedule, lay_out


def timeline(readings, intervals=None):
    intervals = np.ones(len(readings), int) if intervals is None else np.array(intervals)
    return lay_out(readings, Schedule(intervals, *(np.empty((len(readings), 0)), np.empty(0)) * 2))


def test_fill_is_the_gaussian_conditional_mean_given_the_past():
    rng = np.random.default_rng(0)
    transition, root = 0.4 * rng.standard_normal((3, 3)), rng.standard_normal((3, 3))
    noise = root @ root.T
    outages = OutageFilter(np.zeros(3), noise, np.vstack([np.zeros(3), transition]), noise)
    readings = np.where(rng.random((8, 3)) < 0.4, np.nan, rng.standard_normal((8, 3)))
    readings[0, 0], readings[4] = 1.0, np.nan
    filled = outages.fill(timeline(readings), np.zeros(3), noise)

    mixing = np.linalg.inv(np.eye(24) - np.kron(np.eye(8, k=-1), transition.T))
    joint = mixing @ np.kron(np.eye(8), noise) @ mixing.T
    for step, covariance in filled.covariances.items():
        known, own = np.flatnonzero(~np.isnan(readings[: step + 1])), slice(3 * step, 3 * step + 3)
        gain = np.linalg.solve(joint[np.ix_(known, known)], joint[known, own])
        np.testing.assert_allclose(filled.readings[step], readings.ravel()[known] @ gain)
        np.testing.assert_allclose(
            covariance, joint[own, own] - joint[own, known] @ gain, atol=1e-9
        )
    assert list(filled.covariances) == list(np.flatnonzero(np.isnan(readings).any(axis=1)))


def test_fit_recovers_the_dynamics():
    rng = np.random.default_rng(0)
    transition, readings = np.array([[0.8, 0.4], [-0.3, 0.6]]), rng.standard_normal((5000, 2))
    for step in range(1, 5000):
        readings[step] += readings[step - 1] @ transition
    outages = OutageFilter.fit(timeline(readings))
    np.testing.assert_allclose(outages.forecast[1:], transition, atol=0.03)
    np.testing.assert_allclose(outages.innovation, np.eye(2), atol=0.06)


def test_short_breaks_become_silent_steps_and_long_ones_restart():
    laid_out = timeline(np.arange(4.0)[:, None], [1, 3, HORIZON + 1, 1])
    np.testing.assert_array_equal(laid_out.readings[:, 0], [0, np.nan, np.nan, 1, 2, 3])
    np.testing.assert_array_equal(laid_out.restarts, [True, False, False, False, True, False])
    np.testing.assert_array_equal(laid_out.rows, [0, 3, 4, 5])
