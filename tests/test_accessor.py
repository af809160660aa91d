"""What a fit promises about its results, and what it refuses."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, split, temperature


def fit(field, **options):
    return field.sdeim.fit(6, 3, estimator=QUICK, **options)


def rebuild(model, field, **options):
    return model.reconstruct(model.observe(field), **options)


def with_forecast_coords(field):
    """Auxiliary times as cfgrib writes them, lazy if the field is."""
    encoding = {"units": "seconds since 1970-01-01", "calendar": "standard", "dtype": "int32"}
    valid = xr.Variable("time", field.time.values + np.timedelta64(6, "h"), encoding=encoding)
    return field.assign_coords(valid_time=valid, height=2.0)


@pytest.fixture(scope="module")
def quick(train):
    return fit(train)


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_result_is_labelled_like_the_input(dims):
    field = with_forecast_coords(temperature(dtype="f4")).transpose(*dims)
    train, test = split(field.assign_coords(depth_of_sea=field.isel(time=0, drop=True) - 200))
    result = rebuild(fit(train), test)
    xr.testing.assert_identical(result.copy(data=test.values), test)
    xr.testing.assert_equal(result.isnull(), test.isnull())
    assert result.dtype == np.float32


@pytest.mark.parametrize(
    "start", [np.datetime64("2001-01-01"), ((), 0, {"units": "days since 2001-01-01"})]
)
def test_no_training_time_is_left(start):
    train, test = split(with_forecast_coords(temperature()))
    train.time.attrs |= {"bounds": "time_bnds", "actual_range": [0, 119]}
    model = fit(train.assign_coords(issued=start))
    readings = model.observe(test).drop_vars("valid_time").assign_coords(time=test.time.values)
    result = model.reconstruct(readings)
    assert set(result.coords) == {"time", "lat", "lon", "height"}
    assert result.time.attrs == {"axis": "T"}


def test_a_stations_height_does_not_relabel_the_field(train, held_out):
    model = fit(train.assign_coords(height=2.0, experiment="control"))
    readings = model.observe(held_out).assign_coords(height=10.0, experiment="warm")
    result = model.reconstruct(readings)
    assert (result.height, result.experiment) == (2.0, "warm")


@pytest.mark.filterwarnings("error::UserWarning", "error::xarray.SerializationWarning")
@pytest.mark.parametrize("chunks", [None, {"time": 17, "lon": 5}])
def test_results_are_written_without_the_sources_packing_and_chunks(tmp_path, chunks):
    packing = {"dtype": "i2", "scale_factor": 2e-4, "add_offset": 288.0, "_FillValue": -32768}
    encoding = {"sst": packing | {"chunksizes": (7, 3, 4)}}
    with_forecast_coords(temperature()).to_netcdf(tmp_path / "in.nc", encoding=encoding)
    with xr.open_dataarray(tmp_path / "in.nc") as source:
        field = source.chunk(chunks) if chunks else source
        train, test = split(field)
        model = fit(train)
        readings = model.observe(test)
        with pytest.warns(UserWarning, match="far outside"):
            warm = model.reconstruct(readings + 30)
        assert warm.max() > 288 + 2e-4 * 2**15
        results = [warm, readings, model.basis.project(test), model.evaluate(test).rmse]
        results.append(model.evaluate(test).relative_error)
        for number, result in enumerate(results):
            result.to_netcdf(tmp_path / f"{number}.nc")
            result.to_zarr(tmp_path / f"{number}.zarr", zarr_format=2)
            for path in tmp_path.glob(f"{number}.*"):
                with xr.open_dataarray(path) as written:
                    xr.testing.assert_identical(written, result.compute())


def test_pod_and_observe_read_nothing_and_results_hold_their_labels(train):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    lazy = with_forecast_coords(train).assign_coords(area=train[0].drop_vars("time")).chunk(time=17)
    model = fit(lazy)
    with dask.config.set(scheduler=refuse):
        lazy.sdeim.pod(4, weights="area")
        readings = model.observe(lazy)
    result = model.reconstruct(readings)
    assert result.chunks is not None
    assert [name for name in result.coords if result[name].chunks] == []


@pytest.mark.parametrize("method", ["sdeim", "qdeim"])
@pytest.mark.parametrize("n_sensors", [3, 6])
def test_readings_are_reproduced(train, held_out, method, n_sensors):
    model = train.sdeim.fit(6, n_sensors, estimator=QUICK)
    sites = {name: model.sensors[name] for name in ("lat", "lon")}
    result = rebuild(model, held_out, method=method)
    np.testing.assert_allclose(result.sel(sites), held_out.sel(sites), rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", ["sdeim", "direct", "linear", "qdeim"])
def test_a_later_reading_changes_no_earlier_output(model, held_out, method):
    readings = model.observe(held_out)
    changed = readings.copy()
    changed[20] += 0.5
    before, after = (model.reconstruct(each, method=method) for each in (readings, changed))
    xr.testing.assert_identical(after[:20], before[:20])
    assert abs(after[20] - before[20]).max() > 0.1


@pytest.mark.parametrize(("factor", "offset"), [(1, -273.15), (1e-9, 0), (1e9, 0)])
def test_units_do_not_matter(model, train, held_out, factor, offset):
    other = (train * factor + offset).sdeim.fit(10, 4)
    result = (rebuild(other, held_out * factor + offset) - offset) / factor
    xr.testing.assert_allclose(result, rebuild(model, held_out), rtol=0, atol=1e-6)


def test_tiny_float32_values_give_the_same_field(quick, train, held_out, streamed):
    def tiny(field):
        return ((field - 288) * 1e-9).astype("f4")

    result = rebuild(fit(tiny(train).chunk(time=50)), tiny(held_out)).astype(float) * 1e9 + 288
    xr.testing.assert_allclose(result, rebuild(quick, held_out), rtol=0, atol=2e-3)


@pytest.mark.parametrize("chunks", [{"time": 50}, {"lat": 4}, {"time": 50, "lon": 7}])
def test_streamed_result_does_not_depend_on_chunks_or_order(train, held_out, streamed, chunks):
    expected = rebuild(fit(train), held_out)
    result = rebuild(fit(train.transpose("lon", "time", "lat").chunk(chunks)), held_out)
    xr.testing.assert_allclose(result.transpose(*expected.dims), expected, rtol=0, atol=1e-7)


def test_one_seed_gives_one_result(train, held_out, streamed):
    first, again, other = (rebuild(fit(train, seed=s, noise=0.1), held_out) for s in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert abs(first - other).max() > 1e-6


def test_editing_inputs_or_results_does_not_change_a_model(held_out):
    field = temperature().assign_coords(basin=(("lat", "lon"), np.zeros((9, 12))))
    field.attrs["history"], field.lat.attrs["range"] = ["made"], [30, 62]
    original = field.copy(deep=True)
    model = fit(field)
    xr.testing.assert_identical(field, original)
    expected = rebuild(model, held_out).copy(deep=True)
    for edited in (field, rebuild(model, held_out), model.basis.mean):
        edited.values[:] = 0
        edited.basin.values[:] = 1
        edited.attrs["history"].append("edited")
        edited.lat.attrs["range"].clear()
    model.basis.modes.values[:] = 0
    model.basis.singular_values.values[:] = 0
    model.sensors.lat.attrs.clear()
    xr.testing.assert_identical(rebuild(model, held_out), expected)


def test_a_lazy_basis_keeps_the_weights_that_it_was_given(train):
    weights = train.lat.copy(data=np.arange(1.0, 10)).reset_coords(drop=True) * 1
    expected = train.sdeim.pod(3, weights=weights).modes
    basis = train.chunk().sdeim.pod(3, weights=weights)
    weights[:] = 1
    xr.testing.assert_allclose(basis.modes, expected)


def test_models_and_lazy_bases_can_be_pickled(quick, train, held_out):
    copy = pickle.loads(pickle.dumps(quick))
    xr.testing.assert_identical(rebuild(copy, held_out), rebuild(quick, held_out))
    basis = pickle.loads(pickle.dumps(train.chunk(time=50).sdeim.pod(6)))
    xr.testing.assert_allclose(basis.modes, quick.basis.modes)


def test_a_basis_serves_data_in_another_layout_and_units(quick, train, held_out):
    celsius = (train - 273.15).assign_attrs(units="degC").rename("tos")
    other = celsius.isel(lat=slice(None, None, -1)).transpose("lon", "lat", "time")
    model = other.sdeim.fit(basis=quick.basis, sensors=quick.sensors, estimator=QUICK)
    result = rebuild(model, held_out)
    assert (result.name, result.dims, result.units) == ("tos", other.dims, "K")
    expected = rebuild(quick, held_out)
    xr.testing.assert_allclose(result.transpose(*expected.dims), expected, rtol=0, atol=1e-7)


def rank_two(field):
    steps = xr.DataArray(np.arange(field.sizes["time"]), dims="time")
    return np.sin(steps) * field[0].drop_vars("time") + np.cos(steps) * field.lat


REFUSED = {
    "no time": (lambda f: f.drop_vars("time").rename(time="x"), "no time dimension.*dim="),
    "two times": (
        lambda f: f.drop_attrs().assign_coords(lat=f.time.values[:9]),
        r"ambiguous.*\['lat', 'time'\].*dim=",
    ),
    "low rank": (lambda f: rank_two(f).assign_coords(time=f.time), "have 2 modes"),
    "one snapshot": (lambda f: f[:1], "too few snapshots"),
    "few snapshots": (lambda f: f[:5], "too few snapshots.*5"),
    "empty": (lambda f: f.sel(lat=slice(60, 40)), "empty along 'lat'"),
    "no space": (lambda f: f[:, 5, 5], "no spatial dimension"),
    "all NaN": (lambda f: f * np.nan, "all NaN"),
    "constant": (lambda f: xr.full_like(f, 288.1), "constant in time"),
    "infinite": (lambda f: f.where(f.time != f.time[7], np.inf), "infinite.*isfinite"),
    "reserved name": (lambda f: f.rename(lat="mode"), "'mode'.*rename"),
}


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("case", REFUSED)
def test_unusable_fields_are_refused(train, case, chunked, request):
    spoil, message = REFUSED[case]
    field = spoil(train)
    if chunked:
        request.getfixturevalue("streamed")
    with pytest.raises(ValueError, match=message):
        (field.chunk() if chunked else field).sdeim.fit(3, 2, estimator=QUICK)


@pytest.mark.parametrize("dtype", [str, object])
def test_fields_must_be_real_numbers(train, dtype):
    with pytest.raises(TypeError, match="'sst' is not numeric.*astype"):
        fit(train.astype(dtype))


def test_too_many_modes_are_refused_before_reading(train):
    with pytest.raises(ValueError, match="at most 19 modes"):
        train[:20].chunk().sdeim.pod(20)


def test_more_sensors_than_valid_cells_are_refused(train):
    with pytest.raises(ValueError, match="96 valid cells"):
        train.sdeim.fit(3, 97, estimator=QUICK)


def test_readings_must_have_the_models_sensors(quick, held_out):
    with pytest.raises(ValueError, match=r"lack the model's sensors \[2\]"):
        quick.reconstruct(quick.observe(held_out).isel(sensor=[0, 1]))
