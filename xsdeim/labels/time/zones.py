"""Find the time zone that a stamp, a heading or a file states, and turn times into UTC."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.cells import CellError, normal

# Words stand for a zone that they do not settle: "CET" is said in summer too, and "CST" is three.
Zone = datetime.tzinfo | str
IN_MEMORY = "In a DataFrame, give the times their zone with tz_localize."

_OFFSET = re.compile(
    r"(?:Z|UTC?|GMT)? ?(?:([-+]) ?([01]?\d)(?::?([0-5]\d)(?::00)?|([.,]5))? ?h?)?(?: UTC)?",
    re.IGNORECASE,
)
_UNIVERSAL = re.compile(
    r"(?<![a-z])(?:UTC?|GMT|Z)(?![a-z])(?: ?[-+]? ?\d[-+\d:.,/]*(?<=\d)| (?:plus|minus))?",
    re.IGNORECASE,
)
_REGION = re.compile(
    r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific"
    r"|US)(?:/[\w+-]+)+"
)
_LOCAL = re.compile(
    r"\b(?:(?:AK|NZ|A[ECW]|[CEMW]E)[SD]?T|[A-Z][SD]T|[ECMPL]T|MES?Z|MSK|WIB|WITA|SAST|[CEW]AT"
    r"|HKT|SGT|PHT|ICT|PKT|BRT|CLT|[ecmpl][sd]t|a[ecw][sd]t|nz[sd]t|ces?t|ees?t|mes?z|bst|jst|msk)\b"
    r"|\((?!Date|Start|End|Unix|Universal|Zulu)[A-Z]\w+ [Tt]ime\)"
    r"|(?i:\b(?:lo[ck]al\w*|solar|\w*(?:orts|sommer|winter|normal)(?:zeit|tid))\b"
    r"|\b(?:standard|daylight|summer|winter|(?<!greenwich )mean) time"
    r"|\b(?:eastern|central|mountain|pacific)(?: time|\)|$))"
)
# JavaScript adds the zone's name in brackets.
_AT_THE_END = re.compile(
    r"[\s_]*[(\[]?(?<!/)(?:UTC|GMT|(?<![a-z])(?:UT|Z))[\s_]*"
    r"(?:([-+−])\s*([01]?\d(?::?[0-5]\d)?))?[)\]]?(?:\s*\(.*\))?$",
    re.IGNORECASE,
)
_EPOCH = re.compile(r"(.* since +[-\d]+(?:[ T]+\d[\d:.]*)?) *(.*)")


def utc_offset(zone: str) -> float | None:
    """Seconds, from "Z", "+02:00" or "UTC-5". None for anything else."""
    if not zone or (parts := _OFFSET.fullmatch(zone)) is None:
        return None
    sign, hours, minutes, half = parts.groups()
    return (-60 if sign == "-" else 60) * (60 * int(hours or 0) + int(minutes or 30 * bool(half)))


def split_zone(text: str) -> tuple[str, int | None]:
    """The text before a zone, and the zone's minutes ahead of UTC, or None if it names none.

    "UTC+2" is east of Greenwich, as people mean it. dateutil follows POSIX, and puts it west.
    """
    if (zone := _AT_THE_END.search(text)) is None:
        return text, None
    seconds = utc_offset(normal("".join(zone.groups(""))))
    return text[: zone.start()], int(seconds or 0) // 60


def as_zone(timezone: Any) -> datetime.tzinfo:
    # pandas reads "UTC+2" as we do only in some spellings.
    if isinstance(timezone, str) and (offset := utc_offset(timezone)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        if isinstance(timezone, str | datetime.tzinfo) and timezone:
            return pd.Timestamp("2000-01-01", tz=timezone).tz  # type: ignore[return-value]
    except (KeyError, OSError, ValueError):
        pass
    raise ValueError(f"timezone={timezone!r} is not a zone such as 'Europe/Oslo' or 'UTC+01:00'.")


def mentioned_zone(text: str) -> Zone | None:
    """The zone in a heading or a sentence, if it has one."""
    if region := _REGION.search(text := normal(text)):
        return _zone_or_words(region[0])
    text = re.sub(r"_|(?<=[a-z]{2})(?=[A-Z])", " ", text).strip()
    local = _LOCAL.search(text)
    found = _UNIVERSAL.findall(text) or re.findall(r"[(\[]([-+]\d\d:?\d\d)[)\]]", text)
    zones = {_zone_or_words(each) for each in found}
    if not zones:
        return local[0].strip("()") if local else None
    # "GMT/BST" and Windows' "(UTC+01:00) Berlin" name only the winter's offset.
    is_seasonal = (local and datetime.UTC in zones) or re.match(r"\((UTC|GMT).*\) \w", text)
    return text if len(zones) > 1 or is_seasonal else zones.pop()


def named_zone(text: str) -> Zone:
    """The zone in a cell or a setting that is meant to hold one."""
    if number := re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d+)?", text := normal(text).strip()):
        size = float(number[0])
        # Sizes in between may be minutes, which some programs count westwards, or hhmm.
        if abs(size) <= 14 or (1800 <= abs(size) <= 50400 and size % 900 == 0):
            seconds = size * 3600 if abs(size) <= 14 else size
            return datetime.timezone(datetime.timedelta(seconds=seconds))
        return text
    signed = f"+{text}" if text[:1].isdigit() else text
    return as_zone(signed) if utc_offset(signed) is not None else mentioned_zone(text) or text


def split_epoch(units: str) -> tuple[str, str]:
    """CF's units of time, and their zone apart: xarray puts "UTC+2" west, and drops "CET"."""
    parts = _EPOCH.fullmatch(units.strip())
    return (units, "") if parts is None else (parts[1], parts[2])


