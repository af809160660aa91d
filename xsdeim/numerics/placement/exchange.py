"""Placement for S-DEIM: add sensors greedily, then exchange them one at a time.

The score is the expected squared error of the coefficients. Readings are y = Θa + e, where a has
the covariance P₀ and e the diagonal covariance N, the nugget. S-DEIM takes the part of a in Θ's
row space from Θ⁺y, which errs by Θ⁺e. The part in Θ's kernel, spanned by Z, is at best the
conditional mean, which errs with the covariance P = P₀ - P₀Θᵀ(ΘP₀Θᵀ + N)⁻¹ΘP₀. The two parts are
orthogonal, so the score is tr(ZᵀPZ) + tr(A), with A = Θ⁺NΘ⁺ᵀ.

A new sensor has the row φ = u + z, with u in the row space and z in the kernel, and the nugget n.
Let s = n + uᵀAu, the variance of its reading's misfit with what the others interpolate.

- P loses ggᵀ, with g = Pφ / √(φᵀPφ + n). The kernel loses the direction of z, so the first trace
  falls by |Zᵀg|² - (zᵀg)² / |z|², and by zᵀPz / |z|².
- If z is not zero, the misfit alone sets the coefficient along z, so tr(A) grows by s / |z|².
- If z is zero, the least-squares solution moves by l / d times the misfit, where l = (ΘᵀΘ)⁺u and
  d = 1 + uᵀl. So tr(A) changes by |l|²s / d² - 2 lᵀAu / d.

One search takes as P₀ what the calendar leaves unpredicted. A second also counts the past of the
first network, and a `Surrogate` chooses between them.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.placement.greedy import Design, NoRoomError
from xsdeim.numerics.placement.posterior import Posterior
from xsdeim.numerics.placement.surrogate import Surrogate
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.ridge import N_FOLDS
from xsdeim.numerics.steps import Schedule

SWEEPS = 3
# The rest of the prior stays the plain variance, for cold starts and for drift.
HISTORY_SHARE = 0.8
# Beyond so many sensors the score is tr(P) alone, which is updated and never recomputed.
_MANY = 100
_POOL_SIZES = (768, 8192)
_POOL_OPERATIONS = 1.25e8


@dataclass(frozen=True)
class _Pool:
    """The cells under consideration, fixed ones first, scaled as the estimator scales them."""

    cells: np.ndarray
    rows: np.ndarray
    nugget: np.ndarray
    design: Design

    def best_addition(
        self, before: float, after: np.ndarray, free: np.ndarray, n_placed: int
    ) -> int:
        """From the expected errors, and the cells that are not ruled out."""
        if not len(free):
            raise NoRoomError(n_placed, self.design.n_sensors)
        score = (before - after)[free]
        if self.design.cost is not None:
            # Where a sensor would raise the error, a cheap site should still beat a dear one.
            least = 1e-3 * before**2 / np.maximum(after[free], before)
            score = np.maximum(score, least) / self.design.cost[self.cells[free]]
        return int(free[self.design.best(self.cells[free], score)])

    def search(self, prior: np.ndarray, sweeps: int) -> list[int]:
        design, n_fixed = self.design, len(self.design.fixed)
        posterior = Posterior(self.rows, self.nugget, prior) if design.n_sensors > _MANY else None
        chosen: list[int] = []
        # How many sensors rule each cell out.
        bans = (np.arange(len(self.cells)) < n_fixed).astype(int)

        def count(site: int, sign: int) -> None:
            bans[:] += sign * design.excludes(self.cells[site], self.cells)
            if posterior is not None:
                posterior.update(site, sign)

        def best(others: list[int]) -> int:
            errors = (
                posterior.errors()
                if posterior
                else expected_errors(self.rows, self.nugget, prior, others)
            )
            return self.best_addition(*errors, np.flatnonzero(bans == 0), len(others))

        for slot in range(design.n_sensors):
            chosen.append(slot if slot < n_fixed else best(chosen))
            count(chosen[slot], 1)
        for _ in range(sweeps):
            before = list(chosen)
            for slot in range(n_fixed, design.n_sensors):
                count(chosen[slot], -1)
                chosen[slot] = best(chosen[:slot] + chosen[slot + 1 :])
                count(chosen[slot], 1)
            if chosen == before:
                break
        return chosen


def place_for_sdeim(
    modes: Modes,
    pod: Pod,
    schedule: Schedule,
    scale: np.ndarray,
    design: Design,
) -> np.ndarray:
    """``scale`` makes each cell's readings dimensionless."""
    cells = np.append(design.fixed, _candidates(pod, design))
    nugget = design.nugget[cells] * scale[cells] ** 2 + 1e-12
    pool = _Pool(cells, modes.at(cells) * scale[cells, None], nugget, design)
    plain = np.diag(pod.mode_variance)
    if HISTORY_SHARE and len(pod.coefficients) >= 4 * N_FOLDS:
        chosen = _search_with_history(pool, plain, Surrogate(pod.coefficients, schedule))
    else:
        chosen = pool.search(plain, SWEEPS)
    return cells[_by_usefulness(pool, chosen, pod.mode_variance)]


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


