"""Reproduce Farazmand (2026) on its three systems, and compare our default with its recipe.

    python examples/paper.py [--figures docs/images] [--replicates 5] [--systems lorenz96 ...]

The first run also simulates the trajectories; see paper_simulations.py.
"""

import argparse
import importlib.util
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from paper_simulations import CACHE, N_REPLICATES, runs

import xsdeim

# Title, modes, sensors and the published reservoir's size.
SYSTEMS = {
    "lorenz96": ("Lorenz-96", 20, 10, 200),
    "kuramoto_sivashinsky": ("Kuramoto-Sivashinsky", 15, 8, 300),
    "rayleigh_benard": ("Rayleigh-Bénard", 50, 25, 500),
}
NOISE = 0.05
SPIN_UP = 50
SWEEP = range(2, 15)
CURVES = {
    "Q-DEIM": ("published", "qdeim", "tab:gray"),
    "S-DEIM, published recipe": ("published", "sdeim", "tab:orange"),
    "S-DEIM, default": ("default", "sdeim", "tab:blue"),
    "best fit": ("default", "best_fit", "black"),
}


class Experiment:
    """One replicate: separate runs for the POD, for training and for testing."""

    def __init__(self, system: str, replicate: int, cache: Path) -> None:
        _, self.n_modes, self.n_sensors, self.size = SYSTEMS[system]
        self.first, self.train, self.test = runs(system, replicate, cache)
        self.seed = replicate
        self.basis = self.pod(self.n_modes)

    def pod(self, n_modes: int) -> xsdeim.Basis:
        return self.first.sdeim.pod(n_modes, power_steps=3, seed=self.seed)

    def score(self, recipe: str, n_sensors: int | None = None, basis: Any = None) -> xr.Dataset:
        basis = basis or self.basis
        # What a user would state: the noise's size, but not that it scales with the reading.
        options: dict[str, Any] = {"noise": NOISE * float((self.train - basis.mean).std())}
        if recipe == "published":
            options |= {"placement": "cpqr", "estimator": xsdeim.Reservoir.paper(self.size)}
        elif recipe == "lstm":
            options["estimator"] = xsdeim.LSTM()
        start = time.perf_counter()
        model = self.train.sdeim.fit(
            basis=basis,
            n_sensors=n_sensors or self.n_sensors,
            seed=self.seed,
            progress=False,
            **options,
        )
        training = time.perf_counter() - start
        clean = model.observe(self.test)
        draws = np.random.default_rng(self.seed).standard_normal(clean.shape)
        readings = clean + NOISE * abs(clean - model.observe(basis.mean)) * draws
        start = time.perf_counter()
        field = model.reconstruct(readings)
        inference = time.perf_counter() - start
        covered = abs(field - self.test) <= 1.645 * model.standard_error(readings)
        scores = 100 * model.evaluate(self.test, readings)[["relative_error", "sensor_error"]]
        return scores.assign(training=training, inference=inference, coverage=100 * covered.mean())


def run_system(system: str, n_replicates: int, cache: Path) -> dict[str, xr.Dataset]:
    """The scores of each recipe, along ``replicate``."""
    scores: dict[str, list[xr.Dataset]] = {}
    for replicate in range(n_replicates):
        experiment = Experiment(system, replicate, cache)
        results = {recipe: experiment.score(recipe) for recipe in ("published", "default")}
        if system == "rayleigh_benard":
            results["square"] = experiment.score(
                "published", basis=experiment.pod(experiment.n_sensors)
            )
        if system == "kuramoto_sivashinsky":
            sweep = [experiment.score("published", count) for count in SWEEP]
            results["sweep"] = xr.concat(sweep, xr.DataArray(list(SWEEP), dims="sensors"))
            if importlib.util.find_spec("torch"):
                results["lstm"] = experiment.score("lstm")
        for recipe, result in results.items():
            scores.setdefault(recipe, []).append(result)
    return {recipe: xr.concat(each, "replicate") for recipe, each in scores.items()}


