"""Every form of readings gives the field that the plain form gives."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, split, temperature

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = {"station": ["Ålesund", "Buoy B", "007"], "lat": [58.3, 45, 35.1], "lon": [5, -21, 1]}


@pytest.fixture(scope="module")
def named(train):
    return train.sdeim.fit(8, sensors=SITES, estimator=QUICK)


@pytest.fixture(scope="module")
def readings(named, held_out):
    """With an outage and a skipped day, so that a form that loses its times gives another field."""
    readings = named.observe(held_out[:9]).drop_isel(time=4)
    readings[2, 1] = np.nan
    return readings


def wide(readings):
    return readings.to_pandas()


def long(readings):
    table = wide(readings).stack().dropna().rename("value").reset_index()
    return table.rename(columns={"sensor": "station"}).sample(frac=1, random_state=0)


def through_csv(table, index=True, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=index)), **options)


def time_series(readings):
    attrs = {"units": "degC", "ancillary_variables": "qc"}
    return xr.Dataset(
        {
            "water": (("station", "obs"), readings.values.T - 273.15, attrs),
            "qc": (("station", "obs"), np.ones(readings.shape[::-1])),
            "elevation": ("station", [1.0, 2.0, 3.0]),
            "Latitude": ("station", SITES["lat"]),
            "Longitude": ("station", np.mod(SITES["lon"], 360)),
            "code": ("station", np.char.encode(SITES["station"]), {"cf_role": "timeseries_id"}),
        },
        {"station": [1, 2, 3], "time": ("obs", readings.time.values)},
    )


def ragged(readings, contiguous):
    table = long(readings).sort_values("station")
    index, names = pd.factorize(table.station)
    link = ("obs", index, {"instance_dimension": "station"})
    if contiguous:
        link = ("station", np.bincount(index), {"sample_dimension": "obs"})
    return xr.Dataset(
        {"sst": ("obs", table.value), "link": link, "time": ("obs", table.time)},
        {"station_name": ("station", names.to_numpy(str))},
    )


def incomplete(readings):
    times = readings.time.broadcast_like(readings).where(readings.notnull())
    dims = ("obs", "station")
    return xr.DataArray(
        readings.values, {"station": SITES["station"], "time": (dims, times.values)}, dims
    )


FORMS = {
    "shuffled": lambda r: r.T[[2, 0, 1], [3, 0, 7, 1, 2, 6, 5, 4]],
    "other names": lambda r: r.rename(sensor="site", time="valid_time"),
    "text times": lambda r: r.assign_coords(time=r.time.dt.strftime("%Y-%m-%d")),
    "seconds": lambda r: r.assign_coords(time=r.time.values.astype("M8[s]")),
    "celsius": lambda r: (r - 273.15).assign_attrs(units="°C"),
    "fahrenheit": lambda r: (r * 1.8 - 459.67).assign_attrs(units="degF"),
    "fill value": lambda r: r.fillna(-999).assign_attrs(_FillValue=-999.0),
    "dask": lambda r: r.chunk(time=3),
    "dataset": lambda r: r.to_dataset(),
    "timeSeries": time_series,
    "contiguous ragged": lambda r: ragged(r, True),
    "indexed ragged": lambda r: ragged(r, False),
    "incomplete": incomplete,
    "a variable a station": lambda r: wide(r).to_xarray(),
    "wide": lambda r: wide(r).iloc[::-1, ::-1],
    "wide nullable": lambda r: wide(r).astype("Float64"),
    "wide zoned": lambda r: wide(r).tz_localize("UTC").tz_convert("Asia/Kolkata"),
    "wide periods": lambda r: wide(r).to_period("D"),
    "wide dates": lambda r: wide(r).set_axis(wide(r).index.date),
    "wide upper case": lambda r: wide(r).rename(columns=str.upper),
    "wide csv": lambda r: through_csv(wide(r)),
    "wide csv indexed": lambda r: through_csv(wide(r), index_col=0),
    "wide csv as text": lambda r: through_csv(wide(r), dtype=str, keep_default_na=False),
    "wide csv unnamed": lambda r: through_csv(wide(r).rename_axis(None)),
    "wide csv foreign": lambda r: through_csv(wide(r).rename_axis("Datum")),
    "wide csv zoned": lambda r: through_csv(wide(r).tz_localize("UTC").tz_convert("Etc/GMT+5")),
    "long": long,
    "long csv": lambda r: through_csv(long(r).replace("007", 7)),
    "long melted": lambda r: wide(r).rename_axis(columns=None).reset_index().melt("time"),
    "long series": lambda r: r.to_series(),
    "long with positions": lambda r: r.to_dataframe(),
    "long with instruments": lambda r: long(r).assign(sensor="thermistor", flag=1),
    "long with units": lambda r: long(r - 273.15).assign(Unit="degC"),
    "long with padded units": lambda r: long(r).assign(units=[" K"] + ["K"] * 22),
    "long with two units": lambda r: pd.concat(
        [long(r[:3]).assign(units="K"), long(r[3:] - 273.15).assign(units="degC")]
    ),
    "long with repeated rows": lambda r: pd.concat([long(r), long(r)[:5]]),
    "wide with a sunrise": lambda r: wide(r).assign(sunrise="06:30", date=wide(r).index.date),
    "wide indexed by hour": lambda r: wide(r).rename_axis("hour"),
    "long with a local time": lambda r: long(r).assign(local_time="01:00", hour=1),
    "long with lists": lambda r: long(r).assign(tags=[["a"]] * 23),
    "long with a parameter": lambda r: long(r).assign(parameter=lambda t: t.station + " air"),
    "long with a height": lambda r: long(r).rename(columns={"value": "temp [2m]"}),
    "named months": lambda r: wide(r).set_axis(wide(r).index.strftime("%d-%b-%Y")),
    "long utc": lambda r: long(r).rename(columns={"time": "Time (UTC)", "value": "temperature"}),
    "pivoted": lambda r: long(r).pivot(index="time", columns="station"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_field(named, readings, form):
    given = FORMS[form](readings)
    before = given.copy(deep=True)
    field = named.reconstruct(given)
    xr.testing.assert_allclose(field, named.reconstruct(readings), rtol=0, atol=1e-9)
    assert field.time.attrs == {"axis": "T"}
    assert given.equals(before)


@pytest.mark.parametrize(
    "form",
    [
        lambda r: r[0],
        lambda r: r[0].rename(time="valid_time"),
        lambda r: wide(r).iloc[0],
        lambda r: through_csv(wide(r)).iloc[0],
    ],
)
def test_one_step_keeps_its_time(named, readings, form):
    field = named.reconstruct(form(readings)).squeeze()
    xr.testing.assert_allclose(field, named.reconstruct(readings)[0])


def test_a_single_sensor_may_come_as_a_series(train, held_out):
    model = train.sdeim.fit(4, sensors={"name": "A", "lat": 50, "lon": -10}, estimator=QUICK)
    readings = model.observe(held_out)
    for form in (wide(readings)["A"], readings.sel(sensor="A")):
        xr.testing.assert_allclose(model.reconstruct(form), model.reconstruct(readings))


def test_labels_that_differ_only_in_case_or_zeros_stay_apart(train, held_out):
    model = train.sdeim.fit(8, sensors=SITES | {"station": ["a", "A", "01"]}, estimator=QUICK)
    readings = model.observe(held_out)
    xr.testing.assert_allclose(
        model.reconstruct(wide(readings).iloc[:, ::-1]), model.reconstruct(readings)
    )


def test_a_long_table_may_leave_a_dead_sensor_out(named, readings):
    dead = readings.where(readings.sensor != "007")
    xr.testing.assert_allclose(named.reconstruct(long(dead)), named.reconstruct(dead))


def test_unknown_stations_are_named_and_ignored(named, readings):
    with pytest.warns(UserWarning, match=r"does not know: \['Other'\]"):
        field = named.reconstruct(wide(readings).assign(Other=1.5, Third="broken"))
    xr.testing.assert_allclose(field, named.reconstruct(readings))


def test_wild_values_name_their_sensor(named, readings):
    with pytest.warns(UserWarning, match=r"\['Buoy B'\].*reads -999 at 2001-05-03"):
        named.reconstruct(readings.fillna(-999))
    with pytest.warns(UserWarning, match="Ålesund.*Check their units"):
        named.reconstruct(wide(readings) - 273.15)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda r: r[:, :2], r"lack the model's sensors \['007'\]"),
        (lambda r: r.drop_vars("sensor"), "no 'sensor' or 'station' labels"),
        (lambda r: r[:, [0, 1, 2, 2]], "duplicates of the sensor '007'"),
        (lambda r: r[[0, 1, 1]], "duplicates.*2001-05-02"),
        (lambda r: r[:0], "empty"),
        (lambda r: long(r)[:0], "nothing has arrived"),
        (lambda r: pd.DataFrame(), "nothing has arrived"),
        (lambda r: r.assign_attrs(units="m/s"), "'m/s'.*'K'"),
        (lambda r: r.fillna(np.inf), "finite.*'Buoy B'"),
        (lambda r: r.drop_vars("lat").expand_dims(lat=2), "grid's own 'lat'"),
        (lambda r: xr.Dataset({"a": r, "b": r}), r"which of \['a', 'b'\]"),
        (lambda r: pd.concat([long(r), long(r)[:1].assign(value=1)]), "and elsewhere"),
        (lambda r: long(r).drop(columns="time"), "time"),
        (lambda r: long(r).rename(columns={"value": "a"}).assign(b=1), "Name it 'value'"),
        (
            lambda r: long(r).assign(date="2001-05-01", time=pd.Timestamp("1900-01-01 06:00")),
            "several columns of times",
        ),
        (lambda r: long(r).assign(time="01/05/2001"), "could be 2001-05-01 or 2001-01-05"),
        (lambda r: wide(r)[:2].set_axis(["2001-05-01T00Z", "2001-05-02"]), "time zone"),
        (lambda r: wide(r).assign(**{"007": "warm"}), "column '007': 'warm' is not a number"),
    ],
)
def test_unclear_readings_are_refused(named, readings, form, message):
    with pytest.raises(ValueError, match=message):
        named.reconstruct(form(readings))


def test_a_bare_array_is_refused(named, readings):
    with pytest.raises(TypeError, match="with labels"):
        named.reconstruct(readings.values)


@pytest.mark.parametrize("form", [lambda r: r, xr.DataArray.to_dataset, xr.DataArray.to_dataframe])
@pytest.mark.parametrize("fixed", [None, SITES])
def test_readings_for_another_model_are_refused(train, held_out, form, fixed):
    basis = train.sdeim.pod(8)
    ours, theirs = (
        train.sdeim.fit(
            basis=basis, sensors=basis.place_sensors(4, allowed=half, fixed=fixed), estimator=QUICK
        )
        for half in (train.lat > 46, train.lat < 46)
    )
    with pytest.raises(ValueError, match="other sites.*another model"):
        ours.reconstruct(form(theirs.observe(held_out)))


def test_named_stations_are_not_matched_to_numbered_sensors_by_position(model, held_out):
    readings = model.observe(held_out).reset_coords(drop=True).rename(sensor="station")
    with pytest.raises(ValueError, match=r"they have \['a', 'b', 'c', 'd'\]"):
        model.reconstruct(readings.assign_coords(station_name=("station", list("abcd"))))


def test_a_station_that_has_moved_gives_a_warning(named, readings):
    named.reconstruct(readings.assign_coords(lat=("sensor", [58.3, 45, 35.1])))
    with pytest.warns(UserWarning, match=r"\['Buoy B'\] were taken at other sites"):
        named.reconstruct(readings.assign_coords(lat=("sensor", [58.3, 54, 35.1])))


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "julian"])
def test_text_times_are_read_in_the_model_calendar(calendar):
    times = xr.date_range("2000-11-01", periods=130, calendar=calendar, use_cftime=True)
    train, test = split(temperature(130).assign_coords(time=times))
    model = train.sdeim.fit(8, sensors=SITES, estimator=QUICK)
    readings = model.observe(test)
    expected = model.reconstruct(readings)
    zoned = wide(readings).set_axis(test.time.dt.strftime("%Y/%m/%d 02:00+02:00").values)
    for form in (through_csv(wide(readings)), through_csv(long(readings)), long(readings), zoned):
        xr.testing.assert_allclose(model.reconstruct(form), expected)
    with pytest.raises(ValueError, match=f"does not exist in the model's {calendar}"):
        model.reconstruct(wide(readings)[:1].set_axis(["2001-02-31"]))


@pytest.fixture(scope="module")
def data():
    wind = (temperature(60, seed=1) - 288).assign_attrs(units="m s-1")
    return xr.Dataset({"sst": temperature(60), "wind": wind})


@pytest.fixture(scope="module")
def both(data):
    return data.sdeim.fit(8, sensors=SITES, estimator=QUICK)


@pytest.fixture(scope="module")
def stations(data):
    where = pd.DataFrame(SITES).set_index("station").to_xarray()
    return data.isel(time=slice(6)).sel(lat=where.lat, lon=where.lon, method="nearest")


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s,
        lambda s: s.assign(wind=(s.wind * 3.6).assign_attrs(units="km/h")),
        lambda s: s.drop_attrs().to_dataarray(),
        lambda s: through_csv(s.to_dataframe()),
        lambda s: s.to_dataframe()[["sst", "wind"]].unstack(),
        lambda s: s.to_dataframe()[["sst", "wind"]].reset_index().melt(["time", "station"]),
    ],
)
def test_every_form_gives_the_same_fields(both, data, stations, form):
    expected = both.reconstruct(both.observe(data.isel(time=slice(6))))
    xr.testing.assert_allclose(both.reconstruct(form(stations)), expected)


def test_one_variable_is_never_taken_for_another(data, stations):
    sites = SITES | {"variable": ["sst", "wind", "sst"]}
    model = data.sdeim.fit(8, sensors=sites, estimator=QUICK)
    expected = model.reconstruct(model.observe(data.isel(time=slice(6))))
    xr.testing.assert_allclose(model.reconstruct(stations), expected)
    with pytest.raises(ValueError, match=r"lack the model's sensors \['Buoy B'\]"):
        model.reconstruct(stations.sst)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("\n", ",\n"),
        lambda text: text + ",,,\n\n",
        lambda text: text.replace(",,", ",n/a,").replace("2001-05-0", "2001/5/"),
        lambda text: text.replace("time", "Date").replace("Å", "A\u030a"),
    ],
)
def test_the_csv_recipe_reads_files_as_spreadsheets_save_them(named, readings, resave):
    file = io.BytesIO(resave(wide(readings).to_csv(lineterminator="\n")).encode())
    table = pd.read_csv(file, sep=None, engine="python", index_col=False, dtype=str)
    xr.testing.assert_allclose(named.reconstruct(table), named.reconstruct(readings))


def test_an_empty_row_of_a_filtered_frame_is_no_step(model, held_out):
    readings = model.observe(held_out[:6])
    frame = readings.to_pandas().reset_index().reindex(range(7)).drop(index=[1, 4])
    xr.testing.assert_allclose(model.reconstruct(frame), model.reconstruct(readings[[0, 2, 3, 5]]))
