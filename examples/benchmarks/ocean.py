"""A global quarter-degree ocean with thousands of stations, side by side with gridpp.

    python examples/benchmarks/ocean.py SCRATCH FOLDER [--only stations growth cluster ...]

The record is the last 300 months of ERSST, refined eightfold, plus noise at the scale of a degree.
It is written to SCRATCH once, and takes 0.7 GB. Each case runs in a process of its own.
"""

import argparse
import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from records import load_records, print_table
from scale_contenders import peak_gib, seconds
from scipy.ndimage import zoom

N_TRAINING, NOISE = 276, 0.1


def write_ocean(store: Path, data: Path) -> None:
    (record,) = load_records(argparse.Namespace(folder=data, validation=False), ["ERSST"])
    coarse = xr.concat([record.train, record.test], "time")[-300:].sortby("lat")
    is_sea = zoom(coarse.notnull().all("time").values, 8, order=0)
    # Land takes its latitude's mean, so that coasts can be interpolated.
    filled = coarse.fillna(coarse.mean("lon")).fillna(0).values

    def month(number: np.ndarray) -> np.ndarray:
        eddies = np.random.default_rng(number).normal(0, 0.2, (178, 360))
        fine = zoom(filled[number], 8, order=1) + zoom(eddies, 4, order=1)
        return np.where(is_sea, fine, np.nan).astype("float32")

    values = da.arange(300, chunks=10).map_blocks(
        lambda numbers: np.array([month(number) for number in numbers]),
        new_axis=[1, 2],
        chunks=(10, *is_sea.shape),
        meta=np.empty((0, 0, 0), "float32"),
    )
    coords = {"time": coarse.time, "lat": np.linspace(-88.9, 88.9, 712), "lon": np.arange(1440) / 4}
    xr.DataArray(values, coords, name="sst").to_zarr(store, consolidated=False)


class Case:
    """Random sea cells as stations, a tenth of them out. Every ``stride``-th cell is kept."""

    def __init__(self, store: Path, n_stations: int, stride: int = 1) -> None:
        field = xr.open_zarr(store, consolidated=False)["sst"][:, ::stride, ::stride]
        self.train, self.test = field[:N_TRAINING], field[N_TRAINING:]
        self.is_sea = field[0].notnull().values
        self.lat, self.lon = (c.values[self.is_sea] for c in xr.broadcast(field.lat, field.lon))
        self.sites = np.random.default_rng(1).choice(len(self.lat), n_stations, replace=False)
        self.truth = self.test[1].values[self.is_sea]
        self.reports = np.random.default_rng(2).random((len(self.test), n_stations)) > 0.1

    def fit(self) -> Any:
        sites = {"lat": self.lat[self.sites], "lon": self.lon[self.sites]}
        return self.train.sdeim.fit(sensors=sites, noise=NOISE, progress=False)

    def readings(self, model: Any) -> xr.DataArray:
        return model.observe(self.test).compute().where(self.reports)


def ours(case: Case) -> dict[str, float]:
    """The first step computes the covariances that later ones reuse. The second is scored."""
    read = seconds(case.train.mean("time").compute)[0]
    fit, model = seconds(case.fit)
    readings = case.readings(model)

    def step(number: int, state: Any) -> tuple[np.ndarray, Any]:
        field, state = model.assimilate(readings[number], state)
        return field.values[case.is_sea], state

    first, (_, state) = seconds(step, 0, None)
    later, (field, _) = seconds(step, 1, state)
    bars, error = seconds(lambda: model.standard_error(readings[1], state).values[case.is_sea])
    result = {"read": read, "fit": fit, "first step": first, "later step": later}
    result |= {"standard_error": bars, "peak GiB": peak_gib(), "state MB": state.nbytes / 1e6}
    for count in (2, 20):
        result[f"{count} steps"] = seconds(lambda n=count: _cold(model, readings[:n]))[0]
    misses = field - case.truth
    return result | {"RMSE": _rms(misses), "coverage": np.mean(abs(misses) <= 1.645 * error)}


def peer(case: Case) -> dict[str, float]:
    """gridpp about the month's mean, with the settings that do best on the scored step."""
    import gridpp

    gridpp.set_omp_threads(2)
    anomaly = case.truth - case.train[1::12].mean("time").values[case.is_sea]
    sites, positions = case.sites[case.reports[1]], (case.lat, (case.lon + 180) % 360 - 180)
    stations, ones = gridpp.Points(*(each[sites] for each in positions)), np.ones(len(sites))

    def run(cells: slice, length: float, ratio: float) -> tuple[float, float]:
        targets = gridpp.Points(*(each[cells] for each in positions))
        observed = stations, anomaly[sites], ratio * ones, 0 * ones, gridpp.BarnesStructure(length)
        zeros = np.zeros(targets.size())
        taken, field = seconds(gridpp.optimal_interpolation, targets, zeros, *observed, 20)
        return _rms(field - anomaly[cells]), taken

    choices = [(km * 1e3, ratio) for km in (150, 200, 300, 500, 800) for ratio in (0.03, 0.1, 0.3)]
    best = min(choices, key=lambda each: run(slice(None, None, 300), *each)[0])
    return dict(zip(("RMSE", "later step"), run(slice(None), *best), strict=True))


