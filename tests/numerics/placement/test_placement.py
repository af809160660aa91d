import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from synthetic import QUICK, anomalies, mean_error, split, temperature

from xsdeim.numerics.placement import exchange
from xsdeim.numerics.placement.greedy import Design, place_by_pivoting, place_by_variance
from xsdeim.numerics.pod.modes import Modes


def open_design(n_sensors, nugget):
    everywhere = np.ones(len(nugget), bool)
    return Design(n_sensors, everywhere, np.empty(0, int), nugget, np.arange(len(nugget)))


def random_modes(seed, n_modes, n_cells=200):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n_cells, n_modes)))[0].T


@given(seed=st.integers(0, 1000), n_modes=st.integers(1, 25), dtype=st.sampled_from(["f4", "f8"]))
def test_cpqr_gives_scipys_pivots(seed, n_modes, dtype):
    modes = random_modes(seed, n_modes).astype(dtype)
    design = open_design(n_modes, np.zeros(200))
    found = place_by_pivoting(Modes([modes]), np.ones(n_modes), np.ones(200), design)
    np.testing.assert_array_equal(
        found, scipy.linalg.qr(modes.astype(float), pivoting=True)[2][:n_modes]
    )


def test_labelled_cpqr_gives_scipys_pivots_of_the_weighted_modes(train):
    basis = train.sdeim.pod(10, weights="area")
    modes = (basis.modes * basis.weights**0.5).stack(cell=("lat", "lon")).dropna("cell")
    expected = modes.cell[scipy.linalg.qr(modes.values, pivoting=True)[2][:7]]
    sensors = basis.place_sensors(7, method="cpqr")
    np.testing.assert_array_equal([sensors.lat, sensors.lon], [expected.lat, expected.lon])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("decades", [2, 10])
def test_variance_placement_matches_dense_conditioning(dtype, decades):
    modes, variance = random_modes(0, 12).astype(dtype), np.logspace(0, -decades, 12)
    nugget = np.random.default_rng(1).uniform(0.5, 2, 200) * variance[-1] / 200
    covariance, expected = modes.T.astype(float) * variance @ modes, []
    for _ in range(15):
        gains = (covariance**2).sum(0) / (np.diag(covariance) + nugget)
        gains[expected] = -1
        expected.append(best := gains.argmax())
        column = covariance[best]
        covariance = covariance - np.outer(column, column) / (column[best] + nugget[best])
    found = place_by_variance(Modes([modes]), variance, open_design(15, nugget))
    np.testing.assert_array_equal(found, expected)


def sdeim_error(rows, nugget, prior):
    """The last two terms of the error identity, written out."""
    inverse, kernel = np.linalg.pinv(rows), scipy.linalg.null_space(rows)
    left = prior - prior @ rows.T @ np.linalg.solve(
        rows @ prior @ rows.T + np.diag(nugget), rows @ prior
    )
    return np.trace(kernel.T @ left @ kernel) + np.trace(inverse * nugget @ inverse.T)


@pytest.mark.parametrize(
    "chosen", [[], [3], [0, 5, 9], [0, 1, 2, 3, 4], [0, 1, 2, 3, 4, 6, 7, 8], [2, 2]]
)
def test_expected_errors_match_the_error_identity(chosen):
    rng = np.random.default_rng(0)
    rows, nugget, root = (
        rng.standard_normal((14, 6)),
        rng.uniform(0.1, 1, 14),
        rng.standard_normal((6, 6)),
    )
    rows[12], rows[13] = 0, rows[0] - 2 * rows[5]
    score = exchange.SdeimScore(rows, nugget, root @ root.T)
    for row, sign in [(10, 1), *((row, 1) for row in chosen), (11, 1), (10, -1), (11, -1)]:
        score.update(row, sign)
    before, after = score.errors()
    expected = [
        sdeim_error(rows[[*chosen, c]], nugget[[*chosen, c]], root @ root.T) for c in range(14)
    ]
    np.testing.assert_allclose(after, expected, rtol=1e-8)
    if chosen:
        assert before == pytest.approx(sdeim_error(rows[chosen], nugget[chosen], root @ root.T))


def test_a_row_that_is_nearly_spanned_is_scored_by_the_noise_it_amplifies():
    rows, nugget = np.random.default_rng(0).standard_normal((4, 3)), np.full(4, 0.1)
    rows[2] = rows[0] + rows[1] + 1e-8 * rows[3]
    score = exchange.SdeimScore(rows, nugget, np.eye(3))
    score.update(0, 1)
    score.update(1, 1)
    expected = sdeim_error(rows[:3], nugget[:3], np.eye(3))
    assert score.errors()[1][2] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("n_sensors", [4, 6, 9])
