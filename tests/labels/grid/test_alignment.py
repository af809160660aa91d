import numpy as np
import pytest
import xarray as xr
from synthetic import temperature

from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_cells, read_record

REVERSED = slice(None, None, -1)
REGULAR = temperature(3, 6, 6, land=False).assign_coords(lon=np.arange(6) * 60 - 179.9, height=2.0)
STACKED = REGULAR.stack(cell=["lat", "lon"])
MESH = STACKED.reset_index("cell")
NAMED = REGULAR.rename(lat="basin").assign_coords(basin=list("abcdef"))
NUMBERED = MESH.drop_vars(["lat", "lon"]).assign_coords(wmo=("cell", 10**8 + np.arange(36)))
CURVILINEAR = xr.DataArray(
    REGULAR.values,
    {each.name: (("y", "x"), each.values) for each in xr.broadcast(REGULAR.lat, REGULAR.lon)},
    ("time", "y", "x"),
)
PROJECTED = CURVILINEAR.rename(lat="northing", lon="easting")
LEVELS = np.array([1000, 850, 700, 500, 250, 0.7])
SHUFFLE = np.random.default_rng(0).permutation(36)

SAME_GRID = {
    "transposed": (REGULAR, lambda f: f.transpose("lon", "lat", "time")),
    "reversed": (REGULAR, lambda f: f.isel(lat=REVERSED, lon=REVERSED)),
    "float32": (REGULAR, lambda f: f.assign_coords(lat=f.lat.astype("f4"), lon=f.lon.astype("f4"))),
    "0 to 360": (REGULAR, lambda f: f.assign_coords(lon=f.lon % 360).sortby("lon")),
    "text": (NAMED, lambda f: f.roll(basin=2, roll_coords=True)),
    "stacked": (STACKED, lambda f: f.isel(cell=SHUFFLE)),
    "mesh": (MESH, lambda f: f.isel(cell=SHUFFLE)),
    "large numbers": (NUMBERED, lambda f: f.isel(cell=SHUFFLE)),
    "curvilinear x": (CURVILINEAR, lambda f: f.isel(x=REVERSED)),
    "curvilinear y": (CURVILINEAR, lambda f: f.isel(y=REVERSED).transpose()),
    "projected": (PROJECTED, lambda f: f.isel(y=REVERSED)),
    "levels in other units": (
        REGULAR.rename(lat="plev").assign_coords(plev=("plev", LEVELS, {"units": "hPa"})),
        lambda f: f.assign_coords(plev=("plev", 100 * LEVELS, {"units": "Pa"}))[:, ::-1],
    ),
    "radians": (
        REGULAR,
        lambda f: f.assign_coords(lat=("lat", np.radians(f.lat.values), {"units": "radian"})),
    ),
    "another mask": (
        REGULAR.assign_coords(mask=REGULAR[0].variable > 288),
        lambda f: f.assign_coords(mask=~f.mask),
    ),
}
OTHER_GRID = {
    "smaller": (REGULAR, lambda f: f.isel(lat=slice(1, None))),
    "shifted": (REGULAR, lambda f: f.assign_coords(lon=f.lon + 0.01)),
    "renamed": (REGULAR, lambda f: f.rename(lat="latitude")),
    "swapped": (REGULAR, lambda f: f.rename(lat="lon", lon="lat")),
    "unlabelled": (REGULAR, lambda f: f.drop_vars("lat")),
    "another level": (REGULAR, lambda f: f.assign_coords(height=10.0)),
    "unstacked": (STACKED, lambda f: f.unstack()),
    "next number": (NUMBERED, lambda f: f.assign_coords(wmo=f.wmo + 1)),
    "moved mesh": (MESH, lambda f: f.assign_coords(lat=f.lat + 1)),
    "moved curvilinear": (CURVILINEAR, lambda f: f.assign_coords(lat=f.lat + 0.01)),
    "moved projected": (PROJECTED, lambda f: f.assign_coords(easting=f.easting + 1)),
    "fine and far": (
        NAMED.assign_coords(basin=5e6 + np.arange(6.0)),
        lambda f: f.assign_coords(basin=f.basin + 1),
    ),
}


@pytest.mark.parametrize("case", SAME_GRID)
def test_the_same_grid_is_aligned_by_label(case):
    field, change = SAME_GRID[case]
    grid, cells = Grid.of(field, None, None), np.array([31, 2, 17])
    np.testing.assert_array_equal(read_record(grid, change(field)).arrays[0], field)
    series = read_cells(grid, change(field), cells)
    np.testing.assert_array_equal(series, field.values.reshape(3, -1)[:, cells])


@pytest.mark.parametrize("case", OTHER_GRID)
def test_another_grid_is_refused(case):
    field, change = OTHER_GRID[case]
    with pytest.raises(ValueError, match="another grid"):
        read_record(Grid.of(field, None, None), change(field))


def test_cell_values_are_aligned_and_broadcast():
    grid, expected = Grid.of(REGULAR, None, None), np.repeat(REGULAR.lat.values, 6)
    np.testing.assert_array_equal(cell_values(grid, REGULAR.lat[::-1], "cost"), expected)
    bare = xr.DataArray(REGULAR.lat.values, dims="lat")
    np.testing.assert_array_equal(cell_values(grid, bare, "cost"), expected)
    with pytest.raises(ValueError, match="cost is on another grid"):
        cell_values(grid, bare[1:], "cost")
    with pytest.raises(ValueError, match="cost varies along 'time'"):
        cell_values(grid, REGULAR, "cost")