def choose_zone(stated: Iterable[Zone | None], given: Any) -> Any:
    """The first that is settled, else the user's, which a zone in mere words needs."""
    stated = [each for each in stated if each is not None]
    zone = next((each for each in stated if not isinstance(each, str)), given)
    if zone is None and stated:
        raise CellError(
            0,
            f"is in a zone that {stated[0]!r} does not settle. Pass timezone= to open_readings, "
            "as 'Europe/Oslo' if the clock keeps summer time, or as 'UTC+01:00' if not. "
            + IN_MEMORY,
        )
    return zone


def to_utc(times: np.ndarray, zone: Any, stations: Any = 0) -> np.ndarray:
    """The hour that comes twice in autumn is told apart by the order of each station's rows."""
    if zone is None or zone == datetime.UTC:
        return times
    if (offset := zone.utcoffset(None)) is not None:
        return times - (np.timedelta64(offset) if times.dtype.kind == "M" else offset)
    if times.dtype.kind != "M":
        raise CellError(0, f"is in a model's calendar, which {zone} lacks. Give times in UTC.")
    local = pd.DatetimeIndex(times)
    summer, winter = (
        local.tz_localize(zone, np.full(len(local), dst), "NaT").tz_convert(None).to_numpy()
        for dst in (True, False)
    )
    remedy = "If the clock ignores summer time, pass its offset, as in timezone='UTC+01:00'."
    if np.isnat(summer).any():
        raise CellError(np.isnat(summer).argmax(), f"does not exist in {zone}. {remedy}")
    if not (twice := np.flatnonzero(summer != winter)).size:
        return summer
    rows = pd.DataFrame({"time": times, "station": stations})
    steps = rows.groupby("station")["time"].diff().dropna()
    is_reversed = (steps < pd.Timedelta(0)).mean() > 0.5
    repeats = rows.iloc[twice].groupby(["station", "time"])["time"]
    if (unclear := repeats.transform("size").to_numpy() != 2).any():
        raise CellError(
            twice[unclear.argmax()],
            f"came twice in {zone}, and the file does not show which is meant. Delete the row. "
            + remedy,
        )
    is_later = np.zeros(len(times), bool)
    is_later[twice] = repeats.cumcount().to_numpy() != is_reversed
    return np.where(is_later, np.maximum(summer, winter), np.minimum(summer, winter))


def _zone_or_words(text: str) -> Zone:
    try:
        return as_zone(text)
    except ValueError:
        return text
