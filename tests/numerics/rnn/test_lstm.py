import sys

import numpy as np
import pytest
import xarray as xr
from synthetic import mean_error, split

import xsdeim

torch = pytest.importorskip("torch")
SETTINGS = xsdeim.LSTM(size=16, window=16, max_epochs=8)


@pytest.fixture(scope="module")
def wave():
    phase = 0.3 * np.arange(500)[:, None] - np.linspace(0, 2 * np.pi, 20, endpoint=False)
    values = np.sin(phase) + 0.5 * np.sin(1.7 * phase[:, :1] + 2 * phase)
    noise = np.random.default_rng(0).normal(0, 0.02, values.shape)
    return split(xr.DataArray(values + noise, {"time": np.arange(500)}, ("time", "x")))


@pytest.fixture(scope="module")
def lstm(wave):
    return wave[0].sdeim.fit(4, 2, estimator=SETTINGS)


def test_it_learns_from_history(lstm, wave):
    assert mean_error(lstm, wave[1]) < 0.4 * mean_error(lstm, wave[1], method="linear")


def test_the_numpy_network_equals_torchs(lstm):
    network = lstm._contents.estimator.rnn
    layer = torch.nn.LSTM(2, 16).double()
    weights = (network.input_weights.T, network.recurrent.T, network.bias, np.zeros(64))
    layer.load_state_dict(dict(zip(layer.state_dict(), map(torch.tensor, weights), strict=True)))
    readings = np.random.default_rng(0).standard_normal((30, 2))
    hidden = layer(torch.tensor(readings @ network.whitening))[0].detach().numpy()
    expected = network.linear[0] + readings @ network.linear[1:]
    expected += network.readout[0] + hidden @ network.readout[1:]
    found, _ = network.run(readings, np.empty((30, 0)), np.arange(30) == 0, np.ones(32))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_one_seed_gives_one_result_and_leaves_torchs_generator_alone(lstm, wave):
    before = torch.get_rng_state()
    again = wave[0].sdeim.fit(4, 2, estimator=SETTINGS)
    assert torch.equal(before, torch.get_rng_state())
    readings = lstm.observe(wave[1])
    xr.testing.assert_identical(again.reconstruct(readings), lstm.reconstruct(readings))


def test_it_stops_early_when_history_is_useless(wave):
    shuffled = wave[0].copy(data=np.random.default_rng(0).permutation(wave[0].values))
    model = shuffled.sdeim.fit(4, 2, estimator=xsdeim.LSTM(size=16, window=16, patience=2))
    assert model.summary["epochs"] < 5


def test_outages_streams_and_error_bars_work_without_torch(lstm, wave, tmp_path, monkeypatch):
    lstm.save(tmp_path / "lstm.zarr")
    readings = lstm.observe(wave[1])
    gappy = readings.where(np.random.default_rng(0).random(readings.shape) > 0.2)
    expected = lstm.reconstruct(gappy)
    monkeypatch.setitem(sys.modules, "torch", None)
    model = xsdeim.open_model(tmp_path / "lstm.zarr")
    first, state = model.assimilate(gappy[:37])
    xr.testing.assert_allclose(
        xr.concat([first, model.assimilate(gappy[37:], state)[0]], "time"), expected
    )
    error, usual = model.standard_error(gappy), model.standard_error(readings)
    assert 0.85 < (abs(model.reconstruct(readings) - wave[1]) <= 1.645 * usual).mean() < 0.95
    # An outage lingers in the network's memory, where the error bars no longer count it.
    missed = abs(expected - wave[1])
    assert (missed <= 1.645 * usual).mean() + 0.05 < (missed <= 1.645 * error).mean()
    assert (missed <= 1.645 * error).mean() > 0.7
    with pytest.raises(ImportError, match="pip install"):
        wave[0].sdeim.fit(4, 2, estimator=SETTINGS)
