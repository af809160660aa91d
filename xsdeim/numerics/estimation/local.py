"""The local part of the field, and of its standard error, on one tile of the grid."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance import Cells, Covariance
from xsdeim.numerics.estimation.error_scale import ErrorScale
from xsdeim.numerics.synthesis import expand

# Of a cell's variance. Rounding leaves about this much at a perfect sensor.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True)
class LocalPart:
    """Spreads a weight at each site over the cells, by their covariance."""

    covariance: Covariance
    sites: Cells

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        for strip, _, towards in self.covariance.towards(self.sites, modes, table):
            field[:, strip] += weights @ (towards / table["scale"][strip, None]).T


@dataclass(frozen=True)
class LocalError:
    """``precision`` is that of the sites, and ``history_gain`` the share of error it leaves."""

    part: LocalPart
    precision: np.ndarray
    scale: ErrorScale
    history_gain: ErrorScale


def expand_with_local_part(
    coefficients: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    part: LocalPart,
) -> np.ndarray:
    field = expand(coefficients, modes, mean)
    series, tile = weights.reshape(-1, weights.shape[-1]), modes.reshape(len(modes), -1)
    part.add_to(field.reshape(len(series), -1), series, tile, table.ravel())
    return field


def local_standard_error(
    steps: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    open_sites: np.ndarray,
    site_errors: np.ndarray,
    error: LocalError,
) -> np.ndarray:
    """The error of interpolating from exact sites, plus that of the sites themselves.

    ``steps`` (*leading, column) holds each step's case, or -1 for none, how much of its history is
    lost, and its seasons. A case is a row of ``open_sites``, padded with -1, and ``site_errors``.
    """
    rows, table = steps.reshape(-1, steps.shape[-1]), table.ravel()
    which, lost, seasons = rows[:, 0].astype(int), rows[:, 1:2], rows[:, 2:]
    cases, inverse = np.unique(which, return_inverse=True)
    result = np.full((len(rows), mean.size), np.nan, mean.dtype)
    covariance, sites = error.part.covariance, error.part.sites
    for strip, own, towards in covariance.towards(sites, modes.reshape(len(modes), -1), table):
        gain, total = towards @ error.precision, covariance.variance(own)
        left = (total - np.einsum("cs,cs->c", gain, towards)) * ~np.isin(
            own.cells.numbers, sites.numbers
        )
        variance = np.tile(np.maximum(left, _LEAST_SHARE * total), (len(cases), 1))
        for row, case in zip(variance, cases.tolist(), strict=True):
            if count := np.count_nonzero(open_sites[case] >= 0):
                part = gain[:, open_sites[case, :count]]
                row += np.abs(np.einsum("cs,cs->c", part @ site_errors[case, :count, :count], part))
        variance[cases < 0] = np.nan
        gained = 1 - np.minimum(error.history_gain.at(own.cells, seasons[:1, :0]), 1)
        factor = error.scale.at(own.cells, seasons) * (1 - gained * (1 - lost))
        result[:, strip] = np.sqrt(variance[inverse] * factor) / table["scale"][strip]
    return result.reshape(steps.shape[:-1] + mean.shape)
