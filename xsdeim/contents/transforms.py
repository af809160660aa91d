"""The transforms of a model's fields, for arrays and for labels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from xsdeim.labels.grid.decoding.fields import describe
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.records import Record, masked_floats
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.numerics.marginals.transform import KINDS, Transform
from xsdeim.numerics.sizes import BLOCK_VALUES

# A predictor is a skewed amount if its standard deviation is this share of its mean.
_LEAST_VARIATION = 0.5
# Where so many values are zero, a logarithm's offset is the median of the rest. A smaller one would
# set the zeros so far apart that no normal distribution fits. Otherwise it is far below all values.
_MANY_ZEROS, _FAR_BELOW = 0.01, 1e-3
# Rounding and interpolation leave negative amounts, up to the second share of a typical one. The
# first share of the values may lie lower still.
_MOST_NEGATIVE, SMALL_NEGATIVE = 0.02, 0.1


@dataclass(frozen=True)
class Transforms:
    """One for each field of the ``grid``."""

    grid: Grid
    by_field: tuple[Transform, ...]

    @classmethod
    def none(cls, grid: Grid) -> "Transforms":
        return cls(grid, (Transform(),) * len(grid.fields))

    @classmethod
    def of(cls, grid: Grid, given: Any, arrays: Sequence[Array]) -> "Transforms":
        """From the argument ``transform``. Reads a few steps of each field that has one."""
        parts = zip(kinds_by_field(grid, given), grid.fields, arrays, strict=True)
        return cls(grid, tuple(transform_for(*each) for each in parts))

    def matching(self, given: Any) -> "Transforms":
        """These of a basis, which the argument ``transform`` may repeat but not change."""
        kinds = [each.kind for each in self.by_field]
        if given is not None and kinds_by_field(self.grid, given) != kinds:
            raise ValueError(
                f"The basis has the transform {self.summary()}, and not {given!r}. Leave the basis "
                "out, or take that of a model with this transform."
            )
        return self

    @property
    def applies(self) -> np.ndarray:
        """Whether each field has a transform."""
        return np.array([bool(each) for each in self.by_field])

    def summary(self) -> str | None:
        pairs = zip(self.grid.fields, self.by_field, strict=True)
        named = ", ".join(f"{each.kind} of {field.name}" for field, each in pairs if each)
        return named or None if self.grid.is_dataset else self.by_field[0].kind

    def bounds(self, stated: np.ndarray) -> np.ndarray:
        """As (field, 2), with none below zero for a transformed field."""
        if (self.applies & (stated[:, 1] <= 0)).any():
            raise ValueError("A transform is for positive amounts, so its upper bound must be too.")
        return np.where(self.applies[:, None], np.maximum(stated, 0), stated)

    def distributions(self, bounds: np.ndarray) -> tuple[Censored, ...]:
        """Each field's, before any has been fitted."""
        pairs = zip(self.by_field, bounds.tolist(), strict=True)
        return tuple(Censored(transform, low, high) for transform, (low, high) in pairs)

    def __bool__(self) -> bool:
        return any(self.by_field)

    def __getitem__(self, number: int) -> Transform:
        return self.by_field[number]

    def forward(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For values (..., cell) at these ``cells``."""
        return self._at_cells(Transform.forward, values, cells)

    def inverse(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._at_cells(Transform.inverse, values, cells)

    def of_record(self, record: Record) -> Record:
        parts = zip(self.by_field, record.arrays, self.grid.fields, strict=True)
        arrays = [t.forward(masked_floats(a, field)) if t else a for t, a, field in parts]
        return replace(record, arrays=arrays)

    def restored(self, arrays: Sequence[Array]) -> list[Array]:
        """The inverse of each field's transform."""
        pairs = zip(self.by_field, arrays, strict=True)
        return [each.inverse(array).astype(array.dtype) for each, array in pairs]

    def of_noise(self, noise: np.ndarray, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Half the transformed width of the interval ``values`` ± ``noise``."""
        if not self:
            return noise
        lower, upper = (self.forward(values + sign * noise, cells) for sign in (-1, 1))
        return np.where(noise > 0, np.abs(upper - lower) / 2, noise)

    def described(self, grid: Grid) -> Grid:
        """The grid, with attributes that describe the transformed values."""
        pairs = zip(grid.fields, self.by_field, strict=True)
        return replace(
            grid, fields=tuple(_described(*each) if each[1] else each[0] for each in pairs)
        )

    def _at_cells(self, function: Any, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if not self:
            return values
        result, owners = np.array(values, float), self.grid.owners(np.maximum(cells, 0))
        for number, transform in enumerate(self.by_field):
            result[..., owners == number] = function(transform, result[..., owners == number])
        return result


def kinds_by_field(grid: Grid, given: Any) -> list[str | None]:
    names = [field.name for field in grid.fields]
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(f"transform names {unknown}, but the variables are {names}.")
    if unknown := [kind for kind in by_name.values() if kind not in (None, *KINDS)]:
        raise ValueError(f"Unknown transform {unknown[0]!r}. Choose from {KINDS}, or None.")
    return [by_name.get(name) for name in names]


def transform_for(kind: str | None, field: Field, array: Array) -> Transform:
    """Refuses a field that is often negative."""
    if kind is None:
        return Transform()
    sample = _sample(masked_floats(array.reshape(-1, *field.shape), field))
    if (share := _negative_share(sample)) > _MOST_NEGATIVE:
        raise ValueError(
            f"{describe(field.name)} is negative in {share:.0%} of its values, and "
            f"transform={kind!r} is for amounts that cannot be. Leave the transform out, name "
            "other variables in a dict, or remove artefacts with .clip(0)."
        )
    if kind == "log" and not (sample > 0).any():
        raise ValueError(
            f"{describe(field.name)} is zero in all the steps that were sampled for the "
            'logarithm\'s offset. Use transform="sqrt".'
        )
    return _with_offset(kind, sample)


def transform_for_source(transforms: Transforms, values: Array) -> Transform:
    """A predictor (row, cell) that is a skewed amount too is transformed as the field is."""
    kind = next((each.kind for each in transforms.by_field if each), None)
    if kind is None:
        return Transform()
    sample = _sample(values)
    is_amount = _negative_share(sample) <= _MOST_NEGATIVE
    is_skewed = sample.std() > _LEAST_VARIATION * abs(sample.mean())
    return _with_offset(kind, sample) if is_amount and is_skewed else Transform()


def _sample(steps: Array) -> np.ndarray:
    """The finite values of a few steps, which on dask come from one chunk of time."""
    if isinstance(steps, da.Array):
        steps = steps.blocks[steps.numblocks[0] // 2]
    stride = math.ceil(steps.size / BLOCK_VALUES)
    sample = np.asarray(steps[::stride], float)
    return sample[np.isfinite(sample)] if np.isfinite(sample).any() else np.zeros(1)


def _negative_share(sample: np.ndarray) -> float:
    return float(np.mean(sample < -SMALL_NEGATIVE * np.sqrt(np.mean(sample**2))))


def _with_offset(kind: str, sample: np.ndarray) -> Transform:
    positive = sample[sample > 0]
    if kind != "log":
        return Transform(kind)
    if len(positive) < (1 - _MANY_ZEROS) * len(sample):
        return Transform(kind, float(np.median(positive)))
    least = positive.min()
    return Transform(kind, float(least * _FAR_BELOW if len(positive) == len(sample) else least))


def _described(field: Field, transform: Transform) -> Field:
    logarithm = f"natural logarithm of {transform.offset:.3g} plus"
    function = logarithm if transform.kind == "log" else "square root of"
    subject = field.attrs.get("long_name", field.name or "the field")
    kept = {k: v for k, v in field.attrs.items() if k in ("grid_mapping", "cell_measures")}
    attrs = {"long_name": f"{function} {subject}", "transform": transform.kind}
    units = {} if field.units is None else {"units": f"{transform.kind}({field.units})"}
    return replace(field, attrs=kept | attrs | units)
