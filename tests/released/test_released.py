"""What each released format version stored still opens, and keeps to the output recorded with it.

Samples of the current version give that output again. So do older ones, except where readings are
missing or noisy, or there are points or places. Those results are held to `check_field` and
`check_error_bars`.
"""

import functools
import shutil

import numpy as np
import pytest
import xarray as xr
from make_samples import N_COMPLETE, N_SEEN, as_dataset
from samples import (
    ANALYSES,
    BASES,
    HERE,
    MODELS,
    STREAMS,
    WITH_POINTS,
    Sample,
    sample_id,
    version_of,
)
from scipy.stats import norm

import xsdeim
from xsdeim.numerics.gaussian_process.tuning import Likelihood
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.storage.archive import FORMAT_VERSION
from xsdeim.storage.states import STATE_VERSION

VERSION = max(FORMAT_VERSION, STATE_VERSION)
# How far a field may move, in stated errors, and by what share the error bars' mean may change.
MOST_MOVEMENT, MOST_CHANGE_OF_ERROR = 0.3, 0.15
WITH_NOISY_SENSORS = ("calibrated", "large", "points")
# The steps whose history has no gap: those before the first, and those after the RNN's restart.
INTACT = {"before": slice(N_COMPLETE), "after": slice(65, None)}

# Known breaches of the rule: by sample, part and result, how far the field moves and how far it is
# from the truth, now and as recorded. All are in stated errors.
BREACHES = {
    # 260 noisy sensors are kriged over two steps, with shares that were fitted in space alone.
    ("format-2/large", "reporting", "sdeim"): "moves 0.410, misses by 1.097 against 1.000",
    ("format-2/large", "reporting", "warm"): "moves 0.418, misses by 1.105 against 0.997",
    ("format-2/large", "reporting", "state"): "moves 0.431, misses by 1.190 against 1.087",
    ("format-3/large", "reporting", "sdeim"): "moves 0.360, misses by 1.454 against 1.414",
    ("format-3/large", "reporting", "warm"): "moves 0.366, misses by 1.459 against 1.409",
    ("format-3/large", "reporting", "state"): "moves 0.380, misses by 1.586 against 1.537",
    # Forecasts of a travelling wave lose their skill sooner, from about ten steps ahead.
    ("format-3/reservoir", "silent", "sdeim"): "moves 0.416, misses by 0.991 against 0.915",
    ("format-3/reservoir", "silent", "warm"): "moves 0.332, misses by 0.991 against 0.903",
    ("format-3/reservoir", "silent", "state"): "moves 0.335, misses by 0.994 against 0.903",
}


def current(folders):
    return [folder for folder in folders if version_of(folder) == VERSION]


def older(folders):
    return [folder for folder in folders if version_of(folder) < VERSION]


def each_of(folders):
    return pytest.mark.parametrize("folder", folders, ids=sample_id)


def each_part_of(folders, *results):
    """Errors in a silence are far larger, and would hide any change at the other steps."""
    cases = []
    for folder in folders:
        for key in ((part, result) for part in ("reporting", "silent") for result in results):
            reason = BREACHES.get((sample_id(folder), *key))
            breach = pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
            label = "-".join([sample_id(folder), *key])
            cases.append(pytest.param(folder, *key, id=label, marks=[breach] if reason else []))
    return pytest.mark.parametrize(("folder", "part", "result"), cases)


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Gives a folder's sample and model. Each is opened once, since a migration takes a while."""
    supplement = tmp_path_factory.mktemp("supplement")
    shutil.unpack_archive(HERE / "supplement" / "expected.zip", supplement)

    @functools.cache
    def open_sample(folder):
        sample = Sample(folder, tmp_path_factory.mktemp("released"), supplement)
        stem = "model" if folder in MODELS else "analysis" if folder in ANALYSES else "stream"
        return sample, xsdeim.open_model(sample.path(stem))

    return open_sample


def attributes(data):
    data = as_dataset(data)
    return {name: variable.attrs for name, variable in data.variables.items()}, data.attrs


