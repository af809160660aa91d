"""Write the parts of a model as entries of the manifest, and read them back.

The names listed here are the format. If a class renames a field, map the old name to it here.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.gaussian_process.covariance import Covariance, Patterns, Term
from xsdeim.storage.archive import Reader, Writer
from xsdeim.storage.labelled import Entry, read_dataset, read_layout, write_dataset, write_layout
from xsdeim.storage.values import decode, encode

_ARRAYS = {
    "pod": (
        "mean",
        "variance",
        "truncation",
        "metric",
        "singular_values",
        "coefficients",
        "present",
    ),
    "sensors": ("cells", "limits"),
    "estimator": (
        "centre",
        "scale",
        "sensor_modes",
        "linear",
        "input_patterns",
        "reading_mean",
        "reading_covariance",
    ),
    "level": ("rate", "ends"),
    "spin_up": ("trust", "excess", "shape"),
    "errors": ("joint", "sensitivity", "outage_excess"),
    "prior": ("withheld_error",),
    "neighbourhoods": ("centres", "layers", "members"),
    "climatology": ("orders", "ridge", "weights"),
    "covariance": ("layer_variances", "stretch", "layer_correlations", "direction"),
    "drift": ("rows", "weights", "constant", "error", "if_unknown", "optimism", "gains"),
    "patterns": ("anomalies", "cycle", "record"),
    "sdeim_errors": ("numbers", "settled", "of_kriging"),
    **dict.fromkeys(("sites", "cells"), ("modes", "truncation", "points", "layers", "numbers")),
    **dict.fromkeys(
        ("error_scale", "anomaly_scale", "gain", "unexplained"),
        ("weights",),
    ),
    "instruments": ("sites", "tolerance", "most_repeats", "is_calibrated", "is_piled"),
    **dict.fromkeys(("bias", "variance"), ("orders", "weights")),
    "series": ("lengths", "coefficients", "energy", "weights"),
    **dict.fromkeys(
        ("schedule", "series_schedule"),
        ("intervals", "phases", "phase_step", "seasons", "season_step"),
    ),
}
# What earlier versions stored for their Kalman filters.
_RETIRED = ("forecasts_outages", "transition", "shared")
_RENAMED = {"metric": "norm_weights", "limits": "plausible_range", "is_piled": "is_censored"}


def write_arrays(writer: Writer, **parts: Any) -> Entry:
    return {
        part: {
            name: writer.array(
                f"{part}_{name}", np.asarray(getattr(owner, _RENAMED.get(name, name)))
            )
            for name in _ARRAYS[part]
        }
        for part, owner in parts.items()
    }


def read_arrays(reader: Reader, entry: Entry) -> dict[str, Any]:
    names = (name for name in entry if name not in _RETIRED)
    arrays = {_RENAMED.get(name, name): reader.array(entry[name]) for name in names}
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def write_covariance(writer: Writer, covariance: Covariance) -> Entry:
    arrays = write_arrays(writer, covariance=covariance, patterns=covariance.patterns)
    return {"terms": encode([asdict(term) for term in covariance.terms]), **arrays}


def read_covariance(reader: Reader, entry: Entry) -> Covariance:
    terms = tuple(Term(**each) for each in decode(entry["terms"]))
    patterns = Patterns(**read_arrays(reader, entry["patterns"]))
    return Covariance(terms, patterns, **read_arrays(reader, entry["covariance"]))


def write_tree(writer: Writer, name: str, tree: Any) -> Entry:
    """Write dicts and lists of arrays, grids and plain values, whatever their names are."""
    if isinstance(tree, np.ndarray):
        return {"array": writer.array(name, tree)}
    if isinstance(tree, Grid):
        static = write_dataset(writer, name, tree.static, tree.stacked)
        return {"layout": write_layout(tree), "static": static}
    if isinstance(tree, dict):
        return {
            "dict": {key: write_tree(writer, f"{name}_{key}", own) for key, own in tree.items()}
        }
    if isinstance(tree, list):
        return {"list": [write_tree(writer, f"{name}_{n}", own) for n, own in enumerate(tree)]}
    return {"value": encode(tree)}


def read_tree(reader: Reader, entry: Entry) -> Any:
    if "array" in entry:
        return reader.array(entry["array"])
    if "layout" in entry:
        return read_layout(entry["layout"], read_dataset(reader, entry["static"]))
    if "dict" in entry:
        return {key: read_tree(reader, own) for key, own in entry["dict"].items()}
    if "list" in entry:
        return [read_tree(reader, own) for own in entry["list"]]
    return decode(entry["value"])
