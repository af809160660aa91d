import dataclasses

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from synthetic import QUICK, mean_error, split, temperature

import xsdeim
from xsdeim.numerics.rnn import reservoir, reservoir_training


@pytest.mark.parametrize(("size", "density"), [(30, 0.1), (200, 0.1), (500, 0.02)])
def test_recurrence_has_the_stated_radius_and_density(size, density):
    matrix = reservoir.random_recurrence(size, density, np.random.default_rng(0))
    assert np.abs(np.linalg.eigvals(matrix.toarray())).max() == pytest.approx(1, abs=2e-3)
    assert matrix.nnz == round(density * size**2)


def test_paper_preset_is_the_published_recipe():
    """The paper's equations written out, sharing only the random weights."""
    train, test = split(xsdeim.systems.lorenz96(700))
    model = train.sdeim.fit(
        20, 10, placement="cpqr", estimator=xsdeim.Reservoir.paper(40), noise=0.3
    )
    neurons = model._contents.estimator.rnn.neurons
    recurrent = neurons.recurrent.toarray()
    assert np.abs(np.linalg.eigvals(recurrent)).max() == pytest.approx(0.99)
    assert 0.45 < max(np.abs(neurons.input_weights).max(), np.abs(neurons.bias).max()) <= 0.5

    modes, mean = model.basis.modes.values.T, train.values.mean(0)
    sites = np.searchsorted(train.site, model.sensors.site)

    def states(field):
        history = [np.zeros(40)]
        for reading in (field.values - mean)[:-1, sites]:
            drive = recurrent @ history[-1] + reading @ neurons.input_weights + neurons.bias
            history.append(0.5 * history[-1] + 0.5 * np.tanh(drive))
        return np.array(history)

    kernel = scipy.linalg.null_space(modes[sites])
    readout = np.linalg.lstsq(states(train), (train.values - mean) @ modes @ kernel, rcond=None)[0]
    coefficients = (test.values - mean)[:, sites] @ np.linalg.pinv(modes[sites]).T
    expected = mean + (coefficients + states(test) @ readout @ kernel.T) @ modes.T
    np.testing.assert_allclose(model.reconstruct(model.observe(test)), expected, atol=1e-5)


def test_history_pays_on_a_travelling_wave():
    phase = 0.3 * np.arange(400)[:, None] - np.linspace(0, 2 * np.pi, 20, endpoint=False)
    train, test = split(xr.DataArray(np.sin(phase), dims=("time", "x")))
    model = train.sdeim.fit(2, 1)
    assert mean_error(model, test, method="linear") > 0.5
    assert mean_error(model, test) < 0.1


def test_the_blend_falls_back_on_regression_when_history_is_useless():
    field = temperature(300)
    train, test = split(field.copy(data=np.random.default_rng(0).permutation(field.values)))
    model = train.sdeim.fit(10, 4)
    assert (
        mean_error(model, test, method="direct") < mean_error(model, test, method="linear") + 0.01
    )


def test_stated_noise_keeps_the_estimator_from_trusting_the_readings():
    train, test = split(temperature(400, noise=0.001))
    naive = train.sdeim.fit(12, 10, estimator=QUICK)
    wary = train.sdeim.fit(12, sensors=naive.sensors, estimator=QUICK, noise=0.5)
    readings = naive.observe(test) + np.random.default_rng(0).normal(0, 0.5, (80, 10))
    assert mean_error(wary, test, readings, "direct") < 0.8 * mean_error(
        naive, test, readings, "direct"
    )


def test_long_records_stream_to_the_same_readout(train, held_out, monkeypatch):
    train = temperature(700)
    expected = train.sdeim.fit(8, 3, estimator=QUICK)
    readings = expected.observe(train)
    whole = expected.reconstruct(readings)
    monkeypatch.setattr(reservoir, "BLOCK_VALUES", 1)
    monkeypatch.setattr(reservoir_training, "HELD_VALUES", 1)
    xr.testing.assert_allclose(
        train.sdeim.fit(8, 3, estimator=QUICK).reconstruct(readings), whole, rtol=1e-9
    )


def test_fixed_settings_are_kept_and_open_ones_tuned(train):
    settings = xsdeim.Reservoir(
        size=15, leak=0.123, ridge=0.5, n_reservoirs=2, moving_averages=False
    )
    linear, *reservoirs = train.sdeim.fit(8, 3, estimator=settings).summary["experts"]
    assert linear["name"] == "linear"
    assert [(r["size"], r["leak"], r["ridge"]) for r in reservoirs] == [(15, 0.123, 0.5)] * 2
    assert len({(r["input_scale"], r["spectral_radius"]) for r in reservoirs}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.size = 3


@pytest.mark.parametrize("settings", [{"n_reservoirs": 0, "moving_averages": False}, {"size": 1}])
def test_the_smallest_estimators_work(train, held_out, settings):
    model = train.sdeim.fit(8, 3, estimator=xsdeim.Reservoir(**settings))
    assert (
        mean_error(model, held_out, method="direct")
        < mean_error(model, held_out, method="linear") + 0.01
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"size": 0},
        {"size": 2.5},
        {"leak": 1.5},
        {"leak": 0},
        {"ridge": -1},
        {"input_scale": np.nan},
        {"spectral_radius": "1"},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        xsdeim.Reservoir(**settings)


@pytest.mark.parametrize("radius", [0.5, 8.0], ids=["forgetful", "chaotic"])
def test_lanes_give_the_step_by_step_states(radius, monkeypatch):
    rng = np.random.default_rng(0)
    recurrent = radius * reservoir.random_recurrence(30, 0.3, rng)
    neurons = reservoir.Neurons.of(
        recurrent, rng.uniform(-1, 1, (2, 30)), rng.uniform(-1, 1, 30), 0.5
    )
    arguments = (
        rng.standard_normal((5000, 2)),
        np.arange(5000) == 2300,
        rng.uniform(-1, 1, 30),
        True,
    )
    # Some columns of a wider matrix, as in the features.
    found, expected = np.zeros((5000, 34))[:, 4:], np.ones((5000, 30))
    neurons.run(*arguments, found)
    monkeypatch.setattr(reservoir, "_MIN_LANES", 1000)
    neurons.run(*arguments, expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def n_trained(field, settings):
    experts = field.sdeim.fit(5, 3, estimator=settings).summary["experts"]
    return sum(expert["name"] == "reservoir" for expert in experts)


def test_fixed_settings_give_as_many_reservoirs_as_asked_for(train):
    settings = xsdeim.Reservoir(10, spectral_radius=0.5, leak=0.9, input_scale=0.3, n_reservoirs=4)
    assert n_trained(train, settings) == 4
    assert n_trained(train, dataclasses.replace(settings, spectral_radius=None)) == 4


@pytest.mark.filterwarnings("ignore:The cross-validated error")
@pytest.mark.parametrize(
    ("settings", "count"),
    [(xsdeim.Reservoir.paper(10), 1)],
)
def test_fewer_reservoirs_than_asked_for_come_with_a_warning(train, settings, count):
    with pytest.warns(UserWarning, match="n_reservoirs=5"):
        assert n_trained(train, dataclasses.replace(settings, n_reservoirs=5)) == count
