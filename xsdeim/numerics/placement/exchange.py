"""Placement for S-DEIM: add sensors greedily, then exchange them one at a time.

The score is the expected squared error of the coefficients. Readings are y = Θa + e, where a has
the covariance P₀ and e the diagonal covariance N, the nugget, so y has S = ΘP₀Θᵀ + N. The
conditional mean â errs with the covariance P = P₀ - P₀ΘᵀS⁻¹ΘP₀. To reproduce the readings, S-DEIM
adds the correction Θ⁺(y - Θâ), which has the covariance E = Θ⁺NS⁻¹NΘ⁺ᵀ and is uncorrelated with
the error of â. So the score is tr(P) + tr(E).

A new sensor has the row φ = u + z, with u in Θ's row space and z in its kernel, and the nugget n.
Its innovation has the variance v = φᵀPφ + n. Let p be the part of Pφ in the row space.

- tr(P) falls by |Pφ|² / v.
- The interpolant moves by t times the new reading's misfit. Here t = z / |z|², or if z is zero,
  t = l / (1 + uᵀl) with l = (ΘᵀΘ)⁺u.
- E becomes (I - tuᵀ)E(I - tuᵀ)ᵀ + (μt - p)(μt - p)ᵀ / v, with μ = n + uᵀp. So tr(E) grows by
  |t|²(uᵀEu + μ² / v) - 2tᵀ(Eu + μp / v) + |p|² / v. The middle term vanishes unless z is zero.

One search takes as P₀ what the calendar leaves unpredicted. A second also counts the past of the
first network, and a `Surrogate` chooses between them.

For indices, the search is the same, and the score is the sum of the shares of their variances that
are left.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.placement.curve import anomalies_of
from xsdeim.numerics.placement.goals import MOST_CELLS, GoalsInModes
from xsdeim.numerics.placement.greedy import Design, NoRoomError
from xsdeim.numerics.placement.posterior import CoefficientPosterior
from xsdeim.numerics.placement.surrogate import Surrogate
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.ridge import N_FOLDS
from xsdeim.numerics.steps import Schedule

# Each sensor is moved at most so many times. The search has mostly settled by then.
SWEEPS = 3
# The rest of the prior stays the plain variance, for cold starts and for drift.
HISTORY_SHARE = 0.8
# The cost of tr(E) grows as the cube of the sensors, so beyond so many the score is tr(P) alone.
_MANY = 100
# The candidates are as many as a sweep of so many operations affords, within these counts.
_POOL_SIZES = (768, 8192)
_POOL_OPERATIONS = 1.25e8
# Eigenvalues of ΘΘᵀ below this share of the largest are rounding error.
_NULL = 1e-14
# Below this share of |φ|², rounding spoils |z|² as the difference |φ|² - |u|².
_NEARLY_SPANNED = 1e-4


@dataclass(frozen=True)
class _Pool:
    """The cells under consideration, fixed ones first, scaled as the estimator scales them.

    With a ``factor``, the score is that of a `CoefficientPosterior`.
    """

    cells: np.ndarray
    rows: np.ndarray
    nugget: np.ndarray
    design: Design
    factor: np.ndarray | None = None

    def search(self, prior: np.ndarray, sweeps: int) -> list[int]:
        """Add sensors greedily, and then move each to its best site given the others."""
        design, cells, n_fixed = self.design, self.cells, len(self.design.fixed)
        given, chosen = (self.rows, self.nugget, prior), list[int]()
        is_sdeim = self.factor is None and design.n_sensors <= _MANY
        score = SdeimScore(*given) if is_sdeim else CoefficientPosterior(*given, self.factor)
        # How many sensors rule each cell out.
        bans = (np.arange(len(cells)) < n_fixed).astype(int)

        def count(site: int, sign: int) -> None:
            bans[:] += sign * design.excludes(cells[site], cells)
            score.update(site, sign)

        def best() -> int:
            if not len(free := np.flatnonzero(bans == 0)):
                raise NoRoomError(len(chosen), design.n_sensors)
            before, after = score.errors()
            gains = before - after[free]
            if design.cost is not None:
                # Where a sensor would raise the error, a cheap site should still beat a dear one.
                least = 1e-3 * before**2 / np.maximum(after[free], before)
                gains = np.maximum(gains, least) / design.cost[cells[free]]
            return int(free[design.best(cells[free], gains)])

        for slot in range(design.n_sensors):
            chosen.append(slot if slot < n_fixed else best())
            count(chosen[slot], 1)
        for _ in range(sweeps):
            before = list(chosen)
            for slot in range(n_fixed, design.n_sensors):
                count(chosen[slot], -1)
                chosen[slot] = best()
                count(chosen[slot], 1)
            if chosen == before:
                break
        return chosen


def place_for_sdeim(
    modes: Modes, pod: Pod, schedule: Schedule, scale: np.ndarray, design: Design
) -> np.ndarray:
    """``scale`` makes each cell's readings dimensionless."""
    affordable = _POOL_OPERATIONS / (design.n_sensors * len(modes) ** 2)
    cells = np.append(design.fixed, _candidates(pod, design, affordable))
    nugget = design.nugget[cells] * scale[cells] ** 2 + 1e-12
    pool = _Pool(cells, modes.at(cells) * scale[cells, None], nugget, design)
    plain = np.diag(pod.mode_variance)
    if HISTORY_SHARE and len(pod.coefficients) >= 4 * N_FOLDS:
        chosen = _search_with_history(pool, plain, Surrogate(pod.coefficients, schedule))
    else:
        chosen = pool.search(plain, SWEEPS)
    return cells[_by_usefulness(pool, chosen, plain)]


