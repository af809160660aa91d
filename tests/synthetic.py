"""Small fields that look like real ones."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from xsdeim import Reservoir

# For tests about labels, where tuning would only cost time.
QUICK = Reservoir(size=20, spectral_radius=0.5, leak=0.5, input_scale=0.3)


def anomalies(n_steps, shape, rank=12, seed=0, noise=0.02):
    """Smooth patterns with red-noise amplitudes and a decaying spectrum, plus white noise."""
    rng = np.random.default_rng(seed)
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    waves = rng.normal(0, 4, (rank, len(shape)))
    phases = rng.uniform(0, 2 * np.pi, rank)
    patterns = np.cos(np.stack(axes, axis=-1) @ waves.T + phases)
    amplitudes = rng.standard_normal((n_steps, rank))
    for step in range(1, n_steps):
        amplitudes[step] = 0.9 * np.roll(amplitudes[step - 1], 1) + 0.44 * amplitudes[step]
    signal = np.moveaxis(patterns @ (amplitudes * 0.75 ** np.arange(rank)).T, -1, 0)
    return signal + noise * rng.standard_normal(signal.shape)


def temperature(n_steps=150, n_lat=9, n_lon=12, *, land=True, dtype=float, **options):
    """Daily sea surface temperature in K from 2001 on, with land in the south-west corner."""
    values = (288 + anomalies(n_steps, (n_lat, n_lon), **options)).astype(dtype)
    if land:
        values[:, : n_lat // 3, : n_lon // 3] = np.nan
    coords = {
        "time": ("time", xr.date_range("2001-01-01", periods=n_steps), {"axis": "T"}),
        "lat": ("lat", np.linspace(30, 62, n_lat), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(-30, 14, n_lon), {"units": "degrees_east"}),
    }
    attrs = {"units": "K", "long_name": "sea surface temperature"}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", attrs)


def split(field, dim="time"):
    """The first 80 % to train, and the rest to test."""
    cut = int(0.8 * field.sizes[dim])
    return field.isel({dim: slice(cut)}), field.isel({dim: slice(cut, None)})


def mean_error(model, field, readings=None, method="sdeim"):
    return float(model.evaluate(field, readings).relative_error.loc[method].mean())


def weather(n_steps=500, n_lat=12, n_lon=16, *, length=3.0, persistence=0.7, cycle=0.0, seed=0):
    """A Gaussian field in K that few modes cannot hold, and the covariance of its cells."""
    rng = np.random.default_rng(seed)
    cells = np.indices((n_lat, n_lon)).reshape(2, -1).T
    apart = np.sqrt(3) * np.linalg.norm(cells[:, None] - cells, axis=2) / length
    covariance = (1 + apart) * np.exp(-apart)
    values = rng.standard_normal((n_steps, len(cells))) @ np.linalg.cholesky(covariance).T
    for step in range(1, n_steps):
        values[step] = persistence * values[step - 1] + np.sqrt(1 - persistence**2) * values[step]
    values += 288 + cycle * np.cos(2 * np.pi * np.arange(n_steps) / 365.2425)[:, None]
    coords = {
        "time": xr.date_range("2001-01-01", periods=n_steps),
        "lat": ("lat", np.arange(n_lat) - 5.0, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(n_lon) + 0.0, {"units": "degrees_east"}),
    }
    dims = ("time", "lat", "lon")
    field = xr.DataArray(values.reshape(-1, n_lat, n_lon), coords, dims, "tas", {"units": "K"})
    return field, covariance


def random_sites(field, count, seed=0):
    """Flat cell numbers, and the same as named sites."""
    cells = np.random.default_rng(seed).choice(field[0].size, count, replace=False)
    rows, columns = np.unravel_index(cells, field.shape[1:])
    names = [f"S{number}" for number in range(count)]
    return cells, {
        "station": names,
        "lat": field.lat.values[rows],
        "lon": field.lon.values[columns],
    }


def kriging(covariance, cells, readings, noise=0.0):
    """The best estimate of `weather` from one step's readings, and its standard error."""
    among = covariance[np.ix_(cells, cells)] + np.diag(np.broadcast_to(noise, len(cells)) ** 2)
    gain = np.linalg.solve(among, covariance[cells])
    spread = np.sqrt(np.abs(1 - (gain * covariance[cells]).sum(axis=0)))
    return 288 + (np.asarray(readings) - 288) @ gain, spread


def rmse(estimate, truth):
    return float(
        np.sqrt(np.nanmean((np.reshape(np.asarray(estimate), truth.shape) - truth.values) ** 2))
    )