def settled(scores: xr.Dataset, method: str, name: str = "relative_error") -> xr.DataArray:
    return scores[name].sel({"method": method}).isel(time=slice(SPIN_UP, None)).mean("time")


def spread(values: xr.DataArray) -> str:
    return f"{float(values.mean()):.1f} ± {float(values.std(ddof=len(values) > 1)):.1f}"


def print_table(results: dict[str, dict[str, xr.Dataset]]) -> None:
    def row(name: str, cells: Iterable[str]) -> None:
        print(f"| {name} | {' | '.join(cells)} |")

    def errors(name: str, recipe: str, method: str, variable: str = "relative_error") -> None:
        row(
            name,
            (
                spread(settled(r[recipe], method, variable)) if recipe in r else ""
                for r in results.values()
            ),
        )

    row("Mean relative error, %", (SYSTEMS[system][0] for system in results))
    print("|---|" + "--:|" * len(results))
    errors("Q-DEIM", "published", "qdeim")
    errors("Q-DEIM with as many modes as sensors", "square", "qdeim")
    for recipe in ("published", "default"):
        for method in ("sdeim", "direct"):
            errors(f"`{method}`, {recipe}", recipe, method)
    errors("`sdeim`, `LSTM()`", "lstm", "sdeim")
    errors("Best fit", "default", "best_fit")
    for method in ("sdeim", "direct"):
        errors(f"At the sensors: `{method}`, published", "published", method, "sensor_error")
    row(
        "Within ±1.645 standard errors, default",
        (spread(r["default"]["coverage"]) for r in results.values()),
    )
    for recipe in ("published", "default"):
        times = (
            (r[recipe]["training"].median(), r[recipe]["inference"].median())
            for r in results.values()
        )
        row(
            f"Seconds to fit / reconstruct, {recipe}",
            (f"{float(a):.1f} / {float(b):.2f}" for a, b in times),
        )


def draw_errors(results: dict[str, dict[str, xr.Dataset]], path: Path) -> None:
    figure, axes = plt.subplots(
        2, len(results), figsize=(11, 5.5), layout="constrained", squeeze=False
    )
    for (system, scores), (whole, start) in zip(results.items(), axes.T, strict=True):
        for label, (recipe, method, colour) in CURVES.items():
            error = scores[recipe]["relative_error"].sel({"method": method})
            whole.plot(
                error["time"], error.isel(replicate=0), color=colour, linewidth=0.7, label=label
            )
            start.plot(error.mean("replicate")[:SPIN_UP], color=colour)
        whole.set(title=SYSTEMS[system][0], xlabel="time (first replicate)", ylim=(0, 110))
        start.set(xlabel="steps after a cold start (mean of replicates)", ylim=(0, 110))
    figure.supylabel("relative error, %")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def draw_sweep(sweep: xr.Dataset, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
    for label, (_, method, colour) in CURVES.items():
        if "default" not in label:
            error = settled(sweep, method)
            ax.errorbar(
                SWEEP, error.mean("replicate"), error.std("replicate"), color=colour, label=label
            )
    ax.set(
        xlabel="sensors", ylabel="mean relative error, %", title="Kuramoto-Sivashinsky, 15 modes"
    )
    ax.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figures", type=Path, default=Path())
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--replicates", type=int, default=N_REPLICATES)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    arguments = parser.parse_args()
    results = {
        name: run_system(name, arguments.replicates, arguments.cache) for name in arguments.systems
    }
    print_table(results)
    arguments.figures.mkdir(parents=True, exist_ok=True)
    draw_errors(results, arguments.figures / "paper_errors.png")
    if "kuramoto_sivashinsky" in results:
        draw_sweep(results["kuramoto_sivashinsky"]["sweep"], arguments.figures / "paper_sweep.png")


if __name__ == "__main__":
    main()
