"""Write the samples of a new format version: ``python tests/released/make_samples.py FOLDER``.

It refuses a folder that exists, since a released sample must never be rewritten. Needs torch.
Then run ``make_streams.py`` on the same folder.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xsdeim

N_TRAINING, N_SEEN = 760, 10
# So many steps of a model's readings come before the first gap.
N_COMPLETE = 3


def weather():
    """Two variables with land and a yearly cycle, in a calendar without leap years."""
    ring = xsdeim.systems.lorenz96(N_TRAINING + 80).values
    year = np.cos(2 * np.pi * np.arange(len(ring)) / 365)[:, None, None]
    sst = 288 + ring[:, :12].reshape(-1, 3, 4) + 3 * year
    sst[:, 0, 0] = np.nan
    attrs = {"units": "K", "valid_range": np.array([200, 350], "i2"), "made": {"run": 1}}
    return xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), sst, attrs),
            "wind": (("time", "lon"), ring[:, 12:16], {"units": "m s-1"}),
        },
        {
            "time": xr.date_range("1990", periods=len(ring), calendar="noleap", use_cftime=True),
            "lat": ("lat", [30.0, 10.0, -10.0], {"units": "degrees_north"}),
            "lon": ("lon", [0.0, 90.0, 180.0, 270.0], {"units": "degrees_east"}),
            "basin": ("lon", ["Atlantic", "Indian", "Pacific", "Pacific"]),
        },
        {"title": "A sample"},
    )


def slow_field(n_steps, shape=(15, 20)):
    """A smooth field that changes little from day to day, on more cells than a state can hold."""
    noise = np.random.default_rng(0).standard_normal((n_steps, *shape))
    values = gaussian_filter(noise, (0, 1.5, 1.5))
    for step in range(1, n_steps):
        values[step] = 0.95 * values[step - 1] + np.sqrt(1 - 0.95**2) * values[step]
    coords = {
        "time": xr.date_range("1990", periods=n_steps),
        "lat": ("lat", 30.0 + np.arange(shape[0]), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(float(shape[1])), {"units": "degrees_east"}),
    }
    return xr.DataArray(288 + 5 * values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def save(saved, path, zarr_format=None):
    """A Zarr store is zipped, to keep it one file."""
    if zarr_format is None:
        return saved.save(path.with_suffix(".nc"))
    with tempfile.TemporaryDirectory() as scratch:
        saved.save(scratch, zarr_format=zarr_format)
        return shutil.make_archive(path, "zip", scratch)


def as_dataset(data):
    return data if isinstance(data, xr.Dataset) else data.to_dataset()


def further_results(model, readings, truth):
    """What a later release is judged by, and the samples before version 4 did not record."""
    complete = readings[:N_COMPLETE]
    return {
        "truth": truth,
        "climatology": model.climatology(readings.time[::20]),
        "qdeim": model.reconstruct(readings[: N_COMPLETE + 1], method="qdeim"),
        **{
            f"{method}_error": model.standard_error(complete, method=method)
            for method in ("direct", "linear", "qdeim")
        },
    }


def write_model(folder, model, truth, zarr_format, points=None):
    folder.mkdir()
    save(model, folder / "model", zarr_format)
    readings = model.observe(truth).copy()
    # Outages, and a silence long enough to restart the network.
    readings[{"time": [N_COMPLETE, N_SEEN - 1, N_SEEN + 2], "sensor": 1}] = np.nan
    readings[{"time": slice(25, 65)}] = np.nan
    state = model.assimilate(readings[:N_SEEN], model.warm_state)[1]
    state.to_netcdf(folder / "state.nc")
    expected = {
        "readings": readings,
        "sensors": model.sensors,
        "standard_error": model.standard_error(readings),
        "warm": model.assimilate(readings, model.warm_state)[0],
        **{m: model.reconstruct(readings, method=m) for m in ("sdeim", "direct", "linear")},
        **further_results(model, readings, truth),
    }
    if points is not None:
        state = model.assimilate(readings[:N_SEEN], model.warm_state, points=points)[1]
        state.to_netcdf(folder / "state_with_points.nc")
        following = readings[N_SEEN : N_SEEN + 1]
        expected["after_points"] = model.reconstruct(following, state=state)
        expected["error_after_points"] = model.standard_error(following, state)
        expected["truth_after_points"] = truth[N_SEEN : N_SEEN + 1]
    write_expected(folder, expected)


def write_basis(folder, basis, truth):
    folder.mkdir()
    save(basis, folder / "basis")
    names = ("modes", "mean", "singular_values", "explained_variance_ratio")
    expected = {name: getattr(basis, name) for name in names}
    write_expected(folder, expected | {"truth": truth, "projection": basis.project(truth)})


def write_expected(folder, expected):
    """As one zipped Zarr store, whose attributes can nest, with a group for each result."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, data in expected.items():
            as_dataset(data).to_zarr(scratch, group=name, zarr_format=2, consolidated=False)
        shutil.make_archive(folder / "expected", "zip", scratch)


