"""Every form of the same observations gives the same cells, steps and values."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from grids_for_networks import GRIDS, haversine
from hypothesis import given
from hypothesis import strategies as st
from synthetic import QUICK, random_points

from xsdeim.labels.points.sources import read_points


@pytest.fixture(scope="module")
def truth(held_out):
    return held_out[:3]


@pytest.fixture(scope="module")
def table(truth):
    return random_points(truth, 4)


def parsed(model, points):
    network = model._contents.network
    found = read_points(network.grid, network.clock, points)
    times = np.atleast_1d(found.coords["time"].values)[found.rows]
    columns = {"time": times, "cell": found.cells, "value": found.values, "noise": found.noise}
    return pd.DataFrame(columns).sort_values(["time", "cell"], ignore_index=True)


def assert_same(model, points, table):
    pd.testing.assert_frame_equal(parsed(model, points), parsed(model, table), check_dtype=False)


def cf_point(table):
    data = xr.Dataset({name: ("obs", table[name].values) for name in table})
    data = data.rename(value="temp", lat="Y", lon="X", time="when").set_coords(["X", "Y", "when"])
    data.Y.attrs["units"], data.X.attrs["units"] = "degrees_north", "degrees_east"
    return data.assign_attrs(featureType="point")


def contiguous(table):
    counts = ("trajectory", [5, 7], {"sample_dimension": "obs"})
    return cf_point(table).assign(rowSize=counts, drogue=("trajectory", [15.0, 15.0]))


def indexed(table):
    owners = ("obs", np.arange(12) % 2, {"instance_dimension": "trajectory"})
    return cf_point(table).assign(owner=owners).assign_coords(trajectory=["a", "b"])


def profiles(table):
    """Times are held once for each profile."""
    counts = ("profile", [4, 4, 4], {"sample_dimension": "obs"})
    return cf_point(table).assign(n=counts).assign_coords(when=("profile", table.time.unique()))


def padded(table):
    rows = table.reindex(range(14))
    return xr.Dataset({n: (("trajectory", "obs"), rows[n].values.reshape(2, 7)) for n in rows})


def in_celsius(data):
    return (data - 273.15).assign_attrs(units="degC")


def celsius_table(table):
    table = table.assign(value=table.value - 273.15)
    table.attrs["units"] = "degC"
    return table


def argo(table):
    """One float's track: a scalar id, and the time and position of each profile."""
    data = cf_point(table).rename(X="lon", Y="lat", when="time")
    data["temp"] = in_celsius(data.temp).assign_attrs(standard_name="sea_water_temperature")
    data.coords["trajectory"] = (), "5900001", {"cf_role": "trajectory_id"}
    return data.assign_attrs(featureType="trajectory")


def with_rejected(table, **column):
    return pd.concat([table, table[:1].assign(**column)], ignore_index=True)


def packed(table):
    data = cf_point(table)
    return data.assign_coords(
        Y=(10 * data.Y).astype("i2").assign_attrs(data.Y.attrs, scale_factor=0.1)
    )


def with_platform_position(table):
    """A satellite's own latitude comes first, and the values name the one that is theirs."""
    data = cf_point(table).reset_coords()
    data = xr.Dataset({"A": (data.Y * 0).assign_attrs(data.Y.attrs), **data})
    data.temp.attrs["coordinates"] = "when Y X"
    return data


