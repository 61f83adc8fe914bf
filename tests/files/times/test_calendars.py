"""The times that a forecast and `times=all` add keep the record's own calendar."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import as_read, read, refused, saved, small_grid, small_table

from torchffbs.files.loading.observations import Observations
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.writing import for_storage
from torchffbs.files.times.timeline import Timeline

DAYS = pd.date_range("2018-01-01", "2023-12-31")
DAY = pd.Timedelta(days=1)
DEKADS = DAYS[DAYS.day.isin([1, 11, 21])]
MONTHS = DAYS[DAYS.day == 1]
EIGHT_DAYS = DAYS[DAYS.day_of_year % 8 == 1]
IN_COMMON_YEAR = DAYS.day_of_year - (DAYS.is_leap_year & (DAYS.month > 2))


def middles(starts):
    return starts[:-1] + (starts[1:] - starts[:-1]) / 2


def noleap(keep):
    days = xr.date_range("2018-01-01", periods=1500, calendar="noleap", use_cftime=True)
    return days[keep(days)]


SERIES = {
    "dekads": DEKADS,
    "ends of dekads": DEKADS[1:] - DAY,
    "middles of dekads": middles(DEKADS),
    "middle days of dekads": middles(DEKADS).floor("D") + DAY / 2,
    "dekads on the 5th": DEKADS + 4 * DAY,
    "half months": DAYS[DAYS.day.isin([1, 16])],
    "1st and 15th": DAYS[DAYS.day.isin([1, 15])],
    "15th and last": DAYS[(DAYS.day == 15) | DAYS.is_month_end],
    "pentads of months": DAYS[DAYS.day.isin([1, 6, 11, 16, 21, 26])],
    "pentads of years": DAYS[(IN_COMMON_YEAR % 5 == 1) & (DAYS.day_of_year < 366)],
    "8 days": EIGHT_DAYS + DAY / 2,
    "16 days": DAYS[DAYS.day_of_year % 16 == 1],
    "16 days from the 9th": DAYS[DAYS.day_of_year % 16 == 9],
    "4 days": DAYS[DAYS.day_of_year % 4 == 1],
    "52 weeks": DAYS[(DAYS.day_of_year % 7 == 1) & (DAYS.day_of_year < 360)],
    "middles of months": middles(MONTHS),
    "weeks": DAYS[::7],
    "every 10 days": DAYS[::10],
    "every 8 days": DAYS[2::8],
    "dekads without leap years": noleap(lambda days: np.isin(days.day, [1, 11, 21])),
    "8 days without leap years": noleap(lambda days: days.dayofyear % 8 == 1),
}


@pytest.mark.parametrize("name", SERIES)
def test_skipped_and_later_steps_get_the_dates_of_the_product(name):
    dates = np.asarray(SERIES[name])
    recorded = 2 * len(dates) // 3
    steps = np.delete(np.arange(recorded), [3, *range(8, recorded // 2)])[::-1]
    timeline = Timeline.build(dates[steps])
    np.testing.assert_array_equal(timeline.index, steps)
    np.testing.assert_array_equal(timeline.step_stamps(len(dates) - recorded), dates)


@pytest.mark.parametrize("name", ["dekads", "8 days", "16 days from the 9th", "weeks", "every 8 days"])
def test_a_few_evenly_spaced_dates_go_on_as_is_usual_for_them(name):
    dates = np.asarray(SERIES[name])
    np.testing.assert_array_equal(Timeline.build(dates[:3]).step_stamps(len(dates) - 3), dates)


def results_of(field):
    return for_storage(field.to_dataset(field.values, field.values))[0]


@pytest.mark.parametrize("starts", [DEKADS, MONTHS, EIGHT_DAYS[40:], DAYS])
def test_the_bounds_of_added_times_follow_the_calendar(starts, tmp_path):
    bounds = np.stack([starts[:9], starts[1:10]], axis=1)
    given = [0, 1, 2, 4, 5]
    data = small_grid().assign_coords(time=starts[given]).to_dataset()
    data["time_bnds"] = ("time", "nv"), bounds[given]
    data.time.attrs["bounds"] = "time_bnds"
    data.time.encoding["units"] = "days since 2000-01-01"
    results = results_of(read(saved(data, tmp_path), times="all", forecast=3))
    np.testing.assert_array_equal(results.time, starts[:9])
    np.testing.assert_array_equal(results.time_bnds, bounds)


def test_all_times_are_in_order_and_other_coordinates_have_gaps_there():
    data = small_grid().assign_coords(orbit=("time", [1, 2, 3, 5, 6]), crew=("time", list("abcef")))
    field = Observations.from_xarray(data[[4, 0, 2, 1, 3]], options=ReadOptions(times="all"))
    results = as_read(field)
    expected = small_grid().reindex(time=pd.date_range("2006-07-10", "2006-07-15"))
    np.testing.assert_array_equal(results.time, expected.time)
    np.testing.assert_array_equal(results, expected)
    np.testing.assert_array_equal(results.orbit, [1, 2, 3, np.nan, 5, 6])
    assert results.crew.values.tolist() == ["a", "b", "c", "", "e", "f"]


def test_a_note_names_the_key_that_returns_skipped_dates(tmp_path):
    small_table().to_csv(tmp_path / "data.csv", index=False)
    given = read(tmp_path / "data.csv")
    every = read(tmp_path / "data.csv", times="all")
    assert (len(as_read(given)), len(as_read(every))) == (5, 6)
    assert "times=all" in given.notes[-1]
    assert "times=all" not in every.notes[-1]
    with refused("use given or all"):
        ReadOptions(times="date")
