"""One field on each kind of grid, and an independent measure of distance."""

import numpy as np
import xarray as xr
from synthetic import temperature


def haversine(lat, lon, other_lat, other_lon):
    north, east = np.radians(other_lat - lat), np.radians(other_lon - lon)
    cosines = np.cos(np.radians(lat)) * np.cos(np.radians(other_lat))
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2))


def regular():
    return temperature(60)


def bare():
    return xr.DataArray(regular().values, dims=("time", "y", "x"))


def curvilinear():
    field = regular()
    lat, lon = (each.values for each in xr.broadcast(field.lat, field.lon))
    coords = {"lat": (("y", "x"), lat + 0.05 * lon), "lon": (("y", "x"), (lon + 0.03 * lat) % 360)}
    return bare().assign_coords(coords | {"time": field.time})


def unstructured():
    field = curvilinear().stack(cell=["y", "x"], create_index=False)
    return field.isel(cell=np.random.default_rng(0).permutation(field.sizes["cell"]))


def levelled():
    layers = [temperature(60, seed=seed) for seed in range(3)]
    return xr.concat(layers, xr.DataArray([5.0, 50.0, 200.0], dims="depth", name="depth"))


GRIDS = {
    "regular": regular,
    "curvilinear": curvilinear,
    "unstructured": unstructured,
    "stacked": lambda: regular().stack(cell=["lat", "lon"]).dropna("cell"),
    "levelled": levelled,
    "stacked levels": lambda: levelled().stack(cell=["depth", "lat", "lon"]),
    "bare": bare,
    "dataset": lambda: xr.Dataset({"temp": levelled(), "ssh": temperature(60, seed=5)}),
}
GEOGRAPHIC = [kind for kind in GRIDS if kind not in ("bare", "dataset")]
