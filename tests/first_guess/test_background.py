import numpy as np
import pytest
import xarray as xr
from synthetic import (
    QUICK,
    coverage,
    forecast_of,
    in_steps,
    kriging,
    mountains,
    random_points,
    random_sites,
    rmse,
    split,
    weather,
)

FIELD, COVARIANCE = weather(500)
TRAIN, TEST = split(FIELD)
GOOD = forecast_of(FIELD)[-len(TEST) :]
USELESS = TEST.copy(data=weather(len(TEST), seed=5)[0].values)
CELLS, SITES = random_sites(FIELD, 12)


@pytest.fixture(scope="module")
def model():
    return TRAIN.sdeim.fit(sensors=SITES, estimator=QUICK)


@pytest.fixture(scope="module")
def readings(model):
    return model.observe(TEST)


def scores(model, *given, truth=TEST, **options):
    field = model.reconstruct(*given, **options)
    return rmse(field, truth), coverage(field, model.standard_error(*given, **options), truth)


def test_a_good_one_does_as_well_as_optimal_interpolation_that_knows_its_bias(model, readings):
    guess = GOOD.values.reshape(len(TEST), -1) + 271.65
    best = guess + kriging(COVARIANCE, CELLS, readings - guess[:, CELLS] + 288)[0] - 288
    error, covered = scores(model, readings, background=GOOD)
    assert error < 1.05 * rmse(best, TEST)
    assert 0.85 < covered < 0.96
    field = model.reconstruct(readings, background=GOOD)
    np.testing.assert_allclose(model.observe(field), readings, atol=1e-6)


def test_a_useless_one_does_little_harm(model, readings):
    error, covered = scores(model, readings, background=USELESS)
    assert error < 1.05 * scores(model, readings)[0]
    assert 0.85 < covered < 0.96


def test_a_pattern_of_bias_is_learnt(model, readings):
    biased = GOOD + np.random.default_rng(0).normal(0, 1, GOOD.shape[1:])
    field = model.reconstruct(readings, background=biased)
    assert rmse(field[50:], TEST[50:]) < 0.6 * scores(model, readings)[0]


def test_without_observations_it_is_believed(model):
    field = model.reconstruct(background=GOOD)
    np.testing.assert_allclose(field, GOOD + 273.15, atol=1e-4)


def test_a_forecast_keeps_the_weight_that_was_earned(model, readings):
    state = model.assimilate(readings[:70], background=GOOD)[1]
    state = model.assimilate(readings[70], state)[1]
    field, error = model.forecast(state, 29, background=GOOD)
    assert rmse(field, TEST[71:]) < 0.45
    assert 0.8 < coverage(field, error, TEST[71:]) < 0.97


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.coarsen(lat=2, lon=2).mean(),
        lambda f: f.interp(lat=np.linspace(-5, 6, 45), lon=np.linspace(0, 15, 61)),
        lambda f: (
            f.rename(lat="latitude", lon="longitude").assign_coords(longitude=f.lon.values + 360).T
        ),
        lambda f: f.stack(cell=["lat", "lon"], create_index=False).chunk(time=30),
        lambda f: f.to_dataset().assign(psl=f).rename(t2m="tas"),
    ],
)
def test_it_may_lie_on_any_grid(model, readings, change):
    assert scores(model, readings, background=change(GOOD))[0] < 0.65 * scores(model, readings)[0]


def test_it_may_cover_part_of_the_grid_and_of_the_steps(model, readings):
    options = {"background": GOOD.sel(lon=slice(7))[:60]}
    field, plain = model.reconstruct(readings, **options), model.reconstruct(readings)
    west, east = (np.s_[:60, :, :8], np.s_[:60, :, 8:])
    assert rmse(field[west], TEST[west]) < 0.7 * rmse(plain[west], TEST[west])
    assert rmse(field[east], TEST[east]) < 1.05 * rmse(plain[east], TEST[east])
    xr.testing.assert_allclose(field[70:], plain[70:], atol=0.01, rtol=0)
    jumps = (field - TEST)[:60].diff("lon").std(["time", "lat"])
    assert jumps[7] < 1.3 * jumps[8:].max()
    assert 0.84 < scores(model, readings, **options)[1] < 0.96


