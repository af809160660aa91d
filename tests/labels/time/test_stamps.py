"""Stamps that are written in different ways and mean the same steps."""

import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK

from xsdeim.labels.files.times.stamps import parse_stamps
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.counting import same_units

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def times(stamps, **attrs):
    return Times.of(xr.Coordinates({"time": ("time", stamps, attrs)}), "time", len(stamps))


def clock(stamps):
    return Clock.fit(times(stamps), np.ones((1, len(stamps)), bool))


def field(stamps, cycle=0.0):
    values = np.random.default_rng(0).normal(size=(len(stamps), 12))
    values = 0.3 * values + values[:, :1]
    values[:, 6:] += np.reshape(cycle, (-1, 1))
    return xr.DataArray(values, {"time": stamps, "x": np.arange(12.0)}, name="u")


def fit(data):
    with warnings.catch_warnings():
        # The sensors cannot see the cycle, which is a season only at some cadences.
        warnings.filterwarnings("ignore", "The cross-validated error is")
        return data.sdeim.fit(4, sensors={"x": [1.0, 3.0]}, estimator=QUICK)


DAILY = clock(pd.date_range("2020", periods=9))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("2021-03-04 15:00 UTC+3", None),
        ("2021-03-04T17:30:00 (GMT+5:30)", None),
        ("4 March 2021 7:00 AM utc-05", None),
        ("Thu Mar 04 2021 13:00:00 GMT+0100 (Central European Time)", None),
        ("Thu, 04 Mar 2021 14:00:00 +0200", None),
        ("2021-03-04 13:00:00 +0100 UTC", None),
        ("2021-03-05 UTC+12", None),
        ("2021-03-04 04:00", "Time (UTC-8)"),
        (pd.Timestamp("2021-03-04 04:00"), "time_gmt-8"),
        ("2021-03-04T12:00Z", "Time (UTC-8)"),
    ],
)
def test_zones(text, name):
    assert parse_stamps(pd.Index([text], name=name), DAILY) == np.datetime64("2021-03-04T12")


def test_zones_in_other_calendars_and_in_coordinates():
    own = clock(xr.date_range("2020", periods=9, calendar="360_day", use_cftime=True))
    assert str(*parse_stamps(pd.Index(["2021-03-01 01:00 UTC+2"]), own)) == "2021-02-30 23:00:00"
    assert times(["2000-01-02 06:00 UTC+6"]).values == 1


@pytest.mark.parametrize("text", [b"2000-01-02T12:00", "2000-01-02_12:00:00"])
def test_dates_as_netcdf_and_wrf_write_them(text):
    assert times([text]).values == 1.5


@pytest.mark.parametrize("zone", ["EST", "CET", "Etc/GMT+2"])
def test_zones_without_a_sure_offset_are_refused(zone):
    with pytest.raises(ValueError, match="Write its offset|no time of day"):
        parse_stamps(pd.Index([f"4 Mar 2021 12:00 {zone}"]), DAILY)


@pytest.mark.parametrize(
    ("units", "is_same"),
    [
        ("d since 1950-1-1", True),
        ("Days Since 1950-01-01T00:00:00Z", True),
        ("day after 1950-01-01 02:00 +02:00", True),
        ("days since 1950-01-01 02:00 UTC+2", True),
        ("days since 1950-01-01 12:00", False),
        ("h since 1950-01-01", False),
        ("days since launch", False),
        ("days", False),
    ],
)
def test_spellings_of_time_units(units, is_same):
    assert same_units(units, "days since 1950-01-01") == is_same


@pytest.mark.parametrize(
    ("unit", "day"), [("hrs", 24), ("s", 86400), ("ms", 864e5), ("weeks", 1 / 7)]
)
def test_any_unit_of_time_knows_the_day(unit, day):
    assert times([0, 1], units=f"{unit} since 1950-1-1").periods["day"] == pytest.approx(day)


def composites(step, n_steps, years, first=0):
    days = (first + step * np.arange(n_steps)).astype("m8[D]")
    return np.concatenate([np.datetime64(f"{year}-01-01", "s") + days for year in years])


@pytest.mark.parametrize("n_years", [1, 3])
@pytest.mark.parametrize("kind", [(8, 46, 0), (16, 23, 8), (7, 52, 3), (4, 92, 0), (10, 37, 0)])
def test_composites_run_on_over_the_new_year(kind, n_years):
    step, n_steps, first = kind
    own = clock(composites(step, n_steps, range(2001, 2001 + n_years), first))
    assert (own.regular, own.step) == (True, step)
    later = times(composites(step, n_steps, [2007, 2008, 2009], first))
    reported = np.ones(3 * n_steps, bool)
    reported[[n_steps - 1, 2 * n_steps]] = False
    rows, schedule = own.place(later, reported, np.nan)
    assert schedule.intervals.tolist() == [1] * 3 * n_steps == [1] * len(rows)


def test_composites_give_the_field_of_even_steps():
    data = field(composites(8, 46, [2001, 2002]))
    # Too short a record for seasons, whose phases do differ.
    model = fit(data[:30])
    readings = model.observe(data[30:])
    even = readings.assign_coords(time=pd.date_range("2002", periods=62, freq="8D"))
    np.testing.assert_allclose(model.reconstruct(readings), model.reconstruct(even))


def test_resampling_restarts_with_the_composites():
    model = fit(field(composites(8, 46, [2001, 2002])))
    daily = model.observe(field(pd.date_range("2005-12-19", "2006-01-08")))
    result = model.resample(daily)
    assert result.time.dt.dayofyear.values.tolist() == [353, 361, 1]
    np.testing.assert_allclose(result[1], daily[8:13].mean("time"))


