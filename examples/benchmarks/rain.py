"""Rain and other amounts with a floor: scores of the field, and of its chances.

    python examples/benchmarks/rain.py FOLDER [--only grids radar screening amounts reliability]

With --validation, the test periods are left out, and the last fifth of the rest stands in.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from records import Rows, parser_with_folder, print_chosen
from sources import gridpp_increments, gridpp_tuned, load
from terrain import rms

N_SAMPLES = 50
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "reliability.png"


@dataclass(frozen=True)
class Case:
    """The ``options`` of the fit name the gauges. The ``predictors`` cover both periods."""

    name: str
    train: xr.DataArray
    test: xr.DataArray
    readings: xr.DataArray
    options: dict[str, Any]
    predictors: Any

    def fit(self, **options: Any) -> Any:
        return self.train.sdeim.fit(**self.options, **options, progress=False)


def periods(arguments: argparse.Namespace, record: xr.DataArray, n_training: int) -> list[Any]:
    if arguments.validation:
        record, n_training = record[:n_training], int(0.8 * n_training)
    return [record[:n_training], record[n_training:]]


def iberia(arguments: argparse.Namespace) -> Case:
    train, test = periods(arguments, load(arguments, "eobs_pr_iberia_djf").pr, 1444)
    gauges = load(arguments, "stations_ecad_pr_iberia_djf").pr
    ncep = [load(arguments, f"ncep_{name}_iberia_djf") for name in ("pr", "predictors")]
    history = {"readings": gauges.sel(time=train.time)}
    return Case("Iberia, 11 gauges", train, test, gauges.sel(time=test.time), history, ncep)


def united_states(arguments: argparse.Namespace) -> Case:
    """A hundred random cells of the analysis stand in for gauges."""
    record = load(arguments, "conus_pr_analysis").pr.clip(0)
    record = record.where(record.notnull().all("time"))
    train, test = periods(arguments, record, 288)
    cells = np.random.default_rng(0).permutation(np.argwhere(record[:288].std("time").values > 0))
    gauges = record[:, *(xr.Variable("station", each) for each in cells[:100].T)]
    gauges = gauges.assign_coords(station=np.arange(100))
    sites = {"sensors": {name: gauges[name].values for name in ("station", "lat", "lon")}}
    forecast = load(arguments, "conus_pr_forecast").pr
    return Case("US, 100 cells", train, test, gauges.sel(time=test.time), sites, forecast)


def scores(mean: Any, samples: Any, truth: xr.DataArray, digits: int = 3) -> list[str]:
    """The CRPS is the fair one. The last score is where the mean is in its top tenth."""
    known = truth.notnull().values & ~np.isnan(np.asarray(mean))
    mean, seen = np.asarray(mean)[known], truth.values[known]
    members = np.sort(np.asarray(samples)[:, known], axis=0)
    count = len(members)
    spread = (2 * np.arange(1, count + 1) - count - 1) / (count * (count - 1)) @ members
    is_above = seen > np.quantile(members, 0.95, axis=0)
    found = [
        np.mean(np.abs(members - seen).mean(axis=0) - spread),
        np.mean(((members >= 1).mean(axis=0) - (seen >= 1)) ** 2),
        rms(mean - seen),
    ]
    shares = mean.mean() / seen.mean(), is_above[mean >= np.quantile(mean, 0.9)].mean()
    return [*(f"{each:.{digits}f}" for each in found), *(f"{each:.1%}" for each in shares)]


def scored(model: Any, truth: xr.DataArray, readings: Any, **options: Any) -> list[str]:
    samples = model.sample(readings, N_SAMPLES, **options)
    return scores(model.reconstruct(readings, **options), samples, truth)


def grids(arguments: argparse.Namespace) -> Rows:
    yield ["Case", "Estimate", "CRPS", "Brier at 1 mm", "RMSE", "Total", "Above the 95 % quantile"]
    for case in (iberia(arguments), united_states(arguments)):
        test, readings = case.test, case.readings
        drawn = np.random.default_rng(0).integers(0, len(case.train), (N_SAMPLES, len(test)))
        normal = case.train.mean("time").broadcast_like(test)
        yield [case.name, "Climatology", *scores(normal, case.train.fillna(0).values[drawn], test)]
        yield ["", "No transform", *scored(case.fit(), test, readings)]
        for kind in ("log", "sqrt"):
            yield ["", f'`"{kind}"`', *scored(case.fit(transform=kind), test, readings)]
        model = case.fit(transform="sqrt", predictors=case.predictors)
        yield ["", "and predictors", *scored(model, test, readings, predictors=case.predictors)]


def gothenburg(arguments: argparse.Namespace, step: str) -> Iterator[list[Any]]:
    """The radar and then the gauges, each in its two periods."""
    for name in ("openmrg_radar_5min", "stations_openmrg_5min"):
        record = load(arguments, name).pr.resample(time=step).mean()
        yield periods(arguments, record, len(record) * 5 // 8)


def radar(arguments: argparse.Namespace) -> Rows:
    """Hourly rain in mm/h at gauges that are withheld in turn, with the radar as background."""
    yield ["Estimate", "No transform", '`"sqrt"`']
    (train, guess), (history, gauges) = gothenburg(arguments, "h")
    apart = (guess.lat - gauges.lat) ** 2 + ((guess.lon - gauges.lon) / 2) ** 2
    cells = apart.argmin(["y", "x"])
    innovations = gauges - guess.isel(cells).transpose("time", ...).values
    others = [np.arange(gauges.shape[1]) != n for n in range(gauges.shape[1])]

    def peer(stride: int, *setting: Any) -> np.ndarray:
        pairs = ((step[kept], step[~kept]) for step in innovations for kept in others)
        return np.concatenate([w - gridpp_increments(k, w, *setting) for k, w in pairs])

    def of_the_radar(kept: np.ndarray, transform: str | None) -> np.ndarray:
        model = train.sdeim.fit(readings=history[:, kept], transform=transform, progress=False)
        return model.reconstruct(gauges[:, kept], background=guess).isel(cells).values[:, ~kept]

    def of_the_gauges(kept: np.ndarray, transform: str | None, background: Any = guess) -> Any:
        model = history[:, kept].sdeim.fit(transform=transform, progress=False)
        return model.reconstruct(gauges[:, kept], background=background, at=gauges[:, ~kept])

    def error(estimate: Any, *options: Any) -> str:
        return (
            f"{rms(np.hstack([estimate(kept, *options) for kept in others]) - gauges.values):.3f}"
        )

    settings = [(km, ratio, "Soar") for km in (1, 2, 4, 8, 16) for ratio in (0.03, 0.1, 0.3, 1)]
    yield ["The radar", f"{rms(innovations.values):.3f}", ""]
    yield ["gridpp about it", f"{rms(gridpp_tuned(peer, settings)):.3f}", ""]
    for name, (estimate, *options) in {
        "The gauges alone": (of_the_gauges, None),
        "A model of the gauges, about the radar": (of_the_gauges,),
        "A model of the radar's record, calibrated, about the radar": (of_the_radar,),
    }.items():
        yield [name, *(error(estimate, kind, *options) for kind in (None, "sqrt"))]


def screening(arguments: argparse.Namespace) -> Rows:
    """What screening takes from real gauges, and what it finds of faults that are put in.

    A spike is three times the record's largest value. A gauge sticks at zero for the second half.
    """
    yield ["Gauges", "Transform", "Rain lost", "Above 20", "Spikes found", "Stuck: rain found"]
    case, rng = iberia(arguments), np.random.default_rng(0)
    (train, _), (history, gauges) = gothenburg(arguments, "5min")
    fast = Case("Gothenburg, 5 minutes", train, train, gauges, {"readings": history}, None)
    for each, kind in ((each, kind) for each in (case, fast) for kind in (None, "sqrt")):
        model, readings = each.fit(transform=kind), each.readings
        values, half = readings.values, len(readings) // 2

        def flagged(values: np.ndarray, model: Any = model, like: Any = readings) -> np.ndarray:
            return model.screen(like.copy(data=values)).flag.values > 1

        is_lost, is_spike = flagged(values), rng.random(values.shape) < 0.005
        spiked = np.where(is_spike, 3 * float(each.train.max()), values)
        found = 0.0
        for gauge in range(values.shape[1]):
            stuck = values.copy()
            stuck[half:, gauge] = 0
            found += np.nansum((values * flagged(stuck))[half:, gauge])
        shares = [
            np.nansum(values[is_lost]) / np.nansum(values),
            is_lost[values > 20].mean(),
            flagged(spiked)[is_spike].mean(),
            found / np.nansum(values[half:]),
        ]
        yield [each.name, kind or "", *(f"{share:.1%}" for share in shares)]


def amounts(arguments: argparse.Namespace) -> Rows:
    """Other quantities with a floor, from 20 placed sensors. All fits are told the bounds."""
    yield ["Record", "Transform", "CRPS", "RMSE", "Total"]
    wind = load(arguments, "ecmwf_uv_med_6hourly")
    ice = load(arguments, "canesm_siconc_curvilinear").siconc[:, 240::2, ::4]
    # The ice has a single year, so every other month is for testing, and has no time.
    months = ice.drop_vars("time")
    cases = {
        "Wind speed, m/s": (periods(arguments, np.hypot(wind.u, wind.v), 24), (0, None)),
        "Sea ice, %": ((months[::2], months[1::2]), (0, 100)),
    }
    for name, ((train, test), bounds) in cases.items():
        for kind in (None, "sqrt"):
            model = train.sdeim.fit(n_sensors=20, transform=kind, bounds=bounds, progress=False)
            crps, _, rmse, total, _ = scored(model, test, model.observe(test))
            yield [name, kind or "", crps, rmse, total]


def reliability(arguments: argparse.Namespace) -> Rows:
    """How often a threshold is passed, against the chance given. Draws the docs' diagram."""
    import matplotlib.pyplot as plt

    edges = np.array([0, 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.001])
    yield ["Case", "Threshold", "Mean gap between chance and frequency"]
    figure, axes = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
    for ax, case in zip(axes, (iberia(arguments), united_states(arguments)), strict=True):
        chances = case.fit(transform="sqrt").probability(case.readings, above=[1, 5, 10])
        known = case.test.notnull().values
        for chance in chances:
            said, passed = chance.values[known], case.test.values[known] > float(chance.threshold)
            counts, given, seen = (
                np.histogram(said, edges, weights=each)[0]
                for each in (None, said.astype(float), passed.astype(float))
            )
            label, shown = f"above {int(chance.threshold)} mm", counts >= 100
            ax.plot(given[shown] / counts[shown], seen[shown] / counts[shown], "o-", label=label)
            yield [case.name, label, f"{np.abs(given - seen).sum() / counts.sum():.3f}"]
        ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
        ax.set(title=case.name, xlabel="chance given", aspect=1)
    axes[0].set_ylabel("frequency seen")
    axes[0].legend()
    if not arguments.validation:
        figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print_chosen(parser_with_folder(__doc__), grids, radar, screening, amounts, reliability)
