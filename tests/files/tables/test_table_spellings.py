"""Headings, coordinates, dates and values of a table mean what they say, and no more."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from small_data import as_read, assert_same_result, read, refused, small_grid, small_table, stamps, written

from torchffbs.files.tables import sheets


def place(folder, header, *rows):
    result = as_read(
        read(written(folder, "\n".join([f"{header},v", *(f"{row},{v}" for v, row in enumerate(rows)), ""])))
    )
    by_role = {
        value.attrs.get("standard_name"): float(value[0]) for value in result.coords.values() if value.dtype.kind == "f"
    }
    return by_role["latitude"], by_role["longitude"]


@pytest.mark.parametrize(
    ("header", "signs"),
    [
        ("Latitude (N/S),Longitude (E/W)", (1, 1)),
        ("Latitude (S-N),Longitude (W-E)", (1, 1)),
        ("Lat (+N -S),Lon (+E -W)", (1, 1)),
        ("Latitude (south negative),Longitude (west is negative)", (1, 1)),
        ("Latitude (-S),Longitude (-W)", (1, 1)),
        ("Buoy's latitude,Buoy's longitude", (1, 1)),
        ("s_lat,w_lon", (1, 1)),
        ("lat_s,lon_s", (1, 1)),
        ("lat_S,lon_W", (-1, -1)),
        ("Latitude (°S),Longitude (deg E)", (-1, 1)),
        ("lat [degrees_north],lon [degrees_west]", (1, -1)),
        ("Latitude,Longitude (positive west)", (1, -1)),
    ],
)
def test_only_a_plain_statement_changes_a_sign(header, signs, tmp_path):
    assert place(tmp_path, header, "45.5,8.25", "46,9") == (45.5 * signs[0], 8.25 * signs[1])


@pytest.mark.parametrize(
    "row",
    [
        "51d30'N,10d15'W",
        "51°30\u2032N,10° 15\u2032 W",
        "N51 30,W10 15",
        "51:30:00,-10:15:00",
        "51.5n,10.25 w",
        "51d29m60sN,10d15mW",
    ],
)
def test_degrees_and_minutes(row, tmp_path):
    assert place(tmp_path, "lat,lon", row, "52N,9E") == pytest.approx((51.5, -10.25))


def test_hemispheres_and_radians(tmp_path):
    assert place(tmp_path, "lat,NS,lon,EW", "5,S,7,W", "6,N,8,E") == (-5, -7)
    assert place(tmp_path, "lat (rad),lon (rad)", "0.5,-1.0", "0.6,2.0") == pytest.approx((28.6479, -57.2958), abs=1e-4)
    assert place(tmp_path, "lat,lon", "-0°30',-0°15'", "1,1") == (-0.5, -0.25)
    with refused("not an angle"):
        place(tmp_path, "lat,lon", "10W,51N", "9W,52N")


def first_time(folder, header, cells, **keys):
    return stamps(
        read(written(folder, f"lat;lon;{header};v\n1;2;{cells};3.5\n2;3;{cells};4.5\n"), variable="v", **keys)
    )[0]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        *(
            ("time", cell)
            for cell in [
                "2020-07-21 10:30 GMT+02:00",
                "2020-07-21 10:30:00 UTC+2",
                "2020-07-21T03:00-0530",
                "2020-07-21 03:30 EST",
                "21.07.2020 10:30 CEST",
                "20200721T0830",
                "20200721T083000Z",
                "20200721_0830",
                "2020-203T08:30",
                "2020-W30-2 08:30",
                "Tue, 21 Jul 2020 08:30:00 GMT",
                "Tue Jul 21 08:30:00 UTC 2020",
                "July 21st, 2020 at 8:30 a.m.",
                "21JUL2020:08:30:00",
                "21-Jul-20 08:30",
                "2020 Jul 21 08:30",
            ]
        ),
        ("YYYY;MM;DD;hh;mm", "2020;07;21;08;30"),
        ("YR;MO;DA;HR;MN", "20;7;21;8;30"),
        ("DD;MM;YY;HHMM", "21;07;20;0830"),
        ("Y;M;D;hour;Min;Max", "2020;7;21;8.5;12;25"),
        ("Year;JD;Hour", "2020;203;8.5"),
        ("Date;Time (UTC+2)", "2020-07-21;10:30"),
        ("Date;Time", "2020-07-21;10:30+02:00"),
        ("time (hours since 2020-07-21)", "8.5"),
    ],
)
def test_spellings_of_one_time(header, cells, tmp_path):
    assert first_time(tmp_path, header, cells) == "2020-07-21T08:30"


@pytest.mark.parametrize(
    "cell", ["2020-07-21 10:30 IST", "21 July", "2020-07-21 25:00", "31 Feb 2020", "July", "/  /", "2020-07-21 soon"]
)
def test_what_is_not_written_is_not_invented(cell, tmp_path):
    with refused("not a date"):
        first_time(tmp_path, "time", cell, time="time")


def test_a_clock_is_never_passed_over(tmp_path):
    with refused("not a time of day"):
        first_time(tmp_path, "Date;Time", "2020-07-21;10:30 IST")


def test_short_years_and_unnamed_parts(tmp_path):
    assert (
        first_time(tmp_path, "time", "01-Jan-61")
        == first_time(tmp_path, "year;month;day", "61;1;1")
        == "1961-01-01T00:00"
    )
    assert first_time(tmp_path, "time", "Mar-20") == "2020-03-01T00:00"
    assert first_time(tmp_path, "Year;n", "2020;203", time="Year+n") == "2020-07-21T00:00"
    assert first_time(tmp_path, "year;doy;mm", "2020;203;3") == "2020-07-21T00:00"
    with refused("months, weeks or days"):
        first_time(tmp_path, "Year;n", "2020;5", time="Year+n")
    with refused("neither months nor days"):
        first_time(tmp_path, "Year;week", "2020;12", time="Year+week")
    with refused("a day without a year"):
        read(written(tmp_path, "lat,lon,time,v\n1,2,Jan-30,1\n1,2,Jan-31,2\n1,2,Feb-01,3\n"))


def test_traces_and_limits_are_low_values(tmp_path):
    path = written(tmp_path, "t;x;y;v\n1;0;0;T\n2;0;0;<0,5\n3;0;0;0,2\n4;0;0;0\n5;0;0;trace\n")
    field = read(path)
    assert field.values.ravel().tolist() == [0.1, 0.25, 0.2, 0, 0.1]
    assert sum("at or below the limit" in note for note in field.notes) == 2
    assert np.isnan(read(path, missing="T").values[0, 0])
    with refused("missing=T"):
        read(written(tmp_path, "t,x,y,v\n1,0,0,T\n2,0,0,-3.5\n3,0,0,2\n"))


def test_a_station_is_one_place_unless_it_is_far_or_twice_at_once(tmp_path):
    rows = ["A,1,45.9,6.5", "A,2,45.907,6.535", "B,1,40,5", "B,2,42,5", "C,1,30,5", "C,1,30.01,5"]
    field = read(written(tmp_path, "site,t,lat,lon,v\n" + "".join(f"{row},{v}.5\n" for v, row in enumerate(rows))))
    assert as_read(field).lat.values.tolist() == [45.907, 40, 42, 30, 30.01]
    assert as_read(field)[:, 0].values.tolist() == [0.5, 1.5]
    assert any("coordinates of A vary" in note for note in field.notes)


def test_the_places_of_one_cruise_stay_apart(tmp_path):
    rows = [f"{k // 3},{k},50.0{k % 3}{k // 3 + 1},1.001,{k}.5\n" for k in range(6)]
    assert read(written(tmp_path, "cruise_id,t,lat,lon,v\n" + "".join(rows))).values.shape == (6, 6)


def test_a_row_of_totals_and_doubtful_day_counts_get_notes(tmp_path):
    places = written(tmp_path, "id,x,y\nA,0,0\nB,1,1\n", "list.csv")
    field = read(
        written(tmp_path, "time,A,B\n" + "".join(f"4400{k},{k},1\n" for k in range(6)) + "Total,15,6\n"), places=places
    )
    assert field.values[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
    assert "line 8" in field.notes[0]
    assert "call it date" in field.notes[1]


def test_keep_errors_and_cuts_of_rows(tmp_path):
    table = small_table().assign(qc=np.arange(100) % 3, kind=["a", "b"] * 50, sd=2.0)
    path, keys = written(tmp_path, table.to_csv(index=False)), {"variable": "temp"}
    expected = table.temp.where((table.qc >= 1) & (table.kind == "a") & (table.temp < 18))
    np.testing.assert_array_equal(as_read(read(path, keep="qc>=1/kind!=b|c/temp<18", **keys)).values.ravel(), expected)
    assert read(path, error_sd="sd", **keys).error_variance == 4
    cut = read(path, region="359.75:0:40.2:41", period="2006-07-11:2006-07-14", **keys)
    np.testing.assert_array_equal(as_read(cut).values.ravel(), small_grid()[1:4, 1:, 1:4].values.ravel())
    for code in ("__import__('os').getcwd()", "qc>1+1", "qc>=1 or True"):
        with refused("not a comparison"):
            read(path, keep=code, **keys)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_column_for_each_station(kind, tmp_path):
    table = small_table().assign(code=np.tile(np.arange(101, 121), 5))
    stations = table[:20].assign(name=lambda rows: "Town " + rows.code.astype(str))[["name", "lon", "lat", "code"]]
    places = written(tmp_path, stations[::-1].to_csv(index=False), "stations.csv")
    wide = table.pivot(index="time", columns="code", values="temp").rename_axis(None).assign(extra=1.5)
    getattr(wide, "to_csv" if kind == "csv" else "to_excel")(tmp_path / f"wide.{kind}")
    field = read(tmp_path, places=places, variable="temp")
    assert_same_result(field)
    assert (field.name, field.notes[0]) == ("temp", "The columns extra are not in stations.csv, and are left out.")
    with refused("places="):
        read(tmp_path / f"wide.{kind}")


def test_units_in_both_the_headings_of_stations_and_a_row_are_refused(tmp_path):
    places = written(tmp_path, "name,lon,lat\nS0,1,50\nS1,2,51\n", "stations.csv")
    rows = "".join(f"2020-07-{day},{day}.5,{day}.25\n" for day in range(10, 20))
    with refused("units once"):
        read(written(tmp_path, f"time,S0 (K),S1 (K)\n,degC,degC\n{rows}"), places=places)


def test_zipped_tables(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("export/data.csv", "__MACOSX/export/._data.csv", "README.txt"):
            archive.writestr(name, small_table().to_csv(index=False))
    assert_same_result(read(tmp_path / "data.zip"))


def test_far_cells_of_a_workbook(tmp_path):
    buffer = io.BytesIO()
    small_table().to_excel(buffer, index=False)
    book = openpyxl.load_workbook(buffer)
    book.active["XFD1000000"].number_format = "0.00"
    book.save(tmp_path / "formatted.xlsx")
    assert_same_result(read(tmp_path / "formatted.xlsx"))
    book.active["XFD1000000"] = "stray"
    book.save(tmp_path / "stray.xlsx")
    with refused("as far as XFD1000000"):
        read(tmp_path / "stray.xlsx")


def test_a_large_table_keeps_its_labels_and_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "_LARGE", 100)
    rows = "site,t,x,y,v\n" + "".join(f"00{k % 2},{k // 2},{k % 2}.5,0.5,{k}.25\n" for k in range(600))
    with monkeypatch.context() as patch:
        patch.setattr(sheets, "from_rows", lambda *_: pytest.fail("the slow parser was used"))
        result = as_read(read(written(tmp_path, rows)))
    assert (result.site.values.tolist(), result.values.ravel().tolist()) == (["000", "001"], [*np.arange(600) + 0.25])
    with refused("line 602 .*missing=M"):
        read(written(tmp_path, rows + "000,300,0.5,0.5,M\n"))
    with refused("Line 602 .* 6 cells"):
        read(written(tmp_path, rows + "000,300,0.5,0.5,1,5\n"))
