"""Train reservoirs: the published recipe, and the self-tuning blend.

The blend fits several ridge regressions (experts), each on its own columns of one feature
matrix, and averages them by held-out error. The average is again one readout.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xsdeim.messages import warn
from xsdeim.numerics.memory import check_memory
from xsdeim.numerics.ridge import N_FOLDS, RIDGES, Readout, RidgeRegression, blend_weights
from xsdeim.numerics.rnn.interface import Trained, TrainingSet, half_whitening
from xsdeim.numerics.rnn.reservoir import Neurons, ReservoirRnn, random_recurrence
from xsdeim.numerics.rnn.settings import Reservoir
from xsdeim.numerics.sizes import HELD_VALUES

# Open settings are chosen among these, with so many neurons on so many steps.
_SEARCH = {"leak": (0.4, 0.8), "input_scale": (0.08, 0.2, 0.6), "spectral_radius": (0.4, 0.8)}
_SEARCH_SIZE = 100
_SEARCH_STEPS = 4000
# The readout also sees moving averages of the readings.
_AVERAGE_RATES = (0.5, 0.2, 0.05)
# The recurrent matrix is sparse: by default so, and in the paper with this density.
_CONNECTIONS_PER_UNIT = 10
_PUBLISHED_DENSITY = 0.1


@dataclass(frozen=True)
class _Expert:
    name: str
    columns: np.ndarray
    ridges: np.ndarray = field(default_factory=lambda: RIDGES)
    settings: dict[str, Any] = field(default_factory=dict)


def default_size(n_steps: int) -> int:
    return int(np.clip(n_steps // 12, _SEARCH_SIZE, 800))


def check(settings: Reservoir) -> None:
    needed = 8 * (settings.size or 0) ** 2 * (N_FOLDS * settings.n_reservoirs + 8)
    check_memory(f"Reservoir(size={settings.size})", needed, "Choose a smaller size.")


def train_reservoir(training: TrainingSet, settings: Reservoir) -> Trained:
    rng = np.random.default_rng([training.seed, 1])
    if settings.published:
        return _train_published(training, settings, rng)
    size = settings.size or default_size(len(training.targets))
    chosen = _choose(training, settings, rng) if settings.n_reservoirs else []
    groups = [_draw(training, size, [each], rng)[0] for each in chosen]
    rnn, layout = _rnn(training, groups, _AVERAGE_RATES * settings.moving_averages)

    experts = [_Expert("linear", layout["readings"])]
    if len(layout["calendar"]):
        experts.append(_Expert("calendar", _join(layout, "current", "calendar")))
    if settings.moving_averages:
        columns = _join(layout, "current", "calendar", "seasonal", "averages")
        experts.append(_Expert("moving averages", columns))
    experts += _reservoir_experts(layout, chosen, size, settings)
    return _blend(training, rnn, experts)


def _train_published(
    training: TrainingSet, settings: Reservoir, rng: np.random.Generator
) -> Trained:
    if settings.n_reservoirs != 1:
        warn(
            f"The published recipe trains one reservoir, so n_reservoirs={settings.n_reservoirs} "
            "has no effect. Pass n_reservoirs=1, or published=False."
        )
    size, n_sensors = settings.size or 0, training.readings.shape[1]
    neurons = Neurons.of(
        random_recurrence(size, _PUBLISHED_DENSITY, rng) * settings.spectral_radius,
        rng.uniform(-0.5, 0.5, (n_sensors, size)) * np.asarray(settings.input_scale),
        rng.uniform(-0.5, 0.5, size),
        settings.leak,
    )
    # The recipe takes readings in their own units.
    rnn = ReservoirRnn(neurons, np.diag(1 / training.scale), np.empty(0), published=True)
    columns = 2 * n_sensors + training.timeline.calendar.shape[1] + np.arange(size)
    described = {name: getattr(settings, name) for name in ("size", *_SEARCH)}
    expert = _Expert("reservoir", columns, np.array([settings.ridge]), described)
    return _blend(training, rnn, [expert])


def _choose(
    training: TrainingSet, settings: Reservoir, rng: np.random.Generator
) -> list[dict[str, float]]:
    """The settings of each reservoir to train."""
    ranked = _search(training, settings, rng)
    # If the settings run out, they repeat with other random weights.
    return list(itertools.islice(itertools.cycle(ranked), settings.n_reservoirs))


def _search(
    training: TrainingSet, settings: Reservoir, rng: np.random.Generator
) -> list[dict[str, float]]:
    """Rank the settings left open, using small reservoirs on the end of the record."""
    options = [
        values if getattr(settings, name) is None else (getattr(settings, name),)
        for name, values in _SEARCH.items()
    ]
    candidates = [dict(zip(_SEARCH, values, strict=True)) for values in itertools.product(*options)]
    if len(candidates) == 1:
        return candidates
    size = min(_SEARCH_SIZE, settings.size or _SEARCH_SIZE)
    rnn, layout = _rnn(training, _draw(training, size, candidates, rng), ())
    experts = _reservoir_experts(layout, candidates, size, settings)
    first = max(0, len(training.targets) - _SEARCH_STEPS)
    fits = _regress(training.targets[first:], _features(training, rnn, first), experts, True)
    errors = [readout.held_out_error for _, readout in fits]
    return [candidates[index] for index in np.argsort(errors, kind="stable")]


def _draw(
    training: TrainingSet, size: int, variants: Sequence[dict[str, float]], rng: np.random.Generator
) -> list[Neurons]:
    """Reservoirs that share their random weights, so that only their settings differ."""
    n_inputs = training.readings.shape[1] + 2 * training.timeline.n_cycles
    recurrent = random_recurrence(size, _CONNECTIONS_PER_UNIT / size, rng)
    input_weights = rng.uniform(-1, 1, (n_inputs, size)) * np.sqrt(3 / n_inputs)
    bias = rng.uniform(-0.5, 0.5, size)
    return [
        Neurons.of(
            recurrent * v["spectral_radius"], input_weights * v["input_scale"], bias, v["leak"]
        )
        for v in variants
    ]


def _rnn(
    training: TrainingSet, reservoirs: list[Neurons], rates: Sequence[float]
) -> tuple[ReservoirRnn, dict[str, np.ndarray]]:
    """An untrained RNN, and the feature columns of each kind."""
    n_sensors, n_waves = training.readings.shape[1], 2 * training.timeline.n_cycles
    n_averages = n_sensors * len(rates)
    averages = Neurons.of(
        (n_averages, n_averages),
        np.tile(np.eye(n_sensors + n_waves, n_sensors), len(rates)),
        np.zeros(n_averages),
        np.repeat(rates, n_sensors),
        n_linear=n_averages,
    )
    widths = {
        "readings": n_sensors,
        "current": n_sensors,
        "calendar": training.timeline.calendar.shape[1],
        "seasonal": n_sensors * n_waves,
        "averages": n_averages,
        "reservoirs": sum(len(group.bias) for group in reservoirs),
    }
    bounds = np.cumsum(list(widths.values()))
    layout = dict(zip(widths, np.split(np.arange(bounds[-1]), bounds[:-1]), strict=True))
    whitening = half_whitening(training.readings[training.timeline.rows])
    neurons = Neurons.side_by_side([averages, *reservoirs])
    return ReservoirRnn(neurons, whitening, np.empty(0)), layout


def _join(layout: dict[str, np.ndarray], *kinds: str) -> np.ndarray:
    return np.concatenate([layout[kind] for kind in kinds])


def _reservoir_experts(
    layout: dict[str, np.ndarray], variants: list[dict[str, float]], size: int, settings: Reservoir
) -> list[_Expert]:
    ridges = RIDGES if settings.ridge is None else np.array([settings.ridge])
    return [
        _Expert("reservoir", np.append(layout["current"], own), ridges, {"size": size, **variant})
        for variant, own in zip(variants, layout["reservoirs"].reshape(-1, size), strict=True)
    ]


def _features(
    training: TrainingSet, rnn: ReservoirRnn, first: int = 0
) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of features for the targets from ``first`` on, each with its first row."""
    timeline = training.timeline
    start = timeline.rows[first]
    rows = timeline.rows[first:] - start
    restarts = np.append(True, timeline.restarts[start + 1 :])
    for steps, features, _ in rnn.feature_blocks(
        training.readings[start:], timeline.calendar[start:], restarts, np.zeros(rnn.state_size)
    ):
        low, high = np.searchsorted(rows, [steps.start, steps.stop])
        yield int(low), _select(features, rows[low:high] - steps.start, axis=0)


