"""Exponential time differencing for ``du/dt = linear * u + nonlinear(u)``, ``linear`` diagonal."""

import math
from collections.abc import Callable, Iterator

import numpy as np

StateMap = Callable[[np.ndarray], np.ndarray]


def phi_functions(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return φ₁, φ₂ and φ₃ of real ``z``, where φₖ(z) = Σⱼ zʲ / (j + k)!."""
    # The closed forms cancel near zero, where the series converges quickly.
    is_small = np.abs(z) < 1
    small, large = np.where(is_small, z, 0.0), np.where(is_small, 1.0, z)
    closed, values = np.exp(large), []
    for k in (1, 2, 3):
        closed = (closed - 1 / math.factorial(k - 1)) / large
        series = sum(small**j / math.factorial(j + k) for j in range(18))
        values.append(np.where(is_small, series, closed))
    return values[0], values[1], values[2]


def etdrk4(linear: np.ndarray, nonlinear: StateMap, step: float) -> StateMap:
    """Return the function that advances a state by one fourth-order ETD Runge-Kutta step.

    The linear term is integrated exactly, so its stiffness does not limit ``step``.
    """
    z = step * linear.astype(np.float64)
    phi1, phi2, phi3 = phi_functions(z)
    decay, half_decay, half_weight, start_weight, middle_weight, end_weight = (
        factor.astype(linear.dtype)
        for factor in (
            np.exp(z),
            np.exp(z / 2),
            step / 2 * phi_functions(z / 2)[0],
            step * (phi1 - 3 * phi2 + 4 * phi3),
            step * (2 * phi2 - 4 * phi3),
            step * (4 * phi3 - phi2),
        )
    )

    def advance(state: np.ndarray) -> np.ndarray:
        decayed = half_decay * state
        start = nonlinear(state)
        midpoint = decayed + half_weight * start
        first = nonlinear(midpoint)
        second = nonlinear(decayed + half_weight * first)
        end = nonlinear(half_decay * midpoint + half_weight * (2 * second - start))
        return (
            decay * state
            + start_weight * start
            + middle_weight * (first + second)
            + end_weight * end
        )

    return advance


def integrate(
    linear: np.ndarray,
    nonlinear: StateMap,
    state: np.ndarray,
    *,
    n_steps: int,
    interval: float,
    spin_up: float,
    max_step: float,
) -> Iterator[np.ndarray]:
    """Yield ``n_steps`` states, ``interval`` apart, the first one ``spin_up`` after ``state``."""

    def propagator(duration: float) -> StateMap:
        count = math.ceil(duration / max_step * (1 - 1e-12))
        advance = etdrk4(linear, nonlinear, duration / max(count, 1))

        def propagate(state: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore", invalid="ignore"):
                for _ in range(count):
                    state = advance(state)
                    if not np.isfinite(state).all():
                        raise ValueError(
                            "The simulation blew up: these parameters need a finer grid or a "
                            "shorter time step than the solver has. Move them towards the defaults."
                        )
            return state

        return propagate

    state = propagator(spin_up)(state)
    yield state
    to_next_sample = propagator(interval)
    for _ in range(n_steps - 1):
        state = to_next_sample(state)
        yield state
