import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import QUICK, random_points, weather

FIELD, COVARIANCE = weather(404, 6, 8, persistence=0)
TRAIN, TRUTH = FIELD[:400], FIELD[400:]
LATE_POINTS = random_points(TRUTH[2:], 3)


@pytest.fixture(scope="module")
def fitted():
    return TRAIN.sdeim.fit(20, 3, estimator=QUICK)


@pytest.mark.parametrize("points", [None, LATE_POINTS], ids=["sensors", "points"])
@pytest.mark.parametrize("causal", [True, False])
def test_mean_and_spread_are_those_of_the_reconstruction(model, held_out, points, causal):
    points = None if points is None else random_points(held_out[2:4], 3)
    readings, options = model.observe(held_out[:4]), {"points": points, "causal": causal}
    samples = model.sample(readings, 2000, **options)
    field, error = model.reconstruct(readings, **options), model.standard_error(readings, **options)
    assert samples.dims == ("sample", *field.dims)
    assert samples.count() == 2000 * field.count()
    assert (abs(samples.mean("sample") - field) - 0.1 * error).max() < 1e-4
    assert (abs(samples.std("sample") - error) - 0.1 * error).max() < 1e-4


def test_a_regional_mean_has_the_spread_that_kriging_gives(fitted):
    samples = fitted.sample(fitted.observe(TRUTH), 2000)
    cells = ((fitted.sensors.lat + 5) * 8 + fitted.sensors.lon).values.astype(int)
    gain = np.linalg.solve(COVARIANCE[np.ix_(cells, cells)], COVARIANCE[cells])
    expected = np.sqrt((COVARIANCE - COVARIANCE[:, cells] @ gain).mean())
    means = samples.mean(["lat", "lon"])
    np.testing.assert_allclose(means.std("sample"), expected, rtol=0.25)
    assert abs(np.corrcoef(means[:, 0], means[:, 1])[0, 1]) < 0.1


@settings(max_examples=5)
@given(st.fixed_dictionaries(dict.fromkeys(["sample", "time", "lon"], st.integers(2, 6))))
def test_chunks_do_not_change_the_samples(fitted, chunks):
    options = {"readings": fitted.observe(TRUTH), "n_samples": 5, "points": LATE_POINTS}
    lazy = fitted.sample(chunks=chunks, **options)
    assert lazy.chunks
    xr.testing.assert_allclose(lazy, fitted.sample(**options), rtol=0, atol=1e-4)


def test_seeds_and_members_differ(fitted):
    readings = fitted.observe(TRUTH)
    assert not fitted.sample(readings, 2).equals(fitted.sample(readings, 2, seed=1))
    twins = fitted.sample(xr.concat([readings] * 2, "member"), 2)
    assert twins.dims == ("sample", "member", "time", "lat", "lon")
    assert abs(twins[:, 0] - twins[:, 1]).mean() > 0.1


def test_one_step_of_a_dataset_without_sensors():
    model = xr.Dataset({"a": TRAIN, "b": 2 * TRAIN.isel(lat=0, drop=True)}).sdeim.fit(10, 0)
    samples = model.sample(points=TRUTH[0].rename("a").where(TRUTH.lon < 3), n_samples=50)
    assert samples.b.dims == ("sample", "lon")
    assert samples.a.std("sample")[:, :3].max() < 0.05 < samples.a.std("sample")[:, 4:].min()


def test_a_grid_with_a_dimension_named_sample_is_refused():
    field = TRAIN[:40].rename(lon="sample")
    model = field.sdeim.fit(4, 2, estimator=QUICK)
    with pytest.raises(ValueError, match="Rename that dimension"):
        model.sample(model.observe(field), 2)
