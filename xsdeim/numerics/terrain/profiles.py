"""Interpolate columns of values between their levels."""

import numpy as np


def at_depths(
    levels: np.ndarray, profiles: np.ndarray, columns: np.ndarray, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ``profiles`` (any, column, level) in some ``columns`` at some ``depths``: (any, point).

    The first result follows their curvature, by monotone cubic interpolation (Fritsch and Butland,
    1984), and goes on straight beyond the last level that is not NaN. The second is linear between
    the levels, and constant beyond them.
    """
    from scipy.interpolate import PchipInterpolator

    order = np.argsort(levels)
    levels, profiles = levels[order], profiles[..., order]
    smooth, linear = np.full((2, len(profiles), len(columns)), np.nan)
    masks, kinds = np.unique(~np.isnan(profiles[0]), axis=0, return_inverse=True)
    for kind, mask in enumerate(masks):
        points = np.flatnonzero(kinds.ravel()[columns] == kind)
        if not (mask.any() and len(points)):
            continue
        used, where = np.unique(columns[points], return_inverse=True)
        knots, values = levels[mask], profiles[:, used][..., mask]
        if len(knots) == 1:
            smooth[:, points] = linear[:, points] = values[:, where, 0]
            continue
        inside = depths[points].clip(knots[0], knots[-1])
        above = np.searchsorted(knots[1:-1], inside)
        into, first = inside - knots[above], values[:, where, above]
        slope = (values[:, where, above + 1] - first) / np.diff(knots)[above]
        # The coefficients are (power, interval, any, column), with the highest power first.
        cubic = PchipInterpolator(knots, values, axis=-1).c[:, above, :, where]
        curve = np.einsum("pka,pk->ap", cubic, into[:, None] ** np.arange(3, -1, -1))
        smooth[:, points] = curve + slope * (depths[points] - inside)
        linear[:, points] = first + slope * into
    return smooth, linear
