"""What is saved comes back, wherever it was saved."""

import json
import pickle
from pathlib import PurePosixPath

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from synthetic import QUICK, split, temperature

import xsdeim
from xsdeim.numerics.gaussian_process.tuning import Likelihood
from xsdeim.numerics.pod import routes


def assert_same_model(result, expected, field):
    readings = expected.observe(field).compute()
    readings[3, 0] = np.nan
    for view in (
        lambda model: model.reconstruct(readings),
        lambda model: model.standard_error(readings),
        lambda model: model.assimilate(readings, expected.warm_state)[1],
        lambda model: model.warm_state,
        lambda model: model.sensors,
        lambda model: model.basis.modes,
    ):
        xr.testing.assert_identical(view(result), view(expected))
    assert result.summary == expected.summary


@pytest.mark.parametrize(("name", "zarr_format"), [("m.zarr", 2), ("m.zarr", 3), ("m.nc", None)])
def test_a_reopened_model_is_identical(tmp_path, name, zarr_format):
    dates = xr.date_range("0001", periods=60, calendar="360_day", use_cftime=True)
    field = temperature(60, dtype="f4").assign_coords(
        time=dates,
        zone=("lat", list("aaabbbccç")),
        wet=("lon", np.arange(12) > 3),
        surveyed=("lon", dates[:12].values),
    )
    field.attrs |= {"range": np.array([1, 2], "i2"), "made": {"by": ("a", np.float32(0.1))}}
    train, test = split(field)
    model, path = train.sdeim.fit(5, 3, estimator=QUICK), tmp_path / "new" / name
    model.save(path, zarr_format=zarr_format)
    reopened = xsdeim.open_model(path)
    assert_same_model(reopened, model, test)
    assert repr(reopened.basis.mean.attrs) == repr(field.attrs)
    xr.testing.assert_identical(xsdeim.open_basis(path).modes, model.basis.modes)
    with xr.open_dataset(path, **({"consolidated": False} if zarr_format else {})) as plain:
        entry = json.loads(plain.attrs["manifest"])["basis"]["modes"][0]
        np.testing.assert_array_equal(plain[entry["name"]], model.basis.modes.fillna(0))
    if zarr_format:
        assert zarr.open_group(path, mode="r").metadata.zarr_format == zarr_format


@pytest.mark.filterwarnings("ignore:The cross-validated error")
def test_the_published_recipe_is_saved(train, held_out, tmp_path):
    model = train.sdeim.fit(5, 3, estimator=xsdeim.Reservoir.paper(10))
    model.save(tmp_path / "m.nc")
    assert_same_model(xsdeim.open_model(tmp_path / "m.nc"), model, held_out)


def test_the_covariance_of_the_errors_is_saved(tmp_path, monkeypatch):
    """On a chaotic system, points and silences use a second covariance, of S-DEIM's errors."""
    field = xsdeim.systems.kuramoto_sivashinsky(1530)
    model, test = field[:1500].sdeim.fit(20, 8, estimator=xsdeim.Reservoir(size=100)), field[1500:]
    assert model._contents.sdeim_errors is not None
    model.save(tmp_path / "m.nc")
    monkeypatch.setattr(Likelihood, "__call__", lambda *_: pytest.fail("A covariance was tuned."))
    reopened, readings = xsdeim.open_model(tmp_path / "m.nc"), model.observe(test).copy()
    readings[20:25] = np.nan
    given = {"state": model.warm_state, "points": test.where(np.arange(test.shape[1]) % 30 == 7)}
    for view in (xsdeim.Model.reconstruct, xsdeim.Model.standard_error):
        xr.testing.assert_identical(
            view(reopened, readings, **given), view(model, readings, **given)
        )


class RemotePath(PurePosixPath):
    """What xsdeim uses of a UPath."""

    protocol, storage_options = "memory", {}

    def __str__(self):
        return f"memory://{super().__str__()}"


STORES = {
    "text": str,
    "file URL": lambda path: path.as_uri(),
    "netCDF URL": lambda path: path.with_suffix(".nc").as_uri(),
    "fsspec URL": lambda path: f"memory://{path}",
    "UPath": RemotePath,
    "mapper": lambda path: fsspec.get_mapper(f"memory://{path}"),
    "dict": lambda path: {},
    "store": zarr.storage.LocalStore,
    "subgroup": lambda path: zarr.create_group(path, attributes={"a": 1}).store_path / "basis",
}


@pytest.mark.parametrize("kind", STORES)
def test_every_kind_of_store(model, tmp_path, kind):
    store = STORES[kind](tmp_path / "basis")
    model.basis.save(store)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        model.basis.save(store)
    xr.testing.assert_identical(xsdeim.open_basis(store).modes, model.basis.modes)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_zip_file_may_be_closed_after_opening(model, tmp_path, monkeypatch):
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    with zarr.storage.ZipStore(tmp_path / "m.zip", mode="w") as store:
        model.basis.save(store)
    with zarr.storage.ZipStore(tmp_path / "m.zip", mode="r") as store:
        basis = xsdeim.open_basis(store)
    xr.testing.assert_identical(basis.modes, model.basis.modes)


@pytest.mark.parametrize("name", ["m.zarr", "m.nc"])
def test_large_modes_survive_saving_over_their_store(train, held_out, tmp_path, monkeypatch, name):
    model = train.chunk(lon=5).sdeim.fit(5, 3, estimator=QUICK)
    monkeypatch.chdir(tmp_path)
    model.save(name)
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    opened = xsdeim.open_model(name)
    assert isinstance(opened._contents.basis.modes.stacks[0], da.Array) == (name == "m.zarr")
    opened.save(name, overwrite=True)
    monkeypatch.chdir(tmp_path.parent)
    expected = model.reconstruct(readings := model.observe(held_out).compute())
    for each in (pickle.loads(pickle.dumps(opened)), xsdeim.open_model(tmp_path / name)):
        xr.testing.assert_identical(each.reconstruct(readings), expected)


def test_large_modes_that_were_replaced_are_not_read(model, train, monkeypatch):
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    model.basis.save(store := {})
    opened = xsdeim.open_basis(store)
    train[::2].sdeim.pod(10).save(store, overwrite=True)
    with pytest.raises(ValueError, match="open it again"):
        opened.modes.compute()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_replacing_leaves_nothing_old_behind(model, train, tmp_path, zarr_format):
    model.save(tmp_path, zarr_format=zarr_format)
    group = zarr.open_group(tmp_path, mode="r+")
    group.attrs["owner"] = "me"
    zarr.consolidate_metadata(tmp_path)
    train.sdeim.pod(3).save(tmp_path, overwrite=True)
    assert xsdeim.open_basis(tmp_path).singular_values.size == 3
    group = zarr.open_group(tmp_path, mode="r", use_consolidated=False)
    assert all(name in group.attrs["manifest"] for name in group.array_keys())
    assert group.attrs["owner"] == "me"
    with pytest.raises(ValueError, match="holds a basis.*open_basis"):
        xsdeim.open_model(tmp_path)
