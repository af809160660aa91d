"""Learn which fields pile up at a bound, and the distribution of each transformed one."""

from dataclasses import replace

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.contents.probes import PILE_SHARE, in_own_units
from xsdeim.labels.grid.decoding.fields import describe
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.first_guess.sdeim.held_out import held_out_analyses
from xsdeim.numerics.marginals.censored import Analysed, Censored
from xsdeim.numerics.piles import by_amount
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.ridge import ENOUGH_STEPS
from xsdeim.numerics.sizes import STRIP_VALUES

# Values pile up at their maximum if this share of them lies there.
_PILE_AT_THE_TOP = 0.02
# An amount is skewed beyond this skewness, if its mean is within so many deviations of zero.
_LEAST_SKEWNESS, _NEAR_ZERO = 1.0, 3.0
# The noise with which a record's gaps were filled may make this share of an amount negative.
_MOST_NEGATIVE = 0.05


def warn_of_skew(basis: BasisContents, series: TrainingSeries, piles: np.ndarray) -> None:
    """Give one warning of the amounts without a transform. ``piles`` marks those often zero."""
    cells, stride = series.cells.numbers, 1 + series.values.size // STRIP_VALUES
    values, owners = in_own_units(basis, cells, series.values[::stride]), basis.grid.owners(cells)
    sentences = []
    for number in np.flatnonzero(~basis.transforms.applies).tolist():
        if piles[number]:
            fault, kinds = "piles up at zero, as rain does", '"sqrt"'
        elif _is_skewed(values[:, owners == number]):
            fault, kinds = "is positive and skewed, as a concentration is", '"log" or "sqrt"'
        else:
            continue
        sentences.append(
            f"{describe(basis.grid.fields[number].name)} {fault}. A linear estimate of it goes "
            f"negative, and its error bars mislead. Fit it with transform={kinds}."
        )
    if sentences:
        warn(" ".join(sentences))


def _is_skewed(values: np.ndarray) -> bool:
    """Judged by the typical cell of the ``values`` (step, cell), or by all if the steps are few."""
    if not values.size or np.mean(values < 0) > _MOST_NEGATIVE:
        return False
    values = values if len(values) >= ENOUGH_STEPS else values.reshape(-1, 1)
    mean, spread = values.mean(axis=0), values.std(axis=0)
    is_skewed = np.mean((values - mean) ** 3, axis=0) > _LEAST_SKEWNESS * spread**3
    return bool(np.mean(is_skewed & (mean < _NEAR_ZERO * spread)) > 0.5)


def with_distributions(model: ModelContents) -> ModelContents:
    """Fit those of the transformed fields to held-out analyses of the training series."""
    if not (transforms := model.transforms):
        return model
    basis, series, estimator = model.basis, model.series, model.estimator
    instruments, sensors = estimator.instruments, model.network.cells
    noise = np.sqrt(instruments.variance.mean) * np.random.default_rng(0).standard_normal(
        (len(series.values), len(sensors))
    )
    zero = (
        transforms.forward(np.zeros(len(sensors)), sensors) - estimator.centre
    ) * estimator.scale
    floors = np.where(instruments.is_censored, zero, -np.inf)
    noise = by_amount(noise, series.values[:, instruments.sites], floors)
    with limit_blas():
        rows, *held_out = held_out_analyses(estimator, series, noise)
    cells = series.cells.numbers[rows]
    values, anomalies, errors = np.array(held_out) / basis.cell_table["scale"][cells]
    values += basis.pod.mean[cells]
    fitted = list(transforms.distributions(model.bounds))
    for number in np.flatnonzero(transforms.applies).tolist():
        if (own := (model.grid.owners(cells) == number) & (anomalies.std(axis=0) > 0)).any():
            fitted[number] = _fit(fitted[number], values[:, own], anomalies[:, own], errors[:, own])
    return replace(model, distributions=tuple(fitted))


def _fit(law: Censored, values: np.ndarray, anomalies: np.ndarray, errors: np.ndarray) -> Censored:
    """From transformed values (step, cell), their anomalies, and the errors of their analysis."""
    amounts = law.transform.inverse(values)
    dust = 1e-5 * amounts.max()
    is_low, is_top = amounts <= law.low + dust, amounts >= amounts.max() - dust
    if is_top.mean() > _PILE_AT_THE_TOP and law.high == np.inf:
        law = replace(law, high=float(f"{amounts.max():.5g}"))
    if is_low.mean() > PILE_SHARE and not is_low.all():
        law = replace(law, least=(law.low + float(amounts[~is_low].min())) / 2)
    # One storm would decide a cell's own error, so the field's has half the say.
    variance, squares = np.mean(anomalies**2, axis=0), np.mean(errors**2, axis=0)
    error = np.sqrt((squares + variance * squares.sum() / variance.sum()) / 2)
    analysed = Analysed(values - errors, error, values - anomalies, np.sqrt(variance))
    return law.fitted(analysed, values)
