"""One table of observations gives the same readings, points and sites on every route."""

import tempfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import QUICK, temperature

import xsdeim
from xsdeim.labels.points.sources import read_points
from xsdeim.labels.readings.reported_sites import sites_of_readings
from xsdeim.labels.time.coordinate import Times

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = pd.DataFrame(
    {"station": ["007", "Oslo [Blindern]", "B"], "lat": [58.0, 46, 34], "lon": [6.0, -22, 2]}
)
DAYS = pd.date_range("2002-08-11", periods=5)


@pytest.fixture(scope="module")
def daily(train):
    return train.sdeim.fit(8, sensors=SITES, estimator=QUICK)


@pytest.fixture(scope="module")
def hourly():
    field = temperature(60).assign_coords(time=pd.date_range("2002", periods=60, freq="h"))
    return field.sdeim.fit(8, sensors=SITES, estimator=QUICK)


def observations(times, seed=0):
    """A long table in kelvin, with some gaps after its first step."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"time": times}).merge(SITES, "cross")
    table["sst"] = np.round(288 + rng.normal(size=len(table)), 2)
    table.loc[(rng.random(len(table)) < 0.2) & (table.index > 2), "sst"] = np.nan
    return table


def timed(table, stamps):
    return pd.concat([table.drop(columns="time"), pd.DataFrame(stamps)], axis=1)


def later(table, hours):
    return table.time + pd.Timedelta(hours=hours)


TIMES = {
    "parsed": lambda t: t,
    "day first": lambda t: timed(t, {"Datum": t.time.dt.strftime("%d.%m.%Y %H:%M")}),
    "offset": lambda t: timed(t, {"time": later(t, 2).dt.strftime("%Y-%m-%dT%H:%M+02:00")}),
    "zone in the heading": lambda t: timed(t, {"Time (UTC-6)": later(t, -6)}),
    "region in the heading": lambda t: timed(t, {"time (Europe/Oslo)": later(t, 2)}),
    "date and hour": lambda t: timed(t, {"date": t.time.dt.normalize(), "hour": t.time.dt.hour}),
    "parts": lambda t: timed(
        t, {part: getattr(t.time.dt, part) for part in ("year", "month", "day", "hour")}
    ),
}
VALUES = {
    "named": lambda t: t,
    "value": lambda t: t.rename(columns={"sst": "value"}).assign(elevation=12.0),
    "units in the heading": lambda t: t.assign(**{"sst (degree_C)": t.pop("sst") - 273.15}),
    "units in a column": lambda t: t.assign(sst=t.sst * 1.8 - 459.67, unit="degF"),
    "M for missing": lambda t: t.assign(sst=t.sst.astype(object).where(t.sst.notna(), "M")),
    "an element": lambda t: t.rename(columns={"sst": "value"}).assign(element="sst"),
}
HEADINGS = [
    {},
    {"station": "stn", "lat": "Latitude", "lon": "Longitude"},
    {
        "station": "STATIONS_ID",
        "lat": "latitude (degrees_north)",
        "lon": "longitude (degrees_east)",
    },
]


def routes(table, folder):
    table.to_csv(plain := Path(folder, "a.csv"), index=False)
    table.to_csv(foreign := Path(folder, "b.csv"), index=False, sep=";")
    return table, table.to_dict("list"), pd.read_csv(plain, dtype=str), plain, foreign


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    times=st.sampled_from(list(TIMES)),
    values=st.sampled_from(list(VALUES)),
    headings=st.sampled_from(HEADINGS),
)
def test_every_route_gives_the_table(hourly, seed, times, values, headings):
    steps = pd.date_range("2002-08-13 21:00", periods=5, freq="h")
    plain, network = observations(steps, seed), hourly._contents.network
    expected = plain.sst.to_numpy().reshape(5, 3)
    rows, sensors = np.nonzero(~np.isnan(expected))
    table = VALUES[values](TIMES[times](plain.copy())).rename(columns=headings)
    with tempfile.TemporaryDirectory() as folder:
        for source in routes(table, folder):
            readings = network.read(source)
            np.testing.assert_allclose(readings.values, expected)
            np.testing.assert_array_equal(readings.coords["time"], steps)
            points = read_points(network.grid, network.clock, source)
            np.testing.assert_allclose(points.values, expected[rows, sensors])
            np.testing.assert_array_equal(points.cells, network.cells[sensors])
            np.testing.assert_array_equal(points.coords["time"][points.rows], steps[rows])
            sites = sites_of_readings(network.grid, Times.of(readings.coords, "time", 5), source)
            assert sites[["sensor", "lat", "lon"]].values.tolist() == SITES.values.tolist()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Sydney", "America/Denver"])
def test_local_midnights_and_plain_dates_name_their_days(daily, zone, tmp_path):
    table, network = observations(DAYS), daily._contents.network
    table.to_csv(dates := tmp_path / "dates.csv", index=False)
    local = table.assign(time=table.time.dt.tz_localize(zone))
    for source in (*routes(local, tmp_path), xsdeim.open_readings(dates, timezone=zone)):
        np.testing.assert_array_equal(network.read(source).coords["time"], DAYS)


def test_a_local_midnight_is_an_instant_to_an_hourly_model(hourly):
    table = observations(DAYS[:1].tz_localize("Europe/Berlin"))
    assert hourly.reconstruct(table).time == np.datetime64("2002-08-10T22")


def test_a_station_that_a_long_file_lacks_is_out(daily, tmp_path):
    table = observations(DAYS)
    table[table.station != "B"].to_csv(path := tmp_path / "a.csv", index=False)
    expected = daily.reconstruct(table.assign(sst=table.sst.where(table.station != "B")))
    for source in (path, xsdeim.open_readings(path)):
        xr.testing.assert_allclose(daily.reconstruct(source), expected)


def test_brackets_in_a_sensors_name_are_no_units(daily, tmp_path):
    wide = observations(DAYS).pivot(index="time", columns="station", values="sst")
    wide.to_csv(path := tmp_path / "a.csv")
    xr.testing.assert_allclose(daily.reconstruct(path), daily.reconstruct(wide))


def test_a_full_stop_after_a_name_makes_no_other_station(daily, tmp_path):
    table = observations(DAYS)
    typed = table.assign(station=table.station.replace("B", "B."))
    for source in routes(typed, tmp_path):
        xr.testing.assert_allclose(daily.reconstruct(source), daily.reconstruct(table))


def test_unknown_stations_add_no_steps(daily):
    table = observations(DAYS)
    other = table[:1].assign(station="other", time=pd.Timestamp("2200"))
    with pytest.warns(UserWarning, match="does not know.*other"):
        field = daily.reconstruct(pd.concat([table, other]))
    xr.testing.assert_allclose(field, daily.reconstruct(table))


def test_a_station_that_moves_is_reported_on_every_route(daily, tmp_path):
    table = observations(DAYS)
    table.loc[12, "lat"] = 40
    for source in routes(table, tmp_path):
        with pytest.warns(UserWarning, match="more than a degree"):
            daily.reconstruct(source)
    table[:12].to_csv(tmp_path / "1.txt", index=False)
    table[12:].to_csv(tmp_path / "2.txt", index=False)
    with pytest.warns(UserWarning, match="'007' is more than a degree"):
        xsdeim.open_readings(tmp_path / "*.txt")


@pytest.mark.parametrize(("spacing", "is_reported"), [(0.1, True), (2, False)])
def test_how_far_a_station_may_move_follows_the_grid(spacing, is_reported, tmp_path):
    field = temperature(40, land=False)
    field = field.assign_coords(lat=45 + spacing * np.arange(9), lon=spacing * np.arange(12))
    model = field.sdeim.fit(3, sensors={"station": ["A"], "lat": [45], "lon": [0]}, estimator=QUICK)
    table = pd.DataFrame({"time": DAYS[:2], "station": "A", "lat": 45, "lon": [0, 0.9], "sst": 288})
    table.to_csv(tmp_path / "moved.csv", index=False)
    for readings in (table, xsdeim.open_readings(tmp_path / "moved.csv")):
        with pytest.warns(UserWarning, match="more than a cell") if is_reported else nullcontext():
            model.reconstruct(readings)


def test_where_keeps_rows(tmp_path):
    table = observations(DAYS).fillna(280).assign(Q_FLAG=["X", None, None] * 5, code=[1, 1, 2] * 5)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    cube = table.set_index(["time", "station"])[["sst", "code"]].to_xarray()
    cube.to_netcdf(tmp_path / "a.nc")
    readings = xsdeim.open_readings(path, value="sst", where={"Q_FLAG": ["", None], "code": "1"})
    assert readings.station.values.tolist() == ["Oslo [Blindern]"]
    np.testing.assert_array_equal(readings[:, 0], table.sst[1::3])
    readings = xsdeim.open_readings(tmp_path / "a.nc", value="sst", where={"code": [2]})
    np.testing.assert_array_equal(readings, cube.sst.where(cube.code == 2))
    assert xsdeim.open_readings(path, value="sst", where={"code": 3}).shape == (0, 0)
    with pytest.raises(ValueError, match="no column 'flag' for where="):
        xsdeim.open_readings(path, where={"flag": 0})


def test_an_elevation_is_never_taken_for_the_values(daily, tmp_path):
    table = observations(DAYS).drop(columns="sst").assign(elevation=np.arange(15.0))
    for source in routes(table, tmp_path):
        with pytest.raises(ValueError, match="no column of readings"):
            daily.reconstruct(source)
        with pytest.raises(ValueError, match="points' values"):
            daily.reconstruct(points=source)


def test_time_bounds_count_in_files_and_for_points(tmp_path):
    edges = pd.date_range("2000", periods=65, freq="MS")
    record = temperature(64).assign_coords(time=edges[:-1] + pd.Timedelta(days=15)).to_dataset()
    record["time_bnds"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    record.time.attrs["bounds"] = "time_bnds"
    model = record.isel(time=slice(60)).sdeim.fit(8, sensors=SITES, estimator=QUICK)
    middles = observations(record.time.values[60:]).fillna(288)
    at_ends = middles.set_index(["time", "station"]).sst.to_xarray().to_dataset()
    at_ends.coords.update(SITES.set_index("station").to_xarray().reindex_like(at_ends))
    at_ends.coords["time"] = "time", edges[61:], {"bounds": "time_bnds"}
    at_ends["time_bnds"] = ("time", "nv"), record.time_bnds.values[60:]
    at_ends.to_netcdf(
        path := tmp_path / "a.nc", encoding={"time": {"units": "days since 2000-1-1"}}
    )
    for source in (path, xsdeim.open_readings(path)):
        np.testing.assert_allclose(model.reconstruct(source).sst, model.reconstruct(middles).sst)
    xr.testing.assert_allclose(model.reconstruct(points=path), model.reconstruct(points=middles))


@pytest.mark.parametrize("headings", HEADINGS)
def test_a_list_of_sites_is_the_same_in_a_frame_and_in_a_file(train, daily, headings, tmp_path):
    sites = SITES.assign(lon=["6 E", "22°W", "2,0"]).rename(columns=headings)
    sites.to_csv(path := tmp_path / "sites.csv", index=False)
    for source in (sites, path):
        model = train.sdeim.fit(basis=daily.basis, sensors=source, estimator=QUICK)
        xr.testing.assert_equal(model.sensors, daily.sensors)


def rain_model(units):
    field = (temperature(60) - 268).assign_attrs(units=units, cell_methods="time: sum")
    return field.sdeim.fit(8, sensors=SITES, estimator=QUICK)


def hours_of_rain(first, units):
    coords = {"time": pd.date_range(first, periods=48, freq="h"), "station": SITES.station.tolist()}
    return xr.DataArray(np.ones((48, 3)), coords, name="sst", attrs={"units": units})


def test_hourly_rates_give_the_days_rate():
    days = rain_model("mm/day").resample(hours_of_rain("2002-03-01", "mm/h"), how="sum")
    np.testing.assert_allclose(days, np.full((2, 3), 24))


def test_totals_stamped_at_their_end_are_summed_by_their_bounds():
    hours = hours_of_rain("2002-03-01T01", "mm").to_dataset()
    hours.sst[23] = 11
    ends = hours.time.values
    hours["time_bnds"] = ("time", "nv"), np.column_stack([ends - np.timedelta64(1, "h"), ends])
    assert rain_model("mm").resample(hours, how="sum")[:, 0].values.tolist() == [34, 24]


def test_a_file_with_only_a_header_means_that_nothing_arrived(tmp_path):
    table = observations(DAYS)
    table[:0].to_csv(empty := tmp_path / "empty.csv", index=False)
    table.to_csv(full := tmp_path / "full.csv", index=False)
    assert xsdeim.open_readings(empty).sizes == {"time": 0, "station": 0}
    xr.testing.assert_identical(xsdeim.open_readings([empty, full]), xsdeim.open_readings(full))


def test_names_stand_in_for_a_header_and_tell_a_trace_of_rain(tmp_path):
    (path := tmp_path / "a.csv").write_text("A,2020-01-01,1.5\nA,2020-01-02,T\n")
    readings = xsdeim.open_readings(path, names=["station", "date", "rain [mm]"])
    assert (readings.values.tolist(), readings.units) == ([[1.5], [0]], "mm")


def test_a_numbered_step_is_not_dated_by_a_year_beside_it():
    model = temperature(60).drop_vars("time").sdeim.fit(8, sensors=SITES, estimator=QUICK)
    table = observations([3, 4])
    xr.testing.assert_equal(model.reconstruct(table.assign(year=2020)), model.reconstruct(table))


def test_forecasts_count_at_their_valid_time_on_every_route(hourly, tmp_path):
    steps = pd.date_range("2002-08-13 21:00", periods=5, freq="h")
    table, network = observations(steps).fillna(288), hourly._contents.network
    run = table.set_index(["time", "station"]).sst.to_xarray().rename(time="step")
    run.coords.update(SITES.set_index("station").to_xarray().reindex_like(run))
    start = pd.Timestamp("2002-08-13")
    run = run.assign_coords(step=steps - start, time=start, valid_time=("step", steps))
    run.to_netcdf(path := tmp_path / "run.nc")
    for source in (run, path, xsdeim.open_readings(path), run.to_dataframe()):
        np.testing.assert_array_equal(network.read(source).coords["time"], steps)
        np.testing.assert_allclose(network.read(source).values.ravel(), table.sst)
        points = read_points(network.grid, network.clock, source)
        np.testing.assert_array_equal(points.coords["time"], steps)


def test_the_sensors_keep_the_elevation_that_readings_give(train, daily, tmp_path):
    table = daily.observe(train).to_series().rename_axis(["time", "station"]).reset_index()
    table = table.merge(SITES.assign(**{"Elevation (ft)": [10.0, 20, 30]}))
    table.to_csv(path := tmp_path / "a.csv", index=False)
    for source in (table, path):
        heights = train.sdeim.fit(
            basis=daily.basis, readings=source, estimator=QUICK
        ).sensors.elevation
        assert (heights.values.tolist(), heights.units) == ([10, 20, 30], "ft")


def test_an_empty_row_of_a_table_without_times_is_an_outage():
    model = temperature(60).drop_vars("time").sdeim.fit(8, sensors=SITES, estimator=QUICK)
    values = [[288.0, 289, 287], [np.nan] * 3, [287, 288, 289]]
    readings = model._contents.network.read(pd.DataFrame(values, columns=SITES.station))
    np.testing.assert_array_equal(readings.values, values)


def test_a_column_of_zones_does_not_move_parsed_times_silently(hourly):
    table = observations(pd.date_range("2002-08-13 21:00", periods=2, freq="h"))
    with pytest.warns(UserWarning, match="Ignoring the column 'timezone'"):
        field = hourly.reconstruct(table.assign(timezone="Europe/Oslo"))
    xr.testing.assert_equal(field, hourly.reconstruct(table))


def test_text_in_rows_that_are_not_used_is_no_fault(daily):
    table = observations(DAYS).assign(variable="sst").rename(columns={"sst": "value"})
    mixed = pd.concat([table, table.assign(variable="state", value="ok")])
    xr.testing.assert_allclose(daily.reconstruct(mixed), daily.reconstruct(table))


def test_readings_of_another_variable_are_named(daily):
    with pytest.warns(UserWarning, match="'salinity' for the model's 'sst'"):
        daily.reconstruct(observations(DAYS).assign(variable="salinity"))


def test_levels_named_by_text_stay_text(train):
    field = xr.concat([train, train + 1], pd.Index(["500", "850"], name="level", dtype=object))
    sites = SITES.assign(level=["850", "500", "850"])
    model = field.sdeim.fit(8, sensors=sites, estimator=QUICK)
    assert model.sensors.level.values.tolist() == ["850", "500", "850"]
    table = observations(DAYS).assign(level=list(sites.level) * 5)
    wide = table.pivot(index="time", columns="station", values="sst")
    xr.testing.assert_allclose(model.reconstruct(table), model.reconstruct(wide))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2002", periods=60),
        pd.date_range("2002", periods=60, freq="MS"),
        xr.date_range("2002", periods=60, calendar="360_day", use_cftime=True),
        pd.to_timedelta(np.arange(60), "h"),
        np.arange(60) / 2,
        None,
    ],
    ids=["days", "months", "360_day", "durations", "numbers", "steps"],
)
def test_a_stream_stays_where_it_is_if_nothing_arrived(tmp_path, times):
    field = temperature(60).drop_vars("time")
    field = field if times is None else field.assign_coords(time=times)
    model = field[:58].sdeim.fit(8, sensors=SITES, estimator=QUICK)
    before, state = model.assimilate(model.observe(field[58:]), model.warm_state)
    (path := tmp_path / "empty.csv").write_text("time,station,sst\n")
    for nothing in (path, xsdeim.open_readings(path), pd.read_csv(path)):
        none, after = model.assimilate(nothing, state)
        assert after is state
        xr.testing.assert_identical(xr.concat([before, none], "time"), before)
        assert none.dtype == before.dtype
    with pytest.raises(ValueError, match="nothing has arrived"):
        model.assimilate(path)


def test_runs_that_overlap_are_refused_as_readings_and_as_points(daily):
    leads = pd.to_timedelta([0, 1], "D")
    runs = xr.DataArray(
        np.full((3, 2, 3), 288.0),
        {"init_time": DAYS[:3], "step": leads, "station": SITES.station.to_numpy(str)},
        ("init_time", "step", "station"),
    ).assign_coords(lat=("station", SITES.lat), lon=("station", SITES.lon))
    for route in ("readings", "points"):
        with pytest.raises(ValueError, match=r"vary along 'step'.*Select one"):
            daily.reconstruct(**{route: runs})
        field = daily.reconstruct(**{route: runs.isel(init_time=[0, 2])})
        assert field.indexes["time"].equals(DAYS[:4])


def test_a_ragged_dataset_is_read_as_its_table_is():
    wind = (temperature(60, seed=1) - 288).assign_attrs(units="m s-1")
    data = xr.Dataset({"sst": temperature(60), "wind": wind})
    model = data.sdeim.fit(8, sensors=SITES, estimator=QUICK)
    table = observations(DAYS).assign(wind=0.5).query("station != 'B'").reset_index(drop=True)
    xr.testing.assert_allclose(model.reconstruct(table.to_xarray()), model.reconstruct(table))
    table.loc[len(table) - 1, "lat"] += 5
    for form in (table, table.to_xarray()):
        with pytest.warns(UserWarning, match="is more than a degree"):
            model.reconstruct(form)


def test_numbers_as_text_are_read_alike_in_readings_and_points(daily):
    table = observations(DAYS).set_index(["time", "station"]).to_xarray()
    table = table.assign_coords(lat=table.lat[0].variable, lon=table.lon[0].variable)
    text = table.sst.astype(str).where(table.sst.notnull(), "n/a")
    xr.testing.assert_allclose(daily.reconstruct(text), daily.reconstruct(table.sst))
    with pytest.raises(ValueError, match="Sensor 'B': 'warm' is not a number"):
        daily.reconstruct(text.where(text.station != "B", "warm"))
    points = table.assign_coords(lat=table.lat.astype(str))
    xr.testing.assert_allclose(daily.reconstruct(points=points), daily.reconstruct(points=table))
    with pytest.raises(ValueError, match="The points' 'lat': 'north' is not a number"):
        daily.reconstruct(points=points.assign_coords(lat=points.lat.where(False, "north")))
