"""A stored state is whole, or it is refused."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, mountains, random_points, weather

FIELD = weather(310, 18, 20, persistence=0.9)[0]
TRUTH = FIELD[300:]


@pytest.fixture(scope="module")
def model():
    return FIELD[:300].sdeim.fit(20, 4, estimator=QUICK, noise=0.1)


@pytest.fixture(scope="module")
def state(model):
    return model.assimilate(model.observe(TRUTH[:9]), points=random_points(TRUTH[:9], 40))[1]


def test_a_change_to_any_variable_is_noticed(model, state):
    reading = model.observe(TRUTH[9])
    for name, variable in state.data_vars.items():
        changed = variable.copy(deep=True)
        changed.values.flat[-1] = np.nan_to_num(changed.values.flat[-1]) - 1
        for damaged in (state.assign({name: changed}), state.drop_vars(name)):
            with pytest.raises(ValueError, match="not a whole stream state"):
                model.assimilate(reading, damaged)
    without_the_points = state.drop_dims("state_point")
    with pytest.raises(ValueError, match="not a whole stream state"):
        model.assimilate(reading, without_the_points)


def test_the_checksum_survives_a_format_without_long_integers(model, state, tmp_path):
    state.to_netcdf(tmp_path / "state.nc", format="NETCDF3_64BIT")
    reading = model.observe(TRUTH[9])
    stored = xr.load_dataset(tmp_path / "state.nc")
    xr.testing.assert_identical(*(model.reconstruct(reading, state=s) for s in (stored, state)))


def test_a_state_names_added_stations_by_position():
    stations = mountains(n_stations=28)[0]
    model, before = (
        stations[:60, :24].sdeim.fit(estimator=QUICK),
        stations[60:70].drop_isel(station=24),
    )
    earlier, readings = model.add_sensors(before), stations[70:72, :24]
    state = earlier.assimilate(before)[1]
    expected = earlier.add_sensors(stations).reconstruct(readings, state=state)
    renumbered = model.add_sensors(stations).reconstruct(readings, state=state)
    xr.testing.assert_allclose(renumbered, expected.sel(station=renumbered.station), atol=1e-2)
    xr.testing.assert_allclose(model.reconstruct(readings, state=state), readings)


def test_members_in_and_out_of_an_outage_share_a_state(model):
    readings = model.observe(xr.concat([TRUTH, TRUTH + 0.3], "member")).copy()
    readings[0, 4:7] = np.nan
    readings[1, 5] = readings[0, 5]
    readings[1, 7, :] = np.nan
    whole = model.reconstruct(readings)
    for cut in (6, 8):
        state = model.assimilate(readings[:, :cut])[1]
        later = model.reconstruct(readings[:, cut:], state=state)
        xr.testing.assert_allclose(later, whole[:, cut:])
