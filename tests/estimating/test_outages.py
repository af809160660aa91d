"""Each step uses the sensors that reported."""

import numpy as np
import pytest
import xarray as xr
from synthetic import mean_error

from xsdeim.numerics.first_guess.sdeim.estimator import METHODS
from xsdeim.numerics.steps import HORIZON


@pytest.fixture(scope="module")
def patchy(model, held_out):
    """Scattered gaps, a step without readings, and a sensor that dies."""
    readings = model.observe(held_out)
    readings = readings.where(np.random.default_rng(0).random(readings.shape) > 0.2)
    readings[7] = readings[18:, 1] = np.nan
    return readings


@pytest.mark.parametrize("method", METHODS)
def test_the_field_has_no_holes_and_does_not_depend_on_later_readings(
    model, held_out, patchy, method
):
    field = model.reconstruct(patchy, method=method)
    np.testing.assert_array_equal(field.isnull(), held_out.isnull())
    xr.testing.assert_allclose(
        model.reconstruct(patchy[:8], method=method), field[:8], atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("method", ["sdeim", "qdeim"])
def test_the_sensors_that_reported_are_reproduced(model, patchy, method):
    observed = model.observe(model.reconstruct(patchy, method=method))
    np.testing.assert_allclose(observed.where(patchy.notnull()), patchy, rtol=0, atol=1e-8)


def test_qdeim_is_the_least_norm_fit_to_the_sensors_that_reported(model, patchy):
    sites, basis = model.sensors.isel(sensor=patchy[20].notnull().values), model.basis
    where = {"lat": sites.lat, "lon": sites.lon}
    anomaly = patchy[20].dropna("sensor").values - basis.mean.sel(where).values
    weights = np.linalg.lstsq(basis.modes.sel(where).values.T, anomaly, rcond=None)[0]
    expected = basis.mean.values + np.tensordot(weights, basis.modes.values, 1)
    np.testing.assert_allclose(model.reconstruct(patchy, method="qdeim")[20], expected)


def test_an_outage_is_better_than_a_gap_filled_with_the_mean(model, train, held_out, patchy):
    filled = patchy.fillna(model.observe(train).mean("time"))
    complete, outage = mean_error(model, held_out), mean_error(model, held_out, patchy)
    assert complete < outage < 0.9 * mean_error(model, held_out, filled)


def test_a_long_silence_forgets_what_came_before(model, train):
    readings = model.observe(train)
    readings[40 : 40 + HORIZON] = np.nan
    after = slice(40 + HORIZON, None)
    xr.testing.assert_allclose(
        model.reconstruct(readings)[after], model.reconstruct(readings[after]), rtol=0, atol=1e-9
    )
