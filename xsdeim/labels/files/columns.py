"""What the name of a column says about it."""

import functools
import re
import unicodedata
from collections import Counter
from typing import Any

from xsdeim.labels.conventions import is_named
from xsdeim.labels.files.providers import ROLES, provider_of
from xsdeim.labels.names import STATION_NAMES, as_text

UNNAMED = "Unnamed: "
# Brackets may also hold a part of a station's name, as in "Portland (OR)".
USUAL_UNITS = (
    r"(?:0\.0*1 ?)?(?:(?i:(?:°|º|˚|deg(?:rees?)?\.?)[ _]?(?:[cfk]|celsius|fahrenheit|kelvin)?"
    r"|celsius|fahrenheit|kelvin|[hk]pa|mb|[md]?bar|psu|psi|pp[mbt]v?|knots?|kts?|[mk]ph|cfs"
    r"|(?:in|mm) ?hg|percent|millibars?|(?:hecto|kilo)?pascals?"
    r"|(?:(?:milli|centi|kilo)?met(?:er|re)s?|inch(?:es)?|feet|miles(?= per))"
    r"(?: per (?:second|hour|day))?)|o?[CF]|[K%℃℉]|Pa|[cmk]?m|ft|in"
    r"|(?:[cmk]?m|ft|[mkuµμ]?(?:g|mol)|W)\^?[23²³]?[/ .](?:s|h|hr|d|day|m|kg|[lL])\^?-?[123²³]?)"
)
_INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u2060\ufeff\u00ad]|\x1b\[[\d;]*m")
_PLAIN = re.compile(r"[-\w.,:+/]*", re.ASCII)
_BRACKETS = re.compile(r"(.+?)[\s_]*(?:\[(.*)\]|\((.*)\))")
_FRACTIONS = {
    f"{10**-n} ": re.compile(
        rf"(?i)(?:(?<=[(\[])(?:in )?|(?<= in ))(?:{word}s?|1/{10**n}|0[.,]{1:0{n}})"
        r"(?: of(?: an?\b)?)? ?(?=[^\d\s)\]])"
    )
    for n, word in enumerate(("tenth", "hundredth", "thousandth"), 1)
}
# Without brackets, units count only after the name of what they could measure.
_SUFFIXES = {
    r"(?:.*te?mp.*|t(?:max|min|avg)?|sst)_(?:deg(?:rees?)?_?)?(c|f|k|celsius|fahrenheit|kelvin)": {
        **dict.fromkeys(("c", "celsius"), "degC"),
        **dict.fromkeys(("f", "fahrenheit"), "degF"),
        **dict.fromkeys(("k", "kelvin"), "K"),
    },
    r"(?:temp|tmp|dwp)(c|f)": {"c": "degC", "f": "degF"},
    r".*(?:wind|speed|gust|wspd).*_(mph|kph|kmh|kts?|knots)": {"kmh": "km/h"},
    r".*(?:pres|slp|baro).*_(hpa|kpa|mb|mbar|inhg)": {"hpa": "hPa", "kpa": "kPa", "inhg": "inHg"},
    r".*(?:precip|prcp|rain|snow).*_(in|inch|inches)": {},
}
_ROLES = {
    "year": r"year|yr|yy|yyyy|jahr|année|año",
    "month": r"month|mon|mo|mm|monat|mois|mes",
    "day": r"day|dy|dd|da|dom|day_?of_?month|tag|jour|día",
    "day of year": r"doy|day_?of_?year|yday|jday|julian_?day",
    "hour": r"(hour|hr|hh|hhmm|stunde|heure|hora)(_(utc|gmt|local|lst))?",
    "minute": r"minute|min|mn|mi",
    "second": r"second|sec|ss",
    "time": (
        r"((obs|observation|valid|sample|measurement|local|lst|utc|gmt|unix|epoch|mess)_?)?"
        r"(times?|dates?|date_?time|time_?stamp|datum|zeit|tid|fecha|(yyyymmdd|aaaammjj)(hh)?)"
        r"(_?(utc|gmt|local|lst)(_?\d+)*|_(start|begin|beginn|end|ende))?|epoch"
    ),
    "zone": r"tz|time_?zone|(utc|gmt|tz|time_?zone)_?offset(_(h|hours|s|seconds))?",
    "station": (
        r"(station|stn|site|sensor|buoy|platform|location|mooring|gauge)s?"
        r"_?(id|identifier|name|abbr|code|no|nr|num|number|nummer)?|.*_station_(id|number)"
        r"|wmo(_?id)?|icao"
    ),
    "latitude": r"(station_|site_|decimal_?)?lat(itude)?(_(deg(rees)?|dd|n|s|north|south))?",
    "longitude": (
        r"(station_|site_|decimal_?)?(lon|long|lng|longitude)(_(deg(rees)?|dd|e|w|east|west))?"
    ),
    "units": r"units?(_of_measure(ment)?)?|uom",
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
        r"(.*_)?(temp|[a-z]*temperatur[ae]?|[aw]tmp|t(max|min|avg|mean|2m|as)|sst|dew_?p(oint)?"
        r"|pres(sure)?|m?slp|prcp|precip(itation)?|rain(fall)?|humidity|rh|wind|wspd|wdir|speed"
        r"|salinity|p?sal|discharge)(_.*)?"
    ),
}
_ANY_ROLE = re.compile("|".join(f"(?P<_{n}>{each})" for n, each in enumerate(_ROLES.values())))
COORDINATES = {"latitude": "lat", "longitude": "lon"}
PLACING = ("latitude", "longitude", "position")
DATE_PARTS = ("year", "month", "day", "day of year", "hour", "minute", "second")


