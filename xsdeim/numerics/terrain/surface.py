"""A layer of the field as a function of place and height.

    u(x) = Σⱼ wⱼ(x) (uⱼ - γ zⱼ) + γ z(x) + e(x)

The uⱼ are the layer's cells or stations, at the heights zⱼ. γ is the step's lapse rate over all of
them, and the kriging weights w follow how it changes from place to place. All but e is linear in
the uⱼ, so their posterior gives that at any place. e is what the sources cannot show. With
covariates, this holds for u less their `Drift`.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.sampling import waves
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.sizes import STRIP_CELLS
from xsdeim.numerics.terrain.between import Between
from xsdeim.numerics.terrain.drift import Drift
from xsdeim.numerics.terrain.sources import Record, Sources

# The covariance was tuned on the sources that calibrate it, which flatters it by about this factor.
_TUNING_ALLOWANCE = 1.1
# e is drawn from so many waves, with between so many radians in a spacing.
_WAVES, _WAVENUMBERS = 1536, (0.3, 200)
# In spacings: how far from a source a place is still inside the network, or still on the coast.
_INSIDE, _COAST = 2.0, 1.5
# A place is as remote as the least remote of so many sources makes it.
_NEAR = 8
# In km. A flat network is taken to span at least this range of heights.
_LEAST_RELIEF = 0.5
# However far out a place is, it gains at most this many times the variance between sources.
_MOST_EXTRA = 9


@dataclass(frozen=True)
class SurfaceErrors:
    """What withheld sources show of e.

    The ``scale`` turns the kriging variance into that of e, of which a share is ``lasting``.
    ``withheld_variance`` is the kriging variance of a typical source given the others, and
    ``spatial_variance`` is that between the sources at one step.
    """

    scale: ErrorScale
    withheld_variance: float
    lasting: float
    spatial_variance: float

    @classmethod
    def fit(
        cls,
        sources: Sources,
        covariance: Covariance,
        record: Record,
        seasons: np.ndarray,
        optimism: float = 1.0,
    ) -> "SurfaceErrors":
        """``seasons`` (step, season) are those of the record's steps. See also `Drift`."""
        probes = sources.probes
        values = record(probes)
        errors, predicted, spread = values - values.mean(), np.ones(len(probes)), values.var()
        if len(sources) > 1:
            errors, predicted = sources.withheld(covariance, record)
            spread = values.var(axis=1).mean()
        where = np.zeros(len(probes), int)
        scale = ErrorScale.fit(where, _TUNING_ALLOWANCE * optimism * errors**2, predicted, seasons)
        lasting = np.mean(errors.mean(axis=0) ** 2) / (np.mean(errors**2) or 1)
        return cls(scale, float(np.median(predicted)), min(float(lasting), 1), float(spread))


