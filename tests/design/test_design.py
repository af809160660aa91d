"""Networks for a purpose, against the exact covariance of a Gaussian field."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist
from synthetic import QUICK, random_sites, rmse, split, weather

FIELD, COVARIANCE = weather(2000, persistence=0.2)
TRAIN, TEST = split(FIELD)
BOX = (abs(FIELD.lat - 2) <= 2) & (abs(FIELD.lon - 11) <= 2)
WEST = FIELD.lon < 2
CELLS, SITES = random_sites(FIELD, 12)
NOISE = 0.2


@pytest.fixture(scope="module")
def basis():
    return TRAIN.sdeim.pod(100)


def cells_of(sites):
    return ((sites.lat.values + 5) * 16 + sites.lon.values).astype(int)


def exact_error(cells, mask=None):
    """That of kriging with the true covariance: of the mean under the mask, or of the field."""
    among = COVARIANCE[np.ix_(cells, cells)] + NOISE**2 * np.eye(len(cells))
    left = COVARIANCE - COVARIANCE[:, cells] @ np.linalg.solve(among, COVARIANCE[cells])
    if mask is None:
        return np.sqrt(np.diag(left).mean())
    weights = mask.broadcast_like(FIELD[0]).values.ravel().astype(float)
    return np.sqrt(weights @ left @ weights) / weights.sum()


def test_two_sensors_for_an_index_are_nearly_the_best_pair(basis):
    inside = np.flatnonzero(BOX.broadcast_like(FIELD[0]))
    best = min(exact_error(list(pair), BOX) for pair in itertools.combinations(inside, 2))
    sites = basis.place_sensors(2, target=BOX, noise=NOISE)
    assert exact_error(cells_of(sites), BOX) < 1.05 * best
    assert exact_error(cells_of(basis.place_sensors(2, noise=NOISE)), BOX) > 1.2 * best


def test_a_single_cell_is_best_measured_itself():
    cell = (FIELD.lat == 3) & (FIELD.lon == 4)
    sites = TRAIN.sdeim.pod(5).place_sensors(1, target=cell, noise=0.05)
    assert (sites.lat.item(), sites.lon.item()) == (3, 4)
    assert sites.expected_error.item() == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("target", [None, BOX, BOX | WEST])
@pytest.mark.parametrize("method", ["sdeim", "variance"])
def test_the_expected_error_is_that_of_kriging(basis, target, method):
    sites = basis.place_sensors(8, target=target, noise=NOISE, method=method)
    exact = [exact_error(cells_of(sites)[: count + 1], target) for count in range(8)]
    np.testing.assert_allclose(sites.expected_error, exact, rtol=0.12)
    assert sites.expected_error.attrs["units"] == "K"


def test_the_curve_goes_on_beyond_one_block_of_sensors(basis):
    sites = basis.place_sensors(150, noise=NOISE, method="variance")
    assert sites.expected_error[-1] == pytest.approx(exact_error(cells_of(sites)), rel=0.3)
    assert sites.expected_error[-1] < sites.expected_error[127]


def test_several_targets_are_all_served_under_every_constraint(basis):
    fixed = {"station": ["A"], "lat": [-5], "lon": [7]}
    constraints = {"allowed": FIELD.lat != 2, "cost": 1 + FIELD.lon / 30, "min_distance": 200}
    sites = basis.place_sensors(
        7, target={"box": BOX, "west": WEST}, fixed=fixed, noise=NOISE, **constraints
    )
    assert sites.sensor[0] == "A"
    assert (sites.lat != 2).all()
    assert pdist(np.column_stack([sites.lat, sites.lon])).min() > 1.7
    for name, mask in {"box": BOX, "west": WEST}.items():
        error = exact_error(cells_of(sites), mask)
        assert error < 0.5 * exact_error([7], mask)
        assert sites.expected_error.sel(target=name)[-1] == pytest.approx(error, rel=0.15)
    assert TRAIN[:99].sdeim.fit(10, sensors=sites, estimator=QUICK).sensors.sizes["sensor"] == 7


def test_weights_of_both_signs_make_a_dipole(basis):
    sites = basis.place_sensors(2, target=1 * (FIELD.lon == 2) - 1 * (FIELD.lon == 13))
    assert sorted(sites.lon.values) == [2, 13]


def test_each_variable_of_a_dataset_has_its_own_error():
    both = xr.Dataset({"tas": TRAIN[:400], "mk": (1000 * TRAIN[:400]).assign_attrs(units="mK")})
    basis = both.sdeim.pod(40)
    sites = basis.place_sensors(4)
    np.testing.assert_allclose(sites.expected_error_mk, 1000 * sites.expected_error_tas)
    assert len(sites.to_dataframe()) == 4
    index = basis.place_sensors(2, target=BOX.rename("mk"), measured="tas")
    assert index.expected_error.attrs["units"] == "mK"
    with pytest.raises(ValueError, match=r"which of \['tas', 'mk'\]"):
        basis.place_sensors(2, target=BOX)


def test_thinning_keeps_the_labels_and_finds_nearly_the_best_subset(basis):
    best = min(exact_error(list(each), BOX) for each in itertools.combinations(CELLS, 3))
    sites = basis.place_sensors(3, candidates=SITES, target=BOX, noise=NOISE)
    rows = [SITES["station"].index(label) for label in sites.sensor.values]
    np.testing.assert_array_equal(CELLS[rows], cells_of(sites))
    assert exact_error(CELLS[rows], BOX) < 1.03 * best


@pytest.mark.parametrize("method", ["sdeim", "variance", "cpqr"])
def test_all_candidates_are_ranked_even_two_in_a_cell(basis, method):
    twins = {name: [*own, own[3]] for name, own in SITES.items()}
    twins["station"][-1] = "twin"
    fixed = {name: own[5:6] for name, own in SITES.items()}
    labels = basis.place_sensors(13, method=method, candidates=twins, fixed=fixed).sensor.values
    assert (labels[0], labels[-1]) == ("S5", "twin")
    assert sorted(labels) == sorted(twins["station"])


def test_a_noisy_candidate_is_passed_over(basis):
    first = basis.place_sensors(1, candidates=SITES).sensor.item()
    noise = dict.fromkeys(SITES["station"], 0.1) | {first: 5.0}
    assert basis.place_sensors(1, candidates=SITES, noise=noise).sensor.item() != first


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"target": BOX, "method": "cpqr"}, ValueError, '"cpqr".*cannot serve a target'),
        ({"target": FIELD.lon > 99}, ValueError, "some on cells with data"),
        ({"target": {"a": BOX.values}}, TypeError, "target 'a' must be a DataArray"),
        ({"target": FIELD}, ValueError, "varies along 'time'"),
        ({"candidates": {"lat": [0], "lon": [0]}}, ValueError, "more than the 1 sites"),
    ],
)
def test_bad_purposes_are_refused(basis, options, error, message):
    with pytest.raises(error, match=message):
        basis.place_sensors(2, **options)


def test_a_record_that_is_one_drift_does_not_pack_its_sensors_together():
    slow = weather(40, 24, 32, persistence=0.998)[0] - 288
    lively = 1 + 5 * np.exp(-((slow.lat - 3) ** 2 + (slow.lon - 8) ** 2) / 8)
    sites = (slow * lively).sdeim.pod(30).place_sensors(8)
    assert pdist(np.column_stack([sites.lat, sites.lon])).min() > 2.5


@pytest.mark.parametrize("target", [None, BOX])
def test_impact_is_the_rise_in_the_error_of_kriging(basis, target):
    model = TRAIN.sdeim.fit(basis=basis, sensors=SITES, noise=NOISE, estimator=QUICK)
    whole = exact_error(CELLS, target)
    rises = np.array([exact_error(np.delete(CELLS, n), target) - whole for n in range(12)])
    impact = model.impact(target).impact
    assert impact.sensor.values.tolist() == SITES["station"]
    np.testing.assert_allclose(impact, rises, atol=0.2 * rises.max())
    np.testing.assert_allclose(model.plot.impact(target).collections[-1].get_array(), impact)


def test_a_sensor_with_a_twin_has_little_impact(basis):
    twins = {"lat": [0, 0, 3], "lon": [4, 4, 11]}
    model = TRAIN.sdeim.fit(basis=basis, sensors=twins, noise=NOISE, estimator=QUICK)
    impact = model.impact().impact.values
    assert 0 < impact[0] == impact[1] < 0.05 * impact[2]
    readings = model.observe(TEST)
    errors = [rmse(model.reconstruct(readings.where(readings.sensor != n)), TEST) for n in (2, 9)]
    assert impact[2] == pytest.approx(errors[0] - errors[1], rel=0.25)
