"""Forecast the anchors' state from the fixed sensors, with a regression for each lead.

Repeating the one-step transition compounds its errors, and it knows nothing of the readings'
past. So each lead blends it with a ridge regression on moving averages of the readings.
"""

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.moving.anchors import Anchors
from xsdeim.numerics.ridge import N_FOLDS, apply_readout, fit_ridge
from xsdeim.numerics.rnn.interface import half_whitening
from xsdeim.numerics.steps import HORIZON, N_AVERAGES, moving_averages

_MOST_PATTERNS = 30
_MOST_STEPS = 4000


class Leads:
    """Each lead is fitted when it is first asked for."""

    def __init__(self, anchors: Anchors, series: TrainingSeries) -> None:
        prior, recent = anchors.prior, slice(-_MOST_STEPS, None)
        self._anchors, self._states = anchors, anchors.states(series)[recent]
        at_sites = (series.values[:, : series.n_sites] - prior.expected(series.seasons))[recent]
        intervals = series.schedule.intervals[recent]
        self._clock = np.cumsum(intervals)
        self.gain = prior.precision @ anchors.describe(prior.sites)[0]
        self._starts = at_sites @ self.gain
        self._fits: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._patterns = np.linalg.eigh(at_sites.T @ at_sites)[1][:, -_MOST_PATTERNS:]
        if series.n_sites:
            self._patterns = self._patterns @ half_whitening(at_sites @ self._patterns)
        inputs = at_sites @ self._patterns
        start = np.zeros((N_AVERAGES, inputs.shape[1]))
        self._features = moving_averages(inputs, intervals > HORIZON, start).reshape(
            len(inputs), -1
        )

    def forecast(self, start: np.ndarray, averages: np.ndarray, lead: int) -> np.ndarray:
        """From the state that the sensors give, and their `moving_averages`."""
        if lead > HORIZON or not averages.size:
            return np.zeros_like(start)
        if lead not in self._fits:
            self._fits[lead] = self._fit(lead)
        weights, shares = self._fits[lead]
        regressed = apply_readout(weights, (averages @ self._patterns).ravel())
        return shares[0] * self._anchors.advance(start, lead) + shares[1] * regressed

    def _fit(self, lead: int) -> tuple[np.ndarray, np.ndarray]:
        from scipy.optimize import lsq_linear

        rows = np.flatnonzero(self._clock[lead:] - self._clock[:-lead] == lead)
        if len(rows) < 4 * N_FOLDS:
            return np.zeros((1 + self._features.shape[1], len(self._anchors))), np.array([1.0, 0])
        # In these units, squared errors add up to those at the anchors.
        spread = np.linalg.norm(self._anchors.colouring, axis=1)
        targets = self._states[rows + lead] * spread
        readout, held_out = fit_ridge(self._features[rows], targets)
        repeated = self._anchors.advance(self._starts[rows], lead) * spread
        shares = lsq_linear(
            np.column_stack([repeated.ravel(), held_out.ravel()]), targets.ravel(), (0, 1), "bvls"
        ).x
        return readout.weights / spread, shares
