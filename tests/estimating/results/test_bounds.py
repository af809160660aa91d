import matplotlib.figure
import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, random_points, weather

import xsdeim

ICE = (weather(130, 6, 8)[0] - 287.5).clip(0, 1).assign_attrs(units="1").rename("ice")
ICE[:, 0, 0] = np.nan
TRAIN, TRUTH = ICE[:120], ICE[120:]


@pytest.fixture(scope="module", params=["local", "modes"])
def model(request):
    options = {"estimator": QUICK, "interpolation": request.param, "weights": None}
    return TRAIN.sdeim.fit(12, 6, bounds=(0, 1), **options)


def test_every_field_stays_within(model, tmp_path):
    readings, points = model.observe(TRUTH), random_points(TRUTH, 4)
    model.save(tmp_path / "model.nc")
    fields = [
        *(model.reconstruct(readings, method=m) for m in ("sdeim", "direct", "linear", "qdeim")),
        model.reconstruct(readings, points=points, causal=False, chunks={"time": 5}),
        model.forecast(model.assimilate(points=points)[1], 3)[0],
        model.sample(readings, 5),
        model.climatology(TRUTH.time),
        model.calibrate(model.observe(TRAIN), TRAIN).reconstruct(readings),
        xsdeim.open_model(tmp_path / "model.nc").reconstruct(readings),
    ]
    for field in fields:
        assert 0 <= field.min() <= field.max() <= 1
        assert field[..., 0, 0].isnull().all()
    assert fields[0].min() == 0
    assert "0 to 1" in repr(model)


@pytest.mark.parametrize("lazy", [False, True])
def test_evaluate_scores_the_clipped_fields(model, lazy):
    readings = model.observe(TRUTH) * 1.2
    scores = model.evaluate(TRUTH.chunk(time=4, lon=5) if lazy else TRUTH, readings)
    anomaly = ((readings - model.observe(TRAIN).mean("time")) ** 2).sum("sensor")
    for method in ("sdeim", "direct", "linear", "qdeim"):
        field, own = model.reconstruct(readings, method=method), scores.sel({"method": method})
        np.testing.assert_allclose(
            own.rmse, np.sqrt(((field - TRUTH) ** 2).mean("time")), atol=1e-6
        )
        misfit = ((model.observe(field) - readings) ** 2).sum("sensor")
        np.testing.assert_allclose(own.sensor_error, np.sqrt(misfit / anomaly), atol=1e-6)
    terms = scores.truncation_term + scores.interpolation_term + scores.kernel_term
    np.testing.assert_allclose(terms, scores.relative_error.loc["sdeim"] ** 2, rtol=1e-6)
    errors = model.basis.project(model.reconstruct(readings)) - model.basis.project(TRUTH)
    in_modes = (scores.interpolation_term + scores.kernel_term) / terms
    everywhere = ((model.reconstruct(readings) - TRUTH) ** 2).sum(["lat", "lon"])
    np.testing.assert_allclose(in_modes * everywhere, (errors**2).sum(["lat", "lon"]), rtol=1e-4)


def test_the_plot_shows_the_clipped_field(model):
    axes = model.plot.reconstruction(TRUTH, ax=matplotlib.figure.Figure().subplots(3))
    drawn = axes[1].collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn, model.reconstruct(model.observe(TRUTH))[-1], atol=1e-9)


def test_one_side_of_one_variable_in_single_precision():
    data = xr.Dataset({"ice": ICE + 0.7, "free": ICE}).astype("float32")
    model = data.sdeim.fit(8, 3, estimator=QUICK, bounds={"ice": (0.7, None)})
    samples = model.sample(model.observe(data.isel(time=slice(3))), 20)
    assert samples.ice.dtype == np.float32
    assert float(samples.ice.min()) >= 0.7
    assert samples.ice.max() > 1.7
    assert samples.free.min() < 0


@pytest.mark.parametrize(
    ("bounds", "error"),
    [
        ((1, 0), ValueError),
        ((0, np.nan), ValueError),
        (0, TypeError),
        ({"snow": (0, 1)}, ValueError),
    ],
)
def test_mistakes(bounds, error):
    with pytest.raises(error, match="bounds"):
        TRAIN.sdeim.fit(8, 3, bounds=bounds)


def test_bounds_in_other_units_are_noticed():
    with pytest.warns(UserWarning, match="field's units"):
        (100 * TRAIN).sdeim.fit(8, 3, estimator=QUICK, bounds=(0, 1))
