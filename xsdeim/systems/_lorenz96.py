"""The Lorenz-96 model."""

import numpy as np
import xarray as xr

from xsdeim.numerics.checks import check_count
from xsdeim.systems._arguments import check_finite, check_sampling
from xsdeim.systems._stepping import integrate


def lorenz96(
    n_steps: int = 1000,
    *,
    seed: int = 0,
    n_sites: int = 40,
    forcing: float = 4.0,
    interval: float = 0.25,
    spin_up: float = 500.0,
) -> xr.DataArray:
    """Simulate the Lorenz-96 model: waves that travel round a ring of sites.

    Solves ``du[i]/dt = (u[i+1] - u[i-2]) u[i-1] - u[i] + F`` from a randomly perturbed wave
    with 7 crests for every 40 sites. The defaults have more than one attractor: about one in ten
    purely random starts ends on a wave with 8 crests, which modes learnt from the other runs
    cannot represent. Starting from the common wave keeps all seeds on one attractor.

    Parameters
    ----------
    n_steps : int
        Number of snapshots.
    seed : int
        Seed of the initial phase and perturbation.
    n_sites : int
        Number of sites on the ring, at least 4.
    forcing : float
        The constant F.
    interval : float
        Time between snapshots.
    spin_up : float
        Time simulated and discarded before the first snapshot.

    Returns
    -------
    xarray.DataArray
        ``u(time, site)``, with both coordinates counted from zero.

    Examples
    --------
    >>> from xsdeim.systems import lorenz96
    >>> dict(lorenz96(100, spin_up=20).sizes)
    {'time': 100, 'site': 40}
    """
    check_sampling(n_steps, seed, interval, spin_up)
    check_count("n_sites", n_sites, minimum=4)
    check_finite("forcing", forcing)

    sites = np.arange(n_sites)
    ahead, behind, two_behind = (np.roll(sites, shift) for shift in (-1, 1, 2))

    def forced_advection(u: np.ndarray) -> np.ndarray:
        return (u[ahead] - u[two_behind]) * u[behind] + forcing

    rng = np.random.default_rng(seed)
    crests = round(7 * n_sites / 40)
    wave = np.cos(2 * np.pi * (crests * sites / n_sites + rng.random()))
    states = integrate(
        np.full(n_sites, -1.0),
        forced_advection,
        1 + 2 * wave + 0.3 * rng.standard_normal(n_sites),
        n_steps=n_steps,
        interval=interval,
        spin_up=spin_up,
        # The waves speed up with the forcing.
        max_step=0.2 / max(abs(forcing), 4.0),
    )
    return xr.DataArray(
        np.stack(list(states)),
        dims=("time", "site"),
        coords={
            "time": (
                "time",
                np.arange(n_steps) * float(interval),
                {"long_name": "time", "axis": "T"},
            ),
            "site": ("site", sites, {"long_name": "site on the ring"}),
        },
        name="u",
        attrs={"long_name": "Lorenz-96 state", "forcing": forcing, "seed": seed},
    )
