"""The range that a user says each field must stay in."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from xsdeim.labels.grid.decoding.fields import describe
from xsdeim.labels.grid.layout import Grid
from xsdeim.messages import warn


def bounds_by_field(grid: Grid, bounds: Any) -> np.ndarray:
    """As (field, 2), infinite where there is none."""
    names = [field.name for field in grid.fields]
    if not isinstance(bounds, Mapping):
        if bounds is not None and len(names) > 1:
            raise ValueError(f"There are several variables, so give bounds as a dict over {names}.")
        bounds = dict.fromkeys(names, bounds)
    if unknown := [name for name in bounds if name not in names]:
        raise ValueError(f"bounds names {unknown}, but the variables are {names}.")
    return np.array([_pair(bounds.get(name)) for name in names])


def warn_if_outside(grid: Grid, bounds: np.ndarray, mean: np.ndarray) -> None:
    for field, (low, high), own in zip(grid.fields, bounds, grid.split(mean), strict=True):
        slack = 1e-3 * np.nanmax(np.abs(own))
        if count := np.count_nonzero((own < low - slack) | (own > high + slack)):
            warn(
                f"{describe(field.name)} has its mean outside the bounds ({low:g}, {high:g}) in "
                f"{count} cells. Give the bounds in the field's units."
            )


def _pair(bounds: Any) -> tuple[float, float]:
    pair: Any = (None, None) if bounds is None else bounds
    if np.shape(pair) != (2,) or not all(each is None or isinstance(each, Real) for each in pair):
        raise TypeError(f"bounds must be (low, high), each a number or None, not {bounds!r}.")
    low, high = (-np.inf if pair[0] is None else pair[0]), (np.inf if pair[1] is None else pair[1])
    if not low < high:
        raise ValueError(f"bounds must have low below high, not {bounds!r}.")
    return float(low), float(high)
