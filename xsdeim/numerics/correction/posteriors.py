"""What points, and the covariance in time, add to the estimate from the sensors.

Each step is corrected by one `Posterior`:

- A step without readings is a forecast. Its anomalies are kriged from the readings and the points
  of other steps, and from any points of its own.
- At a step with readings, S-DEIM's error is kriged from the points. The readings count as errors of
  zero. The covariance is that of `SdeimErrors` while they hold, and else that of the anomalies.

A causal estimate does not remember S-DEIM's estimate at the earlier steps of a mean over time. So
it compares such a mean with its kriging from the readings that it does remember.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from xsdeim.numerics.correction.points import PointDepartures
from xsdeim.numerics.correction.sdeim_errors import SdeimErrors
from xsdeim.numerics.first_guess.sdeim.local_part import LocalPart
from xsdeim.numerics.first_guess.sdeim.run import Run
from xsdeim.numerics.gaussian_process.covariance import distinct_periods
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.observations import NO_NOISE, Observations
from xsdeim.numerics.gaussian_process.posterior import Posterior
from xsdeim.numerics.gaussian_process.selection import first_uses, last_uses
from xsdeim.numerics.gaussian_process.solver import Solver
from xsdeim.numerics.instruments.screening import find_outliers
from xsdeim.numerics.steps import HORIZON

# Of a cell's variance: by so much, points in one cell may differ whatever noise they state.
_WITHIN_A_CELL = 1e-2

# Observations, and the first and the last step that each serves.
_Served = tuple[Observations, np.ndarray, np.ndarray]


class Kind(IntEnum):
    """What a posterior kriges, and with which covariance."""

    FORECAST = 0
    ERROR_AS_ANOMALIES = 1
    ERROR_OF_SDEIM = 2


class Correction:
    """For consecutive ``runs`` along one series.

    Steps are counted on one clock, on which the step before the first run is zero. ``rows`` has the
    step of each row of the readings, and ``kinds`` its `Kind`. ``locate`` gives any of the
    ``n_cells`` by number. If the correction ``forgets``, a point serves its own step alone.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        errors: SdeimErrors | None,
        locate: Callable[[np.ndarray], Locations],
        n_cells: int,
        *,
        causal: bool,
        forgets: bool = False,
    ) -> None:
        self._n_cells, self._forgets = n_cells, forgets
        self._runs, self._estimator, self._before = runs, runs[0].estimator, runs[0].before
        self._errors, self._locate, self._causal = errors, locate, causal
        starts = np.cumsum([0, *(run.anomalies.steps[-1] for run in runs)])
        self._clocks = [
            start + run.anomalies.steps for start, run in zip(starts, runs, strict=False)
        ]
        self.rows = self._joined(lambda run, clock: clock[run.rows])
        self.rnn_degradation = self._joined(lambda run, _: run.rnn_degradation[run.rows])
        holds = False if errors is None else errors.holds(self.rnn_degradation)
        self.kinds = self._joined(lambda run, _: run.has_readings[run.rows]) * (1 + holds)

    def corrects(self, points: PointDepartures) -> np.ndarray:
        """Marks the rows whose estimate from the sensors is not the last word."""
        _, first, last = self._served(points.observing(points.anomalies))
        return (self.kinds == Kind.FORECAST) | (
            np.searchsorted(np.sort(first), self.rows, "right")
            > np.searchsorted(np.sort(last), self.rows)
        )

    def posterior(self, kind: Kind, points: PointDepartures) -> Posterior:
        return self._assembled(kind, points)[0]

    def find_faulty(self, points: PointDepartures, tolerance: np.ndarray) -> np.ndarray:
        """Marks the points that are at odds with the others and the past, also within one cell.

        Each is allowed its ``tolerance`` times the usual misfit. Those of earlier calls are good.
        """
        prior, is_faulty = self._estimator.prior, np.zeros(len(points), bool)
        rows = points.observing(points.anomalies).merged()[1]
        where = self._locate(np.unique(points.homes))
        where = where.take(where.rows_of(points.homes))
        variance = prior.covariance.variance(prior.covariance.loadings(where))
        least = _WITHIN_A_CELL * variance * (np.bincount(rows)[rows] > 1)
        points = replace(points, noise=np.maximum(points.noise, least))
        scale = np.sqrt(prior.anomaly_scale.mean_at(where.layers))
        judges = {
            kind: self._assembled(kind, points, causal=True) for kind in map(Kind, set(self.kinds))
        }
        for step, kind in zip(self.rows.tolist(), self.kinds.tolist(), strict=True):
            if not len(now := np.arange(*np.searchsorted(points.steps, [step, step + 1]))):
                continue
            posterior, positions = judges[kind]
            allowed = tolerance[now] * (1 if kind == Kind.ERROR_OF_SDEIM else scale[now])
            is_faulty[now] = _outliers(posterior, step, positions[now], allowed)
            for other, others in judges.values():
                other.last_uses[others[now[is_faulty[now]]]] = step - 1
        return is_faulty

    def _assembled(
        self, kind: Kind, points: PointDepartures, *, causal: bool = False
    ) -> tuple[Posterior, np.ndarray]:
        """The posterior, and each point's row among its observations."""
        prior, errors, is_forecast = self._estimator.prior, self._errors, kind == Kind.FORECAST
        is_causal, is_mean = causal or self._causal, np.zeros(len(points), bool)
        of_points = points.observing(points.anomalies)
        if not is_forecast:
            innovations = (points.causal() if is_causal else points).innovations
            is_mean = np.isnan(innovations)
            of_points = points.observing(np.where(is_mean, points.anomalies, innovations))
        # S-DEIM has not counted later readings, so only a forecast can look ahead to them.
        readings = self._readings(self.rows[self.kinds == kind], self._causal or not is_forecast)
        parts = [readings, self._served(of_points)]
        if is_forecast and errors is not None:
            parts.insert(0, self._last_estimates(errors))
        if not is_forecast and (is_long := (points.spans > 1) & ~is_mean).any():
            parts.insert(0, self._means_of_readings(parts[-1], is_long))
        own, first, last = zip(*parts, strict=True)
        observations = Observations.concatenated(own)
        is_point = np.arange(len(observations)) >= len(observations) - len(points)
        locations = self._locate(observations.footprints.cells_of(observations.locations))
        rows, covariance = locations.rows_of(observations.homes), prior.covariance
        if kind == Kind.ERROR_OF_SDEIM and errors is not None:
            # Where the RNN had lost its history, a point also saw errors of the anomalies' size.
            homes, which = np.unique(rows[is_point], return_inverse=True)
            variance = covariance.variance(covariance.loadings(locations.take(homes)))[which]
            observations.noise[is_point] += (
                ~errors.holds(points.rnn_degradation) * points.rnn_degradation**2 * variance
            )
            # The anomalies tell nothing beside errors that are so much smaller.
            observations.noise[np.flatnonzero(is_point)[is_mean]] = 1 / NO_NOISE
            covariance = errors.covariance
        else:
            observations.noise[:] /= prior.anomaly_scale.mean_at(locations.layers)[rows]
        is_counted = ~is_point & (not is_forecast)
        order, anomalies = np.argsort(observations.steps, kind="stable"), None
        if is_mean.any():
            has_anomaly = np.append(observations.spans[~is_point] == 1, is_mean)
            anomalies = np.where(has_anomaly, observations.values, np.nan)[order]
        observations.values[is_counted] = 0
        firsts = observations.steps if is_causal else np.concatenate(first)
        uses = firsts[order], np.concatenate(last)[order]
        posterior = Posterior(
            covariance,
            locations,
            observations.take(order),
            *uses,
            is_counted[order],
            anomalies,
            self._n_cells,
        )
        return posterior, np.argsort(order)[is_point]

    def _served(self, points: Observations) -> _Served:
        last = points.steps if self._forgets else last_uses(points)
        return points, points.steps if self._causal else first_uses(points), last

    def _means_of_readings(self, points: _Served, is_long: np.ndarray) -> _Served:
        """The sites' means over the periods of some points, which S-DEIM's estimate has counted.

        A site has a mean where it reported at most of the steps.
        """
        (seen, first, last), instruments = points, self._estimator.instruments
        periods, which = distinct_periods(seen.steps[is_long], seen.spans[is_long])
        own = np.flatnonzero(is_long)[np.unique(which, return_index=True)[1]]
        readings = instruments.site_means(self._joined(lambda run, _: run.anomalies.own))
        totals = np.cumsum(np.insert(~np.isnan(readings), 0, False, axis=0), axis=0)
        clock, (ends, spans) = np.concatenate(self._clocks), periods.T
        before, until = (totals[np.searchsorted(clock, n, "right")] for n in (ends - spans, ends))
        rows, sites = np.nonzero(2 * (until - before) > spans[:, None])
        numbers, noise = self._estimator.prior.sites.numbers[sites], instruments.site_noise()[sites]
        means = Observations(
            ends[rows], numbers, np.zeros(len(rows)), noise / spans[rows], spans[rows]
        )
        return means, first[own][rows], last[own][rows]

    def _readings(self, steps: np.ndarray, causal: bool) -> _Served:
        """The sites' anomalies about the slow level, as far as they serve any of these ``steps``.

        A step is served by the nearest steps with readings, of which a stream remembers so many.
        """
        instruments, before, clock = (
            self._estimator.instruments,
            self._before,
            self._steps_with_readings,
        )
        count = len(before.recent_ages)
        padded = np.concatenate([np.full(count, -(2**40)), clock, np.full(count, 2**40)])
        last = np.minimum(clock + HORIZON, padded[2 * count :] - 1)
        first = clock if causal else np.maximum(clock - HORIZON, padded[: len(clock)] + 1)
        is_used = np.searchsorted(steps, first) < np.searchsorted(steps, last, "right")
        anomalies = self._joined(lambda run, _: run.anomalies.own[run.has_readings])
        values = instruments.site_means(np.vstack([before.recent_anomalies, anomalies])[is_used])
        if self._estimator.level.rate:
            values = values - self._levels[is_used]
        rows, sites = where = np.nonzero(~np.isnan(values))
        numbers, noise = self._estimator.prior.sites.numbers, instruments.site_noise()
        clock, first, last = (each[is_used][rows] for each in (clock, first, last))
        return Observations(clock, numbers[sites], values[where], noise[sites]), first, last

    def _last_estimates(self, errors: SdeimErrors) -> _Served:
        """S-DEIM's estimate at some cells before each silence, as noisy observations."""
        estimator, before, cells = self._estimator, self._before, self._locate(errors.numbers)
        clock = self._steps_with_readings[len(before.recent_ages) - 1 :]
        last = np.minimum(clock + HORIZON, np.append(clock[1:], 2**40) - 1)
        ends = last > clock
        departures = self._joined(lambda run, _: run.departures(np.flatnonzero(run.has_readings)))
        departures = np.vstack([before.last_estimate, departures])[ends]
        coefficients, weights = np.hsplit(departures, [cells.modes.shape[1]])
        values = coefficients @ cells.modes.T + estimator.term_at(weights, cells)
        if estimator.level.rate:
            levels = estimator.prior.weights(self._levels[-len(clock) :][ends])
            values -= LocalPart(estimator.prior.kriging).at(levels, cells)
        lost = np.append(
            before.last_degradation, self._joined(lambda r, _: r.rnn_degradation[r.has_readings])
        )
        scale = estimator.prior.anomaly_scale.mean_at(cells.layers)
        noise = scale * (errors.settled + lost[ends, None] ** 2 * errors.of_kriging)
        clock, last = (np.repeat(each[ends], len(cells)) for each in (clock, last))
        numbers = np.tile(cells.numbers, len(values))
        return Observations(clock, numbers, values.ravel(), noise.ravel()), clock, last

    @cached_property
    def _steps_with_readings(self) -> np.ndarray:
        """The steps with readings, beginning with those that the memory holds."""
        earlier = -self._before.recent_ages.astype(int)
        return np.append(earlier, self._joined(lambda run, clock: clock[run.has_readings]))

    @cached_property
    def _levels(self) -> np.ndarray:
        later = self._joined(lambda run, _: run.levels[1:][run.has_readings])
        return np.vstack([self._before.recent_levels, later])

    def _joined(self, result: Callable[[Run, np.ndarray], np.ndarray]) -> np.ndarray:
        return np.concatenate(list(map(result, self._runs, self._clocks)))


def _outliers(
    posterior: Posterior, step: int, rows: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """The buddy check of some sorted ``rows`` of the observations, patch by patch."""
    is_faulty = np.zeros(len(rows), bool)
    for own, members, solver in posterior.solvers(step, rows):
        is_judged = np.isin(members, rows)
        judged, precision = np.searchsorted(rows, members[is_judged]), solver.precision[is_judged]
        values = posterior.innovations(
            members, solver, posterior.observations.values[None, members]
        )
        weights, precision = precision @ values[0], precision[:, is_judged]
        innovations = Solver(precision).solve(weights[None])[0]
        found = find_outliers(innovations, precision, tolerance[judged], judged < 0)[0]
        is_faulty[judged] |= found & np.isin(rows[judged], own)
    return is_faulty
