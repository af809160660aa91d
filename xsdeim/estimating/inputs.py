"""What a call was given, read and checked: observations, other sources, and options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.contents.profiles import offsets_at_levels
from xsdeim.first_guess.predictors.stage import check_predictors, static_predictors
from xsdeim.first_guess.stage import Stage
from xsdeim.first_guess.stages import stages_for_call
from xsdeim.labels.names import abridged
from xsdeim.labels.points.binning import after, lies_within, rows_of_points, steps_of_points
from xsdeim.labels.points.containers import Images, Points
from xsdeim.labels.points.sources import points_or_images
from xsdeim.labels.points.usable import find_usable
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sources import Source, read_sources, steps_of_sources
from xsdeim.messages import warn
from xsdeim.numerics.first_guess.sdeim.estimator import METHODS
from xsdeim.numerics.footprints import FIRST_FOOTPRINT
from xsdeim.numerics.steps import HORIZON

# So many repeated points of a step are needed to tell their scatter.
_LEAST_REPEATS = 10


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a call. Only the ``wanted`` rows of the readings need their corrections.

    A trial is an estimate to linearise about. It screens no points, and a causal one uses each
    point at its own step alone, so that a stream linearises as one call does.
    """

    method: str = "sdeim"
    screen: bool | None = None
    causal: bool = True
    wanted: tuple[int | None, int | None] = (None, None)
    is_trial: bool = False

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.causal not in (True, False):
            raise TypeError(f"causal must be True or False, not {self.causal!r}.")
        if self.screen not in (None, True, False):
            raise TypeError(f"screen must be True, False or None, not {self.screen!r}.")

    @property
    def drops_impossible(self) -> bool:
        return self.screen is None or bool(self.screen)

    def screens(self, model: ModelContents) -> bool:
        return model.estimator.instruments.is_calibrated if self.screen is None else self.screen


@dataclass(frozen=True)
class Inputs:
    """The ``readings`` name the steps, even where they are all NaN.

    Lazy ``images`` stay unread if the caller ``defers`` them, and nothing needs all of them first.
    """

    readings: Readings
    points: Points | None
    stages: tuple[Stage, ...]
    is_lazy: bool
    images: Images | None
    source_names: dict[str, str]

    @classmethod
    def of(
        cls,
        model: ModelContents,
        readings: Any,
        points: Any = None,
        predictors: Any = None,
        background: Any = None,
        *,
        needs_predictors: bool = True,
        defers: bool = False,
        last_time: float = np.nan,
    ) -> "Inputs":
        """Without readings, the steps are those that the points span, or else the other sources.

        A stream has passed the steps up to its ``last_time``, even if a mean over time holds them.
        """
        network, grid, predictors = (
            model.network,
            model.grid,
            static_predictors(model, predictors)[0],
        )
        if needs_predictors or predictors is not None:
            check_predictors(model, predictors)
        if not isinstance(points, Points | None):
            points = points_or_images(grid, network.clock, points, network.valid)
        images = None
        if isinstance(points, Images):
            is_long = (
                points.is_lazy and len(points.values) > HORIZON and grid.time_dim in points.coords
            )
            images = points if defers and is_long and predictors is background is None else None
            points = points.read() if images is None else points.times_alone()
        if readings is not None and not isinstance(readings, Readings):
            # What observe gives for no sensors still names the steps.
            if getattr(readings, "sizes", {}).get("sensor") != 0:
                model.require_sensors("take readings from")
            readings = model.read(readings)
        extra = () if readings is None else readings.extra
        by_stage = {
            name: read_sources(given, name, grid.time_dim, extra)
            for name, given in (("predictors", predictors), ("background", background))
            if given is not None
        }
        sources = [source for own in by_stage.values() for source in own]
        if readings is None:
            readings = steps_of_points(
                network, after(grid.time_dim, _span(points, sources), last_time)
            )
        stages = stages_for_call(model, readings, by_stage)
        is_lazy = any(each.is_lazy for each in (readings, points, *sources) if each is not None)
        names = {key: ", ".join(str(each.name) for each in own) for key, own in by_stage.items()}
        return cls(readings, points, stages, is_lazy, images, names)


