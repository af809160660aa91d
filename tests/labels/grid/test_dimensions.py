import numpy as np
import pytest
import xarray as xr
from synthetic import temperature

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_record

FIELD = temperature(20)


@pytest.mark.parametrize("labels", [[5, 1], ["0005", "0001"]])
@pytest.mark.parametrize("form", [lambda f: f, lambda f: f.to_dataset().chunk(time=7)])
def test_final_era5_data_is_continued_by_the_preliminary(labels, form):
    preliminary, final = FIELD.copy(), FIELD.copy()
    preliminary[:12], preliminary[12:15], final[15:] = np.nan, FIELD[12:15] + 1, np.nan
    both = xr.concat([preliminary, final], "expver").assign_coords(expver=labels)
    grid = Grid.of(form(both), None, None)
    assert (grid.fields[0].dims, grid.fields[0].attrs) == (FIELD.dims, FIELD.attrs)
    for data in (both, FIELD):
        np.testing.assert_array_equal(read_record(grid, form(data)).arrays[0], FIELD)
    assert Grid.of(form(both), None, "expver").leading == ("expver", "time")


@pytest.mark.parametrize(
    ("dim", "labels", "attrs"),
    [
        ("step", [0, 6], {}),
        ("ahead", np.array([0, 6], "m8[h]"), {}),
        ("L", [0.5, 1.5], {"standard_name": "forecast_period"}),
        ("number", [0, 1], {"standard_name": "realization"}),
        ("expver", [1, 2], {}),
    ],
)
def test_lead_times_and_runs_are_not_silently_space(dim, labels, attrs, recwarn):
    field = xr.concat([FIELD, FIELD + 1], dim).assign_coords({dim: (dim, labels, attrs)})
    field.sdeim.pod(2, member_dim=dim)
    assert not [each for each in recwarn if each.category is UserWarning]
    with pytest.warns(UserWarning, match=f"'{dim}' is taken as.*space.*member_dim"):
        field.sdeim.pod(2)
