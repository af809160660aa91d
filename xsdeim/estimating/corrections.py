"""Correct each series' estimate from the sensors, and lay it out on the readings' steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xsdeim.contents.targets import Target
from xsdeim.estimating.error_bars import padded_seasons
from xsdeim.estimating.inputs import Options
from xsdeim.estimating.runs import Series, SeriesRuns
from xsdeim.numerics.blocks.engine import Array, limit_blas
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.correction import tiles
from xsdeim.numerics.correction.points import PointDepartures
from xsdeim.numerics.correction.posteriors import Correction, Kind
from xsdeim.numerics.first_guess.sdeim.local_part import LocalPart
from xsdeim.numerics.gaussian_process.posterior import Posterior
from xsdeim.numerics.gaussian_process.sampling import Draws
from xsdeim.storage.states import SeriesState


class Corrections:
    """A `Correction` for each series of the runs.

    The steps of the ``points`` are rows of the readings, and belong to a single series. If they
    are screened, ``tolerance`` gives the factor on the threshold in some cells, and ``is_faulty``
    marks those that were left out.
    """

    def __init__(
        self,
        runs: SeriesRuns,
        points: PointDepartures,
        tolerance: Callable[[np.ndarray], np.ndarray] | None,
        options: Options,
    ) -> None:
        self._runs, self._wanted, model = runs, slice(*options.wanted), runs.model
        self._by_series = [
            Correction(
                each.runs,
                model.sdeim_errors,
                model.basis.cells,
                len(model.basis.cell_table),
                causal=options.causal,
                forgets=options.causal and options.is_trial,
            )
            for each in runs.series
        ]
        self._points = [each.start.points for each in runs.series]
        self.is_faulty = np.zeros(len(points), bool)
        if not len(points):
            return
        correction, rows = self._by_series[0], np.searchsorted(runs.series[0].rows, points.steps)
        points = replace(
            points, steps=correction.rows[rows], rnn_degradation=correction.rnn_degradation[rows]
        )
        if tolerance is not None:
            every = PointDepartures.concatenated([self._points[0], points])
            with limit_blas():
                self.is_faulty = correction.find_faulty(every, tolerance(every.homes))[
                    -len(points) :
                ]
        good = points.take(~self.is_faulty).merged()
        self._points[0] = PointDepartures.concatenated([self._points[0], good])

    def corrected(self, estimate: Estimate) -> Estimate:
        """The sensors' estimate, or for a forecast the `normal_estimate`, plus what is kriged."""
        if (is_forecast := self.is_forecast[..., None]).any():
            normal = normal_estimate(self._runs)
            coefficients = np.where(is_forecast, normal.coefficients, estimate.coefficients)
            weights = None if estimate.weights is None else estimate.weights * ~is_forecast
            estimate = Estimate(coefficients, weights, estimate.term)
            if normal.weights is not None and normal.term is not None:
                estimate = estimate.plus(normal.weights * is_forecast, normal.term)
        picks, posteriors = self._correcting
        return estimate.plus(picks, tiles.PosteriorMeans(list(posteriors.values())))

    @cached_property
    def is_forecast(self) -> np.ndarray:
        """Marks the steps (*leading) without readings."""
        parts = [each.kinds[:, None] == Kind.FORECAST for each in self._by_series]
        return self._runs.arrange(parts, False)[..., 0]

    def error_factor(self, target: Target) -> list[Array]:
        """See `tiles.error_factor`."""
        (picks, posteriors), prior = self._correcting, self._runs.model.estimator.prior
        series = [picks, self._runs.gather(padded_seasons)]
        constants = [list(posteriors.values()), prior.anomaly_scale]
        return target.on_cells(tiles.error_factor, series, constants)

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        """Errors (sample, *leading, *space), in units of their standard deviation."""
        picks, posteriors = self._picked(
            [np.ones(len(each.rows), bool) for each in self._by_series]
        )
        picks = np.repeat(picks[None], n_samples, axis=0)
        picks[..., -1] = np.arange(n_samples).reshape(-1, *[1] * (picks.ndim - 2))
        draws = [Draws((seed, number), self._origin(number)) for number, _ in posteriors]
        return target.on_cells(tiles.unit_errors, [picks], [list(posteriors.values()), draws])

    def spread_of_sum(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`Posterior.spread_of_sum` at each step (*leading), or NaN where it is not known."""
        picks, posteriors = self._picked([np.ones(len(own.rows), bool) for own in self._by_series])
        shares, locations = np.full(picks.shape[:-1], np.nan), self._runs.model.basis.cells(cells)
        for number, posterior in enumerate(posteriors.values()):
            with limit_blas():
                own = picks[..., 0] == number
                found = posterior.spread_of_sum(locations, weights, picks[own][:, 1].astype(int))
            shares[own] = np.nan if found is None else found
        return shares

    def carry(self, ends: Sequence[SeriesState]) -> list[SeriesState]:
        """The series' states, with the points that they remember."""
        steps = (
            0 if s.settled is None else s.settled.anomalies.steps[-1] for s in self._runs.series
        )
        parts = zip(ends, self._points, steps, strict=True)
        return [replace(end, points=points.remembered_at(step)) for end, points, step in parts]

    @cached_property
    def _correcting(self) -> tuple[np.ndarray, dict[tuple[int, Kind], Posterior]]:
        corrects = list(map(Correction.corrects, self._by_series, self._points))
        for own, series in zip(corrects, self._runs.series, strict=True):
            wanted = np.arange(len(self._runs.readings.times.values))[self._wanted]
            own[: len(series.rows)] &= np.isin(series.rows, wanted)
        return self._picked(corrects)

    def _picked(
        self, is_wanted: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, dict[tuple[int, Kind], Posterior]]:
        """The picks (*leading, 3) of some rows for `tiles`, and posteriors by series and kind."""
        parts = []
        posteriors: dict[tuple[int, Kind], Posterior] = {}
        for number, (own, wanted) in enumerate(zip(self._by_series, is_wanted, strict=True)):
            picks = np.column_stack(
                [np.full(len(own.rows), -1), own.rows, own.kinds == Kind.FORECAST]
            )
            for kind in map(Kind, np.unique(own.kinds[wanted]).tolist()):
                picks[wanted & (own.kinds == kind), 0] = len(posteriors)
                posteriors[number, kind] = own.posterior(kind, self._points[number])
            parts.append(picks)
        return self._runs.arrange(parts, -1), posteriors

    def _origin(self, number: int) -> int:
        """A number for a series' step zero that does not depend on where a call begins."""
        series: Series = self._runs.series[number]
        times, clock = self._runs.readings.times, self._runs.model.network.clock
        if "steps" in (times.kind, clock.kind) or not len(series.rows):
            return int(series.start.memory.n_steps)
        # Stamps lie at the start or the middle of a step, where rounding would be fickle, so the
        # line is drawn between these.
        first = np.floor(times.values[series.rows[0]] / clock.step + 0.25)
        return int(first - self._by_series[number].rows[0])


def normal_estimate(runs: SeriesRuns) -> Estimate:
    """What a forecast relaxes to: the climatology, plus any slow level kriged from the sites."""
    estimator, prior = runs.model.estimator, runs.model.estimator.prior
    coefficients = runs.gather(lambda run: run.climatology[run.rows])
    if not estimator.level.rate:
        return Estimate(coefficients)
    weights = runs.gather(lambda run: prior.weights(run.levels[1 + run.rows]))
    return Estimate(coefficients, weights, LocalPart(prior.kriging))
