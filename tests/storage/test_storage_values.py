import datetime
import json
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest

from xsdeim.storage.values import decode, encode

VALUES = [
    *(None, True, 2**70, -0.1, float("nan"), float("-inf"), 1 + 2j, "°C", b"\xff\0", Path("a/b")),
    *(np.float32(0.1), np.float64("nan"), np.uint64(2**64 - 1), np.bool_(True), np.str_("a")),
    *(np.datetime64("2001-02-03T04:05:06.123456789"), np.datetime64("NaT"), np.timedelta64(3, "M")),
    *(np.array(1.5), np.zeros((0, 2), "i2"), np.eye(2, dtype="f2"), np.array([b"a", b"bc"])),
    np.array(["2001", "NaT"], "M8[s]"),
    np.array(["a", None, (1, 2)], object),
    {"a": {1: [np.int8(1), (2, {3})], ("x", 1): frozenset([1])}, "dict": {}},
    *(datetime.datetime(2001, 2, 3, 4), datetime.date(2001, 2, 3), datetime.time(4, 5)),
    *(datetime.timedelta(-1, 2, 3), pd.Timedelta(1), pd.NaT, pd.NA, pd.Period("2001-02")),
    *(pd.Timestamp("2001-01-01 00:00:00.000000001"), pd.Interval(0.5, 1.5, "left")),
    *(cftime.Datetime360Day(1, 2, 30), cftime.DatetimeJulian(1900, 2, 29, 1, 2, 3, 4)),
]


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_values_come_back_with_their_types(value):
    result = decode(json.loads(json.dumps(encode(value), allow_nan=False)))
    assert type(result) is type(value)
    assert repr(result) == repr(value)


@pytest.mark.parametrize("value", [range(3), np.zeros(1, "i4,f4")], ids=repr)
def test_other_values_are_kept_as_text(value):
    with pytest.warns(UserWarning, match="saved as its text"):
        assert decode(encode({"odd": value})) == {"odd": str(value)}
