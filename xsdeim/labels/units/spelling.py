"""What a unit's text may mean.

UDUNITS reads the grammar. It takes any word for a prefix and a symbol if it can, so that "mph" is
a milliphot and "degrees C" an angle times a charge. So pint gives a second opinion on each word.
"""

import functools
import itertools
import math
import re
import unicodedata
from typing import Any

# Two libraries' years, or calories, differ by less than this.
SAME_SIZE = 1e-3

_DEGREES = r"(?:deg(?:ree)?s?\.?|°)[\s_-]*"
_SCALES = {
    "degC": "c|celsius|celcius|centigrade",
    "degF": "f|fahrenheit",
    "K": "k|kelvins?",
}
# Words of the archives that both libraries lack, or that one of them takes for something else.
_WORDS = {
    "mb": "millibar",
    "gpm": "m",
    "nmi": "nautical_mile",
    "sv": "sverdrup",
    "dimensionless": "1",
    "fraction": "1",
    "unitless": "1",
}
_PRACTICAL_SALINITY = r"p\.?s\.?u\.?|pss([ -]?78)?|practical[ _]salinity[ _]units?"
_KEYWORDS = ("per", "lg", "ln", "lb", "log", "re")
# A number is matched too, so that the "e" of 1e-6 is no word.
_WORD = re.compile(r"\d\.?[eE][+-]?\d+|(?P<word>[^\W\d]+|[%‰°])(?P<power>\^?[+-]?\d+)?")


def respelled(units: str) -> str:
    """The same unit in plain characters, with one word for each scale of temperature."""
    text = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", r"^\g<0>", units).translate(str.maketrans("º˚·", "°° "))
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    text = re.sub(r"\s*(\*\*|\^)\s*\{?([+-]?[\d.]+)\}?", r"^\2", text)
    text = re.sub(r"\s*([*/])\s*", r"\1", text)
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
    ours, base = udunit(word), _in_base_units(word)
    theirs = None if base is None else udunit(base)
    if base is None or theirs is None or (ours is None and word in _KEYWORDS):
        return (word,)
    if ours is None:
        return (base,)
    agree = ours.is_convertible(theirs) and math.isclose(
        ours.convert(1.0, theirs), 1, rel_tol=SAME_SIZE
    )
    return (word,) if agree else (word, base)


def _in_base_units(word: str) -> str | None:
    """Pint's definition, unless it has none or that is more than a factor."""
    try:
        zero, one = (_registry().Quantity(size, word).to_base_units() for size in (0.0, 1.0))
    except Exception:  # pint's parser raises errors of many unrelated kinds
        return None
    powers = (f"{name}^{power:g}" for name, power in one.unit_items())
    return None if zero.magnitude else " ".join([repr(float(one.magnitude)), *powers])


@functools.cache
def _registry() -> Any:
    """Our own, because the application's registry belongs to the user."""
    import pint

    return pint.UnitRegistry()
