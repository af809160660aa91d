"""Refuse numeric arguments of the wrong type or size."""

from numbers import Integral, Real
from typing import Any


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_number(name: str, value: Any, *, zero: bool = False, top: float = float("inf")) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not (0 < number <= top or (zero and number == 0)) or number == float("inf"):
        limit = "finite" if top == float("inf") else f"at most {top:g}"
        raise ValueError(f"{name} must be {'zero or ' * zero}positive, and {limit}, not {value}.")
    return number
