"""Rain: the transform with each other feature, and screening with and without it."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, in_steps, rain, random_points, random_sites, rmse, split, weather

import xsdeim

TRAIN, TEST = split(rain(700))
SITES = random_sites(TRAIN, 14)[1]
GAUGES = {"sensors": SITES, "estimator": QUICK}
STORM = float(TRAIN.quantile(0.98))


def gauges_in(field, seed=0):
    """Gauges catch a share of their cell's rain that varies from day to day."""
    where = {name: xr.DataArray(SITES[name], dims="station") for name in ("lat", "lon")}
    exact = field.sel(where).assign_coords(station=SITES["station"])
    return exact.copy(data=exact * np.random.default_rng(seed).gamma(12, 1 / 12, exact.shape))


@pytest.fixture(scope="module")
def model():
    return TRAIN.sdeim.fit(**GAUGES, transform="sqrt")


@pytest.fixture(scope="module")
def plain():
    with pytest.warns(UserWarning, match='piles up at zero.*transform="sqrt"') as caught:
        model = TRAIN.sdeim.fit(**GAUGES)
    assert len(caught) == 1
    return model


@pytest.fixture(scope="module")
def readings(model):
    return model.observe(TEST)


@pytest.fixture(scope="module", params=["plain", "model"])
def calibrated(request):
    return request.getfixturevalue(request.param).calibrate(gauges_in(TRAIN), TRAIN)


def crps(samples, truth):
    return float(abs(samples - truth).mean() - abs(samples.diff("sample")).mean() / 2)


@pytest.mark.parametrize("kind", ["sqrt", "log"])
def test_the_field_is_an_amount_and_keeps_the_total(kind, plain, readings):
    model = TRAIN.sdeim.fit(**GAUGES, transform=kind)
    field, samples = model.reconstruct(readings), model.sample(readings, 30)
    assert field.attrs == TEST.attrs
    assert field.min() >= 0
    assert samples.min() == 0
    assert float(field.mean() / TEST.mean()) == pytest.approx(1, abs=0.1)
    assert rmse(field, TEST) < 1.03 * rmse(plain.reconstruct(readings), TEST)
    assert crps(samples, TEST) < 0.8 * crps(plain.sample(readings, 30), TEST)
    np.testing.assert_allclose(model.observe(field), readings, atol=0.02, rtol=0.01)


def test_error_bars_grow_with_the_amount(model, readings):
    field, error = model.reconstruct(readings), model.standard_error(readings)
    for where in (field < 0.5, field > 3):
        actual = np.sqrt(((field - TEST) ** 2).where(where).mean())
        assert 0.5 < actual / np.sqrt((error**2).where(where).mean()) < 1.4
    assert error.where(field > 3).mean() > 4 * error.where(field < 0.5).mean()


def test_samples_are_as_often_dry_as_the_truth_and_in_patches(model, readings):
    is_dry = model.sample(readings, 20) == 0
    assert float(is_dry.mean()) == pytest.approx(float((TEST == 0).mean()), abs=0.05)
    for dim in ("lon", "time"):
        edges, true_edges = (
            float(abs((1 * each).diff(dim)).mean()) for each in (is_dry, TEST == 0)
        )
        assert edges == pytest.approx(true_edges, rel=0.4)


def test_steps_chunks_and_a_saved_model_give_the_same(model, readings, tmp_path):
    whole = model.reconstruct(readings[:6])
    stepwise, _ = in_steps(lambda steps, state: model.assimilate(readings[steps], state), 6)
    xr.testing.assert_allclose(stepwise, whole)
    xr.testing.assert_allclose(model.reconstruct(readings[:6], chunks={"lon": 5}), whole)
    model.save(tmp_path / "rain.nc")
    reopened = xsdeim.open_model(tmp_path / "rain.nc")
    xr.testing.assert_allclose(reopened.reconstruct(readings[:6]), whole)
    assert reopened.summary["transform"] == "sqrt"
    assert reopened.basis.mean.attrs["units"] == "sqrt(mm)"
    np.testing.assert_allclose(reopened.basis.mean, np.sqrt(TRAIN).mean("time"))


def test_a_forecast_relaxes_to_the_mean_amount(model):
    field, error = model.forecast(model.warm_state, 30)
    assert float(field[-1].mean()) == pytest.approx(float(TRAIN.mean()), rel=0.15)
    assert float(error[-1].mean()) == pytest.approx(float(TRAIN.std("time").mean()), rel=0.25)


def test_every_other_source_helps(model, readings):
    alone = rmse(model.reconstruct(readings), TEST)
    errors = np.exp(0.3 * (weather(700, seed=5)[0].values - 288))
    forecast = (xr.concat([TRAIN, TEST], "time") * errors).assign_attrs(units="mm")
    informed = TRAIN.sdeim.fit(**GAUGES, transform="sqrt", predictors=forecast)
    for field in (
        model.reconstruct(readings, points=random_points(TEST, 30), screen=False),
        model.reconstruct(readings, background=forecast),
        informed.reconstruct(readings, predictors=forecast),
    ):
        assert field.min() >= 0
        assert rmse(field, TEST) < 0.8 * alone


