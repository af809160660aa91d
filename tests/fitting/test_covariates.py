"""Properties of places that shape a map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from synthetic import coverage, mountains, network, rms, waves

import xsdeim

PLAIN = network(60)
RNG = np.random.default_rng(1)
PLAIN = PLAIN.assign_coords(
    road=("station", RNG.standard_normal(60), {"units": "km"}),
    use=("station", RNG.choice(["town", "farm", "wood"], 60)),
    noise_map=("station", RNG.standard_normal(60)),
)
FIELD = (PLAIN + 2 * PLAIN.road.variable + 3 * (PLAIN.use == "town").variable).assign_attrs(
    PLAIN.attrs
)
KNOWN, OTHERS = FIELD[:, :40], FIELD[:, 40:]


def table(stations):
    return stations[0].drop_vars("time").to_dataframe().drop(columns=stations.name)


@pytest.fixture(scope="module")
def model():
    return KNOWN.sdeim.fit(covariates=["road", "use", "noise_map"])


@pytest.fixture(scope="module")
def best():
    """The error of a map of the same weather, without any effect of the covariates."""
    return rms(PLAIN[:, :40].sdeim.fit().reconstruct(PLAIN[:, :40], at=OTHERS) - PLAIN[:, 40:])


def test_numbers_and_classes_are_learnt_and_credited_and_the_bars_hold(model, best):
    analysis = model.analyse(KNOWN, at=OTHERS)
    assert rms(analysis.mean - OTHERS) < 1.05 * best
    assert 0.85 < coverage(analysis.mean, analysis.standard_error, OTHERS) < 0.97
    assert rms(analysis.sample(50).std("sample")) == pytest.approx(
        rms(analysis.standard_error), rel=0.1
    )
    gains = model.summary["covariates"]
    assert min(gains["road"], gains["use"]) > 0.4 > 0.01 > gains["noise_map"]
    xr.testing.assert_allclose(
        model.reconstruct(KNOWN, at=KNOWN), model.reconstruct(KNOWN), atol=1e-4
    )


def test_a_useless_covariate_costs_next_to_nothing(best):
    model = PLAIN[:, :40].sdeim.fit(covariates="noise_map")
    assert rms(model.reconstruct(PLAIN[:, :40], at=OTHERS) - PLAIN[:, 40:]) < 1.01 * best


def test_a_covariate_whose_effect_turns_with_the_season(best):
    field = PLAIN + 2 * PLAIN.road.variable * xr.Variable("time", np.sin(np.arange(60) / 3))
    model = field[:, :40].sdeim.fit(covariates="road")
    assert rms(model.reconstruct(field[:, :40], at=OTHERS) - field[:, 40:]) < 1.05 * best


def test_tables_other_units_and_a_reopened_model_give_the_same(model):
    expected, store = model.reconstruct(KNOWN[:3], at=OTHERS), zarr.storage.MemoryStore()
    model.save(store)
    in_metres = OTHERS.assign_coords(road=(1000 * OTHERS.road).assign_attrs(units="m"))
    for each, at in (model, table(OTHERS)), (model, in_metres), (xsdeim.open_model(store), OTHERS):
        np.testing.assert_allclose(
            each.reconstruct(KNOWN[:3], at=at, chunks=2), expected, atol=1e-4
        )


def test_places_that_lack_a_covariate_are_named(model):
    places = table(OTHERS)
    with pytest.raises(ValueError, match="at= lacks the covariate 'road'"):
        model.reconstruct(KNOWN[0], at=places.drop(columns="road"))
    places.loc["S41", "road"] = np.nan
    with pytest.warns(UserWarning, match=r"\['S41'\] lack the covariate 'road'"):
        error = model.standard_error(KNOWN[0], at=places)
    assert error.sel(station="S41") > 1.5 > error.drop_sel(station="S41").max()
    holed = KNOWN[:5].assign_coords(road=KNOWN.road.where(KNOWN.station != "S3"))
    with pytest.warns(UserWarning, match=r"lacks the covariate 'road' at \['S3'\]"):
        holed.sdeim.fit(covariates="road")
    with pytest.raises(ValueError, match="no coordinate 'rail'"):
        KNOWN.sdeim.fit(covariates="rail")


def test_points_and_added_stations_bring_their_covariates(model):
    """Without its covariates, a reading by a road would raise the whole map around it."""
    before = rms(model.reconstruct(KNOWN[:10], at=OTHERS[:, 10:]) - OTHERS[:10, 10:])
    points = OTHERS[:10, :10].to_dataframe().reset_index().drop(columns="station")
    with_points = model.reconstruct(KNOWN[:10], points=points, at=OTHERS[:, 10:])
    added = model.add_sensors(table(OTHERS[:, :10]))
    with_stations = added.reconstruct(FIELD[:10, :50], at=OTHERS[:, 10:])
    assert all(rms(each - OTHERS[:10, 10:]) < before for each in (with_points, with_stations))


def test_a_map_of_classes_shapes_a_finer_grid_and_corrects_sites():
    weather = waves(50, (24, 24), (0, 6, 6))
    codes = {"flag_values": [1, 2], "flag_meanings": "land lake"}
    use = weather[0].drop_vars("time").copy(data=RNG.integers(1, 3, (24, 24))).rename("use")
    use, truth = use.drop_attrs().assign_attrs(codes), weather - 3 * (use == 2)
    coarse = truth.coarsen(lat=2, lon=2).mean()
    sites = pd.DataFrame(
        {"lat": truth.lat[[3, 20]], "lon": truth.lon[[5, 8]], "use": ["lake", "land"]}
    )
    model = coarse[:45].sdeim.fit(sensors=sites, covariates=use)
    fine = model.reconstruct(points=coarse[45:], at=truth[0].coords.to_dataset(), screen=False)
    assert rms(fine - truth[45:]) < 0.2
    share = (use == 2).coarsen(lat=2, lon=2).mean().values[[1, 10], [2, 4]]
    np.testing.assert_allclose(model.sensors.bias, -3 * ([1, 0] - share), atol=0.1)


def test_elevation_is_a_covariate_and_its_map_serves_places_without_one():
    stations, _, heights = mountains()
    model = stations.drop_vars("elevation").sdeim.fit(covariates=heights.rename("elevation"))
    assert model.summary["covariates"]["elevation"] > 0.3
    expected = model.reconstruct(stations[:2], at=heights)
    flat = xr.Dataset(coords={"lat": heights.lat.values, "lon": heights.lon.values})
    np.testing.assert_allclose(model.reconstruct(stations[:2], at=flat), expected, atol=1e-3)


@pytest.mark.parametrize("repeats", [False, True])
def test_a_predictor_that_never_changes_is_a_covariate(repeats, best):
    field = (PLAIN + 2 * PLAIN.road.variable).drop_vars("road")
    road = field[0].drop_vars("time").copy(data=PLAIN.road).rename("road").drop_attrs()
    road = road.broadcast_like(field) if repeats else road
    model = field[:, :40].sdeim.fit(predictors=road.isel(station=slice(40)))
    assert model.summary["predictors"]["road"]["at withheld places"] > 0.4
    rebuilt = model.reconstruct(field[:, :40], at=field[:, 40:], predictors=road)
    assert rms(rebuilt - field[:, 40:]) < 1.05 * best
