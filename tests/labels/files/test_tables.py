"""Tables as people and providers write them."""

import gzip
import http.server
import threading
import zipfile

import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import xsdeim

NAN = np.nan
LONG = "time,station,value\n2010-04-16,West,29.5\n2010-04-16,East,27.5\n2010-05-16,West,28.5\n"
VALUES = [[29.5, 27.5], [28.5, NAN]]


@pytest.fixture
def save(tmp_path):
    def save(text, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


@pytest.fixture
def read(save):
    return lambda text, **options: xsdeim.open_readings(save(text), **options)


def check(readings, values=VALUES, stations=("West", "East")):
    assert readings.dims == ("time", "station")
    assert readings.station.values.tolist() == list(stations)
    np.testing.assert_allclose(readings, values)


def stamps(readings):
    return readings.time.dt.strftime("%Y-%m-%d %H:%M").values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        LONG + "Total,,85.5\n",
        LONG + "\nSource: the harbour office\n",
        LONG + LONG,
        LONG + "----------\n",
        LONG + "These data are valid as of today and free to use,,\n",
        "# Missing: XX\n" + LONG + "2010-05-16,East,XX\n",
        LONG + "2010-05-16,East,-7999\n",
        LONG.replace("station", "Bureau station number"),
        LONG.replace("16,", "16T02:00+02:00,").replace("02:00+02:00,East", "00:00Z,East"),
        LONG + "# serviced, and moved\n2010-05-16,East,#N/A\n",
        LONG.replace("West,28", "WEST.,28"),
        LONG.replace("West,29", "West\0\0,29"),
        LONG.replace("station", "city"),
        "Details,,Values\n" + LONG,
        "Elevation,12\nExported,2020-01-01\n\n" + LONG,
        "# a, long; preamble\n" * 100 + LONG,
        "# " + LONG,
        ",West,East\n2010-04-16,29.5,27.5\n2010-05-16,28.5,\n",
        ",time,West,East\n0,2010-04-16,29.5,27.5\n1,2010-05-16,28.5\n",
        "id,time,West,East\n1,2010-04-16,29.5,27.5\n2,2010-05-16,28.5,\n",
        "time West East\n2010-04-16 00:00  29.5 27.5\n2010-05-16 00:00  28.5 NaN\n",
        'time,"West\n(°C)",East (°C)\n2010-04-16,29.5,27.5\n2010-05-16,28.5,-999.0\n',
        'time,West,East\n2010-04-16,"29,5","27,5"\n2010-05-16,"28,5",n/a\n',
        "time,West,East\n2010-04-16,29.5 °C,２７．５ °C\n2010-05-16,28.5 °C,—\n",
        "year;month;West;East\n2010;Apr;29,5;27,5\n2010;May;28,5;-9999\n",
    ],
)
def test_forms_of_one_table(read, text):
    check(read(text))


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        *(
            ("time", cell, "2010-04-16 14:30")
            for cell in (
                *("2010-04-16T16:30:00+02:00", "2010-04-16 14:30 UTC", "4/16/2010 2:30 PM"),
                *("2010-04-16 16:30 UTC+2", "16-Apr-10 14:30", "201004161430", "20100416T143000Z"),
                *('"Fri, 16 Apr 2010 14:30:00 GMT"', '"April 16th, 2010 at 2:30pm"', "1271428200"),
                *("16.04.2010 14.30", "4/16/10 14:30", "2010年4月16日 14:30", "1271428200000"),
            )
        ),
        ("Date Time (UTC-05:00)", "2010-04-16 09:30", "2010-04-16 14:30"),
        ("time (hours since 2010-04-16)", "14.5", "2010-04-16 14:30"),
        ("time,date", "14:30,16/04/2010", "2010-04-16 14:30"),
        ("date,time", "2010-04-16 00:00:00,14:30:00", "2010-04-16 14:30"),
        ("date,time", "20100416,1430", "2010-04-16 14:30"),
        ("date,hour", "2010-04-16,24", "2010-04-17 00:00"),
        ("date,hour,minute", "2010-04-16,14,30", "2010-04-16 14:30"),
        ("YY,MM,DD,hh,mm", "98,04,16,14,30", "1998-04-16 14:30"),
        ("year,doy,hour", "2010,106,14", "2010-04-16 14:00"),
        ("time,year,month", "2010-04-16 14:30,2010,4", "2010-04-16 14:30"),
        ("local time,time (UTC)", "2010-04-16 16:30,2010-04-16 14:30", "2010-04-16 14:30"),
        ("date,hour,min", "2010-04-16,14,30", "2010-04-16 14:30"),
        ("Year,m,d,Time", "2010,4,16,14:30", "2010-04-16 14:30"),
        ("Jahr,Monat,Tag,Stunde", "2010,4,16,14", "2010-04-16 14:00"),
        ("TIMESTAMP_START,TIMESTAMP_END", "201004161430,201004161500", "2010-04-16 14:30"),
        ("MESS_DATUM", "2010041614:30", "2010-04-16 14:30"),
        ("Date,Time", "4/16/10,2:30 p", "2010-04-16 14:30"),
        ("Date (dd/mm/yyyy)", "01/04/2010", "2010-04-01 00:00"),
        ("Date/Time", "2010-04-16 14:30", "2010-04-16 14:30"),
        *(
            (f"time{zone}", "2010-04-16 09:30", "2010-04-16 14:30")
            for zone in (" (UTC−5)", " (Etc/GMT+5)", " America/Panama", "_utc-5", " (GMT -5h)")
        ),
        ("time (UTC+5.5)", "2010-04-16 20:00", "2010-04-16 14:30"),
        ("time (hours since 2010-04-16 00:00 UTC+2)", "16.5", "2010-04-16 14:30"),
        ("time,utc_offset", "2010-04-16 16:30,2", "2010-04-16 14:30"),
        ("local time,tz", "2010-04-16 16:30,Europe/Oslo", "2010-04-16 14:30"),
        (
            "Date Local,Time Local,Date GMT,Time GMT",
            "2010-04-15,20:30,2010-04-16,02:30",
            "2010-04-16 02:30",
        ),
        ("Date Local", "2010-04-16", "2010-04-16 00:00"),
        ("# Times are in UTC+2\ntime", "2010-04-16 16:30", "2010-04-16 14:30"),
        ("# Time zone: Asia/Tokyo\ndate", "2010-04-16", "2010-04-16 00:00"),
        ("month", "2010-04", "2010-04-01 00:00"),
        ("date", "12/12/2010 12:05 am", "2010-12-12 00:05"),
    ],
)
def test_spellings_of_time(read, header, cells, expected):
    readings = read(f"{header},West\n{cells},29.5\n")
    check(readings, [[29.5]], ["West"])
    assert stamps(readings) == [expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,A\n01/02/2024,1\n02/02/2024,2\n", "line 2.*'01/02/2024'.*dayfirst="),
        ("time,A\n13/02/2024,1\n02/14/2024,2\n", "line 3.*order"),
        ("time,A\n2024-02-28,1\n2024-02-30,2\n", "line 3.*does not exist"),
        ("time,A\n2024-02-27 00:00Z,1\n2024-02-28 00:00,2\n", "line 3.*no time zone"),
        ("time,A\n2024-02-27 00:00 CST,1\n", "line 2.*timezone="),
        ("time (local),A\n2024-02-27 00:00,1\n", "timezone="),
        ("time CET,A\n2024-02-27 00:00,1\n", "timezone="),
        *(
            (f"{header},A\n2024-02-27 12:00,1\n", "timezone=")
            for header in (
                *("time_cet", "Zeit (MESZ)", "TimeEST", "time (Pacific Time)", "time (GMT/BST)"),
                *("time (UTC+1/+2)", "# Times are local standard time\ntime", "# tz: Oslo\ntime"),
                "# Time zone: (UTC-05:00) Eastern Time\ntime",
            )
        ),
        ("# Site: A\ntime,v\n2024-02-27,1\n# Site: B\n2024-02-28,1\n", "line 4.*another table"),
        ("# time,A,B\n2024-02-27,1,2\n# time,B,A\n2024-02-28,2,1\n", "line 3.*another table"),
        ('time,lat,TMP\n2024-02-27,1.5,"+0123,1"\n', "line 2.*a flag"),
        ("time,a [hPa],b [degC]\n2024-02-27,1,2\n", "value="),
        ("time,A\n2024-02-27 00:00,1\n2024-02-28 00:00+02:00,2\n", "line 2.*no time zone"),
        ("time,A\n40284,1\n", "serial date"),
        ("time,A\nyesterday,1\n2024-02-27,1\n2024-02-28,1\n", "line 2.*'yesterday'"),
        ("time,A\n2024-02-27,1\n,2\n2024-02-28,1\n", "line 3.*lacks a time"),
        ("time,station,a,b\n2024-02-27,X,1,2\n", r"\['a', 'b'\].*value="),
        ("time,temp,wind\n2024-02-27,1,2\n", "value="),
        ("time,town,code,v\n2024-02-27,X,x,1\n2024-02-27,Y,y,1\n", "station="),
        ("time,station,variable,value\n2024-02-27,X,a,1\n2024-02-27,X,b,2\n", "value="),
        (LONG + "2010-05-16,West,1\n", "line [45].*'West'.*Keep one"),
        (LONG + "2010-05-16,,1\n", "line 5.*no station"),
        (LONG + "2010-05-16,East,27,5\n", "line 5.*more fields"),
        (LONG * 20 + "2010-05-16,East,27,5,1\n", "line 81.*more fields"),
        (LONG + "2010-05-16,East,err\n", "line 5.*missing='err'"),
        (LONG + '2010-05-16,"East,1\n2010-06-16,East,1\n', "line 5.*quote"),
        (LONG + "2010-05-16,East,2\0\0\n", "line 5.*binary"),
        ("time A B\n2024-02-26 1 2\n2024-02-27 2\n2024-02-28 1 2\n", "line 3.*fewer fields"),
        ('time,A\n2024-02-27,"1,013"\n', "1.013 or 1013"),
        ("time;A\n2024-02-27;1.013\n2024-02-28;998\n", "1.013 or 1013"),
        ("time,A,A\n2024-02-27,1,2\n", "two columns"),
        ("A,B\n1,2\n", "holds times"),
        ("2024-02-27,1\n2024-02-28,2\n", "header"),
        ("<html>Not found</html>", "HTML"),
        ("\n", "empty"),
        (np.random.default_rng(0).bytes(1000), "binary"),
        (gzip.compress(LONG.encode())[:-12], "damaged"),
    ],
    ids=lambda each: each[-20:] if isinstance(each, str) else "bytes",
)
def test_errors_name_the_file_the_place_and_the_remedy(read, text, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(text)


def test_arguments_settle_what_the_file_does_not(read):
    assert stamps(read("time,A\n01/02/2024,1\n", dayfirst=True)) == ["2024-02-01 00:00"]
    assert stamps(read("time,A\n01/02/2024,1\n", dayfirst=False)) == ["2024-01-02 00:00"]
    assert stamps(read("time,A\n24/01/15,1\n", dayfirst=False)) == ["2024-01-15 00:00"]
    check(read("time,temp,wind\n2024-02-27,1,2\n", value="WIND", station="X"), [[2]], "X")
    check(read("time,n,v\n2024-02-27,007,1\n2024-02-27,8,2\n", station="n"), [[1, 2]], ["007", "8"])
    check(read(LONG + "2010-05-16,East,err\n", missing="err"))
    rows = "time,station,variable,value\n2024-02-27,X,a,1\n2024-02-27,Y,b,2\n"
    check(read(rows, value="b"), [[2]], "Y")
    zero = read("time,lat,lon,v\n2024-02-27,0,-99,0\n2024-02-28,0,-99,1\n", missing=[0, -99])
    check(zero, [[NAN], [1]], ["table"])
    assert (zero.lat, zero.lon) == (0, -99)


def test_thousands_are_read_where_the_column_shows_them(read):
    check(read("time;A\n2024-02-27;1.013\n2024-02-28;998,5\n"), [[1013], [998.5]], "A")
    check(read('time,A\n2024-02-27,"1,013"\n2024-02-28,998.5\n'), [[1013], [998.5]], "A")


def test_a_late_change_of_form_is_noticed(read):
    days = pd.date_range("2024-01-01", periods=99).strftime("%F")
    text = "time;A\n" + "".join(f"{day};{'1,5' if day == days[-1] else 1}\n" for day in days)
    assert read(text).values[-1] == 1.5


def test_local_times(read):
    hours = ["01:30", "02:30", "02:30", "03:30"]
    rows = [f"2024-10-27 {hour},{n}\n" for n, hour in enumerate(hours)]
    for order in (rows, rows[::-1]):
        readings = read("time,A\n" + "".join(order), timezone="Europe/Oslo")
        check(readings, [[0], [1], [2], [3]], "A")
        assert stamps(readings)[0] == "2024-10-26 23:30"
    with pytest.raises(ValueError, match="line 3.*came twice"):
        read("time,A\n" + "".join(rows[:2]), timezone="Europe/Oslo")
    assert stamps(read("time (UTC),A\n" + rows[0], timezone="UTC+2")) == ["2024-10-27 01:30"]
    with pytest.raises(ValueError, match="not a zone"):
        read(LONG, timezone="Oslo")


def test_each_row_may_have_its_zone(read):
    rows = "2024-10-27 02:30,+02:00,1\n2024-10-27 02:30,+01:00,2\n"
    assert stamps(read("time,tz,A\n" + rows)) == ["2024-10-27 00:30", "2024-10-27 01:30"]


def test_minima_and_millimetres_are_no_minutes(read):
    for header, value in (("min,max", "min"), ("mm,temp", "mm")):
        readings = read(f"date,hour,{header}\n2024-02-27,12,3,5\n", value=value)
        assert (stamps(readings), readings.item()) == (["2024-02-27 12:00"], 3)


@pytest.mark.parametrize(
    ("heading", "value", "units"),
    [
        ('"Temp, °F (LGR S/N: 1001, SEN S/N: 1001)"', 50, "°F"),
        ("Temp (°F) avg", 50, "°F"),
        ("air_temp_fahrenheit", 50, "degF"),
        ("tmpf", 50, "degF"),
        ("Temp (tenths of degC)", 5, "degC"),
        ("Temp [1/10 °C]", 5, "°C"),
        ("wind_mph", 50, "mph"),
        ("rain (kg m-2 s-1)", 50, "kg m-2 s-1"),
        ("temp (2m)", 50, None),
        ("temp_in", 50, None),
    ],
)
def test_units_in_a_heading(read, heading, value, units):
    readings = read(f"time,station,{heading}\n2024-02-27,A,50\n")
    assert (readings.item(), readings.attrs.get("units")) == (value, units)


@pytest.mark.parametrize(
    "text",
    [
        "latitude,longitude,utc_offset_seconds,timezone\n52.5,-1.25,3600,Europe/Paris\n\n"
        "time,temperature_2m (degC)\n2024-07-01T01:00,1.5\n2024-07-01T02:00,2.5\n",
        "Source,Latitude,Longitude,Time Zone\nNSRDB,52.5,-1.25,-7\n"
        "Year,Month,Day,Hour,Temperature [degC]\n2024,6,30,17,1.5\n2024,6,30,18,2.5\n",
        "Location: 450900E 207200N, Lat 52.5 Lon -1.25, 63 metres amsl\n"
        "yyyy mm dd hh  temp\n               degC\n2024  7  1  0   1.5\n2024  7  1  1   2.5\n",
    ],
)
def test_a_station_described_above_its_table(read, text):
    check(readings := read(text), [[1.5], [2.5]], ["table"])
    assert stamps(readings) == ["2024-07-01 00:00", "2024-07-01 01:00"]
    assert (readings.lat, readings.lon, readings.units) == (52.5, -1.25, "degC")


@pytest.mark.parametrize("form", ["%F", "%d.%m.%Y"])
@pytest.mark.parametrize("gap", ["", "NA", "-9999", "n/a "])
def test_a_very_wide_table(read, form, gap):
    values = np.arange(40 * 900.0).reshape(40, 900) % 97
    values[30, 7] = NAN
    days = pd.date_range("2024-01-01", periods=40, name="time")
    table = pd.DataFrame(values, days).add_prefix("S")
    text = table.to_csv(date_format=form, na_rep=gap, float_format="%g").replace("\n", "\n\n", 3)
    check(readings := read(text), values, table.columns)
    assert (readings.time == days).all()


def test_labels_that_only_look_alike(read):
    check(read("time,site,v\n2024-02-27,a,1\n2024-02-27,A,2\n"), [[1, 2]], "aA")
    names = ["NA", "T", "Portland (OR)", "Wind River"]
    check(read(f"time,{','.join(names)}\n2024-02-27,1,2,3,4\n"), [[1, 2, 3, 4]], names)
    check(read("time,site,v\n2024-02-27,NA,1\n2024-02-27,#2,2\n"), [[1, 2]], ["NA", "#2"])


def test_units(read):
    rows = "2024-02-27,A,0,degC\n2024-02-28,A,50,degF\n2024-02-27,B,280,K\n"
    readings = read("time,station,value,units\n" + rows)
    check(readings, [[0, 280], [10, NAN]], "AB")
    assert readings.coords["units"].values.tolist() == ["degC", "K"]
    assert read("# Units: degF\n" + LONG).units == "degF"
    with pytest.warns(UserWarning, match="without converting"):
        assert read("time,A [degF]\n2024-02-27,1\n", units="degC").units == "degC"


def test_positions_in_rows_or_in_a_preamble(read):
    wide = read("time,A,B\nlat,1.5,2 S\nlon,3,4 W\n2024-02-27,1,2\n")
    assert (wide.lat.values.tolist(), wide.lon.values.tolist()) == ([1.5, -2], [3, -4])
    one = read("# Station: Bergen\n# Latitude: 60.4\n# Longitude: 5.3\ntime,v\n2024-02-27,1\n")
    assert (one.station, one.lat, one.lon) == ("Bergen", 60.4, 5.3)


def test_ndbc_codes_depend_on_the_column(save):
    path = save(
        "#YY  MM DD hh mm WDIR WSPD   PRES  WTMP\n#yr  mo dy hr mn degT m/s     hPa  degC\n"
        "2019 08 01 00 10   99 99.0  999.0    MM\n2019 08 01 00 00  999  1.5 9999.0  13.5\n",
        "41001h2019.txt",
    )
    expected = {"WDIR": [NAN, 99], "WSPD": [1.5, NAN], "PRES": [NAN, 999], "WTMP": [13.5, NAN]}
    for name, values in expected.items():
        check(readings := xsdeim.open_readings(path, value=name), np.c_[values], ["41001"])
    assert readings.units == "degC"


def test_erddap_and_ncei(read):
    erddap = read(
        "time,longitude,latitude,wtmp\nUTC,degrees_east,degrees_north,degree_C\n"
        "2022-01-16T00:26:00Z,-120.5,34.5,13.5\n"
    )
    assert (erddap.units, erddap.lon, erddap.item()) == ("degree_C", -120.5, 13.5)
    rows = "GHCND:X1,A PLACE,20120101,0,128\nGHCND:X1,A PLACE,20120102,1,-9999\n"
    ncei = read("STATION,STATION_NAME,DATE,PRCP,TMAX\n" + rows, value="TMAX", units="0.1 degC")
    check(ncei, [[12.8], [NAN]], ["GHCND:X1"])
    assert (ncei.units, ncei.station_name) == ("degC", "A PLACE")


def test_a_code_amid_the_values_is_a_value(read):
    check(read("time,A\n2024-02-27,999.9\n2024-02-28,1001\n"), [[999.9], [1001]], "A")
    check(read("time,A\n2024-02-27,-99\n2024-02-28,-80\n"), [[-99], [-80]], "A")


def test_a_guessed_code_page_is_named(read):
    text = LONG.replace("West", "Владивосток")
    with pytest.warns(UserWarning, match="cp1251"):
        check(read(text.encode("cp1251")), stations=["Владивосток", "East"])


def test_a_file_for_each_station(save, tmp_path):
    west = save("time,sst\n2010-04-16,29.5\n2010-05-16,28.5\n", "a/West.csv")
    east = save(gzip.compress(b"date;water\n16.04.2010;27,5\n"), "a/East.csv.gz")
    check(xsdeim.open_readings([west, east]))
    check(xsdeim.open_readings(tmp_path / "a/*").isel(station=[1, 0]))
    check(xsdeim.open_readings({1: west, 2: [east]}), stations="12")
    with pytest.warns(UserWarning, match="without 'sst'.*East"):
        xsdeim.open_readings([west, east], value="sst")
    with pytest.raises(FileNotFoundError, match="matches"):
        xsdeim.open_readings(tmp_path / "*.txt")
    with pytest.raises(ValueError, match="folder"):
        xsdeim.open_readings(tmp_path)


@pytest.mark.parametrize(
    "path", ["St.{}", "St.{}/2010.csv", "St.{}/raw/data.csv", "2010/St.{}.CSV"]
)
def test_stations_named_by_their_paths(save, path):
    paths = [save("time,sst\n2010-04-16,1\n", path.format(name)) for name in ("Paul", "John")]
    check(xsdeim.open_readings(paths), [[1, 1]], ["St.Paul", "St.John"])


def test_files_of_different_quantities(save):
    paths = [save(f"time,{name}\n2010-04-16,1\n", f"{name}.csv") for name in ("temp", "rh")]
    with pytest.warns(UserWarning, match="'temp', 'rh'.*value="):
        xsdeim.open_readings(paths)


def test_urls_and_archives(save, tmp_path):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(LONG.encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            check(xsdeim.open_readings(f"http://127.0.0.1:{server.server_port}/t.csv?time,sst"))
        finally:
            server.shutdown()
    check(xsdeim.open_readings(save(LONG, "a [1].csv").as_uri()))
    fsspec.filesystem("memory").pipe("/station-files/a.csv", LONG.encode())
    check(xsdeim.open_readings("memory://station-files/*.csv"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", LONG)
    check(xsdeim.open_readings(tmp_path / "a.zip"))


def test_a_workbook_with_notes_and_a_sheet_for_each_station(save, tmp_path):
    table = pd.read_csv(save(LONG), parse_dates=["time"])
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        notes = pd.DataFrame([["Source", "Harbour"], ["Exported", "2020-01-01"]])
        notes.to_excel(book, sheet_name="Notes", index=False, header=False)
        for name, own in table.groupby("station", sort=False):
            own[["time", "value"]].to_excel(book, sheet_name=name, index=False, startrow=2)
    check(xsdeim.open_readings(tmp_path / "a.xlsx"))


def test_a_table_too_large_for_memory_is_refused(read, monkeypatch):
    memory = psutil.virtual_memory()._replace(total=40)
    monkeypatch.setattr("xsdeim.labels.readings.assembly._SMALL_BYTES", 0)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    with pytest.raises(ValueError, match="2 times by 2 stations"):
        read(LONG)


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,lon\nWest,0.5,165.25\nEast,-2.5,-95.75\nTotal,-2,69.5\n",
        "Version,2,\nLON;Site Name;Latitude (°N)\n165,25;West;0,5\n−95,75;East;-2,5\n",
        "Place\tlat\tlon\nWest\t0°30'N\t165°15'E\nEast\t2 30 S\tW 95.75\n",
        "station,Latitude (S),Longitude (°W)\nWest,-0.5,-165.25\nEast,2.5,95.75\n",
        "station,lat,NS,lon,EW\nWest,0.5,N,165.25,E\nEast,2.5,S,95.75,W\n",
        "station,lat_deg,lat_min,lon_deg,lon_min\nWest,0,30,165,15\nEast,-2,30,-95,45\n",
        "station,lat,lon,since\nWest,0.5,165.25,01/02/2001\nEast,-2.5,-95.75,unknown\n",
        'station,lat,lon,notes\nWest,0.5,165.25,"two\nlines"\nEast,-2.5,-95.75,\n',
    ],
)
def test_forms_of_a_list_of_sites(save, text):
    sites = xsdeim.open_sites(save(text))[["station", "lat", "lon"]]
    assert sites.values.tolist() == [["West", 0.5, 165.25], ["East", -2.5, -95.75]]


@pytest.mark.parametrize("cell", ["95.75", "-95.75", "95.75 W"])
def test_longitudes_under_a_heading_of_west(save, cell):
    assert xsdeim.open_sites(save(f"site,lat,lon (°W)\nA,1,{cell}\n")).lon.item() == -95.75


def stations(layout):
    times = pd.to_datetime(["2010-04-16", "2010-05-16", None]).to_numpy()
    dims, values, time, extra = {
        "orthogonal": (("n", "time"), np.transpose(VALUES), ("time", times[:2]), {}),
        "incomplete": (("n", "k"), np.transpose(VALUES), (("n", "k"), times[[[0, 1], [0, 2]]]), {}),
        "contiguous": (
            "k",
            [29.5, 28.5, 27.5, NAN],
            ("k", times[[0, 1, 0, 2]]),
            {"size": ("n", [2, 1], {"sample_dimension": "k"})},
        ),
        "indexed": (
            "k",
            [27.5, 29.5, 28.5, 77],
            ("k", times[[0, 0, 1, 1]]),
            {"which": ("k", [1, 0, 0, 1], {"instance_dimension": "n"})},
        ),
    }[layout]
    return xr.Dataset(
        {
            "sst": (dims, values, {"units": "degC", "valid_max": 50.0}),
            "code": ("n", [b"West", b"East"], {"cf_role": "timeseries_id"}),
            "latitude": ("n", [0.5, -2.5]),
            "longitude": ("n", [165.0, -95.0]),
            **extra,
        },
        {"time": time},
    )


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_cf_layouts(tmp_path, layout):
    stations(layout).to_netcdf(path := tmp_path / "a.nc")
    check(readings := xsdeim.open_readings(path))
    assert (readings.units, readings.lat.values.tolist()) == ("degC", [0.5, -2.5])
    assert xsdeim.open_sites(path).values.tolist() == [["West", 0.5, 165], ["East", -2.5, -95]]


def test_a_netcdf_file_for_each_station(tmp_path):
    for n in range(2):
        stations("orthogonal").isel(n=n).to_netcdf(tmp_path / f"{n}.nc")
    check(readings := xsdeim.open_readings(tmp_path / "*.nc"))
    assert readings.lon.values.tolist() == [165, -95]
    one = stations("orthogonal").isel(n=0)
    one.assign(sst=one.sst.expand_dims(depth=[1, 2])).to_netcdf(tmp_path / "deep.nc")
    with pytest.raises(ValueError, match="depth"):
        xsdeim.open_readings(tmp_path / "deep.nc")


@pytest.fixture
def reopen(tmp_path):
    def reopen(dataset, **options):
        dataset.to_netcdf(tmp_path / "a.nc")
        return xsdeim.open_readings(tmp_path / "a.nc", **options)

    return reopen


@pytest.mark.parametrize(
    ("gap", "attrs", "missing"),
    [
        (-9999, {}, None),
        (32767, {}, None),
        (-1, {}, -1),
        (-1, {"missing_value": "-1"}, None),
        (-1, {"valid_range": np.array([0, 5000], "i2")}, None),
    ],
)
def test_gaps_in_packed_values(reopen, gap, attrs, missing):
    stored = np.array([[950, 850], [750, gap]], "i2")
    sst = (("n", "time"), stored, attrs | {"scale_factor": 0.01, "add_offset": 20.0})
    check(reopen(stations("orthogonal").assign(sst=sst), missing=missing))


def test_a_peak_at_the_end_of_fitted_packing_is_a_value(reopen):
    stored = np.array([[-32767, -32767], [-32000, 32767]], "i2")
    rain = (("time", "n"), stored, {"scale_factor": 0.001, "add_offset": 32.767})
    check(reopen(stations("orthogonal").assign(sst=rain)), [[0, 0], [0.767, 65.534]])


def test_zones_of_netcdf_times(reopen):
    def timed(zone, **attrs):
        attrs["units"] = f"hours since 2010-04-16 {zone}"
        return stations("orthogonal").assign_coords(time=("time", [2, 3], attrs))

    expected = ["2010-04-16 00:00", "2010-04-16 01:00"]
    for dataset in (timed("00:00 UTC+2"), timed("+2:00"), timed("", time_zone="Europe/Oslo")):
        assert stamps(reopen(dataset)) == expected
    assert stamps(reopen(timed("00:00 CET"), timezone="Europe/Oslo")) == expected
    with pytest.raises(ValueError, match="a.nc.*'CET'.*timezone="):
        reopen(timed("00:00 CET"))


def test_a_lone_buoy_with_a_dimension_for_each_coordinate(reopen, tmp_path):
    coords = {"time": pd.to_datetime(["2010-04-16"]), "latitude": [1.5], "longitude": [70.0]}
    buoy = xr.DataArray([[[29.5]]], coords, attrs={"Units": "degC"}).to_dataset(name="sst")
    buoy.longitude.attrs["units"] = "degrees_west"
    readings = reopen(buoy.assign_attrs(station="41001"))
    assert (readings.lon, readings.units) == (-70, "degC")
    assert xsdeim.open_sites(tmp_path / "a.nc").values.tolist() == [["41001", 1.5, -70]]


def test_netcdf_labels_in_a_code_page(reopen):
    dataset = stations("orthogonal")
    dataset["code"] = dataset.code.copy(data=["Røst".encode("latin-1"), b"East"])
    check(reopen(dataset), stations=["Røst", "East"])


def test_the_sites_of_a_netcdf_file_are_named_like_its_readings(reopen, tmp_path):
    dataset = stations("orthogonal").drop_vars("code")
    readings = reopen(dataset.assign(sensor=("n", ["CTD", "CTD"]), station_id=("n", [7, 9])))
    sites = xsdeim.open_sites(tmp_path / "a.nc")
    assert sites.station.tolist() == readings.station.values.tolist() == ["7", "9"]
