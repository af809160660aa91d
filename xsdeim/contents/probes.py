"""The cells whose series a model keeps: its sites, and probes that stand for the grid."""

import numpy as np
import pandas as pd

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.numerics.pod.one_read import Gathered
from xsdeim.numerics.pod.projection import Projection, project
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.prior.terms import clusters
from xsdeim.numerics.steps import Schedule

# The probes' series hold about this many values, within these counts of probes.
_PROBE_VALUES, _PROBE_COUNTS = 2**20, (192, 640)
# However many fields there are, each gets so many.
_LEAST_PROBES_OF_A_FIELD = 8
# So many further probes lie in clusters, since random ones are too far apart to tell short lengths.
_CLUSTERED_PROBES = 96
# Where there are layers, about so many probes fill whole columns, which tell their correlation.
_PROBES_IN_COLUMNS = 512
# Values pile up at a bound if this share of them lies there.
PILE_SHARE = 0.1


class SampledCells:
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
    ) -> tuple["SampledCells", Projection]:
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


def probe_count(n_steps: int) -> int:
    return int(np.clip(_PROBE_VALUES / n_steps, *_PROBE_COUNTS))


def clustered_probes(points: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Cells among those that vary, which depend on their positions and not on their order.

    Some of them come with all other layers at their position.
    """
    if not len(cells := np.flatnonzero(varies)):
        return cells
    cells = cells[np.lexsort(points[cells].T)]
    rng = np.random.default_rng(0)
    chosen = clusters(points[cells], _CLUSTERED_PROBES, rng)
    columns = np.cumsum(np.append(0, np.diff(points[cells], axis=0).any(axis=1)))
    filled = rng.permutation(np.unique(columns[chosen]))
    sizes = np.bincount(columns)[filled]
    filled = filled[np.cumsum(sizes) - sizes < _PROBES_IN_COLUMNS]
    return cells[np.union1d(chosen, np.flatnonzero(np.isin(columns, filled)))]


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


def in_own_units(basis: BasisContents, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values (step, cell) on the scale of the series, as the record has them."""
    spread = basis.field_spread[basis.grid.owners(cells)]
    return basis.transforms.inverse(values * spread + basis.pod.mean[cells], cells)


def piles_at_zero(basis: BasisContents, series: TrainingSeries) -> np.ndarray:
    """For each field, whether its values do, as those of rain and of sea ice."""
    grid, cells = basis.grid, series.cells.numbers
    values = in_own_units(basis, cells, series.values[:: 1 + series.values.size // 2**21])
    piles = np.zeros(len(grid.fields), bool)
    for number in np.unique(grid.owners(cells)).tolist():
        if (own := values[:, (grid.owners(cells) == number) & basis.pod.varies[cells]]).size:
            is_zero = np.abs(own) <= 1e-6 * np.abs(own).max()
            piles[number] = is_zero.mean() > max(PILE_SHARE, 2 * np.mean((own < 0) & ~is_zero))
    return piles
