"""Data and models on s3://, against a mock server on this machine."""

import fsspec
import pytest
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer
from synthetic import QUICK, temperature

import xsdeim
from xsdeim.numerics.pod import one_read


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
        server.start()
        options = {
            "key": "testing",
            "secret": "testing",
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "client_kwargs": {"region_name": "eu-west-1"},
        }
        fsspec.filesystem("s3", **options).mkdir("bucket")
        yield options
        server.stop()


@pytest.fixture(scope="module")
def remote(options, train):
    train.chunk(time=50).to_zarr(
        "s3://bucket/sst.zarr", storage_options=options, consolidated=False
    )
    return xr.open_zarr("s3://bucket/sst.zarr", storage_options=options, consolidated=False)["sst"]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_fit_save_replace_and_open(streamed, options, remote, train, held_out, zarr_format):
    url = f"s3://bucket/model-{zarr_format}.zarr"
    expected = train.sdeim.fit(6, 3, estimator=QUICK)
    train.sdeim.pod(2).save(url, storage_options=options, zarr_format=zarr_format)
    model = remote.sdeim.fit(6, 3, estimator=QUICK)
    with pytest.raises(ValueError, match="overwrite=True"):
        model.save(url, storage_options=options)
    model.save(url, storage_options=options, overwrite=True)
    readings = expected.observe(held_out)
    reopened = xsdeim.open_model(url, storage_options=options)
    xr.testing.assert_allclose(
        reopened.reconstruct(readings), expected.reconstruct(readings), rtol=1e-10
    )


@pytest.mark.parametrize(
    "url", ["s3://bucket/sst.zarr", "s3://bucket/sst.zarr/sst", "s3://bucket/notes"]
)
def test_other_data_is_never_replaced(options, remote, train, model, url):
    fsspec.filesystem("s3", **options).pipe("bucket/notes/a.txt", b"keep")
    with pytest.raises(ValueError, match="never replaced"):
        model.save(url, storage_options=options, overwrite=True)
    xr.testing.assert_equal(remote.compute(), train)


def test_a_corrupt_chunk_is_an_error(streamed, options, train):
    url = "s3://bucket/corrupt.zarr"
    train.chunk(time=50).to_zarr(url, storage_options=options, consolidated=False, zarr_format=3)
    fsspec.filesystem("s3", **options).pipe("bucket/corrupt.zarr/sst/c/1/0/0", b"truncated")
    field = xr.open_zarr(url, storage_options=options, consolidated=False)["sst"]
    with pytest.raises(RuntimeError, match="(?i)decompress"):
        field.sdeim.fit(6, 3, estimator=QUICK)


def test_one_read_fetches_fewer_bytes(streamed, options, monkeypatch):
    url, fetched, get = "s3://bucket/long.zarr", [], zarr.storage.FsspecStore.get
    where = {"storage_options": options, "consolidated": False}
    temperature(700, 16, 16).chunk(time=50).to_zarr(url, **where)
    field = xr.open_zarr(url, **where)["sst"]

    async def counting_get(*arguments, **keywords):
        fetched.append(len(data := await get(*arguments, **keywords)))
        return data

    def bytes_for(action):
        fetched.clear()
        action()
        return sum(fetched)

    monkeypatch.setattr(zarr.storage.FsspecStore, "get", counting_get)
    stored = bytes_for(field.compute)
    assert bytes_for(lambda: field.sdeim.fit(6, 3, estimator=QUICK)) == 3 * stored
    monkeypatch.setattr(one_read, "LEAST_BYTES", 0)
    assert stored < bytes_for(lambda: field.sdeim.fit(6, 3, estimator=QUICK)) < 1.16 * stored
