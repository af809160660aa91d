"""Predict the stations of a model as if it had never heard of them, which scores its maps."""

import copy
from dataclasses import replace

import numpy as np
import xarray as xr

from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.results.labelled import Results
from xsdeim.labels.sites.places import Places
from xsdeim.numerics.marginals.censored import Analysed


def between_the_others(estimation: Estimation, cells: np.ndarray) -> Analysed:
    """The map (row, cell) at some cells of a record of stations, kriged from all the others.

    The ``estimation`` must lack the readings of these stations, in all variables.
    """
    model, grid = estimation.model, estimation.model.grid
    owners, (dim,), terrain = grid.owners(cells), grid.fields[0].space, model.terrain
    stations, columns = np.unique(cells - grid.starts[owners], return_inverse=True)
    by_field = grid.starts[:-1, None] + stations
    places = Places.of(replace(grid, covariates=()), grid.static.isel({dim: stations}))
    places = replace(places, covariates=list(map(terrain.covariates_of, by_field)))
    if terrain.heights is not None:
        places = replace(places, heights=xr.Variable(dim, terrain.heights[stations]))
    without = replace(terrain, withheld=tuple(by_field.ravel().tolist()))
    estimation = copy.copy(estimation)
    estimation.model = replace(model, terrain=without)
    marginals, parts = Results(estimation, False, places).marginals, []
    for number in range(len(grid.fields)):
        parts.append(
            [own.reshape(-1, len(stations)) for own in vars(marginals.analysed(number)).values()]
        )
    return Analysed(*np.moveaxis(np.array(parts)[owners, ..., columns], 0, -1))