EDGES = pd.date_range("1990", periods=73, freq="MS")
MONTHS = field(EDGES[:-1], 8 * np.sin(np.arange(72) * np.pi / 6))
STAMPS = {
    "start": EDGES[:-1],
    "15th": EDGES[:-1] + pd.Timedelta(days=14),
    "last second": EDGES[1:] - pd.Timedelta(seconds=1),
    "end": EDGES[1:],
}


def stamped(array, stamp, months):
    bounds = ("time", "side"), np.column_stack([EDGES[:-1], EDGES[1:]])[months]
    coords = {"time": ("time", STAMPS[stamp][months], {"bounds": "limits"})}
    return array.assign_coords(coords).to_dataset(name="u").assign(limits=bounds)


@pytest.mark.parametrize("trained", ["start", "15th", "end"])
def test_a_month_has_one_phase_wherever_it_is_stamped(trained):
    past, later = slice(60), slice(60, None)
    model = fit(stamped(MONTHS[past], trained, past))
    truth = stamped(MONTHS[later], trained, later)
    readings = model.observe(truth)
    close = functools.partial(np.testing.assert_allclose, atol=1e-4)
    expected, scores = model.reconstruct(readings).u, model.evaluate(truth).relative_error
    for stamp in STAMPS:
        own = stamped(readings, stamp, later)
        close(model.reconstruct(own.isel(time=slice(None, None, -1))).u, expected)
        close(model.evaluate(truth, own).relative_error, scores)
    unbounded = readings.assign_coords(time=STAMPS["last second"][later])
    close(model.reconstruct(unbounded).u, expected)


def test_bounds_that_only_the_readings_have_are_named():
    model, later = fit(MONTHS[:60]), slice(60, None)
    readings = model.observe(MONTHS[later])
    with pytest.warns(UserWarning, match="training data had no bounds"):
        result = model.reconstruct(stamped(readings, "end", later))
    np.testing.assert_allclose(result, model.reconstruct(readings))


def in_intervals(edges, stamp):
    """A field with a cycle of 12 steps, as a Dataset with bounds."""
    stamps = {"start": edges[:-1], "middle": edges[:-1] + np.diff(edges) / 2, "end": edges[1:]}
    data = MONTHS.assign_coords(time=stamps[stamp]).to_dataset()
    return data.assign(time_bnds=(("time", "side"), np.column_stack([edges[:-1], edges[1:]])))


@pytest.mark.parametrize("freq", ["MS", "D", "2h"])
@pytest.mark.parametrize("trained", ["start", "middle", "end"])
def test_a_field_is_read_by_its_time_bounds(trained, freq):
    edges = pd.date_range("1990", periods=73, freq=freq)
    same = in_intervals(edges, trained)
    model, same = fit(same.isel(time=slice(60))), same.isel(time=slice(60, None))
    readings = model.observe(same)
    assert set(readings.coords) == {"time", *model.sensors.coords, "units"}
    expected = model.reconstruct(readings)
    close = functools.partial(np.testing.assert_allclose, atol=1e-4)
    for stamp in ("start", "middle", "end"):
        other = in_intervals(edges, stamp).isel(time=slice(60, None))
        close(model.reconstruct(model.observe(other.chunk(time=5))).u, expected.u)
        first = other.isel(time=0)
        close(model.reconstruct(model.observe(first)).u, expected.u[0])
        sensors = model.calibrate(readings + 1, other).sensors
        close(sensors.bias, model.calibrate(readings + 1, same).sensors.bias)
        filled = model.reconstruct(points=other)
        np.testing.assert_array_equal(filled.time, same.time)
        close(filled.u, same.u)
        close(model.reconstruct(readings, points=other).u, same.u)

    # A point belongs to the interval that holds it, wherever that is stamped.
    inside = edges[61] + (edges[62] - edges[61]) * np.array([0.1, 0.9])
    points = {"time": inside, "x": [7, 8], "u": same.u.values[1, 7:9]}
    np.testing.assert_array_equal(model.reconstruct(points=points).time, same.time[1:2])
    close(model.reconstruct(readings, points=points).u[1, 7:9], points["u"])


def test_a_dataset_that_is_stamped_like_the_bare_training_array_keeps_its_stamps():
    data = in_intervals(EDGES, "end")
    model = fit(data.u)
    with pytest.warns(UserWarning, match="training data had no bounds"):
        xr.testing.assert_identical(model.observe(data), model.observe(data.u))
    with pytest.warns(UserWarning, match="training data had no bounds"):
        scores = model.evaluate(data)
    np.testing.assert_allclose(scores.relative_error, model.evaluate(data.u).relative_error)


@pytest.mark.parametrize("trained", ["start", "end"])
def test_readings_in_the_middle_of_a_mean_have_its_daily_phase(trained):
    edges = pd.date_range("1990", periods=73, freq="3h")
    record, middles = in_intervals(edges, trained), in_intervals(edges, "middle").time.values
    own = times(record.time.values)
    fitted = Clock.fit(own, np.ones((1, 72), bool), bounds=record.time_bnds.variable)
    for model, stamps in ((fitted, own), (dataclasses.replace(fitted, aligns_phases=True), None)):
        expected = (stamps or times(middles)).values[:, None]
        np.testing.assert_allclose(model.seasons_at(times(middles)), expected, rtol=0, atol=1e-9)
    model = fit(record.isel(time=slice(60)))
    readings = model.observe(record.isel(time=slice(60, None)))
    result = model.reconstruct(readings.assign_coords(time=middles[60:]))
    np.testing.assert_allclose(result.u, model.reconstruct(readings).u, atol=1e-4)
