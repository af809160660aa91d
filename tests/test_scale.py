"""Laziness and read counts, on real Zarr stores."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from synthetic import QUICK, temperature

from xsdeim.numerics.blocks import snapshots


class CountingStore(zarr.storage.WrapperStore):
    """Counts the reads of each chunk of the field, and can fail at a chosen read."""

    reads = Counter()  # noqa: RUF012  (shared with the copies that xarray makes)
    fail_at = None

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("sst/c/"):
            self.reads[key] += 1
            if self.reads.total() == self.fail_at:
                raise OSError("the connection was reset")
        return await super().get(key, prototype, byte_range)


@pytest.fixture
def stored(tmp_path):
    def open_counted(chunks, field=None):
        field = temperature(dtype="float32") if field is None else field
        field.to_zarr(tmp_path, consolidated=False, encoding={"sst": {"chunks": chunks}})
        CountingStore.reads.clear()
        store = CountingStore(zarr.storage.LocalStore(tmp_path, read_only=True))
        return xr.open_zarr(store, consolidated=False)["sst"]

    return open_counted


def read_counts():
    return set(CountingStore.reads.values())


@pytest.mark.parametrize(
    ("chunks", "passes"), [((50, 9, 12), 2), ((1, 9, 12), 2), ((150, 4, 5), 2), ((50, 4, 5), 3)]
)
def test_reads_of_each_chunk(streamed, stored, chunks, passes):
    field = stored(chunks)
    basis = field.sdeim.pod(6)
    assert not CountingStore.reads
    (
        basis.modes.compute(),
        basis.singular_values,
        basis.mean,
        basis.place_sensors(3),
        basis.persist(),
    )
    assert read_counts() == {passes}
    CountingStore.reads.clear()
    field.sdeim.fit(6, 3, estimator=QUICK)
    assert read_counts() == {passes + 1}


def test_two_reads_suffice_when_a_row_of_chunks_fits_in_memory(streamed, stored, monkeypatch):
    monkeypatch.setattr(snapshots, "HELD_SKETCHES", 2)
    field = stored((50, 4, 5))
    modes = field.sdeim.pod(6).modes.compute()
    assert read_counts() == {2}
    np.testing.assert_allclose(modes, field.compute().sdeim.pod(6).modes, atol=1e-4)


def test_a_small_store_is_read_once_for_the_pod(stored):
    stored((50, 4, 5)).sdeim.pod(6).compute()
    assert read_counts() == {1}


def test_a_fitted_model_never_reads_the_training_store(
    streamed, stored, held_out, tmp_path_factory
):
    model = stored((50, 4, 5)).sdeim.fit(6, 3, estimator=QUICK)
    CountingStore.reads.clear()
    readings = model.observe(held_out)
    model.reconstruct(readings).compute(), model.standard_error(readings).compute()
    model.evaluate(held_out), model.basis.modes.compute(), model.basis.place_sensors(2)
    model.save(tmp_path_factory.mktemp("model") / "model.zarr")
    assert not CountingStore.reads


def test_observe_reads_only_the_chunks_that_hold_a_sensor(stored, model):
    field = stored((75, 3, 3), temperature())
    readings = model.observe(field)
    assert not CountingStore.reads
    readings.compute()
    rows, columns = (np.searchsorted(field[dim], model.sensors[dim]) // 3 for dim in ("lat", "lon"))
    expected = {
        f"sst/c/{t}/{row}/{column}"
        for t in (0, 1)
        for row, column in zip(rows, columns, strict=True)
    }
    assert CountingStore.reads == Counter(expected)


def test_project_is_lazy_and_one_time_reads_one_row_of_chunks(streamed, stored, model):
    best_fit = model.basis.project(stored((50, 9, 12), temperature()))
    assert not CountingStore.reads
    xr.testing.assert_allclose(best_fit[60].compute(), model.basis.project(temperature()[60]))
    assert set(CountingStore.reads) == {"sst/c/1/0/0"}


@pytest.mark.parametrize("fail_at", [2, 5, 8])
def test_a_failed_read_in_any_pass_is_an_error(streamed, stored, monkeypatch, fail_at):
    field = stored((50, 9, 12))
    monkeypatch.setattr(CountingStore, "fail_at", fail_at)
    with pytest.raises(OSError, match="connection was reset"):
        field.sdeim.fit(6, 3, estimator=QUICK)


@pytest.mark.parametrize("source", ["shards", "files"])
def test_sharded_stores_and_many_files_give_the_in_memory_result(streamed, tmp_path, source):
    field = temperature()
    if source == "shards":
        encoding = {"sst": {"chunks": (10, 3, 4), "shards": (50, 9, 4)}}
        field.to_zarr(tmp_path, consolidated=False, encoding=encoding)
        opened = xr.open_zarr(tmp_path, consolidated=False)
    else:
        for month, part in field.groupby("time.month"):
            part.to_netcdf(tmp_path / f"{month}.nc")
        opened = xr.open_mfdataset(sorted(tmp_path.glob("*.nc")))
    with opened:
        model = opened["sst"].sdeim.fit(6, 3, estimator=QUICK)
    expected = field.sdeim.fit(6, 3, estimator=QUICK)
    readings = expected.observe(field)
    np.testing.assert_allclose(
        model.reconstruct(readings), expected.reconstruct(readings), atol=1e-6
    )


def test_modes_and_reconstructions_stay_chunked_in_space(train, held_out):
    model = train.chunk(time=40, lat=4).sdeim.fit(6, 3, estimator=QUICK)
    assert model.basis.modes.chunksizes["lat"] == (4, 4, 1)
    assert model.reconstruct(model.observe(held_out)).chunksizes["lat"] == (4, 4, 1)
    assert model.basis.compute().modes.chunks is None


def test_an_absurd_number_of_modes_is_refused_with_the_estimate():
    field = xr.DataArray(
        da.zeros((200_000, 10_000, 10_000), chunks=(20_000, -1, -1)), dims=("time", "y", "x")
    )
    with pytest.raises(ValueError, match=r"n_modes=100000 .* needs about [\d.]+ TiB"):
        field.sdeim.pod(100_000)
