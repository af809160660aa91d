"""What the user, or a model, says about a table, which settles what its columns are."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import SensorIndex
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times


@dataclass(frozen=True)
class Vocabulary:
    """The names that a model has for its own parts.

    ``units`` are those of the variables, and ``worded`` the positions whose labels are text.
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
            tuple(own.name for own in grid.fields if own.name is not None),
            tuple(own.units for own in grid.fields),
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


@dataclass(frozen=True)
class TimeOptions:
    """``kind``, ``calendar`` and ``name`` are those of a model's time coordinate.

    ``has_days`` tells whether its steps are named by their dates.
    A row may be without a time only if it ``may_lack`` one.
    """

    dayfirst: bool | None = None
    zone: Any = None
    kind: str | None = None
    calendar: str | None = None
    name: Any = None
    has_days: bool = False
    may_lack: bool = False

    @classmethod
    def of(cls, clock: Clock | Times, name: Any) -> "TimeOptions":
        if isinstance(clock, Times):
            step, stamp = np.diff(np.unique(clock.values)).min(initial=np.inf), clock.values[-1]
        else:
            step, stamp = clock.step, clock.anchor
        # A record stamped in the evening may itself hold local midnights, converted to UTC.
        has_days = clock.kind == "dates" and step > 0.9 and not stamp % 1 > 0.5
        return cls(kind=clock.kind, calendar=clock.calendar, name=name, has_days=bool(has_days))

    @property
    def are_dates(self) -> bool:
        return self.kind in (None, "dates")


@dataclass(frozen=True)
class Options:
    """What the user, or a model, says about the files."""

    value: Any = None
    station: Any = None
    missing: Any = None
    times: TimeOptions = field(default_factory=TimeOptions)
    names: tuple[str, ...] | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    model: Vocabulary = field(default_factory=Vocabulary)
    encoding: str | None = None


def all_coords(grid: Grid) -> dict[Hashable, xr.Variable]:
    """The coordinates in space of all fields."""
    return {name: own for each in grid.fields for name, own in grid.spatial_coords(each).items()}
