"""Rayleigh-Bénard convection in a closed two-dimensional box."""

import math

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from xsdeim.numerics.checks import check_number
from xsdeim.systems._arguments import check_sampling
from xsdeim.systems._boussinesq import Boussinesq
from xsdeim.systems._stepping import integrate

_WIDTH = 4.0


def rayleigh_benard(
    n_steps: int = 1000,
    *,
    seed: int = 0,
    rayleigh: float = 1e5,
    prandtl: float = 10.0,
    interval: float = 0.5,
    spin_up: float = 400.0,
) -> xr.DataArray:
    """Simulate the temperature of a fluid heated from below in a 4 x 1 box.

    Solves the Boussinesq equations in free-fall units, with the floor at temperature 1 and the
    lid at 0. All four walls are free-slip, and the side walls are insulated.

    Parameters
    ----------
    n_steps : int
        Number of snapshots. A thousand take 17 MB and several seconds.
    seed : int
        Seed of the initial temperature perturbation.
    rayleigh : float
        Rayleigh number. Above the default the solver refines itself, and slows down.
    prandtl : float
        Prandtl number, at least 1. Below the default the solver refines itself too.
    interval : float
        Time between snapshots.
    spin_up : float
        Time simulated and discarded before the first snapshot.

    Returns
    -------
    xarray.DataArray
        ``temperature(time, z, x)`` in single precision, with time counted from zero, on 33 x 129
        evenly spaced points that include the walls.

    Notes
    -----
    The box can hold several long-lived roll patterns, and modes learnt on one fit another badly.
    So every run starts from two rolls that rise in the middle, which is the pattern that most
    other starts coarsen to. Only a small perturbation depends on the seed; the plume sways
    chaotically, and runs lose their correlation during the spin-up. Calm and agitated spells
    last hundreds of time units, so statistics need long runs.

    The parameters are those of Farazmand (2026), but the wall conditions and the start are
    chosen here: this is not that paper's data set. Chaos amplifies rounding, so another machine
    may give another trajectory for the same seed.

    Examples
    --------
    >>> from xsdeim.systems import rayleigh_benard
    >>> temperature = rayleigh_benard(5, spin_up=2)
    >>> dict(temperature.sizes)
    {'time': 5, 'z': 33, 'x': 129}
    >>> float(temperature.sel(z=0).mean())
    1.0
    """
    check_sampling(n_steps, seed, interval, spin_up)
    check_number("rayleigh", rayleigh)
    check_number("prandtl", prandtl)
    if prandtl < 1:
        raise ValueError(
            f"prandtl must be at least 1, got {prandtl}: the solver assumes that the velocity "
            "has no finer scales than the temperature."
        )

    # Boundary layers thin as Ra^(-1/3); a less viscous flow is both faster and rougher.
    thinning = max(rayleigh / 1e5, 1) ** (1 / 3)
    inertia = max(10 / prandtl, 1) ** (1 / 2)
    heat_z, heat_x = math.ceil(31 * thinning), math.ceil(96 * thinning)
    flow_z = min(math.ceil(16 * thinning * inertia), heat_z)
    flow_x = min(math.ceil(48 * thinning * inertia), heat_x)
    equations = Boussinesq(rayleigh, prandtl, _WIDTH, (flow_z, flow_x), (heat_z, heat_x))

    z, x = np.linspace(0, 1, 33), np.linspace(0, _WIDTH, 129)
    sines = np.sin(np.outer(z, equations.z_wavenumbers))
    sines[-1] = 0  # sin(nπ) rounds to a little off zero, and the lid must not vary
    cosines = np.cos(np.outer(equations.x_wavenumbers, x))
    temperature = np.empty((n_steps, z.size, x.size), np.float32)
    states = integrate(
        equations.linear,
        equations.tendency,
        _perturbed_roll_pair(equations, seed),
        n_steps=n_steps,
        interval=interval,
        spin_up=spin_up,
        max_step=1 / (16 * thinning**1.5 * inertia),
    )
    # The matrices are too small to gain from threads.
    with threadpool_limits(1, user_api="blas"):
        for step, state in enumerate(states):
            temperature[step] = 1 - z[:, None] + sines @ equations.split(state)[1] @ cosines

    time = np.arange(n_steps) * float(interval)
    return xr.DataArray(
        temperature,
        dims=("time", "z", "x"),
        coords={
            "time": ("time", time, {"long_name": "time", "axis": "T"}),
            "z": ("z", z, {"long_name": "height"}),
            "x": ("x", x, {"long_name": "horizontal position"}),
        },
        name="temperature",
        attrs={"long_name": "temperature", "rayleigh": rayleigh, "prandtl": prandtl, "seed": seed},
    )


def _perturbed_roll_pair(equations: Boussinesq, seed: int) -> np.ndarray:
    """Return a state with two rolls, a warm updraught between them and a well-mixed core."""
    flow, heat = np.zeros(equations.flow_modes), np.zeros(equations.heat_modes)
    # The rolls start near their final speed: from rest they overshoot, and may reverse or split.
    flow[0, 2] = -0.11
    heat[0, 2] = -0.05
    heat[1, 0] = -0.25
    heat[:8, :32] += 1e-3 * np.random.default_rng(seed).standard_normal((8, 32))
    return equations.join(flow, heat)
