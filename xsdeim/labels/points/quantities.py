"""Refuse points that measure something else than the field, or that are not linear in it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.readings.resampling import declared_how

# CF has several names for what instruments and models take to be one quantity.
_ALIKE = (
    r"sea_(surface|water)_(\w+_)?temperature|surface_temperature",
    r"sea_(surface|water)_(\w+_)?salinity",
    r"(lwe_)?(thickness_of_)?(precipitation|rainfall)_(amount|flux|rate)",
    r"(surface_)?(eastward|x)_wind",
    r"(surface_)?(northward|y)_wind",
    r"air_pressure_at_(mean_)?sea_level",
)


def check_quantity(field: Field, attrs: Mapping[Any, Any]) -> None:
    """By the ``standard_name``, if both sides have one."""
    ours, theirs = (str(each.get("standard_name", "")).strip() for each in (field.attrs, attrs))
    is_alike = any(re.fullmatch(names, ours) and re.fullmatch(names, theirs) for names in _ALIKE)
    if ours and theirs and ours != theirs and not is_alike:
        raise ValueError(
            f"The points are of {theirs!r}, and the field is of {ours!r}. If they are a linear "
            "function of the field, give them as xsdeim.WeightedSums. If they are the same "
            "quantity, give them the field's standard_name."
        )


def check_linear(grid: Grid, field: Field, methods: np.ndarray) -> None:
    """For the ``methods`` in time of points over several steps.

    The monthly mean of daily maxima may still carry the method of the field itself.
    """
    for method in {"min", "max"} - {declared_how(field.attrs, grid.time_dim)}:
        if method in methods:
            raise ValueError(
                f"The points are the {method} over several steps, by their cell_methods, which is "
                "not linear in the field. Give means or sums, or leave them out."
            )
