"""What docs/contributing.md promises of the package's layout, beside import-linter's contracts."""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, in_steps, weather

import xsdeim
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.stage import Fitted, Stage
from xsdeim.first_guess.stages import STAGES
from xsdeim.numerics.ridge import apply_readout, fit_ridge
from xsdeim.numerics.rnn.interface import Trained
from xsdeim.numerics.rnn.kinds import RNNS, RnnKind

FIELD = weather(210, 6, 8)[0]
TRAIN, TEST = FIELD[:200], FIELD[200:]


def test_no_folder_has_more_than_12_modules():
    folders = [each.parent for each in Path(xsdeim.__file__).parent.rglob("__init__.py")]
    assert len(folders) > 20
    assert [each.name for each in folders if len(list(each.glob("*.py"))) > 12] == []


@dataclass(frozen=True)
class Drift(Stage):
    """Adds a rate, which it learns from the record, for each step of a stream."""

    name = "drift"
    state_dims: ClassVar = {"n_steps": ()}
    rate: float
    n_rows: int

    @classmethod
    def fit(cls, model, residuals, present, archive):
        rate = float(residuals.record.arrays[0].std())
        return Fitted({"rate": np.array([rate])}, rate, b"drift", held_out=None)

    @classmethod
    def for_call(cls, model, readings, sources):
        return cls(model.learnt[cls.name]["rate"][0], len(readings.values))

    def run(self, guess, departures, before):
        counts = (before[0]["n_steps"] if before[0] else 0) + np.arange(1, self.n_rows + 1)
        term = [self.rate * counts[:, None]]
        added = replace(FirstGuess.none(guess.basis, guess.shape), terms=(term,))
        return guess.plus(added), lambda: [{"n_steps": counts[-1]}]


@contextmanager
def with_stage(stage):
    STAGES.append(stage)
    try:
        yield
    finally:
        STAGES.remove(stage)


def test_a_stage_needs_only_its_entry_in_the_table(tmp_path):
    plain, rate = TRAIN.sdeim.fit(10, 4, estimator=QUICK), float(TRAIN.std())
    nothing = plain.observe(TEST) * np.nan
    with with_stage(Drift):
        TRAIN.sdeim.fit(10, 4, estimator=QUICK).save(tmp_path / "model.nc")
        model = xsdeim.open_model(tmp_path / "model.nc")
        streamed, state = in_steps(lambda steps, state: model.assimilate(nothing[steps], state), 10)
    assert model.summary["drift"] == pytest.approx(rate)
    expected = plain.reconstruct(nothing) + rate * np.arange(1, 11)[:, None, None]
    np.testing.assert_allclose(streamed, expected)
    assert state["drift_n_steps"] == 10


@dataclass(frozen=True)
class Memoryless:
    calendar: bool = False


@dataclass(frozen=True)
class Regression:
    weights: np.ndarray
    state_size = 1

    def run(self, readings, calendar, restarts, state):
        return apply_readout(self.weights, readings), state

    def stored(self):
        return {"weights": self.weights}

    @classmethod
    def from_stored(cls, stored):
        return cls(**stored)


def train_regression(training, settings):
    ridge, held_out = fit_ridge(training.readings[training.timeline.rows], training.targets)
    return Trained(Regression(ridge.weights), held_out, {})


def test_an_rnn_needs_only_its_entry_in_the_table(tmp_path, monkeypatch):
    kind = RnnKind(Memoryless, Regression, lambda settings: None, train_regression)
    monkeypatch.setitem(RNNS, "Memoryless", kind)
    TRAIN.sdeim.fit(10, 4, estimator=Memoryless()).save(tmp_path / "model.nc")
    model = xsdeim.open_model(tmp_path / "model.nc")
    readings = model.observe(TEST)
    direct, linear = (model.reconstruct(readings, method=each) for each in ("direct", "linear"))
    xr.testing.assert_allclose(direct, linear, atol=1e-3)
