"""Assimilation gives, step by step, what one reconstruction gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from synthetic import QUICK, split, temperature

import xsdeim
from xsdeim.numerics.steps import HORIZON

STORES = ["memory", "netcdf", "zarr 2", "zarr 3"]


def stored(state, kind, folder):
    if kind == "netcdf":
        state.to_netcdf(folder / "state.nc")
        return xr.load_dataset(folder / "state.nc")
    if kind != "memory":
        state.to_zarr(folder / kind, mode="w", zarr_format=int(kind[-1]), consolidated=False)
        return xr.open_zarr(folder / kind, consolidated=False)
    return state


def assert_close(actual, expected):
    xr.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8)


@pytest.fixture(scope="module")
def quick(train):
    return train.sdeim.fit(10, 4, estimator=QUICK)


@given(
    seed=st.integers(0, 1000),
    missing=st.sampled_from([0, 0.2, 0.7]),
    silence=st.sampled_from([0, 3, HORIZON - 1, HORIZON, HORIZON + 1]),
    skip=st.booleans(),
    cuts=st.sets(st.integers(1, 59), min_size=1, max_size=3),
    store=st.sampled_from(STORES),
)
def test_any_split_gives_the_same_fields_and_errors(
    quick, train, tmp_path_factory, seed, missing, silence, skip, cuts, store
):
    readings = quick.observe(train[:60])
    readings = readings.where(np.random.default_rng(seed).random(readings.shape) >= missing)
    readings[12 : 12 + silence] = np.nan
    parts = [readings[rows] for rows in np.split(np.arange(60), sorted(cuts))]
    whole, errors = quick.reconstruct(readings), quick.standard_error(readings)
    state, folder = None, tmp_path_factory.mktemp("state")
    for part in parts:
        heard = part.dropna("time", how="all")
        part = heard if skip and len(heard) and 1 in heard.time.diff("time").dt.days else part
        xr.testing.assert_allclose(quick.standard_error(part, state), errors.sel(time=part.time))
        field, state = quick.assimilate(part, state)
        assert_close(field, whole.sel(time=part.time))
        state = stored(state, store, folder)


@pytest.mark.parametrize("estimator", [None, xsdeim.Reservoir.paper(20)])
@pytest.mark.parametrize("form", ["snapshot", "undated", "row"])
@pytest.mark.filterwarnings("ignore:The cross-validated error")
def test_single_steps(model, train, held_out, estimator, form):
    model = model if estimator is None else train.sdeim.fit(10, 4, estimator=estimator)
    readings, state = model.observe(held_out[:6]), None
    for reading, expected in zip(readings, model.reconstruct(readings), strict=True):
        if form == "row":
            reading = readings.to_pandas().loc[reading.time.values]
        field, state = model.assimilate(
            reading.drop_vars("time") if form == "undated" else reading, state
        )
        np.testing.assert_allclose(field.squeeze(), expected, rtol=0, atol=1e-8)


def test_a_state_outlives_the_process_with_its_model(quick, held_out, tmp_path):
    readings = quick.observe(held_out)
    _, state = quick.assimilate(readings[:10])
    quick.save(tmp_path / "model.nc")
    field, _ = xsdeim.open_model(tmp_path / "model.nc").assimilate(readings[10:], state)
    assert_close(field, quick.reconstruct(readings)[10:])


def test_the_given_state_is_not_changed(quick, held_out):
    state = quick.warm_state
    quick.assimilate(quick.observe(held_out), state)
    xr.testing.assert_identical(state, quick.warm_state)


@pytest.mark.parametrize("gap", [0, 3])
def test_the_warm_state_continues_the_training_record(quick, train, held_out, gap):
    readings = quick.observe(xr.concat([train, held_out[gap:]], "time"))
    field, _ = quick.assimilate(readings[120:], quick.warm_state)
    assert_close(field, quick.reconstruct(readings)[120:])
    assert abs(field - quick.reconstruct(readings[120:])).max() > 1e-3


@pytest.mark.parametrize("start", [9, 3])
def test_a_repeated_or_older_time_is_stale(quick, held_out, start):
    readings = quick.observe(held_out)
    _, state = quick.assimilate(readings[:10])
    with pytest.raises(ValueError, match=f"2001-05-{start + 1:02}.* is stale"):
        quick.assimilate(readings[start:], state)


def test_an_undated_step_still_moves_the_clock(quick, held_out):
    readings = quick.observe(held_out[:6])
    _, state = quick.assimilate(readings[0].drop_vars("time"), quick.warm_state)
    expected, _ = quick.assimilate(readings.drop_isel(time=[1, 2]), quick.warm_state)
    assert_close(quick.assimilate(readings[3:], state)[0], expected[1:])


def test_a_faster_stream_is_refused_at_its_first_step(quick, train):
    reading = quick.observe(train[-1])
    reading["time"] = reading.time + np.timedelta64(6, "h")
    with pytest.raises(ValueError, match="6 hours apart.*1 day"):
        quick.assimilate(reading, quick.warm_state)


def test_the_state_of_another_model_is_refused(quick, train, held_out):
    twin = train.sdeim.fit(basis=quick.basis, sensors=quick.sensors, estimator=QUICK, seed=1)
    with pytest.raises(ValueError, match="another model"):
        quick.assimilate(quick.observe(held_out), twin.warm_state)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.drop_attrs(), "not a whole"),
        (lambda state: state.drop_vars("age"), "not a whole"),
        (lambda state: state.isel(state_unit=slice(3)), "not a whole"),
        (lambda state: state.assign(network=state.network * np.nan), "not a whole"),
        (lambda state: state.assign_attrs(format_version=99), "Upgrade"),
    ],
)
def test_a_damaged_state_is_refused(quick, held_out, damage, message):
    with pytest.raises(ValueError, match=message):
        quick.assimilate(quick.observe(held_out), damage(quick.warm_state))


def test_a_state_in_another_calendar_is_refused(quick, held_out):
    with pytest.raises(ValueError, match="one calendar"):
        quick.assimilate(quick.observe(held_out).convert_calendar("noleap"), quick.warm_state)


@pytest.mark.parametrize("store", ["netcdf", "zarr 3"])
def test_extra_dimensions_keep_their_own_states_by_label(quick, held_out, tmp_path, store):
    shifts = xr.DataArray([[0, 0.3], [-0.4, 0.8]], {"run": pd.Index(["a", "b"]), "draw": [1, 2]})
    readings = quick.observe(held_out) + shifts
    state = stored(quick.assimilate(readings[:10], quick.warm_state)[1], store, tmp_path)
    later = readings[10:].isel(run=[1, 0]).transpose("draw", ...)
    field, _ = quick.assimilate(later, state)
    alone, _ = quick.assimilate(readings.sel(run="b", draw=1), quick.warm_state)
    assert_close(field.sel(run="b", draw=1), alone[10:])
    assert_close(quick.assimilate(later.sel(run="b", draw=1), state)[0], alone[10:])
    with pytest.raises(ValueError, match="lacks some of the readings' 'run'"):
        quick.assimilate(later.assign_coords(run=["b", "c"]), state)


def test_a_stacked_extra_dimension_can_be_stored(quick, held_out, tmp_path):
    shifts = xr.DataArray([[0, 0.3], [-0.4, 0.8]], {"run": ["a", "b"], "draw": [1, 2]})
    readings = (quick.observe(held_out) + shifts).stack(case=["run", "draw"])
    state = stored(quick.assimilate(readings[:10])[1], "netcdf", tmp_path)
    field, _ = quick.assimilate(readings[10:, :, ::-1], state)
    assert_close(field[::-1], quick.reconstruct(readings)[:, 10:])


def test_each_member_has_its_own_warm_state():
    field = xr.concat([temperature(60, seed=seed) for seed in (0, 1)], "member")
    train, test = split(field.assign_coords(member=["a", "b"]))
    model = train.sdeim.fit(8, 3, member_dim="member", estimator=QUICK)
    rebuilt, _ = model.assimilate(model.observe(test).sel(member="b"), model.warm_state)
    assert_close(rebuilt, model.reconstruct(model.observe(field[1]).assign_coords(member="b"))[48:])
