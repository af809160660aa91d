"""The predict step along one series. What it predicts with depends on the readings.

- With readings, the state is the background plus its error. Until there is a point, nothing is
  known of that error, and the background stands as it is.
- Without readings, the state follows the climate's dynamics from wherever it was, towards the slow
  level. That is a forecast, and equally an outage.
"""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.estimation.background.interface import Background
from xsdeim.numerics.estimation.covariance.terms import upper_root
from xsdeim.numerics.estimation.posterior.background_errors import Spread
from xsdeim.numerics.estimation.posterior.kalman import Gaussian, condition, no_larger_than, predict
from xsdeim.numerics.estimation.posterior.process import ErrorProcess
from xsdeim.numerics.steps import HORIZON, fading


@dataclass(frozen=True)
class Belief:
    """The ``state`` at one step, and the share of the remainder's variance that goes with it."""

    state: Gaussian
    remainder_share: float


@dataclass(frozen=True)
class Recency:
    """Arrays along the steps of a background.

    ``silence`` counts the steps since a point or a reading, and ``retained`` is the share of a
    forecast into the step that such a silence leaves. ``has_points`` is true from a point on, until
    the next restart.
    """

    silence: np.ndarray
    retained: np.ndarray
    has_points: np.ndarray

    @classmethod
    def of(
        cls, background: Background, point_steps: np.ndarray, silence: int, had_points: bool
    ) -> "Recency":
        """``silence`` and ``had_points`` are those of the step before the call."""
        clock, steps = background.clock, np.arange(len(background))
        is_point = np.isin(clock, point_steps)
        last_seen = np.where(
            is_point | background.is_heard, clock, -min(silence, background.silence[0])
        )
        last_seen = np.maximum.accumulate(last_seen)
        retained = np.append(1.0, fading(clock[1:] - last_seen[:-1]))
        is_point[0] = had_points
        last_point = np.maximum.accumulate(np.where(is_point, steps, -1))
        last_restart = np.maximum.accumulate(np.where(retained == 0, steps, 0))
        return cls(clock - last_seen, retained, last_point >= last_restart)