def coverage(estimate, error, truth):
    return float((abs(estimate - truth) <= 1.645 * error).sum() / truth.count())


def random_points(field, count, seed=0):
    """A table of the field's values in so many of its valid cells, other ones at each step."""
    table = field.to_dataframe("value").dropna(subset="value")
    table = table.reset_index([name for name in table.index.names if name not in table])
    return table.groupby("time").sample(count, random_state=seed).reset_index(drop=True)


def mountains(n_steps=80, n_stations=60, seed=0):
    """Stations, the true field and the orography. The lapse rate changes from day to day."""
    rng = np.random.default_rng(seed)
    flat = weather(n_steps, 21, 25, length=9.0, seed=seed)[0]
    flat = flat.assign_coords(lat=("lat", 45 + flat.lat.values / 10, flat.lat.attrs))
    flat = flat.assign_coords(lon=("lon", 8 + flat.lon.values / 10, flat.lon.attrs))
    heights = 1000 + 500 * np.sin(9 * flat.lat) * np.cos(7 * flat.lon)
    heights = (heights + rng.normal(0, 150, heights.shape)).rename("orog")
    heights.attrs = {"units": "m"}
    lapse = xr.DataArray(rng.normal(-5e-3, 2e-3, n_steps), {"time": flat.time})
    truth = flat.copy(data=(flat + lapse * heights).values)
    cells = truth.assign_coords(elevation=heights).stack(station=["lat", "lon"], create_index=False)
    stations = cells.isel(station=rng.choice(heights.size, n_stations, replace=False))
    return stations.assign_coords(station=[f"S{n}" for n in range(n_stations)]), truth, heights


def forecast_of(field, error=0.4, seed=7):
    """The `weather` plus other weather as its error, with a bias, in other units."""
    other = weather(*field.shape, seed=seed)[0].values - 288
    forecast = field + error * other + 1.5 - 273.15
    return forecast.rename("t2m").assign_attrs(units="degC")


def in_steps(call, n_steps, state=None):
    """``call(steps, state)`` gives a field and a state. It is run on one step at a time."""
    fields = []
    for step in range(n_steps):
        field, state = call(slice(step, step + 1), state)
        fields.append(field)
    return xr.concat(fields, "time"), state


def rain(n_steps=500, seed=0, **options):
    """The `weather`, cut off and squared: dry on three days of five, in mm."""
    field = weather(n_steps, seed=seed, **{"length": 5.0, "persistence": 0.5} | options)[0]
    return (6 * (field - 288.25).clip(0) ** 2).rename("pr").assign_attrs(units="mm")


def waves(n_steps, shape=(8, 10), smoothing=(1, 1.5, 1.5), seed=0):
    """Daily Gaussian anomalies of unit variance, on cells of a quarter degree."""
    values = np.random.default_rng(seed).standard_normal((n_steps, *shape))
    values = gaussian_filter(values, smoothing, mode="wrap")
    coords = {
        "time": pd.date_range("2001", periods=n_steps),
        "lat": 30 + np.arange(shape[0]) / 4,
        "lon": np.arange(shape[1]) / 4,
    }
    return xr.DataArray(values / values.std(), coords, name="t", attrs={"units": "degC"})


def with_depths(anomaly, depths):
    """A thermocline that curves, plus one anomaly at all depths."""
    attrs = {"units": "m", "positive": "down"}
    depth = xr.DataArray(depths, {"depth": ("depth", np.array(depths, float), attrs)})
    field = 5 + 15 * np.exp(-depth / 150) + anomaly
    return (
        field.transpose("time", "depth", ...)
        .rename("t")
        .drop_attrs(deep=False)
        .assign_attrs(units="degC")
    )


def rms(values):
    return float(np.sqrt((values**2).mean()))


def network(n_stations=30, n_steps=60, seed=0):
    """Stations in a Gaussian field of unit variance, whose covariance is exponential."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(45, 47, n_stations), rng.uniform(8, 11, n_stations)
    apart = np.hypot(lat[:, None] - lat, 0.7 * (lon[:, None] - lon))
    values = rng.standard_normal((n_steps, n_stations)) @ np.linalg.cholesky(np.exp(-apart / 2)).T
    coords = {
        "time": pd.date_range("2020", periods=n_steps),
        "station": [f"S{number}" for number in range(n_stations)],
        "lat": ("station", lat),
        "lon": ("station", lon),
    }
    return xr.DataArray(10 + values, coords, ("time", "station"), "no2", {"units": "ppb"})
