"""Horizontal positions and layers of all cells."""

import numpy as np
import pytest
import xarray as xr
from grids_for_networks import GEOGRAPHIC, GRIDS, curvilinear, haversine, levelled, regular
from scipy.spatial.distance import pdist

from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.layout import Grid


def positions(data):
    points, layers = cell_positions(Grid.of(data, "time", None))
    assert np.isfinite(points).all()
    assert (points.dtype, layers.dtype.kind, len(points)) == (float, "i", len(layers))
    assert set(layers) == set(range(layers.max() + 1))
    return points, layers


def field(**axes):
    """An axis is its labels, or a length."""
    shape = [own if isinstance(own, int) else len(own) for own in axes.values()]
    coords = {name: own for name, own in axes.items() if not isinstance(own, int)}
    return xr.DataArray(np.zeros((2, *shape)), coords, ("time", *axes))


def by_cell(data, name):
    return data[name].variable.set_dims(data.isel(time=0).sizes).values.ravel()


@pytest.mark.parametrize("kind", GEOGRAPHIC)
def test_geographic_points_are_chords_apart_and_levels_are_layers(kind):
    data = GRIDS[kind]()
    points, layers = positions(data)
    lat, lon = by_cell(data, "lat"), by_cell(data, "lon")
    chords = 2 * 6371 * np.sin(haversine(lat[5], lon[5], lat, lon) / (2 * 6371))
    np.testing.assert_allclose(np.linalg.norm(points - points[5], axis=1), chords, 1e-5, 1e-6)
    depth = by_cell(data, "depth") if "depth" in data.coords else 0 * lat
    np.testing.assert_array_equal(layers[:, None] == layers, depth[:, None] == depth)


@pytest.mark.parametrize(
    ("data", "expected", "n_layers"),
    [
        (field(y=[0, 3.0], x=[0, 4.0]), [[0, 0], [0, 4], [3, 0], [3, 4]], 1),
        (field(b=[0, 3.0], a=[0, 4.0]).stack(cell=["b", "a"]), [[0, 0], [0, 4], [3, 0], [3, 4]], 1),
        (field(j=2, i=2), [[0, 0], [0, 1], [1, 0], [1, 1]], 1),
        (field(depth=[5, 50, 500]), [[0], [1], [2]], 1),
        (field(place=["a", "b", "c"]), [[0], [1], [2]], 1),
        (field(part=["u", "v"], x=[1, 4]), [[1], [4], [1], [4]], 2),
        (field(lat=[0, 10], level=[1, 2]), [[0], [0], [10], [10]], 2),
        (field(k=2, i=2).assign_coords(depth=("k", [5, 9])), [[0], [1], [0], [1]], 2),
        (field(i=3).assign_coords(along=("i", [0, 1, 5.0])), [[0], [1], [5]], 1),
        (field(n=2).assign_coords(x=("n", [0, 3]), y=("n", [4, 0])), [[0], [5]], 1),
        (field(lon=[0, 120, 240]), np.eye(3) * 180 / np.pi * 1.5**0.5, 1),
        (field(x=1), [[0]], 1),
    ],
)
def test_grids_off_the_globe(data, expected, n_layers):
    points, layers = positions(data)
    np.testing.assert_allclose(pdist(points), pdist(expected))
    assert layers.max() + 1 == n_layers


def test_axes_in_different_units_count_in_grid_spacings():
    data = field(r=[0, 500.0], angle=[0, 0.1, 0.2])
    data.r.attrs["units"], data.angle.attrs["units"] = "m", "rad"
    np.testing.assert_allclose(pdist(positions(data)[0]), pdist(positions(field(a=2, b=3))[0]))


@pytest.mark.parametrize("data", [levelled(), field(b=[0, 2, 7], part=["u", "v"], a=[1, 5])])
def test_the_order_of_dimensions_does_not_matter(data):
    shape = data.isel(time=0).shape
    points, layers = positions(data)
    turned, turned_layers = positions(data.transpose())
    back = np.arange(len(points)).reshape(shape[::-1]).T.ravel()
    np.testing.assert_array_equal(turned[back], points)
    np.testing.assert_array_equal(turned_layers[back], layers)


def test_variables_without_a_common_map_are_fitted_in():
    sst = regular()
    profile = field(depth=[1, 2, 3]).isel(time=[0] * 60)
    data = xr.Dataset({"profile": profile, "wind": sst.isel(lat=0, drop=True), "sst": sst})
    points, layers = positions(data)
    np.testing.assert_array_equal(np.bincount(layers), [3, 12, 108])
    np.testing.assert_array_equal(points[15:], positions(sst)[0])
    np.testing.assert_allclose(points[3:15], points[15:].reshape(9, 12, 3)[4])
    np.testing.assert_allclose(points[:3].mean(axis=0), points[15:].mean(axis=0))


def test_cells_without_coordinates_leave_the_others_alone():
    data = curvilinear()
    points = positions(data.assign_coords(lat=data.lat.where(data.x > 0)))[0]
    known = by_cell(data, "x") > 0
    np.testing.assert_array_equal(points[known], positions(data)[0][known])
    positions(data.assign_coords(lat=data.lat * np.nan))
