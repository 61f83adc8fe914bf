"""Time stamps land on evenly spaced steps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import read, refused, saved, small_grid

from torchffbs.files.loading.observations import Observations
from torchffbs.files.times.timeline import Timeline, stamp_labels


def after(days):
    return (pd.Timestamp("2001-01-01") + pd.to_timedelta(days, unit="D")).to_numpy()


@pytest.mark.parametrize(
    ("days", "steps"),
    [
        ([0, 1, 100], [0, 1, 100]),
        ([0, 2, 5, 7], [0, 2, 5, 7]),
        ([0.55, 1.52, 2.58, 4.54, 5.56], [0, 1, 2, 4, 5]),
        ([344, 352, 360, 365, 373], [0, 1, 2, 3, 4]),
        ([0, 31, 59, 120], [0, 1, 2, 4]),
        ([30, 58, 89, 119], [0, 1, 2, 3]),
        ([15.5, 45, 74.5, 105], [0, 1, 2, 3]),
        ([0, 365, 1095, 1461], [0, 1, 3, 4]),
    ],
)
def test_steps(days, steps):
    assert Timeline.build(after(days)).index.tolist() == steps


def test_a_stray_time_needs_a_step():
    stamps = after([0, 1, 1.0001, 2, 3])
    with refused("time_step=1d"):
        Timeline.build(stamps)
    assert Timeline.build(stamps, "1d").index.tolist() == [0, 1, 1, 2, 3]
    with refused("not a length of time"):
        Timeline.build(stamps, "soon")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
def test_monthly_data_in_any_calendar(calendar, tmp_path):
    time = xr.Variable("time", [0, 1, 2, 4, 5], {"units": "months since 1999-10-15", "calendar": calendar})
    field = read(saved(small_grid().assign_coords(time=time), tmp_path), forecast=1)
    assert np.isnan(field.values).all(axis=1).tolist() == [False, False, False, True, False, False, True]
    assert field.year_fraction[3] == pytest.approx(14 / 365, abs=1e-3)
    assert stamp_labels(field.to_dataset(field.values, field.values).time.values)[-1] == "2000-04-15"


def test_month_ends_stay_month_ends():
    assert stamp_labels(Timeline.build(after([30, 58, 89])).step_stamps(2))[3:] == [
        "2001-04-30",
        "2001-05-31",
    ]


def test_time_without_a_calendar_and_no_time():
    field = Observations.from_xarray(small_grid().assign_coords(time=[0, 0.5, 1, 2, 2.5]))
    assert (len(field.values), field.days, field.year_fraction) == (6, None, None)
    assert Observations.from_xarray(small_grid()[0].drop_vars("time")).values.shape == (1, 20)
    with refused("time_step="):
        Observations.from_xarray(small_grid()[0], forecast=1)


def test_too_many_steps_are_refused_before_loading():
    with refused("GB of memory.*time_step="):
        Observations.from_xarray(small_grid().assign_coords(time=[0, 1, 2, 3, 10**12]))
