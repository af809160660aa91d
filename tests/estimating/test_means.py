"""Observations that are means over areas, along paths and over time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import rms, waves

import xsdeim

FIELD = waves(230)
TRAIN, TRUTH = FIELD[:200], FIELD[200:]
AREA = np.cos(np.radians(FIELD.lat))


@pytest.fixture(scope="module")
def bare():
    return TRAIN.sdeim.fit(30, n_sensors=0)


@pytest.fixture(scope="module")
def with_sensors():
    return TRAIN.sdeim.fit(30, n_sensors=3, noise=0.05)


@pytest.fixture(scope="module")
def skewed():
    return np.exp(TRAIN).sdeim.fit(30, n_sensors=0, transform="log")


def stretch(size):
    return st.tuples(st.integers(0, size - 1), st.integers(1, size)).map(
        lambda pair: slice(pair[0], min(sum(pair), size))
    )


BLOCKS = st.tuples(stretch(12), stretch(8), stretch(10))


def mean_of(field, block):
    return field[..., *block].weighted(AREA[block[1]]).mean(["time", "lat", "lon"])


def as_means(field, blocks, noise=0.0):
    """A CF Dataset of the means over some blocks of steps, rows and columns."""
    data = xr.Dataset({"t": ("obs", [float(mean_of(field, each)) for each in blocks], field.attrs)})
    margins = {"time": np.array([0, 1], "m8[D]"), "lat": [-0.125, 0.125], "lon": [-0.125, 0.125]}
    for axis, (name, margin) in enumerate(margins.items()):
        edges = np.array([field[name].values[each[axis]][[0, -1]] + margin for each in blocks])
        middles = edges[:, 0] + (edges[:, 1] - edges[:, 0]) / 2
        data.coords[name] = "obs", middles, {"bounds": f"{name}_bnds"}
        data[f"{name}_bnds"] = ("obs", "nv"), edges
    return data.assign(noise=("obs", np.full(len(blocks), noise)))


def silence(model, field):
    return model.observe(field) * np.nan


@given(BLOCKS)
def test_the_analysis_of_an_exact_mean_has_that_mean(bare, block):
    rebuilt = bare.reconstruct(
        silence(bare, TRUTH[:12]), points=as_means(TRUTH, [block]), causal=False
    )
    means = [mean_of(FIELD[start:], block) for start in range(0, 200, 10)]
    assert abs(mean_of(rebuilt - TRUTH, block)) < 0.02 * np.std(means)


@settings(max_examples=6)
@given(BLOCKS)
def test_so_has_that_of_a_field_with_a_transform(skewed, block):
    truth = np.exp(TRUTH[:12])
    rebuilt = skewed.reconstruct(
        silence(skewed, truth), points=as_means(truth, [block]), causal=False
    )
    means = [mean_of(np.exp(FIELD[start:]), block) for start in range(0, 200, 10)]
    assert abs(mean_of(rebuilt - truth, block)) < 0.02 * np.std(means)


@settings(max_examples=8)
@given(st.integers(0, 3), st.integers(0, 7), st.integers(0, 9))
def test_a_footprint_of_one_cell_is_a_point(with_sensors, step, row, column):
    block = [slice(n, n + 1) for n in (step, row, column)]
    readings, point = with_sensors.observe(TRUTH[:4]), TRUTH[*block].to_dataframe().reset_index()
    as_point = with_sensors.analyse(readings, points=point.assign(noise=0.1))
    as_mean = with_sensors.analyse(readings, points=as_means(TRUTH, [block], 0.1))
    xr.testing.assert_allclose(as_mean.mean, as_point.mean)
    xr.testing.assert_allclose(as_mean.standard_error, as_point.standard_error)


@pytest.mark.parametrize("name", ["bare", "with_sensors", "skewed"])
@settings(max_examples=5)
@given(
    blocks=st.lists(BLOCKS, min_size=1, max_size=4), cut=st.integers(1, 11), is_early=st.booleans()
)
def test_a_stream_equals_one_call(request, name, blocks, cut, is_early):
    """A mean may arrive with its first step, and then waits in the state for its last."""
    model, truth = request.getfixturevalue(name), np.exp(TRUTH) if name == "skewed" else TRUTH
    readings, means = model.observe(truth[:12]), as_means(truth, blocks, 0.05)
    is_first = np.array([(each.start if is_early else each.stop - 1) < cut for each, *_ in blocks])
    first = model.analyse(readings[:cut], points=means.isel(obs=is_first))
    state = xr.load_dataset(first.state.to_netcdf())
    second = model.analyse(readings[cut:], points=means.isel(obs=~is_first), state=state)
    whole = model.analyse(readings, points=means)
    for result in ("mean", "standard_error"):
        joined = xr.concat([getattr(each, result) for each in (first, second)], "time")
        xr.testing.assert_allclose(joined, getattr(whole, result), atol=1e-5)


def test_a_mean_over_time_counts_from_its_last_step_on(bare):
    block = slice(2, 8), slice(3, 4), slice(3, 4)
    readings, means = silence(bare, TRUTH[:10]), as_means(TRUTH, [block])
    errors = [bare.standard_error(readings, points=p)[:, 3, 3] for p in (means, None)]
    np.testing.assert_allclose(errors[0][:7], errors[1][:7])
    assert 0.5 < errors[0][7] / errors[1][7] < 0.99


def test_a_sum_is_its_mean_times_its_steps_and_a_table_is_its_dataset(bare):
    means = as_means(TRUTH, [(slice(1, 6), slice(3, 4), slice(3, 4))])
    sums = means.assign(t=(5 * means.t).assign_attrs(cell_methods="time: sum"))
    table = means[["t", "noise"]].to_dataframe().drop(columns="time")
    table["time_start"], table["time_end"] = means.time_bnds.values.T
    expected = bare.reconstruct(points=means, causal=False)
    np.testing.assert_array_equal(expected.time, TRUTH.time[1:6])
    for points in (sums, table):
        xr.testing.assert_allclose(bare.reconstruct(points=points, causal=False), expected)


def coarse(field):
    return field.coarsen(lat=4, lon=5).mean().assign_attrs(cell_methods="area: mean")


def test_a_coarse_field_of_means_has_honest_error_bars_and_samples(bare):
    analysis = bare.analyse(points=coarse(TRUTH))
    errors, as_points = (
        analysis.mean - TRUTH,
        coarse(TRUTH).assign_attrs(cell_methods="area: point"),
    )
    assert rms(errors) < 0.98 * rms(bare.reconstruct(points=as_points) - TRUTH)
    assert 0.82 < (abs(errors) < 1.645 * analysis.standard_error).mean() < 0.98
    samples = bare.sample(points=coarse(TRUTH[:3]), n_samples=200)
    assert rms(samples.std("sample")) == pytest.approx(rms(analysis.standard_error[:3]), rel=0.1)
    assert rms(coarse(samples) - coarse(TRUTH[:3])) < 0.05


def test_a_list_of_sources_is_all_of_them(with_sensors):
    readings, ship = with_sensors.observe(TRUTH[:4]), TRUTH[:4, 1, 1].to_dataframe().reset_index()
    sources = [ship, coarse(TRUTH[:4])]
    errors = [with_sensors.standard_error(readings, points=each) for each in (sources, *sources)]
    assert all(rms(errors[0]) < 0.99 * rms(each) for each in errors[1:])
    rebuilt = with_sensors.reconstruct(readings, points=sources)
    xr.testing.assert_allclose(rebuilt, with_sensors.reconstruct(readings, points=sources[::-1]))


def test_screening_finds_a_wrong_mean_and_validation_scores_the_others(bare):
    means = TRUTH[:8].coarsen(lat=2, lon=2).mean().assign_attrs(cell_methods="area: mean")
    means = means.to_dataset().assign(noise=0.05)
    scores = bare.validate(points=means)
    assert scores.rmse < scores.climatology_rmse
    assert 0.8 < scores.coverage < 0.99
    means.t[5, 2, 2] += 4
    with pytest.warns(UserWarning, match="Screening left out 1 of"):
        assert rms(bare.reconstruct(points=means, screen=True)[5] - TRUTH[5]) < 0.3


def test_a_path_is_the_mean_of_the_cells_that_it_crosses(bare):
    ends = {"site_0_lat": 31.0, "site_0_lon": 0.125, "site_1_lat": 31.0, "site_1_lon": 1.625}
    along = TRUTH[:3, 4, 1:7].mean("lon")
    links = pd.DataFrame({"time": along.time, "t": along, **ends})
    analysis = bare.analyse(points=links)
    np.testing.assert_allclose(analysis.mean[:, 4, 1:7].mean("lon"), along, atol=0.03)
    assert analysis.standard_error.min() > 0.2


def test_a_footprint_over_a_coast_is_the_mean_of_its_sea():
    sea = FIELD.where(FIELD.lon > 0.3)
    model = sea[:200].sdeim.fit(20, n_sensors=0)
    means = coarse(sea[200:203])
    np.testing.assert_allclose(coarse(model.reconstruct(points=means)), means, atol=0.02)


def test_radial_velocities_are_weighted_sums_of_two_variables():
    flow = xr.Dataset({"u": FIELD, "v": 30 * waves(230, seed=1)})
    model, truth = flow.isel(time=slice(200)).sdeim.fit(30, n_sensors=0), flow.isel(time=[200, 201])
    angles = xr.DataArray([0.1, 2.0, 3.1], dims="beam")
    spots = (FIELD.lat == 31) * (FIELD.lon == xr.DataArray([0.5, 0.5, 2.0], dims="beam"))
    weights = xr.Dataset({"u": spots * np.cos(angles), "v": spots * np.sin(angles)})

    def radial(field):
        return (field * weights).to_dataarray().sum(["variable", "lat", "lon"])

    rebuilt = model.reconstruct(points=xsdeim.WeightedSums(radial(truth), weights))
    np.testing.assert_allclose(radial(rebuilt), radial(truth), rtol=1e-3)
    xr.testing.assert_allclose(*(each.sel(lat=31, lon=0.5) for each in (rebuilt, truth)), rtol=1e-2)


def test_weights_that_move_with_time_are_a_moving_point(bare):
    track = xr.DataArray([0.25, 1.0, 2.0], {"time": TRUTH.time[:3]})
    weights = 2.0 * (FIELD.lat == 31) * (FIELD.lon == track)
    ship = TRUTH[:3].sel(lat=31, lon=track)
    sums = xsdeim.WeightedSums(2 * ship.reset_coords(drop=True), weights, noise=0.2)
    expected = bare.reconstruct(points=ship.to_dataframe().reset_index().assign(noise=0.1))
    xr.testing.assert_allclose(bare.reconstruct(points=sums), expected)


ONE = as_means(TRUTH, [(slice(0, 5), slice(0, 4), slice(0, 4))] * 2)
ONE.t.attrs["cell_methods"] = "area: mean time: mean"
START, END = ONE.time_bnds.values[0]


@pytest.mark.parametrize(
    ("name", "edges", "message"),
    [
        ("time_bnds", [END, START], "time bounds of 1 points.* are reversed"),
        ("time_bnds", [START, START], "time bounds of 1 points.* are empty"),
        ("time_bnds", [START, np.datetime64("NaT")], "time bounds of 1 points.* are missing"),
        ("time_bnds", [START - np.timedelta64(2000, "D"), END], "too long: a mean may span 1023"),
        ("lat_bnds", [30.5, 30.5], "bounds in space of 1 points are empty"),
        ("lon_bnds", [0, np.nan], "bounds in space of 1 points are missing"),
    ],
)
def test_bad_bounds_are_refused_by_their_cause(bare, name, edges, message):
    means = ONE.copy(deep=True)
    means[name][1] = np.array(edges)
    with pytest.raises(ValueError, match=message):
        bare.reconstruct(points=means)


def test_bounds_in_space_may_come_in_either_order_and_may_stick_out(bare):
    expected = bare.reconstruct(points=ONE, causal=False)
    turned = ONE.assign(lat_bnds=ONE.lat_bnds[:, ::-1])
    xr.testing.assert_allclose(bare.reconstruct(points=turned, causal=False), expected)
    with pytest.warns(UserWarning, match="2 points lie partly outside the grid"):
        wider = bare.reconstruct(points=ONE.assign(lat_bnds=ONE.lat_bnds - [1, 0]), causal=False)
    xr.testing.assert_allclose(wider, expected)


def test_what_is_no_mean_of_the_field_is_refused(bare):
    with pytest.raises(ValueError, match=r"bounds \['lat_bnds'\] are missing"):
        bare.reconstruct(points=ONE.drop_vars("lat_bnds"))
    with pytest.raises(ValueError, match="max over several steps"):
        bare.reconstruct(points=ONE.assign(t=ONE.t.assign_attrs(cell_methods="time: maximum")))
    values = TRUTH[:2].mean(["lat", "lon"])
    with pytest.raises(ValueError, match="on another grid"):
        bare.reconstruct(points=xsdeim.WeightedSums(values, AREA.rename(lat="y")))
    with pytest.raises(ValueError, match=r"WeightedSums.*lat"):
        bare.reconstruct(points=xsdeim.WeightedSums(values, AREA.assign_coords(lat=AREA.lat + 0.1)))
    wind = TRAIN.assign_attrs(standard_name="eastward_wind").sdeim.fit(5, n_sensors=0)
    with pytest.raises(ValueError, match=r"'wind_speed'.*WeightedSums"):
        wind.reconstruct(points=TRUTH.assign_attrs(standard_name="wind_speed"))
