"""Choose sensor sites on a basis, under constraints given in labelled coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.geometry import proximity_rule
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.sites.stations import Sites, describe_sites, locate_sites, measured_fields
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.checks import check_count, check_number
from xsdeim.numerics.placement.exchange import place_for_sdeim
from xsdeim.numerics.placement.greedy import (
    Design,
    explained_so_far,
    place_by_pivoting,
    place_by_variance,
)
from xsdeim.pipeline.contents import BasisContents

PLACEMENTS = ("sdeim", "variance", "cpqr")


def check_placement(grid: Grid, n_sensors: Any, method: Any) -> None:
    """Refuse what can be refused before the decomposition."""
    if method not in PLACEMENTS:
        raise ValueError(f"Unknown placement method {method!r}. Choose from {PLACEMENTS}.")
    if check_count("n_sensors", n_sensors) > grid.starts[-1]:
        raise ValueError(
            f"n_sensors={n_sensors} is more than the grid's valid cells, which are at most "
            f"{grid.starts[-1]}. Ask for fewer sensors."
        )


def choose_sites(
    basis: BasisContents,
    n_sensors: int,
    method: str,
    noise: np.ndarray,
    *,
    measured: Any = None,
    allowed: Any = None,
    fixed: Any = None,
    cost: Any = None,
    min_distance: Any = None,
    pool: np.ndarray | None = None,
) -> Sites:
    """With a ``pool`` of cells that is large enough, new sites are among them."""
    grid, pod = basis.grid, basis.pod
    measurable = measured_fields(grid, measured)
    free = pod.valid & basis.by_cell(np.isin(np.arange(len(grid.fields)), measurable))
    kept = Sites(np.empty(0, int))
    if fixed is not None:
        kept = locate_sites(grid, fixed, pod.valid, measurable, pod.varies)
    if allowed is not None:
        free &= _allowed(_by_cell(grid, measurable, allowed, "allowed"))
    if cost is not None:
        cost = _cost(_by_cell(grid, measurable, cost, "cost"), free)
        free &= np.isfinite(cost)
    free[kept.cells] = False
    if pool is not None and free[pool].sum() >= n_sensors:
        free &= np.isin(np.arange(len(free)), pool)
    if n_sensors < len(kept.cells):
        raise ValueError(
            f"n_sensors={n_sensors} is the total, and {len(kept.cells)} sensors are fixed. Raise "
            "it."
        )
    if n_sensors > len(kept.cells) + free.sum():
        raise ValueError(
            f"n_sensors={n_sensors} is more than the {len(kept.cells) + free.sum()} valid cells "
            "where a sensor may go. Ask for fewer sensors."
        )
    too_close = None
    if min_distance is not None:
        too_close = proximity_rule(grid, check_number("min_distance", min_distance, zero=True))

    nugget = basis.truncation + basis.by_cell(noise**2)
    design = Design(n_sensors, free, kept.cells, nugget, grid.cell_ranks(), cost, too_close)
    if method == "cpqr":
        cells = place_by_pivoting(basis.modes, pod.mode_variance, pod.norm_weights, design)
    elif method == "variance":
        cells = place_by_variance(basis.modes, pod.mode_variance, design)
    else:
        scale = basis.by_cell(1 / basis.field_spread)
        with limit_blas():
            cells = place_for_sdeim(basis.modes, pod, basis.schedule, scale, design)
    return replace(kept, cells=cells)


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