def cluster(case: Case) -> dict[str, float]:
    """Daily output has 365 steps a year, so the test months are repeated to that length."""
    from distributed import Client, LocalCluster

    model = case.fit()
    readings = case.readings(model)[np.arange(365) % len(case.test)]
    readings["time"] = xr.date_range(readings.time.values[0], periods=365, freq="MS")
    warnings.filterwarnings("error", "Sending large graph")
    options = {"memory_limit": "4GiB", "host": "127.0.0.1", "dashboard_address": None}
    result = {}
    for count in (36, 365):
        workers = LocalCluster(n_workers=2, threads_per_worker=1, **options)
        with workers, Client(workers) as client:
            first, field = seconds(model.reconstruct, readings[:count])
            taken = seconds(field.to_zarr, STORE.with_name("year.zarr"), "w", consolidated=False)[0]
            result |= {f"{count}: seconds": first + taken, f"{count}: tasks": len(field.data.dask)}
            result[f"{count}: worker GiB"] = max(client.run(peak_gib).values())
    return result


def images(case: Case) -> dict[str, float]:
    """Lazy images, of which clouds hide about half, for a model without sensors."""
    from distributed import Client, LocalCluster

    model, shape = case.train.sdeim.fit(n_sensors=0, progress=False), case.is_sea.shape
    coarse = np.random.default_rng(3).random((365, shape[0] // 8 + 1, shape[1] // 8 + 1)) < 0.5
    is_clear = da.from_array(coarse, (8, -1, -1)).repeat(8, axis=1).repeat(8, axis=2)
    cloudy = case.test[np.arange(365) % len(case.test)].chunk(time=8)
    cloudy = cloudy.where(is_clear[:, : shape[0], : shape[1]].rechunk(cloudy.chunks))
    cloudy["time"] = xr.date_range(cloudy.time.values[0], periods=365, freq="MS")
    options = {"memory_limit": "4GiB", "host": "127.0.0.1", "dashboard_address": None}
    result = {}
    for count in (96, 365):
        workers = LocalCluster(n_workers=2, threads_per_worker=1, **options)
        with workers, Client(workers) as client:
            first, field = seconds(model.reconstruct, points=cloudy[:count])
            taken = seconds(field.to_zarr, STORE.with_name("year.zarr"), "w", consolidated=False)[0]
            result[f"{count}: seconds"] = first + taken
            result[f"{count}: worker GiB"] = max(client.run(peak_gib).values())
    return result


def placement(case: Case) -> dict[str, float]:
    """Seconds to place 25 sensors for the field and for Niño 3.4, each the median of three."""
    basis, lat, lon = case.train.sdeim.pod(50), case.train.lat, case.train.lon
    targets = {"for the field": None, "for an index": (abs(lat) <= 5) & (abs(lon - 215) <= 25)}
    turns = [
        [seconds(basis.place_sensors, 25, target=each, noise=NOISE)[0] for each in targets.values()]
        for _ in range(3)
    ]
    return dict(zip(targets, np.median(turns, axis=0), strict=True))


def _cold(model: Any, readings: xr.DataArray) -> None:
    """Compute the fields, in other chunks than the live steps', so that no covariance is reused."""
    model.reconstruct(readings, chunks={"time": -1, "lat": "auto", "lon": 360}).sum().compute()


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def measure(contender: str, n_stations: int, stride: int = 1) -> dict[str, float]:
    command = [sys.executable, *sys.argv[:3], "--case", contender, str(n_stations), str(stride)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def show(title: str, runs: dict[str, dict[str, float]]) -> None:
    names = dict.fromkeys(name for run in runs.values() for name in run)
    rows = [[n, *(f"{run[n]:.3g}" if n in run else "" for run in runs.values())] for n in names]
    print_table(title, ["", *runs], rows)


if __name__ == "__main__":
    parts = ("stations", "growth", "cluster", "images", "placement")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scratch", type=Path)
    parser.add_argument("folder", type=Path, help="holds the files that docs/benchmarks.md lists")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--case", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    STORE = arguments.scratch / "ocean.zarr"
    if arguments.case:
        contenders = {each.__name__: each for each in (ours, peer, cluster, images, placement)}
        contender = contenders[arguments.case[0]]
        print(json.dumps(contender(Case(STORE, *map(int, arguments.case[1:]))), default=float))
        sys.exit()
    if not STORE.exists():
        write_ocean(STORE, arguments.folder)
    if "stations" in arguments.only:
        names = {"ours": "xsdeim", "peer": "gridpp"}
        runs = {f"{names[c]}, {n:,}": measure(c, n) for n in (2000, 10_000) for c in names}
        show("Stations", runs)
    if "growth" in arguments.only:
        cases = {"1,100 stations": (1100, 3), "Ten times the stations": (11_000, 3)}
        cases["Nine times the cells"] = (1100, 1)
        show("Growth", {name: measure("ours", *case) for name, case in cases.items()})
    if "cluster" in arguments.only:
        show("On 2 workers", {"10,000 stations": measure("cluster", 10_000)})
    if "images" in arguments.only:
        show("Cloudy images on 2 workers", {"Every fourth cell": measure("images", 0, 4)})
    if "placement" in arguments.only:
        show("Placing 25 sensors", {"Seconds": measure("placement", 0)})
