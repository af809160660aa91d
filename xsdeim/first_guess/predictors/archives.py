"""Read the predictors' archives, once, into the features that the record is regressed on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.contents.terrain import Withholding
from xsdeim.contents.transforms import transform_for_source
from xsdeim.first_guess.predictors.features import N_SCALES, Predictor
from xsdeim.first_guess.predictors.prediction import distinct_names
from xsdeim.first_guess.regridding import by_rows, in_row_blocks, pyramid_of
from xsdeim.first_guess.screening import Screen, extremes_by_step, usual_range
from xsdeim.labels.sources import read_sources
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.climatology import fit_harmonics
from xsdeim.numerics.first_guess.predictors import principal_components

# Fewer steps in common with the record are too few to cross-validate a regression on.
_LEAST_STEPS = 12


@dataclass(frozen=True)
class Archive:
    """A source on the record's steps, transformed, and not yet read.

    ``values`` (row, cell) are in the order in which the record is stored, and NaN in the rows
    that the source does not cover.
    """

    predictor: Predictor
    values: Array
    is_covered: np.ndarray


def open_archives(training: TrainingRecord, given: Any, clock: Clock) -> list[Archive]:
    grid, record, nothing = training.grid, training.record, np.empty((0, 0))
    extra = {
        dim: record.coords[dim].values if dim in record.coords else np.arange(record.sizes[dim])
        for dim in record.leading[:-1]
    }
    sources = read_sources(given, "predictors", grid.time_dim, [*extra])
    if not sources:
        raise ValueError("predictors= holds no steps. Check the selection, or leave it out.")
    times = training.times.take(training.positions[: len(training.times.values)])
    times, archives = times.with_bounds(record.time_bounds), []
    for name, source in zip(distinct_names(sources), sources, strict=True):
        own = source.grid([*extra])
        values, is_covered = source.on_steps(own, clock, times, extra)
        reference = np.zeros(values.shape[1])
        order, transform = pyramid_of(own).order, transform_for_source(training.transforms, values)
        values = in_row_blocks(values, int(grid.starts[-1]))
        sample = values.blocks[0].compute() if isinstance(values, da.Array) else values
        usual = usual_range(*extremes_by_step(sample))
        values = Screen(source.what, usual, times.labels, has_limits=False).applied(
            values, is_covered
        )
        predictor = Predictor(name, own, order, reference, nothing, nothing, 0, transform)
        archives.append(Archive(predictor, transform.forward(values), is_covered))
    check_overlap(archives, np.all([each.is_covered for each in archives], axis=0))
    return archives


@dataclass(frozen=True)
class Features:
    """One source, with its rows in order of time.

    ``patterns`` is (row, pattern). ``local`` (feature, row, column) has each feature's
    coefficients, and then its values at the probes, in units of their field's spread. For each
    field, ``withheld`` (row, cell) has the source's errors under a `Withholding`.
    """

    predictor: Predictor
    is_present: np.ndarray
    patterns: np.ndarray
    local: np.ndarray
    withheld: list[np.ndarray]

    @classmethod
    def of(
        cls,
        model: ModelContents,
        archive: Archive,
        waves: np.ndarray,
        positions: np.ndarray,
        withholdings: Sequence[Withholding | None],
    ) -> "Features":
        """The features are linear, so the source's cycle can be taken off after the one read.

        ``waves`` (row, harmonic) are in the archive's order, and ``positions`` sort its rows.
        """
        values = archive.values
        own = replace(archive.predictor, cycle=np.zeros((0, values.shape[1])))
        if isinstance(values, np.ndarray):
            # Gaps are best filled from anomalies. A large source would need a second read for that.
            counts = (~np.isnan(values)).sum(axis=0)
            own = replace(
                own, reference=np.nansum(values, 0, float) / np.where(counts, counts, np.nan)
            )
        reader = _Reader.of(model, own)
        filled = by_rows(_filled, values, [], own, values.shape[1])
        withheld = [
            np.empty((len(waves), 0))
            if each is None or matrix is None
            else by_rows(_withheld, values, [], (own, matrix, each), each.size)
            for matrix, each in zip(reader.matrices, withholdings, strict=True)
        ]
        features, counts, sums, withheld, extremes = dask.compute(
            by_rows(_Reader.features, filled, [], reader, reader.n_columns),
            (~np.isnan(values)).sum(axis=1),
            waves.T @ filled,
            withheld,
            extremes_by_step(own.transform.inverse(values)),
        )
        if not counts.any():
            raise ValueError(f"The predictor {own.name!r} is all NaN on the record's steps.")
        seen, order = waves[counts > 0], np.argsort(positions)
        cycle = fit_harmonics(seen.T @ seen, sums, model.estimator.prior.climatology.ridge)
        nodes, local = np.hsplit(
            (features - waves @ reader.features(cycle))[order], [reader.n_nodes]
        )
        least = float(np.median(counts[counts > 0])) / 2
        is_present = counts[order] >= least
        components, scales = principal_components(nodes[is_present])
        own = replace(own, usual=usual_range(*extremes))
        return cls(
            replace(own, cycle=cycle, components=components, least_count=least, node_scales=scales),
            is_present,
            nodes @ components,
            local.reshape(len(local), len(model.grid.fields) * N_SCALES, -1).swapaxes(0, 1),
            [each[order] for each in withheld],
        )


@dataclass(frozen=True)
class _Reader:
    """For each field: the ``matrices`` from the source, the ``modes``, and the cells' ``weights``.

    ``at_probes`` are sparse matrices (probe, cell), which pick and scale a field's own probes.
    """

    predictor: Predictor
    matrices: list[Any]
    modes: list[np.ndarray]
    weights: list[np.ndarray]
    at_probes: list[Any]

    @classmethod
    def of(cls, model: ModelContents, predictor: Predictor) -> "_Reader":
        from scipy.sparse import csc_array

        basis, starts = model.basis, model.grid.starts
        probes = model.series.cells.numbers[model.series.n_sites :]
        entries = basis.cell_table["scale"][probes], (np.arange(len(probes)), probes)
        picking = csc_array(entries, (len(probes), starts[-1]))
        return cls(
            predictor,
            predictor.towards(model.grid),
            [np.asarray(stack).reshape(len(stack), -1) for stack in basis.modes.stacks],
            np.split(basis.pod.norm_weights, starts[1:-1]),
            [picking[:, start:stop] for start, stop in pairwise(starts)],
        )

    @property
    def n_nodes(self) -> int:
        return self.predictor.nodes(np.empty((len(self.predictor.order), 0))).shape[1]

    @property
    def n_columns(self) -> int:
        width = len(self.modes[0]) + self.at_probes[0].shape[0]
        return self.n_nodes + len(self.matrices) * N_SCALES * width

    def features(self, values: np.ndarray) -> np.ndarray:
        """(step, column): the nodes, and then `Features.local` side by side."""
        columns, pyramid = [self.predictor.nodes(values.T)], self.predictor.pyramid
        scales = [pyramid.smoothed(values.T, level) for level in range(N_SCALES)]
        by_field = zip(self.matrices, self.modes, self.weights, self.at_probes, strict=True)
        for matrix, modes, weights, at_probes in by_field:
            for scale in scales:
                field = np.zeros((len(weights), len(values))) if matrix is None else matrix @ scale
                weighted = (field * weights[:, None]).astype(modes.dtype)
                columns += [(modes @ weighted).T, (at_probes @ field).T]
        return np.hstack(columns)


def _filled(predictor: Predictor, values: np.ndarray) -> np.ndarray:
    return predictor.anomalies(values, np.empty((len(values), 0))).T


def _withheld(constant: tuple[Predictor, Any, Withholding], values: np.ndarray) -> np.ndarray:
    predictor, matrix, withholding = constant
    drift = predictor.as_drift(values, matrix)
    return withholding.errors(lambda cells: drift[:, cells])


def check_overlap(archives: Sequence[Archive], is_common: np.ndarray) -> None:
    if is_common.sum() < _LEAST_STEPS:
        counts = {each.predictor.name: int(each.is_covered.sum()) for each in archives}
        raise ValueError(
            f"The record and all predictors have data at only {is_common.sum()} times in common, "
            f"and fit needs {_LEAST_STEPS}. The predictors have so many of its times: {counts}. "
            "Give a source without an archive as background= to the estimates instead."
        )
