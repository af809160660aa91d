"""`Analysis.to_zarr` writes by labels, and loses nothing."""

import icechunk
import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, network, weather

import xsdeim
from xsdeim.storage import analyses, transactions

FIELD = weather(70, 4, 5)[0].transpose("lat", "lon", "time")


@pytest.fixture(scope="module")
def model():
    return FIELD[..., :60].sdeim.fit(6, 3, estimator=QUICK)


@pytest.fixture(params=["folder", "folder without an exchange", "icechunk"])
def store(request, tmp_path, monkeypatch):
    if request.param == "icechunk":
        return icechunk.Repository.create(icechunk.in_memory_storage())
    if request.param != "folder":
        monkeypatch.setattr(transactions, "_exchange", lambda *folders: False)
    return tmp_path / "analysis.zarr"


def load(store):
    with transactions.reading(store) as present:
        return xr.load_dataset(present, engine="zarr", consolidated=False)


def analysis_of(model, steps, shift=0, **options):
    return model.analyse(model.observe(FIELD[..., steps]) + shift, **options)


def test_steps_are_added_replaced_and_inserted(model, store, monkeypatch):
    monkeypatch.setattr(analyses, "HELD_VALUES", 80)
    assert xsdeim.open_state(store) is None
    parts = [
        analysis_of(model, [60, 61, 63, 64]),
        analysis_of(model, [64, 65, 66], 1, chunks={"time": 2, "lat": 3}),
        analysis_of(model, [62], 2),
    ]
    parts[0].to_zarr(store)
    parts[1].to_zarr(store)
    with pytest.raises(ValueError, match="another writer"):
        parts[2].to_zarr(store)
    parts[2].to_zarr(store, state=xsdeim.open_state(store))
    for name, result in (("field", "mean"), ("error", "standard_error")):
        every = xr.concat([getattr(each, result) for each in parts], "time")
        expected = every.drop_duplicates("time", keep="last").sortby("time").rename(name)
        xr.testing.assert_identical(load(store)[name], expected.compute())
    going_on = (
        analysis_of(model, [67], state=s).mean for s in (xsdeim.open_state(store), parts[1].state)
    )
    xr.testing.assert_allclose(*going_on)


def test_a_failure_or_another_grid_changes_nothing(model, store, monkeypatch):
    analysis_of(model, [60, 61]).to_zarr(store)
    before = load(store)
    with pytest.raises(ValueError, match="other variables, units or places"):
        analysis_of(model, [62], at=FIELD[..., 0].assign_coords(lon=FIELD.lon / 2)).to_zarr(store)
    monkeypatch.setattr(analyses, "_write_steps", lambda *arguments, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        analysis_of(model, [61, 62]).to_zarr(store)
    xr.testing.assert_identical(load(store), before)


def test_stations_come_and_go(tmp_path):
    record = network(8, 44).assign_coords(station=[*"ABCDEFG", "a longer name"])
    model, store = record[:40, :7].sdeim.fit(estimator=QUICK), tmp_path / "analysis.zarr"
    model.analyse(record[40:42, :7]).to_zarr(store)
    model.add_sensors(record[0, 7:].drop_vars("time")).analyse(record[42]).to_zarr(store)
    model.analyse(record[43:, :7]).to_zarr(store)
    expected = record[40:].copy()
    expected[[0, 1, 3], 7] = np.nan
    xr.testing.assert_allclose(load(store).field, expected, atol=0.02)


def test_a_dataset_in_another_calendar_keeps_its_mapping(tmp_path):
    data = xr.Dataset({"a": FIELD, "b": 2 * FIELD}).convert_calendar("noleap")
    data["a"].encoding["grid_mapping"] = "crs"
    data.coords["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    model = data.isel(time=slice(60)).sdeim.fit(6, 3, estimator=QUICK)
    for steps in ([60, 61], [61, 62]):
        model.analyse(model.observe(data.isel(time=steps))).to_zarr(tmp_path / "a.zarr")
    stored = load(tmp_path / "a.zarr")
    assert {*stored} == {"a", "b", "a_error", "b_error"}
    assert stored.a.grid_mapping == "crs"
    assert stored.indexes["time"].equals(data.indexes["time"][60:63])


def test_a_repository_refuses_the_second_of_two_writers(model):
    repository = icechunk.Repository.create(icechunk.in_memory_storage())

    def overtaken():
        with transactions.changing(repository, "slow") as (_, draft):
            xr.Dataset({"a": 1}).to_zarr(draft, consolidated=False)
            analysis_of(model, [60]).to_zarr(repository)

    with pytest.raises(icechunk.ConflictError):
        overtaken()
    assert {*load(repository)} == {"field", "error"}
    with pytest.raises(TypeError, match="session.store"):
        model.save(repository)


def test_what_cannot_be_changed_safely_is_refused(model, tmp_path):
    analysis = analysis_of(model, [60])
    with pytest.raises(TypeError, match="Icechunk"):
        analysis.to_zarr("memory://analysis.zarr")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("mine")
    model.save(tmp_path / "model.zarr")
    for name in ("notes", "model.zarr"):
        with pytest.raises(FileExistsError):
            analysis.to_zarr(tmp_path / name)
    xsdeim.open_model(tmp_path / "model.zarr")
