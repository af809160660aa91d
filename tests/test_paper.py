"""The paper's protocol on shorter runs: three trajectories, and 5 % noise on the test readings."""

import numpy as np
import pytest

import xsdeim

SPIN_UP = 50
CASES = {
    "lorenz96": {"sizes": (20, 10, 200), "published": (0.26, 0.36), "default": 0.31},
    "kuramoto_sivashinsky": {"sizes": (15, 8, 300), "published": (0.09, 0.25), "default": 0.12},
}


@pytest.mark.parametrize("system", CASES)
def test_errors_and_error_bars(system):
    case, simulate = CASES[system], getattr(xsdeim.systems, system)
    n_modes, n_sensors, size = case["sizes"]
    basis = simulate(2000, seed=0).sdeim.pod(n_modes)
    train, test = simulate(8000, seed=1), simulate(1000, seed=2)

    def score(model):
        clean = model.observe(test)
        noise = np.random.default_rng(0).standard_normal(clean.shape)
        readings = clean + 0.05 * abs(clean - model.observe(basis.mean)) * noise
        return readings, model.evaluate(test, readings).relative_error[:, SPIN_UP:].mean("time")

    options = {"basis": basis, "n_sensors": n_sensors}
    _, published = score(
        train.sdeim.fit(**options, placement="cpqr", estimator=xsdeim.Reservoir.paper(size))
    )
    assert case["published"][0] < published.loc["sdeim"] < case["published"][1]
    assert 0.6 < published.loc["qdeim"] < 0.8

    model = train.sdeim.fit(**options, noise=0.05 * float((train - basis.mean).std()))
    readings, ours = score(model)
    assert ours.loc["best_fit"] < ours.loc["direct"] < case["default"]
    assert ours.loc["sdeim"] < 1.1 * ours.loc["direct"]
    assert ours.loc["sdeim"] < published.loc["sdeim"]
    covered = abs(model.reconstruct(readings) - test) <= 1.645 * model.standard_error(readings)
    assert 0.85 < covered.mean() < 0.95
