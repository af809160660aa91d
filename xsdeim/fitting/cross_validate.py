"""Tune on the series at the sensors and at probe cells, and say what new data can expect."""

import numpy as np
import pandas as pd

from xsdeim.contents.model import BasisContents
from xsdeim.fitting.decompose import TrainingRecord
from xsdeim.messages import warn
from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.training import Training
from xsdeim.numerics.pod.one_read import Gathered
from xsdeim.numerics.pod.projection import Projection, project
from xsdeim.numerics.prior.folds import Fold, TrainingSeries, make_folds
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.prior.terms import clusters
from xsdeim.numerics.steps import Schedule

# A relative error this large is no better than the training mean's.
_NO_SKILL = 0.99
# Interpolation is flagged where it multiplies the relative error by this, and adds this to it.
_AMPLIFIED, _NOTICEABLE = 2.0, 0.05
# The probes' series hold about this many values, within these counts of probes.
_PROBE_VALUES, _PROBE_COUNTS = 2**20, (192, 640)
_LEAST_PROBES_OF_A_FIELD = 8
# So many further probes lie in clusters, since random ones are too far apart to tell short lengths.
_CLUSTERED_PROBES = 96


class Sample:
    """The ``cells`` whose series a fit keeps: each site once, and then the probes.

    ``sites`` has each sensor's position in ``cells``. If only some cells are ``available``, the
    probes are drawn from those.
    """

    def __init__(
        self,
        basis: BasisContents,
        sensor_cells: np.ndarray,
        n_steps: int,
        available: np.ndarray | None = None,
    ) -> None:
        self._basis = basis
        self.sites, distinct = pd.factorize(sensor_cells)
        probes, self._weights = _probes(basis, distinct, n_steps, available)
        self.cells = np.append(distinct, probes)

    @classmethod
    def read(
        cls,
        training: TrainingRecord,
        basis: BasisContents,
        cells: np.ndarray,
        gathered: Gathered | None,
    ) -> tuple["Sample", Projection]:
        """The series at the sites and probes, from what the POD gathered or from another read."""
        pod = basis.pod
        if gathered is not None and np.isin(cells, gathered.cells).all():
            sample = cls(basis, cells, training.n_steps, gathered.cells)
            coefficients = np.full((training.n_steps, basis.n_modes), np.nan)
            coefficients[pod.present] = pod.coefficients
            energy = (coefficients**2).sum(axis=1) + pod.norm_weights @ pod.truncation
            values = gathered.values[:, np.searchsorted(gathered.cells, sample.cells)]
            return sample, Projection(coefficients, energy, values.astype(float))
        sample = cls(basis, cells, training.n_steps)
        snapshots = training.snapshots(len(basis.modes), lazy=basis.modes.is_lazy)
        modes = snapshots.tiling.split(basis.modes.stacks, snapshots.engine)
        return sample, project(snapshots, modes, pod, sample.cells)

    def series(
        self, projection: Projection, schedule: Schedule, lengths: np.ndarray
    ) -> TrainingSeries:
        """The training series, from a ``projection`` that has read these cells."""
        basis, coefficients = self._basis, projection.coefficients
        cells, scale = basis.cells(self.cells), basis.cell_table["scale"][self.cells]
        values = (projection.readings - basis.pod.mean[self.cells]) * scale
        if np.isnan(values).any():
            # A gap in the training field is no outage: the modes fill it.
            values = np.where(np.isnan(values), coefficients @ cells.modes.T, values)
        probes = values[:, -len(self._weights) :]
        # The probes are stored in single precision, and a saved model must calibrate alike.
        probes[:] = probes.astype(np.float32)
        return TrainingSeries(
            schedule, lengths, coefficients, projection.energy, cells, values, self._weights
        )


def fit_prior(series: TrainingSeries, n_cells: int | None = None) -> tuple[Prior, list[Fold]]:
    """See `Prior.fit`."""
    climatology = Climatology.choose(
        series.coefficients, series.seasons, series.schedule.season_step
    )
    folds = make_folds(series, climatology)
    return Prior.fit(series, climatology, folds, n_cells), folds


