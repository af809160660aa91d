import numpy as np
import pytest
from synthetic import QUICK, mountains

STATIONS, TRUTH, OROGRAPHY = mountains()


@pytest.fixture(scope="module")
def model():
    return STATIONS[:60].sdeim.fit(estimator=QUICK)


def test_stations_lie_on_top_of_the_map(model):
    grid = OROGRAPHY.rename(lat="latitude", lon="longitude")
    _, estimate, error = model.plot.reconstruction(STATIONS[60:], at=grid)
    mesh, dots = estimate.collections
    expected = model.reconstruct(STATIONS[60:], at=grid)[-1]
    np.testing.assert_allclose(mesh.get_array(), expected, atol=1e-4)
    np.testing.assert_allclose(dots.get_offsets(), np.transpose([STATIONS.lon, STATIONS.lat]))
    expected = model.standard_error(STATIONS[60:], at=grid)[-1]
    np.testing.assert_allclose(error.collections[0].get_array(), expected, atol=1e-4)


def test_the_other_maps_take_a_grid_too(model):
    axes = [
        model.plot.sensors(at=OROGRAPHY),
        *model.plot.modes(1, at=OROGRAPHY),
        *model.plot.stations(STATIONS[60:], at=OROGRAPHY),
    ]
    assert {ax.collections[0].get_array().shape for ax in axes} == {OROGRAPHY.shape}
    assert len(axes[-1].collections[1].get_offsets()) == 60
