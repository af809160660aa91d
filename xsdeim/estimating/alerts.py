"""Warn of readings that were left out, and of a model that needs calibrating."""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.estimating.runs import SeriesRuns
from xsdeim.labels.names import abridged
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.messages import warn
from xsdeim.numerics.first_guess.sdeim.estimator import Memory
from xsdeim.numerics.instruments.mismatches import find_copies
from xsdeim.numerics.instruments.screening import Flag

# Readings disagree if their misfits are this many times the expected size. A few steps must
# disagree by more, since they may have met unusual weather.
_DISAGREEMENT, _ALLOWANCE = 1.7, 8.0
# A step that happens to agree perfectly counts as this ratio of squared misfits.
_LEAST_RATIO = 1e-2


@dataclass(frozen=True)
class Disagreement:
    """For each series, the sum over its steps of log(misfit / expected misfit), and their count."""

    disagreement: np.ndarray
    n_compared: np.ndarray
    has_warned: np.ndarray

    def noted_in(self, memory: Memory, series: int) -> Memory:
        return replace(memory, **{name: each[series].item() for name, each in vars(self).items()})


def warn_of_readings(runs: SeriesRuns, steps: np.ndarray) -> Disagreement:
    """Give all warnings, but of faults only in some ``steps`` (*leading).

    The totals go into the state, so that a stream warns as one call does.
    """
    model, readings = runs.model, runs.readings
    _warn_of_faults(runs, steps)
    if readings.times.kind == "steps" and model.follows_seasons:
        warn(
            "The readings have no times, so the model cannot use its climatology, and is less "
            "accurate. Give them a time coordinate."
        )
    memories = [series.start.memory for series in runs.series]
    so_far = Disagreement(
        np.array([memory.disagreement for memory in memories], float),
        np.array([memory.n_compared for memory in memories], int),
        np.array([memory.has_warned for memory in memories], int),
    )
    low, high = model.network.plausible_range
    values = readings.values[~np.isnan(readings.values).all(axis=-1)]
    # Readings that are mostly out of range have had a warning about their units.
    in_range = 2 * ((values >= low) & (values <= high)).sum() >= (~np.isnan(values)).sum()
    if in_range and values.size and not model.estimator.instruments.is_calibrated:
        return _warn_of_disagreement(runs, so_far)
    return so_far


def _warn_of_faults(runs: SeriesRuns, steps: np.ndarray) -> None:
    readings, labels = runs.readings, runs.model.network.labels
    flags = runs.gather(lambda run: run.flags, int(Flag.MISSING)).reshape(readings.values.shape)
    if not (faulty := (flags > Flag.MISSING) & steps.reshape(*flags.shape[:-1], 1)).any():
        return
    kinds = {
        Flag.IMPOSSIBLE: "far outside the training range",
        Flag.STUCK: "stuck",
        Flag.OUTLIER: "at odds with the other sensors and the past",
    }
    counts = [f"{n} {text}" for flag, text in kinds.items() if (n := (flags[faulty] == flag).sum())]
    first = tuple(np.argwhere(faulty)[0])
    suspects = [labels[sensor] for sensor in np.unique(np.nonzero(faulty)[-1])]
    warn(
        f"Screening left out {faulty.sum()} of {(flags != Flag.MISSING).sum()} readings "
        f"({', '.join(counts)}), from the sensors {abridged(suspects)}: sensor "
        f"{labels[first[-1]]!r} reads {readings.values[first]:g} at "
        f"{readings.times.labels[first[-2]]}. Model.screen shows them, and "
        "screen=False uses all."
    )


def _warn_of_disagreement(runs: SeriesRuns, before: Disagreement) -> Disagreement:
    model = runs.model
    shape = len(runs.series), -1, len(model.network.cells)  # (series, step, sensor)
    both = np.nan_to_num(runs.gather(lambda run: np.hstack(run.misfits)))
    seen, expected = (each.reshape(shape) for each in np.split(both, 2, axis=-1))
    compared = expected.sum(axis=2) > 0
    # By logarithms, so that a few wild steps do not decide.
    ratios = seen.sum(axis=2) / np.where(compared, expected.sum(axis=2), 1)
    logs = np.log(np.where(compared, np.maximum(ratios, _LEAST_RATIO), 1)) / 2
    totals = before.disagreement + logs.sum(axis=1)
    counts = before.n_compared + compared.sum(axis=1)
    factors = np.exp(totals / np.maximum(counts, 1))
    disagrees = factors > _DISAGREEMENT + _ALLOWANCE / np.maximum(counts, 1)
    if (news := disagrees & (before.has_warned == 0) & compared.any(axis=1)).any():
        grid, scale, size = model.grid, model.estimator.scale, ""
        if not grid.is_dataset:
            misfit = np.sqrt(seen[news].sum() / (expected[news] > 0).sum()) / scale[0]
            units = model.transforms.described(grid).fields[0].units
            size = f" ({misfit:.2g} {units or 'in the units of the field'})"
        warn(
            f"The readings disagree with the model {factors[news].max():.1f} times as much as it "
            f"expects{size}, so the field may be far off and its error bars too narrow. Real "
            "instruments have biases and noise: learn them with model = model.calibrate(readings), "
            "adding field= if the grid covers their times."
        )
    return Disagreement(totals, counts, before.has_warned | disagrees)


def warn_of_copies(network: SensorNetwork, values: np.ndarray) -> None:
    """For readings (..., time, sensor)."""
    if pairs := find_copies(values.reshape(-1, values.shape[-1])):
        named = [(network.labels[one], network.labels[other]) for one, other in pairs]
        warn(
            f"The pairs of sensors {abridged(named)} have identical readings, as one station under "
            "two ids has. A copy counts twice, and makes validate too hopeful. Keep one of each."
        )
