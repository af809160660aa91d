"""Whatever befalls the example, its store ends up with what one call gives."""

import itertools
import multiprocessing
import os
import runpy
import shutil
import signal
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from synthetic import QUICK, random_sites, weather

import xsdeim

update = runpy.run_path(Path(__file__).parents[1] / "examples/scheduled_analysis.py")["update"]

FIELD = weather(375, 6, 8)[0]
SITES = pd.DataFrame(random_sites(FIELD, 7)[1])
READINGS = FIELD.sel(SITES.set_index("station").to_xarray().data_vars).sel(time="2002")
REPORTS = READINGS.to_series().reset_index()
DAYS = READINGS.indexes["time"]


class Service:
    """Six stations report. The seventh is yet to be built."""

    def __init__(self, folder):
        self.folder = folder
        self._numbers = itertools.count()

    def deliver(self, rows):
        rows.to_csv(self.folder / f"incoming/{next(self._numbers)}.csv", index=False)

    def run(self, day):
        update(self.folder, DAYS[day] + pd.Timedelta(hours=6))

    def check(self, readings=READINGS[:, :6]):
        model = xsdeim.open_model(self.folder / "model.zarr").add_sensors(
            self.folder / "stations.csv"
        )
        stored = xr.load_dataset(self.folder / "analysis.zarr", engine="zarr", consolidated=False)
        xr.testing.assert_allclose(
            stored.field, model.reconstruct(readings, state=model.warm_state)
        )
        xr.testing.assert_allclose(stored.error, model.standard_error(readings, model.warm_state))


def reports(first, last=None, n_stations=6):
    is_due = REPORTS.time.between(DAYS[first], DAYS[first if last is None else last])
    return REPORTS[is_due & REPORTS.station.isin(SITES.station[:n_stations])]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    (folder / "incoming").mkdir()
    SITES[:6].to_csv(folder / "stations.csv", index=False)
    model = FIELD.sel(time="2001").sdeim.fit(10, sensors=SITES[:6], noise=0.1, estimator=QUICK)
    model.save(folder / "model.zarr")
    return folder


@pytest.fixture
def service(installed, tmp_path):
    return Service(shutil.copytree(installed, tmp_path / "service"))


def test_reruns_and_overlapping_files(service):
    for day in (0, 3, 6, 9):
        service.deliver(reports(max(day - 4, 0), day))
        service.run(day)
        service.run(day)
    service.check()


def test_late_reports_of_a_station_and_of_a_whole_day(service):
    arrived = reports(0, 7)
    is_late = (arrived.time == DAYS[5]) | ((arrived.time == DAYS[6]) & (arrived.station == "S2"))
    service.deliver(arrived[~is_late])
    service.run(7)
    service.deliver(pd.concat([arrived[is_late], reports(8, 9)]))
    service.run(9)
    service.check()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("content", ["", "time,station,tas\n"])
def test_an_empty_file(service, content):
    (service.folder / "incoming/empty.csv").write_text(content)
    if content:
        service.run(0)
    service.deliver(reports(0, 9))
    service.run(9)
    service.check()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("year", [1002, 1992, 2020, 2902])
def test_a_mistyped_year(service, year):
    service.deliver(reports(0, 5))
    service.deliver(reports(5)[:1].assign(time=f"{year}-01-06", tas=290))
    service.run(5)
    service.deliver(reports(6, 9))
    service.run(9)
    service.check()


def test_a_new_station(service):
    service.deliver(reports(0, 4))
    service.deliver(reports(5, n_stations=7))
    with pytest.warns(UserWarning, match="add_sensors"):
        service.run(5)
    SITES.to_csv(service.folder / "stations.csv", index=False)
    for day in (7, 9):
        service.deliver(reports(day - 1, day, n_stations=7))
        service.run(day)
    service.check(READINGS.where((READINGS.station != "S6") | (READINGS.time >= DAYS[5])))


def test_files_may_go_once_they_are_older_than_the_state(service):
    for day in range(10):
        service.deliver(reports(day))
        if day in (5, 9):
            service.run(day)
            open_from = xsdeim.open_state(service.folder / "analysis.zarr").open_from
            for number in np.flatnonzero(open_from > DAYS):
                (service.folder / f"incoming/{number}.csv").unlink(missing_ok=True)
    service.check()


def test_a_map_at_other_places(service):
    places = FIELD[0, 1:4].drop_vars("time").interp(lon=[0.5, 2.5])
    for day in (4, 9):
        service.deliver(reports(0, day))
        update(service.folder, DAYS[day], at=places)
    model = xsdeim.open_model(service.folder / "model.zarr")
    expected = model.reconstruct(READINGS[:, :6], state=model.warm_state, at=places)
    xr.testing.assert_allclose(xr.open_zarr(service.folder / "analysis.zarr").field, expected)


def run_until_killed(folder, n_writes):
    """The process ends without any cleaning up, just before a write or before the switch."""
    counts = itertools.count()

    def mortal(write):
        def written(*arguments, **options):
            if next(counts) >= n_writes:
                os.kill(os.getpid(), signal.SIGKILL)
            return write(*arguments, **options)

        return written

    zarr.storage.LocalStore.set = mortal(zarr.storage.LocalStore.set)
    shutil.rmtree = mortal(shutil.rmtree)
    Service(folder).run(9)


# A forked process need not import anything, and has no threads, so it must not use dask's pool.
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def started(function, *arguments):
    def alone():
        with dask.config.set(scheduler="synchronous"):
            function(*arguments)

    process = multiprocessing.get_context("fork").Process(target=alone, daemon=True)
    process.start()
    return process


def n_stored(service, **options):
    stored = xr.load_dataset(service.folder / "analysis.zarr", engine="zarr", **options)
    assert stored.field.notnull().all()
    return stored.sizes["time"]


@needs_fork
def test_a_kill_leaves_a_whole_version(service):
    service.deliver(reports(0, 5))
    service.run(5)
    service.deliver(reports(6, 9))
    for n_writes in (3, 12, 40):
        (process := started(run_until_killed, service.folder, n_writes)).join(60)
        assert process.exitcode == -signal.SIGKILL
        assert n_stored(service, consolidated=False) == 6
    service.run(9)
    service.check()


@needs_fork
def test_two_writers_and_a_reader(service):
    service.deliver(reports(0, 5))
    service.run(5)
    service.deliver(reports(6, 9))
    writers, seen = [started(service.run, 9) for _ in range(2)], set()
    while any(each.is_alive() for each in writers):
        seen.add(n_stored(service))
    assert [each.exitcode for each in writers] == [0, 0]
    assert 6 in seen
    assert seen <= {6, 10}
    service.check()
