import numpy as np
import pytest
from synthetic import QUICK, rain, split

TRAIN, TEST = split(rain(150))


@pytest.fixture(scope="module")
def model():
    return TRAIN.sdeim.fit(n_sensors=8, transform="sqrt", estimator=QUICK)


@pytest.mark.parametrize("at", [None, TEST[0, ::2, ::2].drop_vars("time")])
def test_the_picture_has_the_chances_of_its_step(model, at):
    readings = model.observe(TEST)
    ax = model.plot.probability(readings, above=1, time="2001-05-10", at=at)
    expected = model.probability(readings, above=1, at=at).sel(time="2001-05-10")
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-9)
    assert ax.get_title() == "time = 2001-05-10"


def test_a_single_step_needs_no_time_and_several_thresholds_are_refused(model):
    reading = model.observe(TEST)[3]
    assert model.plot.probability(reading, above=1).get_title() == "time = 2001-05-04"
    with pytest.raises(ValueError, match="also vary along 'threshold'"):
        model.plot.probability(reading, above=[1, 5])


def test_anomalies_are_amounts(model):
    ax = model.plot.reconstruction(TEST, anomaly=True)[0]
    np.testing.assert_allclose(ax.collections[0].get_array(), TEST[-1] - TRAIN.mean("time"))


def test_dry_is_white_and_gauges_have_the_colours_of_their_readings(model):
    readings = model.observe(TEST).copy()
    readings[-1, 0] = np.nan
    mesh, dots = model.plot.reconstruction(TEST, readings)[1].collections
    assert mesh.to_rgba(0.0) == (1, 1, 1, 1)
    assert (dots.norm, dots.cmap) == (mesh.norm, mesh.cmap)
    np.testing.assert_allclose(dots.get_array().filled(np.nan), readings[-1])
