"""A save loses nothing, and a damaged store is never taken for a whole one."""

import itertools

import netCDF4
import pytest
import xarray as xr
import zarr
from zarr.storage import MemoryStore, WrapperStore

import xsdeim
from xsdeim.numerics.pod import routes
from xsdeim.storage import archive, zarr_store


class Unreliable(WrapperStore):
    """Loses its connection after some writes, or at once for reads."""

    def __init__(self, contents, writes=float("inf"), read_error=None):
        super().__init__(MemoryStore(contents))
        self.writes, self.read_error = writes, read_error

    def _count(self):
        self.writes -= 1
        if self.writes < 0:
            raise ConnectionError

    async def get(self, *args, **kwargs):
        if self.read_error:
            raise self.read_error
        return await super().get(*args, **kwargs)

    async def set(self, key, value):
        self._count()
        await super().set(key, value)

    async def delete_dir(self, prefix):
        self._count()
        await super().delete_dir(prefix)


@pytest.fixture(scope="module")
def old(train):
    return train.sdeim.pod(2)


@pytest.fixture(scope="module")
def new(train):
    return train.sdeim.pod(3)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def save_small(store, number, zarr_format=None):
    """An archive of two arrays, which has few enough writes to fail at each."""
    writer, data = archive.Writer(), xr.DataArray([number, 1.0]).values
    manifest = {name: writer.array(name, data, (1,)) for name in "ab"}
    writer.commit(zarr_store.ZarrStore(store, zarr_format, None), "basis", manifest)


def read_small(store):
    container = zarr_store.ZarrStore(store, None, None)
    manifest = archive.read_header(container.read_attrs(), container, complete=True)
    return {archive.Reader(container, manifest).array(entry)[0] for entry in manifest.values()}


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_failure_at_any_write_leaves_the_old_content_or_the_new(zarr_format):
    save_small(saved := {}, 0, zarr_format)
    outcomes = []
    for writes in itertools.count():
        store = Unreliable(contents := dict(saved), writes)
        try:
            save_small(store, 1)
        except ConnectionError:
            assert read_small(contents) in ({0}, {1})
        outcomes.append(read_small(contents))
        save_small(contents, 2)
        assert read_small(contents) == {2}
        assert len(contents) == len(saved)
        if store.writes >= 0:
            break
    assert outcomes[:6] == [{0}] * 6
    assert outcomes[-1] == {1}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("writes", [2, 9])
def test_an_interrupted_first_save_is_recognised_and_replaced(old, zarr_format, writes):
    with pytest.raises(ConnectionError):
        old.save(Unreliable(contents := {}, writes), zarr_format=zarr_format)
    with pytest.raises(ValueError, match="incomplete or damaged.*overwrite=True"):
        xsdeim.open_basis(contents)
    old.save(contents, overwrite=True)
    xr.testing.assert_identical(xsdeim.open_basis(contents).modes, old.modes)


@pytest.mark.parametrize("name", ["b.zarr", "b.nc"])
def test_an_interrupt_leaves_the_files_as_they_were(old, new, tmp_path, monkeypatch, name):
    old.save(tmp_path / name)
    before, calls = files(tmp_path), itertools.count()

    def interrupt(block):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return 0

    monkeypatch.setattr(archive, "_checksum", interrupt)
    with pytest.raises(KeyboardInterrupt):
        new.save(tmp_path / name, overwrite=True)
    assert files(tmp_path) == before


@pytest.mark.parametrize("error", [PermissionError("no"), TimeoutError("no"), ValueError("no")])
def test_a_failed_read_is_not_an_empty_location(old, error):
    store = Unreliable(contents := {}, read_error=error)
    for action in (old.save, xsdeim.open_basis):
        with pytest.raises(type(error), match="^no$"):
            action(store)
    assert contents == {}


