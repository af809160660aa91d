"""Judge the readings, and the model by the readings, where there is no true field."""

from typing import Any

import numpy as np
import xarray as xr

from xsdeim.numerics.estimation.instruments.screening import Flag
from xsdeim.numerics.estimation.instruments.withheld import predict_withheld
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.estimate import Passes

_NINETY_PERCENT = 1.645
_SCORES = {
    "rmse": "root mean square of reading less prediction",
    "bias": "mean of reading less prediction",
    "coverage": "share of the readings within the 90 % interval",
    "climatology_rmse": "root mean square of reading less climatology",
    "n_readings": "readings scored",
}


def require_sensors(model: ModelContents, purpose: str) -> None:
    if not len(model.network.cells):
        raise ValueError(
            f"The model has no fixed sensors to {purpose}. Give observations to reconstruct as "
            "points=, or fit a model with sensors."
        )


def screen_readings(model: ModelContents, given: Any, state: xr.Dataset | None) -> xr.Dataset:
    require_sensors(model, "screen")
    readings = model.network.read(given)
    passes = Passes(model, readings, state, screen=True)
    flags = passes.gather(lambda run: run.flags, Flag.MISSING).astype(np.int8)
    expected = passes.gather(lambda run: run.expected_readings()[0])
    spread = passes.gather(lambda run: run.expected_readings()[1])
    flag_attrs = {
        "long_name": "quality flag",
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    z_scores = (readings.values.reshape(expected.shape) - expected) / spread
    dims = (*readings.leading, "sensor")
    variables = {
        "flag": (dims, flags, flag_attrs),
        "expected": (
            dims,
            expected,
            _attrs(model, "reading expected from the others and the past"),
        ),
        "z_score": (
            dims,
            z_scores,
            {"long_name": "standardised reading less expected", "units": "1"},
        ),
    }
    return _along_sensors(model, xr.Dataset(variables, readings.coords))


def validate(model: ModelContents, given: Any, screen: bool | None) -> xr.Dataset:
    require_sensors(model, "validate")
    readings = model.network.read(given)
    estimator = model.estimator
    prior, instruments = estimator.prior, estimator.instruments
    passes = Passes(model, readings, None, screen=screen)
    passes.warn()
    good, seasons = (
        passes.gather(part).reshape(readings.values[..., 0].size, -1)
        for part in (lambda run: run.readings, lambda run: run.seasons)
    )
    misses, variance = predict_withheld(prior, instruments, good, seasons)
    anomalies = good - prior.expected(seasons)[:, instruments.sites]
    counts = (~np.isnan(good)).sum(axis=0)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)

    scores = {
        "rmse": np.sqrt(mean(misses**2)) / estimator.scale,
        "bias": mean(misses) / estimator.scale,
        "coverage": mean(misses**2 <= _NINETY_PERCENT**2 * variance),
        "climatology_rmse": np.sqrt(mean(anomalies**2)) / estimator.scale,
        "n_readings": counts,
    }
    result = xr.Dataset({n: ("sensor", v, _attrs(model, _SCORES[n])) for n, v in scores.items()})
    for name in ("coverage", "n_readings"):
        result[name].attrs["units"] = "1"
    return _along_sensors(model, result)


def _attrs(model: ModelContents, long_name: str) -> dict[str, Any]:
    units = None if model.grid.is_dataset else model.grid.fields[0].units
    return {"long_name": long_name} | ({} if units is None else {"units": units})


def _along_sensors(model: ModelContents, result: xr.Dataset) -> xr.Dataset:
    blank = xr.DataArray(np.zeros(len(model.network.cells)), dims="sensor")
    return result.assign_coords(model.network.label(blank).coords)
