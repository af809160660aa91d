"""Scores, against the same quantities computed from the reconstructions."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK

METHODS = ["sdeim", "direct", "linear", "qdeim"]
TERMS = ["truncation_term", "interpolation_term", "kernel_term"]


@pytest.fixture(scope="module")
def weighted(train):
    return train.sdeim.fit(8, 4, weights="area", estimator=QUICK)


@pytest.fixture(scope="module")
def noisy(weighted, held_out):
    readings = weighted.observe(held_out)
    return readings.copy(data=readings + np.random.default_rng(0).normal(0, 0.1, readings.shape))


def norm(field):
    return np.sqrt((field**2 * np.cos(np.radians(field.lat))).sum(["lat", "lon"]))


@pytest.mark.parametrize("method", [*METHODS, "best_fit"])
def test_scores_are_those_of_the_reconstruction(weighted, train, held_out, noisy, method):
    scores = weighted.evaluate(held_out, noisy).sel({"method": method})
    if method == "best_fit":
        result = weighted.basis.project(held_out)
    else:
        result = weighted.reconstruct(noisy, method=method)
    mean, error = train.mean("time"), result - held_out
    np.testing.assert_allclose(scores.relative_error, norm(error) / norm(held_out - mean))
    np.testing.assert_allclose(scores.rmse, np.sqrt((error**2).mean("time")))
    sites = {name: weighted.sensors[name] for name in ("lat", "lon")}
    misfit, anomaly = (np.linalg.norm(f.sel(sites).values - noisy, axis=1) for f in (result, mean))
    np.testing.assert_allclose(scores.sensor_error, misfit / anomaly, atol=1e-10)


def test_terms_are_those_of_the_paper(train, held_out):
    model = train.sdeim.fit(8, 4, estimator=QUICK, interpolation="modes")
    scores, mean = model.evaluate(held_out), train.mean("time")
    sites = {name: model.sensors[name] for name in ("lat", "lon")}
    modes, theta = model.basis.modes.fillna(0).values.reshape(8, -1), model.basis.modes.sel(sites)
    anomaly = (held_out - mean).fillna(0).values.reshape(30, -1)
    estimate = (model.reconstruct(model.observe(held_out)) - mean).fillna(0).values.reshape(30, -1)
    best, inverse = anomaly @ modes.T, np.linalg.pinv(theta.values)
    expected = [
        anomaly - best @ modes,
        ((held_out - mean).sel(sites).values - best @ theta.values) @ inverse,
        (estimate @ modes.T - best) @ (np.eye(8) - theta.values @ inverse),
    ]
    for name, vectors in zip(TERMS, expected, strict=True):
        np.testing.assert_allclose(scores[name], (vectors**2).sum(1) / (anomaly**2).sum(1))


@pytest.mark.parametrize("n_sensors", [3, 6, 9])
def test_terms_add_up_with_noise_and_outages(train, held_out, n_sensors):
    model = train.sdeim.fit(6, n_sensors, weights="area", estimator=QUICK)
    readings = model.observe(held_out) + 0.1
    readings[5:9, 1] = readings[12] = np.nan
    scores = model.evaluate(held_out, readings)
    total = sum(scores[name] for name in TERMS)
    assert total.notnull().all()
    np.testing.assert_allclose(total, scores.relative_error.loc["sdeim"] ** 2)


def test_layout_of_the_field_does_not_matter(weighted, held_out, noisy, streamed):
    shuffled = held_out.isel(
        time=np.random.default_rng(0).permutation(30), lat=slice(None, None, -1)
    )
    result = weighted.evaluate(shuffled.transpose().chunk(time=11, lon=5), noisy)
    xr.testing.assert_allclose(result, weighted.evaluate(held_out, noisy))


def test_readings_may_start_before_the_field(weighted, held_out, noisy):
    coarse = noisy.assign_coords(time=noisy.time.values.astype("M8[s]"))
    result = weighted.evaluate(held_out[10::2], coarse).relative_error
    xr.testing.assert_allclose(result, weighted.evaluate(held_out, noisy).relative_error[:, 10::2])


def test_a_single_snapshot_is_scored(weighted, held_out):
    result = weighted.evaluate(held_out[0])
    xr.testing.assert_allclose(result, weighted.evaluate(held_out[:1]).isel(time=0))


def test_missing_values_in_the_truth_are_left_out(weighted, train, held_out, noisy):
    gappy = held_out.copy()
    gappy[3], gappy[5, 4:] = np.nan, np.nan
    error = weighted.evaluate(gappy, noisy).relative_error.loc["sdeim"]
    expected = norm(weighted.reconstruct(noisy) - gappy) / norm(gappy - train.mean("time"))
    np.testing.assert_allclose(error, expected)
    assert error.isnull().values.nonzero()[0].tolist() == [3]


@pytest.mark.parametrize(
    ("steps", "offered", "message"),
    [
        (slice(None), slice(1, None), "lack time=2001-05-01"),
        (0, 1, "lack time=2001-05-01"),
        (0, slice(None), "same dimensions"),
    ],
)
def test_readings_must_cover_the_field(weighted, held_out, noisy, steps, offered, message):
    with pytest.raises(ValueError, match=message):
        weighted.evaluate(held_out[steps], noisy[offered])


def test_calendars_must_agree(weighted, held_out, noisy):
    with pytest.raises(ValueError, match="one calendar"):
        weighted.evaluate(held_out[5:10].convert_calendar("noleap"), noisy)


def test_readings_that_are_all_missing_are_named(weighted, held_out, noisy):
    with pytest.warns(UserWarning, match="no readings at any of the field's times"):
        weighted.evaluate(held_out, noisy * np.nan)


def test_times_between_the_readings_are_named(weighted, held_out, noisy):
    stamps = noisy.time.values + np.where(np.arange(30) < 20, 0, 1).astype("m8[h]")
    drifted = noisy.assign_coords(time=stamps).reindex(time=np.union1d(stamps, noisy.time))
    with pytest.warns(UserWarning, match="10 of the field's times.*no score"):
        weighted.evaluate(held_out, drifted)
