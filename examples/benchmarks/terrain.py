"""Estimates at other places and heights, side by side with kriging by GSTools.

    python examples/benchmarks/terrain.py FOLDER [--only withheld downscaling maps]

With --validation, other networks and periods stand in for those of the benchmark page.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator

import gstools
import numpy as np
import xarray as xr
from records import Rows, load_records, parser_with_folder, print_chosen
from scale_contenders import seconds

# The length of the exponential covariance in km, and the nugget as a share of its variance.
SETTINGS = list(itertools.product((30, 100, 300, 1000), (0.003, 0.03, 0.1, 0.3)))
LAPSE_RATE = -6.5e-3


def networks(arguments: argparse.Namespace) -> Iterator[tuple[str, xr.DataArray]]:
    """The stations that have a height, and readings at half of the steps."""
    croatia, colorado = "stations_tas_croatia_daily", "stations_colorado_monthly"
    chosen = {
        "Croatia, daily": (croatia, "tas", slice(None)),
        "Colorado, monthly": (colorado, "tasmax", slice("1961", "1990")),
    }
    if arguments.validation:
        chosen = {
            "Colorado, earlier maxima": (colorado, "tasmax", slice("1931", "1960")),
            "Colorado, earlier minima": (colorado, "tasmin", slice("1931", "1960")),
            "Pacific Northwest": ("stations_uwme_pnw_forecast48h", "tas", slice(None)),
        }
    for name, (file, variable, period) in chosen.items():
        stations = xr.load_dataset(arguments.folder / f"{file}.nc")[variable].sel(time=period)
        is_usable = (stations.notnull().mean("time") >= 0.5) & (stations.elevation > -500)
        yield name, stations[:, is_usable]


def kriged(step: xr.DataArray, wanted: xr.DataArray, km: float, nugget: float) -> np.ndarray:
    """Kriging with height as an external drift, on a plane that touches the network's middle."""

    def plane(places: xr.DataArray) -> list[np.ndarray]:
        east = places.lon.values * np.cos(np.radians(float(step.lat.mean())))
        return [111.2 * east, 111.2 * places.lat.values]

    seen = step.dropna("station")
    covariance = gstools.Exponential(dim=2, len_scale=km, nugget=nugget)
    known = plane(seen), seen.values.astype(float), seen.elevation.values / 1000
    kriging = gstools.krige.ExtDrift(covariance, *known, pseudo_inv=False)
    return kriging(plane(wanted), ext_drift=wanted.elevation.values / 1000, return_var=False)


def folds(stations: xr.DataArray) -> list[tuple[xr.DataArray, xr.DataArray]]:
    fold = np.arange(stations.sizes["station"]) % 5
    return [(stations[:, fold != k], stations[:, fold == k]) for k in range(5)]


def peer_error(stations: xr.DataArray, km: float, nugget: float) -> float:
    misses = [
        kriged(step, truth, km, nugget) - truth.values
        for known, wanted in folds(stations)
        for step, truth in zip(known, wanted, strict=True)
    ]
    return rms(np.concatenate(misses))


def best_settings(stations: xr.DataArray) -> tuple[float, float]:
    """By their error at the withheld stations, which favours the peer."""
    return min(SETTINGS, key=lambda each: peer_error(stations[:: 1 + len(stations) // 8], *each))


def withheld(arguments: argparse.Namespace) -> Rows:
    """Every fifth station in turn, of which only the position and the height are known."""
    yield ["Network", "Stations", "GSTools", "Seconds", "xsdeim", "Coverage", "Seconds"]

    def ours(stations: xr.DataArray) -> np.ndarray:
        parts = []
        for known, wanted in folds(stations):
            model = known.sdeim.fit(progress=False)
            misses = model.reconstruct(known, at=wanted) - wanted
            parts.append([misses.values, model.standard_error(known, at=wanted).values])
        return np.concatenate(parts, axis=-1)

    for name, stations in networks(arguments):
        theirs, peer = seconds(peer_error, stations, *best_settings(stations))
        taken, (misses, errors) = seconds(ours, stations)
        scores = f"{rms(misses):.3f}", coverage(misses, errors), taken
        yield [name, stations.sizes["station"], f"{peer:.3f}", theirs, *scores]


def downscaling(arguments: argparse.Namespace) -> Rows:
    """E-OBS at half a degree as points, against its edition at a quarter."""
    yield ["Days", "Bilinear", "With 6.5 K/km", "xsdeim without heights", "xsdeim", "Coverage"]
    (record,) = load_records(arguments, ["E-OBS"])
    low, high, fine = (
        xr.load_dataarray(arguments.folder / f"{name}.nc")
        for name in ("orog_iberia_050", "orog_iberia_025", "eobs025_tas_iberia_djf")
    )
    coarse, truth = xr.align(record.test, fine, exclude=["lat", "lon"])
    plain = coarse.interp_like(high)
    lapsed = plain + LAPSE_RATE * (high - low.interp_like(high))
    truth, model = truth.where(lapsed.notnull()), record.fit(n_sensors=0, elevation=low)
    flat = model.reconstruct(points=coarse, at=high.coords.to_dataset())
    field, error = (f(points=coarse, at=high) for f in (model.reconstruct, model.standard_error))
    scores = (f"{rms((each - truth).values):.3f}" for each in (plain, lapsed, flat, field))
    yield [len(truth), *scores, coverage((field - truth).values, error.values)]


def maps(arguments: argparse.Namespace) -> Rows:
    """Seconds for a year of Croatia. The peer is timed on four steps, and its tuning is free."""
    yield ["Cells", "GSTools", "`fit`", "`reconstruct`", "`standard_error`"]
    stations = next(networks(argparse.Namespace(folder=arguments.folder, validation=False)))[1]
    orography = xr.load_dataarray(arguments.folder / "orog_croatia.nc").fillna(0)
    cells = orography.assign_coords(elevation=orography).stack(cell=["lat", "lon"])
    settings = best_settings(stations)
    peer = seconds(lambda: [kriged(step, cells, *settings) for step in stations[:4]])[0]
    fit, model = seconds(stations.sdeim.fit, progress=False)
    taken = (
        seconds(f, stations, at=orography)[0] for f in (model.reconstruct, model.standard_error)
    )
    yield [f"{orography.size:,}", peer * len(stations) / 4, fit, *taken]


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def coverage(misses: np.ndarray, errors: np.ndarray) -> float:
    return 100 * float(np.mean((np.abs(misses) <= 1.645 * errors)[~np.isnan(misses)]))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Some places lie far")
    print_chosen(parser_with_folder(__doc__), withheld, downscaling, maps)