TABLES = {
    "Argo": argo,
    "Argo without coordinates": lambda t: argo(t).reset_coords(),
    "CF packed positions": packed,
    "CF two latitudes": with_platform_position,
    "CF valid range": lambda t: cf_point(with_rejected(t, value=292)).assign(
        temp=lambda data: data.temp.assign_attrs(valid_max=291.9)
    ),
    "CF ancillary": lambda t: cf_point(t).assign(
        temp=lambda data: data.temp.assign_attrs(ancillary_variables="n"), n=("obs", range(12))
    ),
    "dict of arrays": lambda t: dict(argo(t).reset_coords().data_vars),
    "units in a heading": lambda t: t.assign(value=t.value - 273.15).rename(
        columns={"value": "SST (degC)", "lat": "lat [deg]"}
    ),
    "zone in a heading": lambda t: t.assign(time=t.time - pd.Timedelta(hours=8)).rename(
        columns={"time": "Time (UTC-8)"}
    ),
    "dict": lambda t: t.to_dict("list"),
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "time index": lambda t: t.set_index("time").rename_axis(None),
    "multi-index": lambda t: t.set_index(["time", "lat", "lon"]),
    "series": lambda t: t.set_index(["time", "lat", "lon"])["value"],
    "other names": lambda t: t.set_axis(["Date", "Latitude", "LONGITUDE", "SST"], axis=1),
    "one column left": lambda t: t.rename(columns={"value": "wtmp"}).assign(platform=7),
    "text": lambda t: t.astype(str),
    "zone": lambda t: t.assign(time=t.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "nullable": lambda t: t.convert_dtypes(),
    "0 to 360": lambda t: t.assign(lon=t.lon % 360),
    "off centre": lambda t: t.assign(lat=t.lat + 1.2, lon=t.lon - 1.2),
    "NaN rows": lambda t: pd.concat([t, t.assign(value=np.nan)]),
    "units column": lambda t: t.assign(value=t.value - 273.15, units="degC"),
    "units attribute": celsius_table,
    "CF point": cf_point,
    "CF units": lambda t: in_celsius(cf_point(t).temp),
    "CF lazy": lambda t: cf_point(t).chunk(obs=5),
    "CF undecoded": lambda t: cf_point(t).assign_coords(
        when=("obs", (t.time - pd.Timestamp("2001")).dt.days, {"units": "days since 2001-01-01"})
    ),
    "contiguous": contiguous,
    "indexed": indexed,
    "profiles": profiles,
    "padded": padded,
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(model, table, form):
    assert_same(model, TABLES[form](table), table)


FIELDS = {
    "on the grid": lambda f: f,
    "dataset": lambda f: f.to_dataset(),
    "unnamed": lambda f: f.rename(None),
    "reordered": lambda f: f[::-1, ::-1].transpose("lon", "time", "lat"),
    "lazy": lambda f: f.chunk(time=1),
    "units": in_celsius,
    "cropped": lambda f: f.dropna("lon", how="all").dropna("lat", how="all"),
    "shifted": lambda f: f.assign_coords(lat=f.lat + 1, lon=f.lon - 1),
    "finer": lambda f: f.reindex(lat=np.arange(30, 63.0)).rename(lat="latitude"),
}


@pytest.mark.parametrize("form", FIELDS)
def test_fields_with_gaps(model, truth, table, form):
    gappy = table.set_index(["time", "lat", "lon"]).value.to_xarray().reindex_like(truth)
    assert_same(model, FIELDS[form](gappy.rename("sst")), table)


def test_paths(model, truth, table, tmp_path):
    in_units = table.assign(value=table.value - 273.15).rename(columns={"value": "SST (degC)"})
    in_units.assign(ship="Polarstern").to_csv(tmp_path / "ships.csv", index=False)
    table.assign(noise=0.5).to_csv(tmp_path / "noisy.csv.gz", index=False, sep=";")
    contiguous(table).to_netcdf(tmp_path / "floats.nc")
    truth.to_netcdf(tmp_path / "image.nc")
    assert_same(model, tmp_path / "ships.csv", table)
    assert_same(model, tmp_path / "noisy.csv.gz", table.assign(noise=0.5))
    assert_same(model, str(tmp_path / "floats.nc"), table)
    assert_same(model, tmp_path / "image.nc", truth)
    with pytest.raises(FileNotFoundError):
        parsed(model, tmp_path / "absent.csv")


def test_a_float_goes_in_as_it_is_stored(model, truth, tmp_path):
    """Its profiles come at any hour and between the cells, and skip a step."""
    table = random_points(truth[[0, 2]], 1)
    adrift = table.assign(time=table.time + pd.Timedelta("7h13min"), lon=(table.lon + 0.7) % 360)
    argo(adrift).to_netcdf(tmp_path / "float.nc", encoding={"temp": {"dtype": "f4"}})
    expected = model.reconstruct(points=table)
    for points in (tmp_path / "float.nc", xr.load_dataset(tmp_path / "float.nc")):
        xr.testing.assert_allclose(model.reconstruct(points=points), expected, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(expected.time, truth.time)


def test_pint_quantities_keep_their_units(model, table):
    data = argo(table)
    quantity = pint.UnitRegistry().Quantity(data.temp.values, "degC")
    assert_same(model, data.assign(temp=("obs", quantity)), table)


def test_a_fill_code_is_no_longitude(model, table):
    assert parsed(model, table[:1].assign(lon=9999 + 81)).cell.item() == -1


@pytest.mark.filterwarnings("error::UserWarning")
def test_profiles_are_not_averaged_silently(model, table):
    assert_same(model, table.assign(depth=np.arange(12.0)), table)
    with pytest.warns(UserWarning, match="profiles along 'depth'"):
        parsed(model, pd.concat([table.assign(depth=depth) for depth in (0, 50)]))


def test_noise_may_have_units_of_its_own(model, truth, table):
    for data in (argo(table), truth.to_dataset()):
        stated = data.assign(noise=((), 500, {"units": "mK"}))
        np.testing.assert_allclose(parsed(model, stated).noise, 0.5)


def test_noise_is_converted_without_the_offset(model, truth, table):
    fahrenheit = table.assign(value=table.value * 1.8 - 459.67, noise=0.9, units="degF")
    assert_same(model, fahrenheit, table.assign(noise=0.5))
    field = (truth * 1.8 - 459.67).assign_attrs(units="degF").to_dataset().assign(noise=0.9)
    np.testing.assert_allclose(parsed(model, field).noise, 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="time"), "no times"),
        (
            lambda t: t.rename(columns={"time": "seen"}).assign(sent=t.time),
            "several columns of times",
        ),
        (lambda t: pd.concat([t, t.value], axis=1), "several columns named 'value'"),
        (lambda t: t.to_dict("list") | {"lat": [40, 50]}, "same length"),
        (lambda t: t.drop(columns="lon"), "along 'lon'"),
        (lambda t: t.rename(columns={"value": "a"}).assign(b=1.0), "Cannot tell which"),
        (lambda t: t.assign(value="warm"), "'warm' is not a number"),
        (lambda t: t.assign(lat="north"), "'north' is not an angle"),
        (lambda t: t.assign(time=t.time.where(t.index > 0)), "has no time"),
        (lambda t: t.assign(units="m"), "convert"),
        (lambda t: contiguous(t).isel(obs=slice(9)), "needs 12 entries"),
        (
            lambda t: xr.concat([t.set_index(["time", "lat", "lon"]).to_xarray()] * 2, "member"),
            "one series",
        ),
    ],
)
def test_mistakes_are_named(model, table, change, message):
    with pytest.raises(ValueError, match=message):
        parsed(model, change(table))


