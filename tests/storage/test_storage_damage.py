"""Damaged metadata is called damage, and saving again repairs it."""

import json
import zlib

import pytest
import xarray as xr
import zarr

import xsdeim
from xsdeim.numerics.pod import routes


@pytest.fixture(scope="module")
def basis(train):
    return train.sdeim.pod(2)


def changed(**entries):
    return lambda file: file.write_text(json.dumps(json.loads(file.read_text()) | entries))


DAMAGE = {
    "lost": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "binary": lambda file: file.write_bytes(b"\x80\xff"),
    "a list": lambda file: file.write_text("[1]"),
    "no shape": changed(shape=None),
    "another shape": changed(shape=[1, 9, 12]),
    "another type": lambda file: file.write_text(
        file.read_text().replace("float64", "int64").replace("<f8", "<i8")
    ),
}


def count_files(folder):
    return sum(path.is_file() for path in folder.rglob("*"))


@pytest.mark.parametrize(("zarr_format", "key"), [(2, ".zarray"), (3, "zarr.json")])
@pytest.mark.parametrize("kind", DAMAGE)
def test_an_array_with_bad_metadata(basis, tmp_path, zarr_format, key, kind):
    basis.save(tmp_path, zarr_format=zarr_format)
    n_files, (file,) = count_files(tmp_path), tmp_path.glob(f"modes_0-*/{key}")
    DAMAGE[kind](file)
    with pytest.raises(ValueError, match="incomplete or damaged.*modes_0"):
        xsdeim.open_basis(tmp_path)
    basis.save(tmp_path, overwrite=True)
    assert count_files(tmp_path) == n_files
    xr.testing.assert_identical(xsdeim.open_basis(tmp_path).modes, basis.modes)


@pytest.mark.parametrize("key", [".zattrs", "zarr.json"])
@pytest.mark.parametrize("kind", ["empty", "binary", "a list"])
def test_a_root_with_bad_metadata(basis, tmp_path, key, kind):
    basis.save(tmp_path, zarr_format=2 if key == ".zattrs" else 3)
    DAMAGE[kind](tmp_path / key)
    with pytest.raises(ValueError, match="damaged"):
        xsdeim.open_basis(tmp_path)
    with pytest.raises(FileExistsError, match="too damaged to tell"):
        basis.save(tmp_path, overwrite=True)


def test_large_modes_repair_the_metadata_of_their_own_store(basis, tmp_path, monkeypatch):
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    basis.save(tmp_path)
    opened = xsdeim.open_basis(tmp_path)
    DAMAGE["binary"](*tmp_path.glob("modes_0-*/zarr.json"))
    opened.save(tmp_path, overwrite=True)
    xr.testing.assert_identical(xsdeim.open_basis(tmp_path).modes, basis.modes)


@pytest.mark.parametrize(
    "entries",
    [
        {"shape": [2, 10**9, 10**9], "chunks": [2, 10**9, 10**9]},
        {"shape": [2, 10**9, 12], "chunks": [1, 1, 1]},
        {"chunks": [0, 9, 12]},
        {"shape": "large"},
        {"dtype": "<i8"},
        {"dtype": "real"},
        {"crc32": None},
        {"inline": {"unknown tag": 1}},
        {"inline": {"array": ["<f8", [1], [0.0]]}},
    ],
)
def test_a_false_manifest_with_a_true_checksum(basis, entries):
    basis.save(store := {})
    attrs = zarr.open_group(store).attrs
    manifest = json.loads(attrs["manifest"])
    manifest["basis"]["modes"][0] |= entries
    text = json.dumps(manifest)
    attrs.update(manifest=text, manifest_crc32=zlib.crc32(text.encode()))
    with pytest.raises(ValueError, match="incomplete or damaged"):
        xsdeim.open_basis(store)


def test_a_netcdf_file_cut_short(basis, tmp_path):
    basis.save(path := tmp_path / "b.nc")
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="damaged"):
        xsdeim.open_basis(path)
