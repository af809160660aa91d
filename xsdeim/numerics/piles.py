"""Amounts that pile up at a floor, as rain does at zero."""

import numpy as np

# Values pile up if more than this share of them, and more than so many, lie at the floor.
_LEAST_SHARE, _LEAST_COUNT = 0.05, 3
# Of the values' range. Rounding leaves such differences among equal values.
_DUST = 1e-6


def floor_of(values: np.ndarray) -> float:
    """The least value, if many equal it, and else minus infinity."""
    values = values[~np.isnan(values)]
    count = np.count_nonzero(values <= values.min() + _DUST * np.ptp(values)) if values.size else 0
    return float(values.min()) if count > max(_LEAST_SHARE * values.size, _LEAST_COUNT) else -np.inf


def by_amount(noise: np.ndarray, values: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The ``noise`` (step, site), with its variance shared out in proportion to the amounts.

    A gauge is exact on a dry day. Where the ``floor`` is infinite, the noise stays as it is.
    """
    amounts = np.where(np.isfinite(floor), np.maximum(values - floor, 0), 1)
    return noise * np.sqrt(amounts / (amounts.mean(axis=0) + 1e-300))
