"""The contenders of the scale benchmark. Each call of this script runs one, and prints JSON."""

import argparse
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from records import load_records
from scale_stores import SHAPE, open_store, write_store

import xsdeim

N_MODES, N_SENSORS = 50, 25
RESERVOIR_SIZE, RESERVOIR_STEPS = 500, 10_000

# A contender prepares its input, and returns the function to time.
Timed = Callable[[], dict[str, Any] | None]


def stores(folder: Path) -> Timed:
    return lambda: write_store(folder)


def read(folder: Path) -> Timed:
    field = open_store(folder)
    return lambda: {"cells": field.mean("time").compute().size}


def pod(folder: Path, library: str) -> Timed:
    field = open_store(folder)
    if library.startswith("xeofs"):
        from xeofs.single import EOF

        warnings.filterwarnings("ignore", module="xeofs")

    def run() -> None:
        if library == "xsdeim":
            modes = field.sdeim.pod(N_MODES).compute().modes.values
        elif library == "dask":
            matrix = (field - field.mean("time").compute()).fillna(0).data.reshape(len(field), -1)
            modes = da.linalg.svd_compressed(matrix, N_MODES, n_power_iter=2, seed=0)[2].compute()
        else:
            data = field.load() if library == "xeofs-loaded" else field
            model = EOF(n_modes=N_MODES, random_state=0).fit(data, "time")
            modes = model.components().transpose("mode", ...).values
        np.save(folder / f"modes-{library}.npy", modes)

    return run


def captured(folder: Path, *libraries: str) -> Timed:
    """The variance in the span of each contender's modes, against that of the exact SVD."""
    matrix = open_store(folder).values.reshape(SHAPE[0], -1)

    def run() -> dict[str, float]:
        bases = {}
        for library in libraries:
            modes = np.nan_to_num(np.load(folder / f"modes-{library}.npy")).reshape(N_MODES, -1)
            bases[library] = np.linalg.qr(modes.T.astype(float))[0]
        gram, scores = 0, dict.fromkeys(libraries, 0)
        for start in range(0, matrix.shape[1], 8192):
            part = matrix[:, start : start + 8192].astype(float)
            part = np.nan_to_num(part - part.mean(axis=0))
            gram += part @ part.T
            for library, basis in bases.items():
                scores[library] += part @ basis[start : start + 8192]
        best = np.linalg.eigvalsh(gram)[-N_MODES:].sum()
        return {library: (values**2).sum() / best for library, values in scores.items()}

    return run


def fit(folder: Path, repeated_along: str | None = None) -> Timed:
    field = open_store(folder, repeated_along)
    return lambda: _describe(field.sdeim.fit(N_MODES, N_SENSORS, progress=False))


def apply(folder: Path) -> Timed:
    """Fields and their errors for 200 steps, with a tenth of the readings missing."""
    field = open_store(folder)
    model = field.sdeim.fit(N_MODES, N_SENSORS, progress=False)
    readings = _gappy(model.observe(field[:200]).compute())
    calls = {"reconstruct": model.reconstruct, "standard_error": model.standard_error}
    return lambda: {name: seconds(call, readings, chunks=False)[0] for name, call in calls.items()}


def cluster(folder: Path, freed_memory: str = "returned") -> Timed:
    from distributed import Client, LocalCluster

    options = {"memory_limit": "2GiB", "host": "127.0.0.1", "dashboard_address": None}
    dask.config.set({"temporary-directory": str(folder)})
    if freed_memory == "kept":
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    client = Client(LocalCluster(n_workers=2, threads_per_worker=1, **options))
    field = open_store(folder)
    # The workers' imports are left out too.
    field[:50, :40].sdeim.pod(2).compute()

    def run() -> dict[str, Any]:
        warnings.filterwarnings("error", "Sending large graph")
        result = _describe(field.sdeim.fit(N_MODES, N_SENSORS, progress=False))
        return result | {"worker_gib": max(client.run(peak_gib).values())}

    return run


def stations(data: Path, count: str) -> Timed:
    """Own stations on ERSST, with a tenth of the readings missing."""
    (record,) = load_records(argparse.Namespace(folder=data, validation=False), ["ERSST"])

    def run() -> dict[str, float]:
        fitting, model = seconds(
            record.fit, sensors=record.positions(record.random_columns(int(count)))
        )
        readings = _gappy(model.observe(record.test))
        rebuilding, field = seconds(model.reconstruct, readings)
        state = model.assimilate(readings[0])[1]
        return {
            "fit": fitting,
            "reconstruct": rebuilding,
            "standard_error": seconds(model.standard_error, readings)[0],
            "assimilate": seconds(model.assimilate, readings[1], state)[0],
            "error": record.error(field),
        }

    return run