def _select(features: np.ndarray, indices: np.ndarray, axis: int) -> np.ndarray:
    """``np.take``, which copies nothing if the indices are consecutive."""
    if len(indices) and (np.diff(indices) == 1).all():
        return features[*[slice(None)] * axis, indices[0] : indices[-1] + 1]
    return features.take(indices, axis=axis)


def _regress(
    targets: np.ndarray,
    blocks: Iterable[tuple[int, np.ndarray]],
    experts: list[_Expert],
    intercept: bool,
) -> list[tuple[RidgeRegression, Readout]]:
    regressions = [RidgeRegression(targets, len(expert.columns), intercept) for expert in experts]
    for start, features in blocks:
        for regression, expert in zip(regressions, experts, strict=True):
            regression.add(start, _select(features, expert.columns, axis=1))
    return [
        (regression, regression.solve(expert.ridges))
        for regression, expert in zip(regressions, experts, strict=True)
    ]


def _blend(training: TrainingSet, rnn: ReservoirRnn, experts: list[_Expert]) -> Trained:
    targets = training.targets
    # On a long record the neurons run twice, so that their states need not be kept.
    small = len(targets) * rnn.state_size <= HELD_VALUES
    cached = list(_features(training, rnn)) if small else None
    blocks: Iterable[tuple[int, np.ndarray]] = cached or _features(training, rnn)
    if training.mirrored is not None:
        mirror = replace(training, readings=training.mirrored)
        blocks = itertools.chain(blocks, _features(mirror, rnn))
    fits = _regress(targets, blocks, experts, not rnn.published)
    held_out = np.empty((len(experts), *targets.shape))
    for start, features in cached or _features(training, rnn):
        for own, expert, (regression, readout) in zip(held_out, experts, fits, strict=True):
            columns = _select(features, expert.columns, axis=1)
            own[start : start + len(columns)] = regression.predict_held_out(readout, start, columns)

    shares = blend_weights([own - targets for own in held_out])
    weights = np.zeros((1 + features.shape[1], targets.shape[1]))
    choices = []
    for share, expert, (_, readout) in zip(shares, experts, fits, strict=True):
        weights[np.append(0, expert.columns + 1)] += share * readout.weights
        described = {"name": expert.name, "share": float(share), "ridge": readout.ridge}
        choices.append(described | expert.settings)
    blended = np.tensordot(shares, held_out, 1)
    return Trained(replace(rnn, readout=weights), blended, {"experts": choices})
