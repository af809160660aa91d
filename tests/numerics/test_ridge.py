import numpy as np
import pytest
from scipy.optimize import minimize

from xsdeim.numerics.ridge import RIDGES, RidgeRegression, blend_weights, fit_ridge


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    features = 3 + rng.standard_normal((60, 25))
    return features, features @ rng.standard_normal((25, 4)) + 4 * rng.standard_normal((60, 4))


def ridge(features, targets, penalty):
    centre = features.mean(0)
    damping = np.sqrt(penalty * len(features)) * np.eye(features.shape[1])
    wanted = np.vstack([targets - targets.mean(0), np.zeros((len(damping), targets.shape[1]))])
    weights = np.linalg.lstsq(np.vstack([features - centre, damping]), wanted, rcond=None)[0]
    return np.vstack([targets.mean(0) - centre @ weights, weights])


def held_out(features, targets, penalty):
    parts = []
    for fold in np.split(np.arange(60), 5):
        weights = ridge(np.delete(features, fold, 0), np.delete(targets, fold, 0), penalty)
        parts.append(weights[0] + features[fold] @ weights[1:])
    return np.vstack(parts)


def test_cross_validation_matches_refitting(problem):
    features, targets = problem
    errors = [((held_out(*problem, penalty) - targets) ** 2).sum() for penalty in RIDGES]
    readout, predictions = fit_ridge(features, targets)
    assert RIDGES[0] < readout.ridge == RIDGES[np.argmin(errors)] < RIDGES[-1]
    assert readout.held_out_error == pytest.approx(min(errors))
    np.testing.assert_allclose(readout.weights, ridge(*problem, readout.ridge))
    np.testing.assert_allclose(predictions, held_out(*problem, readout.ridge))


def test_blocks_may_cut_across_folds(problem):
    features, targets = problem
    regression = RidgeRegression(targets, 25)
    for start in range(0, 60, 17):
        regression.add(start, features[start : start + 17])
    np.testing.assert_allclose(regression.solve().weights, fit_ridge(*problem)[0].weights)


def test_blend_is_the_best_convex_combination():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((4, 500)) * [[1], [1.5], [2], [0.1]]
    errors[3] += 3 * errors[0]
    best = minimize(
        lambda shares: ((shares @ errors) ** 2).mean(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
    )
    np.testing.assert_allclose(blend_weights(list(errors)), best.x, atol=2e-3)
