"""The score of a map, at stations that the model is made to forget."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, network, rms, waves

STATIONS = network(24).assign_coords(road=("station", np.random.default_rng(1).standard_normal(24)))
STATIONS += STATIONS.road.variable


@pytest.mark.parametrize("covariates", [None, "road"])
def test_it_agrees_with_refits_and_not_with_the_score_of_gaps(covariates):
    model, misses = STATIONS.sdeim.fit(covariates=covariates, estimator=QUICK), []
    for is_left in (np.arange(24) % 6 == fold for fold in range(6)):
        known, wanted = STATIONS[:, ~is_left], STATIONS[:, is_left]
        refit = known.sdeim.fit(covariates=covariates, estimator=QUICK)
        misses.append(refit.reconstruct(known, at=wanted) - wanted)
    scores, expected = model.validate(STATIONS, as_new=True), rms(xr.concat(misses, "station"))
    assert rms(scores.rmse) == pytest.approx(expected, rel=0.1)
    assert 0.8 < scores.coverage.mean() < 0.97
    assert scores.prediction.dims == scores.standard_error.dims == ("time", "sensor")
    np.testing.assert_allclose(rms(scores.prediction - STATIONS.values), rms(scores.rmse))
    relative = expected / rms(STATIONS - STATIONS.mean("time"))
    assert model.summary["cross_validated_error"]["sdeim"] == pytest.approx(relative, rel=0.15)
    if covariates is None:
        assert rms(model.validate(STATIONS).rmse) < 0.6 * expected


def test_a_station_has_no_say_in_its_own_prediction():
    data = xr.Dataset({"no2": np.exp(STATIONS / 4), "o3": network(24, seed=2).variable})
    model = data.sdeim.fit(transform={"no2": "log"}, estimator=QUICK)
    changed = data + 0.5 * (data.station == "S3")
    before, after = (
        model.validate(each.isel(time=slice(5)), as_new=True) for each in (data, changed)
    )
    own = {"sensor": ["S3:no2", "S3:o3"]}
    xr.testing.assert_allclose(after.prediction.sel(own), before.prediction.sel(own))
    assert not np.allclose(after.prediction, before.prediction)


def test_on_a_grid_a_new_station_has_no_calibration():
    field = waves(100)
    model = field.sdeim.fit(20, 12, estimator=QUICK)
    readings = (
        model.observe(field)
        + np.tile([1.0, -1.0], 6)
        + 0.05 * waves(100, (3, 4), 0).values.reshape(100, 12)
    )
    calibrated = model.calibrate(readings, field)
    old, new = (calibrated.validate(readings, as_new=each) for each in (False, True))
    assert abs(old.bias).mean() < 0.2 < 0.8 < abs(new.bias).mean()
    assert new.coverage.mean() > 0.85
    with pytest.raises(ValueError, match="Leave as_new out"):
        model.validate(points=field, as_new=True)
