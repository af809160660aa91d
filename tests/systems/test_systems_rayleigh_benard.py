import numpy as np
import pytest
from scipy.optimize import brentq

from xsdeim.systems import rayleigh_benard
from xsdeim.systems._boussinesq import Boussinesq
from xsdeim.systems._stepping import integrate


def evolve(equations, state, duration, max_step):
    sampling = {"n_steps": 1, "interval": 1, "spin_up": duration, "max_step": max_step}
    return next(integrate(equations.linear, equations.tendency, state, **sampling))


def single_roll(equations, amplitude):
    heat = np.zeros(equations.heat_modes)
    heat[0, 1] = amplitude
    return equations.join(np.zeros(equations.flow_modes), heat)


def growth_rate(rayleigh, prandtl, width):
    equations = Boussinesq(rayleigh, prandtl, width, (2, 3), (2, 3), np.float64)
    before = evolve(equations, single_roll(equations, 1e-12), 15, 0.1)
    after = evolve(equations, before, 1, 0.1)
    return np.log(np.linalg.norm(after) / np.linalg.norm(before))


def test_convection_sets_in_at_the_critical_rayleigh_number():
    onset = brentq(growth_rate, 500, 800, args=(10, np.sqrt(2)), xtol=1e-3)
    assert onset == pytest.approx(27 * np.pi**4 / 4, rel=1e-4)


@pytest.mark.parametrize(("rayleigh", "prandtl", "width"), [(1e5, 10, 1), (3e3, 1, 2), (300, 5, 1)])
def test_growth_follows_the_dispersion_relation(rayleigh, prandtl, width):
    horizontal = (np.pi / width) ** 2
    total = horizontal + np.pi**2
    viscous, thermal = total * np.sqrt(prandtl / rayleigh), total / np.sqrt(prandtl * rayleigh)
    expected = np.roots([1, viscous + thermal, viscous * thermal - horizontal / total]).max()
    assert growth_rate(rayleigh, prandtl, width) == pytest.approx(expected, rel=1e-3)


def test_heat_transport_matches_the_square_cell_benchmark():
    # Case 1a of Blankenbach et al. (1989), which is for infinite Prandtl number.
    equations = Boussinesq(1e4, 100, 1, (12, 12), (20, 20), np.float64)
    _, heat = equations.split(evolve(equations, single_roll(equations, 0.1), 400, 0.2))
    assert 1 - equations.z_wavenumbers @ heat[:, 0] == pytest.approx(4.8844, rel=2e-3)


def test_tendency_matches_the_advective_form_on_a_fine_grid():
    equations = Boussinesq(1e5, 10, 4, (4, 6), (7, 9), np.float64)
    state = np.random.default_rng(0).standard_normal(equations.linear.size)
    flow, heat = equations.split(state)
    flow = np.pad(flow, ((0, 3), (0, 3)))
    m, k = np.pi * np.arange(1, 8)[:, None], np.pi / 4 * np.arange(9)
    z, x = (np.arange(50) + 0.5) / 50, 4 * (np.arange(50) + 0.5) / 50
    sin_z, cos_z, sin_x, cos_x = (
        np.sin(m * z).T,
        np.cos(m * z).T,
        *(wave(np.outer(k, x)) for wave in (np.sin, np.cos)),
    )
    laplacian = -(m**2 + k**2)
    u, w = -cos_z @ (m * flow) @ sin_x, sin_z @ (k * flow) @ cos_x
    theta_x, theta_z = -sin_z @ (k * heat) @ sin_x, cos_z @ (m * heat) @ cos_x
    vorticity = laplacian * flow
    vorticity_x, vorticity_z = sin_z @ (k * vorticity) @ cos_x, cos_z @ (m * vorticity) @ sin_x
    torque = theta_x - u * vorticity_x - w * vorticity_z
    heating = w - u * theta_x - w * theta_z

    expected = equations.join(
        (np.linalg.pinv(sin_z) @ torque @ np.linalg.pinv(sin_x) / laplacian)[:4, :6],
        np.linalg.pinv(sin_z) @ heating @ np.linalg.pinv(cos_x),
    )
    np.testing.assert_allclose(equations.tendency(state), expected, atol=1e-9)


def test_seeds_diverge_but_keep_two_rolls_and_physical_temperatures():
    first, second = (rayleigh_benard(60, seed=seed, spin_up=150) for seed in (0, 1))
    for run in (first, second):
        assert (run.sel(z=0) == 1).all()
        assert (run.sel(z=1) == 0).all()
        assert abs(run - 0.5).max() < 0.51
        mid_depth = run.sel(z=0.5).mean("time")
        assert 1.5 < mid_depth.idxmax() < 2.5
        assert (mid_depth.sel(x=[0, 4]) < 0.4).all()
    variability = first.var("time").mean()
    assert variability > 0.03**2
    assert ((first - second) ** 2).mean() > variability


def test_fluid_comes_to_rest_below_onset():
    run = rayleigh_benard(1, rayleigh=200, prandtl=10, spin_up=30)
    assert abs(run - (1 - run.z)).max() < 1e-3


@pytest.mark.parametrize("parameters", [{"rayleigh": 3e5}, {"prandtl": 1}])
def test_harder_flows_stay_bounded(parameters):
    run = rayleigh_benard(6, interval=1, spin_up=0, **parameters)
    assert abs(run - 0.5).max() < 0.51
