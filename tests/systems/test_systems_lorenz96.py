import numpy as np
from scipy.integrate import solve_ivp

from xsdeim.systems import lorenz96


def test_matches_an_independent_integration():
    run = lorenz96(9, spin_up=20)

    def tendency(_, u):
        return [(u[(i + 1) % 40] - u[i - 2]) * u[i - 1] - u[i] + 4 for i in range(40)]

    reference = solve_ivp(tendency, (0, 2), run[0].values, t_eval=run.time.values, rtol=1e-9)
    np.testing.assert_allclose(run, reference.y.T, atol=5e-3)


def test_steady_state_loses_stability_at_a_forcing_of_eight_ninths():
    below, above = (lorenz96(1, forcing=8 / 9 * factor, spin_up=200) for factor in (0.9, 1.1))
    np.testing.assert_allclose(below, 0.8, atol=1e-6)
    assert above.std() > 0.1


def test_forcing_balances_dissipation():
    run = lorenz96(800, forcing=8, spin_up=10)
    np.testing.assert_allclose((run**2).mean(), 8 * run.mean(), rtol=0.01)


def test_seeds_share_the_seven_crest_attractor():
    for seed in range(25):
        spectrum = abs(np.fft.rfft(lorenz96(40, seed=seed, spin_up=20).values)).mean(axis=0)
        assert 1 + spectrum[1:].argmax() == 7
