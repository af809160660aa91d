"""Small look-alikes of real archives, and any layout of the same numbers."""

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from synthetic import QUICK, anomalies, split, temperature

import xsdeim

N_STEPS = 40
CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


def archive(name, steps, **time_attrs):
    """A file's contents before decoding."""
    field = temperature(N_STEPS, 6, 7, land=False, dtype="f4").rename(name)
    return field.assign_coords(time=("time", steps, time_attrs)).to_dataset()


def add_bounds(dataset, name, half_width):
    dataset[f"{name}_bnds"] = (
        (name, "bnds"),
        dataset[name].values[:, None] + [-half_width, half_width],
    )
    dataset[name].attrs["bounds"] = f"{name}_bnds"
    return dataset


def era5():
    seconds, units = 1551398400 + 3600 * np.arange(N_STEPS), "seconds since 1970-01-01"
    dataset = archive("t2m", seconds, units=units, standard_name="forecast_reference_time")
    return dataset.isel(lat=slice(None, None, -1)).assign_coords(
        valid_time=("time", seconds, {"units": units, "standard_name": "time"}),
        number=((), 0, {"standard_name": "realization"}),
        step=np.timedelta64(0, "ns"),
    )


def giss():
    dataset = archive(
        "tas", np.arange(N_STEPS) + 0.5, units="days since 2046-1-1", calendar="noleap"
    )
    dataset = add_bounds(add_bounds(dataset, "time", 0.5), "lat", 3)
    dataset["lat_bnds"][:] = [0, 7e-310]
    return dataset.assign_coords(height=((), 2.0, {"axis": "Z"}))


def hadgem():
    dataset = archive(
        "tasmax", np.arange(N_STEPS), units="days since 2095-01-01", calendar="360_day"
    )
    dataset["tasmax"][:, 0, :2] = np.nan
    stamps = np.broadcast_to(np.arange(N_STEPS)[:, None, None, None], (N_STEPS, 3, 7, 6))
    dataset["time_vectors"] = ("time", "ts", "lon", "lat"), stamps.astype(float)
    return dataset.assign_coords(ts=np.full(3, np.nan))


def gfdl():
    units = "days since 1850-01-01"
    months = xr.date_range("1850", periods=N_STEPS, freq="MS", calendar="noleap", use_cftime=True)
    dataset = archive(
        "o3", cftime.date2num(months, units, "noleap"), units=units, calendar="noleap"
    )
    values = 1e-8 * (5 + anomalies(N_STEPS, (3, 6, 7))).astype("f4")
    values[:, 0, 0] = 1e20
    attrs = {"_FillValue": np.float32(1e20), "units": "mol mol-1", "cell_measures": "area: absent"}
    dataset["o3"] = ("time", "plev", "lat", "lon"), values, attrs
    dataset = dataset.assign_coords(plev=("plev", [1e5, 85e3, 5e4], {"axis": "Z"}))
    return add_bounds(add_bounds(dataset, "lat", 3.2), "lon", 2)


def canesm():
    dataset = archive("siconc", 30.0 * np.arange(N_STEPS), units="days since 2020-01-01")
    lat, lon = (each.values for each in xr.broadcast(dataset.lat, dataset.lon))
    dataset = dataset.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    dataset["siconc"][:, :2] = 0
    dataset["siconc"][:, 3, 3] = np.nan
    dataset["siconc"].attrs = {"units": "%", "cell_measures": "area: areacello"}
    area = np.where(dataset.siconc[0].isnull(), np.nan, 1e8 * lat)
    dataset["areacello"] = ("j", "i"), area, {"standard_name": "cell_area"}
    return dataset.assign_coords(
        j=np.arange(6),
        i=np.arange(7),
        latitude=(("j", "i"), lat + 0.1 * lon, {"standard_name": "latitude"}),
        longitude=(("j", "i"), (lon + 0.1 * lat) % 360, {"standard_name": "longitude"}),
        type=np.bytes_(b"sea_ice"),
    )


def ccsm():
    days = np.cumsum(np.resize([31.0, 28, 31, 30], N_STEPS))
    dataset = archive("TS", days, units="days since 0000-00-00 00:00:00", calendar="365_days")
    return dataset.assign(date=("time", 160101 + np.arange(N_STEPS)), gw=("lat", np.ones(6)))


def trefht():
    return archive(
        "TREFHT", 7437 + 11 / 12 + 365.0 * np.arange(N_STEPS), units="days since 1870-03-01"
    )


