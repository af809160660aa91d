"""Faults, faster readings and ragged histories, on networks that need no fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import temperature

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.sites.stations import Sites, describe_sites
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["a", "b", "c"]


def dates(start, periods, freq="D", calendar=None):
    options = {"calendar": calendar, "use_cftime": True} if calendar else {}
    return xr.date_range(start, periods=periods, freq=freq, **options)


DAYS = dates("2001-01-01", 30)


def times(stamps):
    return Times.of(xr.Coordinates({"time": stamps}), "time", len(stamps))


def network(stamps=DAYS, bounds=None, trained=(273, 303), cells=(50, 60, 70), **attrs):
    data = temperature(len(stamps)).assign_coords(time=stamps).assign_attrs(attrs)
    if bounds is not None:
        data = data.to_dataset().assign(time_bnds=(("time", "nv"), np.column_stack(bounds)))
    return network_of(data, trained, cells)


def network_of(data, trained, cells):
    grid, cells = Grid.of(data, None, None), np.array(cells)
    clock = Clock.fit(
        times(data.time.values),
        np.ones((1, data.time.size), bool),
        bounds=read_record(grid, data).time_bounds,
    )
    table = describe_sites(grid, Sites(cells, np.array(NAMES[: len(cells)])))
    limits = np.add(trained, 2 * np.ptp(trained) * np.array([-1, 1]))
    valid = np.ones(grid.starts[-1], bool)
    return SensorNetwork(grid, clock, table, cells, valid, np.outer(limits, np.ones(len(cells))))


def series(stamps, values=None, **attrs):
    if values is None:
        values = np.random.default_rng(0).normal(288, 3, (len(stamps), 3))
    coords = {"time": stamps, "sensor": NAMES[: np.shape(values)[1]]}
    return xr.DataArray(np.array(values), coords, ("time", "sensor"), attrs=attrs)


def assert_same(result, expected, stamps=None):
    np.testing.assert_allclose(result.values, expected.values)
    np.testing.assert_array_equal(result.time, expected.time if stamps is None else stamps)


@pytest.mark.parametrize(
    ("trained", "field_units", "units", "row", "expected"),
    [
        ((273, 303), "K", "K", [288, 500, np.nan], [0, 1, 0]),
        ((273, 303), "K", "K", [-999, -9999, 1e34], [1, 1, 1]),
        ((273, 303), "K", "K", [-999, np.nan, 500], [1, 0, 1]),
        ((235, 300), "K", "degF", [-99, -99.9, 99.9], [1, 1, 0]),
        ((235, 300), "K", "degF", [-98, 999.9, 20], [0, 1, 0]),
        ((100500, 102500), "Pa", "hPa", [999, 999.9, 9999.9], [0, 0, 1]),
        ((-10, 30), "degC", "degC", [99.9, 98, 5], [1, 0, 0]),
    ],
)
def test_impossible_values_are_marked_and_kept(trained, field_units, units, row, expected):
    readings = series(DAYS[:1], np.array([row], "f4"), units=units)
    parsed = network(trained=trained, units=field_units).read(readings)
    np.testing.assert_array_equal(parsed.impossible, [expected])
    np.testing.assert_array_equal(np.isnan(parsed.values), np.isnan([row]))


def test_a_shift_that_most_sensors_share_is_no_fault():
    readings = series(DAYS[:3], [[15, 15, 288], [15, 288, 288], [15, -999, 15]])
    with pytest.warns(UserWarning, match="far outside"):
        parsed = network().read(readings)
    np.testing.assert_array_equal(parsed.impossible, [[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    np.testing.assert_array_equal(network().read_history(readings).impossible, parsed.impossible)
    with pytest.warns(UserWarning, match="far outside"):
        alone = network(cells=[50]).read(series(DAYS[:2], [[15], [-999]]))
    np.testing.assert_array_equal(alone.impossible, [[0], [1]])
    with pytest.raises(ValueError, match="finite.*'b' reads inf"):
        network().read(series(DAYS[:1], [[288, np.inf, 288]]))


@pytest.mark.parametrize("how", ["mean", "min", "max", "sum"])
@pytest.mark.parametrize("calendar", [None, "noleap", "360_day", "standard"])
@pytest.mark.parametrize(
    ("slow", "fast", "n"),
    [("6h", "10min", 200), ("D", "h", 200), ("MS", "D", 200), ("ME", "D", 200), ("YS", "MS", 40)],
)
def test_resampling_is_xarrays(how, calendar, slow, fast, n):
    model = network(dates("2001-01-01", 14, slow, calendar))
    for start in ("1896-02-20", "2001-01-01", "2104-02-27"):
        readings = series(dates(start, n, fast, calendar))
        expected = getattr(readings.resample(time=slow), how)()
        assert_same(model.resample(readings, how, 0), expected)


def middles(starts):
    return starts[:-1] + (starts[1:] - starts[:-1]) / 2


@pytest.mark.parametrize("freq", ["MS", "QS-DEC", "YS"])
@pytest.mark.parametrize(
    "stamp",
    [
        middles,
        lambda starts: middles(starts).floor("D"),
        lambda starts: starts[:-1],
        lambda starts: starts[1:] - pd.Timedelta("12h"),
    ],
)
def test_stamps_sit_in_their_months_like_the_grids(freq, stamp):
    readings = series(dates("1995-03-01", 1200))
    expected = readings.resample(time=freq).mean()
    stamps = stamp(dates(expected.time.values[0], len(expected) + 1, freq))
    for n in (14, 15, 16):
        model = network(stamp(dates("2001-01-01", n, freq)))
        assert_same(model.resample(readings, min_share=0), expected, stamps)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("freq", "later"), [("MS", "14D"), ("MS", "0D"), ("ME", "0D"), ("D", "12h")]
)
def test_stamps_at_a_fixed_day_or_hour(freq, later, known):
    model = network(dates("2001-01-01", 15, freq) + pd.Timedelta(later))
    if not known:
        model = replace(model, clock=replace(model.clock, stamping=None))
    readings = series(dates("2004-01-01", 400, "6h"))
    expected = readings.resample(time=freq).mean()
    stamps = expected.time + pd.Timedelta(later)
    assert_same(model.resample(readings, min_share=0), expected, stamps)


def test_thirty_days_are_no_month():
    readings = series(dates("2001-01-31", 90))
    result = network(dates("2001-01-01", 9, "30D")).resample(readings)
    assert_same(result, readings.resample(time="30D").mean())


def test_a_run_from_year_one():
    readings = series(dates("0001-01-01", 90, calendar="julian"))
    result = network(dates("0001-01-01", 9, "MS", "julian")).resample(readings)
    assert_same(result, readings.resample(time="MS").mean())


@pytest.mark.parametrize(("slow", "fast"), [("D", "6h"), ("ME", "D")])
def test_readings_keep_their_own_calendar(slow, fast):
    readings = series(dates("2024-02-01", 60 * (4 if fast == "6h" else 1), fast))
    result = network(dates("2001-01-01", 14, slow, "360_day")).resample(readings)
    assert_same(result, readings.resample(time=slow).mean())


def test_time_bounds_set_the_intervals():
    hours, six = series(dates("2003-01-01 06:00", 72, "h")), pd.Timedelta("6h")
    expected = hours.resample(time="24h", offset="6h").mean()
    model = network(DAYS, (DAYS - 3 * six, DAYS + six))
    assert_same(model.resample(hours), expected, expected.time + 3 * six)

    months, days = dates("2001-01-01", 15, "MS"), series(dates("2004-01-01", 91))
    model = network(months[1:], (months[:-1], months[1:]))
    stamps = dates("2004-02-01", 3, "MS")
    assert_same(model.resample(days), days.resample(time="MS").mean(), stamps)
    given = pd.to_datetime(["2004-01-15", "2004-03-01"])
    assert model.clock.match(times(given), times(stamps)).tolist() == [0, 1]
    model = network(months[:-1], (months[:-1], months[1:] - 4 * six))
    assert_same(model.resample(days), days.resample(time="MS").mean())


@pytest.mark.parametrize("unit", [1, 0.1, np.float32(0.1), np.timedelta64(1, "h")])
def test_numbers_and_durations(unit):
    def axis(counts):
        return (counts * unit).astype(np.asarray(unit).dtype)

    readings = series(axis(np.arange(-10, 200)))
    result = network(axis(5 * np.arange(20))).resample(readings, min_share=1)
    np.testing.assert_allclose(result, readings.coarsen(time=5).mean())
    np.testing.assert_allclose(result.time.values / unit, np.arange(-10, 200, 5), atol=1e-4)


def test_each_station_is_held_to_its_own_rate():
    hours = dates("2003-01-01", 96, "h")
    own = {
        "a": hours.delete(np.r_[24:36, 48:61]),
        "b": hours[::6].delete([5, 6, 7]) + pd.Timedelta("17min"),
        "c": hours[0] + pd.to_timedelta(np.random.default_rng(1).uniform(0, 96, 300), "h"),
    }
    parts = [pd.DataFrame({"time": t, "station": n, "value": t.hour + 5.0}) for n, t in own.items()]
    table = pd.concat(parts)
    table.attrs["units"] = "degC"
    result = network().resample(table)
    expected = table.groupby([table.time.dt.floor("D"), "station"]).value.mean().unstack() + 273.15
    expected.iloc[2, 0] = expected.iloc[1, 1] = np.nan
    np.testing.assert_allclose(result, expected)
    assert (result.name, result.units, result.lat.dims) == ("sst", "K", ("sensor",))
    np.testing.assert_array_equal(network().read(result).values, result)


def test_nearest_is_pandas_and_members_stay_apart():
    offsets = np.sort(np.random.default_rng(0).uniform(0, 200, 50))
    readings = series((DAYS[0] + pd.to_timedelta(offsets, "h")).round("s"))
    both = xr.concat([readings, readings + 1], pd.Index([7, 8], name="member"))
    result = network(dates("2001-01-01", 9, "6h")).resample(both.T, "nearest")
    expected = both.reindex(time=result.time, method="nearest", tolerance=pd.Timedelta("3h"))
    xr.testing.assert_allclose(result.reset_coords(drop=True), expected)
    assert 0 < result.isnull().mean() < 0.5


@pytest.mark.parametrize("how", ["mean", "min", "max", "sum", "nearest"])
def test_fill_codes_are_left_out(how):
    readings = series(dates("2003-01-01", 72, "h"))
    readings[[0, 30], 0], readings[24:48, 1], readings[5, 2] = -999, -99.9, 9999
    model = network(trained=(6500, 7300) if how == "sum" else (273, 303))
    with pytest.warns(UserWarning, match="27 impossible") as caught:
        result = model.resample(readings, how)
    assert len(caught) == 1
    assert_same(result, model.resample(readings.where(abs(readings - 288) < 50), how))


@pytest.mark.parametrize(("how", "trained"), [("mean", (0.1, 0.3)), ("sum", (200, 220))])
def test_a_downpour_is_no_fault(how, trained):
    rain = np.zeros((744, 3))
    rain[100, 0], rain[200, 1] = 40, 25
    readings = series(dates("2003-01-01", 744, "h"), rain)
    result = network(dates("2001-01-01", 9, "MS"), trained=trained).resample(readings, how)
    assert_same(result, getattr(readings.resample(time="MS"), how)())


@pytest.mark.parametrize(
    ("readings", "options", "words"),
    [
        (series(DAYS), {"how": "median"}, "Choose from"),
        (series(DAYS), {"min_share": 50}, "from 0 to 1"),
        (series(DAYS), {"min_share": "half"}, "from 0 to 1"),
        (series(DAYS).drop_vars("time"), {}, "needs times"),
        (series(np.arange(9)), {}, "have numbers"),
        (series(dates("2001-01-01", 9, "7D")), {}, "7 days apart"),
    ],
)
def test_refusals(readings, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        network().resample(readings, **options)


def test_the_cadence_error_points_to_resample():
    with pytest.raises(ValueError, match="1 hour apart.*Model.resample"):
        network().clock.place(times(dates("2001-01-01", 9, "h")), np.ones(9, bool), np.nan)


def test_a_history_may_be_sparse_but_not_slower():
    sparse = series(dates("2001-01-01", 400)[[0, 9, 40, 47, 200, 230, 399]])
    parsed = network().read_history(sparse[:, [2, 0]])
    np.testing.assert_array_equal(parsed.values, sparse.where(sparse.sensor != "b"))
    with pytest.raises(ValueError, match="lack the model's sensors"):
        network().read_history(sparse.assign_coords(sensor=["x", "y", "z"]))
    for stamps in (dates("2001-01-01", 4, "MS"), dates("2001-01-01", 20, "MS").delete([3, 9])):
        with pytest.raises(ValueError, match="days apart.*cadence of 1 day"):
            network().read_history(series(stamps))


def test_stations_may_report_at_their_own_hours():
    readings = series(DAYS)
    readings[3, 1] = -999
    parts = [
        readings[:, [n]].assign_coords(time=DAYS + pd.Timedelta(hours=7 * n)) for n in range(3)
    ]
    parsed = network().read_history(xr.concat(parts, "sensor", join="outer"))
    np.testing.assert_array_equal(parsed.values, readings)
    np.testing.assert_array_equal(parsed.impossible, readings == -999)
    np.testing.assert_array_equal(parsed.times.labels, DAYS)
    padded = network().read_history(readings.reindex(time=dates("2001-01-01", 720, "h")))
    np.testing.assert_array_equal(padded.values, readings)


@pytest.mark.parametrize(
    ("methods", "how"),
    [
        ("area: time: mean (interval: 1 hour)", "mean"),
        ("area: mean where sea time: maximum", "max"),
        ("time: point", "nearest"),
        ("area: mean", None),
        ("time: maximum within days time: mean over days", None),
    ],
)
def test_a_faster_history_follows_the_cell_methods(methods, how):
    model, readings = network(cell_methods=methods), series(dates("2003-01-01", 72, "h"))
    if how is None:
        with pytest.raises(ValueError, match="1 hour apart.*Model.resample"):
            model.read_history(readings)
    else:
        parsed, expected = model.read_history(readings), model.resample(readings, how)
        np.testing.assert_array_equal(parsed.values, expected)
        np.testing.assert_array_equal(parsed.coords["time"], expected.time)


def test_each_variable_has_its_own_cell_methods():
    methods = {"low": "time: minimum", "high": "time: maximum"}
    data = xr.Dataset({n: temperature(9).assign_attrs(cell_methods=m) for n, m in methods.items()})
    model, readings = network_of(data, (273, 303), [50, 60, 170]), series(dates("2003", 72, "h"))
    days = readings.resample(time="D")
    expected = xr.concat([days.min()[:, :2], days.max()[:, 2:]], "sensor")
    np.testing.assert_array_equal(model.read_history(readings).values, expected)
    assert model.resample(readings).units.values.tolist() == ["K"] * 3


@pytest.mark.parametrize(
    ("freq", "calendar", "given", "expected"),
    [
        ("MS", None, ["2004-03-31 23:00", "2004-01-31 00:00", "2004-02-15 00:00"], [1, -1, 0]),
        ("MS", "360_day", ["2004-03-31", "2005-03-01"], [1, -1]),
        ("YS", None, ["2005-12-31", "2004-12-31", "2006-07-01"], [0, -1, 1]),
        ("D", None, ["2004-02-27 23:00", "2004-02-29 00:00", "2004-01-31 23:00"], [26, 28, -1]),
        ("D", "noleap", ["2004-02-28", "2004-02-29", "2004-03-01"], [27, -1, 28]),
        ("6h", None, ["2004-02-01 04:30", "2004-02-01 09:00", "2004-01-31 23:00"], [1, -1, 0]),
    ],
)
def test_matching_steps(freq, calendar, given, expected):
    others = dates("2004-02-01", 12 if freq == "MS" else 40, freq, calendar)
    clock, given = network(others).clock, times(pd.to_datetime(given))
    assert clock.match(given, times(others)).tolist() == expected
    backwards = [n if n < 0 else len(others) - 1 - n for n in expected]
    assert clock.match(given, times(others[::-1])).tolist() == backwards


def test_unlabelled_steps_match_by_position():
    clock, bare = network().clock, Times.of(xr.Coordinates(), "time", 3)
    assert clock.match(bare, times(DAYS[:3])).tolist() == [0, 1, 2]
    assert clock.match(bare, times(DAYS)).tolist() == [-1] * 3
