"""Learn the instruments' biases and noise from a labelled history, and say what is odd in it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.heights import disagreements
from xsdeim.contents.model import possible_range
from xsdeim.contents.probes import in_own_units
from xsdeim.contents.profiles import offsets_at_levels
from xsdeim.contents.terrain import Terrain
from xsdeim.contents.transforms import Transforms
from xsdeim.estimating.alerts import warn_of_copies
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.names import abridged
from xsdeim.labels.readings.network import Readings, SensorNetwork
from xsdeim.labels.sites.stations import levels_of_table
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.first_guess.sdeim.training import SensorCells
from xsdeim.numerics.instruments.calibration import History
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.instruments.jumps import steps_after_jumps
from xsdeim.numerics.instruments.mismatches import better_pairings, in_other_units
from xsdeim.numerics.instruments.tolerances import calibrated_instruments
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.ridge import ENOUGH_STEPS
from xsdeim.numerics.steps import HORIZON, Schedule

# Readings whose anomalies agree less with the field's in sign are unrelated to it.
_LEAST_SIGN_CORRELATION = 0.1
_OTHER_UNITS = (
    "span another range than the field, which no bias explains. If they are in other units, state "
    "these in their 'units' attribute"
)


def height_errors(terrain: Terrain, network: SensorNetwork) -> tuple[np.ndarray, np.ndarray]:
    """The bias and the error variance that each sensor has from differing from its cell."""
    places, table = np.full((len(network.cells), 3), np.nan), network.table
    given = {name: table.variables[name] for name in table.data_vars}
    if (name := find_heights(given)) is not None and terrain.heights is not None:
        places[:, 2] = in_km(name, given[name]).values
        ground, sensors = terrain.heights[network.cells], table["sensor"].values
        if sentences := disagreements(places[:, 2], ground, sensors):
            warn(" ".join(sentences))
    labels = [f"site_{label}" for label in network.grid.covariate_labels]
    places = np.column_stack([places, *(table[name].values for name in labels if name in table)])
    return site_errors(terrain, network.cells, places, levels_of_table(table))


def site_errors(
    terrain: Terrain, cells: np.ndarray, places: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the field at some places and levels, less that in the cells."""
    of_levels = offsets_at_levels(terrain, cells, levels, from_cells=True)
    bias, variance = np.add(terrain.offsets(cells, places), of_levels)
    return bias, variance


def read_history(
    basis: BasisContents, network: SensorNetwork, readings: Any, *, screen: bool = True
) -> Readings:
    """The past readings, transformed, with NaN for fill codes and, if screened, for faults."""
    possible = possible_range(basis, network) if screen else np.array([[-np.inf], [np.inf]])
    history = network.read_history(readings, possible)
    impossible = history.impossible | basis.is_negative(history.values, network.cells)
    values = np.where(impossible, np.nan, history.values)
    if np.isnan(values).all():
        raise ValueError(
            "The readings hold no usable value to calibrate on: all are missing or impossible. "
            "Check their units and their period."
        )
    return replace(history, values=basis.transforms.forward(values, network.cells))


def field_at_readings(network: SensorNetwork, history: Readings, field: xr.DataArray) -> np.ndarray:
    """The field (*leading, sensor) at the history's steps, NaN where it has none.

    An ensemble that the readings do not share has no step in common with them.
    """
    dim, aligned = network.grid.time_dim, np.full(history.values.shape, np.nan)
    if not set(field.dims) <= {*history.extra, dim, "sensor"}:
        return aligned
    times = Times.of(field.coords, dim, field.sizes.get(dim, 1))
    rows = network.clock.match(history.times, times)
    if (rows < 0).all():
        return aligned
    shared = {
        d: history.coords[d] for d in history.extra if d in field.indexes and d in history.coords
    }
    matched = field.isel({dim: rows[rows >= 0]}, missing_dims="ignore").reindex(shared)
    aligned[..., rows >= 0, :] = matched.variable.set_dims((*history.extra, dim, "sensor")).values
    return aligned


