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
        ("number", [0, 1], {}),
        ("M", [0, 1], {"long_name": "ensemble member"}),
        ("expver", [1, 2], {}),
    ],
)
def test_lead_times_and_runs_are_not_silently_space(dim, labels, attrs, recwarn):
    field = xr.concat([FIELD, FIELD + 1], dim).assign_coords({dim: (dim, labels, attrs)})
    field.sdeim.pod(2, member_dim=dim)
    assert not [each for each in recwarn if each.category is UserWarning]
    with pytest.warns(UserWarning, match=f"'{dim}' is taken as.*space.*member_dim"):
        field.sdeim.pod(2)


@pytest.mark.parametrize(
    "attrs",
    [{"standard_name": "wind_from_direction"}, {"long_name": "Wave direction", "units": "degrees"}],
)
def test_directions_are_not_silently_plain_numbers(attrs, recwarn):
    Grid.of(FIELD.assign_attrs(long_name="Wind in the x direction", units="m/s"), None, None)
    assert not [each for each in recwarn if each.category is UserWarning]
    with pytest.warns(UserWarning, match="direction.*components"):
        Grid.of(FIELD.assign_attrs(attrs), None, None)


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs numpy 2")
def test_labels_may_be_strings_of_numpy_2():
    labels = np.array(["a", "b", "c"], np.dtypes.StringDType())
    field = xr.concat([FIELD, FIELD + 1, FIELD + 2], "band").assign_coords(band=labels)
    record = read_record(Grid.of(field, None, None), field.isel(band=[1, 2, 0]))
    np.testing.assert_array_equal(record.arrays[0], field.transpose("time", ...))
