"""The table of the first guess's stages. Fitting, estimating and storage all go through it."""

import math
from collections.abc import Mapping, Sequence

from xsdeim.contents.model import ModelContents
from xsdeim.first_guess.background import BackgroundStage
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.predictors.stage import PredictorStage
from xsdeim.first_guess.stage import Stage
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sources import Source
from xsdeim.numerics.gaussian_process.observations import Observations

# Each stage works on what the earlier ones leave.
STAGES: list[type[Stage]] = [PredictorStage, BackgroundStage]


def guess_without_observations(
    model: ModelContents, readings: Readings, sources: Mapping[str, Sequence[Source]]
) -> FirstGuess:
    """The guess at the readings' steps from the ``sources`` alone, by their stage's name."""
    guess, no_state = (
        FirstGuess.none(model.basis, readings.shape),
        [None] * math.prod(readings.values.shape[:-2]),
    )
    for kind in STAGES:
        if (stage := kind.for_call(model, readings, sources.get(kind.name))) is not None:
            guess = stage.run(guess, lambda _: Observations.none(), no_state)[0]
    return guess
