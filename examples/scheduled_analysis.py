"""An analysis that a scheduler can run again and again: python scheduled_analysis.py FOLDER

The folder holds model.zarr, the list stations.csv, and the files that have arrived in incoming/.
The field and its error go to analysis.zarr.

The saved state lags behind the newest reading. Each run analyses everything since that state anew,
and only then moves the state on. So late reports count, and a run that is killed can be repeated.
"""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr
import zarr

import xsdeim

FIRST_TIME = "2002-01-01"
# A report counts if it comes no later than this.
GRACE = pd.Timedelta(days=3)
# Units that the first steps chose might be too coarse for later ones.
ENCODING = {"time": {"units": "seconds since 1970-01-01", "dtype": "int64"}}


def update(folder: Path, now: pd.Timestamp) -> None:
    model = xsdeim.open_model(folder / "model.zarr").add_sensors(folder / "stations.csv")
    saved, store = folder / "state.nc", folder / "analysis.zarr"
    fresh = model.warm_state.assign_attrs(n_final=0, open_from=FIRST_TIME)
    state = xr.load_dataset(saved) if saved.exists() else fresh
    # The slice leaves out what is final already, and any mistyped year.
    readings = xsdeim.open_readings(folder / "incoming/*.csv").sel(time=slice(state.open_from, now))
    if not readings.sizes["time"]:
        return

    field, error = model.reconstruct(readings, state=state), model.standard_error(readings, state)
    result = xr.Dataset({"field": field, "error": error})
    if state.n_final:
        for name in ("time", *result):
            array = zarr.open_array(store / name)
            array.resize((int(state.n_final), *array.shape[1:]))
        result.to_zarr(store, append_dim="time", consolidated=False)
    else:
        result.to_zarr(store, mode="w", encoding=ENCODING, consolidated=False)

    final = readings.sel(time=readings.time < now - GRACE)
    progress = {"n_final": state.n_final + final.sizes["time"], "open_from": str(now - GRACE)}
    if final.sizes["time"]:
        model.assimilate(final, state)[1].assign_attrs(progress).to_netcdf(folder / "next.nc")
        (folder / "next.nc").replace(saved)


if __name__ == "__main__":
    update(Path(sys.argv[1]), pd.Timestamp.now("UTC").tz_localize(None))
