"""Take real archives, as their producers wrote them, from fit to a written reconstruction.

    python examples/benchmarks/archives.py FOLDER

Every netCDF file in FOLDER, and three from iris-sample-data, is run eagerly and chunked, as a
DataArray and as a Dataset. A file that holds no grid is skipped, with the reason.
The exit status is the number of runs that failed.
"""

import argparse
import itertools
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import iris_sample_data
import xarray as xr

import xsdeim
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.decoding.validity import result_attrs

IRIS_FILES = ("A1B_north_america.nc", "E1_north_america.nc", "ostia_monthly.nc")


def why_not_gridded(path: Path) -> str | None:
    with xr.open_dataset(path, decode_times=False) as dataset:
        if any(array.ndim > 2 and "time" in array.dims for array in dataset.data_vars.values()):
            return None
        return f"holds readings along {tuple(dataset.sizes)}, and no gridded field"


def open_archive(path: Path, chunked: bool, as_dataset: bool) -> Data:
    # Between them, the four forms cover both ways in which xarray presents CF references.
    options = {"chunks": {"time": 17} if chunked else None}
    options["decode_coords"] = True if chunked == as_dataset else "all"
    with warnings.catch_warnings(action="ignore"):
        try:
            dataset = xr.open_dataset(path, **options)
        except ValueError:
            dataset = xr.open_dataset(path, decode_times=False, **options)
    if as_dataset:
        return dataset
    fields = [array for array in dataset.data_vars.values() if "time" in array.dims]
    return max(fields, key=lambda array: ("units" in array.attrs, array.size))


def run(data: Data, folder: Path, suffix: str) -> float:
    """The mean relative error on the last fifth of the record, after checking every output."""
    cut = int(0.8 * data.sizes["time"])
    train, test = data.isel(time=slice(cut)), data.isel(time=slice(cut, None))
    model = train.sdeim.fit(
        min(6, cut // 2), 4, weights="area" if isinstance(data, xr.Dataset) else None
    )
    readings = model.observe(test)
    field, scores = model.reconstruct(readings), model.evaluate(test)
    if isinstance(test, xr.DataArray):
        expected = test.copy(deep=False)
        expected.attrs = result_attrs(test.attrs, test.coords)
        xr.testing.assert_identical(field.copy(data=test.values), expected)

    model.save(folder / f"model{suffix}")
    reopened = xsdeim.open_model(folder / f"model{suffix}")
    xr.testing.assert_identical(reopened.sensors, model.sensors)
    xr.testing.assert_identical(reopened.reconstruct(readings), field)

    results = {
        "readings": readings,
        "field": field,
        "scores": scores,
        "standard_error": model.standard_error(readings),
        "best_fit": model.basis.project(test),
    }
    for name, result in results.items():
        result.to_netcdf(folder / f"{name}.nc")
        result.to_zarr(folder / f"{name}.zarr", zarr_format=2)
    return float(scores.relative_error.loc["sdeim"].mean())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a folder of netCDF files")
    paths = sorted(parser.parse_args().folder.glob("*.nc"))
    paths += [Path(iris_sample_data.path, name) for name in IRIS_FILES]
    for path in list(paths):
        if reason := why_not_gridded(path):
            print(f"{path.name:32} skipped: {reason}")
            paths.remove(path)
    failures = 0
    for path, as_dataset, chunked in itertools.product(paths, (False, True), (False, True)):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as seen:
            try:
                data = open_archive(path, chunked, as_dataset)
                outcome = f"{run(data, Path(folder), '.zarr' if chunked else '.nc'):6.1%}"
            except Exception:
                failures += 1
                outcome = f"failed\n{traceback.format_exc()}"
        kind, form = "Dataset" if as_dataset else "DataArray", "chunked" if chunked else "eager"
        print(f"{path.name:32} {kind:10} {form:8} {outcome}", flush=True)
        for message in sorted({str(warning.message) for warning in seen}):
            print(f"    warning: {message}")
    return failures


if __name__ == "__main__":
    sys.exit(main())
