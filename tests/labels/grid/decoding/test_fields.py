import netCDF4
import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, temperature

from xsdeim.labels.grid.decoding.fields import find_time_dim, select_fields

DATES = xr.date_range("2001", periods=2)
NOLEAP = xr.date_range("2001", periods=2, calendar="noleap", use_cftime=True)


@pytest.mark.parametrize(
    "coords",
    [
        {"a": ("a", [0, 1], {"axis": "T"}), "b": DATES},
        {"valid": ("a", [0, 1], {"standard_name": "time"})},
        {"a": DATES},
        {"a": NOLEAP},
        {"a": ("a", [0, 1], {"units": "days since 0000-00-00"})},
        {"a": DATES, "installed": ("b", DATES)},
        {"stamp": ("a", DATES)},
        {"a": DATES - DATES[0]},
    ],
)
def test_time_is_found(coords):
    assert find_time_dim(xr.DataArray(np.zeros((2, 2)), coords, ("b", "a")), None) == "a"


def test_time_is_found_by_name_and_can_be_named():
    data = xr.DataArray(np.zeros((2, 2)), dims=("x", "Time"))
    assert (find_time_dim(data, None), find_time_dim(data, "x")) == ("Time", "x")
    with pytest.raises(ValueError, match=r"dim='t' is not a dimension.*\['x', 'Time'\]"):
        find_time_dim(data, "t")


def test_helper_variables_are_not_fields():
    sst = temperature(5)
    dataset = xr.Dataset(
        {
            "sst": sst.assign_attrs(ancillary_variables="error", cell_measures="volume: volcello"),
            "error": sst,
            "volcello": sst,
            "quality": sst.assign_attrs(flag_values=[0, 1]),
            "observed_at": sst.assign_attrs(units="seconds since 1981-01-01"),
            "time_vectors": sst.drop_attrs(deep=False),
            "time_mean_wind": sst,
            "edges_bnds": sst,
            "source": sst.astype(str),
            "global_mean": sst.mean(["lat", "lon"]),
            "mask": sst.isel(time=0, drop=True),
        }
    )
    assert list(select_fields(dataset, ("time",))) == ["sst", "time_mean_wind"]
    with pytest.raises(TypeError, match="'wave' is complex.*real.*imag"):
        select_fields(dataset.assign(wave=sst * 1j), ("time",))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("fill", "attrs"),
    [
        (-9999, {"_FillValue": -9999}),
        (-999.9, {"missing_value": -999.9}),
        (1e20, {"missing_value": 1e20}),
        (1e20, {}),
        (9.97e36, {}),
    ],
)
def test_undecoded_fill_values_are_missing(fill, attrs, chunked):
    clean = temperature(30, dtype="f4")
    raw = clean.fillna(fill).assign_attrs(attrs)
    basis = (raw.chunk(time=11) if chunked else raw).sdeim.pod(3)
    xr.testing.assert_allclose(basis.modes, clean.sdeim.pod(3).modes)
    assert basis.mean.attrs == clean.attrs


@pytest.mark.filterwarnings("ignore:WARNING. missing_value")
def test_a_fill_value_wider_than_the_data_is_missing(tmp_path):
    clean = temperature(30, dtype="f4")
    clean.fillna(-999.9).to_netcdf(tmp_path / "in.nc", encoding={"sst": {"_FillValue": None}})
    with netCDF4.Dataset(tmp_path / "in.nc", "a") as file:
        file["sst"].setncattr("missing_value", np.float64(-999.9))
    with xr.open_dataarray(tmp_path / "in.nc") as field:
        xr.testing.assert_allclose(field.sdeim.pod(3).mean, clean.mean("time"))


@pytest.mark.parametrize("mask_and_scale", [False, True])
def test_the_valid_range_of_packed_data_does_not_mask_a_result(tmp_path, mask_and_scale):
    field = temperature(30).assign_attrs(valid_range=np.array([-100, 100], "i1"))
    packing = {"dtype": "i1", "scale_factor": 0.1, "add_offset": 288.0, "_FillValue": -128}
    field.to_netcdf(tmp_path / "in.nc", encoding={"sst": packing})
    with xr.open_dataarray(tmp_path / "in.nc", mask_and_scale=mask_and_scale) as packed:
        packed.sdeim.pod(3).mean.to_netcdf(tmp_path / "mean.nc")
    with netCDF4.Dataset(tmp_path / "mean.nc") as file:
        np.testing.assert_allclose(file["sst"][:].filled(np.nan), field.mean("time"), atol=0.05)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", [lambda f: f, lambda f: f.to_dataset().chunk(time=11)])
def test_pint_quantities_state_their_units(form):
    pytest.importorskip("pint_xarray")
    kelvin = temperature(30).drop_attrs().assign_attrs(units="K")
    kelvin.lat.attrs["units"] = "degree"
    celsius = (kelvin - 273.15).assign_attrs(units="degC")
    model = form(kelvin).pint.quantify().sdeim.fit(4, 3, estimator=QUICK)
    readings = model.observe(form(celsius).pint.quantify())
    np.testing.assert_allclose(readings, model.observe(form(kelvin)))
    result = model.reconstruct(readings)
    assert getattr(result, "sst", result).attrs == {"units": "kelvin"}
