"""Cached trajectories of the three test systems, in the roles that the paper's protocol needs.

Run ``python examples/paper_simulations.py`` to fill the cache: about 12 minutes on one core and
1.8 GB on disk, nearly all of it convection. Delete the cache after changing a solver.
"""

import os
from pathlib import Path

import xarray as xr

import xsdeim.systems

CACHE = Path.home() / ".cache" / "xsdeim"
N_REPLICATES = 5
TRAINING_STEPS = {"lorenz96": 8_000, "kuramoto_sivashinsky": 10_000, "rayleigh_benard": 20_000}
TEST_STEPS = 1_000
SYSTEMS = tuple(TRAINING_STEPS)


def trajectory(system: str, seed: int, n_steps: int, cache: Path = CACHE) -> xr.DataArray:
    """Return a run of ``xsdeim.systems.<system>``, simulating it only if it is not cached."""
    return _open(system, seed, n_steps, cache).load()


def runs(
    system: str, replicate: int, cache: Path = CACHE
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Return three separate trajectories, in memory: for the POD, for training and for testing.

    Replicates of Lorenz-96 and Kuramoto-Sivashinsky share no run. Convection is costly and needs
    long records, so its replicates rotate through one pool of five runs: each run serves once in
    each role, cut to its first ``TEST_STEPS`` snapshots for testing. The three runs within a
    replicate are independent, but the replicates are not fully independent of each other.
    """
    _check_system(system)
    if replicate not in range(N_REPLICATES):
        raise ValueError(f"replicate must be from 0 to {N_REPLICATES - 1}, got {replicate!r}.")
    n_steps = TRAINING_STEPS[system]
    if system == "rayleigh_benard":
        seeds = [(replicate + role) % N_REPLICATES for role in range(3)]
        test_run_steps = n_steps
    else:
        seeds = [3 * replicate + role for role in range(3)]
        test_run_steps = TEST_STEPS
    return (
        trajectory(system, seeds[0], n_steps, cache),
        trajectory(system, seeds[1], n_steps, cache),
        _open(system, seeds[2], test_run_steps, cache).isel(time=slice(TEST_STEPS)).load(),
    )


def _check_system(system: str) -> None:
    if system not in SYSTEMS:
        raise ValueError(f"system must be one of {', '.join(SYSTEMS)}; got {system!r}.")


def _open(system: str, seed: int, n_steps: int, cache: Path) -> xr.DataArray:
    _check_system(system)
    path = Path(cache).expanduser() / f"{system}-seed{seed}-{n_steps}steps.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renaming afterwards keeps an interrupted write from passing as a finished run.
        partial = path.with_suffix(f".{os.getpid()}.partial")
        getattr(xsdeim.systems, system)(n_steps, seed=seed).to_netcdf(partial)
        partial.replace(path)
    return xr.open_dataarray(path)


if __name__ == "__main__":
    for system in SYSTEMS:
        for replicate in range(N_REPLICATES):
            runs(system, replicate)
            print(f"{system}: replicate {replicate} is in {CACHE}", flush=True)