def test_scores_stay_accurate_after_many_moves_of_nearly_exact_sensors(n_sensors):
    rng = np.random.default_rng(0)
    rows, nugget = rng.standard_normal((20, 6)), np.full(20, 1e-9)
    prior, chosen = np.diag(np.logspace(0, -6, 6)), []
    score = exchange.SdeimScore(rows, nugget, prior)
    for _ in range(300):
        if len(chosen) == n_sensors:
            score.update(chosen.pop(rng.integers(n_sensors)), -1)
        chosen.append(rng.choice(np.setdiff1d(np.arange(20), chosen)))
        score.update(chosen[-1], 1)
    others = np.setdiff1d(np.arange(20), chosen)
    expected = [sdeim_error(rows[[*chosen, c]], nugget[[*chosen, c]], prior) for c in others]
    np.testing.assert_allclose(score.errors()[1][others], expected, rtol=1e-4)


def test_no_single_exchange_improves_the_result(train, monkeypatch):
    monkeypatch.setattr(exchange, "HISTORY_SHARE", 0)
    monkeypatch.setattr(exchange, "SWEEPS", 50)
    basis = train.sdeim.pod(8)._contents
    valid, prior = basis.pod.valid, np.diag(basis.pod.mode_variance)
    design = Design(4, valid, np.empty(0, int), basis.truncation, np.arange(valid.size))
    found = exchange.place_for_sdeim(
        basis.modes, basis.pod, basis.schedule, np.ones(valid.size), design
    )

    def error(cells):
        return sdeim_error(basis.modes.at(cells), basis.truncation[cells], prior)

    others = np.setdiff1d(np.flatnonzero(valid), found)
    rivals = [
        error(np.append(np.delete(found, slot), cell)) for slot in range(4) for cell in others
    ]
    assert error(found) <= min(rivals)
    assert error(found) < error(place_by_variance(basis.modes, np.diag(prior), design))


def test_no_sensor_is_spent_on_what_the_calendar_tells():
    field = temperature(1500, 4, 8, land=False)
    season = 3 * np.cos(2 * np.pi * np.arange(1500) / 365.2425)
    field[:, :, :4] = 288 + season[:, None, None] + 0.05 * anomalies(1500, (4, 4), seed=1)
    field[:, :, 4:] = 288 + 1.5 * np.random.default_rng(0).standard_normal((1500, 1, 1))
    train, test = split(field)
    aware, greedy = (
        train.sdeim.fit(3, 1, placement=p, estimator=QUICK) for p in ("sdeim", "variance")
    )
    assert greedy.sensors.lon < field.lon[4] <= aware.sensors.lon
    assert mean_error(aware, test) < 0.3 * mean_error(greedy, test)


def test_a_sampled_pool_ignores_dimension_order(train, monkeypatch):
    monkeypatch.setattr(exchange, "_POOL_SIZES", (40, 40))
    one, other = (field.sdeim.pod(8).place_sensors(4) for field in (train, train.transpose()))
    np.testing.assert_array_equal([one.lat, one.lon], [other.lat, other.lon])


@pytest.mark.parametrize("method", ["sdeim", "variance", "cpqr"])
def test_every_valid_cell_can_be_taken_once(method):
    field = temperature(40, 3, 4)
    field[:, -1, -2:] = 280.0
    sensors = field.sdeim.pod(4).place_sensors(11, method=method)
    assert len(set(zip(sensors.lat.values, sensors.lon.values, strict=True))) == 11
    assert field.sel(lat=sensors.lat, lon=sensors.lon).notnull().all()


def test_a_cheap_site_wins_even_where_one_more_sensor_raises_the_error():
    # The third sensor makes Θ square, and every cheap cell makes it ill-conditioned.
    rows = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0.01], [1, 1, 0.02]], float)
    cost = np.array([1, 1, 1, 1e-6, 1e-6])
    design = Design(3, np.ones(5, bool), np.arange(2), np.full(5, 0.01), np.arange(5), cost)
    pool = exchange._Pool(np.arange(5), rows, design.nugget, design)
    assert pool.search(np.eye(3), sweeps=1) == [0, 1, 4]
