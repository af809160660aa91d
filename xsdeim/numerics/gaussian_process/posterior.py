"""Simple kriging in space and time, from any observations to any locations.

    mean = C Hᵀ (H C Hᵀ + R)⁻¹ y,    variance = C - C Hᵀ (H C Hᵀ + R)⁻¹ H C

Each step is kriged from the observations around it, and needs the result of no other step. So any
block of steps and locations can be computed on its own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xsdeim.numerics.footprints import FIRST_FOOTPRINT, Footprints
from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.loadings import Loadings
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.lookup import Lookup, Nodes
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.gaussian_process.selection import is_one_patch, patches
from xsdeim.numerics.gaussian_process.solver import JITTER, Solver
from xsdeim.numerics.sizes import BLOCK_VALUES, STRIP_CELLS
from xsdeim.numerics.steps import HORIZON, fading

# A batch has at most so many steps.
_BATCH_STEPS = 48
# The footprints of a patch have at most so many nodes, and a field at most so many covariances
# between a cell and a node. Beyond either, neighbouring cells of a footprint become one node.
_MOST_NODES, _MOST_PAIRS = 2**11, 2**28


@dataclass(frozen=True)
class Kriged:
    """The ``mean`` (series, step, target), and the share (step, target) of variance ``left``."""

    mean: np.ndarray
    left: np.ndarray


@dataclass
class _System:
    """The steps of a patch whose observations lie alike around them, and so share one solver.

    ``locations``, ``lags`` and ``spans`` are those of the observations, as seen from the first
    such ``step``. ``targets`` are the rows of those that it serves, or None for all. ``steps``
    index the result, and ``rows`` has the rows of the observations for each of them.
    """

    step: int
    locations: np.ndarray
    lags: np.ndarray
    spans: np.ndarray
    noise: np.ndarray
    n_counted: int
    targets: np.ndarray | None
    shares: np.ndarray | float
    steps: list[int] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)

    def key(self) -> tuple[Any, ...]:
        arrays = [self.locations, self.lags, self.spans, self.noise, self.targets, self.shares]
        return self.n_counted, *(b"" if a is None else np.asarray(a).tobytes() for a in arrays)


@dataclass(frozen=True)
class Posterior:
    """The process with this ``covariance``, given ``observations`` that are sorted by step.

    The ``locations`` are sorted by number, and hold all that the observations weigh. An observation
    serves the steps from its entry in ``first_uses`` to that in ``last_uses``. The grid has
    ``n_cells``, which decides how finely large footprints are resolved.

    ``is_counted`` marks the observations that an earlier estimate has already taken in. The process
    is then that estimate's error, and their values are zero. They keep the correction from undoing
    them, and the variance that is left is a share of what they alone leave.

    An observation that was not compared with that estimate has its entry in ``anomalies``, and so
    have the counted ones. It is compared with its kriging from these. All other entries are NaN.
    """

    covariance: Covariance
    locations: Locations
    observations: Observations
    first_uses: np.ndarray
    last_uses: np.ndarray
    is_counted: np.ndarray
    anomalies: np.ndarray | None = None
    n_cells: int = 1

    def pool(self, step: int) -> np.ndarray:
        """The rows of the observations that may serve a step."""
        edges = step - HORIZON, step + HORIZON + self._longest_span
        near = slice(*np.searchsorted(self.observations.steps, edges).tolist())
        is_usable = (self.first_uses[near] <= step) & (step <= self.last_uses[near])
        return near.start + np.flatnonzero(is_usable)

    def krige(
        self,
        targets: Locations,
        steps: np.ndarray,
        values: np.ndarray | None = None,
        *,
        with_variance: bool = False,
        dtype: DTypeLike = float,
    ) -> Kriged:
        """From the observations' own values, or from other ``values`` (series, observation).

        A ``dtype`` of single precision is faster, and is used where rounding allows.
        """
        values = self.observations.values[None] if values is None else values
        shape = len(steps), len(targets)
        result = Kriged(
            np.zeros((len(values), *shape), dtype), np.ones(shape if with_variance else 0)
        )
        n_batches = -(-len(steps) // min(_BATCH_STEPS, 1 + BLOCK_VALUES // (1 + len(targets))))
        for batch in np.array_split(np.arange(len(steps)), n_batches) if len(targets) else ():
            by_patch: dict[Any, dict[Any, _System]] = defaultdict(dict)
            pools = [self.pool(step) for step in steps[batch]]
            known = [self._known(targets, *each) for each in zip(pools, steps[batch], strict=True)]
            for index, pool, (rows, _) in zip(batch.tolist(), pools, known, strict=True):
                for key, own, system in self._systems(targets, pool, steps[index], rows):
                    alike = by_patch[key, self._halvings(system.locations)]
                    system = alike.setdefault(system.key(), system)
                    system.steps.append(index)
                    system.rows.append(own)
            for systems in by_patch.values():
                self._solve(list(systems.values()), targets, values, result)
            for index, pool, exact in zip(batch.tolist(), pools, known, strict=True):
                self._finish(result, index, steps[index], pool, exact, values)
        return result

    def spread_of_sum(
        self, cells: Locations, weights: np.ndarray, steps: np.ndarray
    ) -> np.ndarray | None:
        """For each step, the standard deviation of Σ w u over the sum of |w| times those of u.

        That tells how far the errors in some ``cells``, which are sorted by number, cancel. It is
        None if the observations need several patches.
        """
        if not all(is_one_patch(self._lags(self.pool(step), step)) for step in steps):
            return None
        if len(cells) == 1:
            return np.ones(len(steps))
        footprint, number = Footprints.of((np.zeros(len(cells), int), cells.numbers, weights), 1)
        known = Locations.concatenated([self.locations, cells])
        footprints = Footprints.joined([self.observations.footprints, footprint])
        whole = replace(
            self,
            locations=known.take(np.unique(known.numbers, return_index=True)[1]),
            observations=replace(self.observations, footprints=footprints),
            is_counted=np.zeros_like(self.is_counted),
        )

        def spread(targets: Locations) -> np.ndarray:
            left = whole.krige(targets, steps, with_variance=True).left
            return np.sqrt(left * self.covariance.variance(whole._of_targets(targets, float)))

        centres = whole._centres[0]
        target = centres.take(centres.rows_of(number))
        return spread(target)[:, 0] / (spread(cells) @ np.abs(weights))

    def innovations(self, rows: np.ndarray, solver: Solver, values: np.ndarray) -> np.ndarray:
        """The ``values`` (series, row) that a ``solver`` of some observations weighs."""
        if self.anomalies is None:
            return values
        anomalies, is_counted = self.anomalies[rows], self.is_counted[rows]
        counted, others = (~np.isnan(anomalies) & each for each in (is_counted, ~is_counted))
        if not (counted.any() and others.any()):
            return values
        with_counted = solver.covariance[counted]
        weights = Solver(with_counted[:, counted]).solve(anomalies[None, counted])
        return values - others * (weights @ with_counted)

    def solvers(
        self, step: int, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Solver]]:
        """For the leave-one-out errors of some observations, the patches that speak for them.

        Each comes as the ``rows`` that it speaks for, all its rows, and their solver.
        """
        pool, judged = self.pool(step), self._observed(rows)
        found = list(self._patches(pool, step, judged.points))
        shares = np.zeros((2, len(rows)))
        for number, (*_, served, share) in enumerate(found):
            served = np.arange(len(rows)) if served is None else served
            is_larger = share > shares[0, served]
            shares[0, served[is_larger]] = np.broadcast_to(share, served.shape)[is_larger]
            shares[1, served[is_larger]] = number
        for number, (_, members, *_) in enumerate(found):
            if len(own := rows[shares[1] == number]):
                members = np.union1d(pool[members], own)
                system = self._system(members, step, None, 1.0)
                yield own, members, self._factorised([system])[2][0]

    def _known(self, targets: Locations, pool: np.ndarray, step: int) -> tuple[np.ndarray, ...]:
        """The targets that are observed exactly at a step, and the rows that observe them."""
        rows = pool[self._is_exact[pool] & (self.observations.steps[pool] == step)]
        own, others = targets.matches(self._observed(rows))
        return own, rows[others]

    def _systems(
        self, targets: Locations, pool: np.ndarray, step: int, known: np.ndarray
    ) -> Iterator[tuple[Any, np.ndarray, _System]]:
        """Each patch's key, its rows with the counted ones first, and its system."""
        wanted = np.delete(np.arange(len(targets)), known)
        if self.is_counted[pool].all() or not len(wanted):
            return
        found = self._patches(pool, step, targets.points[wanted])
        for key, members, served, shares in found:
            rows = pool[members]
            if not self.is_counted[rows].all():
                rows = rows[np.argsort(~self.is_counted[rows], kind="stable")]
                served = None if served is None else wanted[served]
                yield key, rows, self._system(rows, step, served, shares)

    def _system(self, rows: np.ndarray, step: int, *served: Any) -> _System:
        own, n_counted = self.observations.take(rows), int(self.is_counted[rows].sum())
        where = own.locations, own.steps - step, own.spans
        return _System(step, *where, own.noise, n_counted, *served)

    def _patches(self, pool: np.ndarray, step: int, targets: np.ndarray) -> Iterator[Any]:
        (centres, reach), numbers = self._centres, self.observations.locations[pool]
        observed = centres.take(rows := centres.rows_of(numbers))
        # A mean over time does not stand in for a single step at its place, nor the reverse.
        is_mean = self.observations.spans[pool] > 1
        observed = replace(observed, numbers=numbers + is_mean * (FIRST_FOOTPRINT // 2))
        return patches(observed, reach[rows], self._lags(pool, step), targets)

    def _halvings(self, numbers: np.ndarray) -> int | None:
        """How often the footprints among some locations are halved, or None to keep all cells."""
        if not len(sums := np.unique(numbers[numbers >= FIRST_FOOTPRINT])):
            return None
        footprints, most = (
            self.observations.footprints,
            min(_MOST_NODES, _MOST_PAIRS // self.n_cells),
        )
        if len(footprints.cells_of(sums)) <= most:
            return None
        return int(np.log2(max(most / len(sums), 1)))

    def _loadings(self, numbers: np.ndarray, halvings: int | None) -> Loadings:
        """Those of some distinct cells and footprints, in order."""
        from scipy.sparse import csr_array

        rows, cells, weights = self.observations.footprints.entries(numbers)
        cells, columns = np.unique(cells, return_inverse=True)
        loadings = self.covariance.loadings(self.locations.take(self.locations.rows_of(cells)))
        if numbers[-1] < FIRST_FOOTPRINT:
            return loadings
        loadings = replace(loadings, weights=csr_array((weights, (rows, columns))))
        return loadings if halvings is None else loadings.coarsened(halvings)

    def _of_targets(self, targets: Locations, dtype: DTypeLike) -> Loadings:
        if targets.numbers[-1] < FIRST_FOOTPRINT:
            return self.covariance.loadings(targets, dtype)
        return self._loadings(targets.numbers, self._halvings(targets.numbers))

    def _factorised(self, systems: Sequence[_System]) -> tuple[Loadings, list[Nodes], list[Solver]]:
        """The loadings of all the systems' locations, and each one's nodes and solver."""
        numbers = np.unique(np.concatenate([system.locations for system in systems]))
        sources = self._loadings(numbers, self._halvings(systems[0].locations))
        nodes = [
            Nodes(np.searchsorted(numbers, each.locations), each.lags, each.spans)
            for each in systems
        ]
        matrices = Lookup(self.covariance, sources).among(nodes, [each.step for each in systems])
        solvers = [
            Solver.with_noise(matrix, system.noise)
            for system, matrix in zip(systems, matrices, strict=True)
        ]
        return sources, nodes, solvers

    def _solve(
        self, systems: Sequence[_System], targets: Locations, values: np.ndarray, result: Kriged
    ) -> None:
        """Krige the targets of one patch, and add that to the result with its blending weights."""
        sources, nodes, solvers = self._factorised(systems)
        weights = []
        for system, solver in zip(systems, solvers, strict=True):
            by_step = [self.innovations(own, solver, values[:, own]) for own in system.rows]
            weights.append(
                solver.solve(np.hstack(by_step, dtype=float).reshape(-1, len(system.noise)))
            )
        is_single = all(solver.suits_single_precision for solver in solvers)
        dtype = result.mean.dtype if is_single else np.dtype(float)
        sources = replace(sources, factors=sources.factors.astype(dtype))
        served = [np.arange(len(targets)) if s.targets is None else s.targets for s in systems]
        wanted = np.unique(np.concatenate(served)) if len(served[0]) < len(targets) else served[0]
        for strip in np.array_split(wanted, -(-len(wanted) // STRIP_CELLS)):
            loadings = self._of_targets(targets.take(strip), dtype)
            prior = self.covariance.variance(loadings)
            parts = [slice(*np.searchsorted(own, [strip[0], strip[-1] + 1])) for own in served]
            rows = [np.searchsorted(strip, own[p]) for own, p in zip(served, parts, strict=True)]
            crosses = Lookup(self.covariance, sources).towards(loadings, rows, nodes)
            for system, solver, weight, part, own, cross in zip(
                systems, solvers, weights, parts, rows, crosses, strict=True
            ):
                where = np.ix_(system.steps, strip[own])
                share = system.shares if system.targets is None else system.shares[part]  # type: ignore[index]
                mean = (weight.astype(dtype) @ cross.T).reshape(
                    len(values), len(system.steps), len(own)
                )
                result.mean[:, where[0], where[1]] += share * mean
                if result.left.size:
                    left = _share_left(prior[own], solver.whiten(cross), system.n_counted)
                    result.left[where] -= share * (1 - left)

    def _finish(
        self,
        result: Kriged,
        index: int,
        step: int,
        pool: np.ndarray,
        known: tuple[np.ndarray, ...],
        values: np.ndarray,
    ) -> None:
        """Give exact observations to their targets, and fade a forecast out towards the horizon.

        With the share f of the mean kept, f (2 - f) of the explained variance is.
        """
        kept = fading(np.abs(self._lags(pool, step)).min(initial=HORIZON + 1))
        targets, rows = known
        result.mean[:, index] *= kept
        result.mean[:, index, targets] = values[:, rows]
        if result.left.size:
            result.left[index] = np.maximum(
                1 - kept * (2 - kept) * (1 - result.left[index]), JITTER
            )
            result.left[index, targets] = np.where(self.is_counted[rows], 1, JITTER)

    def _lags(self, rows: np.ndarray, step: int) -> np.ndarray:
        """Those of each observation's nearest step, so zero within a mean over time."""
        lags = self.observations.steps[rows] - step
        return lags - np.clip(lags, 0, self.observations.spans[rows] - 1)

    def _observed(self, rows: np.ndarray) -> Locations:
        centres = self._centres[0]
        return centres.take(centres.rows_of(self.observations.locations[rows]))

    @cached_property
    def _centres(self) -> tuple[Locations, np.ndarray]:
        """The cells and then the footprints, without modes, and how far each reaches."""
        cells, footprints = self.locations.without_modes(), self.observations.footprints
        if not (len(footprints) and len(cells)):
            return cells, np.zeros(len(cells))
        # Footprints that no observation has any longer may lie on cells that are not known.
        rows = cells.rows_of(footprints.cells).clip(max=len(cells) - 1)
        firsts, sizes = footprints.starts[:-1], np.diff(footprints.starts)
        points, weights = cells.points[rows], np.abs(footprints.weights)[:, None]
        centres = np.add.reduceat(weights * points, firsts) / np.add.reduceat(weights, firsts)
        apart = np.linalg.norm(points - np.repeat(centres, sizes, axis=0), axis=1)
        own = replace(cells.take(rows[firsts]), points=centres, numbers=footprints.numbers)
        reach = np.append(np.zeros(len(cells)), np.maximum.reduceat(apart, firsts))
        return Locations.concatenated([cells, own]), reach

    @cached_property
    def _longest_span(self) -> int:
        return int(self.observations.spans.max(initial=1))

    @cached_property
    def _is_exact(self) -> np.ndarray:
        return self.observations.is_exact


def _share_left(prior: np.ndarray, whitened: np.ndarray, n_counted: int) -> np.ndarray:
    """The variance given all observations, over that given the first ``n_counted``."""
    counted, further = (np.einsum("to,to->t", a, a) for a in np.hsplit(whitened, [n_counted]))
    # The floor keeps rounding from deciding where the counted observations leave nothing.
    before = np.maximum(prior - counted, 100 * JITTER * prior)
    return np.maximum(1 - further / before, 0)
