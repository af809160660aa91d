"""The same calls on a real cluster of worker processes."""

import os
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from synthetic import QUICK, rain, temperature, weather

import xsdeim
from xsdeim.numerics.pod import routes


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


def on_disk(field, path, chunks):
    field.to_zarr(path, consolidated=False, encoding={"sst": {"chunks": chunks}})
    return xr.open_zarr(path, consolidated=False)["sst"]


@pytest.mark.parametrize("chunks", [(50, 9, 12), (150, 5, 6), (50, 5, 6)])
def test_results_equal_local_ones_and_outlive_the_client(streamed, cluster, tmp_path, chunks):
    field = on_disk(temperature(), tmp_path, chunks)
    expected = field.sdeim.fit(6, 3, estimator=QUICK)
    readings = expected.observe(temperature())
    with Client(cluster):
        model = field.sdeim.fit(6, 3, estimator=QUICK)
        scores = model.evaluate(field)
    xr.testing.assert_allclose(scores, expected.evaluate(field))
    xr.testing.assert_allclose(
        model.reconstruct(readings), expected.reconstruct(readings), rtol=1e-10
    )


@pytest.mark.parametrize("placement", ["sdeim", "variance", "cpqr"])
def test_large_modes_stay_on_the_workers(streamed, cluster, tmp_path, monkeypatch, placement):
    field = on_disk(temperature(), tmp_path / "sst", (50, 5, 12))
    expected = field.sdeim.fit(6, 3, estimator=QUICK, placement=placement)
    readings = expected.observe(temperature())
    wanted = expected.reconstruct(readings).compute()
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    with Client(cluster) as client:
        model = field.sdeim.fit(6, 3, estimator=QUICK, placement=placement)
        assert len(client.futures_of(model._contents.basis.modes.stacks[0])) == 2
        (tmp_path / "sst").rename(tmp_path / "gone")
        model.save(tmp_path / "model.zarr")
        for each in (model, xsdeim.open_model(tmp_path / "model.zarr")):
            xr.testing.assert_allclose(each.reconstruct(readings).compute(), wanted, rtol=1e-10)


def test_no_large_graph_is_sent(cluster, tmp_path):
    # These modes take 20 MB, twice what distributed calls large.
    rng = da.random.default_rng(0)
    values = rng.standard_normal((60, 20), chunks=30) @ rng.standard_normal(
        (20, 125_000), chunks=-1
    )
    field = xr.DataArray(values, dims=("time", "cell"), name="u")
    with Client(cluster), warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        field = xr.concat([field, 2 * field], "time")
        model = field.sdeim.fit(20, 20, estimator=QUICK, placement="cpqr")
        readings = model.observe(field[:10])
        model.reconstruct(readings).to_zarr(tmp_path, consolidated=False)
        model.standard_error(readings).mean().compute(), model.basis.modes.mean().compute()
        model.basis.project(field[:10]).mean().compute()
        assert model.evaluate(field[:10]).relative_error.loc["sdeim"].max() < 1e-6
    np.testing.assert_allclose(
        xr.open_zarr(tmp_path, consolidated=False)["u"], field[:10], atol=1e-6
    )


@pytest.mark.parametrize("fatal_read", [2, 3])
def test_a_worker_killed_in_mid_fit_changes_nothing(streamed, cluster, tmp_path, fatal_read):
    field = on_disk(temperature(), tmp_path / "sst", (50, 9, 12))
    expected = field.sdeim.fit(6, 3, estimator=QUICK)
    log = tmp_path / "reads"

    def read_or_die(block, block_id=None):
        if block_id[0] == 1:
            with log.open("a") as file:
                file.write("x")
            if len(log.read_text()) == fatal_read:
                os._exit(1)
        return block

    doomed = field.copy(data=field.data.map_blocks(read_or_die, meta=field.data._meta))
    with Client(cluster) as client:
        client.wait_for_workers(2)
        before = set(client.nthreads())
        model = doomed.sdeim.fit(6, 3, estimator=QUICK)
        assert before - set(client.nthreads())
    readings = expected.observe(temperature())
    xr.testing.assert_allclose(
        model.reconstruct(readings), expected.reconstruct(readings), rtol=1e-10
    )


def test_a_lazy_result_that_outlives_its_cluster_names_the_cause(cluster, model, held_out):
    readings = model.observe(held_out)
    with Client(cluster):
        lazy = model.reconstruct(readings, chunks="auto")
    with pytest.raises(ValueError, match="lost_when_its_cluster_closes.*repeat_the_call"):
        lazy.compute()
    again = model.reconstruct(readings, chunks="auto")
    xr.testing.assert_allclose(again, model.reconstruct(readings))


def test_rain_with_other_sources_equals_the_local_result(cluster):
    field = rain(120)
    forecast = (field * np.exp(0.3 * (weather(120, seed=5)[0].values - 288))).chunk(time=40)

    def chances():
        model = (
            field[:100]
            .chunk(time=40)
            .sdeim.fit(10, 5, estimator=QUICK, transform="sqrt", predictors=forecast[:, ::2, ::2])
        )
        sources = {"predictors": forecast[:, ::2, ::2], "background": forecast}
        return model.probability(model.observe(field[100:]), above=1, **sources).compute()

    expected = chances()
    with Client(cluster):
        xr.testing.assert_allclose(chances(), expected, atol=1e-4)
