"""Values that are not data, and attributes that results must not inherit."""

import dask
import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, temperature

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_cells, read_record
from xsdeim.numerics.blocks.snapshots import mask_fill_values

CLEAN = temperature(40, land=False)
SPOILT = CLEAN.copy(data=np.random.default_rng(0).random(CLEAN.shape) < 0.03)
EVERY_CELL = np.arange(CLEAN[0].size)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_read_as(field, expected, atol=1e-4):
    grid = Grid.of(field, None, None)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        whole, series = read_record(grid, field).arrays[0], read_cells(grid, field, EVERY_CELL)
    for values in (whole, series.values.reshape(expected.shape)):
        np.testing.assert_allclose(values, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("attrs", "fault"),
    [
        ({"valid_range": [270, 300]}, 301 + CLEAN),
        ({"valid_range": "270.0, 300.0"}, 0),
        ({"valid_min": np.float32(270)}, 269.9),
        ({"valid_max": 300.0}, 400),
    ],
)
def test_values_outside_the_valid_range_are_missing(attrs, fault, chunked):
    field = CLEAN.where(~SPOILT, fault).assign_attrs(attrs)
    assert_read_as(field.chunk(time=15) if chunked else field, CLEAN.where(~SPOILT))


def test_a_code_outside_the_range_may_cover_most_of_the_grid():
    sea = CLEAN.lon > 5
    assert_read_as(CLEAN.where(sea, 0).assign_attrs(valid_min=270), CLEAN.where(sea))


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(
    ("scale", "offset", "limits", "unsigned"),
    [
        (0.1, 276.0, np.array([0, 250], "u1").view("i1"), True),
        (0.1, 288.0, np.array([-100, 100], "i1"), False),
        (-0.1, 288.0, np.array([-100, 100], "i1"), False),
        (0.1, 288.0, np.array([278, 298], "f4"), False),
    ],
    ids=["unsigned", "signed", "negative scale", "unpacked range"],
)
def test_the_range_of_packed_values_is_unpacked(scale, offset, limits, unsigned, decoded):
    stored = np.rint((CLEAN - offset) / scale).where(~SPOILT, 253 if unsigned else 120)
    field = stored.copy(data=stored.values.astype(int).astype("i1"))
    field.attrs = {"scale_factor": scale, "add_offset": offset, "valid_range": limits}
    field.attrs |= {"_Unsigned": "true"} if unsigned else {}
    field = xr.decode_cf(field.to_dataset()).sst if decoded else field
    assert_read_as(field, CLEAN.where(~SPOILT), atol=0.051)


def packed(values, code, dtype, scale, offset):
    stored = np.rint((values - offset) / scale).fillna(code).astype(dtype)
    stored.attrs = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    return xr.decode_cf(stored.to_dataset()).sst


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("code", "dtype", "offset"),
    [
        (-32768, "i2", 273.15),
        (-32767, "i2", 273.15),
        (32766, "i2", 273.15),
        (-999, "i2", 273.15),
        (65535, "u2", 200),
        (-(2**31), "i4", 0),
        (-9999, "f4", 273.15),
    ],
)
def test_undeclared_codes_in_packed_values_are_missing(code, dtype, offset, chunked):
    expected = CLEAN.where(~SPOILT & (CLEAN.lon > -20))
    field = packed(expected, code, dtype, 0.01, offset)
    assert_read_as(field.chunk(lon=3) if chunked else field, expected, atol=0.006)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("kind", ["smooth", "rain"])
def test_data_that_is_packed_to_fill_its_type_is_kept(kind, chunked):
    values = CLEAN if kind == "smooth" else (CLEAN - 289).clip(min=0) ** 6
    low, high = float(values.min()), float(values.max())
    field = packed(values, 0, "i2", (high - low) / 65534, (high + low) / 2)
    assert_read_as(field.chunk(time=5) if chunked else field, field)


@pytest.mark.parametrize(
    "attrs", [{"FillValue": -5}, {"nodata": "-5"}, {"nodatavals": (-5.0,)}, {"fmissing_value": -5}]
)
def test_codes_under_other_names_than_those_of_cf_are_missing(attrs):
    assert_read_as(CLEAN.where(~SPOILT, -5).assign_attrs(attrs), CLEAN.where(~SPOILT))
    field = packed(CLEAN.where(~SPOILT), -5, "i2", 0.01, 273.15).assign_attrs(attrs)
    assert_read_as(field, CLEAN.where(~SPOILT), atol=0.006)


def test_a_value_on_a_limit_is_valid():
    field = CLEAN.clip(287.3, 288.7).astype("f4").assign_attrs(valid_range=[287.3, 288.7])
    assert_read_as(field, field)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("shift", [273.15, 288], ids=["other units", "anomalies"])
def test_a_range_that_arithmetic_left_behind_is_ignored(shift, chunked):
    field = (CLEAN - shift).assign_attrs(valid_range=[0 if shift == 288 else 270, 310])
    with pytest.warns(UserWarning, match="Ignoring valid_range"):
        assert_read_as(field.chunk(time=15) if chunked else field, field)
    lowest = field[0].values.argmin(keepdims=True).ravel()
    with pytest.warns(UserWarning, match="Ignoring valid_range"):
        assert read_cells(Grid.of(field, None, None), field[0], lowest).notnull().all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("code", [-99.9, -999, 999.9, -9999, 99999, -32767, -9.99e8, 1e15, -1e34])
def test_undeclared_fill_values_are_missing(code, dtype):
    values = CLEAN.where(~SPOILT, code).values.astype(dtype)
    values[0, 0, 0] = -999.9
    expected = SPOILT.values.copy()
    expected[0, 0, 0] = True
    np.testing.assert_array_equal(np.isnan(mask_fill_values(values)), expected)
    assert np.isnan(mask_fill_values(np.full(200, code, dtype))).all()


@pytest.mark.parametrize(
    "values", [np.arange(999.0, 1200), np.arange(-999.0, 0), np.arange(100.0), [999.0, 500.0]]
)
def test_data_that_happens_to_equal_a_fill_value_is_kept(values):
    np.testing.assert_array_equal(mask_fill_values(np.array(values)), values)


def test_fill_values_reach_neither_modes_nor_readings_nor_scores():
    blank = CLEAN.where(CLEAN.time != CLEAN.time[7])
    model = blank.fillna(-9999).chunk(time=1).sdeim.fit(4, 3, estimator=QUICK)
    xr.testing.assert_allclose(model.basis.mean.compute(), blank.mean("time", keep_attrs=True))
    celsius = (blank - 273.15).fillna(-999).assign_attrs(units="degC")
    xr.testing.assert_allclose(model.observe(celsius), model.observe(blank))
    xr.testing.assert_allclose(model.evaluate(celsius), model.evaluate(blank))


def test_results_keep_no_range_and_name_only_variables_that_they_have():
    stale = {"valid_min": 0, "actual_range": [280, 295], "ancillary_variables": "flag depth"}
    data = xr.Dataset({"sst": CLEAN.assign_attrs(stale), "flag": SPOILT, "depth": CLEAN.lat * 1})
    model = data.sdeim.fit(4, 3, estimator=QUICK)
    result = model.reconstruct(model.observe(data))
    assert result.sst.attrs == CLEAN.attrs | {"ancillary_variables": "depth"}
    assert data.sst.sdeim.fit(4, 3, estimator=QUICK).observe(data.sst).attrs == CLEAN.attrs
