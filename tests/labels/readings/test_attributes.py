"""Units, valid ranges and names, wherever readings state them."""

import io

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from synthetic import QUICK

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = {"station": ["A", "B"], "x": [2.0, 7.0]}
FIELD = xr.DataArray(
    280
    + np.random.default_rng(0).normal(size=(46, 1))
    + np.random.default_rng(1).normal(0, 0.3, (46, 10)),
    {"time": pd.date_range("2010", periods=46), "x": np.arange(10.0)},
    name="T",
    attrs={"units": "K"},
)


def fit(data):
    past, later = data.isel(time=slice(40)), data.isel(time=slice(40, None))
    model = past.sdeim.fit(4, sensors=SITES, estimator=QUICK)
    return model, model.observe(later)


@pytest.fixture(scope="module")
def fitted():
    return fit(FIELD)


def assert_same(model, given, plain):
    xr.testing.assert_allclose(model.reconstruct(given), model.reconstruct(plain), 0, 1e-6)


def celsius(readings):
    return (readings - 273.15).drop_attrs()


def long(readings, value="T"):
    return readings.to_series().rename(value).rename_axis(["date", "station"]).reset_index()


def with_second_line(table, line, **options):
    header, rest = table.to_csv(index=False).split("\n", 1)
    return pd.read_csv(io.StringIO(f"{header}\n{line}\n{rest}"), **options)


def wide(readings):
    return celsius(readings).to_pandas().reset_index()


def indexed(readings, spare=2):
    table = long(readings)
    numbers = np.append(table.station == "B", [-9] * spare)
    return xr.Dataset(
        {
            "t": ("obs", np.append(table["T"], [np.nan] * spare), readings.attrs),
            "date": ("obs", table.date.reindex(range(len(numbers))).values),
            "owner": ("obs", numbers, {"instance_dimension": "station", "_FillValue": -9}),
        },
        {"station": ["A", "B", ""], "x": ("station", [2.0, 7.0, np.nan])},
    )


