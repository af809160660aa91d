"""The local analysis, against kriging from all the sites, on a globe and on every kind of grid."""

import dataclasses
import pickle

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from grids_for_networks import GRIDS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from synthetic import QUICK, coverage, random_points, rmse

import xsdeim
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network import neighbourhoods
from xsdeim.numerics.gaussian_process.network.kriging import Gain
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.instruments.errors import Cycle

N_SITES, NOISE = 1100, 0.2


def globe():
    """Matérn weather on a sphere, with cells close to both poles."""
    lat, lon = np.linspace(-88, 88, 36), np.arange(-180, 180, 5.0)
    north, east = np.radians(np.meshgrid(lat, lon, indexing="ij")).reshape(2, -1)
    xyz = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]).T
    scaled = cdist(xyz, xyz) / 0.15
    covariance = (1 + scaled) * np.exp(-scaled) + 0.01 * np.eye(len(xyz))
    shocks = np.random.default_rng(0).standard_normal((130, len(xyz)))
    values = lfilter([0.8], [1, -0.6], shocks, axis=0) @ np.linalg.cholesky(covariance).T
    coords = {"time": xr.date_range("2000", periods=130), "lat": lat, "lon": lon}
    return xr.DataArray(values.reshape(130, 36, 72).astype("float32"), coords, name="t"), covariance


