"""The slow level of a record that drifts, which a long outage relaxes to.

It is an exponential average of the anomalies sₜ at the sites, over the steps that have readings:

    levelₜ = levelₜ₋₁ + rate (sₜ - levelₜ₋₁)
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.steps import HORIZON

# The level's half-life is one of these shares of the record, and no shorter than half the horizon.
_HALF_LIVES = 1 / np.array([5, 10, 20, 40])
# In steps. The level matters once the covariance has faded.
_LEADS = HORIZON * np.array([1, 3, 10])
# The level must remove this share of the squared error, so that chance does not bring one in.
_LEAST_GAIN = 0.05


def follow(
    anomalies: np.ndarray, has_readings: np.ndarray, rate: float, start: np.ndarray
) -> np.ndarray:
    """The levels (1 + step, site): the ``start``, and then those after each step."""
    if not rate:
        return np.broadcast_to(start, (1 + len(anomalies), len(start)))
    averages, lag = np.vstack([start, rate * anomalies[has_readings]]), 1
    # A scan, whose reach doubles in each round.
    while lag < len(averages):
        averages[lag:] += (1 - rate) ** lag * averages[:-lag]
        lag *= 2
    return averages[np.append(0, np.cumsum(has_readings))]


def along_record(series: TrainingSeries, anomalies: np.ndarray, rate: float) -> np.ndarray:
    """The levels after each step of the training series. Each member starts from zero."""
    start = np.zeros(anomalies.shape[1])
    members = np.split(anomalies, np.cumsum(series.lengths)[:-1])
    return np.concatenate(
        [follow(own, np.ones(len(own), bool), rate, start)[1:] for own in members]
    )


@dataclass(frozen=True)
class Level:
    """A ``rate`` of zero is a record without drift. ``ends`` (member, site) are the last levels."""

    rate: float
    ends: np.ndarray

    @classmethod
    def fit(cls, prior: Prior, series: TrainingSeries) -> "Level":
        """The rate with which the level best predicts the second half of the record, far ahead.

        It must beat the mean of all that came before, which is what a climatology would be.
        """
        anomalies = series.anomalies(prior.climatology, slice(series.n_sites))
        stops, longest = np.cumsum(series.lengths), series.lengths.max()
        starts = np.repeat(stops - series.lengths, series.lengths)
        ages = np.arange(len(anomalies)) - starts

        def error(levels: np.ndarray) -> float:
            later = np.flatnonzero(ages >= longest // 2)
            leads = _LEADS[longest // 4 >= _LEADS]
            return sum(np.sum((anomalies[later] - levels[later - lead]) ** 2) for lead in leads)

        totals = np.cumsum(anomalies, axis=0)
        running_mean = (totals - totals[starts] + anomalies[starts]) / (1 + ages[:, None])
        best, least = 0.0, (1 - _LEAST_GAIN) * error(running_mean)
        for half_life in np.unique(np.maximum(_HALF_LIVES * longest, HORIZON / 2)):
            rate = 1 - 0.5 ** (1 / half_life)
            if (own := error(along_record(series, anomalies, rate))) < least:
                best, least = float(rate), own
        return cls(best, along_record(series, anomalies, best)[stops - 1])
