import numpy as np
import pytest
from synthetic import temperature

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_cells, read_record

FIELD = temperature(10, 6, 8, land=False)
GRID = Grid.of(FIELD, None, None)


@pytest.mark.parametrize(
    "field",
    [
        FIELD.rename(time="valid_time"),
        FIELD.assign_coords(step=("time", range(10))).swap_dims(time="step"),
    ],
)
def test_time_may_have_another_name(field):
    series = read_cells(GRID, field, np.array([3]))
    assert series.dims == ("time", "sensor")
    np.testing.assert_array_equal(series.time, FIELD.time)


def test_fields_are_converted_but_not_their_fill_values():
    field = (FIELD * 1e3).assign_attrs(units="mK")
    field[0, 0, 0], expected = 1e20, FIELD.values.copy()
    expected[0, 0, 0] = np.nan
    np.testing.assert_allclose(read_record(GRID, field).arrays[0], expected)
    np.testing.assert_allclose(read_cells(GRID, field, np.array([0])), expected[:, 0, :1])


def test_only_chunks_with_a_sensor_are_read():
    touched = set()

    def note(block, block_id=None):
        touched.add(block_id[1:])
        return block

    lazy = FIELD.chunk(time=5, lat=3, lon=4)
    lazy = lazy.copy(data=lazy.data.map_blocks(note, meta=np.empty((0, 0, 0))))
    read_cells(GRID, lazy, np.array([0, 47])).compute()
    assert touched == {(0, 0), (1, 1)}


def test_a_field_must_be_labelled():
    with pytest.raises(TypeError, match="DataArray or a Dataset, not ndarray"):
        read_record(GRID, FIELD.values)
