import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, mountains

from xsdeim.labels.grid.heights import find_heights, in_km

STATIONS, _, OROGRAPHY = mountains(3, 30)


@pytest.mark.parametrize(
    ("name", "attrs", "values", "is_ground"),
    [
        ("alt", {"standard_name": "height"}, [2, 2], False),
        ("height", {}, [10, 100], False),
        ("height", {}, [10, 1500], True),
        ("band_data", {"long_name": "Elevation"}, [10, 100], True),
        ("z", {"standard_name": "surface_altitude"}, [10, 100], True),
    ],
)
def test_which_heights_are_the_grounds(name, attrs, values, is_ground):
    assert (find_heights({name: xr.Variable("station", values, attrs)}) == name) == is_ground


@pytest.mark.parametrize("units", ["M", "meters MSL", "m a.s.l.", "masl", "m above sea level"])
def test_metres_above_the_sea(units):
    heights = xr.Variable("station", [1500, -9999], {"units": units})
    np.testing.assert_array_equal(in_km("elev", heights), [1.5, np.nan])


@pytest.mark.parametrize(
    ("heights", "message"),
    [
        (STATIONS.elevation / 0.3048, "in feet"),
        (STATIONS.elevation.where(STATIONS.station != "S4", 0), r"\['S4'\] are listed at 0 m"),
    ],
)
def test_stations_are_compared_with_the_terrain(heights, message):
    record = STATIONS.assign_coords(elevation=heights.variable)
    with pytest.warns(UserWarning, match=message):
        record.sdeim.fit(estimator=QUICK).reconstruct(record, at=OROGRAPHY)


@pytest.mark.filterwarnings("ignore:Some places")
def test_the_sea_floor_and_a_repeated_terrain():
    model = STATIONS.sdeim.fit(estimator=QUICK)
    expected = model.reconstruct(STATIONS, at=OROGRAPHY.where(OROGRAPHY.lon > 8.2, 0))
    relief = OROGRAPHY.where(OROGRAPHY.lon > 8.2, -3000).expand_dims(time=STATIONS.time.values)
    with pytest.warns(UserWarning, match="sea floor"):
        xr.testing.assert_allclose(model.reconstruct(STATIONS, at=relief), expected)
