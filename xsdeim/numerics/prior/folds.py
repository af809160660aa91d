"""The training series, and what each block of it looks like to a model of the other blocks."""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.gaussian_process.covariance import Patterns
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.ridge import contiguous_folds
from xsdeim.numerics.steps import Schedule

# A longer block is sampled, which bounds the cost of tuning.
_HELD_OUT_STEPS = 256
# Fewer probes than this, and than there are sites, are too few to tune on.
FEWEST_PROBES = 32


@dataclass(frozen=True)
class TrainingSeries:
    """The record at the sites and then at probe cells, which stand in for the whole grid.

    ``values`` (step, cell) are about the mean, in units of their field's spread. ``weights`` says
    how much of the grid's norm each probe stands for, and ``energy`` is a step's squared norm.
    The members follow one another, with these ``lengths``.
    """

    schedule: Schedule
    lengths: np.ndarray
    coefficients: np.ndarray
    energy: np.ndarray
    cells: Locations
    values: np.ndarray
    weights: np.ndarray

    @property
    def n_sites(self) -> int:
        return len(self.cells) - len(self.weights)

    @property
    def seasons(self) -> np.ndarray:
        return self.schedule.seasons

    @property
    def lacks_probes(self) -> bool:
        """Whether nearly every cell is a site, as in a record along stations."""
        sites, probes = np.split(self.cells.numbers, [self.n_sites])
        return len(np.setdiff1d(probes, sites)) < min(FEWEST_PROBES, self.n_sites // 2)

    def anomalies(self, climatology: Climatology, columns: slice | np.ndarray) -> np.ndarray:
        """The values (step, cell) of some cells, less the climatology."""
        return self.values[:, columns] - climatology.at(self.seasons) @ self.cells.modes[columns].T


@dataclass(frozen=True)
class Fold:
    """A held-out ``block`` and some of its ``steps``, as a model of the other steps sees them.

    ``expected`` (step, mode) is that model's ``climatology``. The ``anomalies`` (step, cell) are
    about it and an ``offset`` (cell). ``cells`` holds modes that were regressed on the other steps
    too. The POD's modes have seen every step, and would make the field seem too easy to rebuild.
    """

    block: slice
    steps: np.ndarray
    cells: Locations
    patterns: Patterns
    climatology: Climatology
    offset: np.ndarray
    expected: np.ndarray
    anomalies: np.ndarray

    @classmethod
    def of(cls, series: TrainingSeries, climatology: Climatology, block: slice) -> "Fold":
        steps = np.arange(block.start, block.stop)
        if len(steps) > _HELD_OUT_STEPS:
            # Unlike a stride, a draw cannot lock on to one hour of the day.
            steps = np.sort(np.random.default_rng(0).choice(steps, _HELD_OUT_STEPS, replace=False))
        coefficients, values, seasons = (
            np.delete(each, block, axis=0)
            for each in (series.coefficients, series.values, series.seasons)
        )
        refitted = Climatology.fit(coefficients, seasons, climatology.orders, climatology.ridge)
        centre, mean = coefficients.mean(axis=0), values.mean(axis=0, dtype=float)
        modes = _regress(coefficients - centre, values - mean)
        held_out, held_out_coefficients = series.values[steps], series.coefficients[steps]
        regression_error = ((held_out - mean - (held_out_coefficients - centre) @ modes) ** 2).sum()
        pod_error = ((held_out - held_out_coefficients @ series.cells.modes.T) ** 2).sum()
        if pod_error > regression_error:
            # The basis comes from another record, so here the regression is the optimistic one.
            centre, mean, modes = np.zeros_like(centre), np.zeros_like(mean), series.cells.modes.T
        truncation = np.mean((values - mean - (coefficients - centre) @ modes) ** 2, axis=0)
        expected = refitted.at(series.seasons[steps])
        offset = mean - centre @ modes
        return cls(
            block,
            steps,
            replace(series.cells, modes=modes.T, truncation=truncation),
            patterns_of(coefficients, seasons, refitted),
            refitted,
            offset,
            expected,
            held_out - offset - expected @ modes,
        )

    @classmethod
    def whole(cls, series: TrainingSeries, climatology: Climatology, patterns: Patterns) -> "Fold":
        """All steps, for ``patterns`` that were not learnt from them."""
        steps, expected = np.arange(len(series.values)), climatology.at(series.seasons)
        known = series.cells, patterns, climatology, np.zeros(len(series.cells)), expected
        return cls(slice(0, len(steps)), steps, *known, series.anomalies(climatology, slice(None)))

    def anomalies_at(
        self, series: TrainingSeries, steps: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The anomalies (step, cell) at any steps of the block, in some rows of the cells."""
        expected = self.climatology.at(series.seasons[steps]) @ self.cells.modes[rows].T
        return series.values[np.ix_(steps, rows)] - self.offset[rows] - expected


def patterns_of(
    coefficients: np.ndarray, seasons: np.ndarray, climatology: Climatology
) -> Patterns:
    # A harmonic has a mean square of one half.
    cycle = climatology.weights[1:].T / np.sqrt(2)
    return Patterns.of(coefficients - climatology.at(seasons), cycle)


def make_folds(series: TrainingSeries, climatology: Climatology) -> list[Fold]:
    return [Fold.of(series, climatology, block) for block in contiguous_folds(len(series.values))]


def _regress(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least-squares weights (feature, target). Scaling keeps weak features above the cut-off."""
    norms = np.maximum(np.linalg.norm(features, axis=0), np.finfo(float).tiny)
    features = features / norms
    inverse = np.linalg.pinv(features.T @ features, 1e-10, hermitian=True)
    return inverse @ (features.T @ targets) / norms[:, None]