def usable_points(
    model: ModelContents, inputs: Inputs, points: Points, *, drops_impossible: bool
) -> tuple[Points, Points, np.ndarray, np.ndarray]:
    """Transformed, with their noise stated, and sorted by their rows in the readings.

    They come twice: as they stand for their locations, and at their own places. Their rows follow,
    and their positions among the given ones.
    """
    pod, clock, times = model.basis.pod, model.network.clock, inputs.readings.times
    rows = rows_of_points(model.grid, clock, points, times)
    cells, scales, owners = (
        points.cells,
        model.basis.cell_table["scale"],
        model.grid.owners(points.cells.clip(0)),
    )
    summed = partial(points.footprints.sums, points.locations)

    def spread_at(cells: np.ndarray) -> np.ndarray:
        return np.fmax(
            np.sqrt(pod.variance[cells]), 1 / np.where(scales[cells] > 0, scales[cells], 1)
        )

    spread, is_mean = summed(spread_at, absolute=True), are_means(model, points)
    stated = model.transforms.of_noise(points.noise, points.values, cells)
    noise = np.where(np.isnan(stated), model.point_noise[owners], stated)
    is_unstated = np.isnan(points.noise) & (noise == 0)
    is_beyond = model.beyond_bounds(points.values, cells, spread, noise) & is_mean
    points = replace(points, values=model.transforms.forward(points.values, cells), noise=noise)
    # Storms lie further out than anything else, and fill codes still do not.
    spread = np.where(points.codes == 0, model.point_tolerance[owners], 1) * spread
    # The sources of a first guess are known only at the steps of this call.
    is_cut = ~lies_within(clock, times, rows, points.spans) & bool(inputs.stages)
    known = summed(pod.mean.take), spread, is_beyond, scales[cells] == 0, is_cut
    is_usable = find_usable(points, rows, *known, drops_impossible)
    kept = np.flatnonzero(is_usable)[np.argsort(rows[is_usable], kind="stable")]
    at_places = points = points.take(kept)
    # A point stands for its location once the difference between the two is taken off.
    offset, variance = model.terrain.offsets(points.cells, points.places)
    curvature, of_curvature = offsets_at_levels(model.terrain, points.cells, points.levels)
    values = points.values - np.where(points.locations == points.cells, offset, 0) - curvature
    unstated, variance = is_unstated[kept] & (points.spans == 1), variance + of_curvature
    groups = rows[kept] * len(model.grid.fields) + owners[kept]
    variance[unstated] += _scatter(*(a[unstated] for a in (values, points.locations, groups)))
    points = replace(points, values=values, noise=np.hypot(points.noise, np.sqrt(variance)))
    return points, at_places, rows[kept], kept


def are_means(model: ModelContents, points: Points) -> np.ndarray:
    """Marks the points with positive weights on one variable, unlike some `WeightedSums`."""
    if not len(points.footprints):
        return np.ones(len(points.rows), bool)
    is_mean, is_transformed = np.zeros((2, len(points.rows)), bool)
    for number, transform in enumerate(model.transforms.by_field):
        summed = partial(points.footprints.sums, points.locations, partial(_is_of, model, number))
        is_mean |= np.isclose(summed(), 1)
        is_transformed |= bool(transform) & (summed(absolute=True) > 0)
    if (is_transformed & ~is_mean & (points.locations >= 0)).any():
        raise ValueError(
            "Under a transform, the weights of WeightedSums must be positive and on one variable. "
            "For other sums, fit a model without the transform."
        )
    return is_mean


def _is_of(model: ModelContents, number: int, cells: np.ndarray) -> np.ndarray:
    return model.grid.owners(cells) == number


def added_points(
    model: ModelContents, readings: Readings, *, drops_impossible: bool
) -> tuple[Points, np.ndarray]:
    """The readings of added sensors as `usable_points`, and the number of each one's sensor."""
    added, own = model.added, readings.added
    assert added is not None
    assert own is not None
    cells, seasons = added.network.cells, row_seasons(model, readings)
    scale = model.basis.cell_table["scale"][cells]
    noise = np.sqrt(added.instruments.noise_variance(seasons)) / scale
    values = own.values.reshape(noise.shape)
    is_impossible = own.impossible.reshape(noise.shape) | model.beyond_bounds(
        values, cells, 1 / scale, noise
    )
    if (is_impossible := is_impossible & drops_impossible).any():
        labels = [added.network.labels[n] for n in np.flatnonzero(is_impossible.any(axis=0))]
        warn(
            f"Leaving out {is_impossible.sum()} impossible readings, such as fill codes, of the "
            f"sensors {abridged(labels)}. screen=False uses all."
        )
    rows, sensors = where = np.nonzero(~np.isnan(values) & ~is_impossible)
    values = model.transforms.forward(values, cells) - added.instruments.bias.at(seasons) / scale
    given = {"locations": cells[sensors], "values": values[where], "noise": noise[where]}
    return Points.of(readings.coords, len(values), rows, **given), sensors


def _scatter(values: np.ndarray, cells: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each point, the variance within cells that its group of points shows.

    Points that disagree in one cell at one step cannot be exact, and neither can their fellows.
    """
    cells = (
        cells
        if cells.max(initial=0) < FIRST_FOOTPRINT
        else np.unique(cells, return_inverse=True)[1]
    )
    keys = groups * (cells.max(initial=0) + 1) + cells
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    squares = (values - (np.bincount(cell, values) / counts)[cell]) ** 2
    freedom = np.bincount(groups, 1 - 1 / counts[cell])
    variance = np.bincount(groups, squares) / np.maximum(freedom, 1)
    return np.where(freedom >= _LEAST_REPEATS, variance, 0)[groups]


def _span(points: Points | None, sources: Sequence[Source]) -> Points:
    """Points whose times are those to estimate."""
    if sources and (points is None or not points.n_times):
        return Points.none_at(*steps_of_sources(sources))
    if points is None:
        raise TypeError("Give readings, points, predictors or a background.")
    return points


def check_method(method: Any) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {METHODS}.")
