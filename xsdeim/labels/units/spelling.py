"""What a unit's text may mean.

UDUNITS reads the grammar. It takes any word for a prefix and a symbol if it can, so that "mph" is
a milliphot and "degrees C" an angle times a charge. So some words have other meanings here.
"""

import functools
import itertools
import re
import unicodedata
from typing import Any

# Two meanings of a unit are one if they differ by less than this.
SAME_SIZE = 1e-3

_DEGREES = r"(?:deg(?:ree)?s?\.?|°)[\s_-]*"
_SCALES = {
    "degC": "c|celsius|celcius|centigrade",
    "degF": "f|fahrenheit",
    "K": "k|kelvins?",
}
_STEPS_OF_SCALES = {"degC": "K", "degF": "K/1.8"}
# Words of the archives, in any case, that UDUNITS lacks or always mistakes.
_WORDS = {
    "mb": "millibar",
    "gpm": "m",
    "nmi": "nautical_mile",
    "sv": "sverdrup",
    "dimensionless": "1",
    "fraction": "1",
    "unitless": "1",
}
# What these exact words may mean, beside anything that UDUNITS makes of them.
_OTHER_MEANINGS = {
    **dict.fromkeys(("mph", "MPH"), "mile/hour"),
    **dict.fromkeys(("kph", "KPH"), "km/hour"),
    **dict.fromkeys(("ly", "Ly"), "langley"),
    **{f"{prefix}Wh": f"{prefix}W hour" for prefix in ("", *"kMG")},
    **{f"{prefix}M": f"{prefix}mol/L" for prefix in ("", *"muμnp")},
    **dict.fromkeys(("permille", "‰"), "1e-3"),
    "a": "Julian_year",
    "century": "100 Julian_year",
    "deg": "degree",
    "fps": "foot/s",
    "gal": "gallon",
    "kn": "knot",
    "mps": "m/s",
    "BTU": "Btu",
}
_PRACTICAL_SALINITY = r"p\.?s\.?u\.?|pss([ -]?78)?|practical[ _]salinity[ _]units?"
# A number is matched too, so that the "e" of 1e-6 is no word.
_WORD = re.compile(r"\d\.?[eE][+-]?\d+|(?P<word>[^\W\d]+|[%‰°])(?P<power>\^?[+-]?\d+)?")


def respelled(units: str) -> str:
    """The same unit in plain characters, with one word for each scale of temperature."""
    text = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", r"^\g<0>", units).translate(str.maketrans("º˚·", "°° "))
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    text = re.sub(r"\s*(\*\*|\^)\s*\{?([+-]?[\d.]+)\}?", r"^\2", text)
    text = re.sub(r"\s*([*/])\s*", r"\1", text)
    # To UDUNITS, "mm/3hr" is a third of a millimetre times an hour.
    text = re.sub(r"/(\d+) ?([a-z]+)$", r"/(\1 \2)", text)
    text = re.sub(r"^\(?0 ?(-|to) ?1\)?$", "1", text)
    if re.fullmatch(_PRACTICAL_SALINITY, text, re.IGNORECASE):
        return "psu"
    for scale, names in _SCALES.items():
        if re.fullmatch(rf"(?:{_DEGREES}|o)?(?:{names})\.?", text, re.IGNORECASE):
            return scale
        text = re.sub(rf"(?i)(?<![a-z]){_DEGREES}(?:{names})(?![a-z])", scale, text)
    text = text.replace("Δdeg", "delta_deg")
    return re.sub(r"[^\W\d]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text)


def words(text: str) -> list[str]:
    return [found["word"] for found in _WORD.finditer(text) if found["word"]]


@functools.lru_cache(1024)
def meanings(text: str) -> tuple[Any, ...]:
    """Each ``cf_units.Unit`` that respelled text may stand for."""
    # "m 2" is a square to its author, and two metres to UDUNITS.
    if re.search(r"[^\W\d]\s+[+-]?\d", text):
        return ()
    distinct = list(dict.fromkeys(words(text)))
    choices = itertools.islice(itertools.product(*map(_definitions, distinct)), 256)
    found = (udunit(_defined(text, dict(zip(distinct, own, strict=True)))) for own in choices)
    return tuple(unit for unit in found if unit is not None)


def udunit(text: str) -> Any:
    """The ``cf_units.Unit``, or None."""
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def _defined(text: str, definitions: dict[str, str]) -> str:
    def replaced(found: re.Match[str]) -> str:
        word, power = found["word"], (found["power"] or "").lstrip("^")
        if word is None or definitions[word] == word:
            return found[0]
        return f"({definitions[word]})" + (f"^{power}" if power else "")

    return _WORD.sub(replaced, text)


@functools.lru_cache(1024)
def _definitions(word: str) -> tuple[str, ...]:
    """What a word may stand for. The long names of pint's units are understood too."""
    if word in _OTHER_MEANINGS:
        return word, _OTHER_MEANINGS[word]
    if udunit(word) is not None:
        return (word,)
    if word.startswith("delta_"):
        return (_STEPS_OF_SCALES.get(respelled(word.removeprefix("delta_")), word),)
    # UDUNITS knows the plurals of names, but not those of symbols, such as "hrs". "Ws" is none.
    singular = re.sub(r"(?<=[a-z]{2})s$", "", word)
    return (re.sub("molar$", "mol/L", singular).replace("_per_", "/").replace("_hour", " hour"),)
