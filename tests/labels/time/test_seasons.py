"""The cycles of a climatology, and the times that it is asked for."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import temperature

from xsdeim.labels.files.times.stamps import times_coordinate
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.numerics.steps import lay_out

YEAR = xr.date_range("2001-01-01", periods=365)
GRID = Grid.of(temperature(6), None, None)


def times(stamps):
    return Times.of(xr.Coordinates({"time": stamps}), "time", len(stamps))


def clock(stamps, **options):
    return Clock.fit(times(stamps), np.ones((1, len(stamps)), bool), **options)


@pytest.mark.parametrize(
    ("stamps", "seasons"),
    [
        (YEAR, ["year"]),
        (YEAR[:340], []),
        (xr.date_range("2001-01-01", periods=12, freq="MS"), ["year"]),
        (xr.date_range("2001-01-01", periods=24, freq="h"), ["day"]),
        (xr.date_range("2001-01-01", periods=360, calendar="360_day"), ["year"]),
        (xr.date_range("2001-01-01", periods=30, freq="YS"), []),
        ((days := xr.date_range("2001", "2011"))[days.month.isin([12, 1, 2])], []),
    ],
)
def test_one_turn_makes_a_season(stamps, seasons):
    assert list(clock(stamps).seasons) == seasons
    assert not clock(stamps).cycles
    assert not clock(stamps, cycles=False).seasons
    assert clock(stamps).anchor == times(stamps).values[-1]


def test_inserted_steps_have_their_own_season():
    kept = [0, 1, 4, 5, 9]
    expected = (366 + np.arange(10)[:, None]) / 365.2425
    schedule = clock(YEAR).place(times(YEAR[kept]), np.ones(5, bool), np.nan)[1]
    np.testing.assert_allclose(lay_out(np.ones((5, 1)), schedule).seasons, expected)
    np.testing.assert_allclose(schedule.part(slice(2, 4)).seasons, expected[4:6])
    np.testing.assert_allclose(clock(YEAR).seasons_at(times(YEAR[[9, 0, 4]])), expected[[9, 0, 4]])


def test_undated_readings_have_no_season():
    undated = Times.of(xr.Coordinates(), "time", 3)
    clock(YEAR).check(undated)
    schedule = clock(YEAR).place(undated, np.ones(3, bool), np.nan)[1]
    np.testing.assert_array_equal(schedule.seasons, np.full((3, 1), np.nan))
    with pytest.raises(ValueError, match="dates, and the readings have numbers"):
        clock(YEAR).seasons_at(times([1, 2]))


@pytest.mark.parametrize(
    "given",
    [
        ["2001-01-03", "2001-01-01"],
        YEAR[[2, 0]],
        YEAR[[2, 0]].tz_localize("UTC").tz_convert("Asia/Tokyo"),
        pd.Series(YEAR[[2, 0]]),
        xr.DataArray(YEAR[[2, 0]].values, dims="when"),
        (datetime.date(2001, 1, 3), datetime.date(2001, 1, 1)),
    ],
)
def test_lists_of_times(given):
    stamps = times_coordinate(given, GRID, clock(YEAR))["time"]
    np.testing.assert_array_equal(stamps.indexes["time"], YEAR[[2, 0]])
    assert stamps.attrs == {"axis": "T"}


@pytest.mark.parametrize("given", ["2001-01-03", YEAR[2], YEAR.values[2], temperature(6).time[2]])
def test_one_time_is_a_scalar(given):
    stamp = times_coordinate(given, GRID, clock(YEAR))["time"]
    assert (stamp.dims, stamp.values) == ((), YEAR.values[2])


def test_other_axes():
    days = xr.date_range("2001-02-29", periods=9, calendar="360_day")
    for given in (days[:2], ["2001-02-29", "2001-02-30"]):
        assert times_coordinate(given, GRID, clock(days)).to_index().equals(days[:2])
    assert times_coordinate(days[1], GRID, clock(days))["time"].item() == days[1]
    assert times_coordinate(range(2), GRID, clock([0, 1, 2]))["time"].values.tolist() == [0, 1]


@pytest.mark.parametrize("given", [[], None, temperature(6), [1, 2], [YEAR[0], None], "soon"])
def test_what_is_no_time_is_refused(given):
    with pytest.raises(ValueError, match="time"):
        times_coordinate(given, GRID, clock(YEAR))
