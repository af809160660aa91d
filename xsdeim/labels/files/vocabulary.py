"""The names that a model has for its own parts, which settle what a table's columns are."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import SensorIndex


@dataclass(frozen=True)
class Vocabulary:
    """``units`` are those of the variables, and ``worded`` the positions whose labels are text.

    Without a model, all is empty.
    """

    variables: tuple[Any, ...] = ()
    units: tuple[str | None, ...] = ()
    positions: tuple[Any, ...] = ()
    worded: tuple[Any, ...] = ()
    sensors: SensorIndex | None = None

    @classmethod
    def of(cls, grid: Grid, sensors: SensorIndex | None = None) -> "Vocabulary":
        coords = all_coords(grid)
        return cls(
            tuple(field.name for field in grid.fields if field.name is not None),
            tuple(field.units for field in grid.fields),
            tuple(coords),
            tuple(name for name, own in coords.items() if own.dtype.kind not in "fiu"),
            sensors,
        )

    def knows(self, label: Any) -> bool:
        """Whether this names a station of the model."""
        return self.sensors is not None and self.sensors.knows(label)

    def count(self, labels: Iterable[Any], with_variables: bool = False) -> int:
        """How many of its stations these name. The variable "a" is not the station "A"."""
        return sum(map(self.knows, set(labels) - {*(() if with_variables else self.variables)}))

    def has(self, heading: str) -> bool:
        """Whether a heading is one of the model's names as it stands, brackets and all."""
        return heading in self.variables or heading in self.positions or self.knows(heading)


def all_coords(grid: Grid) -> dict[Hashable, xr.Variable]:
    """The coordinates in space of all fields."""
    return {name: own for field in grid.fields for name, own in grid.spatial_coords(field).items()}
