"""Argument checks shared by the test systems."""

import math
from numbers import Integral, Real


def check_integer(name: str, value: object, *, minimum: int) -> None:
    """Raise unless ``value`` is an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")


def check_finite(name: str, value: object) -> None:
    """Raise unless ``value`` is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")


def check_positive(name: str, value: float) -> None:
    """Raise unless ``value`` is a finite number above zero."""
    check_finite(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive, got {value}.")


def check_sampling(n_steps: int, seed: int, interval: float, spin_up: float) -> None:
    """Check the arguments that every system takes."""
    check_integer("n_steps", n_steps, minimum=1)
    check_integer("seed", seed, minimum=0)
    check_positive("interval", interval)
    check_finite("spin_up", spin_up)
    if spin_up < 0:
        raise ValueError(f"spin_up must be zero or positive, got {spin_up}.")
