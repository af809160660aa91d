"""Speed and memory, side by side with xeofs, dask, gridpp, PySensors and ReservoirPy.

    pip install ".[benchmarks]"
    python examples/benchmarks/scale.py SCRATCH FOLDER [--only pod fit ...]

Each contender runs in a process of its own. The store is written to SCRATCH once, and takes
1.2 GB. FOLDER holds the real records. Run nothing else meanwhile.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

CONTENDERS = Path(__file__).with_name("scale_contenders.py")
REPEATS = 5


def measure(folder: Path, *arguments: str) -> dict[str, Any]:
    command = [sys.executable, str(CONTENDERS), str(folder), *arguments]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def row(name: str, run: dict[str, Any], remark: str = "") -> None:
    print(f"| {name} | {run['seconds']:.2f} | {run['peak_gib']:.2f} | {remark} |", flush=True)


def compare_pod(folder: Path) -> None:
    names = {
        "xsdeim": "POD, xsdeim",
        "dask": "POD, `svd_compressed` with 2 power steps",
        "xeofs": "POD, xeofs `EOF.fit`",
        "xeofs-loaded": "POD, xeofs after `.load()`",
    }
    runs = {key: measure(folder, "pod", key) for key in names}
    captured = measure(folder, "captured", *names)
    for key, name in names.items():
        ratio = runs[key]["seconds"] / runs["xsdeim"]["seconds"]
        row(name, runs[key], f"{ratio:.1f} x ours; {captured[key]:.2%} of the exact variance")


def compare_fit(folder: Path, growth: bool) -> None:
    # Short runs vary much, so these take turns, and each gives its median.
    jobs = (["fit"], ["read"], ["cluster"], ["cluster", "kept"])
    rounds = [[measure(folder, *job) for job in jobs] for _ in range(REPEATS)]
    fit, mean, *clusters = (
        sorted(runs, key=lambda run: run["seconds"])[REPEATS // 2]
        for runs in zip(*rounds, strict=True)
    )
    row('Read once, for `.mean("time")`', mean)
    row("`fit`", fit, f"{fit['seconds'] / mean['seconds']:.1f} x the read")
    for name, run in zip(("", " that keep freed memory"), clusters, strict=True):
        remark = f"{run['seconds'] / fit['seconds']:.2f} x the time on threads; peak of a worker"
        row(f"`fit` on 2 workers{name}", run | {"peak_gib": run["worker_gib"]}, remark)
    for dim, name in {"time": "steps", "lon": "cells"}.items() if growth else ():
        run = measure(folder, "fit", dim)
        time, memory = (run[key] / fit[key] for key in ("seconds", "peak_gib"))
        row(
            f"`fit`, ten times the {name}", run, f"{time:.1f} x the time, {memory:.2f} x the memory"
        )
    run = measure(folder, "apply")
    for name in ("reconstruct", "standard_error"):
        row(f"`{name}`, 200 steps with gaps", run | {"seconds": run[name]})


def compare_networks(data: Path) -> None:
    for count in (100, 300, 1000):
        row(f"Placing {count} sensors on ERSST", measure(data, "many_sensors", str(count)))
    run = measure(data, "interpolation")
    for name in ("xsdeim", "gridpp"):
        row(f"ERA5 from 200 stations, {name}", run | {"seconds": run[name]})
    columns = ("fit", "reconstruct", "standard_error", "assimilate", "peak_gib", "error")
    print(f"\n| Stations | {' | '.join(columns)} |\n|--:|{'--:|' * len(columns)}")
    for count in (100, 300, 1000, 5000):
        run = measure(data, "stations", str(count))
        print(f"| {count} | {' | '.join(f'{run[name]:.3g}' for name in columns)} |", flush=True)


def compare_placement(folder: Path) -> None:
    methods = ("cpqr", "variance", "sdeim")
    peer, *runs = (measure(folder, "placement", each) for each in ("pysensors", *methods))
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
    runs = [measure(folder, "reservoir", library) for library in libraries]
    for library, run in zip(libraries, runs, strict=True):
        row(f"Reservoir, {library}", run, f"error {run['error']:.1%}")


def main() -> None:
    parts = ("pod", "fit", "growth", "placement", "reservoir", "networks")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="scratch space")
    parser.add_argument("data", type=Path, help="holds the files that docs/benchmarks.md lists")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    folder, only = arguments.folder, set(arguments.only)
    folder.mkdir(parents=True, exist_ok=True)
    measure(folder, "stores")
    print("| What | Seconds | Peak GiB | |\n|---|--:|--:|---|")
    if "pod" in only:
        compare_pod(folder)
    if only & {"fit", "growth"}:
        compare_fit(folder, growth="growth" in only)
    if "placement" in only:
        compare_placement(folder)
    if "reservoir" in only:
        compare_reservoir(folder)
    if "networks" in only:
        compare_networks(arguments.data)


if __name__ == "__main__":
    main()
