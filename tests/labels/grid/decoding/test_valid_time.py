"""Forecasts are dated by when they are valid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, temperature

from xsdeim.labels.grid.decoding.valid_time import with_valid_times
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.labels.time.coordinate import Times

FIELD = temperature(24).assign_coords(time=pd.date_range("2001", periods=24, freq="h"))
HOUR = np.timedelta64(1, "h")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def runs(n_steps):
    """As cfgrib gives runs that follow each other, and whose first lead is five hours."""
    valid = FIELD.time.values.reshape(-1, n_steps)
    coords = {
        "time": ("time", valid[:, 0] - 5 * HOUR, {"standard_name": "forecast_reference_time"}),
        "step": ("step", (5 + np.arange(n_steps)) * HOUR, {"standard_name": "forecast_period"}),
        "valid_time": (("time", "step"), valid, {"standard_name": "time"}),
        "lat": FIELD.lat,
        "lon": FIELD.lon,
    }
    values = FIELD.values.reshape(*valid.shape, *FIELD.shape[1:])
    return xr.DataArray(values, coords, ("time", "step", "lat", "lon"), FIELD.name, FIELD.attrs)


LEAD = runs(1).isel(step=0)
FORMS = {
    "one lead": LEAD,
    "one run": runs(24).isel(time=0),
    "along valid_time": LEAD.swap_dims(time="valid_time"),
    "runs": runs(6),
    "runs, steps first": runs(6).transpose("step", ...).chunk(time=1),
    "stacked": runs(6).stack(record=("time", "step")),
    "no valid_time": runs(6).drop_vars("valid_time"),
    "lead in hours": LEAD.drop_vars("valid_time").assign_coords(step=((), 5, {"units": "hours"})),
    "no attributes": LEAD.drop_attrs(),
    "other names": runs(6).drop_vars("valid_time").drop_attrs().rename(time="init_time"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("as_dataset", [False, True])
def test_forecasts_are_read_at_their_valid_times(form, as_dataset):
    data = FORMS[form].to_dataset() if as_dataset else FORMS[form]
    before = data.copy(deep=True)
    for grid in (Grid.of(data, None, None), Grid.of(FIELD, None, None)):
        record = read_record(grid, data)
        np.testing.assert_array_equal(record.arrays[0], FIELD)
        np.testing.assert_array_equal(Times.of(record.coords, grid.time_dim, 24).labels, FIELD.time)
    once = with_valid_times(data)
    assert with_valid_times(once) is once
    xr.testing.assert_identical(data, before)


def test_a_lead_is_added_in_any_calendar():
    data = LEAD.drop_vars("valid_time").convert_calendar("noleap")
    data.time.attrs = LEAD.time.attrs
    assert with_valid_times(data).time.dt.hour.values.tolist() == list(range(24))


def test_a_lone_forecast_is_dated_too():
    assert with_valid_times(LEAD[3]).time.values == FIELD.time.values[3]


def test_runs_may_still_be_members_along_their_leads():
    model = runs(12).sdeim.fit(3, 3, dim="step", member_dim="time", estimator=QUICK)
    assert model.observe(runs(12)).dims == ("time", "step", "sensor")
    assert model.observe(runs(12)[0]).dims == ("step", "sensor")


def test_overlapping_runs_are_not_merged():
    data = runs(6).drop_vars("valid_time").assign_coords(step=np.arange(6) * 2 * HOUR)
    with pytest.warns(UserWarning, match="'step' is taken as a dimension of space"):
        data.sdeim.pod(2)
