"""Run a trained LSTM with numpy alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsdeim.numerics.ridge import apply_readout


@dataclass(frozen=True)
class LstmRnn:
    """A linear readout of the readings, plus one of an LSTM's hidden units.

    Gates are ordered input, forget, cell, output. The state is hidden units, then cells.
    """

    whitening: np.ndarray
    input_weights: np.ndarray
    recurrent: np.ndarray
    bias: np.ndarray
    readout: np.ndarray
    linear: np.ndarray

    @property
    def state_size(self) -> int:
        return 2 * len(self.recurrent)

    def stored(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "LstmRnn":
        return cls(**stored)

    def run(
        self, readings: np.ndarray, calendar: np.ndarray, restarts: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.recurrent)
        hidden, cell = state[:size], state[size:]
        coefficients = apply_readout(self.linear, readings)
        for step, inputs in enumerate(np.hstack([readings @ self.whitening, calendar])):
            if restarts[step]:
                hidden = cell = np.zeros(size)
            gates = (inputs @ self.input_weights + hidden @ self.recurrent + self.bias).reshape(
                4, -1
            )
            admit, keep, _, emit = 0.5 + 0.5 * np.tanh(0.5 * gates)
            cell = keep * cell + admit * np.tanh(gates[2])
            hidden = emit * np.tanh(cell)
            coefficients[step] += apply_readout(self.readout, hidden)
        return coefficients, np.concatenate([hidden, cell])