def test_a_stored_stream_equals_one_call_lazily_or_not(model, readings, tmp_path, monkeypatch):
    points = random_points(TEST[:6], 4)

    def step(steps, state):
        now = points[points.time == TEST.time.values[steps.start]]
        field, state = model.assimilate(
            readings[steps], state, points=now, background=GOOD[steps.start]
        )
        state.to_netcdf(path := tmp_path / f"{steps.start}.nc")
        return field, xr.load_dataset(path)

    whole = model.reconstruct(readings[:6], points=points, background=GOOD)
    streamed, state = in_steps(step, 6)
    xr.testing.assert_allclose(streamed, whole, atol=1e-6, rtol=0)
    monkeypatch.setattr("xsdeim.first_guess.regridding.HELD_VALUES", 100)
    monkeypatch.setattr("xsdeim.first_guess.regridding.BLOCK_VALUES", 400)
    lazy, last = model.assimilate(readings[:6], points=points, background=GOOD.chunk(time=4))
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy, whole, atol=1e-6, rtol=0)
    xr.testing.assert_allclose(last.background_totals, state.background_totals)


def test_points_noise_samples_and_validation():
    model = TRAIN.sdeim.fit(n_sensors=0)
    points = random_points(TEST, 15).assign(noise=0.3)
    points["value"] += np.random.default_rng(0).normal(0, 0.3, len(points))
    options = {"points": points, "background": GOOD}
    error, covered = scores(model, **options)
    assert error < 0.6 * scores(model, points=points)[0]
    assert 0.84 < covered < 0.96
    spread = model.sample(n_samples=60, **options).std("sample").mean()
    assert spread == pytest.approx(float(model.standard_error(**options).mean()), rel=0.05)
    assert model.validate(**options).rmse < 0.7 * model.validate(points=points).rmse


def test_a_fault_is_screened_and_costs_the_background_nothing(model, readings):
    faulty = readings.copy()
    faulty[20::10, 3] += 9
    assert (model.screen(faulty, background=GOOD).flag[20::10, 3] == 4).all()
    error = scores(model, readings, background=GOOD)[0]
    with pytest.warns(UserWarning, match="Screening"):
        assert scores(model, faulty, background=GOOD, screen=True)[0] < 1.05 * error


def test_it_serves_beside_predictors(readings):
    source = forecast_of(FIELD, seed=8)
    model = TRAIN.sdeim.fit(sensors=SITES, estimator=QUICK, predictors=source)
    alone = scores(model, readings, predictors=source)[0]
    error, covered = scores(model, readings, predictors=source, background=GOOD)
    assert error < 0.85 * alone
    assert 0.84 < covered < 0.96


def test_it_gives_detail_between_stations():
    stations, truth, heights = mountains(80, 30)
    truth = truth + np.random.default_rng(1).normal(0, 0.7, truth.shape)
    stations = stations.copy(data=truth.sel(lat=stations.lat, lon=stations.lon).values)
    model, later = stations[:50].sdeim.fit(estimator=QUICK), truth[50:]
    guess = later + np.random.default_rng(2).normal(1, 0.3, later.shape)
    fields = (model.reconstruct(stations[50:], at=heights, background=b) for b in (guess, None))
    assert rmse(next(fields), later) < 0.5 * rmse(next(fields), later)


def test_bad_backgrounds_are_named(model, readings):
    for background, message in [
        (GOOD.assign_attrs(units="m"), "units of 't2m' in background="),
        (GOOD.assign_coords(lon=GOOD.lon + 90), "covers none"),
        (GOOD.mean(["lat", "lon"]), "does not say where"),
        (GOOD.expand_dims(level=[1, 2]), "positions and levels"),
        (xr.Dataset({"u": GOOD, "v": GOOD}), r"\['u', 'v'\].*\['tas'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.reconstruct(readings, background=background)
    with pytest.warns(UserWarning, match="Check its units"):
        model.reconstruct(readings, background=GOOD.drop_attrs())


@pytest.mark.filterwarnings("ignore:The readings disagree")
def test_far_from_a_cluster_of_sensors_the_background_keeps_its_features():
    """Between the sensors its detail is only noise, which says nothing of its large features."""
    train, test = split(weather(300, length=5.0)[0])
    cluster = {"lat": np.repeat([-5.0, -4, -3], 3), "lon": np.tile([0.0, 1, 2], 3)}
    model = train.sdeim.fit(sensors=cluster, estimator=QUICK)
    background = test + np.random.default_rng(0).normal(0, 0.3, test.shape)
    far = {"lon": slice(10, None)}
    field = model.reconstruct(model.observe(test), background=background)
    assert rmse(field.isel(far), test.isel(far)) < 0.4
