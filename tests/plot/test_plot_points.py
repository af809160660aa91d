import warnings

import numpy as np
import pytest
from grids_for_networks import GRIDS
from synthetic import QUICK, random_points

import xsdeim


def marks(ax):
    (found,) = [each for each in ax.collections if each.get_label() == "point"]
    return sorted(map(tuple, found.get_offsets()))


def test_the_steps_points_are_used_and_marked(model, held_out):
    points, time = random_points(held_out[:6], 3), held_out.time.values[3]
    with warnings.catch_warnings(action="error", category=UserWarning):
        axes = model.plot.reconstruction(held_out, points=points, time=time)
    now = points[points.time == time]
    assert marks(axes[1]) == sorted(zip(now.lon, now.lat, strict=True))
    expected = model.reconstruct(model.observe(held_out), points=points)[3]
    np.testing.assert_allclose(axes[1].collections[0].get_array().filled(np.nan), expected)


@pytest.mark.parametrize("kind", ["curvilinear", "unstructured", "bare", "line"])
def test_a_model_without_sensors(kind):
    field = xsdeim.systems.lorenz96(60) if kind == "line" else GRIDS[kind]()
    model, truth = field.sdeim.fit(5, 0, estimator=QUICK), field[:3]
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) < 0.2)
    axes = model.plot.reconstruction(truth, points=gappy, time=truth.time.values[1])
    assert len(marks(axes[1])) == gappy[1].count()
    assert model.plot.sensors().get_title() == "0 sensors"
    for method in (model.plot.errors, model.plot.stations):
        with pytest.raises(ValueError, match="fixed sensors"):
            method(truth)


def test_footprints_are_outlines_and_paths_are_lines(model, held_out):
    now = {"time": held_out.time.values[-1], "value": [288.0]}
    disc = now | {"lat": 50, "lon": -2, "radius": 600}
    link = now | {"site_0_lat": 40, "site_0_lon": 2, "site_1_lat": 58, "site_1_lon": 10}
    ax = model.plot.reconstruction(held_out, points=[disc, link])[1]
    drawn = {each.get_label(): each for each in ax.collections}
    np.testing.assert_allclose(drawn["path"].get_segments(), [[[2, 40], [10, 58]]])
    (outline,) = drawn["footprint"].get_paths()
    assert outline.contains_points([[-2, 50], [-2, 60]]).tolist() == [True, False]
    assert "point" not in drawn
