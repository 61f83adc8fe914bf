"""Levels may be typed rounded, and a file without data is called that."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import read, refused, saved, small_grid, small_table, written

from torchffbs.files.coordinates.axes import choose_level

DEPTHS = np.float32([0.494025, 1.541375, 2.645669, 9.572997, 10.0, 11.405, 11.449, 100000, 100001])


@pytest.mark.parametrize(
    ("typed", "level"),
    [("0.49", 0), ("0.5", 0), ("0", 0), ("0,494", 0), ("2.65", 2), ("9.6", 3), ("10", 4), ("11.41", 5), ("100001", 8)],
)
def test_a_level_is_the_one_that_rounds_to_what_was_typed(typed, level):
    data = xr.DataArray(np.arange(len(DEPTHS)), {"depth": DEPTHS})
    assert choose_level(data, {"depth": typed}).item() == level


@pytest.mark.parametrize(
    ("typed", "message"),
    [("0.50", "it has 0.494025"), ("100002", "it has"), ("top", "it has"), ("11.4", "more digits")],
)
def test_a_level_that_is_not_clear_is_refused(typed, message):
    with refused(message):
        choose_level(xr.DataArray(DEPTHS, {"depth": DEPTHS}), {"depth": typed})


def test_the_rows_of_a_table_are_selected_by_a_rounded_level(tmp_path):
    table = small_table()
    levels = [table.assign(depth=depth, temp=table.temp + depth) for depth in (0.494025, 1.541375, 1.52)]
    path = written(tmp_path, pd.concat(levels).to_csv(index=False))
    assert np.nanmax(read(path, select="depth:1.54", variable="temp").values) == table.temp.max() + 1.541375
    with refused("1.541375, 1.52; give more digits"):
        read(path, select="depth:1.5", variable="temp")


@pytest.mark.parametrize(
    "text",
    [
        "time,lat,lon,PM2.5",
        "time;lat;lon;temp\r\n;;;\r\n\r\n",
        "Export of 2020-01-01 to 2020-02-01\ntime\tlat\tlon\tno2\n\tdeg\tdeg\tug m-3\n# 0 rows in 2 s\n",
        "date,Berlin,Bonn\n",
    ],
)
def test_a_table_with_only_a_header_is_called_that(text, tmp_path):
    with refused("data.csv has no rows under its header"):
        read(written(tmp_path, text))


def test_other_tables_with_only_a_header_are_called_that(tmp_path):
    header = written(tmp_path, "name,lat,lon\n", "header.csv")
    stations = written(tmp_path, "name,lat,lon\nA,1,2\nB,2,3\n", "stations.csv")
    wide = written(tmp_path, "Rain\ndate,A,B\n", "wide.csv")
    with refused("wide.csv has no rows"):
        read(wide, places=str(stations))
    with refused("header.csv has no rows"):
        read(wide, places=str(header))
    with refused("header.csv has no rows"):
        read(saved(small_grid(), tmp_path), at=str(header))


def test_a_grid_without_records_is_called_that(tmp_path):
    with refused("no entries along time"):
        read(saved(small_grid()[:0], tmp_path))