def calibrate_instruments(
    transforms: Transforms,
    network: SensorNetwork,
    prior: Prior,
    stated: Instruments,
    cells: SensorCells,
    history: Readings,
    field: np.ndarray,
    expected_bias: np.ndarray,
    *,
    screen: bool = True,
) -> tuple[Instruments, SensorNetwork]:
    """The instruments, and the network with what was learnt in its table.

    A bias that few readings tell stays near the expected one.
    """
    is_censored = np.broadcast_to(stated.is_censored, len(network.cells))
    # The members of an ensemble go one after another, as one history.
    member_readings, member_fields, schedules, stamps = [], [], [], []
    for index in np.ndindex(*history.values.shape[:-2]):
        reported = ~np.isnan(history.values[index]).all(axis=-1)
        if reported.any():
            rows, schedule = network.clock.place(history.times, reported, np.nan)
            member_readings.append(history.values[index][rows])
            member_fields.append(field[index][rows])
            schedules.append(schedule)
            stamps.extend(history.times.labels[rows])
    readings = (np.vstack(member_readings) - expected_bias - cells.mean) * cells.scale
    truth = (np.vstack(member_fields) - cells.mean) * cells.scale
    schedule = _joined(schedules)
    climatology = prior.expected(schedule.seasons)[:, stated.sites]
    variance = prior.site_variance[stated.sites]
    causes = [
        _cause(pairing) if pairing else _OTHER_UNITS * int(is_odd)
        for pairing, is_odd in zip(
            better_pairings(readings, truth, schedule.intervals),
            in_other_units(readings, truth, climatology, variance),
            strict=True,
        )
    ]
    for cause in filter(None, dict.fromkeys(causes)):
        labels = [label for label, own in zip(network.labels, causes, strict=True) if own == cause]
        warn(f"The readings of the sensors {abridged(labels)} {cause}, and calibrate again.")
    warn_of_copies(network, history.values)
    if _is_unrelated(readings - climatology, truth - climatology):
        warn(
            "The readings follow the field no better than its climatology at the same times, as "
            "with a free-running model or another time zone. Calibrating from the readings alone."
        )
        truth[:] = np.nan
    elif not any(causes) and _shares_only_slow_changes(readings - climatology, truth - climatology):
        warn(
            "The readings share the field's trend, and not its changes from step to step. If it is "
            "a free-running model, calibrating on it does harm: give noise= in place of readings=."
        )
    # The end of a dry spell is no jump.
    steady = np.where(is_censored, np.nan, readings)
    starts = steps_after_jumps(prior, stated.sites, steady, truth, schedule.seasons)
    if screen and starts.any():
        jumped = np.flatnonzero(starts)
        labels = [network.labels[n] for n in jumped]
        warn(
            f"The bias of the sensors {abridged(labels)} jumps during their history: that of "
            f"{labels[0]!r} at {stamps[starts[jumped[0]]]}. They are calibrated on their readings "
            "since then. If those are the faulty ones, set them to NaN and calibrate again."
        )
        readings[np.arange(len(readings))[:, None] < starts] = np.nan
    past = History(
        readings, truth, schedule, network.grid.owners(network.cells), is_censored, screen
    )
    instruments, counts = calibrated_instruments(prior, stated, cells.noise * cells.scale, past)
    instruments.bias.weights[0] += expected_bias * cells.scale
    if len(lost := np.flatnonzero((counts == 0) & ~np.isnan(readings).all(axis=0))):
        warn(
            f"The sensors {abridged([network.labels[n] for n in lost])} are stuck or faulty "
            "throughout their history, which is left out. Calibrate again once they work."
        )
    return instruments, with_instruments(transforms, network, instruments, cells.scale, counts)


