"""Networks for a purpose, and networks that change in service.

    python examples/benchmarks/design.py FOLDER [--only indices curves impacts additions]

With --validation, the test periods are left out, and the last fifth of the rest stands in.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from accuracy import PLACED
from records import Record, Rows, load_records, parser_with_folder, print_chosen
from terrain import rms

import xsdeim

N_DRAWS = 5


@dataclass(frozen=True)
class Case:
    """So many sensors, the ``fixed`` ones included, are to tell the mean under the ``mask``."""

    name: str
    record: Record
    mask: xr.DataArray
    n_sensors: int
    noise: float
    fixed: Any = None

    @cached_property
    def basis(self) -> xsdeim.Basis:
        return self.record.train.sdeim.pod(min(100, len(self.record.train) - 1))

    def place(self, **options: Any) -> xr.Dataset:
        return self.basis.place_sensors(
            self.n_sensors, fixed=self.fixed, noise=self.noise, **options
        )

    def fit(self, sites: Any) -> xsdeim.Model:
        return self.record.fit(basis=self.basis, sensors=sites, noise=self.noise)

    def greedy(self) -> dict[Any, np.ndarray]:
        """One by one, the cell that most lowers the index's variance in the sample covariance."""
        record, train = self.record, self.record.train
        model = self.fit(self.place() if self.fixed is None else self.fixed)
        anomalies = record.matrix(train - model.climatology(train.time)) / np.sqrt(len(train))
        weights = record.matrix(self.mask.broadcast_like(train[:1]))[0]
        chosen = [] if self.fixed is None else list(record.columns_of(model))
        for number in range(self.n_sensors):
            if number == len(chosen):
                variances = (anomalies**2).sum(axis=0) + self.noise**2
                gains = (anomalies @ weights @ anomalies) ** 2 / variances
                gains[chosen] = 0
                chosen.append(gains.argmax())
            seen = anomalies[:, chosen[number]]
            total = seen @ seen + self.noise**2
            anomalies -= np.outer(seen, seen @ anomalies) / (total + self.noise * np.sqrt(total))
        return record.positions(np.array(chosen))

    def errors(self, model: xsdeim.Model, without: Any = None) -> tuple[float, float]:
        """The test RMSE of the index and of the field, with noisy readings."""
        test, exact = self.record.test, model.observe(self.record.test)
        noise = np.random.default_rng(0).normal(0, self.noise, (N_DRAWS, *exact.shape))
        readings = exact.expand_dims(draw=N_DRAWS) + noise
        misses = model.reconstruct(readings.where(readings.sensor != without)) - test
        return rms(misses.where(self.mask).mean(test.dims[1:]).values), rms(misses.values)


def box(record: Record, south: float, north: float, west: float, east: float) -> xr.DataArray:
    lat, lon = (record.train[dim] for dim in record.train.dims[1:])
    return (south <= lat) & (lat <= north) & ((lon - west) % 360 <= east - west)


def cases(arguments: argparse.Namespace) -> Iterator[Case]:
    """The moorings are the 20 of TAO with the longest records."""
    names = ["ERSST", "NCEP pressure", "ERA5", "A1B", "E-OBS"]
    sst, pressure, era5, a1b, eobs = load_records(arguments, names)
    pacific = {"lat": slice(-20, 20), "lon": slice(120, 290)}
    sst = Record(sst.name, sst.train.sel(pacific), sst.test.sel(pacific))
    tao = xr.load_dataset(arguments.folder / "stations_tao_daily.nc").sst
    tao = tao.isel(station=np.argsort(-tao.count("time").values, kind="stable")[:20])
    moorings = {name: tao[name].values for name in ("station", "lat", "lon")}
    yield Case("Niño 3.4, K", sst, box(sst, -5, 5, 190, 240), 25, 0.3, moorings)
    yield Case("British Isles, Pa", pressure, box(pressure, 50, 60, -10, 0), 3, 100.0)
    yield Case("Wales in ERA5, K", era5, box(era5, 51.5, 53.25, -5, -3), 4, 0.2)
    yield Case("Great Plains in A1B, K", a1b, box(a1b, 33, 48, 253, 265), 4, 0.1)
    yield Case("Portugal in E-OBS, K", eobs, box(eobs, 37, 42, -9.5, -7), 3, 0.3)


