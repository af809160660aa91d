"""Compare a source's values with those of the record or the archive, and leave out the faults.

A model run that fails writes zeros, regridding pads with them, and files lose their units. One such
step would wreck its own estimate, and the weight of a background for hundreds of steps after it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsdeim.contents.model import ModelContents
from xsdeim.first_guess.regridding import by_rows
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.steps import LEAST_STEPS

# A value is impossible so many widths of the usual range beyond it.
_REACH = 2
# An amount, such as rain, comes within this share of its range of zero.
_NEAR_ZERO = 0.01
# If this share of an archive's steps is zero throughout, these are dry spells or nights.
_COMMON_BLANKS = 0.1
# So many values are needed to tell a pattern from chance.
_ENOUGH = 9
# Among wet cells, a running total stands still in at least this share, as rain seldom does.
_STILL = 0.1


@dataclass(frozen=True)
class Screen:
    """Turns a source's infinite values, far outliers and steps of zeros into NaN, with warnings.

    ``usual`` is the lowest and the highest value known, ``what`` names the source, and the
    ``times`` label its rows. Only the faults of the cells that are ``used`` are reported.
    Without ``has_limits``, the usual range is that of a sample, and rules out no finite value.
    """

    what: str
    usual: Sequence[float]
    times: np.ndarray
    used: np.ndarray | bool = True
    has_limits: bool = True

    def applied(self, values: Array, is_covered: np.ndarray) -> Array:
        """The values (row, cell), with NaN for faults. Lazy ones warn when they are computed."""
        values = np.where(is_covered[:, None], values, np.nan)
        rows = np.arange(len(values))[:, None]
        return by_rows(Screen._of_block, values, [rows], self, values.shape[1])

    def _of_block(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        low, high = self.usual
        is_amount = abs(low) <= _NEAR_ZERO * (high - low) < np.inf
        reach = _REACH * (high - low) if self.has_limits and high > low else np.inf
        # An amount has real peaks of any size.
        is_far = (values < low - reach) | ((values > high + reach) & (not is_amount))
        is_blank = ((values == 0).sum(axis=1) >= _ENOUGH) & ~(np.abs(values) > 0).any(axis=1)
        faults = {
            "infinite values": np.isinf(values),
            "steps that are zero throughout": is_blank[:, None] & (not is_amount and low > -np.inf),
            f"values far outside the training range of {low:.4g} to {high:.4g}": is_far,
        }
        for kind, is_fault in faults.items():
            is_fault = is_fault & ~np.isnan(values)
            if (is_told := is_fault & self.used).any():
                first = self.times[rows[is_told.any(axis=1).argmax(), 0] % len(self.times)]
                warn(
                    f"{self.what} has {kind}, such as {values[is_told][0]:.4g} at {first}, which "
                    "are taken for gaps. Check its units, and mark missing values as NaN."
                )
            values = np.where(is_fault, np.nan, values) if is_fault.any() else values
        if is_amount and _is_running_total(values):
            warn(
                f"{self.what} hardly ever falls, like a running total. If it is accumulated since "
                "the start of a run, take the differences between its steps."
            )
        return values


def usual_range(lows: np.ndarray, highs: np.ndarray) -> list[float]:
    """From the lowest and the highest value of each step of an archive."""
    is_kept = np.isfinite(lows) & np.isfinite(highs)
    if (is_blank := (lows == 0) & (highs == 0)).sum() < _COMMON_BLANKS * is_kept.sum():
        is_kept &= ~is_blank
    if not is_kept.any():
        return [-np.inf, np.inf]
    return [float(lows[is_kept].min()), float(highs[is_kept].max())]


def extremes_by_step(values: Any) -> tuple[Any, Any]:
    """The lowest and the highest finite value of each row, or infinities if it has none."""
    is_finite = np.isfinite(values)
    return np.where(is_finite, values, np.inf).min(1), np.where(is_finite, values, -np.inf).max(1)


def range_of_field(model: ModelContents, number: int) -> list[float]:
    """In the field's units: what its sampled cells held, and the means of all the others."""
    if (key := ("usual range", number)) not in model.kept:
        basis, series = model.basis, model.series
        own = model.grid.owners(series.cells.numbers) == number
        cells, means = series.cells.numbers[own], model.grid.split(basis.pod.mean)[number]
        seen = basis.pod.mean[cells] + series.values[:, own] / basis.cell_table["scale"][cells]
        ends = np.array([f(np.append(seen, means)) for f in (np.nanmin, np.nanmax)])
        if len(seen) < LEAST_STEPS:
            ends = np.array([-np.inf, np.inf])
        model.kept[key] = model.transforms[number].inverse(ends).tolist()
    return model.kept[key]


def _is_running_total(values: np.ndarray) -> bool:
    """Most steps lower no wet cell, raise some and leave others alone. The rest begin a new run."""
    changes = np.where(values[:-1] > 0, np.diff(values, axis=0), np.nan)
    n_wet, n_still = (~np.isnan(changes)).sum(axis=1), (changes == 0).sum(axis=1)
    is_telling = (n_wet >= _ENOUGH) & (n_still < n_wet)
    adds_up = is_telling & ~(changes < 0).any(axis=1) & (n_still > _STILL * n_wet)
    return bool(adds_up.sum() > max(1, is_telling.sum() / 2))
