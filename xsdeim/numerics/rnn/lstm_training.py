"""Train an LSTM with torch, stopping early on the last fifth of the record."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np

from xsdeim.messages import require
from xsdeim.numerics.memory import check_memory
from xsdeim.numerics.ridge import apply_readout, contiguous_folds, fit_ridge
from xsdeim.numerics.rnn.interface import Trained, TrainingSet, half_whitening
from xsdeim.numerics.rnn.lstm import LstmRnn
from xsdeim.numerics.rnn.settings import LSTM

_BATCH_SIZE = 32
_BATCHES_PER_EPOCH = 20


def check(settings: LSTM) -> None:
    # Four gates in float32; weights, gradients, two moments and the best copy.
    needed = 4 * 4 * 5 * (settings.size or 0) ** 2
    check_memory(f"LSTM(size={settings.size})", needed, "Choose a smaller size.")
    require("torch", extra="lstm")


def train_lstm(training: TrainingSet, settings: LSTM) -> Trained:
    torch = require("torch", extra="lstm")
    rows, targets = training.timeline.rows, training.targets
    size = settings.size or int(np.clip(len(targets) // 64, 32, 128))
    linear, linear_held_out = fit_ridge(training.readings[rows], targets)
    validation = contiguous_folds(len(targets))[-1]
    # The LSTM corrects a regression that never saw the validation steps either.
    residuals = targets - apply_readout(linear.fold_weights[-1], training.readings[rows])
    spread = max(float(residuals.std()), np.finfo(float).tiny)
    wanted = np.full((len(training.readings), targets.shape[1]), np.nan)
    wanted[rows] = residuals / spread
    whitening = half_whitening(training.readings[rows])
    inputs = np.hstack([training.readings @ whitening, training.timeline.calendar])

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(training.seed)
        trainer = _Trainer(torch, inputs, wanted, training.timeline.restarts, size)
        epochs = trainer.fit(rows[validation.start], settings, np.random.default_rng(training.seed))
    held_out = np.full(targets.shape, np.nan)
    correction = trainer.predict(rows[validation.start])[rows[validation] - rows[validation.start]]
    held_out[validation] = linear_held_out[validation] + spread * correction.numpy()

    arrays = {name: value.double().numpy() for name, value in trainer.layers.state_dict().items()}
    rnn = LstmRnn(
        whitening=whitening,
        input_weights=arrays["lstm.weight_ih_l0"].T.copy(),
        recurrent=arrays["lstm.weight_hh_l0"].T.copy(),
        bias=arrays["lstm.bias_ih_l0"] + arrays["lstm.bias_hh_l0"],
        readout=spread * np.vstack([arrays["head.bias"], arrays["head.weight"].T]),
        # With no correction learnt, the regression on the whole record is the better one.
        linear=linear.fold_weights[-1] if epochs else linear.weights,
    )
    return Trained(rnn, held_out, {"size": size, "epochs": epochs})


class _Trainer:
    def __init__(
        self, torch: Any, inputs: np.ndarray, wanted: np.ndarray, restarts: np.ndarray, size: int
    ) -> None:
        self._torch = torch
        self._inputs = torch.tensor(inputs, dtype=torch.float32)
        self._wanted = torch.tensor(wanted, dtype=torch.float32)
        self._restarts = restarts
        lstm = torch.nn.LSTM(inputs.shape[1], size, batch_first=True)
        head = torch.nn.Linear(size, wanted.shape[1])
        # Start from the plain regression, so that stopping at once loses nothing.
        torch.nn.init.zeros_(head.weight)
        torch.nn.init.zeros_(head.bias)
        self.layers = torch.nn.ModuleDict({"lstm": lstm, "head": head}).float()

    def fit(self, split: int, settings: LSTM, rng: np.random.Generator) -> int:
        """Learn from the steps before ``split``. Keeps the best epoch, and returns its number."""
        torch = self._torch
        runs = np.cumsum(self._restarts[:split])
        window = min(settings.window, max(1, np.bincount(runs).max() // 2))
        starts = np.flatnonzero(runs[: split - window + 1] == runs[window - 1 :])
        optimizer = torch.optim.AdamW(self.layers.parameters(), lr=settings.learning_rate)
        slowdown = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=3)
        best = float(self._loss(self.predict(split), self._wanted[split:]))
        best_epoch, best_weights = 0, copy.deepcopy(self.layers.state_dict())
        for epoch in range(1, settings.max_epochs + 1):
            for batch in rng.choice(starts, (_BATCHES_PER_EPOCH, _BATCH_SIZE)):
                steps = torch.from_numpy(batch[:, None] + np.arange(window))
                optimizer.zero_grad()
                self._loss(self._forward(self._inputs[steps]), self._wanted[steps]).backward()
                torch.nn.utils.clip_grad_norm_(self.layers.parameters(), 1.0)
                optimizer.step()
            error = float(self._loss(self.predict(split), self._wanted[split:]))
            slowdown.step(error)
            if error < best:
                best, best_epoch = error, epoch
                best_weights = copy.deepcopy(self.layers.state_dict())
            elif epoch - best_epoch >= settings.patience:
                break
        self.layers.load_state_dict(best_weights)
        return best_epoch

    def predict(self, split: int) -> Any:
        """The outputs from ``split`` on, after a run-up over the steps just before."""
        first = max(0, split - 100)
        breaks = first + 1 + np.flatnonzero(self._restarts[first + 1 :])
        with self._torch.no_grad():
            runs = pairwise([first, *breaks, len(self._inputs)])
            outputs = [self._forward(self._inputs[start:stop]) for start, stop in runs]
        return self._torch.cat(outputs)[split - first :]

    def _forward(self, inputs: Any) -> Any:
        return self.layers["head"](self.layers["lstm"](inputs)[0])

    @staticmethod
    def _loss(outputs: Any, wanted: Any) -> Any:
        return (~wanted.isnan() * (outputs - wanted.nan_to_num()) ** 2).mean()