def place_for_indices(
    goals: GoalsInModes, pod: Pod, schedule: Schedule, design: Design, sweeps: int
) -> np.ndarray:
    """The indices' own cells are always among the candidates."""
    inside = np.concatenate([goal.cells for goal in goals.indices])
    cells = np.union1d(_candidates(pod, design, MOST_CELLS), inside[design.allowed[inside]])
    cells = np.append(design.fixed, cells)
    rows, taken = goals.readings(cells)
    prior, factor = (
        goals.covariance(anomalies_of(pod.coefficients, schedule)),
        np.vstack(goals.factors),
    )
    factor /= np.sqrt(_dot(factor @ prior, factor))[:, None]
    pool = _Pool(cells, rows, design.nugget[cells] - taken, design, factor)
    return cells[_by_usefulness(pool, pool.search(prior, sweeps), prior)]


def _search_with_history(pool: _Pool, plain: np.ndarray, surrogate: Surrogate) -> list[int]:
    def search_knowing(past: list[int]) -> list[int]:
        left = surrogate.unpredicted(pool.rows[past], pool.nugget[past])
        prior = plain if left is None else HISTORY_SHARE * left + (1 - HISTORY_SHARE) * plain
        return pool.search(prior, SWEEPS)

    first = search_knowing([])
    if len(first) > _MANY:
        return first
    # Sensors that move lose the past that the second search counted on, so it may do worse.
    networks = (first, search_knowing(first))
    return min(networks, key=lambda sites: surrogate.error(pool.rows[sites], pool.nugget[sites]))


