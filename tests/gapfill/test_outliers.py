"""Faults are left out, and true peaks are kept."""

import numpy as np
import pytest
from gappy_fields import SUM, at_stations, gappy_field, grid_points, model_of, record_of, working_data
from scipy.spatial.distance import cdist

import torchffbs

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

PARAMETERS = SUM | {"outlier_limit": 8.0}
STEP = 5
LAYOUTS = {"grid": grid_points((11, 11)), "stations": np.random.default_rng(3).uniform(0, 6, (40, 2))}


def ordinary(layout):
    """`(T, n)` values with an sd of about 1, the distances from a central place, and the places by that distance."""
    points = LAYOUTS[layout]
    centre = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
    distances = np.linalg.norm(points - points[centre], axis=1)
    return gappy_field(points, 12, PARAMETERS, missing=0).measured, distances, np.argsort(distances, kind="stable")


def left_out(values, layout):
    record = record_of(at_stations(values, LAYOUTS[layout]))
    outliers = working_data(record, model_of(PARAMETERS)).outliers
    places = cdist(record.domain.locations, LAYOUTS[layout]).argmin(axis=1)  # a record has an order of its own
    return {(step, places[column]) for step, column in np.argwhere(outliers).tolist()}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("width", [0.8, 1.5, 3])
@pytest.mark.parametrize("height", [15, -15, 60])
def test_a_peak_that_its_neighbours_share_is_kept(layout, width, height):
    values, distances, _ = ordinary(layout)
    values[STEP] += height * np.exp(-distances / width)
    assert not left_out(values, layout)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_peak_that_rises_and_falls_at_one_place_is_kept(layout):
    values, _, places = ordinary(layout)
    values[STEP - 1 : STEP + 2, places[0]] += [9, 25, 12]
    assert not left_out(values, layout)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "fault",
    [
        [[20]],
        [[40], [40], [40], [40]],
        [[40], [41], [39]],
        [[50, 50]],
        [[50, 30]],
        [[50, 30], [50, 30]],
    ],
    ids=["lone", "stuck", "offset", "two codes", "two unlike codes", "two stuck"],
)
def test_faults_are_left_out(layout, sign, fault):
    """Each fault has a row for each step, and a column for each of some adjacent places."""
    values, _, places = ordinary(layout)
    wrong = {(STEP + lag, places[k]): sign * value for (lag, k), value in np.ndenumerate(fault)}
    for entry, value in wrong.items():
        values[entry] = value
    assert left_out(values, layout) == set(wrong)


def test_three_equal_codes_are_no_peak():
    values, _, places = ordinary("grid")
    values[STEP, places[:3]] = 50
    assert left_out(values, "grid") == {(STEP, place) for place in places[:3]}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_wild_value_on_a_peak_is_left_out_alone(layout):
    values, distances, places = ordinary(layout)
    values[STEP] += 15 * np.exp(-distances / 1.5)
    values[STEP, places[2]] = 120
    assert left_out(values, layout) == {(STEP, places[2])}


def test_the_results_show_a_storm_and_not_a_fault():
    values, distances, places = ordinary("stations")
    values[STEP] += 20 * np.exp(-distances / 0.8)
    values[1, places[-1]] = 30
    result = torchffbs.fill(at_stations(values, LAYOUTS["stations"]), samples=0, fit_width=10)
    assert result.attrs["outliers"] == 1
    assert result.v_mean[STEP, places[0]] > 15
    assert result.v_mean[1, places[-1]] < 5
