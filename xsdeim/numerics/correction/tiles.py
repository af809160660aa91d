"""What posteriors give on one tile of the grid: a correction, an error bar, and samples.

Functions take series (*leading, column), and then the tile's modes, mean and table of cells. The
first two columns of a step pick its posterior, or are -1 for none, and name it on that one's clock.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.gaussian_process.locations import Locations, strips_of_tile
from xsdeim.numerics.gaussian_process.posterior import Posterior
from xsdeim.numerics.gaussian_process.sampling import Draws
from xsdeim.numerics.prior.error_scale import ErrorScale

# Each strip chooses its patches anew, so it is wide.
_STRIP_CELLS = 2**16


@dataclass(frozen=True)
class PosteriorMeans:
    """The `Term` of an estimate that the ``posteriors`` add."""

    posteriors: Sequence[Posterior]

    def add_to(
        self, field: np.ndarray, weights: np.ndarray, modes: np.ndarray, table: np.ndarray
    ) -> None:
        for number, rows, steps, strip, cells in _parts(weights, modes, table):
            mean = self.posteriors[number].krige(cells, steps, dtype=field.dtype).mean[0]
            field[rows[:, None], strip] += mean / table["scale"][strip]


def error_factor(
    picks: np.ndarray,
    seasons: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    posteriors: Sequence[Posterior],
    scale: ErrorScale,
) -> np.ndarray:
    """The share of the sensors' standard error that is left.

    A third column of the ``picks`` marks the forecasts. The sensors have no say in those, and
    their result is the standard error itself. The first column of the ``seasons`` is padding.
    """
    shape, picks = picks.shape[:-1] + mean.shape, picks.reshape(-1, picks.shape[-1])
    result, seasons = np.ones((len(picks), mean.size), mean.dtype), seasons.reshape(len(picks), -1)
    result[:, np.isnan(mean.ravel())] = np.nan
    for number, rows, steps, strip, cells in _parts(picks, modes, table):
        covariance = posteriors[number].covariance
        left = posteriors[number].krige(cells, steps, with_variance=True, dtype=mean.dtype).left
        if picks[rows[0], 2]:
            prior = (
                covariance.variance(covariance.loadings(cells)) / table.ravel()["scale"][strip] ** 2
            )
            left *= prior * scale.at(cells.layers, seasons[rows, 1:])
        result[rows[:, None], strip] = np.sqrt(left)
    return result.reshape(shape)


def unit_errors(
    picks: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    posteriors: Sequence[Posterior],
    draws: Sequence[Draws],
) -> np.ndarray:
    """Errors (sample, *leading, *space) in units of their standard deviation.

    The last column of the ``picks`` numbers the sample. Each posterior has its ``draws``.
    """
    by_sample = picks.reshape(len(picks), -1, picks.shape[-1])
    result = np.full((*by_sample.shape[:2], mean.size), np.nan, mean.dtype)
    for number, rows, steps, strip, cells in _parts(by_sample[0], modes, table):
        errors = draws[number].errors(posteriors[number], cells, steps, by_sample[:, 0, -1])
        result[:, rows[:, None], strip] = errors
    return result.reshape(picks.shape[:-1] + mean.shape)


def _parts(
    picks: np.ndarray, modes: np.ndarray, table: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray, Locations]]:
    """A posterior's number, its rows and their steps, and a strip of the tile with its cells."""
    numbers, steps = picks[:, :2].astype(int).T
    picked = np.unique(numbers[numbers >= 0]).tolist()
    # The matrices are small, and threads would only get in each other's way.
    with limit_blas():
        for strip, cells in (
            strips_of_tile(modes, table, _STRIP_CELLS, compact=True) if picked else ()
        ):
            for number in picked:
                rows = np.flatnonzero(numbers == number)
                yield number, rows, steps[rows], strip, cells
