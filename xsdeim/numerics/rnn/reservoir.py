"""Echo state networks: draw them, and run any number of them in one loop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from xsdeim.numerics.ridge import apply_readout
from xsdeim.numerics.sizes import BLOCK_VALUES

# A fresh state first sees its first input this often, as if it had always been so.
_SETTLING_STEPS = 10
# A long run is cut into lanes of so many steps, which run side by side if there are so many.
_LANE_STEPS, _MIN_LANES = 256, 6
# A lane has forgotten its start once two runs of it are this close.
_ROUND_OFF = 1e-13
# Ridge penalises small features most, so this leaves the current readings almost free.
CURRENT_GAIN = 30.0


@dataclass(frozen=True)
class Neurons:
    """Leaky neurons: state += leak * (activation(recurrent @ state + drive) - state).

    The first ``n_linear`` have no activation, and are moving averages; the rest use tanh.
    The recurrent weights are a CSR matrix.
    """

    values: np.ndarray
    columns: np.ndarray
    row_starts: np.ndarray
    input_weights: np.ndarray
    bias: np.ndarray
    leak: np.ndarray
    n_linear: int = 0

    @classmethod
    def of(
        cls,
        recurrent: Any,
        input_weights: np.ndarray,
        bias: np.ndarray,
        leak: Any,
        n_linear: int = 0,
    ) -> "Neurons":
        from scipy import sparse

        matrix = sparse.csr_array(recurrent)
        leak = np.full(len(bias), leak, float)
        return cls(matrix.data, matrix.indices, matrix.indptr, input_weights, bias, leak, n_linear)

    @classmethod
    def side_by_side(cls, groups: Sequence["Neurons"]) -> "Neurons":
        from scipy import sparse

        return cls.of(
            sparse.block_diag([group.recurrent for group in groups]),
            np.hstack([group.input_weights for group in groups]),
            np.concatenate([group.bias for group in groups]),
            np.concatenate([group.leak for group in groups]),
            groups[0].n_linear,
        )

    @cached_property
    def recurrent(self) -> Any:
        from scipy import sparse

        shape = (len(self.bias), len(self.bias))
        return sparse.csr_array((self.values, self.columns, self.row_starts), shape=shape)

    def run(
        self,
        inputs: np.ndarray,
        restarts: np.ndarray,
        state: np.ndarray,
        settle: bool,
        states: np.ndarray,
    ) -> None:
        """Fill ``states`` with the state after each step."""
        drive = inputs @ self.input_weights
        drive += self.bias
        for start, stop in pairwise([0, *(1 + np.flatnonzero(restarts[1:])), len(drive)]):
            if restarts[start]:
                state = np.append(
                    drive[start, : self.n_linear], np.zeros_like(state[self.n_linear :])
                )
                for _ in range(_SETTLING_STEPS * settle):
                    state = self._advance(state, drive[start], self.leak)
            # Moving averages forget too slowly for lanes to pay.
            n_lanes = 0 if self.n_linear else (stop - start) // _LANE_STEPS
            if n_lanes >= _MIN_LANES:
                lanes = slice(start, start + n_lanes * _LANE_STEPS)
                state, start = self._run_in_lanes(drive[lanes], states[lanes], state), lanes.stop
            for step in range(start, stop):
                states[step] = state = self._advance(state, drive[step], self.leak)

    def _run_in_lanes(self, drive: np.ndarray, states: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Fill ``states`` by running stretches of time side by side, which vectorises.

        Lanes start from a guess, and are then redone from the end of the lane before. A
        reservoir forgets its start, so the second run soon agrees with the first, and stops.
        """
        drive, states = (each.reshape(-1, _LANE_STEPS, len(state)) for each in (drive, states))
        leak = np.repeat(self.leak[:, None], len(drive), axis=1)
        states[:, -1] = 0
        for attempt in range(len(drive)):
            together, open_lanes = np.vstack([state, states[:-1, -1]]).T, np.arange(len(drive))
            for step in range(_LANE_STEPS):
                together = self._advance(together, drive[:, step].T, leak)
                if attempt and step % 8 == 0:
                    apart = np.abs(together.T - states[:, step]).max(axis=1)
                    open_lanes = open_lanes[apart[open_lanes] > _ROUND_OFF]
                    if not len(open_lanes):
                        return states[-1, -1]
                states[open_lanes, step] = together.T[open_lanes]
        return states[-1, -1]

    def _advance(self, state: np.ndarray, drive: np.ndarray, leak: np.ndarray) -> np.ndarray:
        change = self.recurrent @ state
        change += drive
        nonlinear = change[self.n_linear :]
        np.tanh(nonlinear, out=nonlinear)
        change -= state
        change *= leak
        change += state
        return change