def a1b():
    hours, units = (
        8640.0 * np.arange(N_STEPS),
        {"units": "hours since 1970-01-01", "calendar": "360_day"},
    )
    dataset = add_bounds(archive("air_temperature", hours, **units), "time", 4320)
    dataset["air_temperature"].attrs["grid_mapping"] = "crs"
    dataset["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    return dataset.assign_coords(forecast_period=("time", hours.astype("i4"), {"units": "hours"}))


def ostia():
    hours, units = 730.0 * np.arange(N_STEPS), "hours since 2006-04-16"
    dataset = archive("surface_temperature", hours, units=units)
    dataset["surface_temperature"][:, 2:4, 2:5] = np.nan
    dataset = dataset.assign_coords(issued=("time", hours + 12, {"units": units, "bounds": "span"}))
    return dataset.assign(span=(("time", "bnds"), hours[:, None] + [0, 24]))


@pytest.mark.parametrize("as_dataset", [False, True], ids=["eager DataArray", "chunked Dataset"])
@pytest.mark.parametrize("make", [era5, giss, hadgem, gfdl, canesm, ccsm, trefht, a1b, ostia])
def test_archive_needs_no_clean_up(tmp_path, make, as_dataset, recwarn):
    source = make()
    name = next(iter(source.data_vars))
    source.to_netcdf(tmp_path / "in.nc")
    options = {"decode_times": make is not ccsm, "decode_coords": as_dataset or "all"}
    with xr.open_dataset(tmp_path / "in.nc", **options) as dataset:
        train, test = split(dataset.chunk(time=7) if as_dataset else dataset[name])
        recwarn.clear()
        model = train.sdeim.fit(8, 6, estimator=QUICK, weights="area")
        store = tmp_path / ("model.zarr" if as_dataset else "model.nc")
        model.save(store)
        readings = model.observe(test)
        result = xsdeim.open_model(store).reconstruct(readings)
        xr.testing.assert_identical(result, model.reconstruct(readings))
        result.to_netcdf(tmp_path / "out.nc")
        assert [str(w.message) for w in recwarn if issubclass(w.category, UserWarning)] == []
        truth, mean = (
            (test[name], train[name].mean("time")) if as_dataset else (test, train.mean("time"))
        )
        if as_dataset:
            assert [n for n in result.data_vars if "time" in result[n].dims] == [name]
            result = result[name]
        truth = truth.copy()
        for labels in truth.coords.variables.values():
            if "time" in labels.dims:
                labels.attrs.pop("bounds", None)  # Results have no bounds of their times.
        xr.testing.assert_identical(result.copy(data=truth.values), truth)
        assert ((result - truth) ** 2).sum() < 0.25 * ((mean - truth) ** 2).sum()
    with xr.open_dataset(tmp_path / "out.nc", decode_times=make is not ccsm) as written:
        xr.testing.assert_equal(written[name].variable, result.variable)
        np.testing.assert_array_equal(written.time, truth.time)


@given(
    order=st.permutations(["time", "z", "y", "x"]),
    chunks=st.fixed_dictionaries(
        {
            "time": st.integers(9, 40),
            "z": st.integers(1, 2),
            "y": st.integers(2, 4),
            "x": st.integers(3, 5),
        }
    ),
    masked=st.sets(st.integers(0, 39), max_size=20),
    calendar=st.sampled_from(CALENDARS),
    flipped=st.sets(st.sampled_from(["time", "y", "x"])),
)
def test_layout_and_calendar_do_not_change_the_result(order, chunks, masked, calendar, flipped):
    values = anomalies(N_STEPS, (2, 4, 5))
    values[(slice(None), *np.unravel_index(np.array(sorted(masked), int), (2, 4, 5)))] = np.nan
    coords = {"time": xr.date_range("2001-02-20", periods=N_STEPS), "y": range(4), "x": range(5)}
    plain = xr.DataArray(values, coords, ("time", "z", "y", "x"))
    dates = xr.date_range("2001-02-20", periods=N_STEPS, calendar=calendar, use_cftime=True)
    flips = dict.fromkeys(flipped, slice(None, None, -1))

    def run(train, test):
        model = train.sdeim.fit(5, 3, estimator=QUICK)
        return model.reconstruct(model.observe(test))

    expected = run(*split(plain))
    parts = split(plain.assign_coords(time=dates))
    result = run(*(part.isel(flips).transpose(*order).chunk(chunks) for part in parts))
    assert result.dims == tuple(order)
    result = result.sortby(["y", "x"]).transpose(*plain.dims)
    np.testing.assert_allclose(result, expected, atol=1e-7)
