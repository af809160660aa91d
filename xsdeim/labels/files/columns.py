"""What the name of a column says about it."""

import functools
import re
import unicodedata
from typing import Any

from xsdeim.labels.conventions import is_named
from xsdeim.labels.names import STATION_NAMES

UNNAMED = "Unnamed: "
# Brackets may also hold a part of a station's name, as in "Portland (OR)".
USUAL_UNITS = (
    r"(?:0\.0*1 ?)?(?:(?i:(?:°|º|˚|deg(?:rees?)?\.?)[ _]?(?:[cfk]|celsius|fahrenheit|kelvin)?"
    r"|celsius|fahrenheit|kelvin|[hk]pa|mb|[md]?bar|psu|pp[mbt]v?|knots?|kts?|mph|inhg|inch(?:es)?"
    r"|percent|met(?:er|re)s?|feet)|[CFK%℃℉]|Pa|[cmk]?m|ft|in"
    r"|(?:[cmk]?m|[mkuµμ]?(?:g|mol)|W)\^?[23²³]?(?:/| )(?:s|h|hr|d|day|m|kg|[lL])\^?-?[123²³]?)"
)
_INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u2060\ufeff\u00ad]|\x1b\[[\d;]*m")
_PLAIN = re.compile(r"[-\w.,:+/]*", re.ASCII)
_BRACKETS = re.compile(r"(.+?)[\s_]*(?:\[(.*)\]|\((.*)\))")
_TEMPERATURE_SUFFIX = re.compile(r"(?:.*temp.*|t(?:max|min|avg)?|sst)_(?:deg_?)?([cfk])")
_ROLES = {
    "year": r"year|yr|yy|yyyy",
    "month": r"month|mon|mo|mm",
    "day": r"day|dy|dd|da",
    "day of year": r"doy|day_?of_?year|yday|jday|julian_?day",
    "hour": r"hour|hr|hh|hhmm",
    "minute": r"minute|min|mn|mi",
    "second": r"second|sec|ss",
    "time": (
        r"((obs|observation|valid|sample|measurement|local|utc|gmt|unix|epoch)_?)?"
        r"(times?|dates?|date_?time|time_?stamp|datum|zeit|fecha|yyyymmdd(hh)?)"
        r"(_?(utc|gmt|local|lst)(_?\d+)*)?|epoch|mess_datum"
    ),
    "zone": r"tz|tz_cd|time_?zone|utc_offset",
    "station": (
        r"(station|stn|site|sensor|buoy|platform|location|mooring|gauge)s?"
        r"_?(id|name|code|no|nr|number)?|staid|wmo(_?id)?"
    ),
    "latitude": r"(station_|site_|decimal_?)?lat(itude)?(_(deg(rees)?|dd|n))?",
    "longitude": r"(station_|site_|decimal_?)?(lon|long|lng|longitude)(_(deg(rees)?|dd|e))?",
    "units": r"units?",
    "variable": r"variable|parameter|element|datatype",
    "value": r"values?|readings?|observation|measurement|data_value",
    "note": (
        r"(.*_)?(flags?|[mqs]flag|qc|qa|quality|attributes|remarks?|comments?|notes?|status)(_.*)?"
        r"|index|record|row|unnamed_\d+"
    ),
    # These may also be the reading, as at a tide gauge.
    "position": (
        r"[xyz]|rl(at|on)|easting|northing|depth|height|alt(itude)?|elev(ation)?|p?lev(el)?"
    ),
    "quantity": (
        r"(.*_)?(temp(eratur[ae]?)?|[aw]tmp|t(max|min|avg|mean|2m|as)|sst|dew_?p(oint)?|pres(sure)?"
        r"|m?slp|prcp|precip(itation)?|rain(fall)?|humidity|rh|wind|wspd|wdir|speed|salinity|p?sal"
        r"|discharge)(_.*)?"
    ),
}
DATE_PARTS = ("year", "month", "day", "day of year", "hour", "minute", "second")


def clean(text: Any) -> str:
    """Without invisible characters, and the wrapping that keeps spreadsheets off leading zeros."""
    if _PLAIN.fullmatch(text := str(text)):
        return text
    text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    text = " ".join(text.split())
    wrapped = re.fullmatch(r"""=?"(.*)"|'(.*)'|“(.*)”|'([-+]?\d.*)""", text)
    return text if wrapped is None else wrapped[wrapped.lastindex or 0].strip()


@functools.lru_cache(4096)
def key(name: Any) -> str:
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(name)).casefold()))


@functools.lru_cache(4096)
def role(name: str) -> str | None:
    """What a column of this name usually holds."""
    word = key(name)
    for each, pattern in _ROLES.items():
        if re.fullmatch(pattern, word):
            return each
    if word in STATION_NAMES:
        return "station"
    return next((each for each in ("latitude", "longitude") if is_named(word, each)), None)


def split_units(heading: str) -> tuple[str, str | None]:
    """ "temp (degC)" as its name and its units."""
    if (parts := _BRACKETS.fullmatch(heading)) is not None:
        name, units = parts[1], (parts[2] or parts[3] or "").strip()
        is_known = role(name) not in (None, "quantity", "station")
        if parts[2] is not None or is_known or re.fullmatch(USUAL_UNITS, units):
            return name, units
    if parts := re.fullmatch(r"(.+?)[ ,/]+(°[CFK]|deg[CFK]|(?:UTC|GMT) ?[-+][\d:]+)", heading):
        return parts[1], parts[2]
    if parts := _TEMPERATURE_SUFFIX.fullmatch(key(heading)):
        return heading, {"c": "degC", "f": "degF", "k": "K"}[parts[1]]
    return heading, None


def find(names: Any, wanted: Any) -> Any:
    """The name that the user means, who may have copied its units too, or None."""
    if wanted is None or wanted in names:
        return wanted
    for spelling in (str(wanted), split_units(clean(wanted))[0]):
        if len(found := [name for name in names if key(name) == key(spelling)]) == 1:
            return found[0]
    return None
