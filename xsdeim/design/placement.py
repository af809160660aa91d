"""Choose sensor sites on a basis, under constraints given in labelled coordinates."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.terrain import Terrain
from xsdeim.design.goals import Purpose
from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.geometry import cell_positions, proximity_rule
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import abridged
from xsdeim.labels.readings.noise import is_noise_by_sensor, noise_by_field, noise_by_sensor
from xsdeim.labels.sites.lists import SiteList, as_labels
from xsdeim.labels.sites.stations import Sites, describe_sites, locate_sites, measured_fields
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.checks import check_count, check_number
from xsdeim.numerics.placement.curve import expected_losses
from xsdeim.numerics.placement.exchange import SWEEPS, place_for_indices, place_for_sdeim
from xsdeim.numerics.placement.goals import GoalsInModes
from xsdeim.numerics.placement.greedy import (
    Design,
    NoRoomError,
    explained_so_far,
    place_by_pivoting,
    place_by_variance,
)
from xsdeim.numerics.placement.spacing import spread_out_if_short
from xsdeim.numerics.terrain.sources import Sources

PLACEMENTS = ("sdeim", "variance", "cpqr")
# Within this share of the stations' spacing, a candidate is the station itself.
_AT_A_STATION = 0.02


def check_placement(grid: Grid, n_sensors: Any, method: Any) -> None:
    """Refuse what can be refused before the decomposition."""
    if method not in PLACEMENTS:
        raise ValueError(f"Unknown placement method {method!r}. Choose from {PLACEMENTS}.")
    if check_count("n_sensors", n_sensors) > grid.starts[-1]:
        raise ValueError(
            f"n_sensors={n_sensors} is more than the grid's valid cells, which are at most "
            f"{grid.starts[-1]}. Ask for fewer sensors."
        )


def check_purpose(grid: Grid, method: str, noise: Any, target: Any, candidates: Any) -> None:
    if method == "cpqr" and target is not None:
        raise ValueError(
            'method="cpqr" pivots on the modes, and cannot serve a target. Use "sdeim" or '
            '"variance".'
        )
    if candidates is None or not is_noise_by_sensor(grid, noise):
        noise_by_field(grid, noise)


@dataclass(frozen=True)
class Placement:
    """The arguments of `Basis.place_sensors`.

    With a ``pool`` of cells that is large enough, new sites are among them.
    """

    basis: BasisContents
    n_sensors: int
    method: str
    noise: Any = None
    measured: Any = None
    allowed: Any = None
    fixed: Any = None
    cost: Any = None
    min_distance: Any = None
    target: Any = None
    candidates: Any = None
    pool: np.ndarray | None = None

    def table(self) -> xr.Dataset:
        """The chosen sites, with what the sensors up to each one achieve."""
        basis, sites = self.basis, self.sites()
        noise = self._noise(sites.cells)
        truncation = basis.pod.truncation * basis.pod.truncation_inflation(basis.n_earned_modes)
        goals = self._goals(truncation)
        with limit_blas():
            record = basis.pod.coefficients, basis.schedule
            losses = expected_losses(
                goals, *record, sites.cells, truncation[sites.cells] + noise**2
            )
        long_name = "expected RMSE of {} with the sensors up to this one"
        errors = self._purpose.label("expected_error", long_name, np.sqrt(losses))
        return sensor_table(basis, sites, noise).assign(errors)

    def sites(self) -> Sites:
        design = self._design()
        cells = self._search(design)
        if self.candidates is None:
            return replace(self._kept, cells=cells)
        # A second candidate in a cell adds next to nothing, so those come last.
        offered, new = self._offered, cells[len(design.fixed) :]
        distinct, firsts = np.unique(offered.cells, return_index=True)
        rows = np.append(firsts[np.searchsorted(distinct, new)], self._spare(design))
        chosen = offered.take(rows[: self.n_sensors - len(design.fixed)].astype(int))
        return self._kept.followed_by(chosen)

    def _search(self, design: Design) -> np.ndarray:
        basis, pod = self.basis, self.basis.pod
        if self.method == "cpqr":
            return place_by_pivoting(basis.modes, pod.mode_variance, pod.norm_weights, design)
        if self.target is not None:
            goals, sweeps = self._goals(basis.truncation), SWEEPS * (self.method == "sdeim")
            with limit_blas():
                return place_for_indices(goals, pod, basis.schedule, design, sweeps)
        if self.method == "variance":
            return place_by_variance(basis.modes, pod.mode_variance, design)
        known = basis.modes, pod, basis.schedule, basis.by_cell(1 / basis.field_spread)
        with limit_blas():
            with contextlib.suppress(NoRoomError):
                spread_out = spread_out_if_short(design, pod, basis.schedule, basis.cell_table)
                return place_for_sdeim(*known, spread_out)
            return place_for_sdeim(*known, design)

    def _design(self) -> Design:
        basis, grid, kept = self.basis, self.basis.grid, self._kept.cells
        free = basis.pod.valid & basis.by_cell(np.isin(np.arange(len(grid.fields)), self._fields))
        if self.candidates is not None:
            free &= np.isin(np.arange(len(free)), self._offered.cells)
        if self.allowed is not None:
            free &= _allowed(_by_cell(grid, self._fields, self.allowed, "allowed"))
        cost = None
        if self.cost is not None:
            cost = _cost(_by_cell(grid, self._fields, self.cost, "cost"), free)
            free &= np.isfinite(cost)
        free[kept] = False
        if self.pool is not None and free[self.pool].sum() >= self.n_sensors:
            free &= np.isin(np.arange(len(free)), self.pool)
        too_close = None
        if self.min_distance is not None:
            least = check_number("min_distance", self.min_distance, zero=True)
            too_close = proximity_rule(grid, least)
        nugget = basis.truncation + self._noise(np.arange(len(free))) ** 2
        count = min(self.n_sensors, len(kept) + int(free.sum()))
        design = Design(count, free, kept, nugget, grid.cell_ranks(), cost, too_close)
        self._check_count(len(kept), int(free.sum()) + len(self._spare(design)))
        return design

    def _check_count(self, n_fixed: int, n_free: int) -> None:
        if self.n_sensors < n_fixed:
            raise ValueError(
                f"n_sensors={self.n_sensors} is the total, and {n_fixed} sensors are fixed. Raise "
                "it."
            )
        if self.n_sensors > n_fixed + n_free:
            raise ValueError(
                f"n_sensors={self.n_sensors} is more than the {n_fixed + n_free} "
                f"{'valid cells' if self.candidates is None else 'sites'} where a sensor may go. "
                "Ask for fewer sensors."
            )

    def _spare(self, design: Design) -> np.ndarray:
        """The rows of the candidates whose cell an earlier one, or a fixed sensor, already has."""
        if self.candidates is None or design.too_close is not None:
            return np.empty(0, int)
        cells = self._offered.cells
        is_repeat = pd.Index(cells).duplicated() & design.allowed[cells]
        return np.flatnonzero(is_repeat | np.isin(cells, design.fixed))

    def _noise(self, cells: np.ndarray) -> np.ndarray:
        """The standard deviation of a reading in these cells."""
        grid = self.basis.grid
        if not is_noise_by_sensor(grid, self.noise):
            return noise_by_field(grid, self.noise)[grid.owners(cells)]
        sites, by_cell = self._kept.followed_by(self._offered), np.zeros(grid.starts[-1])
        stated = noise_by_sensor(grid, describe_sites(grid, sites), sites.cells, self.noise)
        by_cell[sites.cells[::-1]] = np.asarray(stated)[::-1]
        return by_cell[cells]

    def _goals(self, truncation: np.ndarray) -> GoalsInModes:
        basis = self.basis
        return GoalsInModes(self._purpose.goals, basis.modes, basis.pod.mode_variance, truncation)

    @cached_property
    def _purpose(self) -> Purpose:
        return Purpose.of(self.basis, self.target)

    @cached_property
    def _fields(self) -> list[int]:
        return measured_fields(self.basis.grid, self.measured)

    @cached_property
    def _kept(self) -> Sites:
        return Sites(np.empty(0, int)) if self.fixed is None else self._locate(self.fixed)

    @cached_property
    def _offered(self) -> Sites:
        grid, sites = self.basis.grid, self._locate(self.candidates)
        if Terrain(self.basis).is_scattered(0):
            sites = _among_stations(grid, sites, SiteList.of(grid, self.candidates))
        return sites.beyond(self._kept)

    def _locate(self, table: Any) -> Sites:
        pod = self.basis.pod
        return locate_sites(self.basis.grid, table, pod.valid, self._fields, pod.varies)


def _among_stations(grid: Grid, sites: Sites, listed: SiteList) -> Sites:
    """Candidates on a record of stations, under those stations' ids if the list goes by them."""
    assert sites.distances is not None
    points = cell_positions(grid)[0][: grid.fields[0].size]
    if (
        is_moved := sites.distances
        > _AT_A_STATION * Sources(np.pad(points, [(0, 0), (0, 1)]), True).spacing
    ).any():
        warn(
            f"The candidates {abridged(sites.labels[is_moved].tolist())} lie between the places of "
            "the record, and each is taken for the nearest one. For new stations, use "
            "Model.place_sensors."
        )
    (dim, *_) = grid.fields[0].space
    if sites.are_named or dim not in listed.columns or len(listed) != len(sites.cells):
        return sites
    return replace(sites, names=as_labels(listed.columns[dim].values), are_named=True)


