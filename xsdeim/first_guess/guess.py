"""What other sources add to the climatology, before a step's observations are taken in."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.targets import Target
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import Readings
from xsdeim.numerics.blocks import synthesis
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.sizes import HELD_VALUES

# For each field an array (row, cell), or None for nothing.
ByField = Sequence[Array | None]


@dataclass(frozen=True)
class FirstGuess:
    """The anomaly g = Φ ``coefficients`` + Σ ``terms``. The residual u - g is estimated next.

    Rows are the steps of a call, in C order of its leading ``shape``. Those marked by
    ``uses_residual_model`` go to the estimator that was fitted to what the stages leave.
    The rest has the product of the ``factors`` times the variance that its estimator expects.

    ``regridded`` gives each term's sources on the cells of any grid. They may resolve more than
    the model's own cells do.
    """

    basis: BasisContents
    shape: tuple[int, ...]
    uses_residual_model: np.ndarray
    coefficients: np.ndarray | None = None
    terms: tuple[ByField, ...] = ()
    factors: tuple[ByField, ...] = ()
    regridded: tuple[Callable[[Grid], ByField], ...] = ()

    @classmethod
    def none(cls, basis: BasisContents, shape: tuple[int, ...]) -> "FirstGuess":
        return cls(basis, shape, np.zeros(math.prod(shape), bool))

    def __bool__(self) -> bool:
        return self.coefficients is not None or bool(self.terms)

    def plus(self, other: "FirstGuess") -> "FirstGuess":
        """The sum of two guesses at the same steps."""
        coefficients = [
            each for each in (self.coefficients, other.coefficients) if each is not None
        ]
        return replace(
            self,
            uses_residual_model=self.uses_residual_model | other.uses_residual_model,
            coefficients=np.sum(coefficients, axis=0) if coefficients else None,
            terms=self.terms + other.terms,
            factors=self.factors + other.factors,
            regridded=self.regridded + other.regridded,
        )

    @property
    def by_row(self) -> "FirstGuess":
        """With one leading dimension."""
        return replace(self, shape=self.uses_residual_model.shape)

    def at(self, target: Target) -> list[Array]:
        """g, as (*leading, *space)."""
        coefficients = np.zeros((*self.shape, self.basis.n_modes))
        if self.coefficients is not None:
            coefficients = self.coefficients.reshape(coefficients.shape)
        mask = np.where(self.basis.pod.valid, 0, np.nan)
        total = target.apply(synthesis.expand, [coefficients], [mask], [])
        for term in self.terms:
            parts = target.take(self.on_grid(self.basis.grid, term, 0))
            total = [a + b.astype(a.dtype) for a, b in zip(total, parts, strict=True)]
        return total

    def factor_at(self, target: Target) -> list[Array]:
        """The factor on the variance, as (*leading, *space)."""
        grid = self.basis.grid
        by_factor = [
            self.on_grid(grid, each, 1) for each in self.factors or [[None] * len(grid.fields)]
        ]
        return target.take(
            [math.prod(own[1:], start=own[0]) for own in zip(*by_factor, strict=True)]
        )

    def on_grid(self, grid: Grid, by_field: ByField, neutral: float) -> list[Array]:
        """Arrays (*leading, *space). One with a single column holds for every cell."""
        arrays = []
        for field, each in zip(grid.fields, by_field, strict=True):
            each = (
                np.full((len(self.uses_residual_model), 1), neutral, field.dtype)
                if each is None
                else each
            )
            if each.shape[1] == field.size:
                arrays.append(each.reshape(*self.shape, *field.shape))
            else:
                arrays.append(_for_every_cell(each.reshape(self.shape), field.shape))
        return arrays


def _for_every_cell(by_step: Array, space: tuple[int, ...]) -> Array:
    """It takes no memory, so it must not be copied into a task graph."""
    shape, steps = (*by_step.shape, *space), by_step.reshape(by_step.shape + (1,) * len(space))
    if math.prod(shape) <= HELD_VALUES:
        return np.broadcast_to(steps, shape)
    return da.broadcast_to(da.from_array(steps, 1), shape)


def extra_labels(readings: Readings) -> dict[Hashable, np.ndarray]:
    """The labels along the readings' dimensions other than time."""
    sizes = zip(readings.extra, readings.values.shape, strict=False)
    return {
        d: readings.coords[d].values if d in readings.coords else np.arange(n) for d, n in sizes
    }