def write_points_and_large_network(folder):
    field, reservoir = slow_field(270), xsdeim.Reservoir(size=20, n_reservoirs=1)
    train, test = field[:200], field[200:]
    points = test[:N_SEEN].where(np.random.default_rng(1).random(test[:N_SEEN].shape) < 0.3)
    model = train.sdeim.fit(20, 4, estimator=reservoir, noise=0.05)
    write_model(folder / "points", model, test, zarr_format=3, points=points)
    model = train.sdeim.fit(20, 260, estimator=reservoir, noise=0.1, placement="variance")
    write_model(folder / "large", model, test, zarr_format=3)


def write_analysis(folder, model, readings, options, truth):
    """A stream of any model, whose calls have these further ``options``, which are arrays."""
    folder.mkdir()
    save(model, folder / "analysis")
    first = {name: own for name, own in options.items() if name != "at"}
    state = model.assimilate(readings[:N_SEEN], model.warm_state, **first)[1]
    state.to_netcdf(folder / "state.nc")
    later = {"readings": readings[N_SEEN:], "state": state, **options}
    results = {"field": model.reconstruct(**later), "error": model.standard_error(**later)}
    given = {"readings": readings[N_SEEN:], "sensors": model.sensors, "truth": truth[N_SEEN:]}
    write_expected(folder, given | options | results)


def write_analyses(folder):
    """Rain with predictors, a background and added gauges; and stations alone in the mountains."""
    field, rng = slow_field(216)[:, :6, :8], np.random.default_rng(2)
    reservoir = xsdeim.Reservoir(size=20, n_reservoirs=1)
    rain = ((field - 288).clip(0) ** 2).rename("pr").assign_attrs(units="mm")
    coarse, radar = (rain * rng.gamma(9, 1 / 9, rain.shape) for _ in range(2))
    coarse = coarse.coarsen(lat=2, lon=2).mean()
    chosen = {"station": list("ABCDEFGHIJ")}
    cells = np.unravel_index(rng.choice(48, 10, replace=False), (6, 8))
    where = {dim: xr.DataArray(own, chosen) for dim, own in zip(("lat", "lon"), cells, strict=True)}
    gauges = rain.isel(where) * rng.gamma(20, 1 / 20, (len(rain), 10))
    model = rain[:200].sdeim.fit(
        10, readings=gauges[:200, :7], estimator=reservoir, transform="sqrt", predictors=coarse
    )
    sources = {"predictors": coarse[200:], "background": radar[200:]}
    model = model.add_sensors(gauges[100:200])
    write_analysis(folder / "rain", model, gauges[200:], sources, rain[200:])

    heights = field[0].drop_vars("time").copy(data=rng.uniform(0, 1500, (6, 8)))
    heights = heights.rename("elevation").assign_attrs(units="m")
    field = field.copy(data=field - 0.006 * heights)
    model = field[:200].sdeim.fit(10, 4, estimator=reservoir, elevation=heights)
    places = {"at": heights.isel(where).assign_attrs(units="m") + 100}
    truth = field[200:].isel(where) - 0.006 * 100
    write_analysis(folder / "elevation", model, model.observe(field[200:]), places, truth)
    stations = field.assign_coords(elevation=heights).isel(where)
    model = stations[:200, :8].sdeim.fit(estimator=reservoir).add_sensors(stations)
    write_analysis(folder / "stations", model, stations[200:], {"at": heights}, field[200:])


def main(folder):
    folder.mkdir()
    write_analyses(folder)
    write_points_and_large_network(folder)
    both = weather()
    train, test = both.isel(time=slice(N_TRAINING)), both.isel(time=slice(N_TRAINING, None))
    sites = {"name": ["A", "B", "C"], "lat": [28, 9, -9], "lon": [95, -170, 2]}
    reservoir = xsdeim.Reservoir(size=20, n_reservoirs=2)
    model = train.sdeim.fit(6, 4, estimator=reservoir, noise={"sst": 0.05})
    write_model(folder / "reservoir", model, test, zarr_format=3)
    model = train.sst.sdeim.fit(6, sensors=sites, estimator=xsdeim.Reservoir.paper(30))
    write_model(folder / "published", model, test.sst, zarr_format=None)
    model = train.sst.sdeim.fit(6, 3, estimator=xsdeim.LSTM(size=8, max_epochs=5))
    write_model(folder / "lstm", model, test.sst, zarr_format=2)
    model = train.sst.sdeim.fit(6, sensors=sites, estimator=reservoir)
    history = model.observe(train.sst) + np.random.default_rng(0).normal(0.2, 0.3, (N_TRAINING, 3))
    write_model(folder / "calibrated", model.calibrate(history, train.sst), test.sst, zarr_format=3)
    write_basis(folder / "basis", train.sst.sdeim.pod(5, weights="area"), test.sst[:5])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
