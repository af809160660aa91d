"""What a network's error is measured on, and the labels of such errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.labels.grid.indices import read_indices
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.weights import cell_areas
from xsdeim.numerics.placement.goals import MOST_CELLS, Goal


@dataclass(frozen=True)
class Purpose:
    """The indices of a ``target``, or else the fields. Each goal is of one of the ``fields``.

    Only several indices have ``names``.
    """

    basis: BasisContents
    goals: list[Goal]
    fields: list[int]
    names: list[Any] | None = None

    @classmethod
    def of(
        cls,
        basis: BasisContents,
        target: Any,
        most_cells: int = MOST_CELLS,
        places: tuple[Grid, np.ndarray] | None = None,
    ) -> "Purpose":
        """A whole field is sampled at up to ``most_cells``.

        With ``places``, which are a grid and marks for its valid cells, the goals lie on those.
        """
        grid, valid = places or (basis.grid, basis.pod.valid)
        areas = basis.pod.norm_weights
        if places is not None:
            areas = np.concatenate([cell_areas(grid, field) for field in grid.fields])
        if target is not None:
            indices = read_indices(grid, target, valid)
            goals = [Goal.of(index.weights, is_index=True) for index in indices]
            names = None if indices[0].name is None else [index.name for index in indices]
            return cls(basis, goals, [index.field for index in indices], names)
        goals, numbers = [], np.arange(len(grid.fields))
        for number in numbers:
            weights = np.where(valid & np.repeat(numbers == number, np.diff(grid.starts)), areas, 0)
            goals.append(Goal.of(weights / (weights.sum() or 1), is_index=False, most=most_cells))
        return cls(basis, goals, numbers.tolist())

    @property
    def is_index(self) -> bool:
        return self.goals[0].is_index

    def label(
        self, name: str, long_name: str, values: np.ndarray, slopes: np.ndarray | None = None
    ) -> xr.Dataset:
        """``values`` (goal, sensor) are in their field's units, and transformed if that is.

        The ``slopes`` (field) of the transforms' inverses take them to the fields' own units.
        Several fields each get a variable, and the plain ``name`` is their root mean square in
        units of their spreads.
        """
        basis, spreads = self.basis, self.basis.field_spread
        grid = basis.transforms.described(basis.grid) if slopes is None else basis.grid
        if slopes is not None:
            values, spreads = values * slopes[self.fields, None], spreads * slopes
        fields = [grid.fields[number] for number in self.fields]
        attrs = {"long_name": long_name.format("the target" if self.is_index else "the field")}
        units = [{"units": each.units} if each.units else {} for each in fields]
        if self.names is not None:
            common = units[0] if units.count(units[0]) == len(units) else {}
            variable = ("sensor", "target"), values.T, attrs | common
            return xr.Dataset({name: variable}, {"target": self.names})
        if len(fields) == 1:
            return xr.Dataset({name: ("sensor", values[0], attrs | units[0])})
        relative = np.sqrt(np.mean((values / spreads[:, None]) ** 2, axis=0))
        result = xr.Dataset({name: ("sensor", relative, attrs | {"units": "1"})})
        for field, own, stated in zip(fields, values, units, strict=True):
            result[f"{name}_{field.name}"] = "sensor", own, attrs | stated
        return result
