import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK

from xsdeim.numerics.first_guess.sdeim.disturbances import Disturbances
from xsdeim.numerics.rnn.interface import TrainingSet
from xsdeim.numerics.steps import Schedule, lay_out


class Echo:
    """Answers with the reading, plus ``weight`` times the one before."""

    state_size = 1

    def __init__(self, weight):
        self.weight = weight

    def run(self, readings, calendar, restarts, state):
        return readings + self.weight * np.vstack([0 * readings[0], readings[:-1]]), state


@pytest.mark.parametrize("weight", [0, 0.5, 2])
def test_an_error_that_echoes_adds_the_square_of_its_weight(weight):
    readings = np.random.default_rng(0).standard_normal((512, 8))
    timeline = lay_out(readings, Schedule(np.ones(512, int), *(readings[:, :0], np.empty(0)) * 2))
    training = TrainingSet(timeline, readings, None, readings, np.ones(8), seed=0)
    disturbances = Disturbances(training, Echo(weight), np.eye(9, 8, -1))
    model = xr.DataArray(readings, dims=("time", "x")).sdeim.fit(
        sensors={"x": range(8)}, estimator=QUICK
    )
    excess = disturbances.outage_excess(model._contents.estimator.sensors)
    assert np.trace(excess) == pytest.approx(weight**2, rel=0.1, abs=0.15)
    spin_up = disturbances.spin_up(cautious=False)
    assert spin_up.excess[0] == pytest.approx(8 * weight**2, rel=0.3)
    assert not spin_up.excess[1:].any()