def test_gauges_alone_give_a_map():
    model = gauges_in(TRAIN).sdeim.fit(transform="sqrt", estimator=QUICK)
    field = model.reconstruct(gauges_in(TEST, 1), at=TEST[0].drop_vars("time"), screen=False)
    assert field.min() >= 0
    assert float(field.mean() / TEST.mean()) == pytest.approx(1, abs=0.15)
    assert rmse(field, TEST) < 0.8 * float(TEST.std())


def test_a_dataset_transforms_only_the_variables_named():
    both = xr.Dataset({"pr": rain(200), "tas": weather(200, seed=3)[0]})
    model = both.sdeim.fit(20, 12, transform={"pr": "sqrt"}, estimator=QUICK)
    readings = model.observe(both)
    assert model.reconstruct(readings).pr.min() >= 0
    xr.testing.assert_allclose(model.basis.mean.tas, both.tas.mean("time"))
    assert list(model.probability(readings, above={"pr": 1})) == ["pr"]
    chance = model.probability(readings, above={"pr": 1, "tas": 288})
    assert float(chance.pr.mean()) == pytest.approx(float((both.pr > 1).mean()), abs=0.03)
    assert float(chance.tas.mean()) == pytest.approx(0.5, abs=0.05)


def test_a_cover_stays_between_its_bounds():
    train, test = split((50 + 60 * (weather(300)[0] - 288)).clip(0, 100).assign_attrs(units="%"))
    model = train.sdeim.fit(**GAUGES, transform="sqrt")
    samples = model.sample(model.observe(test), 20)
    assert (samples.min(), samples.max()) == (0, 100)
    chance = float(model.probability(model.observe(test), above=99.99).mean())
    assert float((samples == 100).mean()) == pytest.approx(chance, abs=0.02)
    assert chance == pytest.approx(float((test == 100).mean()), abs=0.14)


def test_calibration_does_not_take_wet_days_for_faults(calibrated):
    gauges, cells = gauges_in(TRAIN).values, calibrated.observe(TRAIN).values
    power = 0.5 if calibrated.summary.get("transform") else 1
    scatter = np.std(gauges**power - cells**power)
    assert 0.5 < float(calibrated.sensors.noise.median()) / scatter < 1.5


@pytest.mark.filterwarnings("ignore:Readings of the sensors")
def test_storms_pass_and_faults_do_not(calibrated):
    gauges = gauges_in(TEST, 1)
    assert (calibrated.screen(gauges).flag.values > 1)[gauges.values > STORM].mean() < 0.05
    faulty = gauges.copy()
    faulty[10, 0], faulty[20, 1], faulty[40:, 2] = 5 * TRAIN.max(), -99, 0
    is_flagged = calibrated.screen(faulty).flag.values > 1
    assert is_flagged[10, 0]
    assert is_flagged[20, 1]
    assert is_flagged[100:, 2].all()


def test_validate_also_scores_what_screening_dropped(calibrated):
    gauges = gauges_in(TEST, 1)
    gauges[10, 0] = spike = 3 * float(TRAIN.max())
    with pytest.warns(UserWarning, match="Screening left out"):
        scores = calibrated.validate(gauges).isel(sensor=0)
    assert scores.n_screened >= 1
    assert scores.n_readings + scores.n_screened == len(TEST)
    squares = scores.rmse_with_screened**2 * len(TEST) - scores.rmse**2 * scores.n_readings
    assert float(np.sqrt(squares)) == pytest.approx(spike, rel=0.1)


@pytest.mark.parametrize(
    ("field", "transform", "message"),
    [
        (TRAIN, "cube", "Unknown transform 'cube'"),
        (TRAIN, {"rr": "sqrt"}, r"transform names \['rr'\]"),
        (TRAIN - 1, "sqrt", "is negative in"),
    ],
)
def test_a_transform_that_does_not_fit_is_refused(field, transform, message):
    with pytest.raises(ValueError, match=message):
        field.sdeim.fit(**GAUGES, transform=transform)


def test_a_basis_keeps_its_transform(model, plain):
    assert TRAIN.sdeim.fit(**GAUGES, basis=model.basis).summary["transform"] == "sqrt"
    with pytest.raises(ValueError, match="The basis has the transform None"):
        TRAIN.sdeim.fit(**GAUGES, basis=plain.basis, transform="sqrt")


def test_evaluate_scores_the_amounts(model, readings):
    scores, misses = model.evaluate(TEST), model.reconstruct(readings) - TEST
    norms = [np.linalg.norm(each, axis=(1, 2)) for each in (misses, TEST - TRAIN.mean("time"))]
    np.testing.assert_allclose(scores.relative_error.loc["sdeim"], norms[0] / norms[1], rtol=1e-6)


@pytest.mark.parametrize("kind", ["sqrt", "log"])
def test_a_desert_beside_a_wet_coast_has_sane_error_bars(kind):
    train, test = split((rain(400) - TRAIN.lon**1.4).clip(0).assign_attrs(units="mm"))
    model = train.sdeim.fit(**GAUGES, transform=kind)
    assert model.standard_error(model.observe(test)).max() < 5 * train.max()


def test_rain_in_metres_has_the_error_bars_of_rain_in_millimetres(model):
    in_metres = (TRAIN / 1000).assign_attrs(units="m").sdeim.fit(**GAUGES, transform="sqrt")
    error = in_metres.standard_error(in_metres.observe((TEST / 1000).assign_attrs(units="m")))
    expected = model.standard_error(model.observe(TEST))
    assert abs(1000 * error - expected).mean() < 1e-3 * expected.mean()
