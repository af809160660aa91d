import numpy as np
import pytest
from scipy.signal import lfilter

from xsdeim.numerics.placement.surrogate import Surrogate
from xsdeim.numerics.steps import HORIZON, Schedule

N_STEPS, PERIOD, MEMORY = 6000, 24, 0.9


@pytest.fixture
def coefficients():
    """A wave, red noise and white noise, each with a variance of one."""
    shocks = np.random.default_rng(1).standard_normal((2, N_STEPS))
    wave = np.sqrt(2) * np.cos(2 * np.pi * np.arange(N_STEPS) / PERIOD)
    red = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], shocks[0])
    return np.column_stack([wave, red, shocks[1]])


def schedule(n_cycles):
    intervals = np.append(HORIZON + 1, np.ones(N_STEPS - 1, int))
    step = np.full(n_cycles, 1 / PERIOD)
    return Schedule(intervals, *(np.arange(N_STEPS)[:, None] * step, step) * 2)


@pytest.mark.parametrize(
    ("sensors", "expected"), [([], [0, 1, 1]), ([1, 2], [0, 1 - MEMORY**2, 1])]
)
def test_history_leaves_only_what_is_new(coefficients, sensors, expected):
    rows = np.eye(3)[sensors]
    left = Surrogate(coefficients, schedule(1)).unpredicted(rows, np.zeros(len(rows)))
    np.testing.assert_allclose(left, np.diag(expected), rtol=0.15, atol=0.02)


def test_there_is_no_history_without_sensors_or_a_calendar(coefficients):
    assert Surrogate(coefficients, schedule(0)).unpredicted(np.empty((0, 3)), np.empty(0)) is None


@pytest.mark.parametrize(
    ("rows", "nugget", "deviation"),
    [
        ([[1, 0, 0], [0, 1, 0]], [0, 0], 1.0),  # The white noise goes unseen.
        ([[0, 1, 0], [0, 0, 0.1]], [0, 0.04], 2.0),  # A weak row amplifies its noise.
    ],
)
def test_the_error_is_that_of_the_one_uncertain_coefficient(coefficients, rows, nugget, deviation):
    error = Surrogate(coefficients, schedule(1)).error(np.array(rows, float), np.array(nugget))
    assert error == pytest.approx(deviation * np.sqrt(2 / np.pi), rel=0.05)
