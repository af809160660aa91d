"""Several variables in one model."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, anomalies, split, temperature

import xsdeim


@pytest.fixture(scope="module")
def ocean():
    """Temperature on two levels, and a sea level that follows it."""
    sst = temperature(100, 6, 8)
    deep = 280 + 0.3 * (sst - 288) + 0.05 * anomalies(100, (6, 8), seed=1)
    theta = xr.concat([sst, deep], "depth").assign_coords(depth=[0.0, 50]).transpose("time", ...)
    height = (
        (0.02 * (sst - 288)).T.drop_attrs(deep=False).assign_attrs(units="m", grid_mapping="crs")
    )
    helpers = {
        "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        "lat_bnds": (("lat", "bnds"), sst.lat.values[:, None] + [-3.2, 3.2]),
    }
    return xr.Dataset({"theta": theta, "ssh": height} | helpers, attrs={"title": "ocean"})


@pytest.fixture(scope="module")
def joint(ocean):
    return split(ocean)[0].sdeim.fit(8, 5, estimator=QUICK)


def test_result_is_the_whole_dataset(joint, ocean):
    test = split(ocean)[1]
    result = joint.reconstruct(joint.observe(test))
    xr.testing.assert_identical(
        result.assign({n: result[n].copy(data=test[n]) for n in ("theta", "ssh")}), test
    )


def test_modes_are_those_of_the_standardised_variables(joint, ocean):
    blocks = []
    for name in ("theta", "ssh"):
        matrix = split(ocean)[0][name].transpose("time", ...).values.reshape(80, -1)
        matrix = np.nan_to_num(matrix - matrix.mean(axis=0))
        blocks.append(matrix / np.sqrt(matrix.var(axis=0).sum()))
    expected = np.linalg.svd(np.hstack(blocks), compute_uv=False)[:8]
    np.testing.assert_allclose(joint.basis.singular_values, expected)


def test_units_of_one_variable_do_not_decide(ocean):
    # A sea level of its own, so that no sensor ties with one of temperature.
    ocean = ocean.assign(ssh=ocean.ssh + 0.01 * anomalies(100, (6, 8), seed=2).T)
    results = []
    for factor in (1, 1e6):
        train, test = split(ocean.assign(ssh=ocean.ssh * factor))
        model = train.sdeim.fit(8, 5, estimator=QUICK)
        results.append(model.reconstruct(model.observe(test)).theta)
    xr.testing.assert_allclose(*results, rtol=0, atol=1e-7)


def test_each_reading_is_its_variable_at_its_site(ocean):
    train, test = split(ocean)
    sites = {
        "variable": ["ssh", "theta", "ssh", "theta"],
        "lat": ocean.lat.values[[5, 4, 3, 2]],
        "lon": ocean.lon.values[[1, 2, 3, 4]],
        "depth": [np.nan, 50, np.nan, 0],
    }
    model = train.sdeim.fit(8, sensors=sites, estimator=QUICK)
    readings = model.observe(test.isel(lat=slice(None, None, -1)).chunk(lon=3))
    expected = [test.ssh[1, 5], test.theta[:, 1, 4, 2], test.ssh[3, 3], test.theta[:, 0, 2, 4]]
    np.testing.assert_array_equal(readings.T, expected)


def test_one_variable_is_rebuilt_from_another(ocean):
    train, test = split(ocean)
    model = train.sdeim.fit(8, 6, measured="ssh", estimator=QUICK)
    error = model.reconstruct(model.observe(test[["ssh"]])).theta - test.theta
    assert error.std() < 0.3 * (test.theta - train.theta.mean("time")).std()


def test_variables_may_be_chunked_differently(joint, ocean, tmp_path):
    train, test = split(ocean.assign(theta=ocean.theta.chunk(time=30, lon=3)))
    train.sdeim.fit(8, 5, estimator=QUICK).save(tmp_path / "model")
    model = xsdeim.open_model(tmp_path / "model")
    result = model.reconstruct(model.observe(test))
    xr.testing.assert_allclose(result, joint.reconstruct(joint.observe(test)), rtol=0, atol=1e-7)


def test_scores_have_a_map_for_each_variable(joint, ocean):
    test = split(ocean)[1]
    scores, result = joint.evaluate(test), joint.reconstruct(joint.observe(test))
    for name in ("theta", "ssh"):
        expected = np.sqrt(((result[name] - test[name]) ** 2).mean("time"))
        np.testing.assert_allclose(scores[f"rmse_{name}"].loc["sdeim"], expected, atol=1e-10)
    assert scores.rmse_ssh.grid_mapping in scores


def test_a_missing_variable_is_named(joint, ocean):
    with pytest.raises(ValueError, match="lacks the variable 'ssh'"):
        joint.evaluate(ocean.drop_vars("ssh"))


def test_a_dataset_needs_a_field(ocean):
    with pytest.raises(ValueError, match="no numeric variable.*crs"):
        ocean.drop_vars(["theta", "ssh"]).sdeim.pod(2)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_order_in_which_a_store_lists_its_arrays_does_not_matter(ocean, tmp_path):
    ocean.to_zarr(tmp_path / "ocean.zarr")
    stored = xr.open_zarr(tmp_path / "ocean.zarr").isel(depth=0).load()
    results = []
    for names in (["theta", "ssh"], ["ssh", "theta"]):
        model = (stored[names] * 1).sdeim.fit(8, sensors={"lat": 50, "lon": 0}, estimator=QUICK)
        results.append(model.reconstruct(model.observe(stored)))
    xr.testing.assert_identical(*results)