def indices(arguments: argparse.Namespace) -> Rows:
    yield ["Index", "Sensors", "For the field", "Greedy search", "`target=`", "`expected_error`"]
    for case in cases(arguments):
        sites = case.place(target=case.mask)
        found = [case.errors(case.fit(each))[0] for each in (case.place(), case.greedy(), sites)]
        found.append(float(sites.expected_error[-1]))
        yield [case.name, case.n_sensors, *(f"{each:.3g}" for each in found)]


def curves(arguments: argparse.Namespace) -> Rows:
    yield ["Record", "Sensors", "Test RMSE", "`expected_error`", "Ratio"]
    for record in load_records(arguments, PLACED):
        for count in PLACED[record.name]:
            basis = record.fit(n_sensors=count).basis
            sites = basis.place_sensors(count)
            model = record.fit(basis=basis, sensors=sites)
            actual = rms((model.reconstruct(model.observe(record.test)) - record.test).values)
            expected = float(sites.expected_error[-1])
            yield [
                record.name,
                count,
                f"{actual:.3g}",
                f"{expected:.3g}",
                f"{expected / actual:.2f}",
            ]


def impacts(arguments: argparse.Namespace) -> Rows:
    """`Model.impact` against the rise in the test error when each mooring is withheld."""
    yield ["Error of", "Correlation", "Sum of the impacts", "Sum of the rises"]
    case = next(cases(arguments))
    model = case.fit(case.fixed)
    labels = model.sensors.sensor.values
    rises = np.subtract([case.errors(model, label) for label in labels], case.errors(model))
    for name, target, own in zip(
        ("Niño 3.4", "The field"), (case.mask, None), rises.T, strict=True
    ):
        said = model.impact(target).impact.values
        yield [name, f"{np.corrcoef(said, own)[0, 1]:.2f}", f"{said.sum():.3f}", f"{own.sum():.3f}"]


def additions(arguments: argparse.Namespace) -> Rows:
    """Ten random stations join ten others. Real ones have biases and noise, and a short history."""
    yield ["Record", "Stations", "The first 10", "10 added", "All 20 fitted"]
    for record in load_records(arguments, ["ERA5", "NCEP air"]):
        sites = record.positions(record.random_columns(20)) | {"station": np.arange(100, 120)}
        first = {name: own[:10] for name, own in sites.items()}
        small, whole = record.fit(sensors=first), record.fit(sensors=sites)
        exact = whole.observe(xr.concat([record.train, record.test], "time"))
        rng, spread = np.random.default_rng(0), float(np.sqrt(record.train.var("time").mean()))
        real = exact + spread * (rng.normal(0, 0.5, 20) + rng.normal(0, 0.1, exact.shape))
        n_training = len(record.train)
        history, recent = real[:n_training].copy(), slice(n_training * 3 // 4, n_training)
        history[: recent.start, 10:] = np.nan
        calibrated = record.fit(readings=history[:, :10])
        for name, readings, models in [
            ("exact, as sites", exact, (small, small.add_sensors(sites), whole)),
            ("exact, as readings", exact, (small, small.add_sensors(exact[recent]), whole)),
            (
                "real",
                real,
                (calibrated, calibrated.add_sensors(real[recent]), record.fit(readings=history)),
            ),
        ]:
            errors = (record.error(each.reconstruct(readings[n_training:])) for each in models)
            yield [record.name, name, *errors]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print_chosen(parser_with_folder(__doc__), indices, curves, impacts, additions)
