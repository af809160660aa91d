"""Fit a model to a Zarr store, list its sensors, score it, and write the reconstruction.

The data is annual mean air temperature over North America in a climate model's A1B scenario,
from iris-sample-data (UK Met Office, Open Government Licence).
"""

import argparse
import tempfile
from pathlib import Path

import iris_sample_data
import xarray as xr

import xsdeim


def main(folder: Path) -> None:
    source = folder / "a1b.zarr"
    path = Path(iris_sample_data.path, "A1B_north_america.nc")
    # Older xarray decodes the forecast period, and then fails to write it back.
    with xr.open_dataset(path, decode_timedelta=False) as sample:
        sample.chunk(time=48).to_zarr(source, mode="w", consolidated=False)

    air = xr.open_zarr(source, consolidated=False, decode_timedelta=False)["air_temperature"]
    train, test = air.sel(time=slice(None, "2051")), air.sel(time=slice("2052", None))

    model = train.sdeim.fit(n_modes=40, n_sensors=10)
    model.save(folder / "model.zarr", overwrite=True)
    print("Sensor sites, chosen on 1860-2051:")
    print(model.sensors.to_dataframe().round(3))

    print("\nMean relative error on 2052-2099 (the training mean scores 100%):")
    errors = model.evaluate(test)["relative_error"].mean("time")
    for method, error in errors.to_series().items():
        print(f"  {method:<9}{error:6.1%}")

    # From here on, only the saved model and the ten series are needed.
    readings = model.observe(test)
    field = xsdeim.open_model(folder / "model.zarr").reconstruct(readings)
    field.to_zarr(folder / "reconstruction.zarr", mode="w", consolidated=False)
    print(f"\nWrote {folder / 'reconstruction.zarr'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="where to write a1b.zarr, model.zarr and reconstruction.zarr, replacing any that "
        "are there (default: a new temporary directory)",
    )
    main(parser.parse_args().folder or Path(tempfile.mkdtemp(prefix="xsdeim-")))
