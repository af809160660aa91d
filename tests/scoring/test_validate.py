"""Scores by withholding, against really withholding."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, random_points, random_sites, weather

from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.instruments.withholding import block_folds, scattered_folds

FIELD = weather(440, 8, 10)[0]
TRAIN, TRUTH = FIELD[:400], FIELD[400:]


def on_a_plane(points):
    count = len(points)
    return Locations(
        np.zeros((count, 1)), np.zeros(count), points, np.zeros(count), np.arange(count)
    )


@pytest.mark.parametrize("interpolation", ["local", "modes"])
def test_each_station_is_scored_by_the_estimate_without_it(interpolation):
    sites = random_sites(FIELD, 6)[1]
    model = TRAIN.sdeim.fit(12, sensors=sites, estimator=QUICK, interpolation=interpolation)
    readings = model.observe(TRUTH).copy()
    readings[5:9, 2] = np.nan
    scores = model.validate(readings)
    for number in range(6):
        others = readings.where(np.arange(6) != number)
        miss = readings[:, number] - model.observe(model.reconstruct(others))[:, number]
        error = model.observe(model.standard_error(others))[:, number]
        own = scores.isel(sensor=number)
        assert float(own.rmse) == pytest.approx(float(np.sqrt((miss**2).mean())))
        assert float(own.bias) == pytest.approx(float(miss.mean()))
        assert float(own.coverage) == pytest.approx(
            float((abs(miss) <= 1.645 * error).sum() / miss.count())
        )
        assert own.n_readings == miss.count()


@pytest.mark.parametrize("n_sensors", [0, 4])
def test_points_are_scored_where_the_others_do_not_give_them_away(n_sensors):
    model = TRAIN.sdeim.fit(20, n_sensors, estimator=QUICK, noise=0.1)
    readings, points = model.observe(TRUTH) if n_sensors else None, random_points(TRUTH, 12)
    points["value"] += np.random.default_rng(0).normal(0, 0.1, len(points))
    scores = model.validate(readings, points=points)
    assert scores.n_readings == len(points)
    assert scores.rmse.attrs["units"] == "K"
    on_the_grid = np.sqrt(((model.reconstruct(readings, points=points) - TRUTH) ** 2).mean())
    assert on_the_grid < scores.rmse < 0.75 * scores.climatology_rmse
    assert 0.82 < scores.coverage < 0.98
    assert abs(scores.bias) < 0.1


def test_the_points_of_a_dataset_are_scored_by_variable():
    both = xr.Dataset({"a": FIELD, "b": 10 * weather(440, 8, 10, seed=1)[0]})
    model, truth = both.isel(time=slice(400)).sdeim.fit(20, 0), both.isel(time=slice(400, 410))
    scores = model.validate(points=truth.where(np.random.default_rng(0).random((10, 8, 10)) < 0.3))
    assert 5 < scores.rmse.sel(variable="b") / scores.rmse.sel(variable="a") < 20


def test_mistakes():
    model = TRAIN.sdeim.fit(20, 0)
    with pytest.raises(ValueError, match="points="):
        model.validate()
    with pytest.raises(ValueError, match="None of the points"):
        model.validate(points=TRUTH[:2] * np.nan)


def test_sensors_withheld_together_are_no_neighbours():
    points = np.indices((12, 12)).reshape(2, -1).T.astype(float)
    folds = scattered_folds(on_a_plane(points))
    apart = np.linalg.norm(points[:, None] - points, axis=2) + 99 * np.eye(144)
    assert len(np.unique(folds)) == 24
    assert apart[folds[:, None] == folds].min() > 2


def test_points_along_a_track_are_withheld_in_runs():
    folds = block_folds(on_a_plane(np.arange(800.0)[:, None]))
    assert np.count_nonzero(np.diff(folds)) < 40
    assert np.bincount(folds).min() > 100
