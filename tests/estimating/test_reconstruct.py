"""Lazy reconstructions."""

import contextlib

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from grids_for_networks import GRIDS
from synthetic import QUICK

import xsdeim
from xsdeim.numerics.blocks import engine
from xsdeim.numerics.blocks import estimates as fields
from xsdeim.numerics.pod import routes


@pytest.fixture(scope="module")
def readings(model, held_out):
    return model.observe(held_out)


@pytest.mark.parametrize(
    ("chunks", "expected"),
    [
        ({"time": 20, "lon": 5}, ((20, 10), (9,), (5, 5, 2))),
        ({"time": (1, 29), "lat": -1}, ((1, 29), (9,), (12,))),
        (np.int64(15), ((15, 15), (9,), (12,))),
        ("auto", ((30,), (9,), (12,))),
        (False, None),
    ],
)
def test_chunks_change_the_layout_and_not_the_values(model, readings, chunks, expected):
    field = model.reconstruct(readings.chunk(time=7), chunks=chunks)
    assert field.chunks == expected
    xr.testing.assert_allclose(field, model.reconstruct(readings), rtol=1e-12)


def test_the_result_is_lazy_if_the_readings_or_the_training_data_were(model, train, readings):
    assert model.reconstruct(readings).chunks is None
    assert model.reconstruct(readings.chunk()).chunks is not None
    lazy = train.chunk(time=40).sdeim.fit(6, sensors=model.sensors, estimator=QUICK)
    assert lazy.reconstruct(readings).chunks is not None


@pytest.mark.parametrize(
    ("region", "n_blocks"),
    [({"time": 3}, 4), ({"lat": slice(5), "lon": slice(6)}, 3), ({"time": 3, "lon": 0}, 2)],
)
def test_a_selection_computes_only_its_blocks(model, readings, monkeypatch, region, n_blocks):
    expected, expand, calls = model.reconstruct(readings).isel(region), fields.expand, []
    monkeypatch.setattr(fields, "expand", lambda *blocks: calls.append(1) or expand(*blocks))
    field = model.reconstruct(readings, chunks={"time": 10, "lat": 5, "lon": 6})
    assert not calls
    with dask.config.set(scheduler="synchronous"):
        selected = field.isel(region).compute()
    assert len(calls) == n_blocks
    xr.testing.assert_allclose(selected, expected)


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "dataset"])
@pytest.mark.parametrize("chunks", ["2kB", {"time": 25}])
def test_it_goes_straight_to_zarr(kind, chunks, tmp_path):
    field = GRIDS[kind]()
    model = field.sdeim.fit(6, 3, estimator=QUICK, placement="variance")
    readings = model.observe(field.isel(time=slice(30)))
    lazy = model.reconstruct(readings, chunks=chunks)
    assert len(lazy.chunksizes["time"]) > 1
    lazy.to_zarr(tmp_path, mode="w", consolidated=False)
    written = xr.open_zarr(tmp_path, consolidated=False)
    written = written if kind == "dataset" else written[next(iter(written))]
    xr.testing.assert_allclose(written, model.reconstruct(readings))


@pytest.mark.parametrize(
    ("chunks", "error", "message"),
    [
        ({"sensor": 1}, ValueError, r"\['sensor'\], but the dimensions are"),
        (0, ValueError, "positive"),
        ({"time": -2}, ValueError, "positive"),
        ((10, 5, 5), TypeError, "dict by dimension"),
    ],
)
def test_bad_chunks_are_refused(model, readings, chunks, error, message):
    with pytest.raises(error, match=message):
        model.reconstruct(readings, chunks=chunks)


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    options |= {"protocol": "tcp", "host": "127.0.0.1"}
    with Client(**options) if request.param == "cluster" else contextlib.nullcontext():
        yield


@pytest.mark.parametrize("call", ["reconstruct", "standard_error"])
def test_dask_names_follow_the_inputs(model, readings, scheduler, call):
    gappy = readings.where(readings.time != readings.time[3])
    inputs = [(readings, "sdeim"), (gappy, "sdeim"), (readings, "qdeim")]

    def results(owner, chunks):
        return [getattr(owner, call)(each, method=how, chunks=chunks) for each, how in inputs]

    first = results(model, 10)
    computed = dask.compute(*first)
    model.save(store := {})
    names = [each.data.name for each in first]
    assert len({*names, *(each.data.name for each in results(model, 15))}) == 6
    for owner in (model, xsdeim.open_model(store)):
        assert [each.data.name for each in results(owner, 10)] == names
    for lazy, eager in zip(computed, results(model, False), strict=True):
        xr.testing.assert_allclose(lazy, eager)


@pytest.mark.parametrize("local_bytes", [0, 2**28])
def test_lazy_modes_keep_their_name(train, scheduler, monkeypatch, local_bytes):
    basis, other = (part.chunk(time=40).sdeim.pod(3).persist() for part in (train, train[1:]))
    assert basis.modes.data.name == basis.modes.data.name != other.modes.data.name
    basis.save(store := {})
    monkeypatch.setattr(routes, "LOCAL_MODE_BYTES", local_bytes)
    assert xsdeim.open_basis(store).modes.data.name == xsdeim.open_basis(store).modes.data.name


def test_the_modes_are_hashed_once(model, readings, monkeypatch):
    model.reconstruct(readings, chunks=-1)
    tokenize, shapes = engine.tokenize, []
    monkeypatch.setattr(engine, "tokenize", lambda *args: shapes.append(args[1]) or tokenize(*args))
    model.reconstruct(readings + 1, chunks=-1)
    assert model.basis.mean.shape in shapes
    assert model.basis.modes.shape not in shapes


def test_projections_are_named_by_their_inputs(model, held_out, scheduler):
    fields = [each.chunk(time=10) for each in (held_out, held_out.copy(), held_out + 1)]
    first, again, other = map(model.basis.project, fields)
    assert first.data.name == again.data.name != other.data.name
    for lazy, field in zip(dask.compute(first, other), fields[1:], strict=True):
        xr.testing.assert_allclose(lazy, model.basis.project(field.compute()))
