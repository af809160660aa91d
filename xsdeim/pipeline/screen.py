"""Judge each reading by the other sensors and the past."""

from typing import Any

import numpy as np
import xarray as xr

from xsdeim.numerics.estimation.instruments.screening import Flag
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.estimate import Passes
from xsdeim.pipeline.label import attrs_in_units, label_by_sensor


def screen_readings(model: ModelContents, given: Any, state: xr.Dataset | None) -> xr.Dataset:
    model.require_sensors("screen")
    readings = model.network.read(given)
    passes = Passes(model, readings, state, screen=True)
    flags = passes.gather(lambda run: run.flags, int(Flag.MISSING)).astype(np.int8)
    expected = passes.gather(lambda run: run.expected_readings()[0])
    spread = passes.gather(lambda run: run.expected_readings()[1])
    z_scores = (readings.values.reshape(expected.shape) - expected) / spread
    flag_attrs = {
        "long_name": "quality flag",
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    expected_attrs = attrs_in_units(model, "reading expected from the others and the past")
    z_attrs = {"long_name": "standardised reading less expected", "units": "1"}
    dims = (*readings.leading, "sensor")
    variables = {
        "flag": (dims, flags, flag_attrs),
        "expected": (dims, expected, expected_attrs),
        "z_score": (dims, z_scores, z_attrs),
    }
    return label_by_sensor(model, xr.Dataset(variables, readings.coords))
