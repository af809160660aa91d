"""Everything that turns readings into estimates, and what it carries from step to step."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.background import Background
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.disturbances import SpinUp
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.updates import SteadyState
from xsdeim.numerics.estimation.instruments.withheld import withheld_misfits
from xsdeim.numerics.estimation.local import LocalError, LocalPart
from xsdeim.numerics.estimation.modal_errors import ErrorModel
from xsdeim.numerics.estimation.outages import OutageFilter
from xsdeim.numerics.rnn.interface import Rnn
from xsdeim.numerics.steps import HORIZON, N_AVERAGES

METHODS = ("sdeim", "direct", "linear", "qdeim")


@dataclass(frozen=True)
class Memory:
    """All that one step passes to the next.

    ``age`` counts steps since the last restart, and ``silence`` since the last reading.
    ``readings`` and ``covariance`` are the `OutageFilter`'s, and empty where it is not run.
    """

    rnn: np.ndarray
    readings: np.ndarray
    covariance: np.ndarray
    age: int
    silence: int
    site_anomalies: np.ndarray
    site_covariance: np.ndarray
    history_lost: float
    # For forecasts: the coefficients less the climatology's, then any local part's weights.
    last_estimate: np.ndarray
    site_averages: np.ndarray
    # For screening.
    last_readings: np.ndarray
    repeats: np.ndarray
    suspect: np.ndarray
    recent_misfit: np.ndarray
    # For the warning that the model needs calibrating.
    disagreement: float = 0.0
    n_compared: int = 0
    has_warned: int = 0


@dataclass(frozen=True)
class Estimator:
    """Works on ``(readings - centre) * scale``, and ``sensor_modes`` is Θ on that scale.

    Without a ``background``, S-DEIM interpolates with the modes alone, as in the paper. The RNN of
    a large network sees only the ``input_patterns`` (sensor, pattern) of the readings.
    """

    centre: np.ndarray
    scale: np.ndarray
    sensor_modes: np.ndarray
    linear: np.ndarray
    outages: OutageFilter
    rnn: Rnn
    spin_up: SpinUp
    errors: ErrorModel
    prior: Prior
    instruments: Instruments
    background: Background | None
    input_patterns: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def rnn_inputs(self, readings: np.ndarray) -> np.ndarray:
        return readings @ self.input_patterns if self.input_patterns.size else readings

    @cached_property
    def steady_state(self) -> SteadyState:
        return SteadyState(self.prior, self.instruments)

    @cached_property
    def withheld_misfits(self) -> tuple[np.ndarray, np.ndarray]:
        return withheld_misfits(self.prior, self.instruments)

    @property
    def local_part(self) -> LocalPart:
        return LocalPart(self.prior.covariance, self.prior.sites)

    @cached_property
    def local_error(self) -> LocalError:
        assert self.background is not None
        prior, shared, at = self.prior, self.instruments.shared, self.instruments.sites
        if shared.size:
            noisy = prior.among[np.ix_(at, at)] + np.diag(self.instruments.variance.mean)
            gain = np.linalg.solve(noisy, prior.among[at])
            shared = gain.T @ shared @ gain
        if self.steady_state.is_large and self.steady_state.noise.any():
            # Its steps' errors leave out what noise always costs.
            spread = np.sqrt(prior.error_scale.at(prior.sites, np.empty((1, 0))))
            settled = self.steady_state.error.dense(len(prior.sites)) * spread * spread.T
            shared = settled + shared if shared.size else settled
        return LocalError(
            self.local_part, prior.precision, prior.error_scale, self.background, shared
        )

    @cached_property
    def filtered_noise(self) -> np.ndarray:
        """The variance that filtering leaves in readings that the RNN took to be exact."""
        noise, at = self.instruments.variance.mean, self.instruments.sites
        if self.background is not None or not self.instruments.is_calibrated:
            return np.zeros(len(at))
        inverse = np.linalg.inv(self.prior.among[np.ix_(at, at)] + np.diag(noise))
        return np.abs(noise - noise**2 * np.diag(inverse))

    def is_local(self, method: str) -> bool:
        return method == "sdeim" and self.background is not None

    def identity(self, origin: str, *others: np.ndarray) -> str:
        """A digest that ties stream states to this self."""
        digest, instruments = hashlib.sha256(origin.encode()), self.instruments
        shares = np.empty(0) if self.background is None else self.background.shares
        arrays = (self.centre, self.sensor_modes, np.diag(self.errors.joint), shares, *others)
        for array in (*arrays, instruments.bias.weights, instruments.variance.weights):
            digest.update(array.tobytes())
        return digest.hexdigest()[:32]

    def describe(self, seasons: Iterable[str]) -> dict[str, Any]:
        orders = self.prior.climatology.orders.tolist()
        described = {
            "interpolation": "modes" if self.background is None else "local",
            "calibrated": self.instruments.is_calibrated,
            "climatology": {
                name: order for name, order in zip(seasons, orders, strict=True) if order
            },
        }
        if self.background is not None:
            described["background"] = dict(
                zip(("linear", "history", "direct"), self.background.shares.tolist(), strict=True)
            )
        return described

    def blank_memory(self) -> Memory:
        n_sensors = len(self.centre)
        n_filled = n_sensors * (self.background is None)
        n_weights = 0 if self.background is None else 1 + bool(self.background.shares[2])
        return Memory(
            rnn=np.zeros(self.rnn.state_size),
            readings=np.zeros(n_filled),
            covariance=np.zeros((n_filled, n_filled)),
            age=0,
            silence=HORIZON,
            site_anomalies=np.zeros(len(self.prior.sites)),
            site_covariance=self.prior.among,
            history_lost=1.0,
            site_averages=np.zeros((N_AVERAGES, len(self.prior.sites))),
            last_estimate=np.zeros(self.sensor_modes.shape[1] + n_weights * len(self.prior.sites)),
            last_readings=np.zeros(n_sensors),
            repeats=np.full(n_sensors, -1),
            recent_misfit=np.ones(n_sensors),
            suspect=np.zeros(n_sensors, np.int8),
        )
