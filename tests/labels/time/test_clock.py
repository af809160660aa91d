"""Cadences, and breaks in a record."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, split, temperature

from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.numerics.steps import HORIZON

AXES = {
    "hours": xr.date_range("2001-01-01", periods=150, freq="h"),
    "month starts": xr.date_range("2001-01-01", periods=150, freq="MS"),
    "month ends": xr.date_range("2001-01-01", periods=150, freq="ME", calendar="noleap"),
    "years": xr.date_range("1850-01-01", periods=150, freq="YS"),
    "360 days": xr.date_range("2001-01-01", periods=150, calendar="360_day"),
    "numbers": np.arange(150, dtype="f4") * 0.1,
    "durations": pd.to_timedelta(6 * np.arange(150), "h"),
}


def fit(field, **options):
    return field.sdeim.fit(8, 3, estimator=QUICK, placement="variance", **options)


def intervals(stamps, present=None):
    times = Times.of(xr.Coordinates({"time": stamps}), "time", len(stamps))
    present = np.ones((1, len(stamps)), bool) if present is None else present
    return Clock.fit(times, present).training_schedule(times, present).intervals.tolist()


def test_a_summer_is_not_one_step_between_winters():
    months = xr.date_range("2001-01-01", periods=25, freq="MS")
    assert intervals(months[months.month.isin([12, 1, 2])])[1:] == [1, 10, 1, 1, 10, 1]
    days = xr.date_range("2001-02-27", "2001-12-02")
    assert intervals(days[days.month.isin([12, 2])])[1:] == [1, HORIZON + 1, 1]


def test_members_with_their_own_stamps_step_on_their_own():
    present = np.array([[1, 0, 1, 0, 1, 0], [0, 1, 0, 1, 0, 1]], bool)
    assert intervals([0, 0.5, 1, 1.5, 2, 2.5], present) == [HORIZON + 1, 1, 1] * 2


@pytest.mark.parametrize("axis", AXES)
def test_skipped_stamps_are_steps_without_readings(axis):
    train, test = split(temperature().assign_coords(time=AXES[axis]))
    model = fit(train)
    readings, kept = model.observe(test), np.r_[0:5, 6:10, 13:16, 24:30]
    skipped = model.reconstruct(readings[kept])
    silent = model.reconstruct(readings[kept].reindex_like(readings))
    assert silent.notnull().any(["lat", "lon"]).all()
    # The season of a skipped month is known only to a day or two.
    xr.testing.assert_allclose(
        skipped, silent[kept], rtol=0, atol=1e-2 if "month" in axis else 1e-6
    )
    closed_up = model.reconstruct(readings[kept].assign_coords(time=test.time[: len(kept)]))
    assert np.nanmax(abs(closed_up.values - skipped.values)) > 5e-2


def test_each_winter_starts_afresh():
    field = temperature(800)
    winters = field[field.time.dt.month.isin([12, 1])]
    model = fit(winters)
    readings = model.observe(winters)
    last = slice("2002-12", None)
    xr.testing.assert_allclose(
        model.reconstruct(readings).sel(time=last), model.reconstruct(readings.sel(time=last))
    )


@pytest.mark.parametrize(
    ("freq", "words"),
    [
        ("h", "1 hour"),
        ("12h", "12 hours"),
        ("36h", "1.5 days"),
        ("7D", "7 days"),
        ("MS", "28 days"),
    ],
)
def test_another_cadence_names_both(model, held_out, freq, words):
    times = xr.date_range("2002-01-01", periods=30, freq=freq)
    with pytest.raises(ValueError, match=f"{words} apart.*cadence of 1 day"):
        model.reconstruct(model.observe(held_out).assign_coords(time=times))


@pytest.mark.parametrize(("freq", "words"), [("h", "1 hour"), ("7D", "7 days")])
def test_one_odd_training_stamp_does_not_admit_every_cadence(train, freq, words):
    stamps = train.time.values.copy()
    stamps[50] += np.timedelta64(12, "h")
    with pytest.warns(UserWarning, match="not evenly spaced"):
        model = fit(train.assign_coords(time=stamps))
    times = xr.date_range("2002-01-01", periods=120, freq=freq)
    with pytest.raises(ValueError, match=f"{words} apart.*cadence of 1 day"):
        model.reconstruct(model.observe(train).assign_coords(time=times))


def test_times_of_another_kind_are_refused(model, held_out):
    with pytest.raises(ValueError, match="dates, and the readings have numbers"):
        model.reconstruct(model.observe(held_out).assign_coords(time=np.arange(30)))


@pytest.mark.parametrize("hours", [1, 12, 23])
def test_padded_members_are_rebuilt_as_if_alone(model, held_out, hours):
    first = model.observe(held_out[:12])
    second = model.observe(held_out[12:24])
    second["time"] = first.time.values + np.timedelta64(hours, "h")
    padded = xr.concat([first, second], "member", join="outer")
    field = model.reconstruct(padded)
    for member, alone in enumerate([first, second]):
        own = field[member].sel(time=alone.time)
        xr.testing.assert_allclose(own, model.reconstruct(alone))

    state, steps = None, []
    for step in range(padded.sizes["time"]):
        now, state = model.assimilate(padded.isel(time=[step]), state)
        steps.append(now)
    reported = padded.notnull().any("sensor")
    xr.testing.assert_allclose(xr.concat(steps, "time").where(reported), field.where(reported))
