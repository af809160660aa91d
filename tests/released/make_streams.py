"""Write streams with the truth of their next steps: ``python make_streams.py FOLDER``.

A later release may estimate these steps differently, and the truth tells whether it does better.
Each stream goes into a new subfolder of a format version's samples.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from make_samples import save, slow_field, write_expected

import xsdeim

N_SEEN, N_FURTHER = 12, 30
RESERVOIR = xsdeim.Reservoir(size=20, n_reservoirs=1)


def with_gaps(readings, rng):
    """A tenth are missing, and for three of the further steps all are."""
    is_kept = rng.random(readings.shape) > 0.1
    is_kept[N_SEEN + 10 : N_SEEN + 13] = False
    return readings.where(is_kept)


def at_stations(field, count, rng):
    names = {"station": [f"S{number}" for number in range(count)]}
    rows, columns = np.unravel_index(rng.permutation(field[0].size)[:count], field.shape[1:])
    return field.isel(lat=xr.DataArray(rows, names), lon=xr.DataArray(columns, names))


def write_stream(folder, model, truth, by_step, at=None, complete=None, earlier=None):
    """``by_step`` has the arguments of the estimates. Any ``complete`` readings are exact.

    Only the state has seen the ``earlier`` points.
    """
    folder.mkdir()
    save(model, folder / "stream", zarr_format=3)
    seen = {name: each[:N_SEEN] for name, each in by_step.items()}
    seen |= {} if earlier is None else {"points": earlier}
    state = model.assimilate(state=model.warm_state, **seen)[1]
    state.to_netcdf(folder / "state.nc", encoding={name: {"zlib": True} for name in state})
    further = {name: each[N_SEEN:] for name, each in by_step.items()}
    further |= {} if at is None else {"at": at}
    results = {
        "truth": truth[N_SEEN:],
        "field": model.reconstruct(state=state, **further),
        "error": model.standard_error(state=state, **further),
    }
    if complete is not None:
        results["complete_readings"] = complete
        results["complete_field"] = model.reconstruct(complete, state=model.warm_state)
    write_expected(folder, further | results)


def main(folder):
    rng, n_steps = np.random.default_rng(3), 200 + N_SEEN + N_FURTHER
    field = slow_field(n_steps).astype("f4")
    train, test = field[:200], field[200:]

    gauges = at_stations(field, 12, rng) + rng.normal(0.3, 0.3, (n_steps, 12))
    model = train.sdeim.fit(20, readings=gauges[:200], estimator=RESERVOIR)
    write_stream(folder / "noisy-stream", model, test, {"readings": with_gaps(gauges[200:], rng)})

    model = train.sdeim.fit(20, 4, estimator=RESERVOIR)
    readings, points = model.observe(test), test.where(rng.random(test.shape) < 0.03)
    by_step = {"readings": readings, "points": points}
    write_stream(folder / "points-stream", model, test, by_step, complete=readings)

    rain = ((field[:, :8, :10] - 288).clip(0) ** 2).rename("pr").assign_attrs(units="mm")
    coarse = (rain * rng.gamma(9, 1 / 9, rain.shape)).coarsen(lat=2, lon=2).mean()
    model = rain[:200].sdeim.fit(15, 6, estimator=RESERVOIR, transform="sqrt", predictors=coarse)
    by_step = {"readings": with_gaps(model.observe(rain[200:]), rng), "predictors": coarse[200:]}
    write_stream(folder / "rain-stream", model, rain[200:], by_step)

    heights = field[0].drop_vars("time").copy(data=rng.uniform(0, 1500, field.shape[1:]))
    heights = heights.rename("elevation").assign_attrs(units="m")
    hills = field.copy(data=field - 0.006 * heights)
    stations = at_stations(hills.assign_coords(elevation=heights), 50, rng)
    model = stations[:200, :44].sdeim.fit(estimator=RESERVOIR).add_sensors(stations)
    by_step = {"readings": with_gaps(stations[200:], rng)}
    write_stream(folder / "stations-stream", model, hills[200:], by_step, at=heights)

    wide = slow_field(50 + N_SEEN + N_FURTHER, (34, 38)).astype("f4")
    sites = at_stations(wide, 1030, rng)
    model = wide[:50].sdeim.fit(10, sensors=sites, estimator=RESERVOIR)
    by_step = {"readings": with_gaps(sites[50:], rng)}
    write_stream(folder / "vast-stream", model, wide[50:], by_step, complete=sites[50:56])

    is_lake = (heights > 900).drop_attrs()
    cover = xr.where(is_lake, "lake", "land").rename("cover")
    cooled = field[:, :8, :10] - 2 * is_lake[:8, :10].variable
    stations = at_stations(cooled, 30, rng)
    model = stations[:200].sdeim.fit(estimator=RESERVOIR, covariates=cover[:8, :10])
    by_step, places = {"readings": with_gaps(stations[200:], rng)}, field[0, :8, :10]
    write_stream(folder / "covariates-stream", model, cooled[200:], by_step, at=places)

    is_sea = (field.lat + field.lon > 33).transpose("lat", "lon")
    cloudy = field.where(is_sea).where(rng.random(field.shape) < 0.5)
    model = cloudy[190:200].sdeim.fit(n_sensors=0, mask=is_sea)
    write_stream(folder / "mask-stream", model, test.where(is_sea), {"points": cloudy[200:]})

    model = train.sdeim.fit(20, 4, estimator=RESERVOIR, noise=0.05)
    pixels = test[N_SEEN - 2 : N_SEEN].coarsen(lat=5, lon=5).mean()
    period = test[N_SEEN - 4 : N_SEEN + 5, 7, 9]
    open_mean = {"lat": [37], "lon": [9], "value": [float(period[:-1].mean())]}
    open_mean |= {"time_start": period.time.values[:1], "time_end": period.time.values[-1:]}
    earlier = [pixels.assign_attrs(cell_methods="area: mean"), open_mean]
    by_step = {"readings": model.observe(test)}
    write_stream(folder / "footprints-stream", model, test, by_step, earlier=earlier)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
