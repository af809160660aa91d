"""Analyses with a second source, side by side with gridpp about the same first guess.

    python examples/benchmarks/sources.py FOLDER [--only iberia backgrounds winds forecast]

With --validation, the test periods are left out, and the last fifth of the rest stands in.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from records import Rows, load_records, parser_with_folder, print_chosen
from terrain import coverage, folds, rms

# gridpp's length in km, its ratio of the observations' error variance to the first guess's, and
# its structure function.
SETTINGS = list(
    itertools.product((25, 50, 100, 200, 400, 800), (0.01, 0.1, 0.3, 1), ("Barnes", "Soar"))
)


def load(arguments: argparse.Namespace, name: str) -> xr.Dataset:
    return xr.load_dataset(arguments.folder / f"{name}.nc")


def gridpp_increments(
    innovations: xr.DataArray, wanted: Any, km: float, ratio: float, kind: str, metres: float = 0
) -> np.ndarray:
    """Optimal interpolation of one step's innovations, to the positions of what is ``wanted``."""
    import gridpp

    def points(places: Any) -> Any:
        heights = [places.elevation.values] if metres else []
        return gridpp.Points(places.lat.values, (places.lon.values + 180) % 360 - 180, *heights)

    seen = innovations.dropna(innovations.dims[0])
    ones, structure = np.ones(len(seen)), getattr(gridpp, f"{kind}Structure")(1e3 * km, metres)
    observed = points(seen), seen.values, ratio * ones, 0 * ones, structure, 50
    return gridpp.optimal_interpolation(points(wanted), np.zeros(wanted.lat.size), *observed)


def gridpp_tuned(misses: Callable[..., np.ndarray], settings: Any = SETTINGS) -> np.ndarray:
    """``misses(stride, *setting)`` at the setting that does best on some of the test steps."""
    return misses(1, *min(settings, key=lambda each: rms(misses(8, *each))))


def gridpp_on_grid(guess: xr.DataArray, readings: xr.DataArray, truth: xr.DataArray) -> float:
    """The RMSE. The readings must be free of bias."""
    at_sites = guess.sel(lat=readings.lat, lon=readings.lon, method="nearest")
    innovations = readings - at_sites.values
    errors = (guess - truth).stack(cell=["lat", "lon"], create_index=False).dropna("cell")

    def misses(stride: int, *setting: Any) -> np.ndarray:
        steps = range(0, len(truth), stride)
        return np.array(
            [errors[n] + gridpp_increments(innovations[n], errors, *setting) for n in steps]
        )

    return rms(gridpp_tuned(misses))


def scored(model: Any, truth: xr.DataArray, *given: Any, **options: Any) -> tuple[str, float]:
    misses = (model.reconstruct(*given, **options) - truth).values
    errors = model.standard_error(*given, **options).values
    return f"{rms(misses):.3f}", coverage(np.where(errors > 1e-3, misses, np.nan), errors)


def iberia(arguments: argparse.Namespace) -> Rows:
    """gridpp's first guess is NCEP, interpolated bilinearly, less its mean bias in each cell."""
    yield ["Sources", "Readings", "gridpp", "xsdeim", "Coverage"]
    (record,) = load_records(arguments, ["E-OBS"])
    train, test = record.train, record.test
    stations = load(arguments, "stations_ecad_iberia_djf").tas
    history, readings = stations.sel(time=train.time), stations.sel(time=test.time)
    coarse, aloft = (
        load(arguments, "ncep_tas_iberia_djf").tas,
        load(arguments, "ncep_predictors_iberia_djf"),
    )
    shuffled = coarse.copy(data=np.random.default_rng(0).permutation(coarse.values))

    plain = record.fit(readings=history)
    beyond = {"kwargs": {"fill_value": "extrapolate"}}
    fine = coarse.interp(lat=train.lat, **beyond).interp(lon=train.lon, **beyond)
    guess = (fine + (train - fine).mean("time")).sel(time=test.time)
    sites = plain.sensors.rename(sensor="station")
    unbiased = (readings - sites.bias).assign_coords(lat=sites.lat, lon=sites.lon)
    peer = f"{gridpp_on_grid(guess, unbiased, test):.3f}"

    yield ["None", "yes", "", *scored(plain, test, readings)]
    yield [
        "NCEP's temperature as `background`",
        "yes",
        peer,
        *scored(plain, test, readings, background=coarse),
    ]
    for name, sources in {
        "NCEP's temperature": coarse,
        "That, shuffled in time": shuffled,
        "Four fields of NCEP": [coarse, aloft],
    }.items():
        model = record.fit(readings=history, predictors=sources)
        yield [
            name,
            "yes",
            peer * (sources is coarse),
            *scored(model, test, readings, predictors=sources),
        ]
    later = [each.sel(time=test.time) for each in sources]
    yield [name, "no", "", *scored(model, test, predictors=later)]


