"""How far to follow the regression and the RNN, away from the climatology.

The estimate is b + K(y - Hb), for a first guess b, the readings y = Hu and the gain K of optimal
interpolation. That is S-DEIM, with K in place of Θ⁺ and I - KH in place of ZZᵀ. Its error is
(I - KH)(u - b), which is linear in the shares that make up b, so least squares finds them.

Where the RNN knows the coefficients better than the readings do, K would only spread their noise
and truncation. So that estimate is mixed with a second: the RNN's, corrected at the sites alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from xsdeim.numerics.instruments.at_sites import Anomalies, SensorKriging
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.prior.folds import Fold, TrainingSeries
from xsdeim.numerics.prior.prior import as_known_to, held_out_errors
from xsdeim.numerics.steps import lay_out

# Of the squared error. The second estimate has spikes at the sites, so it must clearly pay.
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Blend:
    """b = climatology + ``linear`` (regression - climatology) + ``history`` (RNN - regression).

    ``direct`` is the share of the second estimate. ``remaining`` is the share of the squared error
    of optimal interpolation that is left with this b, and ``unexplained`` the share of the field's
    variance that is left with the second estimate too.
    """

    linear: float
    history: float
    direct: float
    remaining: ErrorScale
    unexplained: ErrorScale

    @classmethod
    def none(cls) -> "Blend":
        """Optimal interpolation about the climatology."""
        return cls(0.0, 0.0, 0.0, ErrorScale.one(), ErrorScale.one())

    @classmethod
    def fit(
        cls,
        sensors: SensorKriging,
        series: TrainingSeries,
        folds: Sequence[Fold],
        noise: np.ndarray,
        linear: np.ndarray,
        direct: np.ndarray,
    ) -> tuple["Blend", float]:
        """From held-out coefficients (step, mode), NaN where there are none.

        ``noise`` (step, sensor) is what was added to the readings that they saw. Also returns the
        mean relative error that results.
        """
        by_fold = [_interpolate(sensors, series, fold, noise, linear, direct) for fold in folds]
        held_out, weights = _HeldOut.stacked([each for each, _ in by_fold]), series.weights
        if series.lacks_probes:
            blend = cls._at_sites(sensors, series, noise, direct)
            return blend, held_out.relative(held_out.interpolation**2, weights)
        shares = _least_squares(
            [held_out.linear, held_out.history], held_out.interpolation, weights
        )
        first = held_out.interpolation - shares[0] * held_out.linear - shares[1] * held_out.history
        share = _share_of_second(first, held_out.direct, weights)
        squares = (first + share * (held_out.direct - first)) ** 2
        probes, covariance = (
            series.cells.take(slice(series.n_sites, None)),
            sensors.prior.covariance,
        )
        blend = cls(
            float(shares[0]),
            float(shares[1]),
            share,
            ErrorScale.fit(probes.layers, first**2, np.mean([each for _, each in by_fold], axis=0)),
            ErrorScale.fit(
                probes.layers, squares, covariance.variance(covariance.loadings(probes))
            ),
        )
        return blend, held_out.relative(squares, weights)

    @classmethod
    def _at_sites(
        cls, sensors: SensorKriging, series: TrainingSeries, noise: np.ndarray, direct: np.ndarray
    ) -> "Blend":
        """Where no cell lies between the sites, the RNN can only remove their noise."""
        prior, instruments, steps = sensors.prior, sensors.instruments, ~np.isnan(direct[:, 0])
        if not sensors.noise.any():
            return cls.none()
        truth = series.values[:, : series.n_sites]
        timeline = lay_out(truth[:, instruments.sites] + noise, series.schedule)
        kriged = Anomalies(sensors, timeline).at_sites().mean[timeline.rows]
        first = (truth - prior.expected(series.seasons) - kriged)[steps]
        of_the_rnn, trusted = (truth - direct @ prior.sites.modes.T)[steps], trust_in_sites(sensors)
        second = (1 - trusted) * of_the_rnn + trusted * first
        unexplained = ErrorScale.fit(prior.sites.layers, of_the_rnn**2, prior.site_variance)
        share = _share_of_second(first, second, np.ones(series.n_sites))
        return replace(cls.none(), direct=share, unexplained=unexplained)

    def first_guess(
        self, climatology: np.ndarray, linear: np.ndarray, direct: np.ndarray
    ) -> np.ndarray:
        return climatology + self.linear * (linear - climatology) + self.history * (direct - linear)


def trust_in_sites(sensors: SensorKriging) -> np.ndarray:
    """The share (site) of the RNN's misfit there that is truncation, and not noise."""
    truncation = sensors.prior.sites.truncation + 1e-30
    return truncation / (truncation + sensors.instruments.site_noise())


