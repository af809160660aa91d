"""Analyses of steps that their model never saw, from which their distribution is learnt."""

from dataclasses import replace

import numpy as np

from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.gaussian_process.network.kriging import Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.prior.folds import Fold, TrainingSeries, make_folds
from xsdeim.numerics.prior.prior import as_known_to, held_out_errors

# Without sensors, every so many probes one stands in for a point.
_PROBES_PER_POINT = 8


def held_out_analyses(
    estimator: Estimator, series: TrainingSeries, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Optimal interpolation in each fold, from readings with this ``noise`` (step, sensor).

    Returns some rows of the series' cells, and there the values, their anomalies and the errors,
    each (step, cell). Where probes or sites are lacking, each cell is kriged from the others.
    """
    prior, instruments, n_sites = estimator.prior, estimator.instruments, series.n_sites
    rows, parts = np.arange(n_sites, len(series.cells)), []
    withholds = series.lacks_probes or not n_sites
    if withholds:
        rows = (
            np.arange(n_sites) if n_sites else rows[:: _PROBES_PER_POINT if len(rows) > 64 else 1]
        )
    patterns = prior.covariance.patterns
    whole = [Fold.whole(series, prior.climatology, patterns)]
    for fold in make_folds(series, prior.climatology) if patterns.record.size else whole:
        kriging, anomalies = as_known_to(fold, prior.kriging), fold.anomalies[:, rows]
        if not n_sites:
            kriging = Kriging(
                kriging.covariance, fold.cells.take(rows), Neighbourhoods.whole(len(rows))
            )
        if withholds:
            errors = kriging.withheld(anomalies)[0]
        else:
            noisy = replace(kriging, noise=instruments.site_noise())
            errors = held_out_errors(noisy, fold, rows, instruments.site_means(noise[fold.steps]))[
                0
            ]
        parts.append([series.values[np.ix_(fold.steps, rows)], anomalies, errors])
    values, anomalies, errors = np.concatenate(parts, axis=1)
    return rows, values, anomalies, errors
