"""The units of times that are numbers, such as "hours since 1970-01-01"."""

import functools
import re

from xsdeim.labels.time.zones import split_zone
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.labels.units.spelling import udunit

_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.IGNORECASE)
# The usual spellings need no library of units, which is slow to load.
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0}


def counts_in(units: str, length: str) -> float | None:
    """How many of the counted unit make one ``length``, or None if no time is counted."""
    unit, *epoch = _SINCE.split(units.strip(), maxsplit=1)
    unit = unit.lower()
    if not epoch:
        return None
    if unit.removesuffix("s") in _SECONDS and length in _SECONDS:
        return _SECONDS[length] / _SECONDS[unit.removesuffix("s")]
    return conversion(length, unit, "time")[0] if is_convertible(length, unit) else None


@functools.lru_cache
def same_units(ours: str, theirs: str) -> bool:
    """Whether equal numbers are equal times, however the units and the epoch are spelled."""
    if ours == theirs:
        return True
    (unit, *epoch), (other, *other_epoch) = (
        _SINCE.split(each.strip(), maxsplit=1) for each in (ours, theirs)
    )
    unit, other = unit.lower(), other.lower()
    if not is_convertible(unit, other) or conversion(unit, other, "time") != (1, 0):
        return False
    if epoch == other_epoch or not (epoch and other_epoch):
        return epoch == other_epoch
    seconds = _seconds_at(epoch[0])
    return seconds is not None and seconds == _seconds_at(other_epoch[0])


def _seconds_at(epoch: str) -> float | None:
    text, minutes = split_zone(epoch)
    if (unit := udunit(f"seconds since {text.upper()}")) is None:
        return None
    return round(unit.convert(0.0, udunit("seconds since 2000-01-01")) - 60 * (minutes or 0), 3)
