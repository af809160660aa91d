"""The units of times that are numbers, such as "hours since 1970-01-01"."""

import functools
import re

from xsdeim.labels.time.zones import split_zone
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.labels.units.spelling import udunit

_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.IGNORECASE)
# The usual spellings need no library of units, which is slow to load.
_PER_DAY = {"day": 1.0, "hour": 24.0, "minute": 1440.0, "second": 86400.0}


def counts_a_day(units: str) -> float | None:
    """How many of the counted unit make one day, or None if no time is counted."""
    unit, epoch = _unit_and_epoch(units)
    if epoch is None:
        return None
    if unit.removesuffix("s") in _PER_DAY:
        return _PER_DAY[unit.removesuffix("s")]
    return conversion("day", unit, "time")[0] if is_convertible("day", unit) else None


def describe_interval(length: float, kind: str, units: str | None) -> str:
    """In words. ``kind`` and ``units`` are as in `Times`."""
    if kind == "numbers":
        return f"{length:.4g} {(units or '').partition(' since')[0]}".strip()
    name = next((name for name, count in _PER_DAY.items() if length * count > 0.999), "second")
    amount = f"{length * _PER_DAY[name]:.4g}"
    return f"{amount} {name}{'' if amount == '1' else 's'}"


@functools.lru_cache
def same_units(ours: str, theirs: str) -> bool:
    """Whether equal numbers are equal times, however the units and the epoch are spelled."""
    if ours == theirs:
        return True
    (unit, epoch), (other, other_epoch) = map(_unit_and_epoch, (ours, theirs))
    if not is_convertible(unit, other) or conversion(unit, other, "time") != (1, 0):
        return False
    if epoch == other_epoch or epoch is None or other_epoch is None:
        return epoch == other_epoch
    seconds = _seconds_at(epoch)
    return seconds is not None and seconds == _seconds_at(other_epoch)


def _unit_and_epoch(units: str) -> tuple[str, str | None]:
    unit, *epoch = _SINCE.split(units.strip(), maxsplit=1)
    return unit.lower(), epoch[0] if epoch else None


def _seconds_at(epoch: str) -> float | None:
    text, minutes = split_zone(epoch)
    if (unit := udunit(f"seconds since {text.upper()}")) is None:
        return None
    return round(unit.convert(0.0, udunit("seconds since 2000-01-01")) - 60 * (minutes or 0), 3)
