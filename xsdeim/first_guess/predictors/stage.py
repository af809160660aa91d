"""Predictors as a stage of the first guess."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.predictors.features import Predictor, Predictors
from xsdeim.first_guess.predictors.learning import learn
from xsdeim.first_guess.predictors.prediction import predict
from xsdeim.first_guess.stage import Departures, Fitted, Stage, StatePart
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sites.covariates import split_static
from xsdeim.labels.sources import Source
from xsdeim.numerics.first_guess.predictors import Regressions
from xsdeim.numerics.marginals.transform import Transform

# These names are part of the format.
_OF_A_SOURCE = (
    *("name", "grid", "order", "reference", "cycle", "components", "least_count"),
    *("node_scales", "usual_novelty", "novelty_cost"),
)
_OF_THE_REGRESSIONS = ("subsets", "weights", "local", "errors")


@dataclass(frozen=True)
class PredictorStage(Stage):
    """The regression's ``prediction`` needs no observations and no state."""

    name = "predictors"
    prediction: FirstGuess

    @classmethod
    def fit(
        cls, model: ModelContents, residuals: TrainingRecord, present: np.ndarray, archive: Any
    ) -> Fitted | None:
        return None if archive is None else learn(model, residuals, present, archive)

    @classmethod
    def for_call(
        cls, model: ModelContents, readings: Readings, sources: Sequence[Source] | None
    ) -> "PredictorStage | None":
        if sources is None:
            return None
        return cls(predict(model, model.learnt[cls.name], readings, sources))

    def run(
        self, guess: FirstGuess, departures: Departures, before: Sequence[StatePart | None]
    ) -> tuple[FirstGuess, None]:
        return guess.plus(self.prediction), None

    @staticmethod
    def stored(learnt: Predictors) -> dict[str, Any]:
        sources = [
            {name: getattr(each, name) for name in _OF_A_SOURCE}
            | {"transform": asdict(each.transform), "usual": np.array(each.usual)}
            for each in learnt.sources
        ]
        regressions = {name: getattr(learnt.regressions, name) for name in _OF_THE_REGRESSIONS}
        return {"sources": sources, "regressions": regressions, "drifts": learnt.drifts}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> Predictors:
        sources = (
            Predictor(**each | {"transform": Transform(**each["transform"])})
            for each in stored["sources"]
        )
        return Predictors(tuple(sources), Regressions(**stored["regressions"]), stored["drifts"])


def static_predictors(model: ModelContents, predictors: Any) -> tuple[Any, list[xr.Dataset]]:
    """The predictors that change with time, and those that the model took for covariates."""
    learnt = model.learnt.get(PredictorStage.name)
    names = {*model.summary.get(PredictorStage.name, ())} - {*(learnt.names if learnt else ())}
    if not names or predictors is None:
        return predictors, []
    changing, static = split_static(predictors, sorted(names))
    return (changing or ([] if learnt else None)), static


def check_predictors(model: ModelContents, predictors: Any) -> None:
    learnt = model.learnt.get(PredictorStage.name)
    if predictors is None and learnt is not None:
        raise ValueError(
            f"The model was fitted with the predictors {learnt.names}. Give them at "
            "these times as predictors=, or go without them with predictors=[]."
        )
    if predictors is not None and learnt is None:
        raise ValueError(
            "The model was fitted without predictors. Fit it with predictors= and their archive, "
            "or give a first guess of the field itself as background=."
        )
