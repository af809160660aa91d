import numpy as np
import pytest
import xarray as xr
from grids_for_networks import GRIDS
from synthetic import QUICK, temperature


@pytest.mark.parametrize("kind", GRIDS)
def test_it_is_shaped_like_the_reconstruction_also_when_lazy(kind):
    field = GRIDS[kind]().astype("f4")
    model = field.sdeim.fit(6, 3, estimator=QUICK, placement="variance")
    readings = model.observe(field.isel(time=slice(6)))
    readings[{"time": 2, "sensor": 0}] = np.nan
    error = model.standard_error(readings)
    xr.testing.assert_equal(error > 0, model.reconstruct(readings).notnull())
    assert (error["temp"] if kind == "dataset" else error).dtype == "f4"
    lazy = model.standard_error(readings, chunks={"time": 4, list(field.dims)[-1]: 7})
    assert lazy.chunksizes["time"] == (4, 2)
    xr.testing.assert_allclose(lazy, error)


def test_it_has_the_units_but_not_the_name_of_the_quantity(model, held_out):
    error = model.standard_error(model.observe(held_out))
    assert error.attrs == {"units": "K", "long_name": "standard error of sea surface temperature"}


def test_it_grows_with_each_sensor_that_is_out_and_with_each_silent_step(model, train):
    readings = model.observe(train)
    sizes = []
    for n_out in range(5):
        readings[60:66, :n_out] = np.nan
        sizes.append((model.standard_error(readings) ** 2).mean(["lat", "lon"]).values)
    assert (np.diff([size[60] for size in sizes]) > 0).all()
    assert (np.diff(sizes[-1][59:66]) > 0).all()
    np.testing.assert_allclose(sizes[-1][:60], sizes[0][:60])


def test_it_is_larger_while_the_estimator_spins_up(model, held_out):
    readings = model.observe(held_out)
    cold = model.standard_error(readings).mean(["lat", "lon"])
    warm = model.standard_error(readings, model.warm_state).mean(["lat", "lon"])
    assert cold[0] > 1.05 * warm[0]
    assert cold[-1] == pytest.approx(float(warm[-1]), rel=0.02)


def test_at_a_sensor_it_is_the_noise_of_the_mean_reading(train, held_out):
    sites = {"lat": [50.1, 49.9, 58], "lon": [2, 2.1, -22]}
    model = train.sdeim.fit(8, sensors=sites, noise=0.05, estimator=QUICK, interpolation="modes")
    readings = model.observe(held_out[:4])
    readings[1, 0] = readings[2, 1] = readings[3, :2] = np.nan
    error = model.standard_error(readings).sel(lat=50, lon=2)
    np.testing.assert_allclose(error[:3], [0.05 / np.sqrt(2), 0.05, 0.05])
    assert error[3] > 0.1


@pytest.mark.parametrize("missing", [0, 0.3])
def test_it_covers_new_data(missing):
    field = temperature(1200)
    model, test = field[:600].sdeim.fit(10, 4, estimator=QUICK, noise=0.05), field[600:]
    rng = np.random.default_rng(0)
    readings = model.observe(test) + rng.normal(0, 0.05, (600, 4))
    readings = readings.where(rng.random(readings.shape) >= missing)
    score = abs(model.reconstruct(readings) - test) / model.standard_error(readings)
    assert 0.85 < (score < 1.645).sum() / score.count() < 0.95
