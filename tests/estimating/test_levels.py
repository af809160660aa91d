"""Observations, sources and results between the levels of a field."""

import numpy as np
import pytest
import xarray as xr
from synthetic import rms, waves, with_depths

ANOMALY = 0.5 * waves(104, (5, 6))
LEVELS = [0, 50, 100, 200, 300]
FIELD = with_depths(ANOMALY, LEVELS)
TRUTH, BETWEEN = FIELD[100:], with_depths(ANOMALY, [20, 140, 260])[100:]


@pytest.fixture(scope="module")
def model():
    return FIELD[:100].sdeim.fit(n_sensors=0, noise=0.02)


def test_profiles_between_levels_follow_the_curve_of_the_mean(model):
    """Linear interpolation would miss this thermocline by 0.3 K at 140 m."""
    assert rms(model.reconstruct(points=BETWEEN) - TRUTH) < 0.06


@pytest.mark.parametrize(("units", "factor"), [("decibar", 1), ("Pa", 1e4)])
def test_a_pressure_stands_for_a_depth(model, units, factor):
    """At 30 degrees north, the upper sea is 0.992 m deeper for each decibar."""
    pressure = "depth", factor * BETWEEN.depth.values / 0.9924, {"units": units}
    casts = BETWEEN.assign_coords(PRES=pressure).swap_dims(depth="PRES").drop_vars("depth")
    expected = model.reconstruct(points=BETWEEN)
    xr.testing.assert_allclose(model.reconstruct(points=casts), expected, atol=0.01)


def test_sensors_between_levels_are_read_at_their_own_depths():
    sites = {"lat": [30.25, 30.75], "lon": [0.25, 1.0], "depth": [140.0, 20.0]}
    model = FIELD[:100].sdeim.fit(sensors=sites)
    where = {name: xr.DataArray(own, dims="sensor") for name, own in sites.items()}
    readings = model.observe(TRUTH)
    np.testing.assert_allclose(readings, BETWEEN.sel(where), atol=0.06)
    errors = model.reconstruct(readings.copy(data=BETWEEN.sel(where))) - TRUTH
    assert rms(errors.sel(lat=where["lat"], lon=where["lon"])) < 0.06


def test_at_follows_the_depths_of_a_table_or_of_a_grid(model):
    places = {"lat": [30.5] * 3, "lon": [0.5] * 3, "depth": [140.0, 50.0, 900.0]}
    with pytest.warns(UserWarning, match="1 levels of at= are missing or beyond"):
        analysis = model.analyse(points=TRUTH, at=places)
    assert analysis.mean.dims == ("time", "station")
    np.testing.assert_allclose(analysis.mean[:, 0], BETWEEN[:, 1, 2, 2], atol=0.06)
    np.testing.assert_allclose(analysis.mean[:, 1], TRUTH[:, 1, 2, 2], atol=0.02)
    for result in (
        analysis.mean,
        analysis.standard_error,
        analysis.sample(3),
        analysis.quantile(0.5),
    ):
        assert (result.isnull() == (result.depth == 900)).all()
    on_grid = model.reconstruct(points=TRUTH, at=BETWEEN[0], chunks={"time": 2})
    xr.testing.assert_allclose(on_grid, BETWEEN, atol=0.08)


def test_a_background_covers_only_its_own_levels(model):
    rebuilt = model.reconstruct(background=TRUTH[:, :1] + 1)
    xr.testing.assert_allclose(rebuilt[:, 1:], model.climatology(TRUTH.time)[:, 1:])
    with pytest.warns(UserWarning, match="surface"):
        without_depth = model.reconstruct(background=TRUTH.isel(depth=0, drop=True) + 1)
    xr.testing.assert_allclose(without_depth, rebuilt)
    assert rms((model.reconstruct(background=BETWEEN) - TRUTH)[:, 1:4]) < 0.2


def test_an_image_without_a_depth_is_asked_for_one(model):
    with pytest.raises(ValueError, match="where they lie along 'depth'"):
        model.reconstruct(points=TRUTH.isel(depth=0, drop=True))


def test_a_large_image_rebuilds_a_level_that_is_its_copy():
    field = with_depths(waves(41, (40, 40), (0, 1.2, 1.2)), [0, 10])
    model = field[:40].sdeim.fit(n_sensors=0, noise=0.01)
    analysis = model.analyse(points=field[40:, :1])
    assert rms((analysis.mean - field[40:])[:, 1]) < 0.1
    assert rms(analysis.standard_error[:, 1]) < 0.2
