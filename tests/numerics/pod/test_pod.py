import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from synthetic import anomalies, temperature

from xsdeim.contents.record import TrainingRecord
from xsdeim.fitting.decompose import PodPlan
from xsdeim.numerics.blocks import snapshots, tiling

LAYOUTS = {
    "rows": {"time": 50},
    "single steps": {"time": 1},
    "columns": {"lat": 4, "lon": 5},
    "mixed": {"time": 50, "lat": 4},
    "ragged": {"time": (3, 90, 57), "lon": (1, 7, 4)},
}


def numpy_pod(field):
    matrix = field.values.reshape(field.sizes["time"], -1).astype(float)
    sea = ~np.isnan(matrix[0])
    _, values, vectors = np.linalg.svd(matrix[:, sea] - matrix[:, sea].mean(0), full_matrices=False)
    return values, vectors, sea


def flat_modes(basis, sea):
    return basis.modes.values.reshape(basis.modes.sizes["mode"], -1)[:, sea]


@pytest.mark.parametrize("n_steps", [40, 150])
def test_exact_route_matches_numpy(n_steps):
    field = temperature(n_steps)
    values, vectors, sea = numpy_pod(field)
    basis = field.sdeim.pod(8)
    np.testing.assert_allclose(basis.singular_values, values[:8], rtol=1e-9)
    np.testing.assert_allclose(abs(flat_modes(basis, sea) @ vectors[:8].T), np.eye(8), atol=1e-8)
    np.testing.assert_allclose(basis.explained_variance_ratio, values[:8] ** 2 / sum(values**2))
    np.testing.assert_allclose(basis.mean, field.mean("time"))
    assert (basis.modes.isnull() == field[0].isnull().drop_vars("time")).all()


