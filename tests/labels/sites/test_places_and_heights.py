"""Places and heights, however they are given."""

import numpy as np

from xsdeim.numerics.terrain.kernel import Kernel
from xsdeim.numerics.terrain.sources import Sources


def test_a_gap_between_two_groups_of_stations_has_no_seam():
    places = np.random.default_rng(0).random((160, 3)) * [1, 1, 0]
    places[80:, 0] += 3
    across = np.linspace([1, 0.5, 0], [3, 0.5, 0], 101)
    weights = Sources(places, True).weights(Kernel(1, 1, 0.01), across)[0]
    ramp = weights @ (places[:, 0] > 2)
    assert ramp[0] < 0.05 and ramp[-1] > 0.95
    assert np.abs(np.diff(ramp)).max() < 0.25
