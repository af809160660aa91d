"""A fault in a source is a gap, and is named."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, forecast_of, rain, weather

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Of 10 steps")

FIELD = weather(110, 6, 8)[0] - 278
FIELD.attrs["units"] = "degC"
FORECAST = forecast_of(FIELD + 273.15)
IS_BAD_STEP = FIELD.time == FIELD.time[103]


@pytest.fixture(scope="module", params=["background", "predictors"])
def analyse(request):
    archive = {"predictors": FORECAST} if request.param == "predictors" else {}
    model = FIELD[:100].sdeim.fit(10, 4, estimator=QUICK, **archive)
    readings = model.observe(FIELD[100:])
    return lambda source: model.reconstruct(readings, **{request.param: source})


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (IS_BAD_STEP, 0, "zero throughout"),
        (IS_BAD_STEP, FORECAST + 273.15, "far outside"),
        (IS_BAD_STEP & (FIELD.lon == 3), -np.inf, "infinite"),
    ],
)
def test_a_fault_gives_what_a_gap_gives(analyse, where, value, message):
    with pytest.warns(UserWarning, match=f"{message}.*2001-04-14"):
        result = analyse(FORECAST.where(~where, value))
    xr.testing.assert_allclose(result, analyse(FORECAST.where(~where)))


@pytest.fixture(scope="module")
def showers():
    field = rain(110).assign_coords(time=pd.date_range("2001", periods=110, freq="h"))
    return field[:100].sdeim.fit(10, 4, estimator=QUICK, transform="sqrt"), field[100:]


def test_dry_steps_and_cloudbursts_are_no_faults(showers):
    model, truth = showers
    radar = 50 * truth.where(truth.time != truth.time[1], 0)
    result = model.reconstruct(background=radar)
    assert result[1].mean() < truth.mean() / 2
    assert result.max() > 25 * truth.max()


def test_running_totals_and_shorter_totals_are_named(showers):
    model, truth = showers
    with pytest.warns(UserWarning, match="running total"):
        model.reconstruct(background=truth.copy(data=truth.values.cumsum(axis=0)))
    with pytest.warns(UserWarning, match="less than the model's cadence"):
        model.reconstruct(model.observe(truth), background=truth.resample(time="10min").ffill() / 6)
