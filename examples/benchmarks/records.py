"""The real records of the benchmarks, each split in time into training and test parts."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import iris_sample_data
import numpy as np
import xarray as xr

import xsdeim

Rows = Iterator[list[Any]]

IRIS = Path(iris_sample_data.path)
RECORDS = {
    "ERA5": ("era5_t2m_uk_hourly.nc", "t2m"),
    "A1B": (IRIS / "A1B_north_america.nc", "air_temperature"),
    "OSTIA": (IRIS / "ostia_monthly.nc", "surface_temperature"),
    "HadGEM": ("hadgem_tasmax_360day.nc", "tasmax"),
    "GISS": ("giss_tas_daily.nc", "tas"),
    "NCEP air": ("ncep_air_6hourly_namerica.nc", "air"),
    "NCEP pressure": ("ncep_slp_daily_natlantic.nc", "slp"),
    "DUACS": ("duacs_adt_med_daily.nc", "adt"),
    "ERSST": ("ersst_v3b_monthly.nc", "sst"),
    "E-OBS": ("eobs_tas_iberia_djf.nc", "tas"),
    "Kaplan": ("kaplan_ssta_pacific_monthly.nc", "ssta"),
}


@dataclass(frozen=True)
class Record:
    """Fields are (time, latitude, longitude)."""

    name: str
    train: xr.DataArray
    test: xr.DataArray

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat numbers of the cells that vary and are never missing."""
        whole = np.concatenate([self.train.values, self.test.values])
        return np.flatnonzero(np.ptp(whole, axis=0) > 0)

    def matrix(self, field: Any) -> np.ndarray:
        return np.asarray(field, float).reshape(len(field), -1)[:, self.cells]

    def positions(self, columns: np.ndarray) -> dict[Any, np.ndarray]:
        index = np.unravel_index(self.cells[columns], self.train.shape[1:])
        return {d: self.train[d].values[i] for d, i in zip(self.train.dims[1:], index, strict=True)}

    def random_columns(self, count: int, seed: int = 1) -> np.ndarray:
        return np.random.default_rng(seed).choice(len(self.cells), count, replace=False)

    def columns_of(self, model: xsdeim.Model) -> np.ndarray:
        """The columns of the `matrix` that a model's sensors read."""
        numbers = np.arange(self.test[0].size).reshape(self.test.shape[1:])
        return np.searchsorted(self.cells, model.observe(self.test[0].copy(data=numbers)).values)

    def fit(self, **options: Any) -> xsdeim.Model:
        return self.train.sdeim.fit(**options, progress=False)

    def error(self, estimate: Any, steps: Any = slice(None)) -> float:
        """The mean relative error in percent, of a field or of its `matrix`."""
        estimate = self.matrix(estimate) if estimate.ndim > 2 else estimate
        truth = self.matrix(self.test)[steps]
        anomalies = truth - self.matrix(self.train).mean(axis=0)
        ratios = np.linalg.norm(estimate - truth, axis=1) / np.linalg.norm(anomalies, axis=1)
        return 100 * float(ratios.mean())

    def coverage(self, estimate: Any, error: Any) -> float:
        """The percentage within the 90 % interval, but for values that were observed exactly."""
        misses, error = self.matrix(estimate) - self.matrix(self.test), self.matrix(error)
        return 100 * float((abs(misses) <= 1.645 * error)[error > 1e-3 * error.mean()].mean())


def parser_with_folder(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the files that docs/benchmarks.md lists")
    parser.add_argument(
        "--validation",
        action="store_true",
        help="leave the test period out, and test on the last fifth of the rest",
    )
    return parser


def print_chosen(parser: argparse.ArgumentParser, *tables: Callable[..., Rows]) -> None:
    """Each table takes the arguments, and yields its header and then its rows."""
    by_name = {table.__name__: table for table in tables}
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    arguments = parser.parse_args()
    for name in arguments.only:
        rows = by_name[name](arguments)
        print_table(name, next(rows), rows)


def load_records(arguments: argparse.Namespace, names: Iterable[str]) -> Iterator[Record]:
    for name in names:
        file, variable = RECORDS[name]
        if not (path := arguments.folder / file).exists():
            print(f"Leaving out {name}: there is no {path}.")
            continue
        field = xr.load_dataset(path)[variable]
        field = field[: int(0.8 * len(field))] if arguments.validation else field
        yield Record(name, field[: int(0.8 * len(field))], field[int(0.8 * len(field)) :])


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Markdown, row by row as they are computed."""
    header = list(header)
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        cells = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
