"""The standard error of the estimate from the fixed sensors."""

from functools import partial

import numpy as np

from xsdeim.contents.targets import Target
from xsdeim.estimating.runs import SeriesRuns
from xsdeim.numerics.blocks import synthesis
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.first_guess.sdeim.local import LocalEstimator
from xsdeim.numerics.first_guess.sdeim.local_part import local_standard_error
from xsdeim.numerics.first_guess.sdeim.run import Run
from xsdeim.numerics.instruments.at_sites import GapCase

# Of a cell's truncation variance: what rounding leaves at a perfect sensor.
_LEAST_SHARE = 1e-6


def error_from_sensors(runs: SeriesRuns, method: str, target: Target) -> list[Array]:
    estimator = runs.model.estimator
    if method != "sdeim" or not isinstance(estimator, LocalEstimator):
        return _within_the_modes(runs, method, target)
    which, cases = runs.cases(Run.gap_cases, GapCase.key)
    rnn_degradation = runs.gather(lambda run: run.rnn_degradation[run.rows, None])
    series = [which, rnn_degradation, runs.gather(padded_seasons)]
    return target.on_cells(local_standard_error, series, [cases, estimator.error])


def padded_seasons(run: Run) -> np.ndarray:
    """The seasons (row, 1 + season) behind a column of zeros, since no block may be empty."""
    return np.insert(run.seasons, 0, 0, axis=1)


def _within_the_modes(runs: SeriesRuns, method: str, target: Target) -> list[Array]:
    """√(φᵀPφ + truncation) in a cell with the row φ, for the coefficients' error covariance P."""
    from scipy.sparse import csr_array

    model = runs.model
    basis, cells, estimator = model.basis, model.network.cells, model.estimator
    which, cases = runs.cases(lambda run: run.modal_cases(method), np.ndarray.tobytes)
    floor = np.where(basis.pod.valid, np.sqrt(basis.truncation), np.nan)
    noise = estimator.instruments.variance.mean
    nugget = basis.truncation[cells] * estimator.scale**2 + noise
    covariance = partial(estimator.coefficient_error, method, basis.pod.mode_variance, nugget)

    # With enough modes, interpolation reproduces a site's mean reading, and so has its error.
    sites, site_of_sensor = np.unique(cells, return_inverse=True)
    site_of_cell = np.full(len(floor), -1, np.int32)
    site_of_cell[sites] = np.arange(len(sites))
    by_site = csr_array((np.ones(len(cells)), (np.arange(len(cells)), site_of_sensor)))
    reported = ~np.isnan(runs.gather(lambda run: run.readings)).reshape(which.size, -1)
    counts = reported @ by_site
    reproduced = (counts > 0) & ((counts > 0).sum(axis=-1, keepdims=True) <= basis.n_modes)
    reproduced &= method in ("sdeim", "qdeim")
    variances = np.maximum(noise / estimator.scale**2, _LEAST_SHARE * basis.truncation[cells])
    at_sites = np.sqrt(reported * variances @ by_site) / np.where(reproduced, counts, np.nan)
    at_sites = at_sites.reshape(*which.shape[:-1], -1)
    constants = [np.array(cases), covariance]
    return target.apply(
        synthesis.standard_error, [which, at_sites], [floor, site_of_cell], constants
    )
