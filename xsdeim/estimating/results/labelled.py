"""What the estimates of a model return: an `Estimation` at its places, with its labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.labelling import label_standard_error
from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.estimating.error_bars import padded_seasons
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.marginals import Marginals, climate_spreads, normals
from xsdeim.estimating.results.outputs import output_for
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.sites.places import Places
from xsdeim.labels.time.following import following_steps
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.marginals.censored import Censored


class Results:
    """An estimation on its own grid or at other ``places``, in the field's units and labelled.

    Samples have ``chunks`` of their own, so they come from further results with ``n_samples``.
    """

    def __init__(
        self,
        estimation: Estimation,
        chunks: Any,
        places: Places | None,
        n_samples: int | None = None,
    ) -> None:
        self.estimation, self.model = estimation, estimation.model
        self.distributions = self.model.distributions
        self._readings, self._chunks, self._places = estimation.readings, chunks, places
        self._sizes = dict(zip(self._readings.leading, self._readings.shape, strict=True))
        if isinstance(chunks, Mapping) and n_samples is None and not self._has_dim("sample"):
            chunks = {dim: size for dim, size in chunks.items() if dim != "sample"}
        self._output = output_for(
            self.model, self._sizes, estimation.is_lazy, chunks, n_samples, places
        )
        self.grid = self._output.grid
        if len(estimation.point_rows):
            self._output.take_points(estimation.points_at_places, self._from_stations_at)

    @classmethod
    def at(cls, estimation: Estimation, chunks: Any, at: Any) -> "Results":
        """At the places that the user named, if any, with a warning of any that are doubtful."""
        places = None if at is None else Places.of(estimation.model.grid, at)
        results = cls(estimation, chunks, places)
        results._output.warn()
        return results

    def state(self) -> xr.Dataset:
        return self.estimation.state()

    def field(self) -> Any:
        return self.grid.label(self.means, self._readings.leading, self._readings.coords)

    def standard_error(self) -> Any:
        readings, grid = self._readings, self.grid
        return label_standard_error(grid, self.errors, readings.leading, readings.coords)

    def samples(self, n_samples: int, seed: int) -> Any:
        readings, arrays = self._readings, self.draws(n_samples, seed, self._chunks)
        coords = readings.coords.assign(sample=np.arange(n_samples))
        return self.grid.label(arrays, ("sample", *readings.leading), coords)

    def draws(self, n_samples: int, seed: int, chunks: Any) -> list[Array]:
        """For each field, its samples (sample, *leading, *space) in these ``chunks``."""
        count, seed = check_count("n_samples", n_samples), check_count("seed", seed, minimum=0)
        if self._has_dim("sample"):
            raise ValueError(
                "Samples lie along 'sample', and so does the training data or the readings. Rename "
                "that dimension with .rename."
            )
        if (method := self.estimation.options.method) != "sdeim":
            raise ValueError(f'Samples need method="sdeim", not {method!r}.')
        return Results(self.estimation.whole, chunks, self._places, count)._drawn(count, seed)

    def _drawn(self, count: int, seed: int) -> list[Array]:
        """The field, plus its standard error times errors of unit variance."""
        readings, output = self._readings, self._output
        units = self.estimation.unit_errors(output.sample_target, count, seed)
        deviations = [error * unit for error, unit in zip(self._own_errors, units, strict=True)]
        deviations = output.deviations(deviations, self._seasons, readings.times.values, seed)
        return self.marginals.values(output.at_levels(deviations, is_field=False))

    @cached_property
    def has_value(self) -> np.ndarray:
        """Marks the cells of the ``grid`` that are not masked."""
        return ~np.isnan(self._output.carry(self.model.basis.pod.mean))

    def latent(self) -> tuple[Any, Any]:
        """μ and σ of each field's distribution, labelled like the field."""
        readings, grid = self._readings, self.grid
        centres, spreads = self.marginals.latent()
        labels = readings.leading, readings.coords
        return grid.label(centres, *labels), grid.label(spreads, *labels)

    @cached_property
    def means(self) -> list[Array]:
        return self.marginals.means()

    @cached_property
    def errors(self) -> list[Array]:
        return self.marginals.deviations()

    @cached_property
    def marginals(self) -> Marginals:
        model, output = self.model, self._output
        seasons = row_seasons(model, self._readings)
        climate = model, seasons.reshape(*self._readings.shape, seasons.shape[1]), output.target

        def errors(arrays: list[Array], with_points: bool) -> list[Array]:
            there = output.errors(arrays, self._seasons, with_points=with_points)
            return output.at_levels(there, is_field=False)

        return Marginals(
            model,
            self._fields,
            lambda: errors(self._own_errors, with_points=True),
            lambda: output.at_levels(output.fields(normals(*climate)), is_field=True),
            lambda: errors(climate_spreads(*climate), with_points=False),
        )

    def _has_dim(self, name: str) -> bool:
        return name in (*self.model.grid.sizes, self.model.grid.time_dim, *self._sizes)

    def _fields(self) -> list[Array]:
        """Of the transformed field."""
        output, arrays = self._output, self.estimation.fields(self._output.target)
        fields = output.with_detail(output.fields(arrays), self.estimation.guess)
        if len(self.estimation.point_rows):
            fields = output.with_points(fields, arrays, self._seasons)
        return output.at_levels(fields, is_field=True)

    def _from_stations_at(self, places: Places) -> list[Array]:
        """The same at other places, before any points between the stations count."""
        output = output_for(self.model, self._sizes, False, False, places=places)
        return output.with_detail(
            output.fields(self.estimation.fields(output.target)), self.estimation.guess
        )

    @cached_property
    def _own_errors(self) -> list[Array]:
        """Of the transformed field, at the model's cells."""
        return self.estimation.errors(self._output.target)

    @property
    def _seasons(self) -> np.ndarray:
        """The seasons (*leading, 1 + season), behind a column that numbers the rows."""
        seasons = self.estimation.gather(padded_seasons)
        seasons[..., 0] = np.arange(seasons[..., 0].size).reshape(seasons.shape[:-1])
        return seasons


@dataclass(frozen=True)
class NoResults:
    """The results of a stream to which nothing has arrived. It keeps the state from ``before``.

    Its field can be joined to those of other calls.
    """

    model: ModelContents
    grid: Grid
    before: xr.Dataset

    @property
    def distributions(self) -> tuple[Censored, ...]:
        return self.model.distributions[: len(self.grid.fields)]

    def field(self) -> Any:
        return self.grid.label(*self._nothing())

    def standard_error(self) -> Any:
        return label_standard_error(self.grid, *self._nothing())

    def state(self) -> xr.Dataset:
        return self.before

    def latent(self) -> tuple[Any, Any]:
        return self.field(), self.field()

    def samples(self, n_samples: int, seed: int) -> Any:
        return self.field().expand_dims(sample=np.arange(check_count("n_samples", n_samples)))

    def _nothing(self) -> tuple[list[np.ndarray], tuple[Any], xr.Coordinates]:
        grid, clock = self.grid, self.model.network.clock
        arrays = [np.empty((0, *field.shape), field.dtype) for field in grid.fields]
        return arrays, (grid.time_dim,), following_steps(grid, clock, clock.anchor, "", 0)
