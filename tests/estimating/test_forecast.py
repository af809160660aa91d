import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, coverage, rmse, weather

FIELD = weather(460, 6, 8, persistence=0.8)[0]
TRAIN, TRUTH = FIELD[:400], FIELD[400:]


@pytest.fixture(scope="module", params=[(8, "auto"), (8, "modes"), (0, "auto")], ids=str)
def model(request):
    n_sensors, interpolation = request.param
    return TRAIN.sdeim.fit(20, n_sensors, estimator=QUICK, interpolation=interpolation)


def test_a_known_field_decays_at_its_own_rate(model):
    field, error = model.forecast(model.assimilate(points=TRUTH[0])[1], 3)
    decay = xr.DataArray(0.8 ** np.arange(1, 4), dims="time")
    assert rmse(field, 288 + decay * (TRUTH[0].drop_vars("time") - 288)) < 0.3
    np.testing.assert_allclose(error.mean(["lat", "lon"]), np.sqrt(1 - decay**2), rtol=0.25)


def test_forecasts_relax_to_the_climatology(model):
    field, error = model.forecast(model.assimilate(points=TRUTH[:2])[1], 300)
    assert (error[:8].mean(["lat", "lon"]).diff("time") > 0).all()
    xr.testing.assert_allclose(field[-1], model.climatology(field.time[-1]))
    assert field.attrs == TRAIN.attrs
    assert error.attrs["units"] == "K"


def test_fixed_sensors_beat_the_climatology_with_honest_intervals(model):
    if not model.sensors.sizes["sensor"]:
        field = model.forecast(model.warm_state, 2)[0]
        xr.testing.assert_allclose(field, model.climatology(field.time))
        return
    state, pairs = model.warm_state, []
    for first in range(0, 56, 4):
        state = model.assimilate(model.observe(TRUTH[first : first + 4]), state)[1]
        pairs.append(model.forecast(state, 1))
    field, error = (xr.concat(each, "time") for each in zip(*pairs, strict=True))
    truth = TRUTH[4::4]
    assert rmse(field, truth) < 0.85 * rmse(model.climatology(truth.time), truth)
    assert 0.8 < coverage(field, error, truth) < 0.98


def test_lazy_equals_eager(model):
    state = model.assimilate(points=TRUTH[:2, :3])[1]
    lazy = model.forecast(state, 3, chunks={"time": 2, "lat": 4})
    for one, other in zip(lazy, model.forecast(state, 3), strict=True):
        assert one.chunks
        xr.testing.assert_allclose(one, other)


def test_members_are_forecast_one_by_one(model):
    members = xr.concat([TRUTH[:4], TRUTH[:4] + 0.3], "member").assign_coords(member=["a", "b"])
    both, one = (
        model.forecast(model.assimilate(model.observe(each))[1], 2)[0]
        for each in (members, members[1])
    )
    assert both.dims == ("member", "time", "lat", "lon")
    xr.testing.assert_allclose(both.sel(member="b", drop=True), one)


def test_mistakes(model):
    with pytest.raises(ValueError, match="n_steps"):
        model.forecast(model.warm_state, 0)
    with pytest.raises(TypeError, match="assimilate"):
        model.forecast(None, 1)
    with pytest.raises(ValueError, match="another model"):
        model.forecast(model.warm_state.assign_attrs(model="other"), 1)