@dataclass(frozen=True)
class _HeldOut:
    """Arrays (step, probe) for held-out steps.

    ``interpolation`` is the error of optimal interpolation about the climatology, and ``direct``
    that of the RNN. ``linear`` and ``history`` are I - KH times what each adds to the first guess.
    """

    truth: np.ndarray
    interpolation: np.ndarray
    direct: np.ndarray
    linear: np.ndarray
    history: np.ndarray

    @classmethod
    def stacked(cls, parts: Sequence["_HeldOut"]) -> "_HeldOut":
        """Without the steps for which the RNN has no held-out estimate."""
        has_estimate = np.concatenate([~np.isnan(part.direct[:, 0]) for part in parts])
        arrays = ([getattr(part, each.name) for part in parts] for each in fields(cls))
        return cls(*(np.vstack(each)[has_estimate] for each in arrays))

    def relative(self, squares: np.ndarray, weights: np.ndarray) -> float:
        """The mean over the steps of the error's norm, relative to the field's."""
        energy = self.truth**2 @ weights
        ratios = np.sqrt((squares @ weights)[energy > 0] / energy[energy > 0])
        return float(ratios.mean()) if len(ratios) else 1.0


def _interpolate(
    sensors: SensorKriging,
    series: TrainingSeries,
    fold: Fold,
    noise: np.ndarray,
    linear: np.ndarray,
    direct: np.ndarray,
) -> tuple[_HeldOut, np.ndarray]:
    """One fold's errors, and the squared error (probe) that the error bars give without history."""
    prior, instruments = sensors.prior, sensors.instruments
    sites, probes = slice(series.n_sites), slice(series.n_sites, None)
    kriging = as_known_to(fold, prior.kriging)
    errors, gain = held_out_errors(kriging, fold, probes)
    from_noise = prior.anomaly_scale.mean_at(gain.cells.layers) * gain.passed_on(
        sensors.window(sensors.lags(causal=True))
    )
    predicted = np.mean(errors**2, axis=0) + from_noise
    if instruments.variance.mean.any():
        noisy = replace(kriging, noise=instruments.site_noise())
        errors = held_out_errors(noisy, fold, probes, instruments.site_means(noise[fold.steps]))[0]

    modes = fold.cells.modes.T
    between_sites = modes[:, probes] - gain.apply(modes[:, sites])  # ((I - KH)Φ)ᵀ (mode, probe)
    linear, direct = linear[fold.steps], direct[fold.steps]
    held_out = _HeldOut(
        truth=series.values[fold.steps, probes],
        interpolation=errors,
        direct=fold.anomalies[:, probes] - (direct - fold.expected) @ modes[:, probes],
        linear=(linear - fold.expected) @ between_sites,
        history=(direct - linear) @ between_sites,
    )
    return held_out, predicted


def _least_squares(
    predictors: Sequence[np.ndarray], target: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Shares between zero and one, for arrays (step, probe) and the probes' weights."""
    from scipy.optimize import lsq_linear

    stacked = np.array([(each * np.sqrt(weights)).ravel() for each in (*predictors, target)]).T
    # The triangle of a QR factorisation poses the same problem in three rows.
    triangle = np.asarray(np.linalg.qr(stacked, "r"))
    triangle /= np.abs(triangle).max() or 1.0
    return lsq_linear(triangle[:, :-1], triangle[:, -1], (0, 1), "bvls").x


def _share_of_second(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """The share that best mixes two errors (step, probe), or zero if it hardly pays."""
    difference = (first - second) * weights
    overlap = np.vdot(difference, first)
    share = float(np.clip(overlap / (np.vdot(difference, first - second) or 1.0), 0, 1))
    return share if share * overlap >= _LEAST_GAIN * np.vdot(first * weights, first) else 0.0
