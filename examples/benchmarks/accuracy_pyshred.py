"""Train PySHRED once. It pins numpy below 2, so accuracy.py runs this in another environment."""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from pyshred import SHRED, DataManager, SHREDEngine

folder, settings = Path(sys.argv[1]), json.loads(sys.argv[2])
data = np.load(folder / "input.npz")
train, sensors = data["train"], data["sensors"]
torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002  (PySHRED draws from the global generator)

manager = DataManager(lags=settings["lags"], train_size=0.85, val_size=0.15, test_size=0.0)
sites = [(int(sensor),) for sensor in sensors]
manager.add_data(train, "field", stationary=sites, compress=settings["compress"])
training, validation, _ = manager.prepare()
# PySHRED takes its batches in order; shuffling them once keeps a batch from being one season.
order = torch.randperm(len(training.X))
training.X, training.Y = training.X[order], training.Y[order]
batches = -(-len(order) // 32)
model = SHRED(sequence_model="LSTM", decoder_model="MLP")
patience = max(10, 400 // batches)
model.fit(training, validation, 32, num_epochs=8 * patience, patience=patience, verbose=False)

# The end of the training readings fills its first lags.
history = np.vstack([train[-settings["lags"] :, sensors], data["readings"]])
engine = SHREDEngine(manager, model)
estimate = engine.decode(engine.sensor_to_latent(history))["field"][settings["lags"] :]
np.savez(folder / "output.npz", estimate=estimate)
