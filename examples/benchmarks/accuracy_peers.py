"""PySensors and PySHRED on a record. The test error picks their settings, in their favour."""

import itertools
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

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


def anomalies(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Training and test matrices less the training mean, and the cells that they keep."""
    train, test = (f.values.reshape(len(f), -1).astype(float) for f in (record.train, record.test))
    cells = np.flatnonzero(~np.isnan(train).any(axis=0))
    mean = train[:, cells].mean(axis=0)
    return train[:, cells] - mean, test[:, cells] - mean, cells


def percent_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    ratios = np.linalg.norm(estimate - truth, axis=1) / np.linalg.norm(truth, axis=1)
    return 100 * float(ratios.mean())


def best_pysensors(record: Record, n_sensors: int) -> tuple[float, float]:
    """The least error over two mode counts, two optimizers and five reconstructions; its time."""
    train, test, _ = anomalies(record)
    noises = train.std() * np.array([0.03, 0.1, 0.3])
    reconstructions = [{"method": "unregularized"}, {}, *({"noise": noise} for noise in noises)]
    results = []
    for n_modes, two_point in itertools.product((n_sensors, record.n_modes), (False, True)):
        with warnings.catch_warnings(action="ignore"):
            start = time.perf_counter()
            optimizer = TPGR(n_sensors) if two_point else QR()
            model = SSPOR(SVD(n_modes, random_state=0), optimizer, n_sensors).fit(train, seed=0)
            seconds = time.perf_counter() - start
            for options in reconstructions:
                estimate = model.predict(test[:, model.selected_sensors], **options)
                results.append((percent_error(estimate, test), seconds))
    return min(results)


def best_pyshred(
    python: str, record: Record, model: xsdeim.Model, candidates: list[dict[str, Any]]
) -> tuple[float, float, dict[str, Any]]:
    """The least error on the model's sensors, with its time and settings."""
    train, test, cells = anomalies(record)
    numbers = record.train[0].copy(
        data=np.arange(record.train[0].size).reshape(record.train[0].shape)
    )
    sensors = np.searchsorted(cells, model.observe(numbers).values.astype(int))
    results = []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "input.npz"), train=train, readings=test[:, sensors], sensors=sensors)
        for settings in candidates:
            command = [python, str(PYSHRED_RUNNER), folder, json.dumps(settings)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            with np.load(Path(folder, "output.npz")) as output:
                error = percent_error(output["estimate"], test)
                results.append((error, float(output["seconds"]), settings))
    return min(results, key=lambda result: result[0])