@dataclass(frozen=True)
class Surface:
    """``masked`` (cell, axis) are the positions where the field does not exist, such as land.

    A surface with a ``drift`` has the sources' ``covariates`` (source, column).
    """

    sources: Sources
    covariance: Covariance
    errors: SurfaceErrors
    masked: np.ndarray
    covariates: np.ndarray
    drift: Drift | None

    def withheld(self, record: Record) -> np.ndarray:
        """The errors (step, probe) of kriging some sources from the others."""
        if (drift := self.drift) is None:
            return self.sources.withheld(self.covariance, record)[0]
        rest = drift.taken_off(record, self.covariates)
        return np.sqrt(drift.optimism) * self.sources.withheld(self.covariance, rest)[0]

    def remoteness(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far finite places lie outside the sources' area, and outside their heights.

        The first counts in radii of that area, and the second in ranges of those heights.
        """
        sources, heights = self.sources, places[:, -1]
        # With several neighbours, nothing jumps where the nearest one changes.
        apart, nearest = sources.tree.query(places[:, :-1], range(1, min(len(sources), _NEAR) + 1))
        distinct, where = np.unique(nearest, return_inverse=True)
        # A lone outpost has a wide spacing, and does not vouch for all of it.
        spacing = np.minimum(sources.spacing_at(distinct), _INSIDE * sources.spacing)
        outside = (apart - _INSIDE * spacing[where.reshape(apart.shape)]).min(axis=1)
        radius, low, high = self._extent
        beyond = np.maximum(heights - high, low - heights).clip(0)
        return outside.clip(0) / radius, beyond / max(high - low, _LEAST_RELIEF)

    def has_value(self, places: np.ndarray) -> np.ndarray:
        """Which places are finite, and not in a masked cell. The field reaches into the first."""
        has_value = np.isfinite(places).all(axis=1)
        if not len(self.masked):
            return has_value
        sources, positions = self.sources, places[has_value, :-1]
        to_source, source = sources.tree.query(positions)
        to_masked, masked = self._masked_tree.query(positions)
        coast = np.flatnonzero(to_masked < to_source)
        gap = np.linalg.norm(
            sources.places[source[coast], :-1] - self.masked[masked[coast]], axis=1
        )
        reach = np.minimum(0.99 * gap, _COAST * sources.spacing)
        has_value[np.flatnonzero(has_value)[coast]] = to_source[coast] < reach
        return has_value

    def needed_for(self, places: np.ndarray) -> np.ndarray:
        """The sorted rows of the sources that count at these places."""
        sources, patches = self.sources, self.sources.neighbourhoods
        numbers = patches.weights(sources.locate(places[np.isfinite(places).all(axis=1)]))[0]
        near = np.union1d(patches.members[np.unique(numbers)], sources.lapse[0])
        return near if self.drift is None else np.union1d(near, self.drift.rows)

    def at(self, places: np.ndarray, columns: np.ndarray, covariates: np.ndarray) -> "Weights":
        """``columns`` tells where each source lies in the values that the weights will be given.

        Where a place's ``covariates`` (place, column) are NaN, it is like its surroundings.
        """
        sources, has_value = self.sources, self.has_value(places)
        places = places[has_value]
        matrix, variance = sources.weights(self.covariance, places)
        rise = np.where(variance > 0, places[:, -1] - matrix @ sources.places[:, -1], 0)
        trends = [Trend(columns[sources.lapse[0]], sources.lapse[1][None], rise[:, None])]
        offset, doubt = np.zeros((2, len(places)))
        if (drift := self.drift) is not None:
            rates = sources.lapse[1] @ self.covariates[sources.lapse[0]]
            excess = covariates[has_value] - matrix @ self.covariates - np.outer(rise, rates)
            doubt, excess = np.isnan(excess) @ drift.if_unknown, np.nan_to_num(excess)
            doubt += np.einsum("pc,pc->p", excess @ drift.error, excess)
            trends.append(Trend(columns[drift.rows], drift.weights, excess))
            offset = excess @ drift.constant
        is_used = np.zeros(len(sources), bool)
        is_used[matrix.indices] = True
        indices = (np.cumsum(is_used, dtype=np.int32) - 1)[matrix.indices]
        matrix = type(matrix)((matrix.data, indices, matrix.indptr), (len(places), is_used.sum()))
        if not sources.are_stations:
            # A grid is smoother than what lies between its cells, so no place there is known
            # better than a withheld cell would be.
            least = self.errors.withheld_variance
            variance = np.where(variance > 0, np.maximum(variance, least), 0)
        remoteness = np.hypot(*self.remoteness(places))
        return Weights(
            places,
            has_value,
            matrix,
            columns[is_used],
            tuple(each for each in trends if each.excess.any()),
            offset,
            variance,
            doubt + self.errors.spatial_variance * np.minimum(remoteness**2, _MOST_EXTRA),
            self,
            np.flatnonzero(is_used),
        )

    @cached_property
    def _extent(self) -> tuple[float, float, float]:
        places = self.sources.places
        radius = float(np.sqrt(places[:, :-1].var(axis=0).sum())) or 1.0
        return radius, float(places[:, -1].min()), float(places[:, -1].max())

    @cached_property
    def _masked_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.masked, balanced_tree=False)


class Trend(NamedTuple):
    """Slopes against the height or the covariates: ``weights`` (slope, column) on some values.

    ``excess`` (place, slope) is what a place has beyond its kriging, as z(x) - Σ wⱼ zⱼ.
    """

    columns: np.ndarray
    weights: np.ndarray
    excess: np.ndarray


@dataclass(frozen=True)
class Weights:
    """A `Surface` at the ``places`` that are marked by ``has_value`` among those asked for.

    The sparse ``matrix`` of the wⱼ acts on these ``columns`` of the values, and weighs the ``used``
    sources of the ``surface``. The ``trends`` add to that, and for a whole field also an
    ``offset``. The variance of e is the scaled ``kriging_variance``, plus an ``extra_variance`` for
    remote places and uncertain slopes. Results are (row, asked place), or NaN for no value.
    """

    places: np.ndarray
    has_value: np.ndarray
    matrix: Any
    columns: np.ndarray
    trends: tuple[Trend, ...]
    offset: np.ndarray
    kriging_variance: np.ndarray
    extra_variance: np.ndarray
    surface: Surface
    used: np.ndarray

    def field(self, values: np.ndarray) -> np.ndarray:
        """For the values (row, column) of the sources."""
        linear = self._linear(values)
        return self._spread(
            linear + self.offset.astype(linear.dtype) if self.offset.any() else linear
        )

    def departure(self, values: np.ndarray) -> np.ndarray:
        """For a difference between two fields, or a mode."""
        return self._spread(self._linear(values))

    def from_points(
        self, _: np.ndarray, seasons: np.ndarray, between: Between | None = None
    ) -> np.ndarray:
        """What points add to the `field`. The ``seasons`` are as for the `standard_error`."""
        if between is None:
            return np.zeros((len(seasons), len(self.has_value)))
        return self._spread(between.at(self.places, seasons[:, 0].astype(int)).mean[0])

    def standard_error(
        self, errors: np.ndarray, seasons: np.ndarray, between: Between | None = None
    ) -> np.ndarray:
        """From the sources' standard errors, and the variance of e.

        The ``seasons`` come behind a column that numbers the rows of the readings.
        """
        return self._spread(np.sqrt(self._passed_on(errors) + self._variance(seasons, between)))

    def deviations(
        self,
        deviations: np.ndarray,
        seasons: np.ndarray,
        keys: np.ndarray,
        between: Between | None = None,
    ) -> np.ndarray:
        """From the sources' errors, and a draw of e. ``keys`` (row, any) seed it, time last.

        e is a sum of waves less their kriging from the sources, so it vanishes towards these.
        Averaging the sources' errors smooths their detail away. What their square loses by that is
        added to the variance of e, as it is in the `standard_error`.
        """
        surface = self.surface
        sources, covariance = surface.sources, surface.covariance
        vectors, sizes = _spectrum(covariance, self.places.shape[1])
        amplitudes = _amplitudes(keys, len(sizes), surface.errors.lasting)
        places, known = (
            covariance.loadings(each).locations
            for each in (sources.locate(self.places), sources.locations.take(self.used))
        )
        averaged = self._linear(deviations)
        variance = self._variance(seasons, between) + (self._passed_on(deviations) - averaged**2)
        unseen = np.sqrt(np.maximum(variance, 0)).astype(deviations.dtype)
        for start in range(0, len(places), STRIP_CELLS):
            strip = slice(start, start + STRIP_CELLS)
            near = np.unique(self.matrix[strip].indices)
            kriged = self.matrix[strip][:, near] @ waves(vectors, known.take(near)).T
            features = sizes * (waves(vectors, places.take(strip)) - kriged.T)
            unseen[:, strip] *= amplitudes @ (features / (np.linalg.norm(features, axis=0) + 1e-30))
        return self._spread(averaged + unseen)

    def _passed_on(self, errors: np.ndarray) -> np.ndarray:
        """The variance that the sources' errors σ give a place, whose correlations are not known.

        Independent errors would give Σ wⱼ² σⱼ². Dividing that by any Σ wⱼ² below one also gives σ²
        for an error that all share. A slope with the weights l adds excess² Σ lⱼ² σⱼ².
        """
        weights = self.matrix.power(2)
        squares = (weights @ errors[:, self.columns].T ** 2).T / np.minimum(weights.sum(axis=1), 1)
        for columns, slopes, excess in self.trends:
            squares += errors[:, columns] ** 2 @ slopes.T**2 @ excess.T**2
        return squares

    def _linear(self, values: np.ndarray) -> np.ndarray:
        # Single-precision weights add up to one only roughly, which an offset would magnify.
        offset = values[:, self.columns[:1]].sum(axis=1)
        result = self.matrix @ (values[:, self.columns].T - offset)
        for columns, slopes, excess in self.trends:
            result += excess.astype(result.dtype) @ (slopes @ values[:, columns].T).astype(
                result.dtype
            )
        return (result + offset).T

    def _variance(self, seasons: np.ndarray, between: Between | None) -> np.ndarray:
        """That of e."""
        scale = self.surface.errors.scale.at(np.zeros(1, int), seasons[:, 1:]).astype(np.float32)
        variance = scale * self.kriging_variance.astype(np.float32) + self.extra_variance.astype(
            np.float32
        )
        if between is None:
            return variance
        rows, where = np.unique(seasons[:, 0].astype(int), return_inverse=True)
        return variance * between.at(self.places, rows, with_variance=True).left[where]

    def _spread(self, known: np.ndarray) -> np.ndarray:
        if self.has_value.all():
            return known
        result = np.full((len(known), len(self.has_value)), np.nan, known.dtype)
        result[:, self.has_value] = known
        return result


def _spectrum(covariance: Covariance, n_axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Vectors for `waves`, equally many in each octave, and each wave's size (2 × wave, 1).

    The spectrum of a Matérn taper is Student's t distribution. The shortest waves also stand for
    all beyond them, and for the nugget.
    """
    from scipy.special import betainc

    edges, squares = np.geomspace(*_WAVENUMBERS, _WAVES + 1), np.zeros(_WAVES)
    for term in (each for each in covariance.terms if each.loading == "spread"):
        freedom = 1 if term.is_rough else 3
        beyond = betainc(freedom / 2, (n_axes - 1) / 2, 1 / (1 + (edges * term.length) ** 2 / 3))
        squares -= term.share * np.diff(beyond)
        squares[-_WAVES // 8 :] += term.share * beyond[-1] / (_WAVES // 8)
    vectors = np.random.default_rng(0).standard_normal((_WAVES, n_axes))
    vectors *= (
        edges[1:, None] / np.linalg.norm(vectors[:, :-1], axis=1, keepdims=True) / (2 * np.pi)
    )
    return np.pad(vectors, [(0, 0), (0, 2)]), np.tile(np.sqrt(squares), 2).astype(np.float32)[
        :, None
    ]


def _amplitudes(keys: np.ndarray, count: int, lasting: float) -> np.ndarray:
    """Standard normal (row, wave). A share lasts, and the rest belongs to each row's time."""

    @cache
    def draw(*key: int) -> np.ndarray:
        return np.random.default_rng(key).standard_normal(count, np.float32)

    lasts, fresh = math.sqrt(lasting), math.sqrt(1 - lasting)
    return np.array(
        [lasts * draw(*key[:-1]) + fresh * draw.__wrapped__(*key, 1) for key in keys.tolist()]
    )