def backgrounds(arguments: argparse.Namespace) -> Rows:
    """Invented backgrounds for NCEP's pressure with 10 random stations. The RMSE is in Pa."""
    yield ["Background", "Alone", "Optimal interpolation", "gridpp", "xsdeim", "Coverage"]
    (record,) = load_records(arguments, ["NCEP pressure"])
    test, columns = record.test, record.random_columns(10)
    model = record.fit(sensors=record.positions(columns))
    readings, normal = model.observe(test), model.climatology(test.time)
    anomalies = record.train - model.climatology(record.train.time)
    unrelated = anomalies.values[: len(test)]
    covariance = np.cov(record.matrix(anomalies).T)
    gain = np.linalg.solve(covariance[np.ix_(columns, columns)], covariance[columns])
    for name, guess in {
        "None": normal,
        "The truth plus 0.4 times other days' anomalies": test + 0.4 * unrelated,
        "Yesterday's field": test.shift(time=1).fillna(normal),
        "Other days' fields": normal + unrelated,
    }.items():
        errors = record.matrix(guess - test)
        peers = (
            rms(errors),
            rms(errors - errors[:, columns] @ gain),
            gridpp_on_grid(guess, readings, test),
        )
        error, covered = scored(
            model, test, readings, background=None if guess is normal else guess
        )
        yield [name, *(f"{each:.0f}" for each in (*peers, float(error))), covered]


def winds(arguments: argparse.Namespace) -> Rows:
    """QuikSCAT about ECMWF, as the vector RMSE at points that are withheld in blocks of 2°."""
    yield ["ECMWF", "xsdeim without it", "gridpp", "xsdeim"]
    grid = load(arguments, "ecmwf_uv_med_6hourly")[["u", "v"]]
    first, last = (10, 16) if arguments.validation else (16, None)
    train, guess = grid.isel(time=slice(first)), grid.isel(time=slice(first, last))
    seen = load(arguments, "quikscat_uv_med_obs")
    seen = seen.isel(obs=seen.time.isin(guess.time).values)
    is_hidden = ((seen.lon // 2 + seen.lat // 2) % 3 == 0).values
    given, withheld = seen.isel(obs=~is_hidden), seen.isel(obs=is_hidden)

    def misfit(field: xr.Dataset, points: xr.Dataset) -> xr.DataArray:
        there = field.sel(time=points.time, lat=points.lat, lon=points.lon, method="nearest")
        return points[["u", "v"]].to_dataarray() - there[["u", "v"]].to_dataarray().values

    def misses(stride: int, *setting: Any) -> np.ndarray:
        parts = []
        for time in np.unique(withheld.time)[:: 1 + stride // 4]:
            known, wanted = (
                misfit(guess, p.isel(obs=(p.time == time).values)) for p in (given, withheld)
            )
            parts += [
                w - gridpp_increments(k, w, *setting) for k, w in zip(known, wanted, strict=True)
            ]
        return np.concatenate(parts)

    model = train.sdeim.fit(n_sensors=0, progress=False)
    ours = [misfit(model.reconstruct(points=given, background=b), withheld) for b in (None, guess)]
    found = misfit(guess, withheld), ours[0], gridpp_tuned(misses), ours[1]
    yield [f"{np.sqrt(2) * rms(np.asarray(each)):.2f}" for each in found]


def forecast(arguments: argparse.Namespace) -> Rows:
    """A real 48-hour forecast at real stations, of which every fifth is withheld in turn."""
    yield ["Estimate", "RMSE", "Coverage"]
    data = load(arguments, "stations_uwme_pnw_forecast48h")
    data = data.isel(time=slice(40 if arguments.validation else None))
    n_training = 32 if arguments.validation else 40
    stations = data.tas[:, (data.tas.notnull().mean("time") >= 0.5) & (data.elevation > -500)]
    ensemble = data.tas_forecast
    mean = ensemble.mean(set(ensemble.dims) - {*stations.dims}).sel(station=stations.station)
    errors = (stations - mean)[n_training:]
    yield ["The ensemble's mean", f"{rms(errors.values):.3f}", ""]

    def misses(stride: int, *setting: Any) -> np.ndarray:
        parts = folds(errors[:: 1 + stride // 4])
        pairs = (pair for known, wanted in parts for pair in zip(known, wanted, strict=True))
        return np.concatenate([w - gridpp_increments(k, w, *setting) for k, w in pairs])

    settings = [(*each, metres) for each in SETTINGS[:32] for metres in (200, 600)]
    yield ["gridpp about it", f"{rms(gridpp_tuned(misses, settings)):.3f}", ""]
    found: dict[str, list[Any]] = {"Stations alone": [], "`background`": [], "`predictors`": []}
    for known, wanted in folds(stations):
        plain, informed = (
            known[:n_training].sdeim.fit(predictors=p, progress=False) for p in (None, ensemble)
        )
        cases = (plain, {}), (plain, {"background": ensemble}), (informed, {"predictors": ensemble})
        for parts, (model, options) in zip(found.values(), cases, strict=True):
            field, error = (
                f(known[n_training:], at=wanted, **options)
                for f in (model.reconstruct, model.standard_error)
            )
            parts.append([(field - wanted).values, error.values])
    for name, parts in found.items():
        missed, error = np.concatenate(parts, axis=-1)
        yield [name, f"{rms(missed):.3f}", coverage(missed, error)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print_chosen(parser_with_folder(__doc__), iberia, backgrounds, winds, forecast)
