"""The training series at the sensors and at probe cells, and the prior that is tuned on them."""

import numpy as np
import pandas as pd

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries, make_folds
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.pod.projection import Projection
from xsdeim.numerics.steps import Schedule
from xsdeim.pipeline.contents import BasisContents

_PROBE_COUNTS = (192, 640)
_PROBE_VALUES = 2**20


class Sample:
    """The ``cells`` whose series a fit keeps: each site once, and then the probes.

    ``sites`` says where each sensor is among them.
    """

    def __init__(self, basis: BasisContents, sensor_cells: np.ndarray, n_steps: int) -> None:
        self._basis = basis
        self.sites, distinct = pd.factorize(sensor_cells)
        probes, self._weights = _probes(basis, distinct, n_steps)
        self.cells = np.append(distinct, probes)

    def series(
        self, projection: Projection, schedule: Schedule, lengths: np.ndarray
    ) -> TrainingSeries:
        basis, coefficients = self._basis, projection.coefficients
        cells, scale = basis.cells(self.cells), basis.cell_table["scale"][self.cells]
        values = (projection.readings - basis.decomposition.mean[self.cells]) * scale
        if np.isnan(values).any():
            # A gap in the training field is no outage: the modes fill it.
            values = np.where(np.isnan(values), coefficients @ cells.modes.T, values)
        probes = values[:, -len(self._weights) :]
        probes[:] = probes.astype(np.float32)  # As they are stored.
        return TrainingSeries(
            schedule, lengths, coefficients, projection.energy, cells, values, self._weights
        )


def fit_prior(series: TrainingSeries) -> tuple[Prior, list[Fold]]:
    climatology = Climatology.choose(
        series.coefficients, series.seasons, series.schedule.season_step
    )
    folds = make_folds(series, climatology)
    return Prior.fit(series, climatology, folds), folds


def _probes(basis: BasisContents, sites: np.ndarray, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Equally many random cells of each field, and the part of the norm that each stands for."""
    pod, grid = basis.decomposition, basis.grid
    counted = np.flatnonzero(pod.metric * pod.variance > 0)
    cells = np.setdiff1d(counted, sites) if len(np.setdiff1d(counted, sites)) else counted
    cells = cells[np.argsort(grid.cell_ranks()[cells])]
    groups = [cells[grid.owners(cells) == field] for field in np.unique(grid.owners(cells))]
    quota = max(8, int(np.clip(_PROBE_VALUES / n_steps, *_PROBE_COUNTS)) // len(groups))
    chosen = [np.random.default_rng(0).permutation(own)[:quota] for own in groups]
    each = [np.full(len(few), len(own) / len(few)) for few, own in zip(chosen, groups, strict=True)]
    probes = np.concatenate(chosen)
    return probes, np.concatenate(each) * pod.metric[probes] / basis.cell_table["scale"][
        probes
    ] ** 2
