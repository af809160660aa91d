"""How far to believe a background that has no archive, judged from the innovations so far.

Let y be the observations and b the background, both less what was expected without it. Then

    y = w b + v b̄ + c + r,   with r distributed as N(0, Σ) up to a factor, and Σ = HCHᵀ + R.

b̄ is the mean of b in each cell over the earlier steps. It holds the pattern of the background's
bias, such as that from a smooth orography, and c is a bias that all cells share. The weights w, v
and c follow by recursive generalised least squares, with forgetting, from a start at which the
background is believed.

The norm of Σ⁻¹ judges the background by what it adds to the neighbouring observations. Far from all
of them it has to stand alone, and there the plain norm is the right judge. So the two norms are
mixed by the share of the grid that is that far. Else a cluster of gauges would flatten the storms
that a radar sees outside it.

The analysis then works on r, whose variance is some factor of that of y. It has two values, since a
background may know the large scales better than the small ones: one between observations, and one
where there are none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.gaussian_process.solver import Solver
from xsdeim.numerics.instruments.screening import find_outliers

# The past counts less by this factor at each step that has observations.
_MEMORY = 0.99
# The observations of one step are not independent, and count as this many at most.
_MOST_INDEPENDENT = 20
# Of a step with more observations, so many clusters of so many neighbours are judged.
_CLUSTERS, _CLUSTER_SIZE = 8, 16
# Of the variance. Without it, the finest detail of dense observations would decide alone.
_NUGGET = 0.02
# The starts of the factors and of b̄ count as so many observations.
START_COUNT = 3.0
# The start for w, v and c, and how many observations each counts as.
_START, _START_COUNTS = np.array([1.0, 0.0, 0.0]), np.array([3.0, 10.0, 0.3])
# A background may be too smooth, and then deserves a weight above one.
_MOST_WEIGHT = 1.5
# A place is far from the observations beyond so many times their usual spacing.
_FAR = 2.0
# The factors start at one, and never fall below this.
_LEAST_FACTOR = 0.01
# For each of three norms, the products (4, 4) of b, b̄, 1 and y, and what noise adds to the last.
_MOMENTS_SHAPE = (3, 17)


@dataclass(frozen=True)
class BackgroundStatistics:
    """What a stream remembers of its background.

    ``moments`` (field, norm, moment) are those of `weigh`. ``totals`` (2, cell) are the sum of b
    over the steps so far, and their number.
    """

    moments: np.ndarray
    totals: np.ndarray

    @classmethod
    def blank(cls, n_fields: int, n_cells: int) -> "BackgroundStatistics":
        return cls(np.zeros((n_fields, *_MOMENTS_SHAPE)), np.zeros((2, n_cells)))

    def for_cells(self, n_cells: int) -> "BackgroundStatistics":
        """A copy. A model of stations alone may have gained cells since."""
        missing = n_cells - self.totals.shape[1]
        return BackgroundStatistics(
            self.moments.copy(), np.pad(self.totals, [(0, 0), (0, missing)])
        )


@dataclass(frozen=True)
class Verdict:
    """The ``weights`` (step, 3) w, v and c, the ``factor`` (step), and the last ``moments``."""

    weights: np.ndarray
    factor: np.ndarray
    moments: np.ndarray


def weigh(
    observed: Observations,
    background: np.ndarray,
    locations: Locations,
    probes: np.ndarray,
    covariance: Covariance,
    moments: np.ndarray,
    n_steps: int,
    tolerance: float = 1.0,
) -> Verdict:
    """``background`` (observation, 2) has b and b̄. The ``locations`` are sorted by number.

    The ``probes`` (probe, axis) are positions that stand in for the grid. The ``tolerance`` widens
    the screening of the observations.
    """
    weights, factors = np.empty((n_steps, len(_START))), np.empty(n_steps)
    numbers, precision = np.empty(0), np.empty((0, 0))
    for step, (rows, remote) in enumerate(_judged_rows(observed, locations, probes, n_steps)):
        if len(rows):
            now = observed.take(rows)
            if not np.array_equal(now.locations, numbers):
                numbers, where = now.locations, locations.take(locations.rows_of(now.locations))
                among = covariance.of(where, where)
            precision = Solver.with_noise(among, now.noise + _NUGGET * np.diag(among)).precision
            columns = np.column_stack([background[rows], np.ones(len(rows)), now.values])
            # A fault must not speak against the background.
            residuals, ones = columns @ np.append(-_weights(moments), 1), columns[:, 2]
            good = ~find_outliers(residuals, precision, tolerance * ones, ones < 0)[0]
            own = among[np.ix_(good, good)], now.noise[good]
            moments = _MEMORY * moments + _moments_of(columns[good], *own, remote)
        weights[step] = _weights(moments)
        factors[step] = _factor(moments[1 if len(rows) else 2], weights[step])
    return Verdict(weights, factors, moments)


def _judged_rows(
    observed: Observations, locations: Locations, probes: np.ndarray, n_steps: int
) -> Iterator[tuple[np.ndarray, float]]:
    """Each step's rows, and the share of the probes that are far from its observations.

    Clusters keep the spacing of a dense network, which a random sample would not.
    """
    from scipy.spatial import KDTree

    starts = np.searchsorted(observed.steps, np.arange(1, n_steps))
    for rows in np.split(np.arange(len(observed)), starts):
        if len(rows) < 2:
            yield rows, 1.0
            continue
        tree = KDTree(locations.points[locations.rows_of(observed.locations[rows])])
        chosen = np.arange(len(rows))
        if len(rows) > _CLUSTERS * _CLUSTER_SIZE:
            firsts = np.linspace(0, len(rows) - _CLUSTER_SIZE, _CLUSTERS).astype(int)
            chosen = tree.indices[firsts[:, None] + np.arange(_CLUSTER_SIZE)].ravel()
        spacing = tree.query(tree.data[chosen], [2])[0].mean()
        yield rows[chosen], float(np.mean(tree.query(probes)[0] > _FAR * spacing))


def _moments_of(
    columns: np.ndarray, among: np.ndarray, noise: np.ndarray, remote: float
) -> np.ndarray:
    """In the mixed norm, in that of the leave-one-out errors, and in that of the plain values."""
    precision = Solver.with_noise(among, noise + _NUGGET * np.diag(among)).precision
    withholding = precision / np.sqrt(np.diag(precision))
    plain = np.diag(1 / (np.diag(among) + noise))
    norms = (1 - remote) * precision + remote * plain, withholding @ withholding.T, plain
    moments = [np.append(columns.T @ norm @ columns, np.diag(norm) @ noise) for norm in norms]
    return np.array(moments) * min(1, _MOST_INDEPENDENT / max(len(noise), 1))


def _weights(moments: np.ndarray) -> np.ndarray:
    """If w has to be clipped, the others are the best for its clipped value."""
    products = moments[0, :-1].reshape(4, 4)
    normal = products[:-1, :-1] + np.diag(_START_COUNTS)
    right = products[:-1, -1] + _START_COUNTS * _START
    weight = np.clip(np.linalg.solve(normal, right)[0], 0, _MOST_WEIGHT)
    return np.append(weight, np.linalg.solve(normal[1:, 1:], right[1:] - normal[1:, 0] * weight))


def _factor(moments: np.ndarray, weights: np.ndarray) -> float:
    """The mean square of r over that of y, both without the noise."""
    products, noise, mixing = moments[:-1].reshape(4, 4), moments[-1], np.append(-weights, 1)
    after, before = np.maximum([mixing @ products @ mixing - noise, products[-1, -1] - noise], 0)
    return float(max((after + START_COUNT) / (before + START_COUNT), _LEAST_FACTOR))
