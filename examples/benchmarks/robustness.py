"""Outages, gaps in training, error bars and the latency of a live update, on real records.

python examples/benchmarks/robustness.py FOLDER
"""

import time
from typing import Any

import numpy as np
import xarray as xr
from records import Record, load_records, parser_with_folder, print_table
from scipy.ndimage import gaussian_filter

import xsdeim

MISSING = 0.2
N_DRAWS = 5
SENSORS = {"ERA5": 10, "A1B": 10, "OSTIA": 8, "HadGEM": 8, "GISS": 3}


def step_milliseconds(model: xsdeim.Model, readings: xr.DataArray) -> float:
    state, seconds = model.warm_state, []
    for step in range(min(200, readings.sizes["time"])):
        reading, start = readings.isel(time=[step]), time.perf_counter()
        _, state = model.assimilate(reading, state)
        seconds.append(time.perf_counter() - start)
    return 1e3 * float(np.median(seconds))


def outages(record: Record) -> list[Any]:
    model = record.fit(n_sensors=SENSORS[record.name])
    readings = model.observe(record.test)
    draws = [
        readings.where(np.random.default_rng(seed).random(readings.shape) > MISSING)
        for seed in range(N_DRAWS)
    ]
    fields = [model.reconstruct(each) for each in draws]
    errors = map(model.standard_error, draws)
    return [
        record.name,
        record.error(model.reconstruct(readings)),
        float(np.mean([record.error(field) for field in fields])),
        float(np.mean(list(map(record.coverage, fields, errors)))),
        step_milliseconds(model, readings),
    ]


def clouds(record: Record, seed: int) -> list[Any]:
    """Patches some 10 cells wide that last a few steps."""
    cover = gaussian_filter(
        np.random.default_rng(seed).standard_normal(record.train.shape), (1, 3, 3), mode="wrap"
    )
    train = record.train.where(cover < np.quantile(cover, 1 - MISSING))
    start = time.perf_counter()
    model = train.sdeim.fit(n_sensors=SENSORS[record.name], progress=False)
    seconds = time.perf_counter() - start
    lost = int(record.train[0].count() - model.basis.mean.count())
    return [
        f"{record.name}, draw {seed + 1}",
        record.error(model.reconstruct(model.observe(record.test))),
        lost,
        seconds,
    ]


def main() -> None:
    records = list(load_records(parser_with_folder(__doc__).parse_args(), SENSORS))
    header = [
        "Record",
        "Error",
        "20 % of readings missing",
        "Coverage then",
        "`assimilate`, ms",
    ]
    print_table(
        "Errors and the coverage of ±1.645 standard errors, in %", header, map(outages, records)
    )
    rows = (
        clouds(record, seed) for record in records if record.name == "ERA5" for seed in range(3)
    )
    print_table(
        "20 % of the training values removed in patches",
        ["Record", "Error", "Cells lost", "Fit, s"],
        rows,
    )


if __name__ == "__main__":
    main()