def many_sensors(data: Path, count: str) -> Timed:
    (record,) = load_records(argparse.Namespace(folder=data, validation=False), ["ERSST"])
    basis = record.train.sdeim.pod(min(2 * int(count), len(record.train) - 1))
    return lambda: {"placed": basis.place_sensors(int(count)).sizes["sensor"]}


def interpolation(data: Path) -> Timed:
    """ERA5's test period from 200 stations."""
    from baselines import Anomalies, tuned_gridpp

    (record,) = load_records(argparse.Namespace(folder=data, validation=False), ["ERA5"])
    sites = record.random_columns(200)
    model = record.fit(sensors=record.positions(sites))
    readings, anomalies = model.observe(record.test), Anomalies(record, model)
    gridpp = tuned_gridpp(anomalies, sites)
    return lambda: {
        "xsdeim": seconds(model.reconstruct, readings)[0],
        "gridpp": seconds(gridpp, anomalies.test)[0],
    }


def placement(_: Path, method: str) -> Timed:
    """50 sensors among 250,000 cells with 100 modes, which every contender is handed."""
    rng = np.random.default_rng(0)
    snapshots = (
        rng.standard_normal((220, 110)) / np.arange(1, 111) @ rng.standard_normal((110, 250_000))
    )
    basis = xr.DataArray(snapshots, dims=("time", "cell")).sdeim.pod(100)
    if method != "pysensors":
        return lambda: {"sites": basis.place_sensors(50, method=method)["cell"].values.tolist()}
    from pysensors.optimizers import QR

    modes = basis.modes.values.T
    return lambda: {"sites": QR().fit(modes).get_sensors()[:50].tolist()}


def reservoir(_: Path, library: str) -> Timed:
    """Train one reservoir with the paper's settings on ten readings, and run it as long again."""
    field = xsdeim.systems.lorenz96(2 * RESERVOIR_STEPS)
    train, test = field[:RESERVOIR_STEPS], field[RESERVOIR_STEPS:]
    basis = train.sdeim.pod(20)
    sensors = basis.place_sensors(10, method="cpqr")
    anomalies, modes = (field - basis.mean).values, basis.modes.values
    if library == "reservoirpy":
        from reservoirpy.nodes import Reservoir, Ridge

    def run() -> dict[str, float]:
        if library == "xsdeim":
            settings = xsdeim.Reservoir.paper(RESERVOIR_SIZE)
            model = train.sdeim.fit(basis=basis, sensors=sensors, estimator=settings)
            estimate = (model.reconstruct(model.observe(test), method="direct") - basis.mean).values
        else:
            readings = anomalies[:, np.searchsorted(field["site"], sensors["site"])]
            options = {"input_scaling": 0.3, "input_connectivity": 1.0, "rc_connectivity": 0.1}
            network = Reservoir(RESERVOIR_SIZE, lr=0.5, sr=0.99, seed=0, **options) >> Ridge(1e-8)
            network.fit(readings[:RESERVOIR_STEPS], anomalies[:RESERVOIR_STEPS] @ modes.T)
            estimate = network.run(readings[RESERVOIR_STEPS:]) @ modes
        truth = anomalies[RESERVOIR_STEPS:]
        return {"error": np.linalg.norm(estimate - truth) / np.linalg.norm(truth)}

    return run


def _gappy(readings: xr.DataArray) -> xr.DataArray:
    return readings.where(np.random.default_rng(0).random(readings.shape) > 0.1)


def seconds(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*arguments, **options)
    return time.perf_counter() - start, result


def _describe(model: xsdeim.Model) -> dict[str, float]:
    return {"error": model.summary["cross_validated_error"]["sdeim"]}


def peak_gib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


if __name__ == "__main__":
    contenders = (stores, read, pod, captured, fit, apply, cluster, placement, reservoir)
    contenders += (stations, many_sensors, interpolation)
    contender = {each.__name__: each for each in contenders}[sys.argv[2]]
    # Imports are left out of every timing, and xsdeim makes some of its own at first use.
    xsdeim.systems.lorenz96(40, spin_up=1.0).sdeim.fit(8, 8)
    timed = contender(Path(sys.argv[1]), *sys.argv[3:])
    start = time.perf_counter()
    result = timed() or {}
    print(json.dumps(result | {"seconds": time.perf_counter() - start, "peak_gib": peak_gib()}))
