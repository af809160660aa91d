"""The table of RNNs. Checking, training and storing one all go through it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xsdeim.numerics.rnn import lstm_training, reservoir_training
from xsdeim.numerics.rnn.interface import Rnn, Trained, TrainingSet
from xsdeim.numerics.rnn.lstm import LstmRnn
from xsdeim.numerics.rnn.reservoir import ReservoirRnn
from xsdeim.numerics.rnn.settings import LSTM, Reservoir


@dataclass(frozen=True)
class RnnKind:
    """The classes of its public ``settings`` and of the trained ``rnn``.

    ``check`` refuses settings that cannot be trained here, before any data is read.
    """

    settings: type
    rnn: type[Rnn]
    check: Callable[[Any], None]
    train: Callable[[TrainingSet, Any], Trained]


Settings = Reservoir | LSTM
# A saved model names its RNN by these keys.
RNNS = {
    "Reservoir": RnnKind(
        Reservoir, ReservoirRnn, reservoir_training.check, reservoir_training.train_reservoir
    ),
    "LSTM": RnnKind(LSTM, LstmRnn, lstm_training.check, lstm_training.train_lstm),
}


def name_of(settings_or_rnn: Any) -> str:
    """The key of its kind."""
    for name, kind in RNNS.items():
        if isinstance(settings_or_rnn, (kind.settings, kind.rnn)):
            return name
    choices = " or ".join(f"xsdeim.{name}(...)" for name in RNNS)
    raise TypeError(f"estimator must be {choices}, not {settings_or_rnn!r}.")
