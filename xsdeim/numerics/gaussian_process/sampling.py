"""Draw the process, and its error once it is kriged.

A term of the covariance is drawn as a sum of random waves (Rahimi and Recht, 2007):

    z(x, t) = √s Σⱼ wⱼ cos(kⱼ·x + φⱼ) bⱼ(t) L(x) aⱼ(t)ᵀ

The wave vectors k come from the spectrum of the taper, and each amplitude b is an autoregression
with the term's life. For a band of modes, a is a random stretch of a surrogate of the record,
whose lagged covariance is Γ. The kriging error is the draw less its kriging from the draw's own
observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from xsdeim.numerics.footprints import FIRST_FOOTPRINT, ranges
from xsdeim.numerics.gaussian_process.covariance import Covariance, Term, distinct_periods
from xsdeim.numerics.gaussian_process.loadings import Loadings
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.posterior import Posterior
from xsdeim.numerics.gaussian_process.solver import ROUNDING
from xsdeim.numerics.sizes import STRIP_VALUES
from xsdeim.numerics.steps import HORIZON, trailing_means

# The factors of a term share so many waves, and keep at least so many. With fewer, their sum would
# have heavier tails than a normal distribution, which a transform magnifies.
_WAVES, _FEWEST_WAVES = 64, 16


@dataclass(frozen=True)
class Draws:
    """Random fields that depend only on the ``seed``, the sample's number, the place and the time.

    The step zero has the time ``origin``. Every sample has its own wave vectors,
    so that the covariance between samples is exact however few they are.
    """

    seed: tuple[int, ...]
    origin: int

    def counts(self, covariance: Covariance) -> list[int]:
        """Each term's number of waves."""
        widths = (max(own.stop - own.start, 1) for own in covariance.columns)
        return [max(_FEWEST_WAVES, _WAVES // width) for width in widths]

    def errors(
        self, posterior: Posterior, targets: Locations, steps: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """Kriging errors (sample, step, target), in units of their standard deviation."""
        from scipy.sparse import csr_array

        covariance = posterior.covariance
        posterior = replace(posterior, is_counted=np.zeros_like(posterior.is_counted))
        every = posterior.observations
        near = np.flatnonzero(
            (posterior.last_uses >= steps.min()) & (posterior.first_uses <= steps.max())
        )
        own = every.take(near)
        distinct, columns = np.unique(own.locations, return_inverse=True)
        sums, cells, weights = own.footprints.entries(distinct)
        numbers, nodes = np.unique(cells, return_inverse=True)
        periods = distinct_periods(own.steps, own.spans)[0]
        times = np.unique(ranges(periods[:, 0] - periods[:, 1] + 1, periods[:, 1]))
        sources = posterior.locations.take(posterior.locations.rows_of(numbers))
        wanted, seen = (covariance.loadings(each, np.float32) for each in (targets, sources))
        if not (own.locations < FIRST_FOOTPRINT).all():
            seen = replace(seen, weights=csr_array((weights, (sums, nodes))))
        draws = np.empty((len(samples), len(steps), len(targets)), np.float32)
        values = np.zeros((len(samples), len(every)), np.float32)
        span = range(
            min(-HORIZON, times.min(initial=0)), max(steps.max(), times.max(initial=0)) + 1
        )
        n_waves = sum(self.counts(covariance))
        size = max(1, STRIP_VALUES // (2 * n_waves * max(len(span), len(wanted), len(numbers))))
        for batch in (slice(start, start + size) for start in range(0, len(samples), size)):
            fields = _Fields(self, covariance, samples[batch], targets.points.shape[1], span)
            draws[batch], observed = (
                fields.at(wanted, steps),
                seen.summed(fields.at(seen.nodes, times)),
            )
            noise = [rng.standard_normal(len(every), np.float32) for rng in fields.generators]
            values[batch] = np.sqrt(every.noise) * noise
            values[batch, near] += trailing_means(
                observed, np.searchsorted(times, own.steps), columns, own.spans
            )
        kriged = posterior.krige(targets, steps, values, with_variance=True, dtype=np.float32)
        # Where nothing is left, any error of unit size will do.
        is_left = kriged.left > ROUNDING
        draws -= kriged.mean * is_left
        draws /= np.sqrt(covariance.variance(wanted) * np.where(is_left, kriged.left, 1))
        return draws


class _Fields:
    """Draws of the process for some ``samples``, at any steps within a ``span``."""

    def __init__(
        self, draws: Draws, covariance: Covariance, samples: np.ndarray, n_axes: int, span: range
    ) -> None:
        self._covariance, self._origin, counts = covariance, draws.origin, draws.counts(covariance)
        self.generators = [np.random.default_rng([*draws.seed, n]) for n in samples.tolist()]
        # Calls that are close in time begin their amplitudes alike.
        self._first = (draws.origin + span.start) // (HORIZON // 2) * (HORIZON // 2)
        times = range(self._first, draws.origin + span.stop)
        persistence = np.repeat(
            [term.persistence(1) for term in covariance.terms], 2 * np.array(counts)
        )
        amplitudes = _autoregressions(self.generators, times, persistence)
        self._amplitudes = np.split(amplitudes, 2 * np.cumsum(counts)[:-1], axis=-1)
        # A wave needs numbers for its direction, scale, layer, label, stretches and signs.
        shapes = [
            (count, n_axes + 5 + 2 * (own.stop - own.start))
            for count, own in zip(counts, covariance.columns, strict=True)
        ]
        stops = np.cumsum([count * width for count, width in shapes])
        uniform = np.hsplit(
            np.array([rng.random(stops[-1]) for rng in self.generators]), stops[:-1]
        )
        self._waves, self._luck = [], []
        for term, own, shape in zip(covariance.terms, uniform, shapes, strict=True):
            of_waves, luck = np.split(own.reshape(-1, *shape), [n_axes + 3], axis=-1)
            self._waves.append(_wave_vectors(term, of_waves))
            self._luck.append(luck.reshape(len(samples), 2 * shape[0], -1))

    def at(self, loadings: Loadings, steps: np.ndarray) -> np.ndarray:
        """The values (sample, step, location)."""
        result = np.zeros((len(self.generators), len(steps), len(loadings)), np.float32)
        for number, columns in enumerate(self._covariance.columns):
            if not (factors := loadings.factors[:, columns]).any():
                continue
            series = self._series(number, self._origin + steps)
            turns = self._joining(number)
            width = max(1, STRIP_VALUES // series[:, 0].size)
            for rows in (slice(start, start + width) for start in range(0, len(factors), width)):
                own = waves(self._waves[number][0], loadings.locations.take(rows), turns)
                features = own[:, :, None] * np.ascontiguousarray(factors[rows].T)
                result[..., rows] += series @ features.reshape(len(series), series.shape[-1], -1)
        return result

    def _joining(self, number: int) -> np.ndarray | None:
        """A complex factor (sample, wave, layer) on one term's waves, which correlates the layers.

        The jth layer's wave has the independent phase 2π j λ. With R = BBᵀ for their correlation,
        the lth layer takes Σⱼ Bₗⱼ exp(2πi j λ) in place of its own.
        """
        term = self._covariance.terms[number]
        if (
            term.joins_layers
            or not term.length
            or not (joining := self._covariance.joining(term)).size
        ):
            return None
        variances, vectors = np.linalg.eigh(joining)
        root = vectors * np.sqrt(np.maximum(variances, 0)) @ vectors.T
        phases = np.exp(2j * np.pi * self._waves[number][0][..., -2:-1] * np.arange(len(root)))
        return np.insert(phases @ root / phases, len(root), 1, axis=-1).astype(np.complex64)

    def _series(self, number: int, times: np.ndarray) -> np.ndarray:
        """√s w b(t) a(t) for one term, as (sample, step, wave × factor)."""
        term, luck = self._covariance.terms[number], self._luck[number][:, None]
        weights = np.sqrt(term.share * np.tile(self._waves[number][1], 2))
        amplitudes = (self._amplitudes[number][:, times - self._first] * weights)[..., None]
        # Random signs make the factors independent, and leave the patterns still.
        factors = np.where(luck[..., 1:] < 0.5, -1.0, 1.0)
        if term.loading == "modes":
            series = self._covariance.patterns.surrogate[:, slice(*term.band)]
            moving = series[
                (times[:, None] + (luck[..., 0] * len(series)).astype(int)) % len(series)
            ]
            factors = (moving + np.sqrt(term.stillness) * factors) / np.sqrt(1 + term.stillness)
        return (amplitudes * factors).reshape(*amplitudes.shape[:2], -1).astype(np.float32)


def waves(
    vectors: np.ndarray, locations: Locations, by_layer: np.ndarray | None = None
) -> np.ndarray:
    """The cosines and then the sines (..., 2 × wave, location).

    The ``vectors`` (..., wave, axis) count turns along the position, the layer and the number.
    ``by_layer`` (..., wave, layer) is a complex factor, whose last entry serves further layers.
    """
    coordinates = np.column_stack([locations.points, locations.layers, locations.numbers])
    turns = (vectors.reshape(-1, vectors.shape[-1]) @ coordinates.T).reshape(
        *vectors.shape[:-1], -1
    )
    angles = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    if by_layer is None:
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=-2)
    joined = (np.cos(angles) + 1j * np.sin(angles)) * by_layer.take(
        locations.layers, -1, mode="clip"
    )
    return np.concatenate([joined.real, joined.imag], axis=-2)


def _wave_vectors(term: Term, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vectors for `waves` and each one's weight, from ``uniform`` numbers (sample, wave, any).

    The spectrum of a Matérn taper is Student's t distribution, so a wave vector is a normal one
    times the scale √(3 / χ²) / length. Short waves are rare, but they are all that is left between
    dense observations. So each wave stands for an interval of the quantiles of χ², whose edges are
    evenly spread cubes.
    """
    from scipy.special import gammainc, ndtri

    count = uniform.shape[1]
    directions, quantiles, labels = np.split(uniform, [-3, -2], axis=-1)
    # Random turns along a whole number make its values independent.
    labels = labels * [not term.joins_layers, not term.length]
    if not 0 < term.length < np.inf:
        return np.concatenate([0 * directions, labels], axis=-1), np.full(count, 1 / count)
    edges, scales = np.linspace(0, 1, count + 1) ** 3, np.geomspace(1e5, 0.3, 200)
    quantiles = edges[:-1, None] + quantiles * np.diff(edges)[:, None]
    scales = np.interp(quantiles, gammainc(0.5 if term.is_rough else 1.5, 1.5 / scales**2), scales)
    vectors = ndtri(directions.clip(1e-9)) * scales / (2 * np.pi * term.length)
    return np.concatenate([vectors, labels], axis=-1), np.diff(edges)


def _autoregressions(
    generators: Sequence[np.random.Generator], times: range, persistence: np.ndarray
) -> np.ndarray:
    """Series (sample, time, series) of unit variance, whose shocks belong to the time."""
    series = np.empty((len(generators), len(times), len(persistence)))
    for own, generator in zip(series, generators, strict=True):
        bits = np.random.PCG64(generator.integers(2**62)).advance(
            (times.start + 2**48) * len(persistence)
        )
        np.random.Generator(bits).random(out=own)
    # A sum of many waves is normal whatever the distribution of each.
    series -= 0.5
    series[:, 0] *= np.sqrt(12)
    series[:, 1:] *= np.sqrt(12 * (1 - persistence**2))
    for before, now in pairwise(series.swapaxes(0, 1)):
        now += persistence * before
    return series
