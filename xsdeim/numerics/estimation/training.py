"""Fit every part of an estimator to the training series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsdeim.numerics.deim import interpolate
from xsdeim.numerics.estimation.background import Background
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.disturbances import Disturbances, SpinUp
from xsdeim.numerics.estimation.estimator import Estimator
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.kalman import FilterState, run_filter
from xsdeim.numerics.estimation.instruments.updates import SteadyState
from xsdeim.numerics.estimation.modal_errors import ErrorModel, joint_covariance
from xsdeim.numerics.estimation.outages import OutageFilter
from xsdeim.numerics.ridge import fit_ridge
from xsdeim.numerics.rnn.interface import TrainingSet
from xsdeim.numerics.rnn.lstm_training import train_lstm
from xsdeim.numerics.rnn.reservoir import Neurons, ReservoirRnn
from xsdeim.numerics.rnn.reservoir_training import train_reservoir
from xsdeim.numerics.rnn.settings import LSTM, Reservoir
from xsdeim.numerics.steps import HORIZON, lay_out

# A dense network tells the present so well that a few patterns serve for the past.
_INPUT_PATTERNS = 48


@dataclass(frozen=True)
class SensorCells:
    """What the basis knows about each sensor's cell, in the field's units."""

    mean: np.ndarray
    truncation: np.ndarray
    scale: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Training:
    """``held_out_errors`` has each method's squared coefficient error by step, or NaN.

    ``local_error`` is the mean relative error of S-DEIM with the local part, if it has one.
    """

    estimator: Estimator
    choices: dict[str, Any]
    held_out_errors: dict[str, np.ndarray]
    local_error: float | None


def train_estimator(
    series: TrainingSeries,
    prior: Prior,
    folds: Sequence[Fold] | None,
    instruments: Instruments,
    cells: SensorCells,
    settings: Reservoir | LSTM,
    seed: int,
) -> Training:
    """Without ``folds`` the estimator gets no local part."""
    schedule, coefficients, at = series.schedule, series.coefficients, instruments.sites
    sensor_modes, clean = prior.sites.modes[at], series.values[:, at]
    anomalies, mirrored, variance = clean, None, instruments.variance.mean
    if not len(at):
        return _without_sensors(series, prior, instruments, cells)
    published = isinstance(settings, Reservoir) and settings.published
    if folds is not None:
        # Nor must the regressions magnify a site that hardly varied.
        covariance = prior.covariance
        variance = (
            variance
            + covariance.patterns.loadings(prior.sites).shortfall(covariance.least_variances)[at]
        )
    draws = np.random.default_rng([seed, 0]).normal(0, np.sqrt(variance), clean.shape)
    if variance.any() and not published:
        anomalies, mirrored = clean + draws, clean - draws
    timeline, steady = lay_out(anomalies, schedule), SteadyState(prior, instruments)
    # With a local part, the filter of the sites bridges outages, and this one needs no history.
    outages = OutageFilter.fit(timeline, with_history=folds is None)

    def filled(values: np.ndarray) -> np.ndarray:
        steps = lay_out(values, schedule)
        if folds is None or len(steps.readings) == len(values):
            return outages.fill(steps, outages.mean, outages.covariance).readings
        blank = FilterState.blank(prior, len(at))
        found = run_filter(steady, steps, blank, HORIZON, screen=False).anomalies
        at_sensors = (found + prior.expected(steps.seasons))[:, at]
        return np.where(np.isnan(steps.readings), at_sensors, steps.readings)

    patterns = np.empty((0, 0))
    inputs: list[Any] = [filled(anomalies), None if mirrored is None else filled(mirrored)]
    if steady.is_large and folds is not None and not published:
        patterns = np.linalg.svd(clean, full_matrices=False)[2][:_INPUT_PATTERNS].T
        inputs = [None if each is None else each @ patterns for each in inputs]
    training = TrainingSet(timeline, inputs[0], inputs[1], coefficients, cells.scale, seed)

    linear, linear_held_out = fit_ridge(anomalies, coefficients, mirrored)
    on_inputs = (
        np.vstack([linear.weights[0], patterns.T @ linear.weights[1:]])
        if patterns.size
        else linear.weights
    )
    if isinstance(settings, LSTM):
        trained = train_lstm(training, settings)
    else:
        trained = train_reservoir(training, settings)

    scored = ~np.isnan(trained.held_out[:, 0])
    disturbances, sensitivity = (
        Disturbances(training, trained.rnn, on_inputs),
        linear.weights[1:],
    )
    joint = joint_covariance(
        errors=(trained.held_out - coefficients)[scored],
        off_modes=(anomalies - coefficients @ sensor_modes.T)[scored],
        expected=cells.truncation * cells.scale**2 + variance,
        sensitivity=sensitivity,
    )
    background = local_error = None
    outage_excess = np.zeros((coefficients.shape[1],) * 2)
    if folds is None:
        outage_excess = disturbances.outage_excess(outages)
    else:
        background, local_error = Background.fit(
            steady, series, folds, draws, linear_held_out, trained.held_out
        )
    # An RNN that the estimate leans on may overshoot after a cold start.
    leans_on_it = background is None or background.shares[2] > 0
    estimator = Estimator(
        centre=cells.mean,
        scale=cells.scale,
        sensor_modes=sensor_modes,
        linear=linear.weights,
        outages=outages,
        rnn=trained.rnn,
        spin_up=disturbances.spin_up(cautious=leans_on_it and not published),
        errors=ErrorModel(joint, sensitivity, outage_excess),
        prior=prior,
        instruments=instruments,
        background=background,
        input_patterns=patterns,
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
    return Training(estimator, trained.choices, squared, local_error)


def _without_sensors(
    series: TrainingSeries, prior: Prior, instruments: Instruments, cells: SensorCells
) -> Training:
    """An estimator that answers with the climatology, for points to correct."""
    n_modes, n_waves = series.coefficients.shape[1], 2 * len(series.schedule.phase_step)
    n_features = 1 + lay_out(series.values[:, :0], series.schedule).calendar.shape[1]
    nothing, square = np.empty((0, 0)), np.zeros((n_modes, n_modes))
    neurons = Neurons.of((0, 0), np.empty((n_waves, 0)), np.empty(0), 1)
    scale = prior.error_scale
    no_gain = replace(scale, seen=scale.predicted[:, None])
    estimator = Estimator(
        centre=cells.mean,
        scale=cells.scale,
        sensor_modes=square[:0],
        linear=square[:1],
        outages=OutageFilter(np.empty(0), nothing, np.empty((n_features, 0)), nothing),
        rnn=ReservoirRnn(neurons, nothing, np.zeros((n_features, n_modes))),
        spin_up=SpinUp(np.ones(1), np.zeros(1), square),
        errors=ErrorModel(square, square[:0], square),
        prior=prior,
        instruments=instruments,
        background=Background(np.zeros(3), no_gain, no_gain),
    )
    missed = ((series.coefficients - prior.climatology.at(series.seasons)) ** 2).sum(axis=1)
    return Training(estimator, {}, {"sdeim": missed}, None)
