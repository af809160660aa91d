"""The covariance of the field between any two locations, at any two steps.

It is a sum of terms. Term k has a share sₖ, loadings Lₖ (location, factor), a taper ρ of the
distance d with the length ℓₖ, and a life τₖ:

    C(x, t; x', t') = Σₖ sₖ ρ(d / ℓₖ) exp(-|t' - t| / τₖ) Lₖ(x) Γₖ(t' - t) Lₖ(x')ᵀ

For a band of the record's modes, Γ is the lagged covariance of their coefficients, which lets
patterns travel. For every other term Γ is the identity. Each factor of the product is positive
definite, so C is too. The modes and the cycle join different levels and variables by themselves.
The other terms are multiplied by the correlation of the two layers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xsdeim.numerics.gaussian_process.loadings import Loadings
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.sizes import BLOCK_VALUES, CACHED_VALUES
from xsdeim.numerics.steps import HORIZON, MOST_SPAN

# The weakest modes fit their own snapshots, but say little more than how large the rest is.
WEAK_SHARE = 0.3
# An observed cell has at least this share of the mean variance in its layer.
LEAST_SHARE_OF_LAYER = 0.02
# Keeps a cell that never varied, such as water under ice, from making a matrix singular.
_LEAST_VARIANCE = 1e-10
# At this x, a taper has fallen below the rounding of single precision.
_FARTHEST = -25


@dataclass(frozen=True)
class Term:
    """One term of the covariance. Its ``loading`` is one of:

    - "modes": the ``band`` of the anomalies' principal components, from a first up to a stop;
    - "cycle": the shapes of the climatology's harmonics;
    - "spread": each location's standard deviation;
    - "residual": the standard deviation of what the strong modes leave out;
    - "level": the typical standard deviation in the location's layer;
    - "height": the last axis of the position, which gives a random lapse rate;
    - "shortfall": what a cell that hardly varied lacks of a least standard deviation. Such a cell
      may vary later, and its readings must not then be magnified.

    A ``length`` of zero makes a nugget, which each location has to itself, and an infinite one
    leaves the term untapered. The ``life`` counts steps.

    The weak modes of a short record change quickly within it, and new data fills them with slow
    changes too. So a band's Γ is mixed with the identity, which has the odds ``stillness``.
    """

    loading: Literal["modes", "cycle", "spread", "residual", "level", "height", "shortfall"]
    share: float
    length: float
    life: float
    band: tuple[int, int] = (0, 0)
    stillness: float = 0.0
    is_rough: bool = False

    @property
    def joins_layers(self) -> bool:
        return self.loading in ("modes", "cycle")

    @property
    def taper(self) -> tuple[float, bool, bool, bool]:
        """Equal for terms whose products are multiplied alike, by distance and by layer."""
        return self.length, self.is_rough, self.joins_layers, self.loading == "residual"

    def persistence(self, lag: int) -> float:
        """exp(-|lag| / life)."""
        return float(np.exp(-abs(lag) / self.life)) if self.life else float(lag == 0)


SHORTFALL = Term("shortfall", share=1.0, length=0.0, life=0.0)


class Lag(NamedTuple):
    """A mean over a ``span`` of steps ends so many ``steps`` after one over the ``own_span``."""

    steps: int
    span: int = 1
    own_span: int = 1


@dataclass(frozen=True)
class Patterns:
    """What a record gives the covariance.

    ``anomalies`` (mode, factor) are the principal components of the anomalies' coefficients,
    strongest first and scaled by their standard deviations. ``record`` (step, factor) has their
    series, each of unit variance. ``cycle`` (mode, factor) has the climatology's harmonics.
    """

    anomalies: np.ndarray
    cycle: np.ndarray
    record: np.ndarray

    @classmethod
    def of(cls, anomalies: np.ndarray, cycle: np.ndarray) -> "Patterns":
        """From the coefficients of the ``anomalies`` (step, mode)."""
        variances, vectors = np.linalg.eigh(anomalies.T @ anomalies / len(anomalies))
        kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
        vectors, spread = np.ascontiguousarray(vectors[:, kept]), np.sqrt(variances[kept])
        return cls(vectors * spread, cycle, anomalies @ vectors / spread)

    @classmethod
    def none(cls, n_modes: int = 0) -> "Patterns":
        return cls(np.empty((n_modes, 0)), np.empty((n_modes, 0)), np.empty((0, 0)))

    def lagged(self, band: tuple[int, int], lag: int) -> np.ndarray:
        """Γ(lag) = Σₜ aₜᵀ aₜ₊lag / n, for the n steps of a band a of the ``record``."""
        series = self.record[:, slice(*band)]
        if not lag:
            return np.eye(series.shape[1])
        if lag < 0:
            return self.lagged(band, -lag).T
        return series[: max(len(series) - lag, 0)].T @ series[lag:] / len(series)

    @cached_property
    def surrogate(self) -> np.ndarray:
        """A periodic series (step, factor) with the lagged covariance Γ, and nearly normal values.

        It is the ``record`` with random phases, which all factors share (Prichard and Theiler,
        1994). Γ treats the record as if zeros followed it, so it is padded with them first.
        """
        length = 2 * (len(self.record) // 2 + HORIZON) + 1
        spectrum = np.fft.rfft(self.record, length, axis=0)
        spectrum[1:] *= np.exp(2j * np.pi * np.random.default_rng(0).random((len(spectrum) - 1, 1)))
        return np.fft.irfft(spectrum, length, axis=0) * np.sqrt(length / len(self.record))


@dataclass(frozen=True)
class Covariance:
    """The covariance C. ``layer_variances`` has the record's mean variance in each layer.

    Distances count ``stretch`` times along a ``direction``. By default that is the last axis of a
    position, which suits a height.

    ``layer_correlations`` (2, layer, layer) are those of the anomalies in one column, and those of
    what the strong modes leave of them. A layer that they lack is independent of the others.
    """

    terms: tuple[Term, ...]
    patterns: Patterns
    layer_variances: np.ndarray
    stretch: float = 1.0
    layer_correlations: np.ndarray = field(default_factory=lambda: np.empty((2, 0, 0)))
    direction: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def columns(self) -> list[slice]:
        """Each term's columns of the `Loadings`."""
        patterns = self.patterns
        widths = [
            {
                "modes": patterns.anomalies[:, slice(*term.band)].shape[1],
                "cycle": patterns.cycle.shape[1],
            }.get(term.loading, 1)
            for term in self.terms
        ]
        stops = np.cumsum(widths).tolist()
        return [slice(stop - width, stop) for width, stop in zip(widths, stops, strict=True)]

    def loadings(self, locations: Locations, dtype: DTypeLike = float) -> Loadings:
        """Covariances that are computed from them have the same ``dtype``."""
        modes = locations.modes.astype(dtype, copy=False)
        modal = modes @ self.patterns.anomalies.astype(dtype)
        weak = modal[:, int((1 - WEAK_SHARE) * modal.shape[1]) :]
        variance = np.einsum("lf,lf->l", modal, modal) + locations.truncation + _LEAST_VARIANCE
        layers = np.minimum(locations.layers, len(self.layer_variances))
        of_the_layer = np.append(self.layer_variances, 0)[layers]
        single = {
            "spread": np.sqrt(variance),
            "residual": np.sqrt(np.einsum("lf,lf->l", weak, weak) + locations.truncation),
            "level": np.sqrt(of_the_layer),
            "height": locations.points[:, -1],
            "shortfall": np.sqrt(np.maximum(LEAST_SHARE_OF_LAYER * of_the_layer - variance, 0)),
        }
        factors = np.empty((len(locations), self.columns[-1].stop), dtype)
        for term, columns in zip(self.terms, self.columns, strict=True):
            if term.loading == "modes":
                factors[:, columns] = modal[:, slice(*term.band)]
            elif term.loading == "cycle":
                factors[:, columns] = modes @ self.patterns.cycle.astype(dtype)
            else:
                factors[:, columns.start] = single[term.loading]
        points = locations.points
        if self.stretch != 1:
            unit = self.unit_vector(points.shape[1])
            points = points + np.outer((self.stretch - 1) * points @ unit, unit)
        return Loadings(replace(locations.without_modes(), points=points), factors)

    def unit_vector(self, n_axes: int) -> np.ndarray:
        """The one along which distances are stretched."""
        return self.direction if self.direction.size else np.eye(n_axes)[-1]

    def variance(self, loadings: Loadings) -> np.ndarray:
        """The diagonal of C, with any `shortfall`."""
        if loadings.weights is not None or loadings.extents is not None:
            return np.diag(self.between(loadings, loadings))
        return self.autocovariance(loadings, 0)

    def autocovariance(self, loadings: Loadings, lag: int) -> np.ndarray:
        """The covariance (location) of each location with itself, so many steps later."""
        return np.einsum("lf,lf->l", loadings.factors, self.lagged(loadings.factors, lag))

    def shortfall(self, loadings: Loadings) -> np.ndarray:
        """The part of the variance that only guards against readings in quiet cells."""
        if SHORTFALL not in self.terms:
            return np.zeros(len(loadings))
        return loadings.factors[:, self.columns[self.terms.index(SHORTFALL)].start] ** 2

    def of(self, one: Locations, other: Locations) -> np.ndarray:
        """The matrix (one, other) at one step, for locations that are needed only once."""
        return self.between(self.loadings(one), self.loadings(other))

    def between(
        self,
        one: Loadings,
        other: Loadings,
        lags: int | np.ndarray = 0,
        spans: np.ndarray | None = None,
        own_span: int = 1,
    ) -> np.ndarray:
        """The matrix (one, other). Each of the ``other`` rows is its lag later.

        For means over time, the lags are those of the last steps. The ``other`` rows then cover
        their ``spans`` of steps, and the first ones the ``own_span``.
        """
        if not np.ndim(lags):
            return self.by_lag(one, other, [Lag(int(lags), 1, own_span)])[0]
        periods, which = distinct_periods(np.asarray(lags), 1 if spans is None else spans)
        other, rows = other.separated(which)
        lagged = np.empty_like(other.factors)
        for number, (lag, span) in enumerate(periods.tolist()):
            own = which[rows] == number
            lagged[own] = self._lagged(other.factors[own], Lag(lag, span, own_span))
        return self._summed(one, other, [lagged])[0]

    def by_lag(self, one: Loadings, other: Loadings, lags: Sequence[int | Lag]) -> np.ndarray:
        """The matrices (lag, one, other). They share the tapers, which are most of their cost."""
        whole = (lag if isinstance(lag, Lag) else Lag(lag) for lag in lags)
        return self._summed(one, other, [self._lagged(other.factors, lag) for lag in whole])

    def among(
        self, loadings: Loadings, steps: np.ndarray, spans: np.ndarray | None = None
    ) -> np.ndarray:
        """The symmetric matrix of some rows, each over its own span of steps up to its own step."""
        matrix = np.empty((len(steps), len(steps)))
        periods, which = distinct_periods(steps, 1 if spans is None else spans)
        for number, (step, span) in enumerate(periods.tolist()):
            now, until_now = np.flatnonzero(which == number), np.flatnonzero(which <= number)
            ends, lengths = periods[which[until_now]].T
            both = loadings.take(now), loadings.take(until_now)
            block = self.between(*both, ends - step, lengths, span)
            matrix[np.ix_(now, until_now)], matrix[np.ix_(until_now, now)] = block, block.T
        return matrix

    def lagged(self, factors: np.ndarray, lags: int | np.ndarray) -> np.ndarray:
        """sₖ exp(-|lag| / τₖ) Lₖ Γₖ(lag)ᵀ for all terms: C's product, but for the taper and L."""
        if not np.ndim(lags):
            return self._lagged(factors, Lag(int(lags)))
        result = np.empty_like(factors)
        for lag in np.unique(lags).tolist():
            result[lags == lag] = self._lagged(factors[lags == lag], Lag(lag))
        return result

    def joining(self, term: Term) -> np.ndarray:
        """The correlations (layer, layer) that multiply a term, unless it joins layers itself."""
        return self.layer_correlations[int(term.loading == "residual")]

    def of_layers(self, term: Term, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The `joining` of pairs of layers, whose arrays broadcast against each other."""
        if not (count := len(joining := self.joining(term))):
            return one == other
        padded = np.pad(joining, (0, 1))
        return np.where(one == other, 1, padded[np.minimum(one, count), np.minimum(other, count)])

    def _lagged(self, factors: np.ndarray, lag: Lag) -> np.ndarray:
        """Between two means over time, that is the mean over all pairs of their steps."""
        if lag == Lag(0):
            return factors * self._shares.astype(factors.dtype)
        first = lag.steps - lag.span + 1
        if lag.span == lag.own_span == 1:
            matrix = self._at_lag(first)
        else:
            shares = np.convolve(np.ones(lag.span), np.ones(lag.own_span)) / lag.span / lag.own_span
            parts = (share * self._at_lag(n) for n, share in enumerate(shares, first))
            matrix = sum(parts, np.zeros(()))
        return (factors @ matrix.T).astype(factors.dtype, copy=False)

    def _at_lag(self, lag: int) -> np.ndarray:
        """The block diagonal matrix (factor, factor) of all sₖ exp(-|lag| / τₖ) Γₖ(lag)."""
        if lag < 0:
            return self._at_lag(-lag).T
        if lag not in self._by_lag:
            matrix = np.diag(self._shares)
            for term, own in zip(self.terms, self.columns, strict=True):
                if term.loading == "modes":
                    moving = term.share * self.patterns.lagged(term.band, lag)
                    matrix[own, own] = (moving + term.stillness * matrix[own, own]) / (
                        1 + term.stillness
                    )
                matrix[own, own] *= term.persistence(lag)
            self._by_lag[lag] = matrix
        return self._by_lag[lag]

    def _summed(self, one: Loadings, other: Loadings, lagged: Sequence[np.ndarray]) -> np.ndarray:
        """The `_tapered_sums` of the nodes, with the weights of both sides applied."""
        if one.weights is other.weights is None:
            return self._tapered_sums(one, other, lagged)
        height = max(1, BLOCK_VALUES // (len(lagged) * len(other.factors)))
        strips = (one.nodes.take(slice(n, n + height)) for n in range(0, len(one.factors), height))
        parts = [other.summed(self._tapered_sums(each, other.nodes, lagged)) for each in strips]
        return one.summed(np.concatenate(parts, axis=1).swapaxes(1, 2)).swapaxes(1, 2)

    def _tapered_sums(
        self, one: Loadings, other: Loadings, lagged: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Σₖ ρₖ ∘ (Lₖ Mₖᵀ), for each of the other locations' `lagged` factors M."""
        ours, theirs = one.locations, other.locations
        totals = np.zeros((len(lagged), len(one), len(other)), one.factors.dtype)
        has_layers = ours.layers.any() or theirs.layers.any()
        height = max(32, CACHED_VALUES // max(len(other), 1))
        for rows in (slice(start, start + height) for start in range(0, len(one), height)):
            apart = distances(ours.points[rows], theirs.points).astype(totals.dtype, copy=False)
            extents, joined = _joint_extents(one, other, rows), {}
            for term, columns in self._runs:
                if not term.length:
                    continue
                tapers = _widened_taper(apart, term, extents) if term.length < np.inf else None
                if has_layers and not term.joins_layers:
                    if (kind := term.loading == "residual") not in joined:
                        pairs = ours.layers[rows, None], theirs.layers
                        joined[kind] = self.of_layers(term, *pairs).astype(totals.dtype)
                    tapers = joined[kind] if tapers is None else tapers * joined[kind]
                left = one.factors[rows, columns]
                # For a single factor, `np.dot` is several times faster than `np.matmul`.
                multiply = np.dot if left.shape[1] == 1 else np.matmul
                for total, right in zip(totals, lagged, strict=True):
                    product = multiply(left, right[:, columns].T)  # type: ignore[operator]
                    if tapers is not None:
                        product *= tapers
                    total[rows] += product
        row, column = ours.matches(theirs)
        # Over the several cells of a node, a nugget averages out.
        for side, extents in enumerate((one.extents, other.extents)):
            if extents is not None:
                is_cell = extents[(row, column)[side]] == 0
                row, column = row[is_cell], column[is_cell]
        for own in (columns for term, columns in self._runs if not term.length):
            for total, right in zip(totals, lagged, strict=True):
                total[row, column] += (one.factors[row, own] * right[column, own]).sum(axis=1)
        return totals

    @cached_property
    def _runs(self) -> list[tuple[Term, slice]]:
        """Consecutive terms that share a taper, as the first of them and all their columns."""
        pairs, runs = zip(self.terms, self.columns, strict=True), []
        for _, run in groupby(pairs, lambda pair: pair[0].taper):
            terms, columns = zip(*run, strict=True)
            if columns[-1].stop > columns[0].start:
                runs.append((terms[0], slice(columns[0].start, columns[-1].stop)))
        return runs

    @cached_property
    def _shares(self) -> np.ndarray:
        widths = [columns.stop - columns.start for columns in self.columns]
        return np.repeat([float(term.share) for term in self.terms], widths)

    @cached_property
    def _by_lag(self) -> dict[int, np.ndarray]:
        return {}


def distinct_periods(steps: np.ndarray, spans: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs (period, 2) of a step and a span, in order, and each row's among them."""
    codes, which = np.unique(steps.astype(int) * MOST_SPAN + spans - 1, return_inverse=True)
    return np.column_stack([codes // MOST_SPAN, codes % MOST_SPAN + 1]), which


def _joint_extents(one: Loadings, other: Loadings, rows: slice) -> np.ndarray | None:
    """For each pair of nodes, in a shape that broadcasts, the sum of their extents."""
    if one.extents is None:
        return other.extents
    return one.extents[rows, None] + (0 if other.extents is None else other.extents)


def _widened_taper(distance: np.ndarray, term: Term, extents: np.ndarray | None) -> np.ndarray:
    """Averaging over a node's cells makes a taper wider and lower, and keeps its integral.

    This is the covariance of Paciorek and Schervish (2006), and so stays positive definite. The
    amount lies between those that would match the taper's peak and its second moment.
    """
    if extents is None:
        return taper(distance, term.length, term.is_rough)
    height = (1 / (1 + extents / term.length**2)).astype(distance.dtype)
    widened = taper(distance, term.length / np.sqrt(height), term.is_rough)
    return np.multiply(widened, height, out=widened)


def distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(one, other)


def taper(distance: np.ndarray, length: np.ndarray | float, is_rough: bool = False) -> np.ndarray:
    """The Matérn function of smoothness 3/2, (1 + x) exp(-x), at x = √3 distance / length.

    A rough taper is exp(-x), of smoothness 1/2. Both are positive definite in any dimension.
    """
    scaled = distance * np.asarray(-np.sqrt(3) / length, distance.dtype)
    if scaled.dtype == np.float32:
        # Arithmetic on values that underflow is many times slower.
        np.clip(scaled, _FARTHEST, 0, out=scaled)
    decay = np.exp(scaled)
    if not is_rough:
        decay *= np.subtract(1, scaled, out=scaled)
    return decay
