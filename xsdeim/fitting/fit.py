"""From labelled data to the contents of a model."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents, Recipe
from xsdeim.contents.probes import (
    SampledCells,
    clustered_probes,
    piles_at_zero,
    probe_count,
)
from xsdeim.contents.record import TrainingRecord
from xsdeim.design.placement import Placement, check_placement, sensor_table
from xsdeim.first_guess.predictors.archives import open_archives
from xsdeim.fitting.cross_validate import cross_validated_errors, warn_if_weak
from xsdeim.fitting.distributions import warn_of_skew, with_distributions
from xsdeim.fitting.instruments import (
    calibrate_instruments,
    field_at_readings,
    height_errors,
    plausible_range,
    read_history,
    with_instruments,
)
from xsdeim.fitting.residuals import fit_stages
from xsdeim.fitting.terrain import fit_terrain, with_scores_of_the_map
from xsdeim.labels.bounds import bounds_by_field, warn_if_outside
from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.forms import from_files
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.readings.noise import is_noise_by_sensor, noise_by_field, noise_by_sensor
from xsdeim.labels.readings.reported_sites import sites_of_readings
from xsdeim.labels.sites.covariates import GivenCovariates
from xsdeim.labels.sites.lists import SiteList
from xsdeim.labels.sites.stations import Sites, describe_sites, locate_sites, measured_fields
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.first_guess.sdeim.estimator import Memory
from xsdeim.numerics.first_guess.sdeim.run import warm_memories
from xsdeim.numerics.first_guess.sdeim.training import SensorCells, train_estimator, without_rnn
from xsdeim.numerics.gaussian_process.network.neighbourhoods import MOST_IN_ONE_PATCH
from xsdeim.numerics.instruments.errors import Cycle
from xsdeim.numerics.instruments.tolerances import stated_instruments
from xsdeim.numerics.memory import check_network_memory
from xsdeim.numerics.pod.moments import CellStatistics
from xsdeim.numerics.pod.one_read import Gathered
from xsdeim.numerics.prior.prior import Prior, fit_prior
from xsdeim.numerics.rnn.kinds import RNNS, Settings, name_of
from xsdeim.numerics.sizes import BLOCK_VALUES
from xsdeim.storage.states import SeriesState, write_state

# Each of the five folds needs a step, and what is left of the record must still vary.
MIN_SNAPSHOTS = 6
# The series of a field's candidate sites hold about one block of values, within these counts of
# cells, and so many cells for each site.
_POOL_SIZES = (768, 4096)
_CANDIDATES_PER_SITE = 8
# This share of the mean spread is added to each cell's, so that quiet cells are candidates too.
_SPREAD_FLOOR = 0.1
INTERPOLATIONS = ("auto", "modes", "local")


@dataclass(frozen=True)
class FitPlan:
    """A fit whose arguments have been checked, and which has read nothing yet."""

    training: TrainingRecord
    n_sensors: int | None
    sensors: Any
    placement: str
    measured: Any
    settings: Settings
    noise: Any
    seed: int
    readings: Any
    interpolation: str
    bounds: Any
    predictors: Any
    covariates: GivenCovariates
    screen: bool
    # False for a record that is too short to learn patterns or an RNN from.
    has_patterns: bool = True
    # One that was tuned on the record's own pixels, which its series do not hold.
    prior: Prior | None = None

    def __post_init__(self) -> None:
        grid = self.training.grid
        if self.interpolation not in INTERPOLATIONS:
            raise ValueError(
                f"Unknown interpolation {self.interpolation!r}. Choose from {INTERPOLATIONS}."
            )
        # A file is read once, however often its readings are consulted.
        object.__setattr__(self, "readings", from_files(self.readings, grid, self.training.times))
        if self.sensors is None and self.readings is not None:
            sites = sites_of_readings(grid.loaded(), self.training.times, self.readings)
            object.__setattr__(self, "sensors", sites)
        if self.sensors is None and self.n_sensors is None:
            raise ValueError(
                "Give n_sensors to have the sites chosen, or sensors or readings for your own. "
                "A record along stations needs none of these, if it has their positions."
            )
        check_placement(
            grid,
            1 if self.sensors is not None or _is_zero(self.n_sensors) else self.n_sensors,
            self.placement,
        )
        RNNS[name_of(self.settings)].check(self.settings)
        check_count("seed", self.seed, minimum=0)
        if not is_noise_by_sensor(grid, self.noise):
            noise_by_field(grid, self.noise)
        elif self.sensors is None:
            raise ValueError(
                f"noise must name the variables {[field.name for field in grid.fields]}. For a "
                "value for each sensor, also give their sites with sensors=."
            )
        measured_fields(grid, self.measured)
        bounds_by_field(grid, self.bounds)
        self._check_length(self.training.n_steps)
        self._check_memory(self.n_sites)
        if self.predictors is not None:
            clock = self._clock(np.ones((1, len(self.training.times.values)), bool))
            object.__setattr__(
                self, "predictors", open_archives(self.training, self.predictors, clock)
            )
        if self.n_sensors not in (None, self.n_sites):
            raise ValueError(
                f"n_sensors={self.n_sensors}, but sensors lists {self.n_sites}. Leave n_sensors "
                "out; to add sites to your own, use Basis.place_sensors(n, fixed=sites)."
            )

    @cached_property
    def n_sites(self) -> int:
        """The number of sensors. Any given sites, noise and readings are checked on the way."""
        if self.sensors is None:
            return self.n_sensors or 0
        if isinstance(self.sensors, Sites):
            return len(self.sensors.cells)
        # The mask is not known yet, but malformed sites or readings need not wait for the POD.
        grid, times = self.training.grid.loaded(), self.training.times
        everywhere, measured = np.ones(grid.starts[-1], bool), measured_fields(grid, self.measured)
        self._check_memory(len(SiteList.of(grid, self.sensors)))
        sites = locate_sites(grid, self.sensors, everywhere, measured)
        table = describe_sites(grid, sites)
        noise_by_sensor(grid, table, sites.cells, self.noise)
        if self.readings is not None:
            clock = self._clock(np.ones((1, len(times.values)), bool))
            limits = np.repeat([[-1e30], [1e30]], len(sites.cells), axis=1)
            with warnings.catch_warnings(action="ignore"):
                network = SensorNetwork(grid, clock, table, sites.cells, everywhere, limits)
                network.read_history(self.readings, limits)
        return len(sites.cells)

    @property
    def _is_published(self) -> bool:
        return getattr(self.settings, "published", False)

    @property
    def is_local(self) -> bool:
        """Whether the estimate has a local part, or interpolates through the modes alone."""
        return (
            not self.n_sites
            or self.interpolation == "local"
            or (self.interpolation == "auto" and not self._is_published)
        )

    @property
    def _has_patches(self) -> bool:
        """Whether a large network may be cut into patches. The published method sees it whole."""
        return self.interpolation != "modes" and not self._is_published

    def _check_memory(self, n_sensors: int) -> None:
        is_sparse = self._has_patches and n_sensors > MOST_IN_ONE_PATCH
        check_network_memory(n_sensors, self.training.n_steps, is_sparse)

    def wanted_cells(self, sample: CellStatistics) -> np.ndarray:
        """The cells whose series the POD should gather, judged by a ``sample`` of the record.

        They are the probes, and the sites or candidates for them.
        """
        grid, valid, rng = self.training.grid.loaded(), sample.count > 0, np.random.default_rng(0)
        varies, measured = sample.variance > 0, measured_fields(grid, self.measured)
        size = int(np.clip(BLOCK_VALUES // self.training.n_steps, *_POOL_SIZES))
        sites, cells = np.empty(0, int), []
        if self.sensors is not None:
            # The whole record may tell otherwise, and then has the last word.
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                sites = self._locate(grid, valid, varies).cells
        for number, (start, stop) in enumerate(pairwise(grid.starts)):
            varying = start + np.flatnonzero(varies[start:stop])
            drawn = rng.permutation(varying)
            cells.append(drawn[~np.isin(drawn, sites)][: probe_count(self.training.n_steps)])
            if self.sensors is None and number in measured:
                # Sorting exponential keys draws without replacement, in proportion to the spread.
                spread = np.sqrt(sample.variance[varying])
                keys = rng.exponential(size=len(varying)) / (spread + _SPREAD_FLOOR * spread.mean())
                n_candidates = max(size, _CANDIDATES_PER_SITE * self.n_sites)
                cells.append(varying[np.argsort(keys)[:n_candidates]])
        return np.concatenate([sites, *cells, clustered_probes(cell_positions(grid)[0], varies)])

    def run(
        self, basis: BasisContents, gathered: Gathered | None, begin: Callable[[str], None]
    ) -> ModelContents:
        """Place the sensors, read their series, calibrate and train. ``begin`` names each stage."""
        training, pod = self.training, basis.pod
        grid = self.covariates.attached_to(replace(training.grid, static=basis.grid.static))
        transforms = basis.transforms
        bounds = transforms.bounds(bounds_by_field(grid, self.bounds))
        warn_if_outside(grid, bounds, transforms.inverse(pod.mean, np.arange(len(pod.mean))))
        begin("placing sensors")
        sites = self._sites(basis, gathered)
        cells, owners = sites.cells, grid.owners(sites.cells)
        noise = noise_by_sensor(grid, describe_sites(grid, sites), cells, self.noise)
        noise = noise_by_field(grid, self.noise)[owners] if noise is None else noise
        table = sensor_table(replace(basis, grid=grid), sites, noise)

        begin("reading the sensor series")
        sample, projection = SampledCells.read(training, basis, cells, gathered)
        present = ~np.isnan(projection.coefficients[:, 0])
        self._check_length(int(present.sum()))
        at_sensors = projection.readings[:, sample.sites]
        _check_sensors_have_data(at_sensors, table["sensor"].values)

        begin("training the estimator" if self.readings is None else "calibrating")
        by_member, spread = training.by_member(present), basis.field_spread[owners]
        clock = self._clock(by_member)
        clock.warn_if_irregular()
        schedule = clock.training_schedule(training.times, by_member)
        series = sample.series(projection.take(present), schedule, by_member.sum(axis=1))
        seen_share = 1 - np.isnan(projection.readings[present]).mean()
        del projection
        terrain = fit_terrain(basis, series, self.covariates)
        sensor_cells = SensorCells(pod.mean[cells], basis.truncation[cells], 1 / spread, noise)
        piles = piles_at_zero(basis, series)
        warn_of_skew(basis, series, piles)
        limits = plausible_range(
            basis, sample.cells, series.values, sample.sites, spread + noise, piles
        )
        network = SensorNetwork(grid, clock, table, cells, pod.valid, limits, pod.varies)
        with limit_blas():
            if self.has_patterns:
                prior, folds = fit_prior(
                    series, int(pod.valid.sum()) if self._has_patches else None
                )
                prior = prior.for_gappy_record(seen_share)
            else:
                prior = self.prior or Prior.without_patterns(series, pod.mode_variance)
            bias, variance = height_errors(terrain, network)
            scaled_noise = np.hypot(noise, np.sqrt(variance)) / spread
            stated = instruments = stated_instruments(
                prior, series, sample.sites, scaled_noise, piles[owners]
            )
            if bias.any():
                stated = instruments = replace(stated, bias=Cycle.constant(bias / spread))
                network = with_instruments(
                    transforms, network, stated, 1 / spread, np.zeros(len(cells), int)
                )
            if self.readings is not None:
                history = read_history(basis, network, self.readings, screen=self.screen)
                field = field_at_readings(network, history, training.label(at_sensors))
                instruments, network = calibrate_instruments(
                    transforms,
                    network,
                    prior,
                    stated,
                    sensor_cells,
                    history,
                    field,
                    bias,
                    screen=self.screen,
                )
                begin("training the estimator")
            if self.has_patterns:
                trained = train_estimator(
                    series,
                    prior,
                    folds if self.is_local else None,
                    instruments if self.is_local else stated,
                    sensor_cells,
                    self.settings,
                    self.seed,
                )
            else:
                trained = without_rnn(series, prior, instruments, sensor_cells)
        estimator = replace(trained.estimator, instruments=instruments)

        errors = cross_validated_errors(basis, series, trained)
        if len(cells) and self.has_patterns:
            warn_if_weak(basis, estimator, errors)
        summary = {
            "n_modes": len(basis.modes),
            "n_sensors": len(cells),
            "n_snapshots": len(series.energy),
            "cadence": clock.cadence,
            "cycles": list(clock.cycles),
            "placement": self.placement if self.sensors is None else "given",
            "estimator": type(self.settings).__name__ + (".paper" if self._is_published else ""),
            **estimator.describe(clock.seasons),
            **trained.choices,
            "cross_validated_error": errors,
        } | ({"transform": transforms.summary()} if transforms else {})
        identity = estimator.identity(repr((self.settings, self.seed)), series.coefficients)
        memories = warm_memories(estimator, series)
        recipe = Recipe(self.settings, self.seed)
        model = ModelContents(
            basis=basis,
            network=network,
            estimator=estimator,
            noise=noise,
            chunks=training.output_chunks(len(basis.modes)),
            identity=identity,
            warm_state=self._warm_state(identity, memories, by_member),
            summary=summary,
            series=series,
            recipe=recipe if self.is_local and self.has_patterns else None,
            field_noise=noise_by_field(
                grid, None if is_noise_by_sensor(grid, self.noise) else self.noise
            ),
            bounds=bounds,
            terrain=terrain,
            piles=piles,
            distributions=transforms.distributions(bounds),
        )
        model = with_distributions(model).with_sdeim_errors()
        if self.predictors is not None:
            begin("learning from the predictors")
        archives = {"predictors": self.predictors}
        model = fit_stages(model, training, present, archives, recipe, self._has_patches)
        return with_scores_of_the_map(model, self.covariates)

    def _check_length(self, n_steps: int) -> None:
        if n_steps < MIN_SNAPSHOTS and self.has_patterns:
            raise ValueError(
                f"The field has too few snapshots with data: {n_steps}, where fit needs at least "
                f"{MIN_SNAPSHOTS} to cross-validate. Use a longer record. To fill gaps in images, "
                "give mask= and n_sensors=0."
            )

    def _clock(self, present: np.ndarray) -> Clock:
        training, cycles = self.training, self.settings.calendar
        return Clock.fit(training.times, present, cycles=cycles, bounds=training.record.time_bounds)

    def _sites(self, basis: BasisContents, gathered: Gathered | None) -> Sites:
        if not self.n_sites:
            return Sites(np.empty(0, int))
        if self.sensors is None:
            pool = gathered.cells if gathered and self.placement == "sdeim" else None
            return Placement(
                basis, self.n_sites, self.placement, self.noise, self.measured, pool=pool
            ).sites()
        return self._locate(
            self.covariates.attached_to(basis.grid), basis.pod.valid, basis.pod.varies
        )

    def _locate(self, grid: Grid, valid: np.ndarray, varies: np.ndarray) -> Sites:
        if isinstance(self.sensors, Sites):
            return self.sensors
        return locate_sites(grid, self.sensors, valid, measured_fields(grid, self.measured), varies)

    def _warm_state(self, identity: str, memories: list[Memory], present: np.ndarray) -> xr.Dataset:
        """The state at the end of each member's record. ``present`` is (member, step)."""
        times, record = self.training.times, self.training.record
        last_times = [
            times.values[steps][-1] if steps.any() and times.kind != "steps" else np.nan
            for steps in present
        ]
        ends = list(map(SeriesState, memories, last_times))
        members = dict(zip(record.leading[:-1], record.shape, strict=False))
        return write_state(identity, ends, members, record.coords, times.axis)


def _is_zero(count: Any) -> bool:
    return count == 0 and check_count("n_sensors", count, minimum=0) == 0


def _check_sensors_have_data(at_sensors: np.ndarray, labels: np.ndarray) -> None:
    if (empty := np.isnan(at_sensors).all(axis=0)).any():
        raise ValueError(
            f"The field has no data at sensor {labels[empty].tolist()[0]!r}. "
            "Choose sites on this field's own mask."
        )
