"""The measurements come back as they were read, with the median in the gaps that are short enough."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gappy_fields import SUM, at_stations

import torchffbs
from torchffbs.errors import InputError
from torchffbs.files.output.writing import write_table
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.series.gap_lengths import gap_lengths, steps_that_decide
from torchffbs.gapfill.tiles import chunk_series

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

GIVEN = {"fixed": {name: SUM[name] for name in FIXABLE}, "samples": 0, "cycles": "none", "slope": False}
POINTS = np.array([[0.0, 0.0], [1.0, 0.2], [0.3, 1.1], [1.4, 1.3]])


def stations():
    """Twenty days. The gaps lie at both ends and across the eighth step, and the last station has no value."""
    values = 5 + np.random.default_rng(0).normal(size=(20, 4))
    values[[0, 1, 6, 7, 8, 9, 13, 18, 19], 0] = np.nan
    values[[0, 1, 2, 3, 7, 8, 9, 15, 16], 1] = np.nan
    values[11:13] = np.nan
    values[:, 3] = np.nan
    return at_stations(values, POINTS)


def in_short_runs(is_missing, longest):
    columns = []
    for column in is_missing.T:
        runs = [list(run) for _, run in itertools.groupby(column)]
        columns.append([entry and len(run) <= longest for run in runs for entry in run])
    return np.array(columns).T


def test_gaps_have_the_same_lengths_in_any_batches():
    is_missing = np.random.default_rng(1).random((40, 30)) < 0.7
    steps = np.array([11, 12, 15, 19])
    for longest in (0, 1, 3, 12, 40):
        runs = np.array_split(steps_that_decide(steps, longest, 40), 4)
        lengths = gap_lengths(steps, [(run, ~is_missing[run]) for run in runs], recorded=40)
        np.testing.assert_array_equal((lengths > 0) & (lengths <= longest), in_short_runs(is_missing, longest)[steps])


def test_all_gaps_are_filled_and_no_measurement_changes():
    data = stations()
    data[4, 2] = 500.0
    results = torchffbs.fill(data, holdout=0.2, outlier_limit=4, dtype="float32", seed=1, **GIVEN)
    assert results.outliers
    np.testing.assert_array_equal(results.v_filled, data.fillna(results.v_median))
    np.testing.assert_array_equal(results.v_is_filled, data.isnull())
    assert results.v_is_filled.flag_values.dtype == results.v_is_filled.dtype == np.int8
    assert results.v_filled.ancillary_variables == "v_is_filled"


@pytest.mark.parametrize("sizes", [{}, {"window": 8}])
def test_long_gaps_stay_open_whole_and_in_tiles(sizes, monkeypatch):
    monkeypatch.setattr(chunk_series, "BLOCK_SIZE", 24)
    data = stations()
    results = torchffbs.fill(data.drop_isel(time=[11, 12]), longest_gap=3, times="all", forecast=2, **sizes, **GIVEN)
    np.testing.assert_array_equal(results.time, pd.date_range("2001-01-01", periods=22))
    expected = np.vstack([in_short_runs(data.isnull().values, 3), [[False, True, True, False]] * 2])
    np.testing.assert_array_equal(results.v_is_filled, expected)
    np.testing.assert_array_equal(results.v_filled, np.where(expected, results.v_median, data.reindex_like(results)))


def test_each_variable_has_its_own_gaps_in_the_table(tmp_path):
    speed = stations().rename("speed")
    direction = (70 * speed).roll(time=5).round(1).clip(max=360).rename("direction")
    data = xr.merge([speed, direction])
    results = torchffbs.fill(data, transform="none+angle", longest_gap=2, at=np.array([[0.5, 0.5]]), **GIVEN)
    write_table(tmp_path / "posterior.csv", results)
    table = pd.read_csv(tmp_path / "posterior.csv").query("place == 'data'")
    for name, array in data.items():
        is_filled = in_short_runs(array.isnull().values, 2).ravel()
        np.testing.assert_array_equal(table[f"{name}_is_filled"], is_filled)
        expected = np.where(is_filled, table[f"{name}_median"], array.values.ravel())
        np.testing.assert_allclose(table[f"{name}_filled"], expected, rtol=1e-14)


@pytest.mark.parametrize("keys", [{}, {"transform": "log"}, {"likelihood": "poisson"}])
def test_readings_are_those_of_the_reference_instrument(keys):
    first = (4 * stations()).round()
    second = (2 * first).roll(time=2)
    data = xr.concat([first, second], pd.Index(["A", "B"], name="platform"))
    fixed = GIVEN["fixed"] | ({"noise_variance": None} if "likelihood" in keys else {})
    fixed = {name: value for name, value in fixed.items() if value is not None}
    results = torchffbs.fill(data, sensor="platform:A", **keys, **GIVEN | {"fixed": fixed})
    offset = results.sensor_offsets[1]
    assert offset > 0.3
    shift = results.attrs.get("transform_offset", 0)
    corrected = (second + shift) * np.exp(-offset) - shift if keys else second - offset
    np.testing.assert_array_equal(results.v_filled.where(first.notnull()), first)
    np.testing.assert_allclose(results.v_filled, first.fillna(corrected).fillna(results.v_median), rtol=1e-9)


def test_bad_keys_and_colliding_names_are_refused():
    data = stations()
    with pytest.raises(InputError, match="longest_gap"):
        torchffbs.fill(data, longest_gap=-1)
    with pytest.raises(InputError, match="both have one called a_is_filled"):
        torchffbs.fill(xr.Dataset({"a": data, "a_is": data}))
