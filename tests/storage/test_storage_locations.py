"""Every name for a local folder means that folder, from any thread."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.dirfs import DirFileSystem
from zarr.storage import FsspecStore, MemoryStore

import xsdeim
from xsdeim.storage import schema


@pytest.fixture(scope="module")
def basis(train):
    return train.sdeim.pod(2)


def assert_opens(store, basis, **options):
    xr.testing.assert_identical(xsdeim.open_basis(store, **options).modes, basis.modes)


NAMES = {
    "URL": lambda path: path.as_uri(),
    "URL with a host": lambda path: path.as_uri().replace("file://", "FILE://localhost"),
    "URL with one slash": lambda path: path.as_uri().replace("file://", "file:"),
    "fsspec's own scheme": lambda path: f"local://{path}",
    "bytes": bytes,
    "mapper": lambda path: fsspec.get_mapper(str(path)),
    "relative mapper": lambda path: DirFileSystem(
        str(path.parent), fsspec.filesystem("file")
    ).get_mapper(path.name),
    "FsspecStore": lambda path: FsspecStore.from_url(f"file://{path}"),
}


@pytest.mark.parametrize("kind", NAMES)
def test_names_for_a_folder(basis, tmp_path, kind):
    path = tmp_path / "été #2 at 5%25" / "b.zarr"
    basis.save(NAMES[kind](path))
    assert list(tmp_path.iterdir()) == [path.parent]
    assert_opens(path, basis)
    assert_opens(NAMES[kind](path), basis)


@pytest.mark.parametrize("name", ["b.zarr", "b.nc"])
def test_a_file_url_takes_storage_options(basis, tmp_path, name):
    url, options = (tmp_path / "new folder" / name).as_uri(), {"auto_mkdir": False}
    basis.save(url, storage_options=options)
    assert_opens(url, basis, storage_options=options)


def test_a_bucket_without_its_scheme_is_not_taken_for_a_folder(basis, tmp_path):
    with pytest.raises(ValueError, match="Give the whole URL"):
        basis.save(tmp_path / "bucket/b.zarr", storage_options={"anon": True})
    assert not list(tmp_path.iterdir())


def test_what_is_no_store_is_not_called_damaged():
    with pytest.raises(TypeError, match="int"):
        xsdeim.open_basis(3)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_threads_save_and_open_at_once(basis, tmp_path, suffix):
    def round_trip(number):
        basis.save(tmp_path / f"{number}{suffix}")
        assert_opens(tmp_path / f"{number}{suffix}", basis)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(round_trip, range(4)))


@pytest.mark.parametrize("name", ["b.zarr", "b.nc"])
def test_a_store_replaced_while_it_is_opened_gives_the_new_content(
    basis, train, tmp_path, monkeypatch, name
):
    train.sdeim.pod(3).save(tmp_path / name)

    def replace_first(*arguments):
        monkeypatch.undo()
        basis.save(tmp_path / name, overwrite=True)
        return schema.read_basis(*arguments)

    monkeypatch.setattr(schema, "read_basis", replace_first)
    assert_opens(tmp_path / name, basis)


def test_two_colons_in_a_path_are_part_of_its_name(basis, tmp_path):
    basis.save(tmp_path / "sst")
    with pytest.raises(FileNotFoundError):
        xsdeim.open_basis(tmp_path / "sst::v2.zarr")
    basis.save(tmp_path / "sst::v2.zarr")
    assert {path.name for path in tmp_path.iterdir()} == {"sst", "sst::v2.zarr"}
    assert_opens(tmp_path / "sst::v2.zarr", basis)


def test_a_store_that_lists_only_inside_the_event_loop(basis):
    class LoopBound(MemoryStore):
        def list_dir(self, prefix):
            asyncio.get_running_loop()
            return super().list_dir(prefix)

    basis.save(store := LoopBound())
    assert_opens(store, basis)
