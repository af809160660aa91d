"""What reservoirs and LSTMs have in common."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from xsdeim.numerics.steps import Timeline


class Rnn(Protocol):
    """Maps the history of complete readings to mode coefficients. It keeps no state itself."""

    @property
    def state_size(self) -> int: ...

    def run(
        self, readings: np.ndarray, calendar: np.ndarray, restarts: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients at each step, and the state after the last."""
        ...

    def stored(self) -> dict[str, Any]:
        """Its arrays and plain values. Their names are part of the format."""
        ...

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Rnn": ...


@dataclass(frozen=True)
class TrainingSet:
    """Training data: filled readings at every step, and coefficients at ``timeline.rows``.

    ``mirrored`` is the readings with their added noise negated. Learning from both cancels the
    luck of the draw.
    """

    timeline: Timeline
    readings: np.ndarray
    mirrored: np.ndarray | None
    targets: np.ndarray
    scale: np.ndarray
    seed: int


@dataclass(frozen=True)
class Trained:
    """An RNN, its predictions of targets it did not learn (else NaN), and what was chosen."""

    rnn: Rnn
    held_out: np.ndarray
    choices: dict[str, Any]


def half_whitening(readings: np.ndarray) -> np.ndarray:
    """A map to inputs of unit size, halfway to uncorrelated.

    Geophysical readings share one dominant signal, which would mask their differences; full
    whitening would promote noise instead.
    """
    energies, vectors = np.linalg.eigh(np.atleast_2d(np.cov(readings.T)))
    energies = np.maximum(energies, 1e-8 * energies[-1] + 1e-30)
    # The symmetric root does not depend on the signs of the eigenvectors.
    return (vectors * energies**-0.25) @ vectors.T / np.sqrt(np.sqrt(energies).mean())
