"""Keep sensors apart where the record is too short to show that they must be.

A record that is one slow drift has next to no independent steps, so any cluster of cells explains
it by chance. The search then packs its sensors into the liveliest region, and they miss whatever
the rest of the field does next.
"""

from dataclasses import replace

import numpy as np

from xsdeim.numerics.placement.curve import anomalies_of
from xsdeim.numerics.placement.greedy import Design
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.prior.new_data import FEWEST_INDEPENDENT, independent_count, lag_correlation
from xsdeim.numerics.steps import Schedule

# The least distance, as a share of the radius of the area that falls to each sensor.
_SHARE_OF_RADIUS = 0.5
# That radius is measured on the pairs of so many cells.
_SAMPLED_CELLS = 800


def spread_out_if_short(design: Design, pod: Pod, schedule: Schedule, table: np.ndarray) -> Design:
    """``table`` is the `cell_table`. Sensors in different layers may still share a place."""
    from scipy.spatial.distance import pdist

    anomalies = anomalies_of(pod.coefficients, schedule)
    correlation = lag_correlation(anomalies, np.cumsum(schedule.intervals))
    cells = np.flatnonzero(design.allowed)
    count = independent_count(len(anomalies), correlation)
    if count >= min(FEWEST_INDEPENDENT, design.n_sensors) or len(cells) < 2:
        return design
    points, layers = table["point"], table["layer"]
    drawn = np.random.default_rng(0).permutation(cells[np.argsort(design.rank[cells])])
    least = _SHARE_OF_RADIUS * np.quantile(
        pdist(points[drawn[:_SAMPLED_CELLS]]), 1 / design.n_sensors
    )

    def too_close(cell: int, others: np.ndarray) -> np.ndarray:
        is_near = np.linalg.norm(points[others] - points[cell], axis=1) < least
        return (is_near & (layers[others] == layers[cell])) | design.excludes(cell, others)

    return replace(design, too_close=too_close)
