"""What is special to the tables of each provider of data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Provider:
    """``header`` is a pattern for the names of the columns, joined by spaces, in any case.

    ``codes`` maps a pattern of names to their marks for a gap; the first that fits counts.
    ``station`` finds the station in the name of a file. Rows may lack the last column if it is
    ``optional``. ``notes`` are columns whose names suggest more than they are. ``roles`` has names
    in lower case that no one else uses, so they count under any header.
    """

    header: str = "(?!)"
    codes: dict[str, tuple[float, ...]] = field(default_factory=dict)
    station: str = "(?!)"
    optional: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    roles: dict[str, str] = field(default_factory=dict)
    has_column_per_variable: bool = False

    def codes_of(self, name: str) -> tuple[float, ...]:
        return next((own for each, own in self.codes.items() if re.fullmatch(each, name)), ())


PROVIDERS = {
    "NDBC": Provider(
        header="(YY)?YY MM DD hh ",
        # Each field is filled with more nines than a reading of its kind can have.
        codes={
            "WSPD|GST|WVHT|[DA]PD|VIS|TIDE|PTDY|OTMP|SAL|O2PPM|PH": (99, 999, 9999),
            r"PRES|BAR|GTIME|HEIGHT|DEP(TH|\d+)|.*RAD\d?|EH": (9999,),
            ".*": (999, 9999),
        },
        station=r"[a-zA-Z\d]{5}(?=[a-z]\d{4}|\d{5}|_|\.)",
        optional=("TIDE",),
        has_column_per_variable=True,
    ),
    # The hour at which the observer reads a daily value does not change its day.
    "GHCN-Daily": Provider(header=".* ELEMENT .*OBS.TIME", notes=("OBS_TIME", "OBS-TIME")),
    "Frost": Provider(roles={"sourceid": "station", "elementid": "variable"}),
    "ECA&D": Provider(roles={"staid": "station"}),
    "Météo-France": Provider(roles={"num_poste": "station"}),
    "USCRN": Provider(roles={"wbanno": "station"}),
    "USGS": Provider(roles={"tz_cd": "zone"}),
}
ROLES = {name: own for each in PROVIDERS.values() for name, own in each.roles.items()}


def provider_of(names: Iterable[Any]) -> Provider:
    """One with nothing special, if the header is no one's."""
    header = " ".join(map(str, names))
    return next((p for p in PROVIDERS.values() if re.match(p.header, header, re.I)), Provider())
