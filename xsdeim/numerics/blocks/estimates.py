"""An estimated field in compact form, and how it is expanded on a tile of the grid."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xsdeim.numerics.blocks.synthesis import expand


class Term(Protocol):
    """Turns a row of weights for each step into a part of the field that the modes lack."""

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        """``field`` (step, cell) is in its own units, with ``modes`` (mode, cell) and ``table``."""


@dataclass(frozen=True)
class Estimate:
    """The field mean + Φ ``coefficients`` + ``term`` (``weights``), for (*leading, any) arrays."""

    coefficients: np.ndarray
    weights: np.ndarray | None = None
    term: Term | None = None

    def plus(self, weights: np.ndarray, term: Term) -> "Estimate":
        """With a further term."""
        if self.weights is None or self.term is None:
            return Estimate(self.coefficients, weights, term)
        both = _Sum(self.term, term, self.weights.shape[-1])
        return Estimate(self.coefficients, np.concatenate([self.weights, weights], axis=-1), both)


@dataclass(frozen=True)
class _Sum:
    """Two terms, of which the ``first`` takes the leading ``n_first`` columns of the weights."""

    first: Term
    second: Term
    n_first: int

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        self.first.add_to(field, weights[:, : self.n_first], modes, table)
        self.second.add_to(field, weights[:, self.n_first :], modes, table)


def expand_with_term(
    coefficients: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    term: Term,
) -> np.ndarray:
    """An `Estimate` on a tile, as (*leading, *space)."""
    field = expand(coefficients, modes, mean)
    rows, tile = weights.reshape(-1, weights.shape[-1]), modes.reshape(len(modes), -1)
    term.add_to(field.reshape(len(rows), -1), rows, tile, table.ravel())
    return field