def clean(text: Any) -> str:
    """Without invisible characters, and the wrapping that keeps spreadsheets off leading zeros."""
    if _PLAIN.fullmatch(text := str(text)):
        return text
    text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    text = " ".join(text.split())
    wrapped = re.fullmatch(r"""=?"(.*)"|'(.*)'|“(.*)”|'([-+]?\d.*)""", text)
    return text if wrapped is None else wrapped[wrapped.lastindex or 0].strip()


def as_label(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else as_text(cell)


@functools.lru_cache(2**16)
def key(name: Any) -> str:
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(name)).casefold()))


@functools.lru_cache(2**16)
def role(name: str) -> str | None:
    """What a column of this name usually holds."""
    word = key(name)
    if found := _ANY_ROLE.fullmatch(word):
        return list(_ROLES)[int(str(found.lastgroup)[1:])]
    if word in STATION_NAMES or word in ROLES:
        return ROLES.get(word, "station")
    return next((each for each in ("latitude", "longitude") if is_named(word, each)), None)


@functools.lru_cache(2**16)
def split_units(heading: str) -> tuple[str, str | None]:
    """ "temp (degC)" as its name and its units."""
    # HOBO loggers add their serial numbers.
    text = re.sub(r" \(LGR S/N.*", "", heading)
    # THREDDS writes [unit="K"].
    text = re.sub(
        r"""(?<=[(\[])(?:units?[=:] ?["']?(.*?)["']?|in (?!Hg)(\D+))(?=[)\]]$)""", r"\1\2", text
    )
    for scale, fraction in _FRACTIONS.items():
        text = fraction.sub(scale, text)
    if (parts := _BRACKETS.fullmatch(text)) is not None:
        name, units = parts[1], (parts[2] or parts[3] or "").strip()
        is_known = role(name) not in (None, "quantity", "station")
        is_compound = role(name) == "quantity" and re.match(r"[a-zµμWJ].*(/|[a-z]\^?-[123])", units)
        if parts[2] is not None or is_known or is_compound or re.fullmatch(USUAL_UNITS, units):
            return name, units
    plain = r"(?:0\.1 )?(?:°|deg)[CFK]|(?:UTC|GMT) ?[-+][\d:]+"
    if parts := re.fullmatch(rf"(.+?)(?: in)?[ ,/]+({plain})", text):
        return parts[1], parts[2]
    if (parts := re.fullmatch(rf"(.+?)(?:,| in) ({USUAL_UNITS})", text)) and role(
        parts[1]
    ) == "quantity":
        return parts[1], parts[2]
    if parts := re.search(rf"[(\[]({plain})[)\]]", text):
        return heading, parts[1]
    for pattern, spellings in _SUFFIXES.items():
        if parts := re.fullmatch(pattern, key(heading)):
            return heading, "0.1 " * ("tenths" in key(heading)) + spellings.get(parts[1], parts[1])
    return heading, None


def names_and_units(
    headings: list[str], parts: list[tuple[str, str | None]]
) -> tuple[list[str], dict[str, str]]:
    """For the columns of a table, whose headings have been split into these ``parts``."""
    counts = Counter(name for name, _ in parts)
    # "temp (degC)" and "temp (degF)" keep their full names.
    names = [n if counts[n] == 1 else full for (n, _), full in zip(parts, headings, strict=True)]
    notes = provider_of(names).notes
    names = [f"{name} note" if name.upper() in notes else name for name in names]
    return names, {name: own for name, (_, own) in zip(names, parts, strict=True) if own}


def find(names: Any, wanted: Any) -> Any:
    """The name that the user means, who may have copied its units too, or None."""
    if wanted is None or wanted in names:
        return wanted
    for spelling in (str(wanted), split_units(clean(wanted))[0]):
        if len(found := [name for name in names if key(name) == key(spelling)]) == 1:
            return found[0]
    return None
