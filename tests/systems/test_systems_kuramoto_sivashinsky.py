import numpy as np
import pytest
from scipy.fftpack import diff
from scipy.integrate import solve_ivp

from xsdeim.systems import kuramoto_sivashinsky


def test_matches_an_independent_integration():
    run = kuramoto_sivashinsky(26, n_points=64)

    def tendency(_, u):
        return -u * diff(u, 1, 22) - diff(u, 2, 22) - diff(u, 4, 22)

    reference = solve_ivp(
        tendency, (0, 5), run[0].values, "LSODA", run.time.values, rtol=1e-8, atol=1e-8
    )
    assert abs(run[-1] - run[0]).max() > 0.1
    np.testing.assert_allclose(run, reference.y.T, atol=2e-4)


def test_weak_waves_grow_at_the_linear_rate():
    run = kuramoto_sivashinsky(2, n_points=2048, interval=1, spin_up=0)
    before, after = abs(np.fft.rfft(run.values))[:, 1:5]
    wavenumbers = 2 * np.pi / 22 * np.arange(1, 5)
    np.testing.assert_allclose(np.log(after / before), wavenumbers**2 - wavenumbers**4, atol=0.01)


def test_mean_is_zero_and_the_transient_is_gone():
    run = kuramoto_sivashinsky(500)
    assert abs(run.mean("x")).max() < 1e-12
    assert run.std("x").min() > 0.5


def test_too_coarse_a_grid_is_refused():
    with pytest.raises(ValueError, match="cannot resolve length=200"):
        kuramoto_sivashinsky(length=200)
