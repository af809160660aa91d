"""The field as a state of bounded size: its anomalies at a few hundred anchor cells.

In uncorrelated units, a cell's anomaly is ``features @ state`` plus a fine part, which is what the
anchors cannot tell. The state follows ``next = now @ transition + noise``, with unit variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.dynamics import (
    COUPLED_PATTERNS,
    excess_of_new_data,
    independent_count,
    lag_correlation,
    principal_axes,
    slowed,
    transition_of_new_data,
)
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries, make_folds
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.covariance.terms import Cells, distances
from xsdeim.numerics.estimation.instruments.withheld import Precision
from xsdeim.numerics.ridge import contiguous_folds
from xsdeim.numerics.steps import HORIZON

_MOST_SITES, _MOST_PROBES = 300, 256
# The fine part's correlation length, in distances between anchors.
_FINE_LENGTH = 0.8
_STRIP_CELLS = 512
_TAPERED_SHARE = 0.05
_MOST_COMMON_SHARE = 0.35


@dataclass(frozen=True)
class Anchors:
    """``whitening`` takes anomalies at the ``cells`` to the state, and ``colouring`` back.

    ``rows`` are the cells' among those of the training series.

    The fine part has about ``fine_share`` of a cell's variance, the correlation length
    ``fine_length``, and from one step to the next the correlation ``fine_persistence``.
    Held-out data puts its variance at ``fine_factor`` times what the covariance says.
    """

    prior: Prior
    rows: np.ndarray
    cells: Cells
    whitening: np.ndarray
    colouring: np.ndarray
    transition: np.ndarray
    fine_factor: float
    fine_share: float
    fine_length: float
    fine_persistence: float
    common: float = 0.0

    @classmethod
    def fit(cls, prior: Prior, series: TrainingSeries) -> "Anchors":
        sites, probes = np.split(np.arange(len(series.cells)), [series.n_sites])
        rows = _spread_out(series.cells, sites[:0], sites, _MOST_SITES)
        rows = _spread_out(series.cells, rows, probes, _MOST_PROBES)
        cells, covariance = series.cells.take(rows), prior.covariance
        loadings = covariance.patterns.loadings(cells)
        among = covariance.between(loadings, loadings)
        spread, vectors = principal_axes(among)
        kept = np.flatnonzero(spread**2 > 1e-11 * spread[0] ** 2)
        spread, vectors = spread[kept], vectors[:, kept]
        whitening = vectors / spread
        states = _anomalies(prior, series, rows) @ whitening

        folds, fine, predicted, held_out = make_folds(series, prior.climatology), [], [], []
        for fold in folds:
            own, anomalies = fold.loadings(rows), fold.anomalies[:, rows]
            as_known = covariance.between(own, own)
            sizes, directions = principal_axes(as_known)
            held_out.append(anomalies @ directions[:, kept] / sizes[kept])
            # What each anchor holds beyond the others stands in for the fine part.
            precision = Precision(as_known).among(rows >= 0)
            fine.append(anomalies @ precision / np.diag(precision))
            predicted.append(1 / np.diag(precision))
        steps = np.concatenate([fold.steps for fold in folds])
        scale = prior.error_scale.at(cells, np.empty((1, 0)))[0]
        factor = np.mean(np.vstack(fine) ** 2) / np.mean(scale * np.mean(predicted, axis=0))
        factor = float(np.clip(factor, 0.1, 10))
        excess = excess_of_new_data(fine, steps, len(states))
        persistence = slowed(lag_correlation(np.vstack(fine), steps), excess)
        places = np.unique(cells.points, axis=0)
        spacing = np.median(np.sort(distances(places, places), axis=1)[:, :3].max(axis=1))
        anchors = cls(
            prior,
            rows,
            cells,
            whitening,
            (vectors * spread).T,
            transition_of_new_data(states, series.schedule.intervals, held_out, steps),
            factor,
            float(factor * np.sum(predicted) / len(predicted) / np.trace(among)),
            _FINE_LENGTH * float(spacing) or 1.0,
            float(np.clip(persistence, 1e-3, 0.995)),
        )
        return replace(anchors, common=anchors._common_share(series))

    def __len__(self) -> int:
        return len(self.transition)

    def states(self, series: TrainingSeries) -> np.ndarray:
        return _anomalies(self.prior, series, self.rows) @ self.whitening

    def empirical_covariance(self, series: TrainingSeries) -> np.ndarray:
        """What the record itself says of the states to come, in place of the identity.

        Tapers help to interpolate, but cut the ties between distant errors that a regional mean
        depends on.
        """
        states = self.states(series)
        moment = states.T @ states / len(states)
        return (1 - _TAPERED_SHARE) * moment + _TAPERED_SHARE * np.eye(len(self))

    def _common_share(self, series: TrainingSeries) -> float:
        """The share of a new error's variance to give to a shift of the whole field.

        A field whose mean has drifted will drift on, in patterns that the record has not shown.
        """
        level = _anomalies(self.prior, series, self.rows).mean(axis=1)
        blocks = [level[block] for block in contiguous_folds(len(level))]
        within = np.concatenate([block - block.mean() for block in blocks])
        count = independent_count(len(blocks[0]), lag_correlation(within, np.arange(len(within))))
        ratio = np.var([block.mean() for block in blocks], ddof=1) * count / (within.var() + 1e-30)
        return float(_MOST_COMMON_SHARE * np.clip((ratio - 2.5) / 4, 0, 1))

    def describe(self, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features (cell, state), and the variances of the fine part and of the whole."""
        covariance, features = self.prior.covariance, np.empty((len(cells), len(self)))
        total, at_anchors = np.empty(len(cells)), covariance.patterns.loadings(self.cells)
        for start in range(0, len(cells), _STRIP_CELLS):
            strip = slice(start, start + _STRIP_CELLS)
            own = covariance.patterns.loadings(cells.take(strip))
            features[strip] = covariance.between(own, at_anchors) @ self.whitening
            total[strip] = covariance.variance_if_observed(own)
        fine = self.fine_factor * (total - np.einsum("cs,cs->c", features, features))
        return features, np.maximum(fine, 1e-9 * total), total

    def strips(self, modes: np.ndarray, table: np.ndarray) -> Iterator[tuple[np.ndarray, Cells]]:
        """The valid cells of a tile (mode, *space), some thousands at a time."""
        modes, table = modes.reshape(len(modes), -1), table.ravel()
        valid = np.flatnonzero(table["scale"])
        for start in range(0, len(valid), 32 * _STRIP_CELLS):
            strip = valid[start : start + 32 * _STRIP_CELLS]
            yield strip, Cells.of(modes[:, strip].T, table[strip])

    def advance(self, values: np.ndarray, n_steps: int) -> np.ndarray:
        """``values @ transition`` so many times, using that most of it is diagonal."""
        if n_steps > HORIZON:
            return np.zeros_like(values)
        lead = slice(COUPLED_PATTERNS)
        for _ in range(n_steps):
            values, coupled = (
                values * self._diagonal,
                values[..., lead] @ self.transition[lead, lead],
            )
            values[..., lead] = coupled
        return values

    def advance_covariance(self, covariance: np.ndarray, n_steps: int) -> np.ndarray:
        identity = np.eye(len(self))
        return identity + self.advance(self.advance(covariance - identity, n_steps).T, n_steps)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return np.diag(self.transition).copy()


def apart_by_layer(points: np.ndarray, layers: np.ndarray, gap: float) -> np.ndarray:
    """Points with a further axis, along which the layers lie ``gap`` apart."""
    return np.column_stack([points, layers * gap])


def _anomalies(prior: Prior, series: TrainingSeries, rows: np.ndarray) -> np.ndarray:
    normal = prior.climatology.at(series.seasons) @ series.cells.modes[rows].T
    return series.values[:, rows] - normal


def _spread_out(cells: Cells, taken: np.ndarray, offered: np.ndarray, count: int) -> np.ndarray:
    """Add to the rows taken, always the offered one that is farthest from them."""
    points = apart_by_layer(cells.points, cells.layers, np.ptp(cells.points, axis=0).max() or 1)
    nearest = distances(points[offered], points[taken]).min(axis=1, initial=np.inf)
    chosen = list(taken)
    while len(chosen) < len(taken) + count and nearest.max(initial=0) > 0:
        chosen.append(offered[nearest.argmax()])
        nearest = np.minimum(nearest, distances(points[offered], points[chosen[-1:]])[:, 0])
    return np.array(chosen, int)
