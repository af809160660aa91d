"""The posterior along one series: a Kalman filter and smoother, and then the remainder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.background.interface import Background
from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.estimation.observations import Observations
from xsdeim.numerics.estimation.posterior.carried import Carried
from xsdeim.numerics.estimation.posterior.conditioning import Observer
from xsdeim.numerics.estimation.posterior.kalman import Gaussian, no_larger_than, smooth
from xsdeim.numerics.estimation.posterior.prediction import Belief, Predictor, Recency
from xsdeim.numerics.estimation.posterior.process import ErrorProcess
from xsdeim.numerics.estimation.posterior.remainder import (
    RemainderField,
    Residuals,
    carry_forward,
    memory_steps,
)
from xsdeim.numerics.estimation.posterior.surprise import Surprise
from xsdeim.numerics.estimation.posterior.tiles import Case, Uncertainty
from xsdeim.numerics.steps import HORIZON

# Relative to their largest entry, covariances that differ by less than this are the same.
_CONVERGED = 1e-8
_DROPPED = np.empty((0, 0))


@dataclass(frozen=True, kw_only=True)
class Options:
    """``forecasts`` says whether steps without readings are forecast even before any point.

    Hindsight, error bars and samples need a posterior that ``keeps_covariances``. If it screens,
    ``tolerance`` gives the factor on the threshold for points at some locations.
    """

    forecasts: bool
    causal: bool
    tolerance: Callable[[np.ndarray], np.ndarray] | None
    keeps_covariances: bool


class Posterior:
    """Steps are indices of the ``background``, whose index 0 is where ``before`` left off.

    The ``points`` are observations less the background, with its clock as their steps. The
    ``locations`` are sorted by number, and include the sites and all that the points and ``before``
    name. The belief at the step ``last`` goes on to the next call.

    ``filtered`` has the causal belief at each step where it is not simply the background's, and
    ``beliefs`` the final one. ``is_faulty`` marks the points that screening left out.
    """

    def __init__(
        self,
        process: ErrorProcess,
        background: Background,
        points: Observations,
        locations: Locations,
        before: Carried | None,
        last: int,
        options: Options,
    ) -> None:
        self.process, self.background = process, background
        self._before, self._last, self._options = before, last, options
        start = (HORIZON, False) if before is None else (before.silence, before.has_points)
        self._recency = Recency.of(background, points.steps, *start)
        self.predictor = Predictor(
            process,
            background,
            self._recency,
            forecasts=options.forecasts,
            remembers=options.keeps_covariances,
        )
        self._observer = Observer(process.climate, locations)
        self.is_faulty = np.zeros(len(points), bool)
        self._used: dict[int, Observations] = {}
        self._surprises = [Surprise() if before is None else before.surprise]
        self.filtered = self._filter(self._observer.calibrated(points))
        self.beliefs = self.filtered if options.causal else self._smooth()

    def correction(self, step: int) -> np.ndarray:
        """The posterior mean less the background (anchor)."""
        return self.beliefs[step].state.mean - self.predictor.anomalies[step]

    def case(self, step: int) -> Case:
        """All that the error bars of a step depend on."""
        belief = self.beliefs.get(step) or self.predictor.background(step)
        is_heard, now = bool(self.background.is_heard[step]), int(self.background.clock[step])
        prior = Uncertainty(self.process.climate.anchors.climate, 1.0)
        if is_heard:
            background = self.predictor.background(step)
            prior = Uncertainty(background.state.covariance, background.remainder_share)
        own = Uncertainty(belief.state.covariance, belief.remainder_share, self.remainder, now)
        return Case(own, prior, is_heard, self._surprises[step].inflation)

    @cached_property
    def remainder(self) -> RemainderField:
        pinned = self._pinned()
        locations, causal = self._observer.locations, self._options.causal
        return RemainderField.of(
            self.process.climate.remainder, locations, self._residuals, pinned, causal
        )

    def carried(self) -> Carried | None:
        """For the call that follows, unless there is nothing to tell it."""
        step, now = self._last, self.background.clock[self._last]
        if step not in self.filtered or self._recency.silence[step] >= HORIZON:
            return None
        belief, climate = self.filtered[step], self.process.climate
        recent = self._residuals.latest(now + 1 - memory_steps(climate.remainder), now)
        return Carried(
            anchors=climate.anchors.locations.numbers,
            correction=replace(belief.state, mean=self.correction(step)),
            remainder_share=belief.remainder_share,
            silence=int(self._recency.silence[step]),
            has_points=bool(self._recency.has_points[step]),
            residuals=self._observer.unstandardised(replace(recent, steps=recent.steps - now)),
            surprise=self._surprises[step],
        )

    def _filter(self, points: Observations) -> dict[int, Belief]:
        """The forward pass: predict, and condition on any points."""
        belief = None if self._before is None else self._resume(self._before)
        beliefs = {} if belief is None else {0: belief}
        starts, stops = (
            np.searchsorted(points.steps, self.background.clock, side).tolist()
            for side in ("left", "right")
        )
        # A state is not carried across a long silence, so neither is the surprise.
        is_lapsed = (self._recency.silence[:-1] >= HORIZON) | (self._recency.retained[1:] == 0)
        for step, lapses in enumerate(is_lapsed.tolist(), 1):
            previous, belief = belief, self.predictor.prior(step, belief)
            self._surprises.append(Surprise() if lapses else self._surprises[-1])
            if stops[step] > starts[step]:
                prior = belief or self.predictor.background(step)
                belief = self._condition(step, prior, points, slice(starts[step], stops[step]))
            if belief is not None:
                belief = beliefs[step] = _sharing_covariance(belief, previous)
            if previous and not self._options.keeps_covariances and step - 1 != self._last:
                beliefs[step - 1] = replace(previous, state=Gaussian(previous.state.mean, _DROPPED))
        return beliefs

    def _resume(self, before: Carried) -> Belief:
        correction = before.correction_at(self.process.climate.anchors, self._observer.locations)
        mean = self.predictor.anomalies[0] + correction.mean
        if before.remainder_share is not None:
            return Belief(Gaussian(mean, correction.covariance), before.remainder_share)
        # Format 2 knew only the climate's covariance, and not what the background gains.
        background = self.predictor.background(0)
        covariance = no_larger_than(correction.covariance, background.state.covariance)
        return replace(background, state=Gaussian(mean, covariance))

    def _condition(self, step: int, prior: Belief, points: Observations, rows: slice) -> Belief:
        """Screen these rows of the points, note how they surprise, and take them in."""
        observer, background, points = (
            self._observer,
            self.predictor.anomalies[step],
            points.take(rows),
        )
        if self._options.tolerance is not None:
            tolerance = self._options.tolerance(points.locations)
            self.is_faulty[rows] = observer.find_faulty(points, prior, background, tolerance)
        if self.is_faulty[rows].all():
            return prior
        points = self._used[step] = points.take(~self.is_faulty[rows]).merged()
        z_scores = observer.z_scores(points, prior, background, self.background.seasons[step])
        self._surprises[step] = self._surprises[step].updated(z_scores)
        return observer.condition(points, prior, background)

    def _smooth(self) -> dict[int, Belief]:
        """The backward pass of Rauch, Tung and Striebel.

        The background has used a step's readings up, so they do not reach earlier steps by way of
        its error. Each step is therefore first conditioned on the readings of the next.
        """
        predictor, last = self.predictor, len(self.background) - 1
        beliefs = {last: self.filtered.get(last) or predictor.background(last)}
        for step in range(last - 1, 0, -1):
            belief = beliefs[step] = self.filtered.get(step) or predictor.background(step)
            if not self._recency.retained[step + 1]:
                continue
            state, later = predictor.given_next_readings(step, belief.state), beliefs[step + 1]
            prior = predictor.prior(step + 1, self.filtered.get(step)) or predictor.background(
                step + 1
            )
            passed_on = (
                predictor.transition(step + 1).T @ predictor.passed_on(step + 1, state).covariance
            )
            gain = np.linalg.solve(prior.state.covariance, passed_on)
            state = smooth(state, gain, prior.state, later.state)
            beliefs[step] = _sharing_covariance(replace(belief, state=state), later)
        return beliefs

    @cached_property
    def _residuals(self) -> Residuals:
        """The points less the state's estimate, in units of the remainder's spread."""
        observer, parts = self._observer, [Observations.none()]
        for step, points in self._used.items():
            left = points.values - observer.regress(points.locations).weights @ self.correction(
                step
            )
            noise = points.noise / self.beliefs[step].remainder_share
            parts.append(replace(points, values=left, noise=noise))
        earlier = observer.standardised(
            self._before.residuals if self._before else Residuals.none()
        )
        observed = observer.standardised(Residuals.of(Observations.concatenated(parts)))
        if not self._options.causal:
            return Residuals.concatenated([earlier, observed])
        return carry_forward(self.process.climate.remainder, observer.locations, earlier, observed)

    def _pinned(self) -> Residuals:
        """In a large network, residuals that undo the correction at sites that are no anchors."""
        background, parts = self.background, [Observations.none()]
        sites = np.setdiff1d(np.arange(len(background.sites)), self.process.climate.rows)
        numbers = background.sites.numbers[sites]
        weights = self._observer.regress(numbers).weights
        for step in sorted(self.beliefs) if len(sites) else []:
            steps = np.full(len(sites), background.clock[step])
            noise = background.site_noise[sites] / self.beliefs[step].remainder_share
            undone = Observations(steps, numbers, -weights @ self.correction(step), noise)
            parts.append(undone.take(~np.isnan(background.site_readings[step, sites])))
        return self._observer.standardised(Residuals.of(Observations.concatenated(parts)))


def _sharing_covariance(belief: Belief, other: Belief | None) -> Belief:
    """A filter that has settled keeps one covariance for all its steps."""
    if other is None or belief.state.covariance is other.state.covariance:
        return belief
    ours, theirs = belief.state.covariance, other.state.covariance
    if np.abs(ours - theirs).max() > _CONVERGED * ours.max():
        return belief
    return replace(belief, state=Gaussian(belief.state.mean, theirs))
