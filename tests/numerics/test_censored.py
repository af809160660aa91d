"""The censored normal distribution's formulas, against sums over its own quantiles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from xsdeim.numerics.marginals.censored import Analysed, Censored
from xsdeim.numerics.marginals.transform import Transform

DRAWS = norm.ppf((np.arange(200_000) + 0.5) / 200_000)
LAWS = [
    Censored(Transform("sqrt"), 0.0, np.inf),
    Censored(Transform("sqrt"), 0.0, np.inf, least=0.05),
    Censored(Transform("sqrt"), 0.5, 4.0),
    Censored(Transform("log", 0.7), 0.0, np.inf, least=0.05),
    Censored(Transform("log", 0.7), 0.0, 4.0),
]


@pytest.mark.parametrize("law", LAWS)
@given(centre=st.floats(-1, 2.5), spread=st.floats(0.05, 0.8), threshold=st.floats(0, 5))
def test_moments_and_chances_are_those_of_the_values(law, centre, spread, threshold):
    centre, spread, threshold = np.array([[centre], [spread], [threshold]])
    values = law.value(centre + spread * DRAWS)
    assert law.low <= values.min()
    assert values.max() <= law.high
    np.testing.assert_allclose(law.mean(centre, spread), values.mean(), 1e-3, 1e-4)
    np.testing.assert_allclose(law.deviation(centre, spread), values.std(), 1e-2, 5e-3)
    chance = law.probability(centre, spread, threshold, np.array([np.inf]))
    np.testing.assert_allclose(chance, np.mean(values > threshold), atol=1e-4)
    np.testing.assert_allclose(law.quantile(centre, spread, 0.9), np.quantile(values, 0.9), 0, 0.01)


@pytest.mark.parametrize("law", LAWS[:2])
def test_an_exact_analysis_is_kept(law):
    roots = np.array([0, 0.5, 3.0])
    latent = law.latent(Analysed(roots, np.zeros(3), np.ones(3), np.ones(3)))
    np.testing.assert_allclose(law.mean(*latent), roots**2, atol=1e-9)
    np.testing.assert_allclose(law.deviation(*latent), 0, atol=1e-6)
