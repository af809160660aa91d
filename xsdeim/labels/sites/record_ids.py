"""The ids of a training record's own stations, by which readings may go in place of numbers."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.decoding.fields import describe
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.names import SensorIndex, abridged, station_variables
from xsdeim.labels.sites.lists import as_labels
from xsdeim.labels.sites.stations import Sites, cell_coordinates, distinct_names
from xsdeim.messages import warn


@dataclass(frozen=True)
class RecordIds:
    """``labels`` are the sensors' ids, and ``stations`` knows all those of the record."""

    name: Hashable
    labels: np.ndarray
    stations: SensorIndex

    @classmethod
    def of(cls, grid: Grid, labels: list[Any], cells: np.ndarray) -> "RecordIds | None":
        """None if the sensors have names, or the ids cannot tell them apart."""
        numbers = [str(label).partition(":")[0] for label in labels]
        if not labels or {*numbers} != {*map(str, range(len({*numbers})))}:
            return None
        fields = [grid.fields[number] for number in np.unique(grid.owners(cells))]
        name, *others = {_identifier(grid, field) for field in fields}
        if name is None or others:
            return None
        ids = as_labels(cell_coordinates(grid, cells)[name][1])
        if "" in ids.tolist() or len({*zip(ids, grid.owners(cells), strict=True)}) < len(cells):
            return None
        every = as_labels(grid.static.variables[name].values).tolist()
        return cls(name, distinct_names(grid, ids, cells), SensorIndex(every, [None] * len(every)))

    def as_sensors(self, readings: Any) -> Any:
        """Readings that have these ids and no ``sensor`` get them under that name."""
        coords: Any = getattr(readings, "coords", {})
        if "sensor" in coords or self.name not in coords:
            return readings
        ids = coords.variables[self.name]
        return readings.assign_coords(sensor=(ids.dims, ids.values))

    def are_meant(self, readings: Any, offered: list[Any], numbers: SensorIndex) -> bool:
        """Whether the labels ``offered`` are ids, which may also look like the sensors' numbers."""
        if any(self.stations.knows(label) and not numbers.knows(label) for label in offered):
            return True
        if isinstance(readings, xr.DataArray | xr.Dataset):
            return "sensor" not in readings.coords and self.name in readings.coords
        table = pd.DataFrame(readings)
        if self.name in table.columns.names and self.stations.count(offered):
            return True
        own = SensorIndex(self.labels.tolist(), [None] * len(self.labels))
        known = [label for label in offered if numbers.knows(label)]
        is_named = "sensor" in (*table.columns, *table.columns.names, *table.index.names)
        could_be_ids = all(map(own.knows, known)) and not is_named
        if could_be_ids and any(own.number(label) != numbers.number(label) for label in known):
            warn(
                f"Taking the labels {abridged(known)} for the sensors' numbers. If they are the "
                f"record's {self.name!r} ids, pass a DataArray with that coordinate."
            )
        return False


def _identifier(grid: Grid, field: Field) -> Hashable | None:
    """The coordinate that names each cell, if the field is a record along stations."""
    coords = {
        name: each
        for name, each in grid.spatial_coords(field).items()
        if name in grid.static.coords and each.shape == (field.size,)
    }
    worded = [dim for dim in field.space if dim in coords and coords[dim].dtype.kind in "OSUT"]
    site = coords.get("site")
    # Evenly spaced "sites" are the points of a lattice, as in Lorenz-96.
    if site is not None and site.dtype.kind in "fiu" and (np.diff(site.values) == 1).all():
        del coords["site"]
    return next(iter([*station_variables(coords), *worded]), None)


def every_station(grid: Grid) -> Sites:
    """Each cell of a record along stations as a site, under the station's id."""
    if odd := [field for field in grid.fields if field.space != grid.fields[0].space[:1]]:
        raise ValueError(
            f"{describe(odd[0].name)} has the dimensions {odd[0].dims}, and a record of stations "
            "has only them and time. Select one label of the others, or name it with member_dim=."
        )
    cells, name = np.arange(grid.starts[-1]), _identifier(grid, grid.fields[0])
    ids = as_labels(cell_coordinates(grid, cells)[name or grid.fields[0].space[0]][1])
    return Sites(cells, distinct_names(grid, ids, cells))
