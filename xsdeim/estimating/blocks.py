"""Analyse a long series of lazy images in blocks of steps, each of which is one task.

A step needs only the points within the `HORIZON`. So a task reads its own block and those beside
it, and starts from the state that the sensors alone have reached there.
"""

from dataclasses import replace
from functools import cached_property

import dask.array as da
import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.contents.targets import OnGrid, Target
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.labels.points.binning import rows_of_points
from xsdeim.labels.points.containers import Images
from xsdeim.labels.readings.network import Readings
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array, Engine, pure_task
from xsdeim.numerics.steps import HORIZON


class BlockEstimation(Estimation):
    """An estimation that reads its images block by block, for its fields, errors and state.

    Its other results are those of the sensors alone.
    """

    def __init__(
        self, model: ModelContents, inputs: Inputs, state: xr.Dataset | None, options: Options
    ) -> None:
        super().__init__(model, inputs, state, options)
        assert inputs.images is not None
        self._images, times = inputs.images, inputs.images.times_alone()
        every = replace(times, rows=np.arange(times.n_times))
        self._image_rows = rows_of_points(
            model.grid, model.network.clock, every, self.readings.times
        )
        if count := (self._image_rows < 0).sum():
            warn(f"Leaving out {count} images that are outside the steps of the readings.")
        self._firsts = range(0, len(self.readings.values), HORIZON)

    def fields(self, target: Target, method: str | None = None) -> list[Array]:
        return target.take(self._in_blocks("fields"))

    def errors(self, target: Target, method: str | None = None) -> list[Array]:
        return target.take(self._in_blocks("errors"))

    def state(self) -> xr.Dataset:
        readings, images, state, options = self._block(self._firsts[-1])
        return Estimation(
            self.model, Inputs.of(self.model, readings, images.read()), state, options
        ).state()

    @cached_property
    def whole(self) -> Estimation:
        inputs = Inputs.of(self.model, self.readings, self._images.read())
        return Estimation(self.model, inputs, self._state, self.options)

    @property
    def n_unread_images(self) -> int:
        return int((self._image_rows >= 0).sum())

    def _in_blocks(self, result: str) -> list[Array]:
        share, fields = Engine(lazy=True).share_object, self.model.grid.fields
        model, by_field = share(self.model), [[] for _ in fields]  # type: ignore[var-annotated]
        for first in self._firsts:
            readings, images, *others = self._block(first)
            bare = share((readings, replace(images, values=None, noise=None), *others))  # type: ignore[arg-type]
            task = pure_task(_analysed)(result, model, bare, images.values, images.noise)
            n_steps = min(HORIZON, len(self.readings.values) - first)
            for number, (blocks, field) in enumerate(zip(by_field, fields, strict=True)):
                blocks.append(da.from_delayed(task[number], (n_steps, *field.shape), field.dtype))
        return [da.concatenate(blocks) for blocks in by_field]

    def _block(self, first: int) -> tuple[Readings, Images, xr.Dataset | None, Options]:
        start = max(0, first - HORIZON)
        stop = first + HORIZON * (1 if self.options.causal else 2)
        images = self._images.take(
            np.flatnonzero((start <= self._image_rows) & (self._image_rows < stop))
        )
        options = replace(self.options, wanted=(first - start, first - start + HORIZON))
        return (
            self.readings.during(slice(start, stop)),
            images,
            self._states[start // HORIZON],
            options,
        )

    @cached_property
    def _states(self) -> list[xr.Dataset | None]:
        """The stream's state before each block but the last, from the sensors' readings alone."""
        states = [self._state]
        for first in self._firsts[:-2]:
            inputs = Inputs.of(self.model, self.readings.during(slice(first, first + HORIZON)))
            states.append(Estimation(self.model, inputs, states[-1], self.options).state())
        return states


def _analysed(
    result: str,
    model: ModelContents,
    block: tuple[Readings, Images, xr.Dataset | None, Options],
    values: np.ndarray,
    noise: np.ndarray | None,
) -> list[np.ndarray]:
    readings, images, state, options = block
    points = replace(images, values=values, noise=noise).read()
    estimation = Estimation(model, Inputs.of(model, readings, points), state, options)
    in_memory = OnGrid(model.basis, model.grid, [None] * len(model.grid.fields))
    return [each[slice(*options.wanted)].copy() for each in getattr(estimation, result)(in_memory)]