@given(lat=st.floats(29, 63), lon=st.floats(-31, 15))
def test_a_point_falls_in_the_nearest_cell(model, truth, lat, lon):
    (cell,) = parsed(model, {"time": ["2002-01-01"], "lat": lat, "lon": lon, "sst": 288}).cell
    apart = haversine(lat, lon, *xr.broadcast(truth.lat, truth.lon)).values.ravel()
    assert apart[cell] <= apart.min() + 1e-3


@pytest.mark.parametrize("kind", GRIDS)
def test_every_grid_reproduces_exact_points(kind):
    data = GRIDS[kind]()
    model, truth = (
        data.isel(time=slice(57)).sdeim.fit(6, 0, estimator=QUICK),
        data.isel(time=slice(57, None)),
    )
    observed = truth["temp"] if kind == "dataset" else truth
    gappy = observed.where(np.random.default_rng(0).random(observed.shape) < 0.1)
    flat = gappy.reset_index("cell") if "cell" in gappy.xindexes else gappy
    table = flat.to_dataframe(gappy.name or "value").dropna()
    if kind in ("curvilinear", "unstructured"):
        table = table.reset_index()[["time", "lat", "lon", "value"]]
    from_field, from_table = (model.reconstruct(points=each) for each in (gappy, table))
    for field in (from_field, from_table):
        field = field["temp"] if kind == "dataset" else field
        assert abs(field - gappy).max() < 0.02
        assert field.count() == observed.count()


def test_levels_and_variables_are_told_apart():
    data = GRIDS["dataset"]()
    model = data.sdeim.fit(6, 0, estimator=QUICK)
    where = {"time": "2002-01-01", "lat": 46.0, "lon": 2.0}
    long = pd.DataFrame(
        {**where, "depth": [50, np.nan], "variable": ["temp", "ssh"], "value": [289, 287.0]}
    )
    wide = pd.DataFrame({**where, "depth": [50], "temp": 289.0, "ssh": 287.0})
    assert_same(model, long, wide)
    field = model.reconstruct(points=long).sel(lat=46, lon=2).squeeze()
    np.testing.assert_allclose([field.temp.sel(depth=50), field.ssh], [289, 287], atol=0.02)
    # A level nearer to the surface than the first, or between two far apart, is in the domain.
    assert (parsed(model, long.iloc[[0, 0]].assign(depth=[0, 120])).cell >= 0).all()
    with pytest.raises(ValueError, match="which of"):
        parsed(model, long.drop(columns="variable"))
    with pytest.raises(ValueError, match="'salt'"):
        parsed(model, long.assign(variable=["temp", "salt"]))
    with pytest.raises(ValueError, match="'depth'"):
        parsed(model, wide.drop(columns="depth"))
    assert len(parsed(model, long[1:].drop(columns="depth"))) == 1


def test_a_column_that_names_no_variable_only_describes_the_points(model, held_out):
    points = random_points(held_out[:3], 4)
    with pytest.warns(UserWarning, match="'datatype' is one of"):
        field = model.reconstruct(points=points.assign(datatype=["buoy", "ship", "argo"] * 4))
    xr.testing.assert_allclose(field, model.reconstruct(points=points))