def expected_errors(
    rows: np.ndarray, nugget: np.ndarray, prior: np.ndarray, chosen: list[int]
) -> tuple[float, np.ndarray]:
    """S-DEIM's expected squared coefficient error as it is, and with each cell added."""
    theta, own = rows[chosen], nugget[chosen]
    spread = theta @ prior
    left = prior - spread.T @ np.linalg.solve(spread @ theta.T + np.diag(own), spread)
    mixing, strengths, seen = np.linalg.svd(theta, full_matrices=True)
    rank = int((strengths > 1e-10 * strengths.max(initial=0)).sum())
    # Rotate so that the first `rank` coordinates are seen and the rest span the kernel.
    rotated, left = rows @ seen.T, seen @ left @ seen.T
    inside, outside = rotated[:, :rank], rotated[:, rank:]
    inverse = mixing[:, :rank] / strengths[:rank]
    amplified = (inverse.T * own) @ inverse
    before = float(np.trace(left[rank:, rank:]) + np.trace(amplified))
    echoed = nugget + _dot(inside @ amplified, inside)

    # A row that the others already span only changes the least-squares solution.
    leverage = inside / strengths[:rank] ** 2
    damping = 1 + _dot(leverage, inside)
    novelty = _dot(outside, outside)
    spanned = novelty <= 1e-20 * _dot(rotated, rotated)
    change = np.zeros(len(rows))
    if spanned.any():
        change = _dot(leverage, leverage) * echoed / damping**2
        change -= 2 * _dot(leverage @ amplified, inside) / damping

    novelty = np.where(spanned, 1, novelty)
    covariance = rotated @ left
    kernel, variance = covariance[:, rank:], np.abs(_dot(covariance, rotated)) + nugget
    learnt = (_dot(kernel, kernel) - ~spanned * _dot(kernel, outside) ** 2 / novelty) / variance
    pinned = (echoed - _dot(outside @ left[rank:, rank:], outside)) / novelty
    return before, before + np.where(spanned, change, pinned) - learnt


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("cm,cm->c", one, other)


def _candidates(pod: Pod, design: Design) -> np.ndarray:
    """All allowed cells, or on a large grid a sample that favours variable and cheap ones."""
    cells = np.flatnonzero(design.allowed)
    cells = cells[np.argsort(design.rank[cells], kind="stable")]
    affordable = _POOL_OPERATIONS / (design.n_sensors * len(pod.singular_values) ** 2)
    size = max(int(np.clip(affordable, *_POOL_SIZES)), 8 * design.n_sensors)
    if len(cells) <= size:
        return cells
    appeal = np.sqrt(pod.variance * pod.norm_weights)[cells]
    appeal += 0.1 * appeal.mean() + np.finfo(float).tiny
    if design.cost is not None:
        appeal /= design.cost[cells]
    arrival = np.random.default_rng(0).exponential(size=len(cells)) / appeal
    return cells[np.sort(np.argpartition(arrival, size)[:size])]


def _by_usefulness(pool: _Pool, chosen: list[int], variance: np.ndarray) -> list[int]:
    """Fixed sensors first, then always the one that explains most of what is left."""
    posterior = Posterior(pool.rows[chosen], pool.nugget[chosen], np.diag(variance))
    waiting, ordered = list(range(len(chosen))), list[int]()
    while waiting:
        options = waiting[:1] if len(ordered) < len(pool.design.fixed) else waiting
        best = pool.design.best(pool.cells[chosen][options], posterior.gains()[options])
        posterior.update(options[best], 1)
        ordered.append(chosen[waiting.pop(best)])
    return ordered