def check_equal(result, expected, rtol=1e-9, atol=1e-9):
    xr.testing.assert_allclose(result, expected, rtol=rtol, atol=atol)
    np.testing.assert_equal(attributes(result), attributes(expected))


def check_equal_errors(result, expected, model):
    # Between dense sensors, a variance is a small difference of large numbers.
    check_equal(result, expected, rtol=1e-6 if model.sensors.sizes["sensor"] > 256 else 1e-9)


def check_labels(result, expected):
    """The coordinates, the attributes and the empty cells never change."""
    xr.testing.assert_equal(result.isnull(), expected.isnull())
    np.testing.assert_equal(attributes(result), attributes(expected))


def flat(*fields):
    """The values of each field, at the cells that the first one has."""
    rows = []
    for field in xr.align(*fields, join="exact"):
        variables = sorted(field.items()) if isinstance(field, xr.Dataset) else [(None, field)]
        rows.append(np.concatenate([each.values for _, each in variables], axis=None))
    return np.array(rows, float)[:, ~np.isnan(rows[0])]


def rms(values):
    return np.sqrt(np.mean(values**2))


def crps(misses, errors):
    """The continuous ranked probability score of Gaussian errors. Lower is better."""
    errors = np.maximum(errors, 1e-12)
    z = misses / errors
    return np.mean(errors * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))


def check_field(field, recorded, stated_error, truth=None):
    """A field may move by more than `MOST_MOVEMENT` only towards the truth."""
    check_labels(field, recorded)
    new, old, error = flat(field, recorded, stated_error)
    if (moved := rms(new - old) / rms(error)) <= MOST_MOVEMENT:
        return
    assert truth is not None, f"moved {moved:.3f}"
    now, before = (rms(each - flat(field, truth)[1]) / rms(error) for each in (new, old))
    assert now < before, f"moved {moved:.3f}, and misses by {now:.3f} against {before:.3f}"


def check_error_bars(field, error, recorded, stated_error, truth=None):
    """Their mean may change by more than `MOST_CHANGE_OF_ERROR` only if they get better.

    They are better if 90 % intervals cover nearer 90 %, or if they give the new field a better
    score than the old bars do. A better field alone thus excuses nothing.
    """
    check_labels(error, stated_error)
    new, new_error, old, old_error = flat(field, error, recorded, stated_error)
    ratio = new_error.mean() / old_error.mean()
    if abs(ratio - 1) <= MOST_CHANGE_OF_ERROR:
        return
    assert truth is not None, f"{ratio:.3f} times as wide"
    true = flat(field, truth)[1]
    covers, covered = (
        np.mean(abs(mean - true) <= norm.ppf(0.95) * spread + 1e-4)
        for mean, spread in ((new, new_error), (old, old_error))
    )
    score, old_score = (crps(new - true, spread) for spread in (new_error, old_error))
    assert abs(covers - 0.9) < abs(covered - 0.9) or score < old_score, (
        f"{ratio:.3f} times as wide, covers {covers:.3f} against {covered:.3f},"
        f" and scores {score:.4f} against {old_score:.4f}"
    )


def in_part(part, readings, *fields):
    """The fields at the steps that have some readings, or at those that have none."""
    is_silent = readings.isnull().all("sensor")
    times = readings.time[is_silent == (part == "silent")]
    return [field.sel(time=times) for field in fields]


def continued(sample, model, scratch):
    """The steps after a sample's state. Saving anew must not cut a model off from its states."""
    model.save(scratch / "resaved.zarr")
    model, state = (
        xsdeim.open_model(scratch / "resaved.zarr"),
        xr.load_dataset(sample.path("state")),
    )
    return model.assimilate(sample.recorded("readings")[N_SEEN:], state)[0]


def test_every_format_version_has_samples():
    for folders, first in ((MODELS, 1), (BASES, 1), (WITH_POINTS, 2), (ANALYSES, 3), (STREAMS, 3)):
        assert set(map(version_of, folders)) == set(range(first, VERSION + 1))