def test_exact_route_resolves_a_spectrum_of_ten_decades():
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.standard_normal((60, 11)) - rng.standard_normal((60, 11)).mean(0))[0]
    right = np.linalg.qr(rng.standard_normal((30, 11)))[0]
    field = xr.DataArray(left * np.logspace(0, -10, 11) @ right.T, dims=("time", "x"))
    found = field.sdeim.pod(11).singular_values
    np.testing.assert_allclose(found, numpy_pod(field)[0][:11], rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_streamed_route_matches_numpy(streamed, layout, dtype):
    field = temperature(dtype=dtype, noise=1e-3)
    values, vectors, sea = numpy_pod(field)
    basis = field.chunk(LAYOUTS[layout]).sdeim.pod(8)
    np.testing.assert_allclose(basis.singular_values, values[:8], rtol=1e-5)
    np.testing.assert_allclose(abs(flat_modes(basis, sea) @ vectors[:8].T), np.eye(8), atol=1e-4)
    np.testing.assert_allclose(basis.mean, field.astype(float).mean("time"), rtol=1e-7)
    ratio = values[:8] ** 2 / sum(values**2)
    np.testing.assert_allclose(basis.explained_variance_ratio, ratio, rtol=1e-4)
    assert basis.modes.dtype == dtype


@given(
    chunks=st.fixed_dictionaries(
        {
            "time": st.sampled_from([1, 31, 50, -1]),
            "lat": st.integers(3, 9),
            "lon": st.integers(6, 12),
        }
    ),
    order=st.permutations(["time", "lat", "lon"]),
)
def test_streamed_modes_and_signs_ignore_chunks_and_order(streamed, chunks, order):
    # With this much noise the sketch is inexact, so only the same algebra gives the same modes.
    field = temperature(noise=0.2)
    chunked = field.transpose(*order).chunk(chunks).sdeim.pod(6).modes
    expected = field.sdeim.pod(6).modes
    np.testing.assert_allclose(chunked.transpose(*expected.dims), expected, atol=1e-8)


@pytest.mark.parametrize("layout", ["rows", "columns", "mixed"])
def test_streamed_datasets_with_weights_match_the_exact_route(request, layout):
    speed = temperature(rank=4, seed=1, noise=0, land=False) * 1e-6
    data = xr.Dataset({"sst": temperature(rank=5, noise=0), "speed": speed})
    expected = data.sdeim.pod(7, weights="area")
    request.getfixturevalue("streamed")
    basis = data.chunk(LAYOUTS[layout]).sdeim.pod(7, weights="area")
    np.testing.assert_allclose(basis.singular_values, expected.singular_values, rtol=1e-7)
    xr.testing.assert_allclose(basis.modes.compute(), expected.modes, rtol=1e-5, atol=1e-14)


def test_a_tile_too_wide_for_the_sketch_is_split(streamed, monkeypatch):
    field = temperature()
    expected = field.sdeim.pod(6).modes
    monkeypatch.setattr(tiling, "TILE_VALUES", 48 * 30)
    plan = snapshots.tile_snapshots([field.chunk(time=50).data], 1, 6)
    assert max(map(len, plan.tiling.cells)) <= 30
    np.testing.assert_allclose(field.chunk(time=50).sdeim.pod(6).modes, expected, atol=1e-8)


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize(("offset", "scale"), [(1e5, 1), (0, 1e-9), (0, 1e-25), (0, 1e17)])
def test_float32_keeps_its_digits(streamed, layout, offset, scale):
    field = ((temperature(noise=1e-3) - 288) * scale + offset).astype("float32")
    found = field.chunk(LAYOUTS[layout]).sdeim.pod(6).singular_values
    np.testing.assert_allclose(found, numpy_pod(field)[0][:6], rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("route", ["exact", "rows", "columns"])
def test_rounding_noise_is_not_counted_as_modes(request, route, dtype):
    field = temperature(rank=3, noise=0, dtype=dtype)
    if route != "exact":
        request.getfixturevalue("streamed")
        field = field.chunk(LAYOUTS[route])
    with pytest.raises(ValueError, match="have 3 modes"):
        field.sdeim.pod(5).compute()


def test_power_steps_and_oversampling_sharpen_the_modes(streamed):
    field = temperature(300, 20, 20, noise=1.0)
    exact = (numpy_pod(field)[0][:15] ** 2).sum()

    def captured(**options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float((field.sdeim.pod(15, **options).singular_values ** 2).sum()) / exact

    assert captured() < captured(oversampling=60) < 1
    assert captured() < captured(power_steps=3) < captured(power_steps=12) < 1
    assert captured(power_steps=12) > 0.999


def test_unconverged_modes_warn_until_power_steps_are_raised(streamed):
    field = xr.DataArray(np.random.default_rng(0).standard_normal((300, 400)), dims=("time", "x"))
    with pytest.warns(UserWarning, match="not converged.*power_steps"):
        field.sdeim.pod(10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        field.sdeim.pod(10, power_steps=8)
        temperature().sdeim.pod(10)


def test_truncation_inflation_predicts_the_error_on_new_snapshots():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((2040, 15)) @ rng.standard_normal((15, 900))
    field = xr.DataArray(
        values + anomalies(2040, (900,), noise=0.5, rank=1) * 0.5, dims=("time", "x")
    )
    basis = field[:40].sdeim.pod(16)
    pod = basis._contents.pod
    actual = float(((basis.project(field[40:]) - field[40:]) ** 2).mean())
    assert pod.truncation.mean() < 0.5 * actual
    assert pod.truncation.mean() * pod.truncation_inflation(16) == pytest.approx(actual, rel=0.2)


@pytest.mark.parametrize(
    ("n_cells", "n_sensors", "n_modes"),
    [
        (90_000, 25, 100),
        (90_000, 300, 600),
        (400_000, 300, 237),
        (1_000_000, 2000, 100),
        (10_000, 1024, 2048),
        (10_000, 2000, 1000),
        (10_000, 10_000, 2999),
    ],
)
def test_sensors_raise_the_automatic_modes_within_limits(n_cells, n_sensors, n_modes):
    field = xr.DataArray(da.zeros((3000, n_cells), dtype="float32"), dims=("time", "x"))
    plan = PodPlan.of(TrainingRecord.from_data(field, None, None), None, weights=None, seed=0)
    assert plan.for_sensors(n_sensors).n_modes == n_modes
