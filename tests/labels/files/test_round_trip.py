"""Write one table in many ways, and read it back."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import xsdeim

NAMES = ["West", "Tromsø", "007", "41001", "NA", "T", "C", "Key West, FL", "O'Hare", "São Tomé"]
DATES = {
    "%Y-%m-%dT%H:%M:%SZ": None,
    "%Y/%m/%d %H:%M": None,
    "%d %b %Y %H:%M": None,
    "%Y%m%d%H%M": None,
    "%d.%m.%Y %H:%M": True,
    "%d/%m/%y %H:%M:%S": True,
    "%m/%d/%Y %I:%M %p": False,
    "%Y-%m-%d|%H:%M": None,
    "%Y|%m|%d|%H|%M": None,
}
TIME_HEADINGS = {1: ["Time"], 2: ["date", "time"], 5: ["year", "month", "day", "hour", "minute"]}
PREAMBLES = ["", "Harbour report\n\n", "# Exported: 2020-01-01\n# a, b; c\n", "Depth,2\n"]


@seed(0)
@settings(max_examples=150, deadline=None, database=None)
@given(st.data())
def test_readings_survive_any_spelling(tmp_path_factory, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    names = data.draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    times = pd.date_range("2001-01-01", periods=one_of(1, 2, 5, 50), freq=one_of("D", "3070min"))
    values = rng.normal(10, 12, (len(times), len(names))).round(2)
    values[1:][rng.random(values[1:].shape) < 0.2] = np.nan
    form, mark, gap = one_of(*DATES), one_of(".", ","), one_of("", "NaN", "n/a", "-9999", "--")
    cells = [[gap if np.isnan(v) else str(v).replace(".", mark) for v in row] for row in values]
    stamps = [time.strftime(form).split("|") for time in times]
    headings, units = TIME_HEADINGS[len(stamps[0])], one_of(None, "heading", "row")
    suffix = " [°C]" if units == "heading" else ""
    if one_of("wide", "long") == "wide":
        header = [*headings, *(name + suffix for name in names)]
        rows = [[*stamp, *row] for stamp, row in zip(stamps, cells, strict=True)]
        under = [""] * len(headings) + ["°C"] * len(names)
    else:
        header, under = [*headings, "station", "temp" + suffix], [*[""] * len(headings), "", "°C"]
        rows = [[*stamps[t], names[s], cells[t][s]] for t, s in np.ndindex(values.shape)]
    rows = [rows[n] for n in rng.permutation(len(rows))]
    rows.insert(rng.integers(len(rows) + 1), one_of([], [""] * len(header)))
    text = io.StringIO()
    quoting = one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=one_of(*",;\t|"), quoting=quoting, lineterminator="\n")
    writer.writerows([header, *[under] * (units == "row"), *rows])
    whole = (one_of(*PREAMBLES) + text.getvalue()).replace("\n", one_of("\n", "\r\n", "\r"))
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(whole.encode(one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")))

    readings = xsdeim.open_readings(path, dayfirst=DATES[form])
    assert sorted(readings.station.values) == sorted(names), whole
    np.testing.assert_array_equal(readings.time, times, whole)
    np.testing.assert_allclose(readings.sel(station=names), values, err_msg=whole)
    assert readings.attrs.get("units") == (units and "°C"), whole
