"""The step from bytes to a table: sources, providers, workbooks and headers."""

import datetime
import http.server
import sys
import threading
import zipfile

import numpy as np
import openpyxl
import pytest

import xsdeim
from xsdeim.labels.files.columns import split_units
from xsdeim.labels.files.loading import load_tables
from xsdeim.labels.files.options import Options
from xsdeim.labels.files.text.sources import one_file

NAN = np.nan
ONE_ROW = "time,temp\n2020-01-01,1.5\n"


@pytest.fixture
def save(tmp_path):
    def save(text, name="table.csv", encoding="utf-8"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding=encoding)
        return path

    return save


@pytest.fixture
def load(save):
    def load(text, names=None):
        file = one_file(save(text))
        (table,) = load_tables(file, file.read(), Options(names=names))
        return table

    return load


@pytest.fixture
def book(tmp_path):
    def book(rows, **formats):
        made = openpyxl.Workbook()
        for row in rows:
            made.active.append(row)
        for cell, own in formats.items():
            made.active[cell].number_format = own
        made.save(tmp_path / "a.xlsx")
        return xsdeim.open_readings(tmp_path / "a.xlsx")

    return book


@pytest.fixture(scope="module")
def site():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(int(self.path[1:]) if self.path[1:].isdigit() else 200)
            self.end_headers()
            self.wfile.write(ONE_ROW.encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def stations(source, **options):
    return xsdeim.open_readings(source, **options).station.values.tolist()


def test_ndbc_files_of_any_kind(save):
    path = save(
        "#YY  MM DD hh mm DEPTH OTMP O2% SWRAD\n"
        "2019 08 01 00 00 5782 99.0 99.0 999.0\n2019 08 01 01 00 9999 12.5 999.0 9999.0\n",
        "21413o2019.txt",
    )
    expected = {"DEPTH": [5782, NAN], "OTMP": [NAN, 12.5], "O2%": [99, NAN], "SWRAD": [999, NAN]}
    for name, values in expected.items():
        np.testing.assert_array_equal(
            xsdeim.open_readings(path, value=name).sel(station="21413"), values
        )


@pytest.mark.parametrize("n_short", [1, 100])
def test_ndbc_rows_may_lack_the_tide(load, n_short):
    row = "2000 01 01 00 14.0"
    frame = load("YYYY MM DD hh WTMP TIDE\n" + f"{row}\n" * n_short + f"{row} 1.5\n").frame
    assert (frame["WTMP"] == 14).all()
    np.testing.assert_array_equal(frame["TIDE"], [NAN] * n_short + [1.5])


@pytest.mark.parametrize("hours", [("2400", "0700"), ("0700", ""), ("", "")])
def test_the_hour_of_a_ghcn_value_is_a_note(save, hours):
    rows = "".join(f"US1,2020010{n},TMAX,{n}0,{hour}\n" for n, hour in enumerate(hours, 1))
    readings = xsdeim.open_readings(save("ID,DATE,ELEMENT,DATA_VALUE,OBS_TIME\n" + rows))
    np.testing.assert_array_equal(readings.time, np.array(["2020-01-01", "2020-01-02"], "M8[s]"))
    assert readings.values.tolist() == [[10], [20]]


def test_frost_names_its_stations_and_variables(save):
    rows = "SN1:0,2020-01-01T00:00Z,wind_speed,6\nSN1:0,2020-01-01T00:00Z,air_temperature,2\n"
    path = save("sourceId,referenceTime,elementId,value\n" + rows)
    assert xsdeim.open_readings(path, value="wind_speed").sel(station="SN1:0").item() == 6


@pytest.mark.parametrize(
    ("above", "hour"),
    [
        ("#DEBUG: Time Zone   -> America/Chicago", 18),
        ("# Timestamps: local standard time (UTC-6)", 18),
        ("# Since 2019-05-01, times are in UTC+02:00", 10),
        ("Logger clock,UTC+2,", 10),
        ("# Export time: 2020-02-01 09:00 UTC+2", 12),
        ("# Timestamp: 1 Feb 2020 09:00 CET", 12),
    ],
)
def test_a_zone_above_the_table(save, above, hour):
    readings = xsdeim.open_readings(save(f"{above}\ntime,A\n2020-01-15 12:00,1\n"))
    assert readings.time.dt.hour.item() == hour


@pytest.mark.parametrize(
    ("heading", "units"),
    [
        ("Rain (millimetres)", "millimetres"),
        ("Rain (hundredths of an inch)", "0.01 inch"),
        ("Rain (in tenths of millimeters)", "0.1 millimeters"),
        ("Rain in hundredths of inches", "0.01 inches"),
        ("Rain [1/100 mm]", "0.01 mm"),
        ("Rain (in inches)", "inches"),
        ("Rain (in)", "in"),
        ("Wind (metres per second)", "metres per second"),
        ("Pressure (in Hg)", "in Hg"),
        ('tas[unit="Celsius"]', "Celsius"),
        ("Portland (in town)", None),
    ],
)
def test_units_in_words(heading, units):
    name = heading if units is None else heading.replace("[", " ").split()[0]
    assert split_units(heading) == (name, units)


@pytest.mark.parametrize("units", ["1e-6", "1E-09", "0.01"])
def test_a_power_of_ten_in_a_row_of_units(load, units):
    table = load(f"time,co2\nUTC,{units}\n2020-01-01T00:00:00Z,411.5\n")
    assert (table.units["co2"], table.frame["co2"].tolist()) == (units, [411.5])


def test_a_trace_is_zero_only_among_amounts(save):
    text = "date,A\n2020-01-01,0.5\n2020-01-02,T\n2020-01-03,{}\n"
    assert xsdeim.open_readings(save(text.format("0.00"))).values.tolist() == [[0.5], [0], [0]]
    with pytest.raises(ValueError, match="line 3.*trace"):
        xsdeim.open_readings(save(text.format("-2")))


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (("view.php?filename=A.txt.gz&dir=x/", "view.php?filename=B.txt.gz&dir=x/"), ["A", "B"]),
        (("data.csv?station=11&year=2019", "data.csv?station=12&year=2020"), ["11", "12"]),
        (("data.csv?q=A&format=csv", "data.csv?q=B&format=csv"), ["A", "B"]),
        (("A.csv?from=2020-01-01T06:00&sig=x", "A.csv?from=2020-01-02T06:00&sig=y"), ["A"]),
    ],
)
def test_stations_named_by_a_query(site, paths, expected):
    assert stations([f"{site}/{path}" for path in paths]) == expected


