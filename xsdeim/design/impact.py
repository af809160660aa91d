"""What losing each of a model's sensors would cost."""

from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.labelling import label_by_sensor
from xsdeim.contents.model import ModelContents
from xsdeim.design.networks import served_goals
from xsdeim.labels.sites.places import Places
from xsdeim.numerics.blocks.engine import limit_blas

# The field is sampled at so many cells for each sensor, within these counts.
_CELLS_PER_SENSOR, _CELL_COUNTS = 50, (16_384, 200_000)


def impact(model: ModelContents, target: Any, at: Any = None) -> xr.Dataset:
    model.require_sensors("judge")
    most_cells = int(np.clip(_CELLS_PER_SENSOR * len(model.all_sensors.cells), *_CELL_COUNTS))
    places, rises = None if at is None else Places.of(model.grid, at), []
    with limit_blas():
        purpose, goals = served_goals(model, places, target, most_cells)
        for own in goals:
            (loss, sensitivity), kriging = own.aim.loss_and_sensitivity(), own.aim.kriging
            variances = kriging.withheld(np.empty((0, len(kriging.sources))))[1]
            added = sensitivity[own.sites] / (1 / variances[own.sites] + own.stiffness)
            rises.append(own.unit * (np.sqrt(loss + added * (own.sites >= 0)) - np.sqrt(loss)))
    long_name = "rise in the RMSE of {} without the sensor"
    return label_by_sensor(model, purpose.label("impact", long_name, np.array(rises)))