FOREIGN = {
    "data.zarr": lambda path, field: field.to_zarr(path, consolidated=False),
    "data2.zarr": lambda path, field: field.to_zarr(path, zarr_format=2),
    "array.zarr": lambda path, field: zarr.save_array(path, field.values),
    "array2.zarr": lambda path, field: zarr.save_array(path, field.values, zarr_format=2),
    "data.nc": lambda path, field: field.to_netcdf(path),
    "text.nc": lambda path, field: path.write_text("notes"),
    "text": lambda path, field: path.write_text("notes"),
    "folder": lambda path, field: (path.mkdir(), (path / "thesis.tex").write_text("notes")),
    "broken": lambda path, field: (path.mkdir(), (path / "zarr.json").write_text("{")),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_data_is_never_replaced(old, train, tmp_path, name):
    path = tmp_path / name
    FOREIGN[name](path, train)
    before = files(tmp_path)
    for store in [path, *[zarr.storage.LocalStore(path)] * path.is_dir()]:
        with pytest.raises(FileExistsError, match="never replaced"):
            old.save(store, overwrite=True)
    with pytest.raises(ValueError, match="not a saved xsdeim model"):
        xsdeim.open_basis(path)
    assert files(tmp_path) == before


def test_a_stream_state_is_never_replaced(model, tmp_path):
    model.warm_state.to_netcdf(tmp_path / "state.nc")
    with pytest.raises(FileExistsError, match="never replaced"):
        model.save(tmp_path / "state.nc", overwrite=True)


@pytest.mark.parametrize("name", ["absent.zarr", "absent.nc"])
def test_opening_nothing_creates_nothing(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="no saved model"):
        xsdeim.open_model(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", ["lost chunk", "cut chunk", "lost array", "edited manifest"])
def test_damage_is_detected(old, tmp_path, damage):
    old.save(tmp_path)
    (modes,) = tmp_path.glob("modes_0-*")
    chunk, group = modes / "c/0/0/0", zarr.open_group(tmp_path, mode="r+")
    if damage == "lost chunk":
        chunk.unlink()
    elif damage == "cut chunk":
        chunk.write_bytes(chunk.read_bytes()[:50])
    elif damage == "lost array":
        del group[modes.name]
    else:
        group.attrs["manifest"] = group.attrs["manifest"].replace("sst", "sss")
    for store in (tmp_path, zarr.storage.LocalStore(tmp_path)):
        with pytest.raises(ValueError, match="incomplete or damaged"):
            xsdeim.open_basis(store)


def test_saving_again_repairs_a_copy_of_large_modes(old, monkeypatch):
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    old.save(source := {})
    opened = xsdeim.open_basis(source)
    opened.save(copy := {})
    del copy[next(key for key in copy if key.startswith("modes") and "/c/" in key)]
    opened.save(copy, overwrite=True)
    xr.testing.assert_identical(xsdeim.open_basis(copy).modes, old.modes)


def test_a_newer_format_is_neither_read_nor_replaced(old, tmp_path):
    old.save(path := tmp_path / "b.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        xsdeim.open_basis(path)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        old.save(path, overwrite=True)


def test_the_zarr_format_is_not_changed_in_place(old):
    old.save(store := {}, zarr_format=2)
    with pytest.raises(ValueError, match="Zarr format 2.*new location"):
        old.save(store, overwrite=True, zarr_format=3)


@pytest.mark.parametrize(
    ("store", "options", "error", "message"),
    [
        (None, {}, TypeError, "not None"),
        ({}, {"zarr_format": 1}, ValueError, "2, 3 or None"),
        ("memory://m.nc", {}, ValueError, "must be local"),
        (MemoryStore(read_only=True), {}, ValueError, "read-only"),
    ],
)
def test_impossible_targets_are_refused(old, store, options, error, message):
    with pytest.raises(error, match=message):
        old.save(store, **options)


@pytest.mark.parametrize("arrives", [False, True])
def test_a_failed_last_write_keeps_only_the_arrays_of_the_manifest_in_force(arrives):
    class Failing(WrapperStore):
        async def set(self, key, value):
            if arrives or key != "zarr.json":
                await super().set(key, value)
            if key == "zarr.json":
                raise TimeoutError

    save_small(saved := {}, 0, 3)
    with pytest.raises(TimeoutError):
        save_small(Failing(MemoryStore(contents := dict(saved))), 1)
    assert read_small(contents) == {int(arrives)}
    assert arrives or contents.keys() == saved.keys()


@pytest.mark.parametrize("prefix", ["zarr.json", "a-"])
def test_one_failed_read_is_not_damage(prefix):
    failures = [RuntimeError("Session is closed")]

    class Flaky(WrapperStore):
        async def get(self, key, *args, **kwargs):
            if failures and key.startswith(prefix):
                raise failures.pop()
            return await super().get(key, *args, **kwargs)

    save_small(contents := {}, 7, 3)
    assert read_small(Flaky(MemoryStore(contents))) == {7}
    assert not failures


def test_a_save_removes_the_drafts_of_killed_ones_and_nothing_else(old, tmp_path):
    others = {".b[1].nc.backup", f".b1.nc.{'0' * 32}"}
    for name in (*others, f".b[1].nc.{'0' * 32}"):
        (tmp_path / name).touch()
    old.save(tmp_path / "b[1].nc")
    assert {path.name for path in tmp_path.iterdir()} == {"b[1].nc", *others}
