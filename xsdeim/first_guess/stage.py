"""The interface of a stage of the first guess.

The first guess g is what the stages add to the climatology, in the order of `STAGES`. An estimator
then works on the residual u - g, with its climatology, S-DEIM and the kriging.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sources import Source
from xsdeim.numerics.gaussian_process.observations import Observations

# What a stage remembers of one series, as arrays by name.
StatePart = Mapping[str, np.ndarray]
# Gives each series' part after the last step. It is called only if a state is asked for.
NextParts = Callable[[], Sequence[StatePart]]
# Gives the readings and the points less the climatology and a first guess, in units of the spread.
Departures = Callable[[FirstGuess], Observations]


@dataclass(frozen=True)
class Fitted:
    """What a stage has ``learnt``, its entry in the model's ``summary``, and a ``digest`` of it.

    ``held_out`` is its guess at the record's steps, each made without that step. It is None if the
    stage tells nothing about the record.
    """

    learnt: Any
    summary: Any
    digest: bytes
    held_out: FirstGuess | None


class Stage(ABC):
    """An instance serves one call, and has read that call's sources.

    The ``name`` is that of its argument, if it has one, and of its entries in a model, its
    summary and a state. ``state_dims`` names the arrays of its `StatePart`, with their dimensions.
    """

    name: ClassVar[str]
    state_dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    @classmethod
    def fit(
        cls, model: ModelContents, residuals: TrainingRecord, present: np.ndarray, archive: Any
    ) -> Fitted | None:
        """Learn from the record less the held-out guesses of the earlier stages, or return None.

        ``present`` marks the record's rows, in order of time, that have data. The ``archive`` is
        what `fit` was given for this stage, or None.
        """
        return None

    @classmethod
    @abstractmethod
    def for_call(
        cls, model: ModelContents, readings: Readings, sources: Sequence[Source] | None
    ) -> "Stage | None":
        """Read the ``sources`` at the readings' steps. None leaves the stage out of this call."""

    @abstractmethod
    def run(
        self, guess: FirstGuess, departures: Departures, before: Sequence[StatePart | None]
    ) -> tuple[FirstGuess, NextParts | None]:
        """Add to the earlier stages' ``guess``, going on from each series' part of the state.

        A stage that gave a ``held_out`` guess marks its rows in `FirstGuess.uses_residual_model`.
        """

    @staticmethod
    def stored(learnt: Any) -> Any:
        """What was learnt, as dicts and lists of arrays, grids and plain values."""
        return learnt

    @staticmethod
    def from_stored(stored: Any) -> Any:
        """The inverse of `stored`."""
        return stored