@each_of(MODELS)
def test_a_released_model_keeps_its_sensors_and_climatology(folder, opened):
    sample, model = opened(folder)
    readings, climatology = sample.recorded("readings"), sample.recorded("climatology")
    check_equal(model.sensors, sample.recorded("sensors"))
    observed = model.observe(sample.recorded("truth")).where(readings.notnull())
    # Only in version 1 did readings take over the field's valid range.
    if version_of(folder) == 1:
        readings.attrs.pop("valid_range", None)
    check_equal(observed, readings)
    check_equal(model.climatology(readings.time[::20]), climatology)


@each_of(MODELS)
def test_a_released_model_keeps_the_methods_without_history(folder, opened):
    sample, model = opened(folder)
    readings = sample.recorded("readings")
    check_equal(model.reconstruct(readings, method="linear"), sample.recorded("linear"))
    qdeim = model.reconstruct(readings[: N_COMPLETE + 1], method="qdeim")
    check_equal(qdeim, sample.recorded("qdeim"))


@each_of(MODELS)
@pytest.mark.parametrize("method", ["direct", "linear", "qdeim"])
def test_a_released_model_keeps_the_errors_of_the_other_methods(folder, method, opened):
    sample, model = opened(folder)
    error = model.standard_error(sample.recorded("readings")[:N_COMPLETE], method=method)
    check_equal_errors(error, sample.recorded(f"{method}_error"), model)


@each_of(current(MODELS))
def test_a_current_model_gives_its_recorded_output(folder, opened, tmp_path):
    sample, model = opened(folder)
    readings, warm = sample.recorded("readings"), sample.recorded("warm")
    for method in ("sdeim", "direct"):
        check_equal(model.reconstruct(readings, method=method), sample.recorded(method))
    check_equal_errors(model.standard_error(readings), sample.recorded("standard_error"), model)
    check_equal(model.assimilate(readings, model.warm_state)[0], warm)
    check_equal(continued(sample, model, tmp_path), warm.isel(time=slice(N_SEEN, None)))


@each_of(older(MODELS))
def test_an_older_model_gives_its_recorded_output_from_complete_readings(folder, opened):
    sample, model = opened(folder)
    readings = sample.recorded("readings")
    results = {"direct": model.reconstruct(readings, method="direct")}
    if folder.name not in WITH_NOISY_SENSORS:
        results["sdeim"] = model.reconstruct(readings)
        results["warm"] = model.assimilate(readings, model.warm_state)[0]
    for name, result in results.items():
        for steps in INTACT.values():
            check_equal(result.isel(time=steps), sample.recorded(name).isel(time=steps))
    if version_of(folder) == 1 or folder.name == "published":
        steps = {"time": readings.notnull().all("sensor").values}
        error, stated = model.standard_error(readings), sample.recorded("standard_error")
        check_equal(error.isel(steps), stated.isel(steps))


@each_part_of(older(MODELS), "sdeim", "direct", "warm", "state")
def test_an_older_model_stays_near_its_recorded_fields(folder, part, result, opened, tmp_path):
    sample, model = opened(folder)
    readings = sample.recorded("readings")
    if result == "state":
        field, readings, result = continued(sample, model, tmp_path), readings[N_SEEN:], "warm"
    elif result == "warm":
        field = model.assimilate(readings, model.warm_state)[0]
    else:
        field = model.reconstruct(readings, method=result)
    recorded = map(sample.recorded, (result, "standard_error", "truth"))
    check_field(*in_part(part, readings, field, *recorded))


@each_part_of(older(MODELS), "standard_error")
def test_an_older_model_stays_near_its_recorded_error_bars(folder, part, result, opened):
    sample, model = opened(folder)
    readings = sample.recorded("readings")
    new = model.reconstruct(readings), model.standard_error(readings)
    recorded = map(sample.recorded, ("sdeim", result, "truth"))
    check_error_bars(*in_part(part, readings, *new, *recorded))


