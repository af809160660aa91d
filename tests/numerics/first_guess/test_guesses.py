import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from xsdeim.numerics.first_guess.predictors import Examples, Regressions
from xsdeim.numerics.first_guess.pyramid import Pyramid


def pyramid(shape):
    points = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    return Pyramid.of(points, np.zeros(len(points), int), None)


@pytest.mark.parametrize(("level", "radius"), [(1, 1.5), (2, 3.3)])
def test_a_level_smooths_like_a_gaussian_filter(level, radius):
    noise = np.random.default_rng(0).standard_normal((64, 64))
    ours = pyramid(noise.shape).smoothed(noise.reshape(-1, 1), level)
    assert np.corrcoef(ours.ravel(), gaussian_filter(noise, radius).ravel())[0, 1] > 0.85


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 0.9), st.integers(0, 99))
def test_filling_keeps_the_values_and_their_range(n_rows, n_columns, share, seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(5, 6, (n_rows * n_columns, 3))
    is_gap = rng.random(values.shape) < share
    is_gap[0] = False
    filled = pyramid((n_rows, n_columns)).filled(np.where(is_gap, np.nan, values))
    assert np.array_equal(filled[~is_gap], values[~is_gap])
    assert 5 <= filled.min() <= filled.max() <= 6


def test_the_regression_finds_both_parts_and_drops_a_useless_source():
    rng = np.random.default_rng(0)
    patterns, features = rng.normal(0, 0.5, (600, 8)), rng.standard_normal((2, 600, 5))
    weights = rng.standard_normal((4, 5))
    field = patterns[:, :4] @ weights + 0.7 * features[0] + rng.normal(0, 0.1, (600, 5))
    in_modes, sources = np.vstack([field[None], features]), np.arange(2)
    examples = Examples(in_modes, np.zeros((3, 3)), patterns, sources, np.repeat(sources, 4))
    fitted, held_out = Regressions.fit(examples, 2)
    best = fitted.best
    assert fitted.subsets[best].tolist() == [True, False]
    np.testing.assert_allclose(fitted.weights[best, :4], weights, atol=0.03)
    np.testing.assert_allclose(fitted.local[best], [0.7, 0], atol=0.01)
    assert np.std(field - held_out - 0.7 * features[0]) == pytest.approx(0.1, rel=0.05)
    assert fitted.best_among(np.array([[False, True]])).tolist() == [0]
