import warnings

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, mean_error, split, temperature

import xsdeim


def test_linear_is_the_regression_on_the_current_readings():
    train, test = split(temperature(2000))
    model = train.sdeim.fit(12, 3, estimator=QUICK)
    past, now = (np.column_stack([np.ones(len(f)), model.observe(f) - 288]) for f in (train, test))
    best_fit = model.basis.project(train).fillna(0).values.reshape(len(train), -1)
    expected = (now @ np.linalg.lstsq(past, best_fit, rcond=None)[0]).reshape(test.shape)
    found = model.reconstruct(model.observe(test), method="linear")
    np.testing.assert_allclose(found.fillna(0), expected, atol=0.03)


@pytest.mark.parametrize("n_sensors", [3, 6, 11])
def test_qdeim_is_the_least_squares_solution(train, held_out, n_sensors):
    model = train.sdeim.fit(6, n_sensors, estimator=QUICK, interpolation="modes")
    readings, basis = model.observe(held_out), model.basis
    rows = basis.modes.sel(lat=model.sensors.lat, lon=model.sensors.lon).values.T
    coefficients = np.linalg.lstsq(
        rows, (readings - model.observe(basis.mean)).values.T, rcond=None
    )[0]
    expected = basis.mean.values + np.tensordot(coefficients.T, basis.modes.values, 1)
    np.testing.assert_allclose(model.reconstruct(readings, method="qdeim"), expected)
    # With no kernel left, S-DEIM is gappy POD.
    assert np.allclose(model.reconstruct(readings), expected, equal_nan=True) == (n_sensors >= 6)


def test_stages_give_what_one_fit_gives(train, held_out, model):
    basis = train.sdeim.pod(10)
    staged = train.sdeim.fit(basis=basis, sensors=basis.place_sensors(4))
    readings = model.observe(held_out)
    xr.testing.assert_allclose(staged.reconstruct(readings), model.reconstruct(readings))


def test_open_number_of_modes_is_near_the_best_fixed_one(train, held_out):
    automatic = train.sdeim.fit(n_sensors=4, estimator=QUICK)
    fixed = [train.sdeim.fit(n, sensors=automatic.sensors, estimator=QUICK) for n in (4, 8, 12, 30)]
    assert mean_error(automatic, held_out) < min(mean_error(m, held_out) for m in fixed) + 0.02
    assert (
        temperature(rank=5, noise=0).sdeim.fit(n_sensors=2, estimator=QUICK).summary["n_modes"] == 5
    )


def test_cross_validated_error_predicts_the_held_out_error():
    train, test = split(temperature(2000, noise=0.1))
    model = train.sdeim.fit(10, 3, estimator=QUICK)
    for method, error in model.summary["cross_validated_error"].items():
        assert error == pytest.approx(mean_error(model, test, method=method), rel=0.1)


@pytest.mark.parametrize(("n_steps", "n_modes"), [(40, 20), (200, 5), (200, None)])
def test_a_field_without_structure_warns(n_steps, n_modes):
    noise = xr.DataArray(
        np.random.default_rng(0).standard_normal((n_steps, 600)), dims=("time", "x")
    )
    with pytest.warns(UserWarning, match="no better than the training mean"):
        noise.sdeim.fit(n_modes, 3)


def scattered_sites(field, count):
    cells = np.random.default_rng(0).choice(field[0].size, count, replace=False)
    rows, columns = np.unravel_index(cells, field[0].shape)
    return {"lat": field.lat.values[rows], "lon": field.lon.values[columns]}


@pytest.mark.parametrize(("n_steps", "n_sensors"), [(500, 100), (50, 39), (50, 32), (50, 46)])
def test_an_open_number_of_modes_stays_clear_of_the_number_of_sensors(n_steps, n_sensors):
    train, test = split(temperature(n_steps, 20, 20, land=False, noise=0.1))
    sites = scattered_sites(train, n_sensors)
    with warnings.catch_warnings(action="error"):
        model = train.sdeim.fit(sensors=sites, estimator=QUICK)
    assert mean_error(model, test) < 1.4 * mean_error(model, test, method="direct")


def test_a_short_record_of_low_rank_keeps_all_its_modes():
    field = temperature(12, rank=7, noise=0)
    assert field.sdeim.fit(n_sensors=8, estimator=QUICK).summary["n_modes"] == 7


@pytest.mark.parametrize(("n_steps", "count"), [(500, 30), (50, 39)])
def test_interpolation_that_amplifies_the_error_warns(n_steps, count):
    train, test = split(temperature(n_steps, 20, 20, land=False, noise=0.1))
    with pytest.warns(UserWarning, match="amplifies noise and truncation error") as caught:
        model = train.sdeim.fit(
            count, sensors=scattered_sites(train, count), estimator=QUICK, interpolation="modes"
        )
    assert caught[0].filename == __file__
    assert mean_error(model, test) > 2 * mean_error(model, test, method="direct")


def test_a_skilful_fit_is_silent(train):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert train.sdeim.fit(10, 4).summary["cross_validated_error"]["sdeim"] < 0.7


@pytest.mark.parametrize(
    "estimator",
    [xsdeim.Reservoir(size=10**7), xsdeim.LSTM(size=10**7), xsdeim.Reservoir.paper(10**7)],
)
def test_an_absurd_network_is_refused_with_the_estimate(train, estimator):
    with pytest.raises(ValueError, match=r"size=10000000\) needs about [\d.]+ PiB"):
        train.sdeim.fit(5, 3, estimator=estimator)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_modes": 5}, "Give n_sensors"),
        ({"n_sensors": 3, "placement": "best"}, "Unknown placement"),
        ({"n_sensors": 3, "estimator": xsdeim.Reservoir}, "estimator must be"),
        ({"n_sensors": 3, "noise": -1}, "noise must be"),
        ({"n_sensors": 3, "basis": "basis.zarr"}, "basis must come from"),
        ({"n_sensors": 3, "sensors": {"lat": [50], "lon": [0]}}, "but sensors lists 1"),
    ],
)
def test_bad_arguments_are_refused_before_any_read(train, options, message):
    def unreadable(block):
        raise AssertionError("the field was read")

    lazy = train.copy(data=train.chunk().data.map_blocks(unreadable, meta=np.empty((0, 0, 0))))
    with pytest.raises((ValueError, TypeError), match=message):
        lazy.sdeim.fit(**options)


def test_error_bars_hold_when_the_modes_fit_the_training_record_exactly():
    field = temperature(230, noise=0.3)
    model = field[:30].sdeim.fit(29, 4, estimator=QUICK)
    readings, truth = model.observe(field[30:]), field[30:]
    covered = abs(model.reconstruct(readings) - truth) <= 1.645 * model.standard_error(readings)
    assert 0.8 < covered.sum() / truth.count() < 0.99
