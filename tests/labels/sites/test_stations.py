"""The user's own sites: forms of the list, names and errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import QUICK, temperature

SITES = {"station": ["Ålesund", "B", "007"], "lat": [58.3, 45.0, 35.1], "lon": [5.0, -21.0, 1.0]}
FRAME = pd.DataFrame(SITES)


@pytest.fixture(scope="module")
def basis(train):
    return train.sdeim.pod(8)


@pytest.fixture(scope="module")
def ocean():
    field = temperature(40)
    deep = xr.concat([field, field[::-1].assign_coords(time=field.time)], "depth")
    ocean = xr.Dataset({"temp": deep.assign_coords(depth=[5.0, 100.0]), "ssh": field - 288})
    return ocean.sdeim.pod(6)


def locate(basis, sites, n=3, **options):
    return basis.place_sensors(n, fixed=sites, method="variance", **options)


def cf_stations():
    return xr.Dataset(
        {
            "code": (
                "n",
                [name.encode() for name in SITES["station"]],
                {"cf_role": "timeseries_id"},
            ),
            "northing": ("n", SITES["lat"], {"units": "degrees_north"}),
            "easting": ("n", SITES["lon"], {"standard_name": "longitude"}),
        },
        {"n": [1, 2, 3]},
    )


@pytest.mark.parametrize(
    "sites",
    [
        SITES,
        FRAME,
        FRAME.set_index("station"),
        FRAME.set_index("station").rename_axis(None),
        FRAME.set_index(["lat", "lon"]),
        FRAME.set_index("station").to_xarray(),
        FRAME.rename(columns={"lat": " Latitude", "lon": "LONG", "station": "Site name"}),
        FRAME.assign(sensor="thermistor", elevation=3.0),
        FRAME.assign(sensor=[0, 1, 2]),
        FRAME.reindex(range(5)),
        FRAME.astype(str),
        cf_stations(),
    ],
)
def test_every_form_of_list_gives_the_same_sites(basis, sites):
    table = locate(basis, sites)
    assert table.sensor.values.tolist() == SITES["station"]
    assert table.lat.values.tolist() == [58, 46, 34]
    assert table.lon.values.tolist() == [6, -22, 2]
    assert table.lat.attrs["units"] == "degrees_north"


def test_fit_keeps_names_and_observes_the_snapped_cells(train, held_out):
    model = train.sdeim.fit(8, sensors=SITES, estimator=QUICK)
    observed = model.observe(held_out).sel(sensor="B")
    np.testing.assert_array_equal(observed, held_out.sel(lat=46, lon=-22))


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ([0, 1, 2], [0, 1, 2, 3]),
        ([41001, 41002, 41004], ["41001", "41002", "41004", "new-1"]),
        (["a", "new-1", "c"], ["a", "new-1", "c", "new-2"]),
    ],
)
def test_added_sensors_never_take_a_label_that_a_station_might_have(basis, names, labels):
    assert locate(basis, SITES | {"station": names}, 4).sensor.values.tolist() == labels


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (SITES | {"station": ["A", "B", "A"]}, "Two sites are named 'A'"),
        (SITES | {"station": ["A", None, "C"]}, "row 1 has no name"),
        (SITES | {"lat": [50, 51]}, "same length"),
        (SITES | {"lat": [50]}, "same length"),
        (SITES | {"lat": [50, np.nan, 50]}, "site 'B'.*along 'lat'"),
        (SITES | {"lat": [50, "north", 50]}, "row 1, column 'lat'.*not an angle"),
        (SITES | {"lat": [50, np.inf, 50]}, "site 'B'.*not a number"),
        (SITES | {"lat": [50, 120, 50]}, "site 'B'.*swapped"),
        (SITES | {"lon": [0, -9999, 0]}, "site 'B'.*longitude"),
        (SITES | {"lon": [0, 40, 0]}, "site 'B'.*outside the domain"),
        (FRAME[:0], "at least one row"),
        (xr.Dataset(coords={"lat": [50, 54, 58], "lon": [2, 6, 10]}), "same single dimension"),
    ],
)
def test_a_bad_list_is_refused(basis, sites, message):
    with pytest.raises(ValueError, match=message):
        locate(basis, sites)


def test_pairs_are_refused_as_they_do_not_say_which_is_latitude(basis):
    with pytest.raises(TypeError, match="dict of coordinate lists"):
        locate(basis, [(50, 2), (54, 6)])


def test_two_stations_in_one_cell_are_averaged(train, held_out):
    sites = {"station": ["a", "b", "c"], "lat": [50.1, 49.9, 58], "lon": [2, 2.1, -22]}
    model = train.sdeim.fit(8, sensors=sites, estimator=QUICK)
    readings = model.observe(held_out) + xr.DataArray([0.2, -0.1, 0], dims="sensor")
    readings[5, 0] = np.nan
    offset = (model.reconstruct(readings) - held_out).sel(lat=50, lon=2)
    np.testing.assert_allclose(offset, np.where(np.arange(30) == 5, -0.1, 0.05), atol=1e-8)


def test_a_station_measures_every_variable_unless_it_says(ocean):
    table = locate(ocean, {"station": "A", "lat": 50, "lon": 2, "depth": 90}, 2)
    assert table.sensor.values.tolist() == ["A:temp", "A:ssh"]
    np.testing.assert_array_equal(table.depth, [100, np.nan])

    table = locate(ocean, SITES | {"Variable": ["ssh", "temp", "ssh"], "depth": 0})
    assert table.sensor.values.tolist() == SITES["station"]
    assert table["variable"].values.tolist() == ["ssh", "temp", "ssh"]
    np.testing.assert_array_equal(table.depth, [np.nan, 5, np.nan])


def test_a_scalar_coordinate_serves_all_sites(ocean):
    sites = FRAME.to_xarray().assign_coords(depth=100)
    assert locate(ocean, sites, measured="temp").depth.values.tolist() == [100] * 3


def test_a_site_cannot_measure_what_is_not_measured(ocean):
    with pytest.raises(ValueError, match="'B' measures 'temp'"):
        locate(ocean, SITES | {"variable": ["ssh", "temp", "ssh"]}, measured="ssh")
