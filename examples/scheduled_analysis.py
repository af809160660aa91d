"""An analysis that a scheduler can run again and again: python scheduled_analysis.py FOLDER [MAP]

The folder holds model.zarr, the list stations.csv, and the files that have arrived in incoming/.
The field and its error go to analysis.zarr. MAP is a netCDF file of the places to analyse, such as
an orography.

The stored state lags behind the newest reading, and each run analyses everything since that state
anew. So late reports count, and a run that is killed can be repeated.
"""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr

import xsdeim

FIRST_TIME = "2002-01-01"
# A report counts if it comes no later than this.
GRACE = pd.Timedelta(days=3)


def update(folder: Path, now: pd.Timestamp, at: xr.Dataset | xr.DataArray | None = None) -> None:
    model = xsdeim.open_model(folder / "model.zarr").add_sensors(folder / "stations.csv")
    store, files = folder / "analysis.zarr", sorted(folder.glob("incoming/*.csv"))
    if not files:
        return
    state = xsdeim.open_state(store) or first_state(folder, model)
    # The slice leaves out what is final already, and any mistyped year.
    readings = xsdeim.open_readings(files).sel(time=slice(state.open_from, now))
    if not readings.sizes["time"]:
        return

    analysis = model.analyse(readings, state=state, at=at)
    final = readings.sel(time=readings.time < now - GRACE)
    if final.sizes["time"]:
        state = model.analyse(final, state=state).state.assign_attrs(open_from=str(now - GRACE))
    analysis.to_zarr(store, state=state)


def first_state(folder: Path, model: xsdeim.Model) -> xr.Dataset:
    """A job that has kept its state in a file goes on from there."""
    if (folder / "state.nc").exists():
        return xr.load_dataset(folder / "state.nc")
    return model.warm_state.assign_attrs(open_from=FIRST_TIME)


if __name__ == "__main__":
    places = xr.load_dataset(sys.argv[2]) if len(sys.argv) > 2 else None
    update(Path(sys.argv[1]), pd.Timestamp.now("UTC").tz_localize(None), places)
