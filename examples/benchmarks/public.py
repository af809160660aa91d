"""Public benchmarks of gap filling and mapping, and the choice of further stations.

python examples/benchmarks/public.py FOLDER [--only published clouds new_places new_sites]
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from records import Rows, parser_with_folder, print_chosen
from scale_contenders import seconds
from scipy.spatial.distance import cdist
from terrain import coverage, folds, networks, rms

import xsdeim  # noqa: F401  (adds .sdeim)

LAND_USE = ["km_to_coast", "log10_m_to_a1", "log10_m_to_road", "population"]


def at_withheld(pairs: list, **options: object) -> np.ndarray:
    """The misses and the standard errors of refits, for pairs of known and wanted stations."""
    parts = []
    for known, wanted in pairs:
        analysis = known.sdeim.fit(progress=False, **options).analyse(known, at=wanted)
        parts.append([(analysis.mean - wanted).values, analysis.standard_error.values])
    return np.concatenate(parts, axis=-1)


def beijing(arguments: argparse.Namespace) -> list:
    data = xr.load_dataset(arguments.folder / "stations_aqi36_beijing_hourly.nc")
    month, misses = data.time.dt.month, []
    model = data.pm25[month % 3 != 0].sdeim.fit(transform="sqrt", progress=False)
    for test in (data.sel(time=month == each) for each in (3, 6, 9, 12)):
        median = model.quantile(test.pm25_given, q=0.5, causal=False)
        misses.append((median - test.pm25).where(test.pm25_given.isnull()).values)
    return ["AQI-36, MAE in µg/m³", f"{np.nanmean(np.abs(np.vstack(misses))):.2f}", ""]


def heaton(arguments: argparse.Namespace) -> list:
    data = xr.load_dataset(arguments.folder / "heaton_modis_lst.nc")
    image = data.lst.where(data.given == 1)
    analysis = image.sdeim.fit(n_sensors=0, mask=xr.ones_like(image)).analyse(points=image)
    misses = (analysis.mean - data.lst).where(image.isnull()).values
    return [
        "Heaton's image, RMSE in K",
        f"{rms(misses):.2f}",
        coverage(misses, analysis.standard_error.values),
    ]


def los_angeles(arguments: argparse.Namespace, covariates: list[str] | None = LAND_USE) -> list:
    data = xr.load_dataset(arguments.folder / "stations_nox_losangeles.nc")
    logs = np.log(data.nox).assign_attrs(units="1").drop_vars("fold").dropna("time", thresh=3)
    pairs = [(logs[:, data.fold != k], logs[:, data.fold == k]) for k in np.unique(data.fold)]
    misses, errors = at_withheld(pairs, covariates=covariates)
    name = "Log NOx, RMSE" if covariates else "The same without covariates"
    return [name, f"{rms(misses):.3f}", coverage(misses, errors)]


def published(arguments: argparse.Namespace) -> Rows:
    yield ["Benchmark", "xsdeim", "Coverage", "Seconds"]
    for job, *others in (beijing,), (heaton,), (los_angeles,), (los_angeles, None):
        taken, row = seconds(job, arguments, *others)
        yield [*row, taken]


def filled_by_eofs(values: np.ndarray, most_modes: int = 4) -> Iterator[np.ndarray]:
    """The matrix (step, pixel) as DINEOF fills it, with one more mode each time."""
    is_gap, mean = np.isnan(values), np.nanmean(values)
    filled = np.where(is_gap, 0, values - mean)
    for count in range(1, most_modes + 1):
        for _ in range(30):
            series = np.linalg.eigh(filled @ filled.T)[1][:, -count:]
            filled = np.where(is_gap, series @ (series.T @ filled), filled)
        yield filled + mean


def clouds(arguments: argparse.Namespace) -> Rows:
    """Each image also gets the clouds of the one before it."""
    yield ["Best EOF filling", "Kriging each image", "xsdeim", "`causal=False`", "Coverage"]
    data = xr.load_dataset(arguments.folder / "avhrr_sst_alboran_cloudy.nc")
    truth = data.sst.where(sea := data["mask"] == 1)
    given = truth.where(truth.notnull().roll(time=1))
    truth, model = truth.where(given.isnull()), given.sdeim.fit(n_sensors=0, mask=sea)
    by_eofs = (each - truth.values[:, sea] for each in filled_by_eofs(given.values[:, sea]))
    alone = [each.sdeim.fit(n_sensors=0, mask=sea).reconstruct(points=each) for each in given]
    causal, hindsight = (model.analyse(points=given, causal=each) for each in (True, False))
    misses = [
        (each - truth).values for each in (xr.concat(alone, "time"), causal.mean, hindsight.mean)
    ]
    covered = coverage(misses[-1], hindsight.standard_error.sel(time=truth.time).values)
    yield [f"{min(map(rms, by_eofs)):.3f}", *(f"{rms(each):.3f}" for each in misses), covered]


def new_places(arguments: argparse.Namespace) -> Rows:
    yield ["Network", "`validate`", "`as_new=True`", "Refits", "Its time, in fits"]
    pm10 = xr.load_dataset(arguments.folder / "stations_pm10_germany_2005.nc").pm10
    for name, stations in *networks(arguments), ("Germany, daily PM10", pm10):
        of_a_fit, model = seconds(stations.sdeim.fit, progress=False)
        taken, as_new = seconds(model.validate, stations, as_new=True)
        pooled = [
            float((each.rmse**2).weighted(each.n_readings).mean()) ** 0.5
            for each in (model.validate(stations), as_new)
        ]
        refits = rms(at_withheld(folds(stations))[0])
        yield [name, *(f"{each:.3g}" for each in (*pooled, refits)), taken / of_a_fit]


def by_variance(
    stations: xr.DataArray, known: list[int], offered: list[int], wanted: np.ndarray
) -> list[int]:
    """Eight sites by a greedy search, with an exponential covariance of 100 km and a nugget."""
    east = stations.lon * np.cos(np.radians(stations.lat.mean()))
    km = np.column_stack([111.2 * east, 111.2 * stations.lat, 0.05 * stations.elevation])
    covariance, rows = 100 + np.exp(-cdist(km, km) / 100) + 0.05 * np.eye(len(km)), [*known]

    def explained(row: int) -> float:
        towards = covariance[np.ix_([*rows, row], wanted)]
        return np.sum(towards * np.linalg.solve(covariance[np.ix_(*[[*rows, row]] * 2)], towards))

    for _ in range(8):
        rows.append(max((row for row in offered if row not in rows), key=explained))
    return rows[len(known) :]


def new_sites(arguments: argparse.Namespace) -> Rows:
    """Eight of 50 candidates join 25 stations, and the other stations score the refitted map."""
    yield ["Network", "No new site", "Random", "Least kriging variance", "`place_sensors`"]
    for name, stations in networks(arguments):
        stations, errors = stations[-120:], []
        stations = stations[:, stations.notnull().mean("time") > 0.8]
        for rng in map(np.random.default_rng, range(4)):
            known, offered, wanted = np.split(rng.permutation(stations.shape[1]), [25, 75])
            model = stations[:, known].sdeim.fit(progress=False)
            sites = model.place_sensors(8, candidates=stations[0, offered], at=stations[0, wanted])
            choices = [
                [],
                by_variance(stations, known.tolist(), offered.tolist(), wanted),
                stations.indexes["station"].get_indexer(sites.sensor.values),
                *(rng.choice(offered, 8, replace=False) for _ in range(3)),
            ]
            pairs = ([(stations[:, [*known, *each]], stations[:, wanted])] for each in choices)
            errors.append([rms(at_withheld(pair)[0]) for pair in pairs])
        none, greedy, ours, *random = np.mean(errors, axis=0)
        yield [name, *(f"{each:.3f}" for each in (none, np.mean(random), greedy, ours))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print_chosen(parser_with_folder(__doc__), published, clouds, new_places, new_sites)
