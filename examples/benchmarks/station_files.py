"""Time `open_readings` against `pd.read_csv` with its dates parsed.

    python examples/benchmarks/station_files.py [--rows 1000000 10000000]

Each reader runs in a process of its own. Time is CPU time. Memory is its peak, less that after the
imports.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import xsdeim

ISO = {"sep": ",", "decimal": ".", "date_format": "ISO8601"}
EUROPEAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
# The number of stations, and how the file is written.
FORMS = {
    "long": (100, ISO),
    "one station": (1, ISO),
    "long, European": (100, EUROPEAN),
    "wide": (2000, ISO),
}
# With more stations, each has a column.
MOST_IN_ROWS = 100


def write(path: Path, n_rows: int, n_stations: int, form: dict[str, str]) -> None:
    times = pd.date_range("2001-01-13", periods=n_rows // n_stations, freq="10min")
    stamps = times.astype(str) if form == ISO else times.strftime(form["date_format"])
    texts = np.array([f"{n / 100:.2f}".replace(".", form["decimal"]) for n in range(3000)], object)
    values = np.random.default_rng(0).choice(texts, (len(times), n_stations))
    names = np.array([f"S{n}" for n in range(n_stations)], object)
    if n_stations > MOST_IN_ROWS:
        table = pd.DataFrame(values, stamps.rename("time"), names).reset_index()
    else:
        labels = {"time": np.repeat(stamps, n_stations), "station": np.tile(names, len(times))}
        table = pd.DataFrame(labels | {"value": values.ravel()})
    table.to_csv(path, sep=form["sep"], index=False)


def peak_megabytes() -> float:
    per_megabyte = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte


def measure(path: Path, form: dict[str, Any] | None) -> tuple[float, float]:
    before, start = peak_megabytes(), time.process_time()
    if form is None:
        xsdeim.open_readings(path)
    else:
        pd.read_csv(path, parse_dates=["time"], **form)
    return time.process_time() - start, peak_megabytes() - before


def apart(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    arguments = parser.parse_args()
    print("| Table | Readings | `read_csv` | `open_readings` | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        # xarray imports some modules on first use.
        write(path, 10, 1, ISO)
        xsdeim.open_readings(path)
        for name in arguments.forms:
            for n_rows in arguments.rows:
                apart(write, path, n_rows, *FORMS[name])
                theirs, ours = apart(measure, path, FORMS[name][1]), apart(measure, path, None)
                costs = " | ".join("{:.2f} s, {:.0f} MB".format(*each) for each in (theirs, ours))
                print(f"| {name} | {n_rows:,} | {costs} | {ours[0] / theirs[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
