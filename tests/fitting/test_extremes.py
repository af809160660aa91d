"""Floods and smoke are no faults, and skewed amounts are pointed to a transform."""

import warnings

import numpy as np
import pytest
from synthetic import QUICK, network, waves

AMOUNTS = np.exp(0.6 * (network(8, 120) - 10)) * np.array([600, 300, 20, 8, 50, 40, 40, 250])


def fitted(record, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = record.sdeim.fit(estimator=QUICK, **options)
    return model, [str(each.message) for each in caught]


def test_a_shared_flood_and_a_local_peak_stay_and_codes_go():
    record = AMOUNTS.copy()
    record[60] *= 12
    record[90, 0] *= 15
    model, said = fitted(record, transform="log")
    assert not said
    np.testing.assert_allclose(model.basis.mean, np.log(record).mean("time"), atol=1e-3)
    record[20, 3], record[30, 2] = -999, -500
    assert "Leaving 2 impossible" in fitted(record, transform="log")[1][0]


def test_a_later_peak_is_judged_in_the_logarithm():
    model, peak = fitted(AMOUNTS, transform="log")[0], AMOUNTS[:3].copy()
    peak[1, 2], peak[2, 4] = 8 * AMOUNTS[:, 2].max(), 9999
    with pytest.warns(UserWarning, match="far outside|left out 1 of"):
        rebuilt = model.reconstruct(peak)
    np.testing.assert_allclose(rebuilt[1, 2], peak[1, 2], rtol=0.01)
    assert rebuilt[2, 4] < 1000


def test_without_screening_only_fill_codes_leave_the_record_and_the_history():
    record = network(8, 60)
    record[5, 1], record[9, 2] = 60, -999
    assert "Leaving 2 impossible" in fitted(record)[1][0]
    model, said = fitted(record, screen=False)
    assert "Leaving 1 impossible" in said[0]
    assert model.basis.mean[1] == pytest.approx(record[:, 1].mean())

    field = waves(60)
    history = (
        field[:, 2, 2:7:2].stack(station=["lon"], create_index=False)
        + 0.1 * record.values[:, 3:6]
        - 1
    )
    history = history.assign_coords(station=[*"abc"], lat=("station", [30.5] * 3))
    history[5, 0], history[9, 1] = 80, -999
    counts = [
        fitted(field, readings=history, screen=each)[0].sensors.n_readings for each in (True, False)
    ]
    assert counts[0][0] < 60
    assert counts[1].values.tolist() == [60, 59, 60]


def test_a_skewed_amount_without_a_transform_gets_one_warning():
    (said,) = fitted(AMOUNTS, screen=False)[1]
    assert "positive and skewed" in said
    assert not fitted(AMOUNTS - AMOUNTS.mean("time"), screen=False)[1]
    assert not fitted(network(8, 120))[1]