def _cause(pairing: int | str) -> str:
    """Says what one of the `better_pairings` means, and what to do."""
    if isinstance(pairing, str):
        return (
            f"match the field far better if the values of the {pairing} are running totals. Take "
            "the differences between steps of what is accumulated"
        )
    return (
        f"follow the field far better when shifted {abs(pairing)} step{'s' * (abs(pairing) > 1)} "
        f"{'earlier' if pairing > 0 else 'later'}, as with another time zone, or totals dated by "
        "the day after. Correct their times"
    )


def with_instruments(
    transforms: Transforms,
    network: SensorNetwork,
    instruments: Instruments,
    scale: np.ndarray,
    counts: np.ndarray,
) -> SensorNetwork:
    """Add each sensor's bias and noise to the table, in the transformed field's units."""
    grid = transforms.described(network.grid)
    units = {"units": None if grid.is_dataset else grid.fields[0].units}
    units["transform"] = transforms.summary()
    columns = {
        "bias": (instruments.bias.mean / scale, "mean of reading less field"),
        "noise": (np.sqrt(instruments.variance.mean) / scale, "standard deviation of the error"),
    }
    table = network.table.assign(
        {
            name: ("sensor", values, {"long_name": text} | {k: v for k, v in units.items() if v})
            for name, (values, text) in columns.items()
        }
        | {"n_readings": ("sensor", counts, {"long_name": "good readings in the calibration"})}
    )
    return replace(network, table=table)


def _joined(schedules: list[Schedule]) -> Schedule:
    """The schedules one after another, with a break before each."""
    return replace(
        schedules[0],
        intervals=np.concatenate([np.append(HORIZON + 1, s.intervals[1:]) for s in schedules]),
        phases=np.vstack([each.phases for each in schedules]),
        seasons=np.vstack([each.seasons for each in schedules]),
    )


def _is_unrelated(readings: np.ndarray, field: np.ndarray) -> bool:
    """Whether the anomalies fail a test of their signs, which faults and biases hardly sway."""
    both = ~np.isnan(readings - field)
    sensors = both.sum(axis=0) >= ENOUGH_STEPS
    if not sensors.any():
        return False
    anomalies = (np.where(both, each, np.nan)[:, sensors] for each in (readings, field))
    reading_signs, field_signs = (np.sign(each - np.nanmedian(each, axis=0)) for each in anomalies)
    agreement = np.nanmean(reading_signs * field_signs)
    return bool(agreement < _LEAST_SIGN_CORRELATION * np.nanmean(field_signs**2))


def _shares_only_slow_changes(readings: np.ndarray, field: np.ndarray) -> bool:
    """Noise hides the changes of a slow field, so only changes of a like size are judged."""
    changes = np.diff([readings, field], axis=1)
    of_readings, of_field = (changes[:, ~np.isnan(changes).any(axis=0)] ** 2).sum(axis=1)
    return bool(of_field > of_readings / 2) and _is_unrelated(*changes)


def plausible_range(
    basis: BasisContents,
    cells: np.ndarray,
    values: np.ndarray,
    sites: np.ndarray,
    spread: np.ndarray,
    piles: np.ndarray,
) -> np.ndarray:
    """Limits (2, sensor) wide enough for a season or a climate that training never saw.

    ``values`` (step, cell) are as in a `TrainingSeries`, and ``sites`` are the sensors' columns.
    """
    owners = basis.grid.owners(cells)
    low, high = in_own_units(basis, cells, np.array([values.min(axis=0), values.max(axis=0)]))
    for number in np.flatnonzero(piles):
        # A storm that has struck anywhere may strike here, and a gauge sees more than a cell.
        high[owners == number] = high[owners == number].max()
    spread = np.where(basis.transforms.applies[owners[sites]], 0, spread)
    margin = 2 * np.maximum((high - low)[sites], 3 * spread)
    return np.array([low[sites] - margin, high[sites] + margin])
