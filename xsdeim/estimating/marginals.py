"""Evaluate each field's distribution, given its analysis or only its climate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.labelling import bounded
from xsdeim.contents.model import ModelContents
from xsdeim.contents.targets import Target
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.marginals.censored import Analysed, Censored
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.sizes import CACHED_VALUES


def training_mean(basis: BasisContents) -> np.ndarray:
    """By cell, in the record's units. It is exact for a square root, and lognormal for a log."""
    pod, grid = basis.pod, basis.grid
    parts = zip(basis.transforms.by_field, *map(grid.split, (pod.mean, pod.variance)), strict=True)
    return np.concatenate([each.mean(*moments).ravel() for each, *moments in parts])


def normals(model: ModelContents, seasons: np.ndarray, target: Target) -> list[Array]:
    """The transformed field's climatology in the ``seasons`` (*leading, season)."""
    *shape, n_seasons = seasons.shape
    rows = model.estimator.prior.climatology.at(seasons.reshape(math.prod(shape), n_seasons))
    return target.expand(Estimate(rows.reshape(*shape, -1)))


def climate_spreads(model: ModelContents, seasons: np.ndarray, target: Target) -> list[Array]:
    """The standard deviation about the `normals`."""
    if "climate" not in model.kept:
        pod, cycle = model.basis.pod, model.estimator.prior.covariance.patterns.cycle
        of_the_cycle = model.basis.modes.squared_norms(cycle.T) if cycle.size else 0
        variance = np.maximum(pod.variance - of_the_cycle, 0.01 * pod.variance)
        model.kept["climate"] = np.where(pod.valid, np.sqrt(variance), np.nan)
    padded, maps = (
        np.insert(seasons, 0, 0, axis=-1),
        [model.kept["climate"], model.basis.cell_table],
    )
    return target.apply(_spread_in_seasons, [padded], maps, [model.estimator.prior.anomaly_scale])


def _spread_in_seasons(
    padded: np.ndarray, modes: np.ndarray, spread: np.ndarray, table: np.ndarray, scale: ErrorScale
) -> np.ndarray:
    """The seasons come behind a column of zeros, since no block may be empty."""
    seasons = padded.reshape(-1, padded.shape[-1])[:, 1:]
    layers = table["layer"].ravel()
    result = spread.ravel() * np.sqrt(scale.at(layers, seasons) / scale.mean_at(layers)).astype(
        spread.dtype
    )
    return result.reshape(*padded.shape[:-1], *spread.shape)


class Marginals:
    """The distribution of each field, from the four parts of an `Analysed`, in that order.

    Each part gives an array for each field. It is computed only if it is needed, and then once.
    """

    def __init__(self, model: ModelContents, *parts: Callable[[], Sequence[Array]]) -> None:
        self._model, self._parts = model, [functools.cache(part) for part in parts]
        self._means, self._errors = self._parts[:2]

    @classmethod
    def at(
        cls,
        model: ModelContents,
        seasons: np.ndarray,
        target: Target,
        *analysed: Callable[[], Sequence[Array]],
    ) -> "Marginals":
        """Without the first two parts, nothing is known but the climate."""
        climate = [
            functools.partial(each, model, seasons, target) for each in (normals, climate_spreads)
        ]
        return cls(model, *(analysed or climate), *climate)

    def analysed(self, number: int) -> Analysed:
        """One field's four parts."""
        return Analysed(*(np.asarray(part()[number]) for part in self._parts))

    def means(self) -> list[Array]:
        plain = bounded(self._model, self._means())
        return self._by_field(Censored.mean, plain.__getitem__)

    def deviations(self) -> list[Array]:
        return self._by_field(Censored.deviation, lambda number: self._errors()[number])

    def latent(self) -> tuple[list[Array], list[Array]]:
        """μ and σ. Without a transform they are the field and its standard error."""
        plain = bounded(self._model, self._means())
        return (
            self._by_field(_centre, plain.__getitem__),
            self._by_field(_spread, lambda number: self._errors()[number]),
        )

    def values(self, deviations: Sequence[Array]) -> list[Array]:
        """Samples, from ``deviations`` (sample, ...) of the size of the errors."""
        values = []
        parts = self._model.distributions, *self.latent(), self._errors(), deviations
        for law, centre, spread, error, deviation in zip(*parts, strict=True):
            if law.transform:
                deviation = deviation * (spread / np.where(error > 0, error, 1))
            latent = centre + deviation
            values.append(law.value(latent).astype(latent.dtype) if law.transform else latent)
        return bounded(self._model, values)

    def _by_field(
        self, result: Callable[..., np.ndarray], plain: Callable[[int], Array]
    ) -> list[Array]:
        """``result(law, μ, σ)`` for the fields that have a transform."""
        arrays = []
        for number, law in enumerate(self._model.distributions):
            if not law.transform:
                arrays.append(plain(number))
                continue
            arrays.append(of_latent(law, result, *(part()[number] for part in self._parts)))
        return arrays


def _centre(law: Censored, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return centre


def _spread(law: Censored, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return spread


def of_latent(law: Censored, result: Callable[..., np.ndarray], *arrays: Array) -> Array:
    """``result(law, μ, σ)``, from the arrays of an `Analysed`."""
    if not any(isinstance(each, da.Array) for each in arrays):
        return _of_latent(law, result, *arrays)
    arrays = da.broadcast_arrays(*arrays)
    return da.map_blocks(_of_latent, law, result, *arrays, dtype=arrays[0].dtype)


def _of_latent(law: Censored, result: Callable[..., np.ndarray], *arrays: Any) -> np.ndarray:
    flags: Any = {
        "flags": ["external_loop", "buffered", "zerosize_ok"],
        "op_flags": [["readonly"]] * len(arrays) + [["writeonly", "allocate"]],
    }
    types = [float] * (len(arrays) + 1)
    with np.nditer([*arrays, None], **flags, op_dtypes=types, buffersize=CACHED_VALUES) as strips:
        for *own, out in strips:
            out[...] = result(law, *law.latent(Analysed(*own)))
        return strips.operands[-1].astype(arrays[0].dtype, copy=False)
