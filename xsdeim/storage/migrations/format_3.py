"""Read a model of format version 2 or 3, and give it its covariance in time.

Those versions stored a covariance in space, with a fixed list of terms, and scales of its errors
near each probe. All of that is kept. Only their changes in time are fitted, on the stored series.
"""

from typing import Any

import numpy as np

from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.gaussian_process.covariance import (
    LEAST_SHARE_OF_LAYER,
    SHORTFALL,
    Covariance,
    Patterns,
    Term,
)
from xsdeim.numerics.gaussian_process.tuning import tune
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.prior.folds import TrainingSeries, make_folds
from xsdeim.numerics.prior.terms import held_out_cases
from xsdeim.storage.archive import Reader
from xsdeim.storage.labelled import Entry
from xsdeim.storage.parts import read_arrays, read_tree

# The loadings and bands of the terms, in the order of the stored shares. The last is the nugget.
_TERMS: list[Any] = [
    *(("modes", band) for band in ((0, 2), (2, 8), (8, 30), (30, 2**30))),
    *((loading, (0, 0)) for loading in ("cycle", "spread", "residual", "spread")),
]
# Where the tuning of what the format lacks starts.
_FIRST_LIFE, _FIRST_STILLNESS = 10.0, 0.3


def covariance_in_time(
    stored: dict[str, Any],
    patterns: dict[str, Any],
    climatology: Climatology,
    series: TrainingSeries,
) -> Covariance:
    parts = zip(_TERMS, stored["shares"].tolist(), [*stored["lengths"].tolist(), 0.0], strict=True)
    terms = [
        Term(loading, share, length, _FIRST_LIFE, band, _FIRST_STILLNESS * (loading == "modes"))
        for (loading, band), share, length in parts
    ]
    # The stored patterns are orthogonal.
    components = patterns["anomalies"]
    anomalies = series.coefficients - climatology.at(series.seasons)
    record = anomalies @ components / (components**2).sum(axis=0)
    start = Covariance(
        (*terms, SHORTFALL),
        Patterns(components, patterns["cycle"], record),
        stored["least_variances"] / LEAST_SHARE_OF_LAYER,
    )
    with limit_blas():
        return tune(
            start,
            held_out_cases(series, make_folds(series, climatology)),
            free=["life", "stillness"],
        )


def scale_by_layer(stored: dict[str, np.ndarray]) -> ErrorScale:
    return ErrorScale.pooled(stored["layers"], stored["seen"], stored["predicted"])


def rnn(reader: Reader, model: Entry) -> tuple[str, dict[str, Any]]:
    """The name of the RNN's kind, and what `Rnn.stored` would give. Version 1 stored it alike."""
    entry = model["network"]
    if "lstm" in entry:
        return "LSTM", read_arrays(reader, entry["lstm"])
    neurons = read_arrays(reader, entry["units"]) | {"n_linear": entry["n_linear"]}
    own = {"neurons": neurons, "published": entry["published"]}
    return "Reservoir", read_arrays(reader, entry["reservoir"]) | own


def stages(reader: Reader, model: Entry) -> dict[str, Any]:
    """What `Stage.stored` would give for any predictors, which were the only stage that learnt."""
    if not (entry := model.get("predictors")):
        return {}
    sources = [
        read_arrays(reader, each["predictor"])
        | {"name": each["label"], "grid": read_tree(reader, each), "transform": each["transform"]}
        for each in entry["sources"]
    ]
    regressions, drifts = read_arrays(reader, entry["regressions"]), reader.array(entry["drifts"])
    return {"predictors": {"sources": sources, "regressions": regressions, "drifts": drifts}}
