"""Quantiles and probabilities agree with scipy, with samples, and with the truth."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm
from synthetic import QUICK, rain, random_points, split, weather


@pytest.fixture(scope="module")
def gaussian():
    train, test = split(weather(300)[0])
    model = train.sdeim.fit(n_sensors=10, noise=0.1, estimator=QUICK)
    return model, model.observe(test), test


@pytest.fixture(scope="module")
def wet():
    train, test = split(rain())
    model = train.sdeim.fit(n_sensors=10, transform="sqrt", estimator=QUICK)
    return model, model.observe(test), test


def test_without_a_transform_they_are_those_of_a_normal_distribution(gaussian):
    model, readings, _ = gaussian
    law = norm(model.reconstruct(readings), model.standard_error(readings))
    np.testing.assert_allclose(model.quantile(readings, q=0.1), law.ppf(0.1))
    for options, expected in [
        ({"above": 288.5}, law.sf(288.5)),
        ({"below": 288.5}, law.cdf(288.5)),
        ({"above": 287, "below": 289}, law.cdf(289) - law.cdf(287)),
        ({"above": xr.DataArray(15.35, attrs={"units": "degC"})}, law.sf(288.5)),
    ]:
        np.testing.assert_allclose(model.probability(readings, **options), expected, atol=1e-9)


@pytest.mark.parametrize(("case", "threshold"), [("gaussian", 288.5), ("wet", 0), ("wet", 2)])
@pytest.mark.parametrize("with_more", [False, True])
def test_they_are_those_of_the_samples(request, case, threshold, with_more):
    model, readings, truth = request.getfixturevalue(case)
    towns = {"station": ["A", "B", "C"], "lat": [0.3, 2.5, -4.1], "lon": [1.5, 7.2, 12.6]}
    more = {"at": towns, "points": random_points(truth[:3], 5), "causal": False, "screen": False}
    options = {"readings": readings[:3], **(more if with_more else {})}
    samples = model.sample(n_samples=2000, **options)
    chance = model.probability(above=threshold, **options)
    assert abs((samples > threshold).mean("sample") - chance).max() < 0.07
    assert (samples > model.quantile(q=0.8, **options) + 1e-9).mean("sample").max() < 0.27
    assert (samples >= model.quantile(q=0.8, **options) - 1e-9).mean("sample").min() > 0.13


def test_the_chance_of_rain_is_its_frequency(wet):
    model, readings, truth = wet
    chance = model.probability(readings, above=1)
    assert chance.attrs["units"] == "1"
    for low in (0, 0.2, 0.4, 0.6, 0.8):
        where = (low <= chance.values) & (chance.values < low + 0.2)
        assert (truth.values[where] > 1).mean() == pytest.approx(
            chance.values[where].mean(), abs=0.1
        )


def test_sequences_and_maps_of_thresholds_are_labelled_and_lazy(wet):
    model, readings, truth = wet
    quantiles = model.quantile(readings, q=[0.05, 0.5, 0.95], chunks={"time": 30})
    assert quantiles.chunks
    assert quantiles.dims == ("quantile", *truth.dims)
    assert quantiles.min() == 0
    assert quantiles.diff("quantile").min() >= 0
    chances = model.probability(readings, above=[1, 5], chunks={"time": 30})
    assert chances.chunks
    assert chances.threshold.values.tolist() == [1, 5]
    by_place = xr.where(truth.lon < 8, 1, 5)
    expected = chances.sel(threshold=by_place).drop_vars("threshold").transpose(*truth.dims)
    xr.testing.assert_allclose(model.probability(readings, above=by_place), expected)


def test_a_map_of_thresholds_on_another_grid_is_refused(wet):
    model, readings, truth = wet
    with pytest.raises(ValueError, match="lon"):
        model.probability(readings, above=truth[0, :, 1:])


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("quantile", {"q": 95}, ValueError, "divide by 100"),
        ("quantile", {"q": "median"}, TypeError, "q must be a number"),
        ("probability", {}, TypeError, "Give above, below"),
        ("probability", {"above": 5, "below": 1}, ValueError, "above < below"),
        ("probability", {"above": {"rr": 1}}, ValueError, "which the model lacks"),
    ],
)
def test_bad_questions_are_refused(wet, name, options, error, message):
    with pytest.raises(error, match=message):
        getattr(wet[0], name)(wet[1], **options)


def test_thresholds_are_matched_by_their_labels(wet):
    model, readings, truth = wet
    usual = truth.quantile(0.9, "time") + truth.mean(["lat", "lon"])
    expected = model.probability(readings, above=usual)[3:9]
    shuffled = usual[::-1].assign_coords(lon=usual.lon + 1e-6)
    state = model.assimilate(readings[:3])[1]
    xr.testing.assert_allclose(
        model.probability(readings[3:9], above=shuffled, state=state), expected
    )
    with pytest.raises(ValueError, match="Interpolate it"):
        model.probability(readings, above=usual.rename(lat="latitude"))
    with pytest.raises(ValueError, match="Interpolate it"):
        model.probability(readings, above=usual, at={"lat": [0.5], "lon": [3.5]})


def test_two_sequences_are_bins(wet):
    model, readings, _ = wet
    bins = model.probability(readings, above=[-1, 1, 5], below=[1, 5, np.inf])
    np.testing.assert_allclose(bins.sum("threshold"), 1, atol=1e-9)
