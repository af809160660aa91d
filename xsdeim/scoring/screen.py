"""Judge each reading by the other sensors and the past."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.labelling import attrs_in_units, label_by_sensor
from xsdeim.contents.model import ModelContents
from xsdeim.contents.targets import AtCells
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.numerics.instruments.screening import Flag


def screen_readings(
    model: ModelContents, readings: Any, state: xr.Dataset | None, *sources: Any
) -> xr.Dataset:
    """The ``sources`` are the predictors and the background."""
    model.require_sensors("screen")
    inputs = Inputs.of(model, model.read(readings), None, *sources)
    estimation, readings = Estimation(model, inputs, state, Options(screen=True)), inputs.readings
    flags, bias, noise = (each.reshape(*readings.shape, -1) for each in estimation.by_sensor())
    expected = estimation.gather(lambda run: run.expected_readings()[0])
    spread = estimation.gather(lambda run: run.expected_readings()[1])
    cells, transforms, n_own = model.all_sensors.cells, model.transforms, len(model.network.cells)
    if model.added is not None:
        # What is expected of an added sensor is the analysis without any of them.
        others = replace(inputs, readings=replace(readings, added=None))
        rest = Estimation(model, others, state, Options(screen=True))
        there = AtCells(model.basis, cells[n_own:])
        expected = np.append(expected, rest.fields(there)[0] + bias[..., n_own:], axis=-1)
        spread = np.append(
            spread, np.sqrt(rest.errors(there)[0] ** 2 + noise[..., n_own:]), axis=-1
        )
    seen = transforms.forward(readings.of_all_sensors, cells).reshape(expected.shape)
    z_scores, expected = (seen - expected) / spread, transforms.inverse(expected, cells)
    flag_attrs = {
        "long_name": "quality flag",
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    expected_attrs = attrs_in_units(model, "reading expected from the others and the past")
    z_attrs = {"long_name": "standardised reading less expected", "units": "1"}
    dims = (*readings.leading, "sensor")
    variables = {
        "flag": (dims, flags.astype(np.int8), flag_attrs),
        "expected": (dims, expected, expected_attrs),
        "z_score": (dims, z_scores, z_attrs),
    }
    return label_by_sensor(model, xr.Dataset(variables, readings.coords))
