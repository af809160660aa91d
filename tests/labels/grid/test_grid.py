import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, split, temperature

import xsdeim


def curvilinear(field):
    lat, lon = xr.broadcast(field.lat, field.lon)
    bare = field.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return bare.assign_coords(lat=(("y", "x"), lat.values), lon=(("x", "y"), lon.values.T))


def rotated(field):
    pole = xr.Variable((), b"", {"grid_mapping_name": "rotated_latitude_longitude"})
    field = curvilinear(field).assign_coords(rotated_pole=pole, y=np.arange(6.0), x=np.arange(8.0))
    field.encoding["grid_mapping"] = "rotated_pole"
    return field


GRIDS = {
    "curvilinear": curvilinear,
    "rotated": rotated,
    "unstructured": lambda f: f.stack(cell=["lat", "lon"]).reset_index("cell"),
    "stacked": lambda f: f.stack(cell=["lat", "lon"]),
    "levels": lambda f: (
        f.coarsen(lon=4).construct(lon=("plev", "x")).assign_coords(plev=[850, 500])
    ),
    "size one": lambda f: f.expand_dims(depth=[5.0], axis=1).expand_dims("band", axis=-1),
    "no coordinates": lambda f: f.drop_vars(["lat", "lon"]).rename(None),
    "text labels": lambda f: f.rename(lat="basin").assign_coords(basin=list("fedcba")),
    "bins": lambda f: f.rename(lon="bin").assign_coords(bin=pd.interval_range(0, 8)),
    "other indexes": lambda f: (
        f.assign_coords(row=("lat", range(6))).set_xindex("row").drop_indexes("lon")
    ),
    "dated cells": lambda f: f.assign_coords(surveyed=("lon", pd.date_range("1990", periods=8))),
}


@pytest.fixture(scope="module")
def expected():
    train, test = split(temperature(60, 6, 8))
    model = train.sdeim.fit(5, 3, estimator=QUICK)
    return model.reconstruct(model.observe(test)).values.ravel()


@pytest.mark.parametrize("kind", GRIDS)
def test_every_grid_gives_the_same_numbers_under_its_own_labels(kind, expected, tmp_path):
    train, test = split(GRIDS[kind](temperature(60, 6, 8)))
    train.sdeim.fit(5, 3, estimator=QUICK).save(tmp_path / "model.nc")
    model = xsdeim.open_model(tmp_path / "model.nc")
    result = model.reconstruct(model.observe(test))
    # The local part depends on distances, which some of these grids measure in cells.
    tolerance = 0.15 if kind in ("no coordinates", "text labels", "bins") else 1e-7
    np.testing.assert_allclose(result.values.ravel(), expected, rtol=0, atol=tolerance)
    xr.testing.assert_identical(result.copy(data=test.values), test)
    assert result.encoding == test.encoding
    assert model.evaluate(test).rmse.dims == ("method", *test.dims[1:])


@pytest.mark.parametrize(
    ("dtype", "expected"), [("u1", "f4"), ("i8", "f8"), ("?", "f4"), (">f4", "f4")]
)
def test_other_types_become_floats(dtype, expected):
    field = (temperature(30, land=False) - 287).clip(0).round().astype(dtype)
    mean = field.sdeim.pod(3).mean
    assert mean.dtype == expected
    np.testing.assert_allclose(mean, field.values.mean(axis=0), rtol=1e-6)


def test_dates_spelled_as_numbers_are_not_taken_silently():
    field = temperature(40)
    spelled = field.time.dt.strftime("%Y%m%d").astype(float).assign_attrs(units="day as %Y%m%d.%f")
    with pytest.warns(UserWarning, match="spells dates as numbers"):
        field.assign_coords(time=spelled.variable).sdeim.pod(3)


def test_a_latitude_that_varies_in_time_is_not_dropped_silently():
    field = curvilinear(temperature(30))
    drift = xr.Variable("time", np.arange(30.0))
    with pytest.warns(UserWarning, match="'lat' varies along 'time'"):
        field.assign_coords(lat=field.lat.variable + drift).sdeim.pod(3)


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "rotated", "unstructured"])
def test_the_order_in_which_a_store_lists_coordinates_changes_nothing(kind):
    field = GRIDS.get(kind, lambda field: field)(temperature(60, 6, 8))
    names = list(field.coords)
    backwards = field.drop_vars(names).assign_coords({n: field[n].variable for n in names[::-1]})
    assert list(backwards.coords) == names[::-1]
    one, other = (each.sdeim.fit(n_sensors=3, estimator=QUICK) for each in (field, backwards))
    pd.testing.assert_frame_equal(one.sensors.to_dataframe(), other.sensors.to_dataframe())
    readings = one.observe(field[-3:])
    xr.testing.assert_equal(one.sample(readings, 2), other.sample(readings, 2))
