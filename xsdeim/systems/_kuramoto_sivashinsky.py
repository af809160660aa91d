"""The Kuramoto-Sivashinsky equation on a periodic line."""

import math

import numpy as np
import xarray as xr

from xsdeim.numerics.checks import check_count, check_number
from xsdeim.systems._arguments import check_sampling
from xsdeim.systems._stepping import integrate

# The spectrum has fallen by about three decades at this wavenumber.
_REQUIRED_WAVENUMBER = 3.0


def kuramoto_sivashinsky(
    n_steps: int = 1000,
    *,
    seed: int = 0,
    length: float = 22.0,
    n_points: int = 128,
    interval: float = 0.2,
    spin_up: float = 250.0,
) -> xr.DataArray:
    """Simulate the Kuramoto-Sivashinsky equation: cells that merge and split chaotically.

    Solves ``u_t + u u_x + u_xx + u_xxxx = 0`` with a dealiased Fourier method, from weak noise.
    The equation conserves the spatial mean, which is zero here.

    Parameters
    ----------
    n_steps : int
        Number of snapshots.
    seed : int
        Seed of the initial noise.
    length : float
        Period of the domain. Below 2π every solution decays.
    n_points : int
        Number of grid points: at least about 1.5 for each unit of ``length``.
    interval : float
        Time between snapshots.
    spin_up : float
        Time simulated and discarded before the first snapshot.

    Returns
    -------
    xarray.DataArray
        ``u(time, x)``, with time counted from zero and ``-length / 2 <= x < length / 2``.

    Examples
    --------
    >>> from xsdeim.systems import kuramoto_sivashinsky
    >>> u = kuramoto_sivashinsky(100, spin_up=20)
    >>> dict(u.sizes)
    {'time': 100, 'x': 128}
    >>> bool(abs(u.mean("x")).max() < 1e-12)
    True
    """
    check_sampling(n_steps, seed, interval, spin_up)
    check_number("length", length)
    check_count("n_points", n_points, minimum=4)
    required = 3 * math.ceil(_REQUIRED_WAVENUMBER * length / (2 * math.pi)) + 1
    if n_points < required:
        raise ValueError(
            f"n_points={n_points} cannot resolve length={length}: use at least {required} points."
        )

    # Keeping the lower two thirds of the spectrum stops the square from aliasing.
    n_waves = (n_points - 1) // 3 + 1
    wavenumbers = 2 * np.pi / length * np.arange(n_waves)
    minus_half_derivative = -0.5j * wavenumbers

    def advection(spectrum: np.ndarray) -> np.ndarray:
        return minus_half_derivative * np.fft.rfft(np.fft.irfft(spectrum, n_points) ** 2)[:n_waves]

    start = np.fft.rfft(0.1 * np.random.default_rng(seed).standard_normal(n_points))[:n_waves]
    start[0] = 0
    spectra = integrate(
        wavenumbers**2 - wavenumbers**4,
        advection,
        start,
        n_steps=n_steps,
        interval=interval,
        spin_up=spin_up,
        max_step=0.1,
    )
    x = length * (np.arange(n_points) / n_points - 0.5)
    return xr.DataArray(
        np.fft.irfft(np.stack(list(spectra)), n_points),
        dims=("time", "x"),
        coords={
            "time": (
                "time",
                np.arange(n_steps) * float(interval),
                {"long_name": "time", "axis": "T"},
            ),
            "x": ("x", x, {"long_name": "position"}),
        },
        name="u",
        attrs={"long_name": "Kuramoto-Sivashinsky state", "length": length, "seed": seed},
    )
