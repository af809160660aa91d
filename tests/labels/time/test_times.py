import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, split, temperature

from xsdeim.labels.time.coordinate import Times

DAYS = pd.date_range("2001-03-01", periods=60)
FIELD = temperature(60, 6, 8)


def calendar_dates(calendar, freq="D", start="0001-01-01"):
    return xr.date_range(start, periods=60, freq=freq, calendar=calendar, use_cftime=True)


AXES = {
    "seconds": (DAYS.as_unit("s"), "1 day"),
    "nanoseconds": (DAYS.as_unit("ns"), "1 day"),
    "five centuries": (pd.date_range("1700", periods=60, freq="9YS", unit="ns"), "3287 days"),
    "time zone": (DAYS.tz_localize("Europe/London"), "1 day"),
    "periods": (DAYS.to_period(), "1 day"),
    "date objects": (DAYS.date, "1 day"),
    "durations": (pd.to_timedelta(np.arange(60) * 6, "h"), "6 hours"),
    "360 days": (calendar_dates("360_day"), "1 day"),
    "years": (calendar_dates("julian", "YS"), "365.2 days"),
    "undecoded": (("time", np.arange(60) * 3.0, {"units": "days since 1-1-1"}), "3 days"),
    "numbers": (np.arange(1950, 2010), "1"),
    "none": (None, "1 step"),
}


def run(train, test):
    model = train.sdeim.fit(5, 3, estimator=QUICK)
    return model, model.reconstruct(model.observe(test))


@pytest.fixture(scope="module")
def expected():
    return run(*split(FIELD))[1]


@pytest.mark.parametrize("kind", AXES)
def test_every_kind_of_time_gives_the_same_field(kind, expected):
    labels, cadence = AXES[kind]
    field = FIELD.drop_vars("time") if labels is None else FIELD.assign_coords(time=labels)
    train, test = split(field)
    model, result = run(train, test)
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-7)
    xr.testing.assert_equal(result.coords.to_dataset(), test.coords.to_dataset())
    if kind != "time zone":
        assert model.summary["cadence"] == cadence


@pytest.mark.parametrize("calendar", ["standard", "noleap", "all_leap"])
def test_months_are_even_steps(calendar, recwarn):
    field = FIELD.assign_coords(time=calendar_dates(calendar, "MS", "1990-01-01"))
    model, _ = run(*split(field))
    assert model.summary["cycles"] == ["year"]
    assert not [w for w in recwarn if "evenly" in str(w.message)]


@pytest.mark.parametrize("indexed", [True, False])
def test_unsorted_times_are_sorted(expected, indexed):
    rng = np.random.default_rng(0)
    field = (
        FIELD
        if indexed
        else FIELD.convert_calendar("noleap").rename(time="XTIME").swap_dims(XTIME="Time")
    )
    parts = split(field, field.dims[0])
    _, result = run(*(part[rng.permutation(len(part))].chunk(20) for part in parts))
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-7)


def test_text_stamps_are_dates():
    times = Times.of(xr.Coordinates({"t": ["2000-01-03", "2000-01-01T12:00"]}), "t", 2)
    assert (times.kind, times.values.tolist()) == ("dates", [2, 0.5])


def test_a_break_is_not_one_step():
    train, test = split(FIELD)
    broken = train.drop_isel(time=range(20, 25))
    result = run(broken, test)[1]
    xr.testing.assert_allclose(result, run(broken.reindex_like(train), test)[1], rtol=0, atol=1e-7)
    closed = run(broken.assign_coords(time=train.time[:43]), test)[1]
    assert abs(result - closed).max() > 1e-4


def test_a_duplicate_is_named():
    with pytest.raises(ValueError, match="duplicates, such as 2001-01-08.*drop_duplicates"):
        FIELD[[*range(20), 7]].sdeim.pod(3)


def test_a_missing_stamp_is_refused():
    with pytest.raises(ValueError, match="'time' is missing at position 4"):
        FIELD.assign_coords(time=DAYS.where(np.arange(60) != 4)).sdeim.pod(3)


@pytest.mark.parametrize(
    ("attrs", "periods"),
    [
        ({"units": "Hours since 1900-01-01", "calendar": "360_day"}, {"day": 24, "year": 8640}),
        ({"units": "months since 1960-01-01"}, {"year": 12}),
        ({"units": "s"}, {}),
    ],
)
def test_undecoded_times_know_their_cycles(attrs, periods):
    assert Times.of(xr.Coordinates({"t": ("t", [0, 1], attrs)}), "t", 2).periods == periods
