"""Angles are recognised when they are opened, and averaged as directions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import circmean
from small_data import read, refused, saved, small_grid, written

from torchffbs.files.grids import angles
from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline
from torchffbs.files.reading import ReadOptions, open_array, open_data
from torchffbs.files.source import Source
from torchffbs.files.values.angles import Circle

VANES = """time,lat,lon,wind_direction,vane
2020-01-01,1,1,359,A
2020-01-01,1,1,1,B
2020-01-01,2,2,360,A
2020-01-02,1,1,350,A
2020-01-02,1,1,20,A
2020-01-02,2,2,180,B
"""


def hourly(circle, **attributes):
    """Two days of directions near the start of the circle, at three stations."""
    scatter = np.random.default_rng(0).normal(scale=circle.turn / 20, size=(48, 3))
    coords = {"time": pd.date_range("2020-01-01", periods=48, freq="h"), "lat": ("id", [1, 2, 3])}
    data = xr.DataArray(circle.start + scatter % circle.turn, coords, ("time", "id"), name="v", attrs=attributes)
    return data.assign_coords(lon=("id", [5, 7, 6]))


@pytest.mark.parametrize("sensor", [None, "vane"])
def test_repeats_round_north(sensor, tmp_path):
    field = read(written(tmp_path, VANES), angle=None, sensor=sensor)
    assert field.circle == Circle(360, 0)
    np.testing.assert_allclose(field.values, [[0, 360], [5, 180]], atol=1e-9)
    np.testing.assert_allclose(field.scatter, [[2, 0], [450, 0]])
    assert sum("filled as one; transform=none overrules" in note for note in field.notes) == 1
    if sensor:
        np.testing.assert_allclose(field.readings.values[..., 0], [[359, 1], [5, np.nan]])


def test_no_angle_is_guessed_unasked(tmp_path):
    field = read(written(tmp_path, VANES))
    assert field.circle is None and field.values[0, 0] == 180
    assert not any("angle" in note for note in field.notes)


@pytest.mark.parametrize("form", ["grid", "points"])
@pytest.mark.parametrize(("circle", "units"), [(Circle(360, 0), "degree"), (Circle(2 * np.pi, -np.pi), "rad")])
def test_longer_steps_take_the_mean_direction(circle, units, form, tmp_path):
    data = hourly(circle, units=units, standard_name="wind_from_direction")
    days = data.values.reshape(2, 24, 3)
    expected = circmean(days, circle.start + circle.turn, circle.start, axis=1)
    turns = (days - expected[:, None]) / circle.turn
    differences = circle.turn * np.angle(np.exp(2j * np.pi * turns)) / (2 * np.pi)
    if form == "points":
        data = data.stack(obs=("time", "id")).reset_index("obs").drop_vars("id").assign_attrs(featureType="point")

    source = open_data([saved(data, tmp_path)], ReadOptions(time_step="1d", angle=None))
    assert source.circle == circle
    for field in (Observations.from_source(source), Outline.of(source).part(np.arange(2), np.arange(3)).read()):
        assert field.circle == circle
        np.testing.assert_allclose(field.values, expected)
        np.testing.assert_allclose(field.scatter, np.square(differences).sum(axis=1))


def test_stated_errors_weigh_the_directions(tmp_path):
    file = written(tmp_path, "time,lat,lon,v,sd\n1,1,1,270,1\n1,1,1,0,2\n1,2,2,10,1\n")
    field = read(file, error_sd="sd", angle=True)
    assert field.values[0, 0] == pytest.approx(270 + np.degrees(np.arctan(1 / 4)))
    assert not any("looks like" in note for note in field.notes)


def test_values_far_outside_a_turn(tmp_path):
    file = written(tmp_path, VANES.replace("350", "990"))
    with refused("holds 990, far outside one turn of 360; give missing=990"):
        read(file, angle=True)
    assert read(file, angle=True, missing=990).values[1, 0] == 20

    data = hourly(Circle(360, 0))
    data[5, 1] = -999
    source = open_array(Source(data, options=ReadOptions(angle=True, time_step="1d")))
    with refused("give missing=-999"):
        Observations.from_source(source)
    with refused("give missing=-999"):
        Outline.of(source).part(np.arange(2), np.arange(3)).read()
    assert open_array(Source(data, options=ReadOptions(angle=True, missing=-999))).circle == Circle(360, 0)


def test_radians_without_units_get_a_note():
    source = open_array(Source(hourly(Circle(2 * np.pi, 0)), options=ReadOptions(angle=True)))
    assert source.circle.turn == 360 and "taken to be in degrees" in source.notes[0]


def test_a_guess_reads_a_sample_and_only_of_a_possible_angle(monkeypatch):
    sizes, load = [], angles.load_values
    monkeypatch.setattr(angles, "load_values", lambda data, *rest: sizes.append(data.size) or load(data, *rest))
    monkeypatch.setattr(angles, "_SAMPLE_SIZE", 50)
    guess = ReadOptions(angle=None)
    assert open_array(Source(small_grid(), options=guess)).circle is None
    assert open_array(Source(hourly(Circle(360, -180), units="deg"), options=guess)).circle == Circle(360, -180)
    assert sizes == [48]