def random_recurrence(size: int, density: float, rng: np.random.Generator) -> Any:
    """A sparse matrix with uniform entries and a spectral radius of one."""
    from scipy import sparse
    from scipy.sparse.linalg import eigs

    count = min(size * size, max(size, round(density * size * size)))
    rows, columns = np.divmod(rng.choice(size * size, count, replace=False), size)
    matrix = sparse.csr_array((rng.uniform(-0.5, 0.5, count), (rows, columns)), shape=(size, size))
    if size <= 150:
        eigenvalues = np.linalg.eigvals(matrix.toarray())
    else:
        # The eigenvalues crowd a circle, so ARPACK needs to track several to find the largest.
        start = rng.standard_normal(size)
        eigenvalues = eigs(matrix, k=6, ncv=48, tol=1e-4, v0=start, return_eigenvectors=False)
    radius = np.abs(eigenvalues).max()
    return matrix / radius if radius > 1e-3 else matrix


@dataclass(frozen=True)
class ReservoirRnn:
    """One readout from the features of `feature_blocks`.

    The neurons are driven by the whitened readings and the fundamentals of the calendar.
    """

    neurons: Neurons
    whitening: np.ndarray
    readout: np.ndarray
    published: bool = False

    @property
    def state_size(self) -> int:
        return len(self.neurons.bias)

    def stored(self) -> dict[str, Any]:
        neurons = {each.name: getattr(self.neurons, each.name) for each in fields(Neurons)}
        return vars(self) | {"neurons": neurons}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "ReservoirRnn":
        neurons = Neurons(**stored["neurons"])
        return cls(neurons, stored["whitening"], stored["readout"], stored["published"])

    def feature_blocks(
        self, readings: np.ndarray, calendar: np.ndarray, restarts: np.ndarray, state: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Blocks of steps, each with its features and its last state.

        The features are the readings, the whitened readings, the calendar, the whitened readings
        times the calendar's fundamentals, and the states of the neurons.
        """
        n_waves = len(self.neurons.input_weights) - readings.shape[1]
        length = _LANE_STEPS * max(1, BLOCK_VALUES // (_LANE_STEPS * max(1, self.state_size)))
        for start in range(0, len(readings), length):
            steps = slice(start, start + length)
            inputs, waves = readings[steps] @ self.whitening, calendar[steps, :n_waves]
            seasonal = (inputs[:, :, None] * waves[:, None, :]).reshape(len(inputs), -1)
            plain = np.hstack([readings[steps], CURRENT_GAIN * inputs, calendar[steps], seasonal])
            # The neurons write straight into the features; the published ones a step late.
            delay, width = int(self.published), plain.shape[1]
            features = np.empty((len(plain) + delay, width + self.state_size))
            features[: len(plain), :width] = plain
            states, drive = features[:, width:], np.hstack([inputs, waves])
            states[:delay] = state
            self.neurons.run(drive, restarts[steps], state, not self.published, states[delay:])
            state = states[-1].copy()
            if self.published:
                states[:-1][restarts[steps]] = 0
            yield steps, features[: len(plain)], state

    def run(
        self, readings: np.ndarray, calendar: np.ndarray, restarts: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        coefficients, last = np.empty((len(readings), self.readout.shape[1])), state
        for steps, features, reached in self.feature_blocks(readings, calendar, restarts, state):
            coefficients[steps], last = apply_readout(self.readout, features), reached
        return coefficients, last
