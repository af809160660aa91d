"""Turn the ragged record of a network into a whole one, from which patterns can be learnt.

Values are (step, station), with NaN for gaps.
"""

from dataclasses import replace

import numpy as np

from xsdeim.numerics.climatology import fit_harmonics, harmonics
from xsdeim.numerics.piles import by_amount, floor_of
from xsdeim.numerics.terrain.sources import Sources

# Normals and departures are fitted in turns, so many times.
_ROUNDS = 8
# A neighbour's weight falls as the square of its distance, from this share of the spacing on.
_NEAREST = 0.3
# Where no neighbour reports, the whole network stands in with this weight.
_OF_THE_NETWORK = 1e-4
# In readings: a station's cycle is drawn towards its neighbours' by this ridge.
_CYCLE_RIDGE = 2.0
# A value is a fault if it misses its neighbours by this many times the typical miss.
_GROSS = 12
# So many neighbours count.
_NEIGHBOURS = 48


def fill_gaps(
    values: np.ndarray, stations: Sources, seasons: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A gap gets its expected value plus noise, without which it would seem easy to predict."""
    expected, is_gap = expected_values(values, stations, seasons), np.isnan(values)
    squares = np.where(is_gap, 0, values - expected) ** 2
    # The network's mean counts as one more reading of each station.
    variance = (squares.sum(axis=0) + squares[~is_gap].mean()) / ((~is_gap).sum(axis=0) + 1)
    noise, floor = np.sqrt(variance) * rng.standard_normal(values.shape), floor_of(values)
    return np.where(is_gap, np.maximum(expected + by_amount(noise, expected, floor), floor), values)


def gross_errors(values: np.ndarray, stations: Sources, seasons: np.ndarray) -> np.ndarray:
    """Marks the values that are far from their neighbours', and beyond all the network's others."""
    misses = np.abs(values - expected_values(values, stations, seasons))
    # A large river misses its neighbours by more than a brook does.
    usual = np.nanquantile(misses, 0.9)
    own = np.nanquantile(np.where(np.isnan(misses).all(axis=0), usual, misses), 0.9, axis=0)
    is_odd = misses > _GROSS * np.maximum(own, usual)
    low, high = np.quantile(values[~is_odd & ~np.isnan(values)], [0, 1])
    # Amounts such as rain have a floor, and real peaks of any size.
    has_floor = np.isfinite(floor_of(values[~is_odd]))
    return is_odd & ((values < low) | ((values > high) & (not has_floor)))


def expected_values(values: np.ndarray, stations: Sources, seasons: np.ndarray) -> np.ndarray:
    """Each station's normal, plus the weighted mean of its neighbours' departures from theirs.

    Normals and departures are fitted in turns, so that stations which reported in different years
    are comparable. A station that never reported gets the normal that is kriged from the others.
    """
    present, design = ~np.isnan(values), harmonics(seasons, [1] * seasons.shape[1])
    neighbours, has_any = _neighbour_weights(stations), present.any(axis=0)
    total = present @ neighbours.T + _OF_THE_NETWORK
    # The tiny diagonal serves a station that never reported.
    grams = np.einsum("ts,ta,tb->sab", present, design, design) + 1e-9 * np.eye(design.shape[1])
    normals = np.broadcast_to(np.nanmean(values), values.shape)
    for _ in range(_ROUNDS):
        departures = np.where(present, values - normals, 0)
        overall = departures.sum(axis=1) / np.maximum(present.sum(axis=1), 1)
        weather = (departures @ neighbours.T + _OF_THE_NETWORK * overall[:, None]) / total
        own = np.where(present, values - weather, 0).T @ design
        # Half steps, since two neighbours would otherwise swap their errors for ever.
        normals = (
            normals + design @ fit_harmonics(grams, own[..., None], _CYCLE_RIDGE)[..., 0].T
        ) / 2
    expected = normals + weather
    if not has_any.all():
        known = np.where(present, values, expected)[:, has_any]
        expected[:, ~has_any] = _kriged(known, stations, has_any)
    return expected


def _neighbour_weights(stations: Sources) -> np.ndarray:
    """Inverse distance weights (station, station), as a sparse matrix without a diagonal."""
    from scipy.sparse import csr_array

    rows = np.arange(len(stations))
    members = stations.nearest(rows, _NEIGHBOURS)
    apart = np.linalg.norm(stations.places[members, :-1] - stations.places[:, None, :-1], axis=-1)
    weights = (members != rows[:, None]) / (_NEAREST + apart / stations.spacing) ** 2
    starts = np.arange(0, members.size + 1, members.shape[1])
    return csr_array((weights.ravel(), members.ravel(), starts), (len(rows), len(rows)))


def _kriged(values: np.ndarray, stations: Sources, is_known: np.ndarray) -> np.ndarray:
    """The values (step, other station) from those of the known ones."""
    known, wanted = replace(stations, places=stations.places[is_known]), stations.places[~is_known]
    matrix = known.weights(known.tune(lambda rows: values[:, rows]), wanted)[0]
    rates = values[:, known.lapse[0]] @ known.lapse[1]
    return values @ matrix.T + np.outer(rates, wanted[:, -1] - matrix @ known.places[:, -1])