FIELD, COVARIANCE = globe()
TRAIN, TEST = FIELD[:118], FIELD[118:]
CELLS = np.random.default_rng(0).permutation(FIELD[0].size)[:N_SITES]
SITES = {"lat": FIELD.lat.values[CELLS // 72], "lon": FIELD.lon.values[CELLS % 72]}


@pytest.fixture(scope="module")
def exact():
    return TRAIN.sdeim.fit(20, sensors=SITES, estimator=QUICK)


@pytest.fixture(scope="module")
def noisy():
    return TRAIN.sdeim.fit(20, sensors=SITES, noise=NOISE, estimator=QUICK)


def gappy(model, field=TEST):
    rng, readings = np.random.default_rng(1), model.observe(field)
    return (readings + rng.normal(0, NOISE, readings.shape)).where(rng.random(readings.shape) > 0.1)


def kriged_with_the_truth(readings, noise):
    fields = []
    for row in readings.values:
        cells = CELLS[~np.isnan(row)]
        among = COVARIANCE[np.ix_(cells, cells)] + noise**2 * np.eye(len(cells))
        fields.append(COVARIANCE[:, cells] @ np.linalg.solve(among, row[~np.isnan(row)]))
    return TEST.copy(data=np.reshape(fields, TEST.shape))


def test_exact_readings_are_reproduced_and_the_rest_is_nearly_optimal(exact):
    readings = exact.observe(TEST)
    field = exact.reconstruct(readings)
    assert exact._contents.estimator.prior.avoids_dense_matrices
    np.testing.assert_allclose(exact.observe(field), readings, atol=1e-5)
    assert rmse(field, TEST) < 1.15 * rmse(kriged_with_the_truth(readings, 0), TEST)


def test_noise_and_gaps_also_at_the_poles_and_the_date_line(noisy):
    readings = gappy(noisy)
    field, error = noisy.reconstruct(readings), noisy.standard_error(readings)
    best = kriged_with_the_truth(readings, NOISE)
    for part in ({}, {"lat": [0, 1, -2, -1]}, {"lon": [0, -1]}):
        own, bars, reference, truth = (each.isel(part) for each in (field, error, best, TEST))
        assert rmse(own, truth) < 1.2 * rmse(reference, truth)
        assert 0.83 < coverage(own, bars, truth) < 0.97


def test_patches_give_what_one_patch_would(exact):
    kriging, cells = exact._contents.estimator.prior.kriging, exact._contents.basis.cells
    whole = dataclasses.replace(kriging, neighbourhoods=Neighbourhoods.whole(N_SITES))
    ours, theirs = (Gain(own, cells(np.arange(FIELD[0].size))) for own in (kriging, whole))
    values = exact.observe(TEST).values
    error = np.std(theirs.apply(values) - TEST.values.reshape(len(TEST), -1))
    assert np.std(ours.apply(values) - theirs.apply(values)) < 0.2 * error
    left, least = (gain.variance - gain.explained for gain in (ours, theirs))
    between = least > 1e-3
    assert np.all(left[between] > 0.999 * least[between])
    assert np.quantile(left[between] / least[between], 0.99) < 1.1


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(5, 30))
def test_the_weights_sum_to_one_and_never_jump(seed, size):
    def places(points):
        zeros = np.zeros(len(points))
        return Locations(zeros[:, None], zeros, points, zeros.astype(int), np.arange(len(points)))

    sources = np.random.default_rng(seed).random((200, 2)) ** 2
    patches = Neighbourhoods.covering(places(sources), 200, size)
    assert all(row in patches.members[owner] for row, owner in enumerate(patches.owners))

    def largest_change(n_points):
        numbers, weights = patches.weights(places(np.linspace([0.1, 0.3], [0.9, 0.5], n_points)))
        np.testing.assert_allclose(weights.sum(axis=1), 1)
        return np.abs(np.diff((np.cos(numbers) * weights).sum(axis=1))).max()

    assert largest_change(40_000) <= 0.3 * largest_change(2_000) + 1e-12


def test_a_stream_equals_one_call_and_nothing_is_sites_by_sites(noisy, tmp_path):
    readings = gappy(noisy)
    readings[5] = np.nan
    whole, errors = noisy.reconstruct(readings), noisy.standard_error(readings)
    noisy.save(tmp_path / "model.nc")
    model, state = xsdeim.open_model(tmp_path / "model.nc"), None
    for part in (slice(4), slice(4, 5), slice(5, 6), slice(6, None)):
        xr.testing.assert_allclose(
            model.standard_error(readings[part], state), errors[part], atol=1e-4
        )
        field, state = model.assimilate(readings[part], state)
        xr.testing.assert_allclose(field, whole[part], atol=1e-4)
    assert state.nbytes < 200 * N_SITES
    with xr.open_dataset(tmp_path / "model.nc") as stored:
        assert max(array.size for array in stored.values()) < N_SITES**2 / 5


def test_chunks_do_not_matter_and_tasks_stay_small(noisy):
    readings, chunks = gappy(noisy), {"time": 6, "lat": 13, "lon": 40}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(processes=False, protocol="tcp://", host="127.0.0.1", **options) as client:
        for call in (noisy.reconstruct, noisy.standard_error):
            lazy = call(readings, chunks=chunks)
            xr.testing.assert_allclose(lazy.compute(), call(readings), atol=1e-4)
            assert len(pickle.dumps(lazy.data)) < 2**17
            assert sum(client.nbytes(summary=False).values()) < 8 * N_SITES**2 / 3


def test_points_forecasts_samples_and_hindsight(noisy):
    readings = gappy(noisy)
    readings[:, SITES["lon"] > 90] = np.nan
    east, points = {"lon": slice(100, 170)}, random_points(TEST, 300)
    plain, error = noisy.reconstruct(readings), noisy.standard_error(readings)
    assert 0.83 < coverage(plain.sel(east), error.sel(east), TEST.sel(east)) < 0.97
    for causal in (True, False):
        field = noisy.reconstruct(readings, points=points, causal=causal)
        bars = noisy.standard_error(readings, points=points, causal=causal)
        assert rmse(field.sel(east), TEST.sel(east)) < 0.75 * rmse(plain.sel(east), TEST.sel(east))
        assert 0.8 < coverage(field, bars, TEST) < 0.97
    spread = noisy.sample(readings[:3], 60).std("sample")
    assert float((spread / error[:3]).mean()) == pytest.approx(1, abs=0.05)
    ahead, bars = noisy.forecast(noisy.assimilate(gappy(noisy)[:8])[1], 2)
    assert rmse(ahead[0], TEST[8]) < 0.95 * float(TEST[8].std())
    assert 0.8 < coverage(ahead, bars, TEST[8:10]) < 0.97


@pytest.mark.parametrize("method", ["direct", "linear", "qdeim"])
def test_the_methods_within_the_modes(noisy, method):
    readings, best = gappy(noisy)[-3:], noisy.basis.project(TEST[-3:])
    field = noisy.reconstruct(readings, method=method)
    assert rmse(field, TEST[-3:]) < 1.15 * rmse(best, TEST[-3:])
    assert 0.8 < coverage(field, noisy.standard_error(readings, method=method), TEST[-3:]) < 0.98


@pytest.mark.parametrize("with_field", [True, False])
@pytest.mark.filterwarnings("ignore:.*(training range|Screening left out)")
def test_calibration_by_region_finds_biases_noise_and_spikes(exact, with_field):
    bias = np.random.default_rng(2).normal(0, 0.5, N_SITES)
    past = TRAIN[-40:]
    model = exact.calibrate(gappy(exact, past) + bias, past if with_field else None)
    assert np.std(model.sensors.bias - bias) < (0.05 if with_field else 0.2)
    assert float(model.sensors.noise.median()) == pytest.approx(NOISE, rel=0.3)
    readings = gappy(exact) + bias
    readings[6, ::100] = 12
    is_flagged = model.screen(readings).flag > 1
    assert is_flagged[6, ::100].all()
    assert is_flagged.sum() < 11 + 0.002 * readings.size
    field = model.reconstruct(readings)
    assert 0.83 < coverage(field, model.standard_error(readings), TEST) < 0.98


def test_cycles_of_different_orders_are_joined():
    rng = np.random.default_rng(0)
    seasons = rng.random((9, 2))
    one, other = (Cycle(np.array(o), rng.random((1 + 2 * sum(o), 3))) for o in ([2, 0], [1, 1]))
    expected = np.column_stack([other.at(seasons)[:, 2], one.at(seasons)[:, 1:]])
    joined = one.with_sensors(np.array([0]), other, np.array([2]))
    np.testing.assert_allclose(joined.at(seasons), expected)


@pytest.mark.parametrize("kind", GRIDS)
def test_patches_on_every_kind_of_grid(kind, monkeypatch):
    field = GRIDS[kind]()
    train, test = field.isel(time=slice(50)), field.isel(time=slice(50, None))
    whole = train.sdeim.fit(10, 40, placement="variance", estimator=QUICK)
    for name, value in {"AFFORDABLE_PAIRS": 1, "ALWAYS_WHOLE": 8, "PATCH_SIZES": (24, 24)}.items():
        monkeypatch.setattr(neighbourhoods, f"_{name}", value)
    model = train.sdeim.fit(10, 40, placement="variance", estimator=QUICK)
    assert len(model._contents.estimator.prior.neighbourhoods) > 1
    readings = model.observe(test)
    np.testing.assert_allclose(model.observe(model.reconstruct(readings)), readings, atol=1e-5)
    ours, theirs = (
        float(each.evaluate(test).relative_error.loc["sdeim"].mean()) for each in (model, whole)
    )
    assert ours < 1.5 * theirs + 0.02
