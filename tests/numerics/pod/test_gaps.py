import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from synthetic import QUICK, mean_error, rmse, split, temperature, weather


def cloudy(field, cover=0.2, seed=0):
    clouds = gaussian_filter(
        np.random.default_rng(seed).standard_normal(field.shape), (0.5, 1.5, 1.5)
    )
    return field.where(clouds < np.quantile(clouds, 1 - cover))


@pytest.fixture(params=["exact", "rows", "columns", "mixed"])
def prepare(request):
    if request.param == "exact":
        return lambda field: field
    request.getfixturevalue("streamed")
    chunks = {"rows": {"time": 60}, "columns": {"lon": 6}, "mixed": {"time": 60, "lon": 6}}
    return lambda field: field.chunk(chunks[request.param])


def test_clouds_are_filled_and_no_cell_is_lost(prepare):
    field = temperature(rank=6)
    complete, basis = field.sdeim.pod(6), prepare(cloudy(field)).sdeim.pod(6)
    assert int(basis.mean.count()) == int(field[0].count())
    np.testing.assert_allclose(basis.singular_values, complete.singular_values, rtol=0.06)
    visible_mean = cloudy(field).mean("time")
    assert abs(basis.mean - complete.mean).max() < 0.25 * abs(visible_mean - complete.mean).max()


def test_a_model_trained_through_clouds_is_nearly_as_good(train, held_out):
    clear = train.sdeim.fit(10, 4, estimator=QUICK)
    gappy = cloudy(train).sdeim.fit(10, sensors=clear.sensors, estimator=QUICK)
    assert mean_error(gappy, held_out) < mean_error(clear, held_out) + 0.03


def test_project_fills_gaps_from_the_modes(prepare):
    train, test = split(temperature(rank=6))
    gappy = cloudy(test)
    error = (train.sdeim.pod(6).project(prepare(gappy)) - test).where(gappy.isnull())
    assert float(error.std()) < 0.15 * float(test.std("time").mean())


def test_wholly_missing_steps_are_skipped(prepare):
    field = temperature(rank=6, noise=0)
    holed = field.copy()
    holed[[0, 1, 70]] = np.nan
    holed[60:120] = np.nan
    basis, expected = prepare(holed).sdeim.pod(6), holed.dropna("time", how="all").sdeim.pod(6)
    xr.testing.assert_allclose(basis.modes.compute(), expected.modes, atol=1e-7)
    xr.testing.assert_allclose(basis.mean, expected.mean)
    assert basis.project(holed)[70].isnull().all()


def test_mostly_missing_cells_are_masked_with_one_warning(prepare):
    field = temperature(rank=6, noise=0)
    icy = field.copy()
    icy[:100, -1, :7] = np.nan
    with pytest.warns(UserWarning, match="^7 cells are missing at most") as caught:
        basis = prepare(icy).sdeim.pod(6).compute()
    assert len(caught) == 1
    expected = field.where(icy.notnull().all("time")).sdeim.pod(6)
    xr.testing.assert_allclose(basis.modes, expected.modes, atol=1e-7)


def test_a_field_that_is_mostly_gaps_is_refused():
    field = temperature()
    with pytest.raises(ValueError, match="Every cell is missing at most"):
        field.where(np.random.default_rng(0).random(field.shape) < 0.2).sdeim.pod(3)


def test_a_basis_with_a_mode_for_every_cell_still_fills_its_gaps():
    """Such a basis fits any guess at a gap, so the weak modes must have no say in it."""
    field = weather(120, 6, 8)[0].astype("float32")
    hidden = np.random.default_rng(0).random(field.shape) < 0.1
    basis = field.where(~hidden).sdeim.pod(47)
    assert rmse(basis.project(field.where(~hidden)), field.where(hidden)) < 0.3