def sensor_table(basis: BasisContents, sites: Sites, noise: np.ndarray) -> xr.Dataset:
    """``noise`` is each site's."""
    pod, cells = basis.pod, sites.cells
    nugget = basis.truncation[cells] + noise**2
    explained = explained_so_far(basis.modes.at(cells), nugget, pod.mode_variance)
    attrs = {"long_name": "share of the variance that the sensors up to this one explain"}
    table = describe_sites(basis.grid, sites)
    return table.assign(explained_variance=("sensor", explained / pod.total_variance, attrs))


def _by_cell(grid: Grid, measurable: list[int], given: Any, what: str) -> np.ndarray:
    """A constraint need only fit the variables that are measured; it is zero for the others."""
    measured = replace(grid, fields=tuple(grid.fields[number] for number in measurable))
    values = cell_values(measured, given, what)
    everywhere = np.zeros(grid.starts[-1], values.dtype)
    everywhere[np.isin(grid.owners(np.arange(len(everywhere))), measurable)] = values
    return everywhere


def _allowed(values: np.ndarray) -> np.ndarray:
    if values.dtype != bool:
        raise TypeError(
            f"allowed must be boolean, not {values.dtype}. Use a comparison, such as depth < 200."
        )
    return values


def _cost(cost: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Costs relative to the dearest site; infinite where a site is ruled out."""
    values = np.where(free, cost.astype(float), np.inf)
    if (values < 0).any():
        raise ValueError("cost must not be negative. Use NaN or infinity to rule a cell out.")
    values[np.isnan(values)] = np.inf
    dearest = values[np.isfinite(values)].max(initial=0) or 1.0
    # Among free sites, the more informative one should still win.
    return np.maximum(values / dearest, 1e-6)
