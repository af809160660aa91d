"""Where to add sensors to a model, and what each is worth to a map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from synthetic import QUICK, network, rms, waves

EVERY = network(70, 150)
KNOWN, ROOFS = EVERY[:, :15], EVERY[0, 15:].drop_vars("time")
AREA = xr.Dataset(coords={"lat": np.linspace(45, 47, 9), "lon": np.linspace(8, 11, 11)})
PLACES = AREA.stack(cell=["lat", "lon"])


@pytest.fixture(scope="module")
def model():
    return KNOWN.sdeim.fit(estimator=QUICK)


def true_error(stations, weights=None):
    """Of simple kriging with the true covariance: the RMSE over the area, or of a weighted mean."""
    sites, places = (np.column_stack([each.lat, 0.7 * each.lon]) for each in (stations, PLACES))
    among, towards, own = (
        np.exp(-cdist(*pair) / 2) for pair in ((sites, sites), (sites, places), (places, places))
    )
    error = own - towards.T @ np.linalg.solve(among, towards)
    return np.sqrt(np.diag(error).mean() if weights is None else weights @ error @ weights)


def test_new_stations_match_a_greedy_search_with_the_true_covariance(model):
    chosen = model.place_sensors(4, candidates=ROOFS.to_dataframe(), at=AREA)
    np.testing.assert_array_equal(chosen.lat, ROOFS.lat.sel(station=chosen.sensor))
    rows = [*range(15)]
    for _ in range(4):
        rows.append(min({*range(70)} - {*rows}, key=lambda row: true_error(EVERY[0, [*rows, row]])))
    ours = true_error(EVERY[0].sel(station=[*KNOWN.station.values, *chosen.sensor.values]))
    assert ours < 1.02 * true_error(EVERY[0, rows])
    assert chosen.expected_error.units == "ppb"
    assert chosen.expected_error[-1] == pytest.approx(ours, rel=0.15)
    grown = model.add_sensors(chosen)
    assert grown.sensors.sensor.values[-4:].tolist() == chosen.sensor.values.tolist()


def test_a_catchment_draws_the_sites_and_they_keep_their_distance(model):
    catchment = (AREA.lat > 46.2) & (AREA.lon < 9)
    chosen = model.place_sensors(3, at=AREA, target=catchment, min_distance=20)
    assert chosen.sensor.values.tolist() == ["new-1", "new-2", "new-3"]
    assert (chosen.lat[0] > 46) & (chosen.lon[0] < 9.3)
    new, old = (np.column_stack([each.lat, 0.695 * each.lon]) * 111.2 for each in (chosen, KNOWN))
    assert min(cdist(new, old).min(), np.sort(cdist(new, new))[:, 1].min()) > 19.5
    with pytest.raises(ValueError, match="Give at="):
        model.place_sensors(2)
    with pytest.raises(ValueError, match="min_distance"):
        model.place_sensors(2, at=AREA, min_distance=500)


@pytest.mark.parametrize("is_mean", [False, True])
def test_the_impact_on_a_map_is_the_rise_in_its_error(model, is_mean):
    weights, target = (
        (np.full(99, 1 / 99), xr.ones_like(AREA.lat * AREA.lon)) if is_mean else (None, None)
    )
    errors = [true_error(KNOWN[0].drop_isel(station=n), weights) for n in range(15)]
    expected, found = errors - true_error(KNOWN, weights), model.impact(target, at=AREA).impact
    assert np.corrcoef(found, expected)[0, 1] > 0.9
    assert rms(found) == pytest.approx(rms(expected), rel=0.4)


@pytest.mark.parametrize("n_sensors", [0, 3])
def test_on_a_grid_the_expected_error_is_that_of_the_grown_model(n_sensors):
    field = waves(200, smoothing=(0, 1.5, 1.5))
    model = field.sdeim.fit(30, n_sensors, noise=0.1, estimator=QUICK)
    offered = pd.DataFrame(
        {"name": [*"abcd"], "lat": [30.3, 31.4, 30.32, 31], "lon": [0.3, 2, 0.28, 1]}
    )
    chosen = model.place_sensors(3, candidates=offered)
    assert len({"a", "c"} & {*chosen.sensor.values}) == 1
    assert {*chosen.lat.values} <= {*offered.lat}
    grown = model.add_sensors(chosen)
    error = rms(grown.reconstruct(grown.observe(field[:60])) - field[:60])
    assert chosen.expected_error[-1] == pytest.approx(error, rel=0.2)
    west = model.place_sensors(1, at=field[0, :2, :2])
    assert (west.lat < 30.6) & (west.lon < 0.6)


def test_a_basis_of_stations_keeps_labels_and_warns_of_sites_between_them(model):
    own = KNOWN[0, 8:].to_dataframe()[["lat", "lon"]].reset_index()
    assert {*model.basis.place_sensors(2, candidates=own).sensor.values} <= {*own.station}
    between = {"name": ["A", "B"], "lat": [45.5, 46], "lon": [9, 10]}
    with pytest.warns(UserWarning, match=r"Model\.place_sensors"):
        model.basis.place_sensors(1, candidates=between)