FORMS = {
    "quantity": lambda r: r.copy(data=pint.UnitRegistry().Quantity(celsius(r).values, "degC")),
    "scalar coordinate": lambda r: celsius(r).assign_coords(Unit="deg C"),
    "variable": lambda r: celsius(r).to_dataset().assign(units=("sensor", ["°C", "degC"])),
    "variable for each station": lambda r: celsius(r).to_dataset("sensor").assign(units="degC"),
    "column": lambda r: wide(r).assign(Units="degC"),
    "row": lambda r: with_second_line(wide(r), ",degC,[°C]"),
    "row in the index": lambda r: with_second_line(wide(r), "units,degC,degC", index_col=0),
    "row of a long table": lambda r: with_second_line(long(celsius(r)), "UTC,,degree_C"),
    "second header": lambda r: with_second_line(wide(r), "UTC,degC,degC", header=[0, 1]),
    "ragged": lambda r: indexed(celsius(r)).assign(units=("station", ["degC", "degC", ""])),
    "column T": lambda r: long(r).astype({"date": str}),
    "column t": lambda r: long(r, "t").astype({"date": str}),
    "columns t and T": lambda r: long(r).astype({"date": str}).rename(columns={"date": "t"}),
    "region in the header": lambda r: (
        r.to_pandas().shift(1, "h").rename_axis("time (Europe/Oslo)").reset_index().iloc[:, ::-1]
    ),
    "region in a long table": lambda r: (
        long(r.assign_coords(time=r.time + pd.Timedelta("9h")))
        .astype({"date": str})
        .rename(columns={"date": "Date (Asia/Tokyo)"})
    ),
    "zone in the header": lambda r: (
        r.to_pandas().shift(2, "h").rename_axis("Date (UTC+2)").reset_index().astype(str)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(fitted, form):
    model, readings = fitted
    assert_same(model, FORMS[form](readings), readings)


def test_a_zone_in_mere_words_is_not_utc(fitted):
    model, readings = fitted
    table = readings.to_pandas().shift(1, "h")
    with pytest.raises(ValueError, match="'CET' does not settle.*tz_localize"):
        model.reconstruct(table.rename_axis("time (CET)"))
    with pytest.warns(UserWarning, match="'local time' for UTC"):
        model.reconstruct(table.rename_axis("local time"))
    assert_same(model, table.tz_localize("CET").rename_axis("time (CET)"), readings)


@pytest.mark.parametrize("decode", [lambda r: r, lambda r: xr.decode_cf(r.to_dataset())])
def test_undeclared_codes_in_packed_readings_are_outages(fitted, decode):
    model, readings = fitted
    packed = np.rint((readings - 280) * 1000).astype("i2")
    packed[3, 0] = -9999
    packed.attrs = {"scale_factor": 0.001, "add_offset": 280.0}
    with pytest.warns(UserWarning, match="'A'"):
        assert_same(
            model, decode(packed), (packed * 0.001 + 280).drop_attrs().where(packed > -9999)
        )


def test_the_order_of_variables_does_not_choose_the_time(fitted):
    model, readings = fitted
    stations = readings.rename(time="row").drop_vars("row").to_dataset()
    stamps = readings.time.values
    times = {"date": ("row", stamps), "timestamp": ("row", stamps + np.timedelta64(1, "D"))}
    for names in (list(times), list(times)[::-1]):
        assert_same(model, stations.assign({name: times[name] for name in names}), readings)


def test_units_that_change_are_refused(fitted):
    model, readings = fitted
    with pytest.raises(ValueError, match="units vary"):
        model.reconstruct(wide(readings).assign(units=["degC", "K"] * 3))


def test_each_station_keeps_its_attributes(fitted):
    model, readings = fitted
    stations = celsius(readings).to_dataset("sensor").copy(deep=True)
    stations["A"].attrs = {"units": "degC", "valid_max": 12}
    stations["B"].attrs = {"units": "degC"}
    stations["A"][2] = 13
    assert_same(model, stations, readings.where((readings.sensor == "B") | (stations["A"] < 13)))


@pytest.mark.parametrize("form", [lambda r: r, indexed])
@pytest.mark.parametrize(
    "attrs", [{"valid_range": [5500, 6500]}, {"valid_min": 275.0}, {"valid_min": 5500}]
)
def test_packed_readings_outside_their_range_are_outages(fitted, attrs, form):
    model, readings = fitted
    packed = np.rint((readings - 220) * 100).astype("i2")
    packed[3, 0] = 5400
    packed.attrs = attrs | {"scale_factor": 0.01, "add_offset": 220.0}
    assert_same(model, form(packed), (packed * 0.01 + 220).drop_attrs().where(packed > 5400))


def test_a_range_in_other_units_is_not_applied(fitted):
    model, readings = fitted
    with pytest.warns(UserWarning, match="Ignoring the readings' valid range, 200 to 330"):
        assert_same(
            model, celsius(readings).assign_attrs(units="C", valid_range=[200, 330]), readings
        )


def test_anomalies_take_no_offset():
    model, readings = fit((FIELD - 280).assign_attrs(units="K", long_name="Temperature anomaly"))
    assert_same(model, (readings * 1.8).drop_attrs().assign_attrs(units="degF"), readings)


def test_ragged_positions_are_checked(fitted):
    model, readings = fitted
    with pytest.warns(UserWarning, match=r"\['B'\] were taken at other sites"):
        model.reconstruct(indexed(readings).assign_coords(x=("station", [2.0, 4.0, np.nan])))


def test_a_ragged_array_that_was_cut_is_refused(fitted):
    model, readings = fitted
    with pytest.raises(ValueError, match="'owner' needs 2 entries along 'station'"):
        model.reconstruct(indexed(readings).isel(station=[0]))


def test_variables_named_like_stations():
    data = xr.Dataset({"a": FIELD, "b": FIELD.roll(x=3)})
    model, readings = fit(data)
    stations = data.isel(time=slice(40, None), x=[2, 7]).rename(x="station")
    stations = stations.assign_coords(station=["A", "B"])
    table = stations.to_dataframe()
    for given in (stations, table, table.unstack("station")):
        assert_same(model, given, readings)
    only_a = table.reset_index().query("station == 'A'")
    assert_same(model, only_a, readings.where(readings.x == 2))
