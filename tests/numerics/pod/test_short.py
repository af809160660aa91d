"""The route of large stores with few steps, against the SVD of numpy, with the reads counted."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from synthetic import QUICK, temperature

from xsdeim.contents.record import TrainingRecord
from xsdeim.fitting.decompose import PodPlan
from xsdeim.numerics.pod import one_read, routes

LAYOUTS = {
    "rows": {"time": 10},
    "columns": {"lat": 4, "lon": 5},
    "mixed": {"time": 25, "lat": 4},
}
WANTED = np.array([107, 0, 50, 13, 50, 64])


@pytest.fixture(autouse=True)
def as_if_large(streamed, monkeypatch):
    monkeypatch.setattr(one_read, "LEAST_BYTES", 0)


def plan(field, n_modes=None):
    return PodPlan.of(TrainingRecord.from_data(field, None, None), n_modes, weights=None, seed=0)


def assert_matches_numpy(data, field, tolerance):
    basis, gathered = plan(data, 12).run_gathering(lambda _: WANTED)
    matrix = field.values.reshape(len(field), -1).astype(float)
    present = ~np.isnan(matrix).all(axis=1)
    mean = matrix[present].mean(axis=0)
    anomalies = np.nan_to_num(matrix[present] - mean)
    _, values, vectors = np.linalg.svd(anomalies, full_matrices=False)
    pod, modes = basis.pod, np.asarray(basis.modes.stacks[0]).reshape(12, -1)
    np.testing.assert_array_equal(pod.present, present)
    np.testing.assert_allclose(pod.mean, mean, rtol=tolerance)
    np.testing.assert_allclose(pod.singular_values, values[:12], rtol=tolerance)
    np.testing.assert_allclose(abs(modes @ vectors[:12].T), np.eye(12), atol=100 * tolerance)
    np.testing.assert_allclose(pod.coefficients, anomalies @ modes.T, atol=100 * tolerance)
    residuals = anomalies - pod.coefficients @ modes
    np.testing.assert_allclose(pod.truncation, np.mean(residuals**2, axis=0), atol=100 * tolerance)
    np.testing.assert_array_equal(gathered.cells, np.unique(WANTED))
    np.testing.assert_allclose(gathered.values, matrix[:, gathered.cells], rtol=tolerance / 100)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-10)])
@pytest.mark.parametrize("layout", [*LAYOUTS, "in memory"])
def test_modes_and_series_are_exact_however_noisy_the_field(layout, dtype, tolerance):
    field = temperature(60, noise=0.5, dtype=dtype)
    field[20:22] = np.nan
    data = field.chunk(LAYOUTS[layout]) if layout in LAYOUTS else field.copy()
    assert_matches_numpy(data, field, tolerance)
    xr.testing.assert_identical(data.compute(), field)


def test_steps_stored_out_of_order():
    field = temperature(60, noise=0.5)
    field[7] = np.nan
    shuffled = field[np.random.default_rng(0).permutation(60)]
    assert_matches_numpy(shuffled.chunk(time=10), field, 1e-10)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "where", [{"n_sensors": 5}, {"sensors": {"lat": [50, 60, 40], "lon": [0, -20, 10]}}]
)
def test_a_fit_reads_once(layout, where):
    reads, lazy = [], temperature(60).chunk(LAYOUTS[layout])

    def read(block):
        reads.append(block.size)
        return block

    counted = lazy.copy(data=da.map_blocks(read, lazy.data, meta=lazy.data._meta))
    counted.sdeim.fit(10, estimator=QUICK, **where)
    assert sum(reads) == lazy.size


def test_weights_and_several_variables(monkeypatch):
    both = xr.Dataset({"sst": temperature(60), "wind": 100 * temperature(60, seed=1, land=False)})
    found = both.chunk(time=10).sdeim.pod(8, weights="area").modes.compute()
    monkeypatch.undo()
    xr.testing.assert_allclose(found, both.sdeim.pod(8, weights="area").modes, atol=1e-9)


def test_rounding_noise_is_not_counted_as_modes():
    with pytest.raises(ValueError, match="have 3 modes"):
        temperature(60, rank=3, noise=0, dtype="float32").chunk(time=10).sdeim.pod(5).compute()


def test_gaps_are_filled_as_with_full_passes():
    field = temperature(60)
    field[30, 6, 8] = np.nan
    lazy = field.chunk(time=10)
    xr.testing.assert_allclose(lazy.sdeim.pod(6).modes, lazy.sdeim.pod(6, power_steps=1).modes)


def test_large_modes_stay_on_a_cluster(monkeypatch):
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", 0)
    field = temperature(60, noise=0.5)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(processes=False, protocol="tcp://", host="127.0.0.1", **options):
        assert_matches_numpy(field.chunk(LAYOUTS["mixed"]), field, 1e-10)
