"""Binning and forecast stamps, for every kind of time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, random_points, temperature

N = 44


def dates(freq, start="2001-01-01", calendar="standard"):
    return xr.date_range(start, periods=N, freq=freq, calendar=calendar)


DAY = pd.Timedelta(days=1)
# The stamps, and a delay that stays within a step.
TIMES = {
    "6-hourly": (dates("6h"), DAY / 12),
    "daily": (dates("D"), 0.9 * DAY),
    "noon": (dates("D", "2001-01-01 12:00"), -0.4 * DAY),
    "month starts": (dates("MS"), 27 * DAY),
    "month ends": (dates("ME"), -27 * DAY),
    "mid-month": (dates("MS") + 14 * DAY, 13 * DAY),
    "yearly": (dates("YS"), 300 * DAY),
    "360-day": (dates("D", "2001-01-20", "360_day"), 0.9 * DAY),
    "360-day monthly": (dates("MS", calendar="360_day") + 15 * DAY, 14 * DAY),
    "noleap monthly": (dates("MS", calendar="noleap"), 27 * DAY),
    "durations": (pd.to_timedelta(np.arange(N), "h"), DAY / 100),
    "floats": (0.1 * np.arange(N), 0.04),
    "integers": (5 * np.arange(N), -2),
}


@pytest.mark.parametrize("kind", TIMES)
def test_points_and_forecasts_get_the_models_stamps(kind, tmp_path):
    stamps, delay = TIMES[kind]
    field = temperature(N, 4, 5).assign_coords(time=stamps)
    model, truth = field[:38].sdeim.fit(4, 2, estimator=QUICK), field[38:]
    table = random_points(truth[[0, 1, 4]], 3)
    late = table.assign(time=[time + delay for time in table.time])

    def assert_stamps(result, expected):
        if kind == "floats":
            np.testing.assert_allclose(result.time, expected.time)
        else:
            np.testing.assert_array_equal(result.time, expected.time)
        assert result.time.dtype.kind == expected.time.dtype.kind

    alone, state = model.assimilate(points=late)
    assert_stamps(alone, truth[:5])
    np.testing.assert_allclose(alone, model.reconstruct(points=table))
    late.to_csv(tmp_path / "late.csv", index=False)
    np.testing.assert_allclose(model.reconstruct(points=tmp_path / "late.csv"), alone)
    readings = model.observe(truth)
    xr.testing.assert_allclose(*(model.reconstruct(readings, points=p) for p in (late, table)))
    assert_stamps(model.forecast(model.warm_state, 6)[0], truth)
    assert_stamps(model.forecast(state, 1)[1], truth[5:])


@pytest.mark.parametrize("freq", ["D", "MS"])
@pytest.mark.parametrize("calendars", [("360_day", "standard"), ("standard", "noleap")])
def test_a_forecast_keeps_the_calendar_of_its_stream(calendars, freq):
    trained, read = dates(freq, calendar=calendars[0]), dates(freq, "2020-01-27", calendars[1])
    field = temperature(N, 4, 5).assign_coords(time=trained)
    model = field.sdeim.fit(4, 2, estimator=QUICK)
    state = model.assimilate(model.observe(field[:3]).assign_coords(time=read[:3]))[1]
    np.testing.assert_array_equal(model.forecast(state, 40)[0].time, read[3:43])


def test_unlabelled_time():
    field = temperature(N, 4, 5).drop_vars("time")
    model, truth = field[:38].sdeim.fit(4, 2, estimator=QUICK), field[38:]
    readings, table = model.observe(truth), random_points(truth[[0, 1]], 3)
    table["time"] *= 3
    gappy = table.set_index(["time", "lat", "lon"]).value.to_xarray()
    gappy = gappy.reindex(time=range(6), lat=truth.lat, lon=truth.lon).drop_vars("time")
    # Whole numbers count the steps.
    np.testing.assert_allclose(*(model.reconstruct(readings, points=p) for p in (gappy, table)))
    np.testing.assert_allclose(*(model.reconstruct(points=p) for p in (gappy[:4], table)))
    with pytest.raises(ValueError, match="time coordinate"):
        model.reconstruct(readings, points=gappy[:2])
    ahead = model.forecast(model.assimilate(points=gappy)[1], 3)[0]
    assert ahead.shape == (3, 4, 5)
    assert "time" not in ahead.coords


def test_images_that_come_seldom_or_twice_in_a_step(model, held_out):
    assert model.reconstruct(points=held_out[:13:2]).sizes["time"] == 13
    twice = held_out[:2].assign_coords(time=held_out.time.values[0] + pd.to_timedelta([3, 15], "h"))
    field = model.reconstruct(points=twice)
    np.testing.assert_array_equal(field.time, held_out.time[:1])
    assert abs(field[0] - twice.mean("time")).max() < 0.1
    assert model.reconstruct(points=held_out[0]).dims == ("lat", "lon")


def test_times_of_another_kind_are_refused(model, held_out):
    table = random_points(held_out[:2], 2).assign(time=[0, 0, 1, 1])
    for readings in (None, model.observe(held_out[:2])):
        with pytest.raises(ValueError, match="dates"):
            model.reconstruct(readings, points=table)
