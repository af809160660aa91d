"""What each released format version stored still opens, and gives the output recorded with it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xsdeim
from xsdeim.labels.states import STATE_VERSION
from xsdeim.storage.archive import FORMAT_VERSION

HERE = Path(__file__).parent
MODELS = sorted(path.parent for path in HERE.glob("format-*/*/model.*"))
WITH_POINTS = sorted(path.parent for path in HERE.glob("format-*/*/state_with_points.nc"))
ANALYSES = sorted(path.parent for path in HERE.glob("format-*/*/analysis.*"))
BASES = sorted(path.parent for path in HERE.glob("format-*/*/basis.*"))


def sample_id(folder):
    return folder.relative_to(HERE).as_posix()


class Sample:
    """A copy of a sample's folder, with its Zarr stores unzipped."""

    def __init__(self, source, scratch):
        self.folder = shutil.copytree(source, scratch / "sample")
        for archive in list(self.folder.glob("*.zip")):
            shutil.unpack_archive(archive, archive.with_suffix(".zarr"))
            archive.unlink()

    def path(self, stem):
        (path,) = self.folder.glob(f"{stem}.*")
        return path

    def recorded(self, name):
        store = self.path("expected")
        data = xr.load_dataset(store, group=name, engine="zarr", consolidated=False)
        return data if name == "sensors" or len(data) > 1 else next(iter(data.values()))

    def check(self, result, name, **selection):
        expected = self.recorded(name).isel(selection)
        # Between dense sensors, a variance is a small difference of large numbers.
        rtol = 1e-6 if "error" in name and self.recorded("sensors").sizes["sensor"] > 256 else 1e-9
        xr.testing.assert_allclose(result, expected, rtol=rtol, atol=1e-9)
        np.testing.assert_equal(attributes(result), attributes(expected))


def attributes(data):
    data = data if isinstance(data, xr.Dataset) else data.to_dataset()
    return {name: variable.attrs for name, variable in data.variables.items()}, data.attrs


def test_every_format_version_has_samples():
    versions = {f"format-{n}" for n in range(1, max(FORMAT_VERSION, STATE_VERSION) + 1)}
    assert {folder.parent.name for folder in MODELS} == versions
    assert {folder.parent.name for folder in BASES} == versions


@pytest.mark.parametrize("folder", MODELS, ids=sample_id)
def test_a_released_model_gives_its_recorded_output(folder, tmp_path):
    sample = Sample(folder, tmp_path)
    model, readings = xsdeim.open_model(sample.path("model")), sample.recorded("readings")
    sample.check(model.sensors, "sensors")
    for method in ("sdeim", "direct", "linear"):
        sample.check(model.reconstruct(readings, method=method), method)
    sample.check(model.standard_error(readings), "standard_error")
    sample.check(model.assimilate(readings, model.warm_state)[0], "warm")


@pytest.mark.parametrize("folder", MODELS, ids=sample_id)
def test_a_released_state_continues_its_stream(folder, tmp_path):
    sample = Sample(folder, tmp_path)
    # Saving anew must not cut a model off from its states.
    xsdeim.open_model(sample.path("model")).save(tmp_path / "resaved.zarr")
    model, state = (
        xsdeim.open_model(tmp_path / "resaved.zarr"),
        xr.load_dataset(sample.path("state")),
    )
    unseen = {"time": slice(10, None)}
    field = model.assimilate(sample.recorded("readings").isel(unseen), state)[0]
    sample.check(field, "warm", **unseen)


@pytest.mark.parametrize("folder", WITH_POINTS, ids=sample_id)
def test_a_released_state_remembers_its_points(folder, tmp_path):
    """Results with points may change for the better, so the next step is scored, not compared."""
    sample = Sample(folder, tmp_path)
    model = xsdeim.open_model(sample.path("model"))
    state = xr.load_dataset(sample.path("state_with_points"))
    reading, truth = sample.recorded("readings")[10:11], sample.recorded("truth_after_points")

    def rmse(field):
        return float(np.sqrt(((field - truth) ** 2).mean()))

    recorded, without_points = rmse(sample.recorded("after_points")), rmse(sample.recorded("warm"))
    assert recorded < 0.6 * without_points
    field, error = model.reconstruct(reading, state=state), model.standard_error(reading, state)
    assert rmse(field) < 1.1 * recorded
    assert 0.7 < rmse(field) / float(np.sqrt((error**2).mean())) < 1.4


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("folder", ANALYSES, ids=sample_id)
def test_a_released_analysis_goes_on_with_its_sources(folder, tmp_path):
    """What follows the first stage may change for the better, so it need only stay close."""
    sample = Sample(folder, tmp_path)
    model, state = xsdeim.open_model(sample.path("analysis")), xr.load_dataset(sample.path("state"))
    names = ("readings", "predictors", "background", "at")
    given = {
        name: sample.recorded(name) for name in names if (sample.path("expected") / name).exists()
    }
    sample.check(model.sensors, "sensors")
    field, error = sample.recorded("field"), sample.recorded("error")
    close = {"rtol": 1e-3, "atol": 0.01 * float(error.mean())}
    xr.testing.assert_allclose(model.reconstruct(state=state, **given), field, **close)
    xr.testing.assert_allclose(model.standard_error(state=state, **given), error, **close)


@pytest.mark.parametrize("folder", BASES, ids=sample_id)
def test_a_released_basis_gives_its_recorded_output(folder, tmp_path):
    sample = Sample(folder, tmp_path)
    basis = xsdeim.open_basis(sample.path("basis"))
    for name in ("modes", "mean", "singular_values", "explained_variance_ratio"):
        sample.check(getattr(basis, name), name)
    sample.check(basis.project(sample.recorded("truth")), "projection")
    assert basis.place_sensors(3).sizes["sensor"] == 3
