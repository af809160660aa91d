"""Fit every part of an estimator to the training series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsdeim.numerics.estimator import Estimator
from xsdeim.numerics.interpolation import interpolate
from xsdeim.numerics.lstm_training import train_lstm
from xsdeim.numerics.network import Lesson
from xsdeim.numerics.outages import OutageFilter
from xsdeim.numerics.readout import fit_ridge
from xsdeim.numerics.rehearsal import Rehearsal
from xsdeim.numerics.reservoir_training import train_reservoir
from xsdeim.numerics.settings import LSTM, Reservoir
from xsdeim.numerics.timeline import Schedule, lay_out
from xsdeim.numerics.uncertainty import ErrorModel, joint_covariance


@dataclass(frozen=True)
class SensorCells:
    """What the basis knows about each sensor's cell, in the field's units."""

    modes: np.ndarray
    mean: np.ndarray
    truncation: np.ndarray
    scale: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Training:
    """``held_out_errors`` has each method's squared coefficient error by step, or NaN."""

    estimator: Estimator
    choices: dict[str, Any]
    held_out_errors: dict[str, np.ndarray]


def train_estimator(
    readings: np.ndarray,
    coefficients: np.ndarray,
    schedule: Schedule,
    cells: SensorCells,
    settings: Reservoir | LSTM,
    seed: int,
) -> Training:
    sensor_modes = cells.modes * cells.scale[:, None]
    anomalies, mirrored = (readings - cells.mean) * cells.scale, None
    published = isinstance(settings, Reservoir) and settings.published
    if cells.noise.any() and not published:
        noise = np.random.default_rng([seed, 0]).normal(
            0, cells.noise * cells.scale, readings.shape
        )
        anomalies, mirrored = anomalies + noise, anomalies - noise
    timeline = lay_out(anomalies, schedule)
    outages = OutageFilter.fit(timeline)

    def filled(values: np.ndarray) -> np.ndarray:
        return outages.fill(lay_out(values, schedule), outages.mean, outages.covariance).readings

    mirror = None if mirrored is None else filled(mirrored)
    lesson = Lesson(timeline, filled(anomalies), mirror, coefficients, cells.scale, seed)

    linear, linear_held_out = fit_ridge(anomalies, coefficients, mirrored)
    if isinstance(settings, LSTM):
        trained = train_lstm(lesson, settings)
    else:
        trained = train_reservoir(lesson, settings)

    scored = ~np.isnan(trained.held_out[:, 0])
    rehearsal, sensitivity = Rehearsal(lesson, trained.network, linear.weights), linear.weights[1:]
    joint = joint_covariance(
        errors=(trained.held_out - coefficients)[scored],
        off_modes=(anomalies - coefficients @ sensor_modes.T)[scored],
        expected=(cells.truncation + cells.noise**2) * cells.scale**2,
        sensitivity=sensitivity,
    )
    estimator = Estimator(
        centre=cells.mean,
        scale=cells.scale,
        sensor_modes=sensor_modes,
        linear=linear.weights,
        outages=outages,
        network=trained.network,
        spin_up=rehearsal.spin_up(cautious=not published),
        errors=ErrorModel(joint, sensitivity, rehearsal.outage_excess(outages)),
    )
    held_out = {
        "sdeim": interpolate(sensor_modes, anomalies, trained.held_out),
        "direct": trained.held_out,
        "linear": linear_held_out,
        "qdeim": interpolate(sensor_modes, anomalies, np.zeros_like(coefficients)),
    }
    squared = {
        method: np.where(scored, ((estimate - coefficients) ** 2).sum(axis=1), np.nan)
        for method, estimate in held_out.items()
    }
    return Training(estimator, trained.choices, squared)
