"""S-DEIM as published, which spreads the misfit at the sensors through the modes alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.deim import interpolate
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator, StepInputs
from xsdeim.numerics.first_guess.sdeim.modal_errors import describe_case
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.solver import Solver


@dataclass(frozen=True, kw_only=True)
class ModalEstimator(Estimator):
    """ũ = Φ(â + Θ⁺(y - Θâ)), for the RNN's coefficients â and the readings y that exist."""

    @property
    def term(self) -> None:
        return None

    @property
    def n_weights(self) -> int:
        return 0

    @property
    def shares(self) -> dict[str, float]:
        return {}

    def inputs(self, readings: np.ndarray, kriged: np.ndarray) -> np.ndarray:
        # The modes would pass through the noise of real instruments, so that is kriged out.
        if self.instruments.is_calibrated:
            return np.where(np.isnan(readings), np.nan, kriged)
        return readings

    def direct(self, steps: StepInputs) -> np.ndarray:
        return steps.direct

    def sdeim(self, steps: StepInputs) -> tuple[np.ndarray, np.ndarray]:
        coefficients = interpolate(self.sensor_modes, steps.readings, steps.direct)
        return coefficients, np.empty((len(coefficients), 0))

    def term_at(self, weights: np.ndarray, locations: Locations) -> np.ndarray:
        return np.zeros((len(weights), len(locations)))

    def settled_variance(self, locations: Locations, truncation: np.ndarray) -> np.ndarray:
        case = describe_case(len(self.spin_up.trust) - 1, np.zeros((len(self.centre),) * 2))
        errors = self.errors.with_noise(self.unexpected_noise)
        covariance = errors.covariance(self.sensor_modes, self.spin_up, True, case)
        return np.einsum("lm,lm->l", locations.modes @ covariance, locations.modes) + truncation

    @cached_property
    def unexpected_noise(self) -> np.ndarray:
        """What kriging leaves of the noise R: the diagonal of R - R(HCHᵀ + R)⁻¹R."""
        noise, at = self.instruments.variance.mean, self.instruments.sites
        if not self.instruments.is_calibrated:
            return np.zeros(len(at))
        precision = Solver.with_noise(self.prior.site_covariance[np.ix_(at, at)], noise).precision
        return np.abs(noise - noise**2 * np.diag(precision))
