"""The real records of the benchmarks, and the protocol that they share."""

import argparse
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import iris_sample_data
import xarray as xr

import xsdeim

IRIS = Path(iris_sample_data.path)
# File, variable, modes and sensors. Relative paths are in the data folder.
RECORDS = {
    "ERA5": ("era5_t2m_uk_hourly.nc", "t2m", 50, 10),
    "A1B": (IRIS / "A1B_north_america.nc", "air_temperature", 40, 10),
    "OSTIA": (IRIS / "ostia_monthly.nc", "surface_temperature", 20, 8),
    "HadGEM": ("hadgem_tasmax_360day.nc", "tasmax", 40, 8),
    "GISS": ("giss_tas_daily.nc", "tas", 15, 3),
}


@dataclass(frozen=True)
class Record:
    """The first 80 % of a record to train on, and the rest to test on."""

    name: str
    train: xr.DataArray
    test: xr.DataArray
    n_modes: int
    n_sensors: int

    def fit(self, **options: Any) -> xsdeim.Model:
        sizes = {"n_modes": self.n_modes, "n_sensors": self.n_sensors}
        return self.train.sdeim.fit(**sizes | options, progress=False)

    def timed_fit(self, **options: Any) -> tuple[xsdeim.Model, float]:
        start = time.perf_counter()
        return self.fit(**options), time.perf_counter() - start

    def errors(self, model: xsdeim.Model, readings: Any = None) -> dict[str, float]:
        """Each method's mean relative error in percent."""
        errors = model.evaluate(self.test, readings)["relative_error"].mean("time")
        return (100 * errors).to_series().to_dict()


def parser_with_folder(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the files that docs/benchmarks.md lists")
    return parser


def load_records(folder: Path) -> Iterator[Record]:
    for name, (file, variable, n_modes, n_sensors) in RECORDS.items():
        if not (folder / file).exists():
            print(f"Leaving out {name}: there is no {folder / file}.")
            continue
        field = xr.load_dataset(folder / file)[variable]
        cut = int(0.8 * field.sizes["time"])
        yield Record(name, field[:cut], field[cut:], n_modes, n_sensors)


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Markdown, row by row as they are computed."""
    header = list(header)
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        cells = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
