"""Features used together: points beside an RNN, gaps in station records, and a warming record.

python examples/benchmarks/together.py FOLDER [--only chaos gaps warming]
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from records import Rows, parser_with_folder, print_chosen

import xsdeim

NETWORKS = {
    "GSOD, degF": ("stations_gsod_namerica_daily.nc", "tas", slice(None)),
    "Croatia, K": ("stations_tas_croatia_daily.nc", "tas", slice(None)),
    "Colorado, K": ("stations_colorado_monthly.nc", "tasmax", slice("1961", "1990")),
}


def scores(model: xsdeim.Model, truth: xr.DataArray, **observations: Any) -> str:
    """The RMSE where the truth is known, and the coverage away from perfect observations."""
    miss, error = model.reconstruct(**observations) - truth, model.standard_error(**observations)
    counted = miss.notnull() & (error > 1e-3 * error.mean())
    coverage = float((abs(miss) <= 1.645 * error).where(counted).mean())
    return f"{float(np.sqrt((miss**2).mean())):.3g} ({coverage:.0%})"


def chaos(_: argparse.Namespace) -> Rows:
    yield ["System", "Sensors alone", "`causal=False`", "3 exact points", "Both", "3 noisy points"]
    for name, field, n_modes, n_sensors in (
        ("Kuramoto-Sivashinsky", xsdeim.systems.kuramoto_sivashinsky(4200), 15, 8),
        ("Lorenz-96", xsdeim.systems.lorenz96(4200), 30, 10),
    ):
        model, truth = field[:4000].sdeim.fit(n_modes, n_sensors, progress=False), field[4000:]
        rng, space = np.random.default_rng(0), truth.dims[1]
        cells = rng.integers(0, truth.shape[1], (len(truth), 3))
        values = np.take_along_axis(truth.values, cells, 1).ravel()
        where = {"time": np.repeat(truth.time.values, 3), space: truth[space].values[cells].ravel()}
        exact = pd.DataFrame(where | {"value": values})
        noisy = exact.assign(value=values + rng.normal(0, 0.3, len(values)), noise=0.3)
        sensors = {"readings": model.observe(truth), "state": model.warm_state}
        options = ((None, True), (None, False), (exact, True), (exact, False), (noisy, True))
        yield [name, *(scores(model, truth, points=p, causal=c, **sensors) for p, c in options)]


def regressed(train: np.ndarray, gappy: np.ndarray, ridge: float) -> np.ndarray:
    """Gaps filled by ridge regression on the other stations, iterated in the training period."""

    def fill(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        filled = rows.copy()
        for row, out in zip(filled, np.isnan(rows), strict=True):
            row[out] = covariance[out][:, ~out] @ np.linalg.solve(
                covariance[~out][:, ~out], row[~out]
            )
        return filled

    mean = np.nanmean(train, axis=0)
    past = np.nan_to_num(train - mean)
    for _ in range(5):
        covariance = past.T @ past / len(past) + ridge * past.var() * np.eye(len(mean))
        past = fill(train - mean, covariance)
    return mean + fill(gappy - mean, covariance)


def gaps(arguments: argparse.Namespace) -> Rows:
    yield ["Network", "Stations", "Regression", "xsdeim", "`causal=False`"]
    for name, (file, variable, period) in NETWORKS.items():
        record = xr.load_dataset(arguments.folder / file)[variable].sel(time=period)
        record = record.transpose("time", "station").astype(float)
        record = record[: int(0.8 * len(record))] if arguments.validation else record
        n_train = int(0.8 * len(record))
        record = record[:, record[:n_train].notnull().mean("time") > 0.6]
        train, test = record[:n_train], record[n_train:]
        is_hidden = np.random.default_rng(0).random(test.shape) < 0.1
        gappy, hidden = test.where(~is_hidden), test.where(is_hidden)
        misses = (
            regressed(train.values, gappy.values, r) - hidden for r in np.logspace(-3.5, -1, 6)
        )
        best = min(float(np.sqrt((miss**2).mean())) for miss in misses)
        model = train.sdeim.fit(sensors={"station": train.station.values}, progress=False)
        ours = (scores(model, hidden, readings=gappy, causal=each) for each in (True, False))
        yield [name, train.sizes["station"], f"{best:.3g}", *ours]


def warming(arguments: argparse.Namespace) -> Rows:
    yield ["Azores", "Climatology", "xsdeim"]
    sst = xr.load_dataset(arguments.folder / "ostia_sst_azores_daily.nc")["sst"]
    last, end = (2005, "2011") if arguments.validation else (2011, None)
    train, test = sst.sel(time=slice(str(last))), sst.sel(time=slice(str(last + 1), end))
    model = train.sdeim.fit(n_sensors=5, progress=False)
    readings, dates = model.observe(test), test.time.dt
    is_out = (dates.year % 2 == 1) & (dates.month >= 3)
    fields = model.climatology(test.time), model.reconstruct(readings.where(~is_out))
    biases = (float((each - test).where(is_out & (dates.month >= 6)).mean()) for each in fields)
    yield ["Bias from June on in outages, K", *(f"{bias:.2f}" for bias in biases)]
    means, truth = (each.resample(time="MS").mean() for each in (model.sample(readings, 100), test))
    low, high = means.quantile([0.05, 0.95], "sample")
    covered = ((low <= truth) & (truth <= high)).where(high - low > 1e-3)
    yield ["Coverage of monthly means", "", 100 * float(covered.mean())]


if __name__ == "__main__":
    print_chosen(parser_with_folder(__doc__), chaos, gaps, warming)
