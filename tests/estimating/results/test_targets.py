"""Regional means, with their error bars."""

import numpy as np
import pytest
import xarray as xr
from synthetic import rms, waves

FIELD = waves(400)
TRAIN, TRUTH = FIELD[:300], FIELD[300:]
WEST = (FIELD.lon < 1) & (FIELD.lat < 31.1)
DIPOLE = xr.where(FIELD.lon < 1.2, 1, -1)


@pytest.fixture(scope="module")
def model():
    return TRAIN.sdeim.fit(30, n_sensors=4)


def west(field):
    return field.weighted(WEST).mean(["lat", "lon"])


def test_a_target_is_the_weighted_mean_and_its_error_bar_holds(model):
    readings = model.observe(TRUTH)
    analysis = model.analyse(readings, target=WEST)
    xr.testing.assert_allclose(analysis.mean, west(model.reconstruct(readings)))
    assert analysis.mean.units == analysis.standard_error.units == "degC"
    assert rms(analysis.standard_error) == pytest.approx(rms(analysis.mean - west(TRUTH)), rel=0.2)
    xr.testing.assert_allclose(analysis.quantile(0.5).drop_vars("quantile"), analysis.mean)


def test_several_targets_agree_with_their_samples(model):
    analysis = model.analyse(model.observe(TRUTH[:3]), target={"west": WEST, "dipole": DIPOLE})
    samples = analysis.sample(1000)
    assert samples.dims == ("sample", "time", "target")
    xr.testing.assert_allclose(samples.std("sample"), analysis.standard_error, rtol=0.1)
    xr.testing.assert_allclose(
        (samples > 0.2).mean("sample"), analysis.probability(above=0.2), atol=0.06
    )


def test_a_target_on_other_places_in_chunks_and_in_a_forecast(model):
    readings = model.observe(TRUTH[:3])
    expected = model.analyse(readings, target=WEST)
    there = model.analyse(readings, target=WEST, at=WEST, chunks={"time": 2})
    assert there.mean.chunks == ((2, 1),)
    xr.testing.assert_allclose(there.mean, expected.mean, atol=1e-5)
    xr.testing.assert_allclose(there.standard_error, expected.standard_error, rtol=0.15)
    mean, error = model.forecast(model.warm_state, 3, target=WEST)
    xr.testing.assert_allclose(mean, west(model.forecast(model.warm_state, 3)[0]))
    assert error[0] < error[2]
    assert model.reconstruct(readings[:0], state=model.warm_state, target=WEST).shape == (0,)


def test_a_target_under_a_transform_comes_from_samples():
    model = (TRAIN.clip(0) ** 2).sdeim.fit(30, n_sensors=4, transform="sqrt")
    readings = model.observe(TRUTH[:4].clip(0) ** 2)
    analysis, samples = (
        model.analyse(readings, target=WEST),
        west(model.sample(readings, 1000, seed=1)),
    )
    xr.testing.assert_allclose(analysis.standard_error, samples.std("sample"), rtol=0.25)
    upper = analysis.quantile([0.05, 0.9])
    assert (upper >= 0).all()
    np.testing.assert_allclose((samples < upper[1]).mean("sample"), 0.9, atol=0.05)


def test_a_target_without_weights_or_for_another_method_is_refused(model):
    readings = model.observe(TRUTH[:2])
    with pytest.raises(ValueError, match="some on cells with data"):
        model.reconstruct(readings, target=WEST * 0)
    with pytest.raises(ValueError, match='needs method="sdeim"'):
        model.standard_error(readings, target=WEST, method="linear")
