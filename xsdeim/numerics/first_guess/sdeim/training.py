"""Fit every part of an estimator to the training series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsdeim.numerics.deim import interpolate, pseudo_inverse
from xsdeim.numerics.first_guess.level import Level
from xsdeim.numerics.first_guess.sdeim.blend import Blend
from xsdeim.numerics.first_guess.sdeim.disturbances import Disturbances, SpinUp
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.local import LocalEstimator
from xsdeim.numerics.first_guess.sdeim.modal import ModalEstimator
from xsdeim.numerics.first_guess.sdeim.modal_errors import ErrorModel, joint_covariance
from xsdeim.numerics.instruments.at_sites import Anomalies, SensorKriging
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.prior.folds import Fold, TrainingSeries
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.ridge import fit_ridge
from xsdeim.numerics.rnn.interface import TrainingSet
from xsdeim.numerics.rnn.kinds import RNNS, Settings, name_of
from xsdeim.numerics.rnn.reservoir import Neurons, ReservoirRnn
from xsdeim.numerics.steps import lay_out

# A dense network tells the present so well that a few patterns serve for the past.
_DENSE_NETWORK, _INPUT_PATTERNS = 256, 48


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
    settings: Settings,
    seed: int,
) -> Training:
    """A `LocalEstimator`, or without ``folds`` a `ModalEstimator`."""
    schedule, coefficients, at = series.schedule, series.coefficients, instruments.sites
    if not len(at):
        return without_rnn(series, prior, instruments, cells)
    sensor_modes, clean = prior.sites.modes[at], series.values[:, at]
    published = getattr(settings, "published", False)
    sensors, variance = SensorKriging(prior, instruments), instruments.variance.mean
    if folds is not None:
        # Noise also keeps the regressions from magnifying a site that hardly varied.
        variance = variance + prior.covariance.shortfall(prior.kriging.loadings)[at]
    noise = np.random.default_rng([seed, 0]).normal(0, np.sqrt(variance), clean.shape)
    readings, mirrored = clean, None
    if variance.any() and not published:
        readings, mirrored = clean + noise, clean - noise
    timeline = lay_out(readings, schedule)
    # Thousands of readings tell the coefficients only through their part within the modes.
    span = np.linalg.qr(sensor_modes)[0] if prior.avoids_dense_matrices else None

    def within_span(values: Any) -> Any:
        return values if span is None or values is None else values @ span

    patterns = np.empty((0, 0))
    if len(at) > _DENSE_NETWORK and folds is not None and not published:
        patterns = np.linalg.svd(within_span(clean), full_matrices=False)[2][:_INPUT_PATTERNS].T
        patterns = patterns if span is None else span @ patterns

    def rnn_inputs(values: np.ndarray) -> np.ndarray:
        steps = lay_out(values, schedule)
        filled = steps.readings
        if len(filled) > len(values):
            filled = Anomalies(sensors, steps).at_sites().filled()
        return filled @ patterns if patterns.size else filled

    inputs = rnn_inputs(readings), None if mirrored is None else rnn_inputs(mirrored)
    training = TrainingSet(timeline, *inputs, coefficients, cells.scale, seed)
    trained = RNNS[name_of(settings)].train(training, settings)
    linear, linear_held_out = fit_ridge(within_span(readings), coefficients, within_span(mirrored))
    intercept, sensitivity = linear.weights[0], linear.weights[1:]
    sensitivity = sensitivity if span is None else span @ sensitivity
    on_inputs = np.vstack([intercept, patterns.T @ sensitivity if patterns.size else sensitivity])
    disturbances = Disturbances(training, trained.rnn, on_inputs)

    is_scored = ~np.isnan(trained.held_out[:, 0])
    joint = joint_covariance(
        errors=(trained.held_out - coefficients)[is_scored],
        off_modes=(readings - coefficients @ sensor_modes.T)[is_scored],
        expected=cells.truncation * cells.scale**2 + variance,
        sensitivity=sensitivity,
        interpolates=not prior.avoids_dense_matrices,
    )
    parts: dict[str, Any] = {
        "centre": cells.mean,
        "scale": cells.scale,
        "sensor_modes": sensor_modes,
        "linear": np.vstack([intercept, sensitivity]),
        **_moments(readings[:, : 0 if prior.avoids_dense_matrices else None]),
        "rnn": trained.rnn,
        "prior": prior,
        "instruments": instruments,
        "level": Level.fit(prior, series),
        "input_patterns": patterns,
    }
    estimator: Estimator
    if folds is None:
        errors = ErrorModel(joint, sensitivity, disturbances.outage_excess(sensors))
        spin_up, local_error = disturbances.spin_up(cautious=not published), None
        estimator = ModalEstimator(spin_up=spin_up, errors=errors, **parts)
    else:
        blend, local_error = Blend.fit(
            sensors, series, folds, noise, linear_held_out, trained.held_out
        )
        errors = ErrorModel(joint, sensitivity, np.zeros((coefficients.shape[1],) * 2))
        # An RNN that the estimate leans on may overshoot after a cold start.
        spin_up = disturbances.spin_up(cautious=blend.direct > 0 and not published)
        estimator = LocalEstimator(spin_up=spin_up, errors=errors, blend=blend, **parts)

    held_out = {
        "sdeim": interpolate(sensor_modes, readings, trained.held_out),
        "direct": trained.held_out,
        "linear": linear_held_out,
        "qdeim": estimator.without_history("qdeim", readings),
    }
    squared = {
        method: np.where(is_scored, ((estimate - coefficients) ** 2).sum(axis=1), np.nan)
        for method, estimate in held_out.items()
    }
    return Training(estimator, trained.choices, squared, local_error)


def _moments(readings: np.ndarray) -> dict[str, np.ndarray]:
    """The covariance is shrunk enough to invert, on short records and with twin sensors."""
    anomalies = readings - readings.mean(axis=0)
    covariance = anomalies.T @ anomalies / len(readings)
    covariance += np.diag(np.diag(covariance) / len(readings) + 1e-12)
    return {"reading_mean": readings.mean(axis=0), "reading_covariance": covariance}


def without_rnn(
    series: TrainingSeries, prior: Prior, instruments: Instruments, cells: SensorCells
) -> Training:
    """Kriging about the climatology, for a model without sensors or without a record to train on.

    The methods within the modes fit these to the readings, by least squares.
    """
    n_modes, n_waves = series.coefficients.shape[1], 2 * len(series.schedule.phase_step)
    n_features = 1 + lay_out(series.values[:, :0], series.schedule).calendar.shape[1]
    nothing, square = np.empty((0, 0)), np.zeros((n_modes, n_modes))
    sensor_modes = prior.sites.modes[instruments.sites]
    neurons = Neurons.of((0, 0), np.empty((n_waves, 0)), np.empty(0), 1)
    sensitivity = pseudo_inverse(sensor_modes).T
    estimator = LocalEstimator(
        centre=cells.mean,
        scale=cells.scale,
        sensor_modes=sensor_modes,
        linear=np.vstack([square[:1], sensitivity]),
        reading_mean=np.empty(0),
        reading_covariance=nothing,
        rnn=ReservoirRnn(neurons, nothing, np.zeros((n_features, n_modes))),
        spin_up=SpinUp(np.zeros(1), np.zeros(1), square),
        errors=ErrorModel(square, sensitivity, square),
        prior=prior,
        instruments=instruments,
        level=Level.fit(prior, series),
        blend=Blend.none(),
        input_patterns=np.empty((len(sensor_modes), 0)),
    )
    missed = ((series.coefficients - prior.climatology.at(series.seasons)) ** 2).sum(axis=1)
    return Training(estimator, {}, {"sdeim": missed}, None)
