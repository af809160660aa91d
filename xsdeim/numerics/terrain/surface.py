"""A layer of the field as a function of place and height.

    u(x) = Σⱼ wⱼ(x) (uⱼ - γ zⱼ) + γ z(x) + e(x)

The uⱼ are the layer's cells or stations, at the heights zⱼ. γ is the step's lapse rate over all of
them, and the kriging weights w follow how it changes from place to place. All but e is linear in
the uⱼ, so their posterior gives that at any place. e is what the sources cannot show.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale, in_seasons, ratios_at
from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.terrain.kernel import Kernel, waves
from xsdeim.numerics.terrain.sources import Record, Sources

N_WAVES = 48
# So many sources are withheld to calibrate the error bars.
_PROBES = 512
# The kernel was tuned on the same sources, which flatters it by about this factor.
_TUNING_ALLOWANCE = 1.1
# In spacings: how far from a source a place is still inside the network, or still on the coast.
_INSIDE, _COAST = 2.0, 1.5
_NEAR = 8
# In km. A flat network is taken to span at least this range of heights.
_LEAST_RELIEF = 0.5
# However far out a place is, it gains at most this many times the variance between sources.
_MOST_EXTRA = 9


@dataclass(frozen=True)
class Surface:
    """``error_scale`` turns the kriging variance into that of e, of which a share is ``lasting``.

    ``withheld_variance`` is the kriging variance of a typical source given the others, and
    ``spatial_variance`` is that between the sources at one step. ``masked`` (cell, axis) are the
    horizontal positions where the field does not exist, such as land.
    """

    sources: Sources
    kernel: Kernel
    error_scale: ErrorScale
    withheld_variance: float
    lasting: float
    spatial_variance: float
    masked: np.ndarray

    @classmethod
    def fit(
        cls, sources: Sources, record: Record, seasons: np.ndarray, masked: np.ndarray
    ) -> "Surface":
        """``seasons`` (step, season) are those of the record's steps."""
        kernel, probes = sources.tune(record), sources.sample(_PROBES)
        values = record(probes)
        errors, predicted, spread = values - values.mean(), np.ones(len(probes)), values.var()
        if len(sources) > 1:
            errors, predicted = sources.withheld(kernel, record, probes)
            spread = values.var(axis=1).mean()
        where = _as_locations(sources.places[probes])
        scale = ErrorScale.fit(where, _TUNING_ALLOWANCE * errors**2, predicted, seasons)
        lasting = np.mean(errors.mean(axis=0) ** 2) / (np.mean(errors**2) or 1)
        return cls(
            sources,
            kernel,
            scale,
            float(np.median(predicted)),
            min(float(lasting), 1),
            float(spread),
            masked,
        )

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
        positions = places[np.isfinite(places).all(axis=1), :-1]
        centres = np.unique(self.sources.patches_at(positions)[0])
        return np.union1d(self.sources.members(centres), self.sources.lapse[0])

    def at(self, places: np.ndarray, columns: np.ndarray) -> "Weights":
        """``columns`` tells where each source lies in the values that the weights will be given."""
        sources, has_value = self.sources, self.has_value(places)
        places = places[has_value]
        matrix, variance = sources.weights(self.kernel, places)
        rise = np.where(variance > 0, places[:, -1] - matrix @ sources.places[:, -1], 0)
        is_used = np.zeros(len(sources), bool)
        is_used[matrix.indices] = True
        indices = (np.cumsum(is_used, dtype=np.int32) - 1)[matrix.indices]
        matrix = type(matrix)((matrix.data, indices, matrix.indptr), (len(places), is_used.sum()))
        if not sources.are_stations:
            # A grid is smoother than what lies between its cells, so no place there is known
            # better than a withheld cell would be.
            variance = np.where(variance > 0, np.maximum(variance, self.withheld_variance), 0)
        remoteness = np.hypot(*self.remoteness(places))
        return Weights(
            places,
            has_value,
            matrix,
            columns[is_used],
            (columns[sources.lapse[0]], sources.lapse[1]),
            rise,
            variance,
            self.spatial_variance * np.minimum(remoteness**2, _MOST_EXTRA),
            self.error_scale,
            replace(self.kernel, length=sources.spacing / 2, roughness=1),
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


@dataclass(frozen=True)
class Weights:
    """A `Surface` at the ``places`` that are marked by ``has_value`` among those asked for.

    The sparse ``matrix`` of the wⱼ acts on these ``columns`` of the values, and the ``lapse`` is
    as in `Sources`. ``rise`` is z(x) - Σ wⱼ zⱼ. The variance of e is the scaled
    ``kriging_variance`` plus an ``extra_variance`` for remote places, and e is correlated as by the
    ``error_kernel``. Results are (row, asked place), and NaN where there is no value.
    """

    places: np.ndarray
    has_value: np.ndarray
    matrix: Any
    columns: np.ndarray
    lapse: tuple[np.ndarray, np.ndarray]
    rise: np.ndarray
    kriging_variance: np.ndarray
    extra_variance: np.ndarray
    error_scale: ErrorScale
    error_kernel: Kernel

    def field(self, values: np.ndarray) -> np.ndarray:
        """For the values (row, column) of the sources."""
        return self._spread(self._linear(values))

    def standard_error(self, errors: np.ndarray, seasons: np.ndarray) -> np.ndarray:
        """From the sources' standard errors, which add up as those of close neighbours do."""
        of_sources = self.matrix @ errors[:, self.columns].T
        return self._spread(np.sqrt(of_sources.T**2 + self._variance(seasons, errors.dtype)))

    def deviations(
        self, deviations: np.ndarray, seasons: np.ndarray, amplitudes: np.ndarray
    ) -> np.ndarray:
        """From the sources' errors, and standard normal ``amplitudes`` (row, wave) for e."""
        rng, n_axes = np.random.default_rng(0), self.places.shape[1]
        features = waves(self.places, self.error_kernel.frequencies(n_axes, N_WAVES, rng))
        unseen = amplitudes @ features.astype(amplitudes.dtype)
        unseen *= np.sqrt(self._variance(seasons, amplitudes.dtype))
        return self._spread(self._linear(deviations) + unseen)

    def _linear(self, values: np.ndarray) -> np.ndarray:
        # Single-precision weights add up to one only roughly, which an offset would magnify.
        offset = values[:, self.columns[:1]].sum(axis=1)
        result = self.matrix @ (values[:, self.columns].T - offset)
        if self.rise.any():
            rates = values[:, self.lapse[0]] @ self.lapse[1]
            result += np.outer(self.rise.astype(result.dtype), rates.astype(result.dtype))
        return (result + offset).T

    def _variance(self, seasons: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The first column of the ``seasons`` is padding."""
        distinct, where = np.unique(np.nan_to_num(seasons), axis=0, return_inverse=True)
        n_seasons = len(self._scaled_variance) // 2
        variance = (
            in_seasons(self._scaled_variance, distinct[:, 1 : 1 + n_seasons]) + self.extra_variance
        )
        return variance.astype(dtype)[where.ravel()]

    @cached_property
    def _scaled_variance(self) -> np.ndarray:
        return ratios_at(_as_locations(self.places), [self.error_scale])[0] * self.kriging_variance

    def _spread(self, known: np.ndarray) -> np.ndarray:
        if self.has_value.all():
            return known
        result = np.full((len(known), len(self.has_value)), np.nan, known.dtype)
        result[:, self.has_value] = known
        return result


def _as_locations(places: np.ndarray) -> Locations:
    """Only their horizontal positions matter to an `ErrorScale`."""
    zeros = np.zeros(len(places), int)
    return Locations(np.empty((len(places), 0)), zeros, places[:, :-1], zeros, zeros)