class Predictor:
    """Steps are indices of the ``background``.

    Only if it ``forecasts`` does it take over in steps without readings before there was any point.
    If it ``remembers``, it keeps the background's covariances for a later pass.
    """

    def __init__(
        self,
        process: ErrorProcess,
        background: Background,
        recency: Recency,
        *,
        forecasts: bool,
        remembers: bool,
    ) -> None:
        self._process, self._background, self._recency = process, background, recency
        self._forecasts, self._remembers = forecasts, remembers
        self.anomalies = background.anomalies_at(process.climate.anchors.locations)
        self._spreads: dict[tuple[int, tuple[float, float]], tuple[object, Spread]] = {}
        self._transition: tuple[Spread, Spread, np.ndarray] | None = None

    def background(self, step: int) -> Belief:
        """The background, and the covariance of its errors."""
        spread = self._spread(step)
        return Belief(Gaussian(self.anomalies[step], spread.covariance), spread.remainder_share)

    def prior(self, step: int, previous: Belief | None) -> Belief | None:
        """The belief before a step's points. None stands for the `background`, here and there."""
        recency = self._recency
        if self._background.is_heard[step]:
            if previous is None or not recency.has_points[step - 1] or not recency.retained[step]:
                return None
            before, after = self.background(step - 1), self.background(step)
            state = self.passed_on(step, previous.state)
            return replace(
                after, state=predict(state, before.state, after.state, self.transition(step))
            )
        if not (self._forecasts or recency.has_points[step]):
            return None
        if not recency.retained[step]:
            climate = self._process.climate.anchors.climate
            return Belief(Gaussian(self._level(step, HORIZON + 1), climate), 1.0)
        previous = previous or self.background(step - 1)
        state = previous.state
        if self._background.is_heard[step - 1]:
            # A forecast starts from the error that the error bars last stated.
            factor = self._process.background.understated_by(
                self._background.history_lost[step - 1]
            )
            state = replace(state, covariance=factor * state.covariance)
        state = predict(state, *self._climatologies(step), self.transition(step))
        known = (recency.retained[step] * self._process.climate.remainder.persistence) ** 2
        return Belief(state, 1 - known * (1 - previous.remainder_share))

    def transition(self, step: int) -> np.ndarray:
        """The matrix that takes the error of the step before to this one."""
        retained, dynamics = self._recency.retained[step], self._process.climate.transition
        if not self._background.is_heard[step] or not retained:
            return dynamics if retained == 1 else retained * dynamics
        before, after, last = self._spread(step - 1), self._spread(step), self._transition
        if last is None or last[0] is not before or last[1] is not after:
            last = before, after, self._process.background.transition(before, after)
        self._transition = last
        return last[2]

    def passed_on(self, step: int, previous: Gaussian) -> Gaussian:
        """Where readings return, the error that goes on is no larger than the background's was."""
        is_heard = self._background.is_heard
        if is_heard[step - 1] or not is_heard[step]:
            return previous
        bound = self._spread(step - 1).covariance
        return replace(previous, covariance=no_larger_than(previous.covariance, bound))

    def given_next_readings(self, step: int, state: Gaussian) -> Gaussian:
        """A step's state, conditioned on the readings y of the step after it.

        By the climate's dynamics, y = H(aM + process noise) + noise, where H picks the sites.
        """
        climate, background = self._process.climate, self._background
        sites = climate.rows[: climate.anchors.n_sites]
        readings = background.site_readings[step + 1, sites]
        if not len(seen := np.flatnonzero(~np.isnan(readings))):
            return state
        before, after = self._climatologies(step + 1)
        operator = self._recency.retained[step + 1] * climate.transition[:, seen].T
        unforeseen = (
            after.covariance[np.ix_(seen, seen)] - operator @ before.covariance @ operator.T
        )
        noise = unforeseen + np.diag(background.site_noise[sites[seen]])
        whitening = np.linalg.inv(upper_root(noise)).T
        innovations = readings[seen] - after.mean[seen] - operator @ (state.mean - before.mean)
        return condition(state, whitening @ operator, whitening @ innovations, np.ones(len(seen)))

    def _climatologies(self, step: int) -> tuple[Gaussian, Gaussian]:
        """What the dynamics relax to, before and after a forecast into this step."""
        lead = int(self._background.silence[step - 1])
        explained = self._trust(step - 1) * (1 - self._process.lagged.noise_share(lead + 1))
        covariance = (1 - explained) * self._process.climate.anchors.climate
        before, after = (self._level(step - 1, each) for each in (lead, lead + 1))
        return Gaussian(before, covariance), Gaussian(after, covariance)

    def _level(self, step: int, lead: int) -> np.ndarray:
        """The slow level at a step, plus the forcing ``lead`` steps after the last readings."""
        process, level = self._process, self._background.levels[step]
        forcing = process.lagged.forcing(self._background.averages[step], level, lead)
        return level @ process.background.site_gain + self._trust(step) * forcing

    def _trust(self, step: int) -> float:
        """The forcing was learnt from whole histories, and misleads after a recent outage."""
        return (1 - float(self._background.distortion[step])) ** 2

    def _spread(self, step: int) -> Spread:
        """Steps whose background has the same error share one object."""
        errors, site_error = self._process.background, self._background.site_error(step)
        history_lost = self._background.history_lost[step]
        key = id(site_error), errors.shares(history_lost)
        if key not in self._spreads:
            if not self._remembers:
                self._spreads = dict(list(self._spreads.items())[-1:])
            # The site error is kept too, so that no other object gets its id.
            self._spreads[key] = site_error, errors.at(site_error, history_lost)
        return self._spreads[key][1]