def test_why_a_url_fails(site, monkeypatch):
    with pytest.raises(OSError, match="could not be fetched.*Forbidden"):
        xsdeim.open_readings(f"{site}/403")
    with pytest.raises(FileNotFoundError):
        xsdeim.open_readings(f"{site}/404")
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(ImportError, match=r"aiohttp.*\[http\]"):
        xsdeim.open_readings(f"{site}/a.csv")


def test_stations_named_by_their_archives(tmp_path):
    for name in "AB":
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w") as archive:
            archive.writestr("data.csv", ONE_ROW)
    assert stations([f"zip://data.csv::{tmp_path / name}.zip" for name in "AB"]) == ["A", "B"]
    assert stations(f"zip://*.csv::{tmp_path}/*.zip") == ["A", "B"]


def test_globs_match_as_in_a_shell(save, tmp_path, monkeypatch):
    for folder in ("all [1]/A", "all [1]/.old", "elsewhere"):
        save(ONE_ROW, f"{folder}/data.csv")
    (tmp_path / "all [1]/B").symlink_to(tmp_path / "elsewhere")
    monkeypatch.chdir(tmp_path / "all [1]")
    for pattern in ("*/data.csv", "**/*.csv", tmp_path / "all [1]/*/*.csv"):
        assert stations(pattern) == ["A", "B"]
    assert stations(".old/*.csv") == ["data"]


def test_formats_of_cells(book):
    day = datetime.date(2020, 1, 2)
    readings = book([["Time zone: UTC+2"], ["date", "A", "B"], [day, 0.85, 85]], B3="0%", C3='0"%"')
    assert (readings.values.tolist(), readings.time.dt.day.item()) == ([[85, 85]], 2)
    midnight = book([["Time zone: UTC+2"], ["time", "A"], [datetime.datetime(2020, 1, 2), 1]])
    assert midnight.time.dt.hour.item() == 22


def test_formulas_without_a_result(book):
    with pytest.warns(UserWarning, match="never calculated, as in C2"):
        book([["time", "A", "B"], ["2020-01-01", 1, "=B2+1"]])


@pytest.mark.parametrize("encoding", ["cp850", "mac_roman", "cp1252"])
def test_degree_signs(save, encoding):
    path = save("time,temp (°F)\n2020-01-01,50.5\n", encoding=encoding)
    assert xsdeim.open_readings(path).units == "°F"


@pytest.mark.parametrize(
    "text",
    [
        "A,2020-01-01,1.5\nB,2020-01-02,2.5\n",
        "A;01.01.2020;1,5\nB;02.01.2020;2,5\n",
        "# From the logger\nA 2020-01-01 00:00 1.5\nB 2020-01-02 00:00 2.5\n",
        "x,y,z\nA,2020-01-01,1.5\nB,2020-01-02,2.5\n",
        "A,20200101,1.5\nB,20200102,2.5",
    ],
)
def test_names_for_the_columns(load, text):
    table = load(text, ("station", "time", "temp (degC)"))
    assert table.frame[["station", "temp"]].to_numpy().tolist() == [["A", 1.5], ["B", 2.5]]
    assert table.units == {"temp": "degC"}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (None, "names="),
        (("time", "a"), "2 columns of names="),
        (("time", *"abc"), "4 columns of names="),
    ],
)
def test_names_must_fit_the_rows(load, names, message):
    with pytest.raises(ValueError, match=message):
        load("2020-01-01,1,2\n2020-01-02,3,4\n", names)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("time,station,temp (degC)", None),
        ("Elevation,12\n\ntime;station;temp [degC]\n\n", None),
        ("Station,X\nExported,2020-01-01\nElevation,12\n\ntime,station,temp (degC)\n", None),
        ("time\tstation\ttemp (degC)\n20d\t15s\t14n\n", None),
        ("time,station,temp\nUTC,,degC\n", None),
        ("#time station temp\n#UTC - degC\n", None),
        ("", ("time", "station", "temp (degC)")),
    ],
)
def test_a_header_without_rows(load, text, names):
    table = load(text, names)
    assert (list(table.frame), len(table.frame)) == (["time", "station", "temp"], 0)
    assert table.units["temp"] == "degC"


@pytest.mark.parametrize("row", ["Degerby,60,20,", "A,60,20,degC", "A,60,20,UTC"])
def test_a_lone_row_is_no_row_of_units(load, row):
    assert load(f"station,lat,lon,note\n{row}\n").frame["lat"].tolist() == [60]


def test_ndbc_units_are_not_the_header_of_an_empty_table(load):
    table = load("#YY  MM DD hh mm WTMP\n#yr mo dy hr mn degC\n")
    assert (len(table.frame), table.units["WTMP"]) == (0, "degC")


@pytest.mark.parametrize(
    "text", ["No data for this station", "2020-01-01,1\n,2\n", "station,lat,lon\nA,north,west\n"]
)
def test_other_text_is_no_empty_table(load, text):
    with pytest.raises(ValueError, match="no table"):
        load(text)
