"""Means over areas, paths and months, and levels, against taking each for one cell at one step.

python examples/benchmarks/footprints.py FOLDER [--only accuracy speed]
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from records import Rows, load_records, parser_with_folder, print_chosen
from scale_contenders import seconds
from scipy.ndimage import gaussian_filter
from terrain import coverage, rms

import xsdeim


def scores(
    plain: xr.DataArray, analysis: xsdeim.Analysis, truth: xr.DataArray, **where: Any
) -> list:
    parts = plain - truth, analysis.mean - truth, analysis.standard_error
    before, misses, errors = (each.sel(where).values for each in parts)
    return [f"{rms(before):.3g}", f"{rms(misses):.3g}", coverage(misses, errors)]


def as_areas(means: xr.DataArray, method: str = "mean") -> xr.DataArray:
    return means.assign_attrs(cell_methods=f"area: {method}")


def areas(arguments: argparse.Namespace) -> Iterator[list]:
    (record,), rng = load_records(arguments, ["ERA5"]), np.random.default_rng(0)
    train, test = (
        each.reset_coords(drop=True)[:, :32, :48] for each in (record.train, record.test)
    )
    boxes = test.coarsen(latitude=8, longitude=8).mean()
    boxes = boxes.copy(data=rng.normal(boxes, 0.05)).where(rng.random(boxes.shape) > 1 / 3)
    model = train.sdeim.fit(n_sensors=0, noise=0.05)
    plain = model.reconstruct(points=as_areas(boxes, "point"))
    found = scores(plain, model.analyse(points=as_areas(boxes)), test)
    yield ["ERA5 from 24 boxes of 64 cells, K", "as points", *found]


def levels(arguments: argparse.Namespace) -> Iterator[list]:
    """Temperatures that follow a real sea level, with 15 % of independent variation."""
    (record,) = load_records(arguments, ["DUACS"])
    height, count = xr.concat([record.train, record.test], "time").astype(float), len(record.train)
    height = height.sel(dict(zip(height.dims[1:], (slice(33.5, 36), slice(17, 23)), strict=True)))
    depth = xr.DataArray([5.0, 50, 100, 200, 400], dims="depth", attrs={"units": "m"})
    gain, anomaly = depth.copy(data=[6.0, 10, 14, 8, 3]), height - height[:count].mean("time")
    field = (depth.copy(data=[21.0, 19, 17, 15, 14]) + gain * anomaly).transpose("time", ...)
    own = gaussian_filter(np.random.default_rng(0).standard_normal(field.shape), (2, 0, 3, 3))
    field += 0.15 * gain * float(anomaly.std()) * field.copy(data=own / own.std())
    field = field.drop_attrs(deep=False).assign_coords(depth=depth)
    model, test = field[:count].sdeim.fit(n_sensors=0, noise=0.01), field[count:]
    found = scores(model.climatology(test.time), model.analyse(points=test[:, :1]), test, depth=100)
    yield ["100 m from an image of the surface, K", "climatology", *found]


def months(arguments: argparse.Namespace) -> Iterator[list]:
    """Six sites report daily, and twelve others their monthly means. Scored on the months."""
    (record,) = load_records(arguments, ["NCEP pressure"])
    daily, monthly = map(record.positions, np.split(record.random_columns(18), [6]))
    model, month = record.fit(sensors=daily), record.test.time.dt.strftime("%Y%m")
    test = record.test[month != month[0]]
    there = test.sel({dim: xr.DataArray(own, dims="place") for dim, own in monthly.items()})
    table = there.resample(time="MS").mean().to_dataframe().reset_index(level="time")
    table["time_end"] = table.time + pd.offsets.MonthBegin()
    fields = (model.reconstruct(model.observe(test), points=p, causal=False) for p in (None, table))
    errors = (f"{rms((each - test).resample(time='MS').mean().values):.0f}" for each in fields)
    yield ["Monthly pressure from 12 such means, in hindsight, Pa", "without them", *errors, ""]


def links(arguments: argparse.Namespace) -> Iterator[list]:
    """The model is of the radar's record, without the day of the links."""
    data = xr.load_dataset(arguments.folder / "links_openmrg_5min.nc")
    radar = xr.load_dataset(arguments.folder / "openmrg_radar_5min.nc").pr
    model = radar[radar.time.dt.day != 25].sdeim.fit(n_sensors=0, transform="sqrt")
    paths, gauges = data.pr, data.pr_gauge
    middles = {n: (paths[f"site_0_{n}"] + paths[f"site_1_{n}"]) / 2 for n in ("lat", "lon")}
    points = paths.assign_coords(middles).drop_vars([n for n in paths.coords if "site" in str(n)])
    plain = model.reconstruct(points=points, at=gauges)
    found = scores(plain, model.analyse(points=paths, at=gauges), gauges)
    yield ["Ten gauges from 359 microwave links, mm/h", "as midpoints", *found[:2], ""]


def accuracy(arguments: argparse.Namespace) -> Rows:
    yield ["Job", "Compared with", "Its RMSE", "RMSE", "Coverage"]
    for job in (areas, levels, months, links):
        yield from job(arguments)


def speed(arguments: argparse.Namespace) -> Rows:
    """One image of 10,000 pixels, on a million cells of smooth noise."""
    yield ["Pixels as", "RMSE", "Seconds"]
    noise = np.random.default_rng(0).standard_normal((31, 1000, 1000), np.float32)
    values, axis = gaussian_filter(noise, (0, 8, 8)), np.arange(1000) / 100
    coords = {"time": xr.date_range("2001", periods=31), "lat": axis, "lon": axis}
    field = xr.DataArray(values / values.std(), coords)
    model = field[:30].sdeim.fit(10, n_sensors=0, noise=0.05)
    pixels = field[30:].coarsen(lat=10, lon=10).mean()
    for method in ("point", "mean"):
        taken, rebuilt = seconds(model.reconstruct, points=as_areas(pixels, method))
        yield [f"{method}s", f"{rms((rebuilt - field[30:]).values):.3f}", taken]


if __name__ == "__main__":
    print_chosen(parser_with_folder(__doc__), accuracy, speed)
