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
    # The steps are independent, but the covariance allows for a lasting error in the level.
    assert -0.1 < np.corrcoef(means[:, 0], means[:, 1])[0, 1] < 0.2


@pytest.mark.parametrize("points", [None, random_points(TRUTH, 6)], ids=["sensors", "points"])
def test_samples_between_the_cells_have_the_stated_spread(fitted, points):
    at = TRUTH[0].interp(lat=np.linspace(-4.9, -0.1, 13), lon=np.linspace(0.1, 6.9, 17))
    given = {"readings": fitted.observe(TRUTH), "points": points, "at": at}
    spread = fitted.sample(n_samples=3000, **given).std("sample")
    ratio = spread / fitted.standard_error(**given)
    assert 0.9 < ratio.min() < ratio.quantile(0.85) < 1.1
    assert ratio.max() < 1.25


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


def test_errors_persist_as_the_field_does():
    field = weather(900, 6, 8, persistence=0.9)[0]
    model, truth = field[:700].sdeim.fit(20, 3, estimator=QUICK), field[700:]
    readings = model.observe(truth)
    samples = model.sample(readings, 60)
    errors = (samples - model.reconstruct(readings)).values
    lag_one = np.mean(errors[:, 1:] * errors[:, :-1]) / np.mean(errors**2)
    assert lag_one == pytest.approx(0.9, abs=0.05)
    low, high = samples.coarsen(time=20).mean().quantile([0.05, 0.95], "sample")
    means = truth.coarsen(time=20).mean()
    assert 0.8 < ((low <= means) & (means <= high)).where(high - low > 1e-3).mean() < 0.97


@pytest.mark.parametrize("has_times", [True, False])
def test_random_numbers_belong_to_the_time_and_not_to_the_call(has_times):
    field = FIELD if has_times else FIELD.drop_vars("time")
    model = field[:400].sdeim.fit(20, 3, estimator=QUICK)
    readings, state, errors = model.observe(field[400:]), model.warm_state, []
    for step in range(3):
        now = readings[step : step + 1]
        errors.append(model.sample(now, 50, state=state) - model.reconstruct(now, state=state))
        state = model.assimilate(now, state)[1]
    whole = model.sample(readings, 50, state=model.warm_state)
    whole -= model.reconstruct(readings, state=model.warm_state)
    assert abs(np.corrcoef(errors[1].values.ravel(), errors[2].values.ravel())[0, 1]) < 0.2
    # This field has no persistence, so a step's errors are those of its own random numbers.
    assert np.corrcoef(errors[2].values.ravel(), whole[:, 2].values.ravel())[0, 1] > 0.95
