"""Choose the shares, lengths and lives of a covariance by maximum likelihood.

A case has m draws Y (draw, node) of the field at n nodes, where the covariance is the matrix K. Up
to a constant, minus twice its log-likelihood and the gradient of that are

    m log det K + tr(Y K⁻¹ Yᵀ),    Σᵢⱼ (m K⁻¹ - K⁻¹ Yᵀ Y K⁻¹)ᵢⱼ ∂Kᵢⱼ.

L-BFGS-B minimises the sum over the cases, in the logarithms of the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import (
    SHORTFALL,
    Covariance,
    Patterns,
    Term,
    distances,
)
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.solver import Solver

_OF_A_TERM = ("share", "length", "life", "stillness")
# The likelihood has all but stopped rising after so many.
_MOST_EVALUATIONS = 30
# A weak penalty on leaving the start settles what the cases leave open.
_PENALTY = 3e-4
# A logarithm may fall and rise by this much.
_MOST_FALL, _MOST_RISE = 12.0, 9.0


@dataclass(frozen=True)
class Case:
    """``values`` (draw, node) at the ``locations`` and ``steps``, unseen by the ``patterns``."""

    patterns: Patterns
    locations: Locations
    steps: np.ndarray
    values: np.ndarray


def tune(
    start: Covariance,
    cases: Sequence[Case],
    *,
    free: Sequence[str] = _OF_A_TERM,
    fixed: Sequence[Term] = (SHORTFALL,),
    ties_modes: bool = False,
) -> Covariance:
    """The likeliest covariance with the terms of the ``start``.

    ``free`` names the parameters that may change, which can include the "stretch". Those of the
    ``fixed`` terms never do. If it ``ties_modes``, all terms that join the layers keep the ratios
    of their lengths.
    """
    from scipy.optimize import minimize

    likelihood, terms = Likelihood(start, cases), start.terms
    first = likelihood.parameters
    kinds = np.append(np.repeat(_OF_A_TERM, len(terms)), "stretch")
    is_free = np.isin(kinds, free) & (first > 0) & (first < np.inf)
    is_free[:-1] &= np.tile([term not in fixed for term in terms], len(_OF_A_TERM))
    groups = np.arange(len(first))
    if ties_modes:
        groups[len(terms) + np.flatnonzero([term.joins_layers for term in terms])] = -1
    # The matrix (parameter, unknown) that spreads a change of the unknowns.
    spreading = is_free[:, None] * (groups[:, None] == np.unique(groups[is_free]))

    def objective(change: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood(first * np.exp(spreading @ change))
        return value + _PENALTY * change @ change, gradient @ spreading + 2 * _PENALTY * change

    nothing = np.zeros(spreading.shape[1])
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-4}
    bounds = [(-_MOST_FALL, _MOST_RISE)] * len(nothing)
    best = minimize(objective, nothing, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    *by_term, stretch = (first * np.exp(spreading @ best.x)).tolist()
    rows = np.reshape(by_term, (len(_OF_A_TERM), -1)).T.tolist()
    tuned = (
        replace(term, **dict(zip(_OF_A_TERM, row, strict=True)))
        for term, row in zip(terms, rows, strict=True)
    )
    return replace(start, terms=tuple(tuned), stretch=stretch)


class Likelihood:
    """The ``parameters`` are all terms' shares, lengths, lives and stillnesses, and the stretch."""

    def __init__(self, start: Covariance, cases: Sequence[Case]) -> None:
        by_term = np.array(
            [[getattr(term, name) for name in _OF_A_TERM] for term in start.terms], float
        )
        self.parameters = np.append(by_term.T, start.stretch)
        self._cases = [_Parts(start, case) for case in cases]
        self._count = sum(case.values.size for case in cases)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log-likelihood of a value, and its gradient by the logarithms."""
        values, gradients = zip(*(case(parameters) for case in self._cases), strict=True)
        return sum(values) / self._count, np.sum(gradients, axis=0) / self._count


class _Parts:
    """What a case contributes whatever the parameters, for the pairs of nodes in one triangle.

    Only the terms that have any loadings there are kept, with the bands of modes first.
    """

    def __init__(self, start: Covariance, case: Case) -> None:
        plain = tuple(
            replace(term, share=1.0, life=term.life and np.inf, stillness=0.0)
            for term in start.terms
        )
        covariance = replace(start, terms=plain, patterns=case.patterns, stretch=1.0)
        locations, steps, self._values = case.locations, case.steps, case.values
        one, other = np.tril_indices(len(steps))
        self._pairs, self._counts = one * len(steps) + other, 2.0 - (one == other)
        self._lags = np.abs(steps[one] - steps[other]).astype(float)
        unit = start.unit_vector(locations.points.shape[1])
        along = locations.points @ unit
        self._rise = (along[one] - along[other]) ** 2
        self._run = (
            distances(*[locations.points - np.outer(along, unit)] * 2).take(self._pairs) ** 2
        )
        factors = covariance.loadings(locations).factors
        kept = [n for n, own in enumerate(covariance.columns) if factors[:, own].any()]
        self._kept = sorted(kept, key=lambda n: plain[n].loading != "modes")
        terms = [plain[n] for n in self._kept]
        columns = [covariance.columns[n] for n in self._kept]
        self._is_smooth = np.array([not term.is_rough for term in terms])
        products = np.empty((len(terms), len(steps), len(steps)))
        for step in np.unique(steps).tolist():
            now, lagged = steps == step, covariance.lagged(factors, steps - step)
            for product, own in zip(products, columns, strict=True):
                product[now] = factors[now, own] @ lagged[:, own].T
        self._products = products.reshape(len(terms), -1).take(self._pairs, axis=1)
        for product, term in zip(self._products, terms, strict=True):
            if not term.length:
                product *= locations.numbers[one] == locations.numbers[other]
            elif not term.joins_layers:
                product *= start.of_layers(term, locations.layers[one], locations.layers[other])
        # What the products of the bands would gain if their Γ were the identity.
        bands = [
            factors[:, own]
            for term, own in zip(terms, columns, strict=True)
            if term.loading == "modes"
        ]
        still = np.reshape([(own @ own.T).take(self._pairs) for own in bands], (-1, len(one)))
        self._if_still = still - self._products[: len(bands)]

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        by_kind = parameters[:-1].reshape(len(_OF_A_TERM), -1)
        (shares, lengths, lives, odds), is_smooth = by_kind[:, self._kept], self._is_smooth
        rise = parameters[-1] ** 2 * self._rise
        apart = np.sqrt(3 * (self._run + rise))
        # Nuggets and white noise have their zeros in the products already.
        per_length, per_life = (1 / np.where(each > 0, each, np.inf) for each in (lengths, lives))
        # With x = apart × per_length, a term is its rough part times 1 + x if it is smooth.
        rough = np.column_stack([per_length, per_life]) @ [-apart, -self._lags]
        np.exp(np.maximum(rough, -100, out=rough), out=rough)
        bands, still = slice(len(self._if_still)), odds / (1 + odds)
        if_still = rough[bands] * self._if_still
        rough *= self._products
        rough[bands] += if_still * still[bands, None]
        slopes = per_length * is_smooth

        n_draws, n_nodes = self._values.shape
        triangle = np.zeros((n_nodes, n_nodes))
        triangle.put(self._pairs, shares @ rough + (shares * slopes) @ rough * apart)
        solver = Solver.with_noise(triangle + np.tril(triangle, -1).T, 0)
        value = 2 * n_draws * np.log(np.diag(solver.root)).sum()
        weights = self._values @ solver.precision
        by_pair = self._counts * (n_draws * solver.precision - weights.T @ weights).take(
            self._pairs
        )

        def summed(parts: np.ndarray, by_pair: np.ndarray) -> np.ndarray:
            return parts @ by_pair + slopes[: len(parts)] * (parts @ (by_pair * apart))

        def by_length(by_pair: np.ndarray) -> np.ndarray:
            """By its logarithm, exp(-x) grows by x exp(-x), and (1 + x) exp(-x) by x² exp(-x)."""
            once, twice = (rough @ (by_pair * apart**n) * per_length**n for n in (1, 2))
            return np.where(is_smooth, twice, once)

        by_odds = np.zeros(len(shares))
        by_odds[bands] = summed(if_still, by_pair) * (still * (1 - still))[bands]
        by_life, gradient = summed(rough, by_pair * self._lags) * per_life, np.zeros(by_kind.shape)
        gradient[:, self._kept] = shares * [
            summed(rough, by_pair),
            by_length(by_pair),
            by_life,
            by_odds,
        ]
        by_stretch = -shares @ by_length(by_pair * 3 * rise / np.maximum(apart**2, 1e-300))
        return value + np.vdot(weights, self._values), np.append(gradient, by_stretch)
