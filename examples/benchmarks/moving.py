"""Moving observations, cloudy images, forecasts and samples, on real records.

python examples/benchmarks/moving.py FOLDER [--only ships clouds ...]
"""

import argparse
import time
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from baselines import (
    Anomalies,
    OptimalInterpolation,
    eof_filling,
    lagged_regression,
    linear_filling,
)
from records import Record, Rows, load_records, parser_with_folder, print_chosen

LEADS = (1, 2, 3, 6, 12)
BOXES = {
    "Niño 3.4": (-5, 5, 190, 240),
    "North Atlantic": (30, 60, 300, 350),
    "Indian Ocean": (-20, 10, 50, 100),
}


def as_points(record: Record, columns: np.ndarray) -> pd.DataFrame:
    """The test period at these columns (step, point)."""
    values = np.take_along_axis(record.matrix(record.test), columns, axis=1).ravel()
    times = np.repeat(record.test.time.values, columns.shape[1])
    return pd.DataFrame({"time": times, **record.positions(columns.ravel()), "value": values})


def ships(arguments: argparse.Namespace) -> Rows:
    yield ["Record", "OI, each step alone", "xsdeim", "Coverage", "`causal=False`", "Coverage"]
    records = list(load_records(arguments, ["ERA5", "NCEP air"]))
    rng = np.random.default_rng(0)
    for first in records[:1]:
        parts = (each.copy(data=rng.permutation(each.values)) for each in (first.train, first.test))
        records.append(Record(f"{first.name}, steps shuffled", *parts))
    for record in records:
        columns = np.array([record.random_columns(10, seed) for seed in range(len(record.test))])
        model, points = record.fit(n_sensors=0), as_points(record, columns)
        data = Anomalies(record, model)
        alone = OptimalInterpolation(data, columns[0])
        steps = [step[own] @ alone.gain(own) for step, own in zip(data.test, columns, strict=True)]
        row: list[Any] = [record.name, record.error(data.normal + steps)]
        for causal in (True, False):
            field = model.reconstruct(points=points, causal=causal)
            error = model.standard_error(points=points, causal=causal)
            row += [record.error(field), record.coverage(field, error)]
        yield row


def clouds(arguments: argparse.Namespace) -> Rows:
    yield [
        "Record",
        "Linear",
        "EOF filling (modes)",
        "xsdeim",
        "`causal=False`",
        "Coverage",
        "Seconds",
    ]
    images = xr.load_dataset(arguments.folder / "avhrr_sst_alboran_cloudy.nc")
    shapes = (images["sst"].isnull() & (images["mask"] == 1)).values
    for record in load_records(arguments, ["DUACS", "ERSST"]):
        index = [
            np.linspace(0, n - 1, m).round().astype(int)
            for n, m in zip(shapes.shape[1:], record.test.shape[1:], strict=True)
        ]
        cover = shapes[np.ix_(np.arange(len(record.test)) % len(shapes), *index)]
        cloudy, model = record.test.where(~cover), record.fit(n_sensors=0)
        gappy, truth = record.matrix(cloudy), record.matrix(record.test)
        start = time.perf_counter()
        field = model.reconstruct(points=cloudy)
        seconds = time.perf_counter() - start
        counts = [n for n in (5, 10, 20, 30, 45, 70, 100, 140) if n < len(record.train)]
        estimates = [
            linear_filling(Anomalies(record, model), gappy),
            record.matrix(field),
            record.matrix(model.reconstruct(points=cloudy, causal=False)),
            *eof_filling(record.matrix(record.train), gappy, counts),
        ]
        linear, causal, smoothed, *by_modes = (
            np.sqrt(np.mean((each - truth)[np.isnan(gappy)] ** 2)) for each in estimates
        )
        coverage = record.coverage(field, model.standard_error(points=cloudy))
        best = f"{min(by_modes):.3g} ({counts[np.argmin(by_modes)]})"
        yield [
            f"{record.name}, {record.test.units}",
            f"{linear:.3g}",
            best,
            f"{causal:.3g}",
            f"{smoothed:.3g}",
            coverage,
            seconds,
        ]


