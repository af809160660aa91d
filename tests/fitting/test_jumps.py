"""A station whose bias jumps during its history."""

import warnings

import numpy as np
import pytest
from synthetic import QUICK, random_sites, weather

FIELD = weather(400, 6, 7)[0]


@pytest.fixture(scope="module")
def model():
    return FIELD.sdeim.fit(20, sensors=random_sites(FIELD, 14)[1], estimator=QUICK)


@pytest.fixture
def history(model):
    return model.observe(FIELD) + np.random.default_rng(0).normal(0, 0.2, (400, 14))


@pytest.mark.parametrize("field", [FIELD, None], ids=["with the field", "alone"])
def test_it_is_named_and_calibrated_on_its_readings_since(model, history, field):
    history[270:, 4] += 4
    with pytest.warns(UserWarning, match=r"sensors \['S4'\] jumps.*2001-09-28"):
        sensors = model.calibrate(history, field).sensors
    assert float(sensors.bias[4]) == pytest.approx(4, abs=0.25)
    assert sensors.noise[4] < 0.35
    assert sensors.n_readings[4] == 130


def test_a_seasonal_bias_is_no_jump(model, history):
    history[:, 4] += 3 * np.sin(2 * np.pi * np.arange(400) / 365)
    with warnings.catch_warnings(action="error"):
        assert model.calibrate(history, FIELD).sensors.n_readings[4] > 390
