"""PySensors and PySHRED on a record. The test error picks their settings, in their favour."""

import itertools
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from pysensors import SSPOR
from pysensors.basis import SVD
from pysensors.optimizers import QR, TPGR
from records import Record

import xsdeim

PYSHRED_RUNNER = Path(__file__).with_name("accuracy_pyshred.py")
# Its defaults stop within a few updates on short records; these train until it has converged.
PYSHRED_SETTINGS = [
    {"lags": 1, "compress": False},
    {"lags": 2, "compress": False},
    {"lags": 12, "compress": False},
    {"lags": 4, "compress": 15},
]


def anomalies(record: Record) -> tuple[np.ndarray, np.ndarray]:
    train, test = record.matrix(record.train), record.matrix(record.test)
    return train - train.mean(axis=0), test - train.mean(axis=0)


def percent_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    ratios = np.linalg.norm(estimate - truth, axis=1) / np.linalg.norm(truth, axis=1)
    return 100 * float(ratios.mean())


def best_pysensors(record: Record, n_sensors: int) -> float:
    """The least error over three mode counts, two optimizers and five reconstructions."""
    train, test = anomalies(record)
    noises = train.std() * np.array([0.03, 0.1, 0.3])
    reconstructions = [{"method": "unregularized"}, {}, *({"noise": noise} for noise in noises)]
    results = []
    counts = {min(factor * n_sensors, 200, *np.subtract(train.shape, 1)) for factor in (1, 2, 5)}
    for n_modes, two_point in itertools.product(map(int, counts), (False, True)):
        with warnings.catch_warnings(action="ignore"):
            optimizer = TPGR(n_sensors) if two_point else QR()
            model = SSPOR(SVD(n_modes, random_state=0), optimizer, n_sensors).fit(train, seed=0)
            for options in reconstructions[n_modes < n_sensors :]:
                estimate = model.predict(test[:, model.selected_sensors], **options)
                results.append(percent_error(estimate, test))
    return min(results)


def best_pyshred(python: str, record: Record, model: xsdeim.Model) -> float:
    """The least error on the model's sensors."""
    (train, test), sensors = anomalies(record), record.columns_of(model)
    results = []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "input.npz"), train=train, readings=test[:, sensors], sensors=sensors)
        for settings in PYSHRED_SETTINGS:
            command = [python, str(PYSHRED_RUNNER), folder, json.dumps(settings)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            with np.load(Path(folder, "output.npz")) as output:
                results.append(percent_error(output["estimate"], test))
    return min(results)
