"""Classical estimators in numpy, and gridpp. All are tuned on the training period alone."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from records import Record
from scipy.interpolate import griddata
from scipy.spatial.distance import cdist

import xsdeim

EARTH_RADIUS_KM = 6371.0
N_FOLDS = 5


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return EARTH_RADIUS_KM * np.column_stack(unit)


class Anomalies:
    """A record about the harmonics of the day and the year that a model's climatology has."""

    def __init__(self, record: Record, model: xsdeim.Model) -> None:
        self.record, self._orders = record, model.summary["climatology"]
        self._waves, values = self._harmonics(record.train), record.matrix(record.train)
        self._values, weights = values, np.linalg.lstsq(self._waves, values, rcond=1e-3)[0]
        self.train, self.normal = (
            values - self._waves @ weights,
            self._harmonics(record.test) @ weights,
        )
        self.test = record.matrix(record.test) - self.normal
        self.latitude, self.longitude = record.positions(np.arange(len(record.cells))).values()
        self.points = on_sphere(self.latitude, self.longitude)

    def folds(self, columns: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The anomalies outside and inside each block of time, about the harmonics outside."""
        pairs, values = [], self._values[:, columns]
        for block in np.array_split(np.arange(len(values)), N_FOLDS):
            kept = np.delete(np.arange(len(values)), block)
            weights = np.linalg.lstsq(self._waves[kept], values[kept], rcond=1e-3)[0]
            anomalies = values - self._waves @ weights
            pairs.append((anomalies[kept], anomalies[block]))
        return pairs

    def _harmonics(self, field: xr.DataArray) -> np.ndarray:
        time = field.time.dt
        turns = {
            "day": time.hour / 24,
            "year": (time.dayofyear + time.hour / 24) / time.days_in_year,
        }
        waves = [
            wave(2 * np.pi * order * turns[cycle].values)
            for cycle, highest in self._orders.items()
            for order in range(1, highest + 1)
            for wave in (np.cos, np.sin)
        ]
        return np.column_stack([np.ones(len(field)), *waves])


class OptimalInterpolation:
    """The sample covariance times a Matérn taper, whose length and nugget are cross-validated."""

    def __init__(self, data: Anomalies, sites: np.ndarray) -> None:
        self._data, count = data, len(sites)
        columns = np.append(sites, data.record.random_columns(min(400, len(data.points)), seed=0))
        apart = cdist(data.points[columns], data.points[sites])
        folds = [(kept.T @ kept[:, :count] / len(kept), held) for kept, held in data.folds(columns)]

        def error(settings: tuple[float, float]) -> float:
            taper = _matern(apart / settings[0])
            gains = (_gain(sample * taper, count, settings[1]) for sample, _ in folds)
            return sum(
                ((held[:, :count] @ gain - held[:, count:]) ** 2).sum()
                for gain, (_, held) in zip(gains, folds, strict=True)
            )

        lengths = apart.max() * 2.0 ** np.arange(-5, 4)
        self._length, self._nugget = min(
            itertools.product(lengths, [1e-4, 1e-3, 1e-2, 1e-1]), key=error
        )

    def gain(self, sites: np.ndarray, noise: Any = 0) -> np.ndarray:
        data = self._data
        columns = np.append(sites, np.arange(len(data.points)))
        sample = (data.train.T @ data.train[:, sites])[columns] / len(data.train)
        taper = _matern(cdist(data.points[columns], data.points[sites]) / self._length)
        return _gain(sample * taper, len(sites), self._nugget, noise)

    def estimate(self, sites: np.ndarray) -> np.ndarray:
        return self._data.normal + self._data.test[:, sites] @ self.gain(sites)


def tuned_gridpp(data: Anomalies, sites: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From anomalies (step, cell), those that gridpp rebuilds from the sites.

    It works on anomalies in units of each cell's spread, with the structure function, its length
    and the noise ratio that do best on 12 training steps.
    """
    import gridpp

    spread = data.train.std(axis=0)
    longitude = (data.longitude.astype(float) + 180) % 360 - 180

    def points(columns: Any) -> Any:
        return gridpp.Points(data.latitude[columns].astype(float), longitude[columns])

    def run(
        anomalies: np.ndarray, targets: np.ndarray, kind: Any, length: float, ratio: float
    ) -> np.ndarray:
        where, stations, structure = points(targets), points(sites), kind(1000 * length)
        nothing, ratios = np.zeros(len(targets)), np.full(len(sites), ratio)
        fields = [
            gridpp.optimal_interpolation(
                where, nothing, stations, step, ratios, 0 * ratios, structure, 50
            )
            for step in anomalies[:, sites] / spread[sites]
        ]
        return np.array(fields) * spread[targets]

    probes = data.record.random_columns(min(100, len(spread)), seed=0)
    sample = data.train[np.linspace(0, len(data.train) - 1, 12).astype(int)]
    lengths = np.ptp(data.points, axis=0).max() * 2.0 ** np.arange(-6, 1)
    options = itertools.product(
        [gridpp.BarnesStructure, gridpp.SoarStructure], lengths, [0.003, 0.03, 0.3]
    )
    best = min(
        options, key=lambda each: ((run(sample, probes, *each) - sample[:, probes]) ** 2).sum()
    )
    return lambda anomalies: run(anomalies, np.arange(len(spread)), *best)


def eof_filling(train: np.ndarray, gappy: np.ndarray, counts: list[int]) -> list[np.ndarray]:
    """DINEOF's iteration on both records together, for each number of modes in turn."""
    mean, hidden = train.mean(axis=0), np.isnan(gappy)
    known, filled, results = train - mean, np.nan_to_num(gappy - mean), []
    gram = np.zeros((len(train) + len(gappy),) * 2)
    gram[: len(train), : len(train)] = known @ known.T
    for count in counts:
        for _ in range(30):
            gram[len(train) :] = np.hstack([filled @ known.T, filled @ filled.T])
            series = np.linalg.eigh(gram)[1][:, -count:]
            modes = series[: len(train)].T @ known + series[len(train) :].T @ filled
            change = hidden * (series[len(train) :] @ modes - filled)
            filled = filled + change
            if np.linalg.norm(change) < 2e-3 * np.linalg.norm(filled):
                break
        results.append(filled + mean)
    return results


def linear_filling(data: Anomalies, gappy: np.ndarray) -> np.ndarray:
    """Each step's anomalies, linear between its pixels and from the nearest beyond them."""
    places, filled = np.column_stack([data.latitude, data.longitude]), gappy - data.normal
    for step in filled:
        seen = ~np.isnan(step)
        for method in ("linear", "nearest"):
            wanted = np.isnan(step)
            step[wanted] = griddata(places[seen], step[seen], places[wanted], method)
    return filled + data.normal


def lagged_regression(data: Anomalies, sites: np.ndarray, lead: int) -> np.ndarray:
    """The test steps, each from the readings ``lead`` and more steps before. Ridge and lags are
    chosen on the last fifth of the training period.
    """
    readings, n_train = np.vstack([data.train, data.test])[:, sites], len(data.train)

    def predict(n_lags: int, ridge: float, stop: int, rows: slice) -> np.ndarray:
        features = np.hstack([np.roll(readings, lead + lag, axis=0) for lag in range(n_lags)])
        past, targets = features[lead + n_lags : stop], data.train[lead + n_lags : stop]
        normal = past.T @ past + ridge * len(past) * past.var() * np.eye(past.shape[1])
        return features[rows] @ np.linalg.solve(normal, past.T @ targets)

    cut = int(0.8 * n_train)
    best = min(
        itertools.product([1, 2, 3, 6, 12], [1e-3, 1e-2, 0.1, 1, 10]),
        key=lambda each: ((predict(*each, cut, slice(cut, n_train)) - data.train[cut:]) ** 2).sum(),
    )
    return data.normal + predict(*best, n_train, slice(n_train, None))


def _matern(distance: np.ndarray) -> np.ndarray:
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def _gain(covariance: np.ndarray, count: int, nugget: float, noise: Any = 0) -> np.ndarray:
    among, towards = covariance[:count], covariance[count:]
    return np.linalg.solve(among + np.diag(nugget * np.diag(among) + noise + 1e-12), towards.T)
