"""Convert values to the units of the training data."""

import functools
from typing import Any

# Spellings that CF allows or that archives use, and pint does not read.
_CELSIUS = {"degreesc", "degreec", "degc", "°c", "degreescelsius", "degreecelsius", "celsius"}
_KELVIN = {"degreesk", "degreek", "degk", "degreeskelvin", "kelvin"}


def convert(values: Any, source: Any, target: str | None, what: str) -> Any:
    """Values without units, or for a field without units, pass unchanged."""
    if source is None or target is None or str(source).strip() in (target.strip(), ""):
        return values
    try:
        factor, offset = _linear_map(str(source), target)
    except Exception as error:  # pint's parser raises errors of many unrelated kinds
        raise ValueError(
            f"The units of {what} are {str(source)!r}, which cannot be converted to the model's "
            f"{target!r}. Convert the values, or correct the units attribute."
        ) from error
    return values if (factor, offset) == (1, 0) else values * factor + offset


@functools.cache
def _linear_map(source: str, target: str) -> tuple[float, float]:
    from cf_xarray.units import units

    zero, far = (units.Quantity(x, _spell(source)).to(_spell(target)).magnitude for x in (0.0, 1e3))
    return float(far - zero) / 1e3, float(zero)


def _spell(units: str) -> str:
    squeezed = units.lower().replace("_", "").replace(" ", "")
    return "degC" if squeezed in _CELSIUS else "K" if squeezed in _KELVIN else units
