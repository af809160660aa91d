"""Speed and memory, side by side with xeofs, dask, PySensors and ReservoirPy.

    pip install ".[benchmarks]"
    python examples/benchmarks/scale.py FOLDER [--only pod fit ...]

Each contender runs in a process of its own. The stores are written to FOLDER once and take
about 25 GB, or 1.2 GB without "growth" and "cluster". Run nothing else meanwhile.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

CONTENDERS = Path(__file__).with_name("scale_contenders.py")
# Quick contenders run this often, and the median counts.
REPEATS = 3


def measure(folder: Path, *arguments: str) -> dict[str, Any]:
    command = [sys.executable, str(CONTENDERS), str(folder), *arguments]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def race(folder: Path, *contenders: tuple[str, str]) -> list[dict[str, Any]]:
    """Each contender's median run. They take turns, since a shared machine's speed drifts."""
    rounds = [[measure(folder, *each) for each in contenders] for _ in range(REPEATS)]
    return [
        sorted(runs, key=lambda run: run["seconds"])[REPEATS // 2]
        | {"peak_gib": max(run["peak_gib"] for run in runs)}
        for runs in zip(*rounds, strict=True)
    ]


def row(name: str, run: dict[str, Any], remark: str = "") -> None:
    print(f"| {name} | {run['seconds']:.2f} | {run['peak_gib']:.2f} | {remark} |", flush=True)


def compare_pod(folder: Path) -> None:
    names = {
        "xsdeim": "POD, xsdeim",
        "dask": "POD, `svd_compressed` with 2 power steps",
        "xeofs": "POD, xeofs `EOF.fit`",
        "xeofs-loaded": "POD, xeofs after `.load()`",
    }
    runs = {key: measure(folder, "pod", key) for key in ("xeofs", "xeofs-loaded")}
    runs["xsdeim"], runs["dask"] = race(folder, ("pod", "xsdeim"), ("pod", "dask"))
    captured = measure(folder, "captured", *names)
    for key, name in names.items():
        ratio = runs[key]["seconds"] / runs["xsdeim"]["seconds"]
        row(name, runs[key], f"{ratio:.1f} x ours; {captured[key]:.2%} of the exact variance")


def compare_fit(folder: Path, growth: bool) -> None:
    fit, mean, decode = race(folder, ("fit", "base"), ("read", "mean"), ("read", "decode"))
    row("`fit`", fit)
    for name, read in {
        'Read once, for `.mean("time")`': mean,
        "Read once, and discard": decode,
    }.items():
        row(name, read, f"`fit` takes {fit['seconds'] / read['seconds']:.1f} x")
    for store, name in {"long": "record", "wide": "cells"}.items() if growth else ():
        measure(folder, "stores", store)
        run = measure(folder, "fit", store)
        time, memory = (run[key] / fit[key] for key in ("seconds", "peak_gib"))
        row(
            f"`fit`, ten times the {name}", run, f"{time:.1f} x the time, {memory:.2f} x the memory"
        )


def run_cluster(folder: Path) -> None:
    measure(folder, "stores", "long")
    run = measure(folder, "cluster")
    name = f"`fit` of {run['input_gib']:.1f} GiB on 2 workers of 2 GiB"
    row(
        name,
        run | {"peak_gib": run["worker_gib"]},
        f"peak of a worker; {run['restarted']} restarted",
    )


def compare_placement(folder: Path) -> None:
    methods = ("cpqr", "variance", "sdeim")
    peer, *runs = race(folder, *(("placement", each) for each in ("pysensors", *methods)))
    row("Placement, PySensors `QR`", peer)
    for method, run in zip(methods, runs, strict=True):
        remark = f"{peer['seconds'] / run['seconds']:.1f} x as fast"
        row(
            f"Placement, `{method}`",
            run,
            remark + "; the same sites" * (run["sites"] == peer["sites"]),
        )


def compare_reservoir(folder: Path) -> None:
    libraries = ("xsdeim", "reservoirpy")
    runs = race(folder, *(("reservoir", library) for library in libraries))
    for library, run in zip(libraries, runs, strict=True):
        row(f"Reservoir, {library}", run, f"error {run['error']:.1%}")


def main() -> None:
    parts = ("pod", "fit", "growth", "cluster", "placement", "reservoir")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    folder, only = arguments.folder, set(arguments.only)
    folder.mkdir(parents=True, exist_ok=True)
    measure(folder, "stores", "base")
    print("| What | Seconds | Peak GiB | |\n|---|--:|--:|---|")
    if "pod" in only:
        compare_pod(folder)
    if only & {"fit", "growth"}:
        compare_fit(folder, growth="growth" in only)
    if "cluster" in only:
        run_cluster(folder)
    if "placement" in only:
        compare_placement(folder)
    if "reservoir" in only:
        compare_reservoir(folder)


if __name__ == "__main__":
    main()