def cross_validated_errors(
    basis: BasisContents, series: TrainingSeries, trained: Training
) -> dict[str, float]:
    """Mean relative errors, with the truncation error raised to what new data would see."""
    pod = basis.pod
    truncated = np.maximum(series.energy - (series.coefficients**2).sum(axis=1), 0)
    shortfall = max(0.0, pod.norm_weights @ basis.truncation - truncated.mean())
    # What the modes lose on new data was counted among their variance in training.
    energy = np.where(series.energy > 0, series.energy + shortfall, np.nan)
    errors = {
        method: float(np.nanmean(np.sqrt((truncated + shortfall + squares) / energy)))
        for method, squares in trained.held_out_errors.items()
    }
    return errors if trained.local_error is None else errors | {"sdeim": trained.local_error}


def warn_if_weak(basis: BasisContents, estimator: Estimator, errors: dict[str, float]) -> None:
    """Warn if the model has no skill, or if interpolating through the modes amplifies errors."""
    pod, (n_sensors, n_modes) = basis.pod, estimator.sensor_modes.shape
    direct = sdeim = 0.0
    if estimator.term is None:
        # The error model, unlike the training readings, holds the truncation error of new data.
        squared = estimator.errors.settled(estimator.sensor_modes)
        direct, sdeim = np.sqrt(
            (squared + pod.norm_weights @ basis.truncation) / pod.total_variance
        )
    problems = []
    if errors["sdeim"] >= _NO_SKILL:
        problems.append(
            f"The cross-validated error is {errors['sdeim']:.0%}, no better than the training "
            "mean (100%). Use more sensors, a longer record, or the default placement and "
            "estimator."
        )
    if sdeim > max(_AMPLIFIED * direct, direct + _NOTICEABLE):
        problems.append(
            f"Passing {n_modes} modes through the readings of these {n_sensors} sensors amplifies "
            f"noise and truncation error: expect about {sdeim / direct:.0f} times the error from "
            'method="sdeim" as from method="direct". Use the latter, or at least twice as many '
            "modes as sensors."
        )
    if problems:
        warn(" ".join(problems))


def probe_count(n_steps: int) -> int:
    return int(np.clip(_PROBE_VALUES / n_steps, *_PROBE_COUNTS))


def clustered_probes(points: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Cells among those that vary, which depend on their positions and not on their order."""
    if not len(cells := np.flatnonzero(varies)):
        return cells
    cells = cells[np.lexsort(points[cells].T)]
    return cells[clusters(points[cells], _CLUSTERED_PROBES, np.random.default_rng(0))]


def _probes(
    basis: BasisContents, sites: np.ndarray, n_steps: int, available: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Equally many random cells of each field, and the part of the norm that each stands for.

    Any `clustered_probes` come last, and stand for none.
    """
    pod, grid = basis.pod, basis.grid
    counted = np.flatnonzero(pod.norm_weights * pod.variance > 0)
    is_free = ~np.isin(counted, sites, kind="table")
    cells = counted[is_free] if is_free.any() else counted
    cells = cells[np.argsort(grid.cell_ranks()[cells])]
    groups = [cells[grid.owners(cells) == field] for field in np.unique(grid.owners(cells))]
    quota = max(_LEAST_PROBES_OF_A_FIELD, probe_count(n_steps) // len(groups))
    chosen, cells_per_probe = [], []
    for group in groups:
        order = np.random.default_rng(0).permutation(group)
        drawn = (order if available is None else order[np.isin(order, available)])[:quota]
        chosen.append(drawn)
        cells_per_probe.append(np.full(len(drawn), len(group) / len(drawn)))
    probes = np.concatenate(chosen)
    weights = np.concatenate(cells_per_probe) * pod.norm_weights[probes]
    weights /= basis.cell_table["scale"][probes] ** 2
    clustered = clustered_probes(basis.cell_table["point"], pod.varies)
    clustered = np.setdiff1d(clustered, np.append(sites, probes))
    clustered = clustered if available is None else clustered[np.isin(clustered, available)]
    return np.append(probes, clustered), np.append(weights, np.zeros(len(clustered)))
