"""Argument checks shared by the test systems."""

import math
from numbers import Real

from xsdeim.numerics.checks import check_count, check_number


def check_finite(name: str, value: object) -> None:
    """Raise unless ``value`` is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")


def check_sampling(n_steps: int, seed: int, interval: float, spin_up: float) -> None:
    """Check the arguments that every system takes."""
    check_count("n_steps", n_steps, minimum=1)
    check_count("seed", seed, minimum=0)
    check_number("interval", interval)
    check_number("spin_up", spin_up, zero=True)
