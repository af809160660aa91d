"""What losing each of a model's sensors would cost."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.contents.labelling import label_by_sensor
from xsdeim.contents.model import ModelContents
from xsdeim.design.goals import Purpose
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.placement.impact import loss_and_sensitivity, site_precisions

# The field is sampled at so many cells for each sensor, within these counts.
_CELLS_PER_SENSOR, _CELL_COUNTS = 50, (16_384, 200_000)


def impact(model: ModelContents, target: Any) -> xr.Dataset:
    """A model with predictors is judged on what they leave."""
    model.require_sensors("judge")
    own, cells = model.residual_model or model, model.all_sensors.cells
    basis, prior = own.basis, own.estimator.prior
    purpose = Purpose.of(
        model.basis, target, int(np.clip(_CELLS_PER_SENSOR * len(cells), *_CELL_COUNTS))
    )
    noise = own.estimator.instruments.variance.mean
    sites, distinct = pd.factorize(cells)
    sources, neighbourhoods = basis.cells(distinct), prior.neighbourhoods
    if (added := model.added) is not None:
        ratio = (model.basis.field_spread / basis.field_spread)[
            basis.grid.owners(added.network.cells)
        ]
        noise = np.append(noise, added.instruments.variance.mean * ratio**2)
        with_probes = Locations.concatenated([sources, own.series.cells])
        neighbourhoods = Neighbourhoods.for_grid(with_probes, len(sources), basis.pod.valid.sum())
    site_noise, stiffness = site_precisions(sites, noise)
    kriging = Kriging(prior.covariance, sources, neighbourhoods, site_noise)
    rises = []
    with limit_blas():
        precision = 1 / kriging.withheld(np.empty((0, len(sources))))[1][sites] + stiffness
        for goal, field in zip(purpose.goals, purpose.fields, strict=True):
            loss, sensitivity = loss_and_sensitivity(
                kriging,
                prior.error_scale,
                basis.cells(goal.cells),
                goal.weights,
                is_index=goal.is_index,
            )
            rise = np.sqrt(loss + sensitivity[sites] / precision) - np.sqrt(loss)
            rises.append(rise * basis.field_spread[field])
    long_name = "rise in the RMSE of {} without the sensor"
    return label_by_sensor(model, purpose.label("impact", long_name, np.array(rises)))
