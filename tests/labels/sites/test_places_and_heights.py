"""Places and heights, however they are given."""

import numpy as np
import pandas as pd
import pytest
from synthetic import temperature

import xsdeim
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.sites.places import Places
from xsdeim.numerics.gaussian_process.covariance import Term
from xsdeim.numerics.terrain.sources import Sources, plain_covariance


def test_a_gap_between_two_groups_of_stations_has_no_seam():
    places = np.random.default_rng(0).random((160, 3)) * [1, 1, 0]
    places[80:, 0] += 3
    across = np.linspace([1, 0.5, 0], [3, 0.5, 0], 101)
    weights = Sources(places, True).weights(
        plain_covariance(Term("spread", 1, 20, 0, is_rough=True)), across
    )[0]
    ramp = weights @ (places[:, 0] > 2)
    np.testing.assert_allclose(ramp[[0, -1]], [0, 1], atol=0.05)
    assert np.abs(np.diff(ramp)).max() < 0.25


def test_stacked_levels_are_not_mixed_at_other_places():
    field = temperature(5).expand_dims(depth=[0.0, 50]).stack(cell=["depth", "lat", "lon"])
    with pytest.raises(ValueError, match="needs 'depth' as a dimension"):
        Places.of(Grid.of(field, None, None), {"lat": [45], "lon": [0]})


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Elevation (ft)", 1000),
        ("Station Elevation [ft]", 1000),
        ("elev", "1000 ft"),
        ("altitude_masl", 304.8),
        ("orog (m)", 304.8),
    ],
)
def test_a_height_is_the_same_in_a_dict_a_frame_and_a_file(heading, cell, tmp_path):
    grid, town = Grid.of(temperature(5), None, None), {"lat": [45], "lon": [0], heading: [cell]}
    pd.DataFrame(town).to_csv(path := tmp_path / "town.csv", index=False)
    for at in (town, pd.DataFrame(town), path):
        np.testing.assert_allclose(Places.of(grid, at).heights, [0.3048])


@pytest.mark.parametrize("heading", ["orog", "altitude_masl"])
def test_readings_keep_their_heights_apart_from_their_values(heading, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"time,station,{heading},tas\n2020-01-01,A,300,5\n")
    readings = xsdeim.open_readings(path)
    assert (readings.item(), readings[heading].item()) == (5, 300)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_words_among_the_heights_of_sites_are_gaps(form):
    towns = {"lat": [45, 46], "lon": [0, 0], "elevation": [300, "unknown"], "height": [2, "mast"]}
    places = Places.of(Grid.of(temperature(5), None, None), form(towns))
    np.testing.assert_allclose(places.heights, [0.3, np.nan])
