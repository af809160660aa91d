"""The route of large stores, against the exact SVD, with the reads counted."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from synthetic import QUICK, mean_error, split, temperature

from xsdeim.numerics.pod import one_read

N_CHUNKS = 20


@pytest.fixture(autouse=True)
def as_if_large(streamed, monkeypatch):
    monkeypatch.setattr(one_read, "LEAST_BYTES", 0)


def counted(field, **chunks):
    """The field on dask, and a list that gains the share of it that each read takes."""
    reads, lazy = [], field.chunk({"time": len(field) // N_CHUNKS} | chunks)

    def read(block):
        reads.append(block.size / field.size)
        return block

    return lazy.copy(data=da.map_blocks(read, lazy.data, meta=lazy.data._meta)), reads


def share_of_the_exact_variance(basis, field):
    anomalies = (field - field.mean("time")).fillna(0).values.reshape(len(field), -1)
    modes = basis.modes.fillna(0).values.reshape(basis.modes.sizes["mode"], -1)
    exact = np.linalg.svd(anomalies, compute_uv=False)[: len(modes)]
    return ((anomalies @ modes.T) ** 2).sum() / (exact**2).sum()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_modes_and_moments_take_little_more_than_one_read(dtype):
    field = temperature(1000, 20, 24, dtype=dtype, rank=30)
    field[300:303] = np.nan
    lazy, reads = counted(field)
    basis = lazy.sdeim.pod(10).compute()
    assert sum(reads) < 1.2
    assert share_of_the_exact_variance(basis, field.astype(float)) > 0.9999
    xr.testing.assert_allclose(basis.mean, field.astype(float).mean("time"), atol=1e-4)
    exact = field.sdeim.pod(10, power_steps=4)
    np.testing.assert_allclose(
        basis.explained_variance_ratio, exact.explained_variance_ratio, rtol=2e-3
    )


@pytest.mark.parametrize(
    "where", [{"n_sensors": 5}, {"sensors": {"lat": [50, 60, 40], "lon": [0, -20, 10]}}]
)
def test_a_fit_gathers_its_series_in_the_same_read(where):
    train, test = split(temperature(1250, 20, 24))
    lazy, reads = counted(train)
    model = lazy.sdeim.fit(10, estimator=QUICK, **where)
    assert sum(reads) < 1.2
    full = train.sdeim.fit(10, sensors=model.sensors, estimator=QUICK)
    assert mean_error(model, test) == pytest.approx(mean_error(full, test), abs=0.003)


def test_weights_and_several_variables():
    field = temperature(1000, 20, 24)
    both = xr.Dataset({"sst": field, "wind": 100 * temperature(1000, 20, 24, seed=1, land=False)})
    once, exact = (
        both.chunk(time=50).sdeim.pod(8, weights="area"),
        both.sdeim.pod(8, weights="area"),
    )
    xr.testing.assert_allclose(
        once.project(both[["sst", "wind"]]).compute(), exact.project(both), atol=0.05
    )


@pytest.mark.parametrize("surprise", ["event", "trend"])
def test_what_the_sample_misses_costs_another_read(surprise):
    field = temperature(1000, 20, 24, rank=60)
    pattern = np.random.default_rng(0).standard_normal(field.shape[1:])
    steps, sizes = (
        (slice(410, 413), [4, 5, 4])
        if surprise == "event"
        else (slice(800, 950), np.linspace(0, 1, 150))
    )
    field[steps] += np.multiply.outer(sizes, pattern)
    lazy, reads = counted(field)
    basis = lazy.sdeim.pod(10).compute()
    assert sum(reads) < 2.2
    assert share_of_the_exact_variance(basis, field) > 0.9995


@pytest.mark.filterwarnings("ignore:.*cells are missing at most")
@pytest.mark.parametrize("cell", [(15, 15), (0, 0)], ids=["a gap", "land with a value"])
def test_a_mask_that_changes_late_is_seen(cell):
    field = temperature(1000, 20, 24)
    field[860, *cell] = np.nan if cell[0] else 288
    lazy = counted(field)[0]
    basis, expected = lazy.sdeim.pod(6), lazy.sdeim.pod(6, power_steps=1)
    xr.testing.assert_allclose(basis.modes, expected.modes)


def test_a_cluster_gives_what_threads_give():
    field = temperature(1000, 20, 24).chunk(time=50)
    expected = field.sdeim.pod(6).modes.compute()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(processes=False, protocol="tcp://", host="127.0.0.1", **options):
        xr.testing.assert_allclose(field.persist().sdeim.pod(6).modes.compute(), expected)
