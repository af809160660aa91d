"""What cross-validation says that new data can expect, and a warning if that is little."""

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.messages import warn
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.training import Training
from xsdeim.numerics.prior.folds import TrainingSeries

# A relative error this large is no better than the training mean's.
_NO_SKILL = 0.99
# Interpolation is flagged where it multiplies the relative error by this, and adds this to it.
_AMPLIFIED, _NOTICEABLE = 2.0, 0.05


def cross_validated_errors(
    basis: BasisContents, series: TrainingSeries, trained: Training
) -> dict[str, float]:
    """Mean relative errors, with the truncation error raised to what new data would see."""
    pod = basis.pod
    truncated = np.maximum(series.energy - (series.coefficients**2).sum(axis=1), 0)
    shortfall = max(0.0, pod.norm_weights @ basis.truncation - truncated.mean())
    # What the modes lose on new data was counted among their variance in training.
    energy = np.where(series.energy > 0, series.energy + shortfall, np.nan)
    errors = {
        method: float(np.nanmean(np.sqrt((truncated + shortfall + squares) / energy)))
        for method, squares in trained.held_out_errors.items()
    }
    return errors if trained.local_error is None else errors | {"sdeim": trained.local_error}


def warn_if_weak(basis: BasisContents, estimator: Estimator, errors: dict[str, float]) -> None:
    """Warn if the model has no skill, or if interpolating through the modes amplifies errors."""
    pod, (n_sensors, n_modes) = basis.pod, estimator.sensor_modes.shape
    direct = sdeim = 0.0
    if estimator.term is None:
        # The error model, unlike the training readings, holds the truncation error of new data.
        squared = estimator.errors.settled(estimator.sensor_modes)
        direct, sdeim = np.sqrt(
            (squared + pod.norm_weights @ basis.truncation) / pod.total_variance
        )
    problems = []
    if errors["sdeim"] >= _NO_SKILL:
        problems.append(
            f"The cross-validated error is {errors['sdeim']:.0%}, no better than the training "
            "mean (100%). Use more sensors, a longer record, or the default placement and "
            "estimator."
        )
    if sdeim > max(_AMPLIFIED * direct, direct + _NOTICEABLE):
        problems.append(
            f"Passing {n_modes} modes through the readings of these {n_sensors} sensors amplifies "
            f"noise and truncation error: expect about {sdeim / direct:.0f} times the error from "
            'method="sdeim" as from method="direct". Use the latter, or at least twice as many '
            "modes as sensors."
        )
    if problems:
        warn(" ".join(problems))
