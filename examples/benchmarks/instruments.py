"""Real stations against the grids that they observe, and invented instruments with known faults.

python examples/benchmarks/instruments.py FOLDER
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from baselines import Anomalies, OptimalInterpolation, on_sphere
from records import Rows, load_records, parser_with_folder, print_chosen
from scipy.spatial.distance import cdist

import xsdeim


def pairs(folder: Path) -> Iterator[tuple[str, xr.DataArray, xr.DataArray, int, int]]:
    """A name, the grid, the stations, the training steps, and the least readings in those."""

    def load(name: str, variable: str) -> xr.DataArray:
        return xr.load_dataset(folder / f"{name}.nc")[variable]

    sst = load("ersst_v3b_monthly", "sst").sortby("lat")
    pacific = sst.sel(time=slice("1998-06"), lat=slice(-20, 20), lon=slice(120, 290))
    days = load("stations_tao_daily", "sst").resample(time="MS")
    moorings = days.mean().where(days.count() >= 15)
    moorings["time"] = moorings.time + np.timedelta64(14, "D")
    yield "TAO, ERSST", pacific, moorings, 420, 12
    air = load("ncep_air_6hourly_namerica", "air").resample(time="D").mean()
    yield (
        "GSOD, NCEP",
        air.sel(time=slice("2014-04-07")),
        load("stations_gsod_namerica_daily", "tas"),
        365,
        100,
    )
    yield (
        "ECA&D, E-OBS",
        load("eobs_tas_iberia_djf", "tas"),
        load("stations_ecad_iberia_djf", "tas"),
        1444,
        100,
    )


def on_the_grid(stations: xr.DataArray, grid: xr.DataArray) -> np.ndarray:
    """Which stations lie within a grid spacing of a cell with data."""
    valid = grid.notnull().all("time").values
    cells = on_sphere(*(each.values[valid] for each in xr.broadcast(grid.lat, grid.lon)))
    apart = cdist(on_sphere(stations.lat.values, stations.lon.values), cells).min(axis=1)
    return apart < 111 * abs(float(grid.lat[1] - grid.lat[0]))


def rmse(estimate: xr.DataArray, truth: xr.DataArray) -> float:
    return float(np.sqrt(((estimate - truth) ** 2).mean()))


def scores(model: xsdeim.Model, readings: xr.DataArray, truth: xr.DataArray) -> str:
    field, error = model.reconstruct(readings), model.standard_error(readings)
    covered = (abs(field - truth) <= 1.645 * error).sum() / (field - truth).count()
    return f"{rmse(field, truth):.2f} ({float(covered):.0%})"


def real(arguments: argparse.Namespace) -> Rows:
    yield [
        "Stations, grid",
        "Count",
        "Climatology",
        "Uncalibrated",
        "With the grid",
        "Readings alone",
        "`screen=False`",
    ]
    for name, grid, stations, n_train, least in pairs(arguments.folder):
        stations = stations.reindex(time=grid.time).transpose("time", "station")
        stations = stations[
            :, on_the_grid(stations, grid) & (stations[:n_train].count("time").values >= least)
        ]
        train, test, order = (
            grid[:n_train],
            grid[n_train:],
            np.random.default_rng(1).permutation(stations.shape[1]),
        )
        for count in [len(order), *(n for n in (40, 10) if n < len(order))]:
            own = stations[:, np.sort(order[:count])]
            history, readings = own[:n_train], own[n_train:]
            raw, calibrated = train.sdeim.fit(sensors=history), train.sdeim.fit(readings=history)
            yield [
                name,
                count,
                f"{rmse(raw.climatology(test.time), test):.2f}",
                *(
                    scores(model, readings, test)
                    for model in (raw, calibrated, raw.calibrate(history))
                ),
                f"{rmse(calibrated.reconstruct(readings, screen=False), test):.2f}",
            ]


def invented(arguments: argparse.Namespace) -> Rows:
    yield ["Record", "OI, told the truth", "xsdeim", "With faults", "Good readings flagged, %"]
    for record in load_records(
        arguments, ["ERA5", "A1B", "OSTIA", "HadGEM", "NCEP air", "NCEP pressure"]
    ):
        rng, sites = np.random.default_rng(0), record.random_columns(20)
        raw = record.fit(sensors=record.positions(sites))
        spread = raw.observe(record.train).std("time").values
        bias, noise = spread * rng.standard_normal(20), spread * rng.uniform(0.05, 0.5, 20)
        history, readings = (
            raw.observe(each) + bias + noise * rng.standard_normal((len(each), 20))
            for each in (record.train, record.test)
        )
        faulty = readings + spread * rng.choice([-8, 0, 8], readings.shape, p=[0.01, 0.98, 0.01])
        faulty[3:13, 0] = -999
        model = raw.calibrate(history, record.train)
        data = Anomalies(record, model)
        gain = OptimalInterpolation(data, sites).gain(sites, noise**2)
        told = data.normal + (readings.values - bias - data.normal[:, sites]) @ gain
        errors = map(record.error, (told, model.reconstruct(readings), model.reconstruct(faulty)))
        yield [record.name, *errors, f"{100 * float((model.screen(readings).flag > 0).mean()):.2f}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Screening left out")
    print_chosen(parser_with_folder(__doc__), real, invented)