class SdeimScore:
    """tr(P) + tr(E) for up to ``_MANY`` sensors that come and go among ``rows`` (cell, mode).

    Only products with each sensor's own row are kept. So rounding error does not gather, and a
    move costs cells times modes times sensors, where forming P would cost the modes squared.
    """

    def __init__(self, rows: np.ndarray, nugget: np.ndarray, prior: np.ndarray) -> None:
        self._rows, self._nugget, self._total = rows, nugget, np.trace(prior)
        self._spread, self._norms = rows @ prior, _dot(rows, rows)
        # The products are Θφ and ΘP₀φ, each (sensor, cell).
        self._sites, self._products = list[int](), np.empty((2, _MANY, len(rows)))

    def update(self, row: int, sign: int) -> None:
        """Add a sensor, or with a sign of -1 take one away, whose slot the last one fills."""
        sites, products = self._sites, self._products
        if sign > 0:
            products[:, len(sites)] = self._rows @ self._rows[row], self._spread @ self._rows[row]
            sites.append(row)
        else:
            slot = sites.index(row)
            sites[slot], products[:, slot] = sites[-1], products[:, len(sites) - 1]
            sites.pop()

    def errors(self) -> tuple[float, np.ndarray]:
        """The score as it is, and with each cell added."""
        rows, sites, nugget, spread = self._rows, self._sites, self._nugget, self._spread
        overlap, shared = self._products[:, : len(sites)]
        # With Θ = UΣVᵀ, vectors of the row space are written in the basis V, so Θ⁺ᵀ is UΣ⁻¹.
        squares, mixing = np.linalg.eigh(overlap[:, sites])
        seen = squares > _NULL * squares.max(initial=0)
        inverse = mixing[:, seen] / np.sqrt(squares[seen])
        # Solving with S gives S⁻¹NΘ⁺ᵀ (sensor, rank) and S⁻¹ΘP₀ (sensor, mode).
        noisy, among = nugget[sites, None] * inverse, shared[:, sites] + np.diag(nugget[sites])
        pull, gain = (np.linalg.solve(among, side) for side in (noisy, spread[sites]))
        before = float(self._total - np.vdot(gain, spread[sites]) + np.vdot(noisy, pull))

        # Pφ is (cell, mode), and u, p and Eu are (cell, rank). Since ΘPφ = NS⁻¹ΘP₀φ, p needs no P.
        covariance = shared.T @ -gain
        covariance += spread
        inside, pulled = overlap.T @ inverse, shared.T @ pull
        echo, misfit = inside @ (noisy.T @ pull), nugget + _dot(inside, pulled)
        variance = np.abs(_dot(covariance, rows)) + nugget
        learnt = (_dot(covariance, covariance) - _dot(pulled, pulled)) / variance
        echoed = _dot(echo, inside) + misfit**2 / variance

        # |z|², which is zero for every cell once Θ has no kernel.
        novelty, has_kernel = self._norms - _dot(inside, inside), seen.sum() < rows.shape[1]
        near = has_kernel & (novelty < _NEARLY_SPANNED * self._norms)
        outside = rows[near] - inside[near] @ (inverse.T @ rows[sites])
        novelty[near] = _dot(outside, outside)
        spanned = has_kernel * novelty <= 1e-20 * self._norms
        # t, for the cells whose z is zero.
        step = inside / squares[seen] / (1 + inside**2 @ (1 / squares[seen]))[:, None]
        crossed = _dot(step, echo) + _dot(step, pulled) * misfit / variance
        change = np.divide(echoed, novelty, _dot(step, step) * echoed - 2 * crossed, where=~spanned)
        return before, before + change - learnt


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("cm,cm->c", one, other)


def _candidates(pod: Pod, design: Design, affordable: float) -> np.ndarray:
    """All allowed cells, or on a large grid a sample that favours variable and cheap ones."""
    cells = np.flatnonzero(design.allowed)
    cells = cells[np.argsort(design.rank[cells], kind="stable")]
    size = max(int(np.clip(affordable, *_POOL_SIZES)), 8 * design.n_sensors)
    if len(cells) <= size:
        return cells
    appeal = np.sqrt(pod.variance * pod.norm_weights)[cells]
    appeal += 0.1 * appeal.mean() + np.finfo(float).tiny
    if design.cost is not None:
        appeal /= design.cost[cells]
    arrival = np.random.default_rng(0).exponential(size=len(cells)) / appeal
    return cells[np.sort(np.argpartition(arrival, size)[:size])]


def _by_usefulness(pool: _Pool, chosen: list[int], prior: np.ndarray) -> list[int]:
    """Fixed sensors first, then always the one that explains most of what is left."""
    posterior = CoefficientPosterior(pool.rows[chosen], pool.nugget[chosen], prior, pool.factor)
    waiting, ordered = list(range(len(chosen))), list[int]()
    while waiting:
        options = waiting[:1] if len(ordered) < len(pool.design.fixed) else waiting
        best = pool.design.best(pool.cells[chosen][options], posterior.gains()[options])
        posterior.update(options[best], 1)
        ordered.append(chosen[waiting.pop(best)])
    return ordered
