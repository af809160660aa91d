from decimal import Decimal, localcontext

import numpy as np
import pytest

from xsdeim.systems._stepping import integrate, phi_functions


def logistic(max_step, **sampling):
    states = integrate(
        np.ones(1), lambda u: -(u**2), np.array([0.1]), max_step=max_step, **sampling
    )
    return np.concatenate(list(states))


def exact_logistic(time):
    return 1 / (1 + 9 * np.exp(-time))


@pytest.mark.parametrize("z", [-1e4, -30.0, -1.0, -0.999, -1e-9, 1e-5, 0.5, 3.0])
def test_phi_functions_match_extended_precision(z):
    with localcontext(prec=60):
        x = Decimal(z)
        rise = x.exp() - 1
        expected = [rise / x, (rise - x) / x**2, (rise - x - x**2 / 2) / x**3]
    np.testing.assert_allclose(phi_functions(np.array(z)), np.array(expected, float), rtol=1e-13)


def test_convergence_is_fourth_order():
    coarse, fine = (
        logistic(step, n_steps=1, interval=1, spin_up=4)[0] - exact_logistic(4)
        for step in (0.05, 0.025)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("spin_up", [0, 0.77])
def test_samples_fall_on_the_requested_times(spin_up):
    values = logistic(0.04, n_steps=6, interval=0.3, spin_up=spin_up)
    np.testing.assert_allclose(values, exact_logistic(spin_up + 0.3 * np.arange(6)), rtol=1e-6)


def test_blow_up_is_reported():
    states = integrate(
        np.zeros(1), np.square, np.ones(1), n_steps=5, interval=1, spin_up=0, max_step=0.1
    )
    with pytest.raises(ValueError, match="blew up"):
        list(states)
