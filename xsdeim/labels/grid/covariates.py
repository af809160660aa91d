"""A property of places that does not change, such as the distance to a road or the land use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.decoding.gate import decoded_values
from xsdeim.labels.names import as_text
from xsdeim.labels.units import conversion


@dataclass(frozen=True)
class Covariate:
    """The variable ``name`` of some ``data``, which also holds its positions.

    Only a map tells the covariate between those. A categorical one has ``classes``, which are
    those that the record has.
    """

    name: str
    data: xr.Dataset
    is_map: bool
    classes: tuple[str, ...] | None

    @property
    def labels(self) -> list[str]:
        """Those of its columns in a regression."""
        return [self.name] if self.classes is None else [f"{self.name}_{c}" for c in self.classes]

    def columns(self, given: xr.Variable) -> np.ndarray:
        """(place, column), NaN where a value is missing. A class is one in its own column."""
        if self.classes is not None:
            # A table gives the codes of a map without saying what they mean.
            texts = as_classes(
                xr.Variable(given.dims, given.data, self.data[self.name].attrs | given.attrs)
            )
            marks = texts[:, None] == np.array(self.classes)
            return np.where(texts[:, None] == "", np.nan, marks)
        given = decoded_values(self.name, given)
        values = pd.to_numeric(given.values.ravel(), errors="coerce").astype(float)
        theirs, ours = (each.attrs.get("units") for each in (given, self.data[self.name]))
        factor, offset = conversion(theirs, ours, f"the covariate {self.name!r}")
        return np.where(np.isfinite(values), values * factor + offset, np.nan)[:, None]


def is_categorical(given: xr.Variable) -> bool:
    """Text, and numbers that CF's ``flag_values`` declare to be codes."""
    if "flag_values" in given.attrs or "flag_meanings" in given.attrs:
        return True
    return pd.Series(given.values.ravel()[:10_000]).infer_objects().dtype.kind not in "fiub" or (
        given.dtype.name == "category"
    )


def as_classes(given: xr.Variable) -> np.ndarray:
    """Each value as text, which is empty where it is missing. A flag goes by its meaning."""
    codes, distinct = pd.factorize(given.values.ravel())
    flags: Any = np.ravel(given.attrs.get("flag_values", [])).tolist()
    meanings = dict(zip(flags, str(given.attrs.get("flag_meanings", "")).split(), strict=False))
    texts = [meanings.get(each, as_text(each)) for each in distinct]
    return np.array([*texts, ""])[codes]
