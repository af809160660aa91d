"""Everything that turns readings into estimates, and what it carries from step to step."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.blocks.estimates import Term
from xsdeim.numerics.deim import interpolate, outage_patterns
from xsdeim.numerics.first_guess.level import Level
from xsdeim.numerics.first_guess.sdeim.disturbances import SpinUp
from xsdeim.numerics.first_guess.sdeim.modal_errors import ErrorModel
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.solver import Gaps, Solver
from xsdeim.numerics.instruments.at_sites import SensorKriging
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.ridge import apply_readout
from xsdeim.numerics.rnn.interface import Rnn
from xsdeim.numerics.steps import HORIZON

METHODS = ("sdeim", "direct", "linear", "qdeim")
# Bounds the memory that the impulse responses of a large network take.
_IMPULSES_AT_ONCE = 512


@dataclass(frozen=True)
class Memory:
    """All that one step passes to the next."""

    rnn: np.ndarray
    # Steps since the last restart, since the last reading, and since the stream began.
    age: int
    silence: int
    n_steps: int
    rnn_degradation: float
    # The last steps that had readings, oldest first: the good readings less the climatology
    # (step, sensor), how long ago each was, and any slow level (step, site) then.
    recent_anomalies: np.ndarray
    recent_ages: np.ndarray
    recent_levels: np.ndarray
    # At the last of these: the coefficients less the climatology's, followed by the weights, and
    # the ``rnn_degradation``.
    last_estimate: np.ndarray
    last_degradation: float
    level: np.ndarray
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
class StepInputs:
    """All that an estimate is made of at some steps, which lie along the first axis.

    The ``climatology``, the regression (``linear``) and the RNN (``direct``) each give coefficients
    (step, mode). ``readings`` (step, sensor) are scaled, and ``at_sites`` (step, site) has the
    kriged anomalies. ``unknown`` and ``rnn_degradation`` (step, 1) are as in `Run`.
    """

    climatology: np.ndarray
    linear: np.ndarray
    direct: np.ndarray
    readings: np.ndarray
    at_sites: np.ndarray
    unknown: np.ndarray
    rnn_degradation: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """The parts that S-DEIM needs, whichever way it spreads the misfit at the sensors.

    It works on y = (readings - ``centre``) * ``scale``, and ``sensor_modes`` (sensor, mode) is Θ on
    that scale. ``linear`` is the readout of the regression on y, which fills gaps from the mean and
    the covariance of the training readings, unless they are too many to have one. The RNN of a
    large network sees only the ``input_patterns`` (sensor, pattern) of y.
    """

    centre: np.ndarray
    scale: np.ndarray
    sensor_modes: np.ndarray
    linear: np.ndarray
    reading_mean: np.ndarray
    reading_covariance: np.ndarray
    rnn: Rnn
    spin_up: SpinUp
    errors: ErrorModel
    prior: Prior
    instruments: Instruments
    level: Level
    input_patterns: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    @abstractmethod
    def term(self) -> Term | None:
        """What turns the weights of an estimate into a field."""

    @property
    @abstractmethod
    def n_weights(self) -> int: ...

    @property
    @abstractmethod
    def shares(self) -> dict[str, float]:
        """How far the estimate follows each of its ingredients, if it blends them."""

    @abstractmethod
    def inputs(self, readings: np.ndarray, kriged: np.ndarray) -> np.ndarray:
        """What to use of the readings (step, sensor), given their ``kriged`` values."""

    @abstractmethod
    def direct(self, steps: StepInputs) -> np.ndarray:
        """The coefficients (step, mode) that the RNN gives."""

    @abstractmethod
    def sdeim(self, steps: StepInputs) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (step, mode), and the weights (step, weight) of the `term`."""

    @abstractmethod
    def term_at(self, weights: np.ndarray, locations: Locations) -> np.ndarray:
        """The `term` (step, location), in units of the field's spread."""

    @abstractmethod
    def settled_variance(self, locations: Locations, truncation: np.ndarray) -> np.ndarray:
        """The squared error of `sdeim` on new data, once all sensors have long been reporting.

        ``truncation`` (location) is the variance off the modes to expect of new data.
        """

    @cached_property
    def unexpected_noise(self) -> np.ndarray:
        """The variance of any noise in the `inputs` that the RNN was not trained with."""
        return np.zeros(len(self.centre))

    @cached_property
    def sensors(self) -> SensorKriging:
        return SensorKriging(self.prior, self.instruments)

    @cached_property
    def agreement(self) -> tuple[Any, np.ndarray]:
        """How well each reading should agree with the others of its step.

        Anomalies times the matrix (sensor, sensor) give each reading less its interpolation from
        the others. The vector is the square of that which the training record leads one to expect.
        """
        at, noise = self.instruments.sites, self.instruments.variance.mean
        operator = self.sensors.withholding
        return operator, self.prior.withheld_error[at] + noise @ operator**2

    def rnn_inputs(self, readings: np.ndarray) -> np.ndarray:
        return readings @ self.input_patterns if len(self.input_patterns) else readings

    def without_history(self, method: str, readings: np.ndarray) -> np.ndarray:
        """The coefficients (step, mode) of the regression, or of Q-DEIM, which is Θ⁺y."""
        if method == "linear" and self.reading_covariance.size:
            filled = readings.copy()
            for reported, steps in outage_patterns(readings):
                gaps, anomalies = (
                    Gaps(self._of_readings, ~reported),
                    readings[steps] - self.reading_mean,
                )
                filled[steps] = self.reading_mean + gaps.filled(anomalies)
            return apply_readout(self.linear, filled)
        nothing = np.zeros((len(readings), self.sensor_modes.shape[1]))
        coefficients = interpolate(self.sensor_modes, readings, nothing)
        if method == "qdeim":
            return coefficients
        # There are far more sensors than modes, so the modes can fill the gaps.
        filled = np.where(np.isnan(readings), coefficients @ self.sensor_modes.T, readings)
        return apply_readout(self.linear, filled)

    @cached_property
    def _of_readings(self) -> Solver:
        return Solver(self.reading_covariance)

    def coefficient_error(
        self, method: str, mode_variance: np.ndarray, nugget: np.ndarray, case: np.ndarray
    ) -> np.ndarray:
        """The covariance (mode, mode) of the coefficients' errors in one of `Run.modal_cases`.

        ``nugget`` is the variance that truncation and noise add to each reading.
        """
        rows = self.sensor_modes
        if method in ("sdeim", "direct"):
            errors = self.errors.with_noise(self.unexpected_noise)
            return errors.covariance(rows, self.spin_up, method == "sdeim", case)
        # The other methods are affine, â = yG + c, so their impulse responses give the gain G.
        # With y = aΘᵀ + noise, the error is a(ΘᵀG - I) + noise G.
        starts, is_out = range(-1, len(rows), _IMPULSES_AT_ONCE), case[1:] > 0
        impulses = (np.eye(_IMPULSES_AT_ONCE, len(rows), start) for start in starts)
        responses = np.vstack(
            [self.without_history(method, np.where(is_out, np.nan, each)) for each in impulses]
        )[: 1 + len(rows)]
        gain = responses[1:] - responses[0]
        missed = rows.T @ gain - np.eye(len(mode_variance))
        return (missed.T * mode_variance) @ missed + (gain.T * nugget) @ gain

    def identity(self, origin: str, *others: np.ndarray) -> str:
        """A digest that ties stream states to this estimator."""
        digest, instruments = hashlib.sha256(origin.encode()), self.instruments
        shares = np.array(list(self.shares.values()))
        arrays = (self.centre, self.sensor_modes, np.diag(self.errors.joint), shares, *others)
        for array in (*arrays, instruments.bias.weights, instruments.variance.weights):
            digest.update(array.tobytes())
        return digest.hexdigest()[:32]

    def describe(self, seasons: Iterable[str]) -> dict[str, Any]:
        orders = zip(seasons, self.prior.climatology.orders.tolist(), strict=True)
        return {
            "interpolation": "local" if self.shares else "modes",
            "calibrated": self.instruments.is_calibrated,
            "climatology": {name: order for name, order in orders if order},
        } | ({"background": self.shares} if self.shares else {})

    def blank_memory(self) -> Memory:
        n_sensors, n_sites = len(self.centre), len(self.prior.sites)
        n_lags = self.sensors.n_lags
        return Memory(
            rnn=np.zeros(self.rnn.state_size),
            age=0,
            silence=HORIZON,
            n_steps=0,
            recent_anomalies=np.full((n_lags, n_sensors), np.nan),
            recent_ages=np.full(n_lags, HORIZON),
            recent_levels=np.zeros((n_lags, n_sites if self.level.rate else 0)),
            rnn_degradation=1.0,
            last_degradation=0.0,
            level=np.zeros(n_sites),
            last_estimate=np.zeros(self.sensor_modes.shape[1] + self.n_weights),
            last_readings=np.zeros(n_sensors),
            repeats=np.full(n_sensors, -1),
            recent_misfit=np.ones(n_sensors),
            suspect=np.zeros(n_sensors, np.int8),
        )
