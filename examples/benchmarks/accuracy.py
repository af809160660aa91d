"""Accuracy on real records with the default settings, beside classical methods and peers.

pip install ".[benchmarks,lstm]"
python -m venv pyshred && pyshred/bin/pip install pyshred "setuptools<81"
python examples/benchmarks/accuracy.py FOLDER --pyshred pyshred/bin/python [--only given ...]
"""

import argparse
import contextlib
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from accuracy_peers import best_pysensors, best_pyshred
from baselines import Anomalies, OptimalInterpolation, tuned_gridpp
from records import Record, Rows, load_records, parser_with_folder, print_chosen

import xsdeim
from xsdeim.numerics.placement import exchange

GIVEN = ("ERA5", "A1B", "OSTIA", "HadGEM", "NCEP air", "NCEP pressure", "DUACS")
GIVEN_COUNTS = (10, 50, 200)
GRIDPP_STEPS = 40
PLACED = {
    "ERA5": (10,),
    "A1B": (10,),
    "OSTIA": (8,),
    "HadGEM": (8,),
    "GISS": (3,),
    "ERSST": (10, 100),
    "NCEP air": (10, 100),
    "NCEP pressure": (10,),
    "E-OBS": (10,),
    "DUACS": (10, 100),
}
# Arguments of fit, or for a part that has no switch, the attribute to patch and its value.
VARIANTS: dict[str, Any] = {
    "Default": {},
    '`interpolation="modes"`': {"interpolation": "modes"},
    "`variance` placement": {"placement": "variance"},
    "`cpqr` placement": {"placement": "cpqr"},
    "No exchange steps": (exchange, "SWEEPS", 0),
    "Placement blind to history": (exchange, "HISTORY_SHARE", 0),
    "No calendar or climatology": {"estimator": xsdeim.Reservoir(calendar=False)},
    "No moving averages": {"estimator": xsdeim.Reservoir(moving_averages=False)},
    "No reservoir": {"estimator": xsdeim.Reservoir(n_reservoirs=0)},
}
BASELINES = ["Climatology", "OI", "gridpp"]


def against_baselines(record: Record, model: xsdeim.Model) -> list[float]:
    """The baselines' errors at the model's sites, then its own, and its coverage."""
    data, sites, readings = (
        Anomalies(record, model),
        record.columns_of(model),
        model.observe(record.test),
    )
    field = model.reconstruct(readings)
    interpolated = OptimalInterpolation(data, sites).estimate(sites)
    # gridpp is slow, so it is scored on some steps, and scaled by how hard those are for OI.
    steps = np.unique(np.linspace(0, len(field) - 1, GRIDPP_STEPS).astype(int))
    by_gridpp = data.normal[steps] + tuned_gridpp(data, sites)(data.test[steps])
    hardness = record.error(interpolated[steps], steps) / record.error(interpolated)
    return [
        record.error(model.climatology(record.test.time)),
        record.error(interpolated),
        record.error(by_gridpp, steps) / hardness,
        record.error(field),
        record.coverage(field, model.standard_error(readings)),
    ]


def given(arguments: argparse.Namespace) -> Rows:
    yield ["Record", "Stations", *BASELINES, "xsdeim", "Coverage"]
    errors = {}
    for record in load_records(arguments, GIVEN):
        models = (
            record.fit(sensors=record.positions(record.random_columns(n))) for n in GIVEN_COUNTS
        )
        errors[record.name] = [against_baselines(record, model) for model in models]
        for count, row in zip(GIVEN_COUNTS, errors[record.name], strict=True):
            yield [record.name, count, *row]
    if arguments.picture:
        draw(errors, arguments.picture)


def placed(arguments: argparse.Namespace) -> Rows:
    yield ["Record", "Sensors", *BASELINES, "xsdeim", "Coverage", "PySensors"]
    for record in load_records(arguments, PLACED):
        for count in PLACED[record.name]:
            model = record.fit(n_sensors=count)
            yield [
                record.name,
                count,
                *against_baselines(record, model),
                best_pysensors(record, count),
            ]


def pyshred(arguments: argparse.Namespace) -> Rows:
    yield ["Record", "Sensors", "xsdeim", "PySHRED"]
    for record in load_records(arguments, list(PLACED)[:5] if arguments.pyshred else []):
        model = record.fit(n_sensors=(count := PLACED[record.name][0]))
        ours = record.error(model.reconstruct(model.observe(record.test)))
        yield [record.name, count, ours, best_pyshred(arguments.pyshred, record, model)]


def parts(arguments: argparse.Namespace) -> Rows:
    yield ["Variant", "Geometric mean", "Largest loss"]
    records, default = list(load_records(arguments, PLACED)), None
    for name, change in VARIANTS.items():
        options = change if isinstance(change, dict) else {}
        with contextlib.nullcontext() if change is options else mock.patch.object(*change):
            models = [each.fit(n_sensors=PLACED[each.name][0], **options) for each in records]
        pairs = zip(records, models, strict=True)
        errors = np.array(
            [own.error(model.reconstruct(model.observe(own.test))) for own, model in pairs]
        )
        default = errors if default is None else default
        loss = f"{(errors / default).max() - 1:.1%} ({records[(errors / default).argmax()].name})"
        yield [name, f"{np.exp(np.log(errors).mean()):.2f}", "" if errors is default else loss]


def draw(errors: dict[str, list[list[float]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 4, figsize=(11, 5), layout="constrained")
    colours = ["0.6", "tab:orange", "tab:green", "tab:blue"]
    for ax, (name, rows) in zip(axes.flat, errors.items(), strict=False):
        for label, colour, own in zip(
            [*BASELINES, "xsdeim"], colours, np.transpose(rows), strict=False
        ):
            if label != "Climatology":
                ax.semilogx(GIVEN_COUNTS, own, "o-", color=colour, label=label)
        ax.set(title=name, ylim=(0, None))
        ax.set_xticks(GIVEN_COUNTS, map(str, GIVEN_COUNTS))
    axes.flat[-1].axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("stations")
    figure.supylabel("mean relative error, %")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = parser_with_folder(__doc__)
    parser.add_argument("--pyshred", help="the Python of an environment with PySHRED")
    parser.add_argument("--picture", type=Path, help="where to draw error against stations")
    print_chosen(parser, given, placed, pyshred, parts)


if __name__ == "__main__":
    main()