def pixels(_: argparse.Namespace) -> Rows:
    from scipy.ndimage import gaussian_filter

    yield ["Pixels in the step", "Seconds", "Peak MiB"]
    rng = np.random.default_rng(0)
    values = gaussian_filter(rng.standard_normal((61, 300, 500), "float32"), (1, 8, 8))
    field = xr.DataArray(values, {"time": xr.date_range("2000", periods=61)}, ("time", "y", "x"))
    model = field[:60].sdeim.fit(n_sensors=0)
    model.climatology(field.time[0])
    for count in (1_000, 10_000, 100_000):
        image = field[60:].where(rng.permutation(values[0].size).reshape(values[0].shape) < count)
        start = time.perf_counter()
        model.reconstruct(points=image)
        seconds = time.perf_counter() - start
        tracemalloc.start()
        model.reconstruct(points=image)
        yield [f"{count:,}", seconds, tracemalloc.get_traced_memory()[1] // 2**20]
        tracemalloc.stop()


def argo(arguments: argparse.Namespace) -> Rows:
    yield ["Model of ERSST", "Without the float", "With the other profiles"]
    profiles = xr.load_dataset(arguments.folder / "argo_5900446_surface.nc")
    field = xr.load_dataset(arguments.folder / "ersst_v3b_monthly.nc")["sst"]
    train, later = field.sel(time=slice("2003")), field.sel(time=slice("2004", "2009"))
    is_withheld = np.arange(profiles.sizes["obs"]) // 3 % 2 == 1
    given, withheld = profiles.isel(obs=~is_withheld), profiles.isel(obs=is_withheld)
    where = {"time": withheld.time, "lat": withheld.lat, "lon": withheld.lon % 360}
    for count in (0, 10):
        model = train.sdeim.fit(n_sensors=count, progress=False)
        readings = model.observe(later)
        fields = (model.reconstruct(readings, points=points) for points in (None, given))
        misses = (
            each.sel(where, method="nearest").values - withheld.temp.values for each in fields
        )
        yield [f"{count} fixed sensors", *(f"{np.sqrt(np.mean(each**2)):.2f}" for each in misses)]


def forecasts(arguments: argparse.Namespace) -> Rows:
    yield [
        "Record",
        "Lead",
        "Climatology",
        "Persistence",
        "Lagged regression",
        "xsdeim",
        "Coverage",
    ]
    for record in load_records(arguments, ["Kaplan", "NCEP pressure"]):
        model = record.fit(n_sensors=10)
        readings, state, results = model.observe(record.test), model.warm_state, []
        starts = np.arange(0, len(record.test) - max(LEADS), 3)
        for start in starts:
            now, state = model.assimilate(readings[max(0, start - 2) : start + 1], state)
            results.append(
                [
                    record.matrix(each)
                    for each in (now[[-1] * max(LEADS)], *model.forecast(state, max(LEADS)))
                ]
            )
        data, truth = Anomalies(record, model), record.matrix(record.test)
        sites = record.columns_of(model)
        for lead in LEADS:
            rows, (last, field, error) = (
                starts + lead,
                np.array(results)[:, :, lead - 1].swapaxes(0, 1),
            )
            kept = last - data.normal[starts] + data.normal[rows]
            estimates = (data.normal[rows], kept, lagged_regression(data, sites, lead)[rows], field)
            errors = (f"{np.sqrt(np.mean((each - truth[rows]) ** 2)):.4g}" for each in estimates)
            yield [
                f"{record.name}, {record.test.units}",
                lead,
                *errors,
                100 * float((abs(field - truth[rows]) <= 1.645 * error).mean()),
            ]


def samples(arguments: argparse.Namespace) -> Rows:
    yield ["Box", "Coverage", "Width of the interval, K"]
    for record in load_records(arguments, ["ERSST"]):
        model = record.fit(n_sensors=6)
        fields = model.sample(model.observe(record.test), 100)
        for name, (south, north, west, east) in BOXES.items():
            box = {"lat": (fields.lat >= south) & (fields.lat <= north), "lon": slice(west, east)}
            low, high = fields.sel(box).mean(["lat", "lon"]).quantile([0.05, 0.95], "sample").values
            truth = record.test.sel(box).mean(["lat", "lon"]).values
            yield [
                name,
                100 * float(((low <= truth) & (truth <= high)).mean()),
                f"{np.mean(high - low):.2f}",
            ]


if __name__ == "__main__":
    print_chosen(parser_with_folder(__doc__), ships, clouds, pixels, argo, forecasts, samples)
