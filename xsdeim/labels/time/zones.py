"""Time zones that are written as an offset from UTC, such as "UTC+2"."""

import re

# JavaScript adds the zone's name in brackets.
_NAMED = re.compile(
    r"[\s_]*[(\[]?(?<!/)(?:UTC|GMT|(?<![a-z])(?:UT|Z))[\s_]*"
    r"(?:(?P<sign>[-+−])\s*(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?[)\]]?(?:\s*\(.*\))?$",
    re.IGNORECASE,
)


def split_zone(text: str) -> tuple[str, int | None]:
    """The text before a zone, and the zone's minutes ahead of UTC, or None if it names none.

    "UTC+2" is east of Greenwich, as people mean it. dateutil follows POSIX, and puts it west.
    """
    if (zone := _NAMED.search(text)) is None:
        return text, None
    minutes = 60 * int(zone["hours"] or 0) + int(zone["minutes"] or 0)
    return text[: zone.start()], minutes if zone["sign"] == "+" else -minutes
