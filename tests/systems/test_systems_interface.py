import numpy as np
import pytest
import xarray as xr

from xsdeim.systems import kuramoto_sivashinsky, lorenz96, rayleigh_benard

every_system = pytest.mark.parametrize("system", [lorenz96, kuramoto_sivashinsky, rayleigh_benard])


@pytest.mark.parametrize(
    ("system", "space", "interval"),
    [
        (lorenz96, {"site": 40}, 0.25),
        (kuramoto_sivashinsky, {"x": 128}, 0.2),
        (rayleigh_benard, {"z": 33, "x": 129}, 0.5),
    ],
)
def test_trajectories_are_labelled(system, space, interval):
    run = system(3, spin_up=0)
    assert list(run.sizes.items()) == [("time", 3), *space.items()]
    np.testing.assert_array_equal(run.time, interval * np.arange(3))
    assert all(array.attrs["long_name"] for array in [run, *(run[dim] for dim in run.dims)])


@every_system
def test_the_seed_decides_the_trajectory(system):
    first, again, other = (system(2, seed=seed, spin_up=1) for seed in (4, 4, 5))
    xr.testing.assert_identical(first, again)
    assert abs(first - other).max() > 1e-3


@every_system
def test_spin_up_drops_the_start_of_the_same_run(system):
    whole, tail = system(4, interval=1, spin_up=0), system(2, interval=1, spin_up=2)
    np.testing.assert_allclose(tail, whole[2:], atol=1e-6)


@every_system
@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("n_steps", 0, ValueError),
        ("n_steps", 10.0, TypeError),
        ("n_steps", True, TypeError),
        ("seed", -1, ValueError),
        ("seed", None, TypeError),
        ("interval", 0, ValueError),
        ("interval", "1h", TypeError),
        ("spin_up", -1, ValueError),
        ("spin_up", np.inf, ValueError),
    ],
)
def test_bad_sampling_is_refused(system, name, value, error):
    with pytest.raises(error, match=name):
        system(**{name: value})


@pytest.mark.parametrize(
    ("system", "name", "value"),
    [
        (lorenz96, "n_sites", 3),
        (lorenz96, "forcing", np.nan),
        (kuramoto_sivashinsky, "length", -22),
        (rayleigh_benard, "rayleigh", 0),
        (rayleigh_benard, "prandtl", 0.1),
    ],
)
def test_bad_physics_is_refused(system, name, value):
    with pytest.raises(ValueError, match=name):
        system(**{name: value})
