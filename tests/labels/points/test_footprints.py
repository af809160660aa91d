"""The weights that areas and paths give to cells, against sums over a fine mesh."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from synthetic import waves

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.points.sources import read_points
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times

FIELD = waves(8, (24, 72)).assign_coords(lat=np.arange(-57.5, 60, 5), lon=np.arange(0.0, 360, 5))
GRID = Grid.of(FIELD, None, None)
CLOCK = Clock.fit(
    Times.of(FIELD.coords, "time", 8), np.ones((1, 8), bool), cycles="auto", bounds=None
)
EARTH = Geod(a=6371, f=0)


def weights_of(points):
    found = read_points(GRID, CLOCK, points)
    _, cells, weights = found.footprints.entries(found.locations)
    return np.bincount(cells, weights, FIELD[0].size).reshape(FIELD.shape[1:])


def binned(lat, lon, weights=None):
    edges = np.arange(-60, 61, 5), np.arange(0, 361, 5)
    counts = np.histogram2d(np.ravel(lat), (np.ravel(lon) + 2.5) % 360, edges, weights=weights)[0]
    return counts / counts.sum()


def point(**columns):
    return pd.DataFrame({"time": FIELD.time[:1], "t": 1.0, **columns})


@given(st.integers(-55, 20), st.integers(-180, 359), st.integers(10, 35), st.integers(10, 300))
def test_cells_count_by_their_area_within_a_box_also_across_the_date_line(
    south, west, height, width
):
    data = (
        point(lat=south + height / 2, lon=west + width / 2).to_xarray().set_coords(["lat", "lon"])
    )
    edges = {"lat": [south, south + height], "lon": [west, (west + width + 180) % 360 - 180]}
    for name, own in edges.items():
        data[f"{name}_bnds"] = ("index", "nv"), [own]
        data[name].attrs["bounds"] = f"{name}_bnds"
    lat, lon = np.meshgrid(south + np.arange(0.25, height, 0.5), west + np.arange(0.25, width, 0.5))
    expected = binned(lat, lon, np.cos(np.radians(lat)).ravel())
    assert np.abs(weights_of(data) - expected).sum() < 0.02


@given(st.integers(-35, 35), st.integers(-180, 180), st.integers(900, 2000))
def test_a_radius_covers_the_cells_within_it(lat, lon, radius):
    north, east = (each.values for each in xr.broadcast(FIELD.lat, FIELD.lon))
    apart = EARTH.inv(east, north, np.full(east.shape, lon), np.full(east.shape, lat))[2]
    expected = (apart <= radius) * np.cos(np.radians(north))
    found = weights_of(point(lat=lat, lon=lon, radius=radius))
    np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-9)


@pytest.mark.parametrize("ends", [(1, 3, 30, 41), (-40, 340, -36, 28), (51, 100, 2, 101)])
def test_cells_count_by_the_length_of_a_path_within_them(ends):
    names = "site_0_lat", "site_0_lon", "site_1_lat", "site_1_lon"
    lon, lat = np.transpose(EARTH.npts(ends[1], ends[0], ends[3], ends[2], 5000))
    found = weights_of(point(**dict(zip(names, ends, strict=True))))
    assert np.abs(found - binned(lat, lon)).sum() < 0.1


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"site_0_lat": 1, "site_0_lon": 2, "site_1_lat": 3}, "lack 'site_1_lon'"),
        ({"lat": 1, "lon": 2, "radius": -5}, "radius must be finite and not negative"),
    ],
)
def test_half_a_path_and_a_negative_radius_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        weights_of(point(**columns))
