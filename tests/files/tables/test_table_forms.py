"""Every form of a table gives the same field as the grid, or a message."""

import gzip

import numpy as np
import pandas as pd
import pytest
from small_data import assert_same_result, read, refused, small_table, written

TABLE = small_table()


def text(table=TABLE, **keys):
    return table.to_csv(index=False, **keys)


def parts(**columns):
    return TABLE.assign(**{name: TABLE.time.dt.strftime(form) for name, form in columns.items()}).drop(columns="time")


ACCENTED = TABLE.rename(columns={"temp": "Température (°C)"})
FORMS = {
    "plain": text(),
    "shuffled": text(TABLE.sample(frac=1, random_state=0).iloc[:, ::-1]),
    "no rows for gaps": text(TABLE.dropna()),
    "tabs": text(sep="\t"),
    "aligned": TABLE.to_string(index=False),
    "commented header": "# " + text(sep=" ", na_rep="NA"),
    "spaces with clock": TABLE.assign(time=TABLE.time.dt.strftime("%F %T")).to_string(index=False),
    "row numbers": TABLE.to_csv(),
    "row numbers from R": TABLE.to_csv(sep=" ", na_rep="NA", index_label=False),
    "gzip": gzip.compress(text().encode()),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "titles": "Values by lat, lon and day\n\n" + text().replace("\n", "\n,,,\n", 3) + "\nSource: a survey\n",
    "units row": text().replace("\n", "\nUTC,degrees_north,degrees_east,K\n", 1),
    "windows lines": text(lineterminator="\r\n"),
    "degrees west": text(TABLE.assign(lon=-TABLE.lon).rename(columns={"lon": "Longitude (°W)"})),
    "date parts": text(parts(Year="%Y", Month="%m", Day="%d")),
    "a month in a name": text(parts(year="%Y", month="%m", day="%d", site="Cape May 01")),
    "month names": text(parts(year="%Y", month="%b", day="%d", hour="0")),
    "day of year": text(parts(year="%Y", doy="%j")),
    "date and clock": text(parts(Date="%F", Time_UTC="%H:%M")),
    "spreadsheet days": text(parts().assign(date=(TABLE.time - pd.Timestamp("1899-12-30")).dt.days)),
    **{name: text(ACCENTED).encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{word: text(na_rep=word) for word in ("NA", "n/a", "#N/A", "NULL", "-")},
    **{
        form: text(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y %I:%M %p",
            "%d.%m.%Y",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%FT02:00+02:00",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_agree(form, tmp_path):
    assert_same_result(read(written(tmp_path, FORMS[form])))


def test_several_tables(tmp_path):
    written(tmp_path, text(TABLE[50:]), "a.csv")
    written(tmp_path, text(TABLE[:50].iloc[:, ::-1], sep="\t"), "b.tsv")
    assert_same_result(read(tmp_path))


def test_workbooks(tmp_path):
    TABLE.to_excel(tmp_path / "one.xlsx", startrow=2, startcol=1, index=False)
    assert_same_result(read(tmp_path / "one.xlsx"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        TABLE[:9].to_excel(book, sheet_name="old")
        TABLE.to_excel(book, sheet_name="new")
    with refused("select=sheet:old"):
        read(tmp_path / "two.xlsx")
    assert_same_result(read(tmp_path / "two.xlsx", select="sheet:new"))


UNCLEAR = {
    "sentinel": (text(na_rep="-999"), "missing=-999", {"missing": "-999"}),
    "word": (text(na_rep="M"), "line .*missing=M", {"missing": "M"}),
    "two values": (text(TABLE.assign(wind=1.5)), "temp, wind.*variable=", {"variable": "temp"}),
    "short years": (text(date_format="%d/%m/%y"), "date_order=dmy", {"date_order": "dmy"}),
    "two species": (
        text(pd.concat([TABLE.assign(species="O3"), TABLE.assign(species="NO2", temp=1.0)])),
        "select=species:O3",
        {"select": "species:O3"},
    ),
    "two times": (text(parts(start="%F", end="%Y-%m-20")), "start, end.*time=", {"time": "start"}),
    "unknown time": (text(parts(n="%d").assign(n=lambda t: "d" + t.n)), "no column is a time", None),
    "no header": (text(header=False), "x= and y=", None),
    "no rows": (text(TABLE[:0]), "no rows under its header", None),
    "cut gzip": (gzip.compress(text().encode())[:-20], "truncated", None),
    "cut row": (text() + "2006-07-15,40.", "truncated", None),
    "shifted cells": (text(sep=" "), "Line .* 3 cells under 4", None),
    "stray quote": (text().replace("\n2006-07-15", '\n"2006-07-15', 1), "quote in row 82", None),
    "an index is data": (text(TABLE.assign(heat_index=1.5)), "temp, heat_index", {"variable": "temp"}),
    "T beside a day": (text(parts(day="%d").assign(T=TABLE.lat)), "T, day.*time=", None),
    "swapped": (text(TABLE.assign(lat=TABLE.lat + 100)), "not a latitude", None),
    "bad date": (text().replace("2006-07-12", "2006-07-32"), "2006-07-32", None),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_unclear_tables_name_the_key(case, tmp_path):
    content, message, keys = UNCLEAR[case]
    with refused(message):
        read(written(tmp_path, content))
    if keys:
        assert_same_result(read(tmp_path / "data.csv", **keys))


def test_day_and_month(tmp_path):
    path = written(tmp_path, text(TABLE[:60], date_format="%d/%m/%Y"))
    with refused("date_order=dmy or date_order=mdy"):
        read(path)
    assert read(path, date_order="dmy").days.tolist() == [0, 1, 2]
    assert read(path, date_order="mdy").days.tolist() == [0, 31, 61]


def test_fraction_or_thousands(tmp_path):
    path = written(tmp_path, "x\ty\tv\n0\t0\t1,234\n5\t1\t987\n")
    with refused("decimal=comma or decimal=point"):
        read(path)
    assert read(path, decimal="comma").values.tolist() == [[1.234, 987]]
    assert read(path, decimal="point").values.tolist() == [[1234, 987]]


def test_repeats_are_combined_by_precision(tmp_path):
    rows = "site,t,lon,lat,v,var\nA,1,350,5,1,1\nA,1,350,5,2,1\nB,1,-10,5,6,0.5\nC,1,20,9,7,1\nC,2,20,9,NA,\n"
    field = read(written(tmp_path, rows), variable="v")
    np.testing.assert_allclose(field.values, [[3, 7], [np.nan, np.nan]])
    np.testing.assert_allclose(field.precision, [[3, 1], [1, 1]])
    field = read(tmp_path / "data.csv", error_variance="var")
    np.testing.assert_allclose(field.values[0], [3.75, 7])
    np.testing.assert_allclose(field.precision[0] / field.error_variance, [4, 1])
    assert field.grid is None
