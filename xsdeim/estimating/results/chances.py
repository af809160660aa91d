"""Quantiles and probabilities, from each field's distribution in closed form."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.labelling import derived_attrs
from xsdeim.estimating.results.calls import AnyResults
from xsdeim.labels.conventions import locates
from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.units import conversion
from xsdeim.labels.units.quantities import dequantified
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.numerics.memory import check_memory

# The formulas hold about so many bytes for each value of their result.
_BYTES_A_VALUE = 3 * 8
_FEWER = 'Ask for fewer at a time, or for a lazy result with chunks="auto".'
# For each field, the arguments of a statistic after μ and σ, and the attributes of its result.
# A field that is not asked about has None.
Question = list[tuple[list[xr.DataArray], dict[Any, Any]] | None]


def ask_quantiles(grid: Grid, q: Any) -> Question:
    levels = _as_array(q, "q", "quantile")
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must lie between 0 and 1, not be {q!r}. For percent, divide by 100.")
    levels = levels if levels.coords else levels.assign_coords(quantile=levels)
    if not isinstance(q, xr.DataArray):
        levels["quantile"].attrs = {"long_name": "chance of a lower value", "units": "1"}
    return [([levels], derived_attrs(f.name, f.attrs, "quantile of {}")) for f in grid.fields]


def ask_probability(grid: Grid, above: Any, below: Any) -> Question:
    if above is None and below is None:
        raise TypeError("Give above, below, or both.")
    question: Question = []
    for field in grid.fields:
        low, high = _threshold(grid, field, above, "above"), _threshold(grid, field, below, "below")
        if low is high is None:
            question.append(None)
            continue
        if low is not None and high is not None:
            high = _paired(low, high)
        said = [
            f"{word} {_spelt(own, field)}"
            for word, own in (("above", low), ("below", high))
            if own is not None
        ]
        phrase = f"probability of {{}} {' and '.join(said)}"
        attrs = derived_attrs(field.name, field.attrs, phrase, units=False) | {"units": "1"}
        limits = [
            xr.DataArray(x) if own is None else own for own, x in ((low, -np.inf), (high, np.inf))
        ]
        question.append((limits, attrs))
    return question


def answer(results: AnyResults, statistic: Callable[..., np.ndarray], question: Question) -> Any:
    """``statistic(distribution, μ, σ, *arguments)``, labelled like the field."""
    model, (centres, spreads), by_name = results.model, results.latent(), {}
    for field, law, asked in zip(results.grid.fields, results.distributions, question, strict=True):
        if asked is None:
            centres = centres.drop_vars([field.name])
            continue
        arguments, attrs = asked
        centre, spread = (
            each[field.name] if results.grid.is_dataset else each for each in (centres, spreads)
        )
        if centre.chunks is None:
            new = {
                d: n for each in arguments for d, n in each.sizes.items() if d not in centre.dims
            }
            needed = _BYTES_A_VALUE * centre.size * math.prod(new.values())
            check_memory(f"A result with the further sizes {new}", needed, _FEWER)
        own = xr.apply_ufunc(
            _in_type_of_field,
            centre,
            spread.variable,
            *(_aligned(each, centre, model.grid, results.grid) for each in arguments),
            kwargs={"law": law, "statistic": statistic},
            dask="parallelized",
            output_dtypes=[centre.dtype],
            keep_attrs=True,
        )
        own = own.transpose(..., *centre.dims).rename(centre.name)
        own.attrs, own.encoding = attrs, centre.encoding
        by_name[field.name] = own
    return centres.assign(by_name) if results.grid.is_dataset else own


def _aligned(given: xr.DataArray, result: xr.DataArray, own: Grid, there: Grid) -> xr.DataArray:
    """A threshold at the result's places and times. Its other dimensions are new ones."""
    given = given.drop_vars(
        [n for n, each in given.coords.items() if not each.ndim and n in result.coords]
    )
    space = [dim for dim in given.dims if dim in there.sizes]
    located = (given[n].variable for n in given.coords if locates(n, given[n].variable))
    if foreign := {*given.dims} & {*own.sizes, *(d for each in located for d in each.dims)} - {
        *space
    }:
        raise ValueError(
            f"The threshold varies along {sorted(map(str, foreign))}, and the result along "
            f"{list(result.dims)}. Interpolate it to the result's places, under their names."
        )
    if space and given.coords:
        given = given.isel(find_indexers(there, given, space, "The threshold"))
        given = given.drop_vars([n for n, each in given.coords.items() if {*each.dims} & {*space}])
    if (dim := own.time_dim) in given.indexes and dim in result.coords:
        if not result[dim].isin(given[dim]).all():
            raise ValueError("The threshold lacks some of the result's times. Give it all of them.")
        given = given.sel({dim: result[dim].values})
    return given


def _paired(low: xr.DataArray, high: xr.DataArray) -> xr.DataArray:
    """Two sequences are the edges of bins, which their lower ones label."""
    if "threshold" in low.dims and "threshold" in high.dims:
        if low.sizes["threshold"] != high.sizes["threshold"]:
            raise ValueError("above and below are the edges of bins. Give equally many of each.")
        high = high.drop_vars("threshold", errors="ignore")
    if (low >= high).any():
        raise ValueError("With both, the chance is that of lying between: above < below.")
    return high


def _in_type_of_field(*arrays: np.ndarray, law: Censored, statistic: Any) -> np.ndarray:
    return statistic(law, *arrays).astype(arrays[0].dtype, copy=False)


def _threshold(grid: Grid, field: Field, given: Any, name: str) -> xr.DataArray | None:
    """In the field's units."""
    if isinstance(given, Mapping):
        if unknown := [key for key in given if key not in [own.name for own in grid.fields]]:
            raise ValueError(f"{name} names {unknown}, which the model lacks. Correct the names.")
        given = given.get(field.name)
    if given is None:
        return None
    values = _as_array(given, name, "threshold")
    factor, offset = conversion(values.attrs.get("units"), field.units, name, field.attrs)
    if "threshold" in values.coords and not isinstance(given, xr.DataArray):
        units = {key: field.attrs[key] for key in ("units", "units_metadata") if key in field.attrs}
        values["threshold"].attrs = {"long_name": "threshold"} | units
    return values * factor + offset


def _spelt(threshold: xr.DataArray, field: Field) -> str:
    return (
        "the threshold" if threshold.ndim else f"{float(threshold):g} {field.units or ''}".strip()
    )


def _as_array(given: Any, name: str, dim: str) -> xr.DataArray:
    """A sequence lies along a new dimension, which its values label."""
    if isinstance(given, xr.DataArray) or hasattr(given, "magnitude"):
        return dequantified(xr.DataArray(given) if not isinstance(given, xr.DataArray) else given)
    values = np.asarray(given)
    if (
        values.ndim > 1
        or not values.size
        or values.dtype.kind not in "fiu"
        or np.isnan(values).any()
    ):
        raise TypeError(
            f"{name} must be a number, a sequence of them or a DataArray, not {given!r}."
        )
    return xr.DataArray(values, {dim: values}, dim) if values.ndim else xr.DataArray(values)
