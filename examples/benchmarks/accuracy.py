"""Accuracy on real records, beside PySensors and PySHRED, and what each idea contributes.

pip install ".[benchmarks,lstm]"
python -m venv pyshred && pyshred/bin/pip install pyshred "setuptools<81"
python examples/benchmarks/accuracy.py FOLDER --pyshred pyshred/bin/python
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from accuracy_peers import PYSHRED_SETTINGS, best_pysensors, best_pyshred
from records import Record, load_records, parser_with_folder, print_table

import xsdeim
from xsdeim.numerics.estimation import disturbances
from xsdeim.numerics.placement import exchange
from xsdeim.numerics.pod.result import Pod

SENSOR_FACTORS = (1, 0.5, 2)
METHODS = ("sdeim", "direct", "linear", "qdeim", "best_fit")
_spin_up = disturbances.Disturbances.spin_up

# Arguments of fit, or for an idea that has no switch, the attribute to patch and its value.
ABLATIONS: dict[str, Any] = {
    "Default": {},
    "`variance` placement": {"placement": "variance"},
    "`cpqr` placement": {"placement": "cpqr"},
    "No exchange steps": (exchange, "SWEEPS", 0),
    "Placement blind to history": (exchange, "HISTORY_SHARE", 0),
    "In-sample truncation error": (Pod, "truncation_inflation", lambda *_: 1.0),
    "No calendar": {"estimator": xsdeim.Reservoir(calendar=False)},
    "No moving averages": {"estimator": xsdeim.Reservoir(moving_averages=False)},
    "No reservoir": {"estimator": xsdeim.Reservoir(n_reservoirs=0)},
    "One reservoir": {"estimator": xsdeim.Reservoir(n_reservoirs=1)},
    "No easing after a cold start": (
        disturbances.Disturbances,
        "spin_up",
        lambda own, cautious: _spin_up(own, False),
    ),
}


def sensor_counts(record: Record) -> list[int]:
    return [round(factor * record.n_sensors) for factor in SENSOR_FACTORS]


def against_peers(records: list[Record], pyshred: str | None) -> Iterator[list[Any]]:
    for record in records:
        candidates = PYSHRED_SETTINGS
        for n_sensors in sensor_counts(record):
            model, seconds = record.timed_fit(n_sensors=n_sensors)
            errors, shred = record.errors(model), "not run"
            if pyshred:
                *result, settings = best_pyshred(pyshred, record, model, candidates)
                shred, candidates = _with_time(*result), [settings]
            yield [
                f"{record.name} ({record.n_modes}, {n_sensors})",
                _with_time(errors["sdeim"], seconds),
                *(errors[method] for method in METHODS[1:]),
                _with_time(*best_pysensors(record, n_sensors)),
                shred,
            ]


def ablations(records: list[Record]) -> Iterator[list[Any]]:
    for name, change in ABLATIONS.items():
        options = change if isinstance(change, dict) else {}
        with contextlib.nullcontext() if change is options else mock.patch.object(*change):
            errors = np.array(
                [
                    [
                        record.errors(record.fit(n_sensors=n, **options))["sdeim"]
                        for n in sensor_counts(record)
                    ]
                    for record in records
                ]
            )
        yield [name, *errors[:, 0], f"{np.exp(np.log(errors).mean()):.2f}"]


def other_choices(records: list[Record]) -> Iterator[list[Any]]:
    for record in records:
        automatic = record.fit(n_modes=None)
        most = automatic.summary["n_modes"]
        counts = {
            record.n_sensors,
            record.n_modes // 2,
            record.n_modes,
            min(3 * record.n_modes // 2, most),
        }
        best, at = min((record.errors(record.fit(n_modes=n))["sdeim"], n) for n in counts)
        lstm, seconds = record.timed_fit(estimator=xsdeim.LSTM())
        yield [
            record.name,
            f"{record.errors(automatic)['sdeim']:.1f} ({most} modes)",
            f"{best:.1f} ({at} modes)",
            _with_time(record.errors(lstm)["sdeim"], seconds),
            100 * record.fit().summary["cross_validated_error"]["sdeim"],
        ]


def _with_time(error: float, seconds: float) -> str:
    return f"{error:.1f} ({seconds:.1f} s)" if seconds >= 0.1 else f"{error:.1f} ({seconds:.2f} s)"


def main() -> None:
    parser = parser_with_folder(__doc__)
    parser.add_argument("--pyshred", help="the Python of an environment with PySHRED")
    arguments = parser.parse_args()
    records = list(load_records(arguments.folder))
    records[0].fit()  # The first fit pays for imports.
    header = ["Record (modes, sensors)", *(f"`{m}`" for m in METHODS), "PySensors", "PySHRED"]
    print_table(
        "Mean relative error in % (fit time)", header, against_peers(records, arguments.pyshred)
    )
    header = ["Variant", *(record.name for record in records), "All"]
    print_table(
        "Ablation; All is the geometric mean over records and sensor counts",
        header,
        ablations(records),
    )
    header = ["Record", "`n_modes=None`", "Best fixed", "`LSTM()`", "Cross-validated"]
    print_table("Other choices", header, other_choices(records))


if __name__ == "__main__":
    main()
