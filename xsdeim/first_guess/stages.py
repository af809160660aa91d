"""The table of the first guess's stages. Fitting, estimating and storage all go through it."""

import math
from collections.abc import Mapping, Sequence

from xsdeim.contents.model import ModelContents
from xsdeim.first_guess.background import BackgroundStage
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.predictors.stage import PredictorStage
from xsdeim.first_guess.stage import Departures, NextParts, Stage, StatePart
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sources import Source
from xsdeim.numerics.gaussian_process.observations import Observations

# Each stage works on what the earlier ones leave.
STAGES: list[type[Stage]] = [PredictorStage, BackgroundStage]


def stages_for_call(
    model: ModelContents, readings: Readings, sources: Mapping[str, Sequence[Source]]
) -> tuple[Stage, ...]:
    """Those that take part in a call, each having read the ``sources`` under its name."""
    stages = (kind.for_call(model, readings, sources.get(kind.name)) for kind in STAGES)
    return tuple(stage for stage in stages if stage is not None)


def run_stages(
    stages: Sequence[Stage],
    guess: FirstGuess,
    departures: Departures,
    before: Sequence[Mapping[str, StatePart]],
) -> tuple[FirstGuess, dict[str, NextParts]]:
    """Add each stage to the ``guess``. ``before`` has each series' parts of the state, by name."""
    next_parts = {}
    for stage in stages:
        guess, parts = stage.run(guess, departures, [own.get(stage.name) for own in before])
        if parts is not None:
            next_parts[stage.name] = parts
    return guess, next_parts


def guess_without_observations(
    model: ModelContents, readings: Readings, sources: Mapping[str, Sequence[Source]]
) -> FirstGuess:
    """The guess at the readings' steps from the ``sources`` alone, and without a state."""
    stages = stages_for_call(model, readings, sources)
    nothing, n_series = (
        FirstGuess.none(model.basis, readings.shape),
        math.prod(readings.values.shape[:-2]),
    )
    return run_stages(stages, nothing, lambda _: Observations.none(), [{}] * n_series)[0]