@each_of(WITH_POINTS)
def test_a_released_state_remembers_its_points(folder, opened):
    sample, model = opened(folder)
    state = xr.load_dataset(sample.path("state_with_points"))
    reading = sample.recorded("readings")[N_SEEN : N_SEEN + 1]
    field, error = model.reconstruct(reading, state=state), model.standard_error(reading, state)
    recorded, stated, truth = (
        sample.recorded(f"{prefix}after_points") for prefix in ("", "error_", "truth_")
    )

    def rmse(field):
        return float(np.sqrt(((field - truth) ** 2).mean()))

    assert rmse(recorded) < 0.6 * rmse(sample.recorded("warm"))
    assert rmse(field) < 1.1 * rmse(recorded)
    assert 0.7 < rmse(field) / float(np.sqrt((error**2).mean())) < 1.4
    check_field(field, recorded, stated, truth)
    check_error_bars(field, error, recorded, stated, truth)


@pytest.mark.filterwarnings("ignore::UserWarning")
@each_of(current(ANALYSES + STREAMS))
def test_a_current_state_goes_on_with_its_sources(folder, opened):
    """Kriging may be in single precision, which rounds differently on another machine."""
    sample, model = opened(folder)
    field, error = sample.recorded("field"), sample.recorded("error")
    given, close = sample.arguments(), {"rtol": 0, "atol": 0.01 * float(error.mean())}
    check_equal(model.reconstruct(**given), field, **close)
    check_equal(model.standard_error(**given), error, **close)


@pytest.mark.filterwarnings("ignore::UserWarning")
@each_of(older(ANALYSES + STREAMS))
def test_an_older_state_goes_on_with_its_sources(folder, opened):
    """The first steps are also judged alone, since a state is soon forgotten."""
    sample, model = opened(folder)
    given = sample.arguments()
    fields = [model.reconstruct(**given), model.standard_error(**given)]
    fields += [sample.recorded(name) for name in ("field", "error", "truth") if sample.has(name)]
    for steps in (slice(None), slice(2)):
        field, error, *recorded = (each.isel(time=steps) for each in fields)
        check_field(field, *recorded)
        check_error_bars(field, error, *recorded)


@pytest.mark.filterwarnings("ignore::UserWarning")
@each_of([folder for folder in ANALYSES if version_of(folder) >= 4])
def test_a_stored_analysis_fits_nothing_again(folder, tmp_path, monkeypatch):
    """Otherwise a change to the tuning would change what a stored model gives."""
    monkeypatch.setattr(Likelihood, "__call__", lambda *_: pytest.fail("A covariance was tuned."))
    monkeypatch.setattr(ErrorScale, "fit", lambda *_: pytest.fail("A scale was fitted."))
    sample = Sample(folder, tmp_path)
    xsdeim.open_model(sample.path("analysis")).standard_error(**sample.arguments()).compute()


def test_a_sample_state_holds_footprints_and_an_open_mean():
    state = xr.load_dataset(HERE / "format-4" / "footprints-stream" / "state.nc")
    assert (state["point_cells"] < 0).any()
    assert state["open_spans"].values.tolist() == [8]


@each_of(ANALYSES)
def test_a_released_analysis_keeps_its_sensors(folder, opened):
    sample, model = opened(folder)
    check_equal(model.sensors, sample.recorded("sensors"))


@each_of([folder for folder in STREAMS if folder.name in ("points-stream", "vast-stream")])
def test_a_released_stream_gives_its_recorded_field_from_complete_readings(folder, opened):
    sample, model = opened(folder)
    field = model.reconstruct(sample.recorded("complete_readings"), state=model.warm_state)
    # These fields are in single precision.
    check_equal(field, sample.recorded("complete_field"), rtol=3e-7)


@each_of(BASES)
def test_a_released_basis_gives_its_recorded_output(folder, tmp_path):
    sample = Sample(folder, tmp_path)
    basis = xsdeim.open_basis(sample.path("basis"))
    for name in ("modes", "mean", "singular_values", "explained_variance_ratio"):
        check_equal(getattr(basis, name), sample.recorded(name))
    check_equal(basis.project(sample.recorded("truth")), sample.recorded("projection"))
    assert basis.place_sensors(3).sizes["sensor"] == 3
