"""The figure of the fitted model, and the outliers of the figures, against dense computations."""

from pathlib import Path

import numpy as np
import pytest
from gappy_fields import gappy_field, model_of, path_covariance, record_of
from matplotlib.figure import Figure
from station_records import WEATHER, stations

from torchffbs.experiments.gapfill.model_figure import model_panels
from torchffbs.experiments.gapfill.shown_outliers import split_overview, split_whole
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.model_charts import EffectsChart, ModelPanel
from torchffbs.files.output.model_plot import plot_models
from torchffbs.files.output.overview import Overview
from torchffbs.files.source import Source
from torchffbs.gapfill.diagnostics.correlograms import correlation_charts
from torchffbs.gapfill.diagnostics.pair_correlations import FittedVariable
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.estimate import DataDescription
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.screening import Outliers
from torchffbs.gapfill.whole import fit_whole

DESCRIPTION = DataDescription("v", distance_units="km", step="1 day")


def charts_of(data, parameters):
    model = JointModel.of(model_of(parameters))
    (working,) = prepare([record_of(data)], model).with_errors(ErrorRequest(8, 0, 0))
    return correlation_charts(FittedVariable(model, 0, working), DESCRIPTION), working


def correlation_of(moments, first, second):
    return moments[first, second].sum() / np.sqrt(moments[first, first].sum() * moments[second, second].sum())


def test_the_data_and_what_is_expected_of_them_are_those_of_the_dense_residuals():
    parameters = WEATHER | {"noise_variance": 0.5, "persistence": 0.8, "innovation_variance": 0.36}
    points = np.array([[0.0, 0], [30, 0], [30, 90]])
    field = gappy_field(points, 50, parameters, missing=0.15)
    (in_space, in_time), working = charts_of(field.data, parameters)

    points = working.record.domain.locations
    values = working.record.values.ravel()
    seen = np.flatnonzero(np.isfinite(values))
    covariance = (path_covariance(points, 50, parameters) + 0.5 * np.eye(150))[np.ix_(seen, seen)]
    weights = np.linalg.solve(covariance, np.ones(len(seen)))
    centring = np.eye(len(seen)) - weights / weights.sum()
    residuals = centring @ values[seen]
    steps, places = np.divmod(seen, 3)
    lags = steps - steps[:, None]
    distances = np.linalg.norm(points[places] - points[places, None], axis=2)

    (over_lags,) = in_time.correlograms
    (over_distances,) = in_space.correlograms
    assert over_distances.bins[0] == pytest.approx(30) and over_lags.bins[0] == 1
    nearest = (np.triu(lags == 0) & np.isclose(distances, 30)).nonzero()
    classes = [(over_distances, 0, nearest)]
    classes += [(over_lags, at, ((lags == lag) & (distances == 0)).nonzero()) for at, lag in enumerate(over_lags.bins)]
    for curves, at, pairs in classes:
        found = correlation_of(np.outer(residuals, residuals), *pairs)
        expected = correlation_of(centring @ covariance @ centring.T, *pairs)
        assert (curves.of_data[at], curves.expected[at]) == pytest.approx((found, expected), abs=0.01)
    assert over_lags.expected[-1] < -0.03  # which only taking off the mean brings about
    np.testing.assert_allclose(over_lags.of_field, 0.8**over_lags.separations, atol=1e-9)
    np.testing.assert_allclose(over_distances.of_field, np.exp(-over_distances.separations / 80), atol=1e-9)


def test_an_anisotropy_has_two_directions_and_a_current_is_followed():
    still = WEATHER | {"lengthscale": 2.0, "aspect": 4.0, "angle": 90.0, "noise_variance": 0.01}
    data = gappy_field((14, 24), 30, still, missing=0.1).data
    for step in range(30):
        data[step] = np.roll(data.values[step], step, axis=1)
    (in_space, in_time), _ = charts_of(data, still | {"velocity_x": 1.0})

    along, across = in_space.correlograms
    assert along.direction == "Along 90° north of east"
    np.testing.assert_allclose(along.of_field, np.exp(-along.separations / 4), atol=1e-9)
    np.testing.assert_allclose(across.of_field, np.exp(-across.separations), atol=1e-9)
    assert (along.of_data[0], across.of_data[0]) == pytest.approx(np.exp([-1 / 4, -1]), abs=0.08)
    staying, following = in_time.correlograms
    np.testing.assert_allclose(following.of_field, 0.6**following.separations, atol=1e-9)
    assert (staying.of_data[0], following.of_data[0]) == pytest.approx([0.6 / np.e, 0.6], abs=0.08)


@pytest.mark.parametrize(("steps", "places", "label"), [(1, 40, "Distance (km)"), (40, 1, "Lag (steps of 1 day)")])
def test_one_step_or_one_place_has_one_chart(steps, places, label):
    charts, _ = charts_of(stations(places, steps).measured(0), WEATHER)
    assert [chart.axis_label for chart in charts] == [label]


@pytest.fixture(scope="module")
def fitted():
    """A fit to a slope, a weekly cycle that peaks on Tuesdays, the stations' own constants, and one wild value."""
    record = stations(6, 140)
    offsets = np.array([-3.0, 2, 0, 4, -2, -1])
    data = record.measured(10 + 0.05 * record.days[:, None] + 3 * record.wave(7) + offsets).rename("$v^$")
    data[70, 3] = 41
    fixed = {name: WEATHER[name] for name in ("lengthscale", "smoothness", "persistence", "innovation_variance")}
    fixed |= {"noise_variance": 0.09, "cell_means": 1, "wander_variance": 0}
    job = Job(JointSpecification.from_keys(fixed=fixed, cycles="7d", slope=True, transform="none"), Settings())
    observations = Observations.from_xarray(data)
    return fit_whole([Source(data)], [observations], job).fit, observations, record, offsets


def test_the_terms_that_are_drawn_add_up_to_the_mean(fitted, monkeypatch, tmp_path):
    fit, observations, record, offsets = fitted
    (panel,) = model_panels(fit, [fit.data[0].mean.table], places=observations, results=observations.results)
    kept = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (kept.append(figure), path.touch()))
    effects = ModelPanel("$a^$", "$b^$", [EffectsChart("$c^$", ["$d^$", "e"], np.array([1, 2]), np.ones(2))])
    plot_models(tmp_path / "model.png", [panel, effects])
    (figure,) = kept
    figure.draw_without_rendering()  # which fails if any name is read as mathematics

    trend, cycle, places = figure.axes[:3]
    in_time = trend.lines[0].get_ydata() + np.interp(record.times.day_of_week, *cycle.lines[0].get_data())
    dots = places.collections[-1]
    np.testing.assert_allclose(in_time[:, None] + dots.get_array(), fit.data[0].mean.normal, atol=0.1)
    truth = offsets[np.argsort(record.points[:, 0])]
    np.testing.assert_allclose(dots.get_array()[np.argsort(dots.get_offsets()[:, 0])], truth, atol=0.7)
    assert cycle.get_xticklabels()[1].get_text() == "Tue"
    assert figure.axes[5].lines[-1].get_ydata().tolist() == panel.charts[-1].correlograms[0].of_data.tolist()
    assert len(figure.legends[0].get_texts()) >= 7


def test_an_outlier_is_taken_out_of_the_data_that_are_shown_whole_and_in_tiles(fitted):
    fit, observations, record, _ = fitted
    used, outliers = split_whole(fit, Output("v"), observations.results)
    assert (outliers.steps.tolist(), outliers.values.tolist()) == ([70], [41])
    assert [*outliers.x, *outliers.y] == pytest.approx(record.points[3])
    np.testing.assert_array_equal(used, np.where(observations.values == 41, np.nan, observations.values))

    (column,) = outliers.columns
    found = Outliers(*np.array([[5, 70, 71], [0, column, 0], [0, 0, 1], [0, 0, 0], [9, 9, 9], [50, 41, 50]]))
    overview = Overview(np.arange(60, 140), np.arange(6), stride=1)
    data = observations.values[60:]
    shown, own = split_overview(data, found, Output("v"), overview=overview, results=observations.results)
    np.testing.assert_array_equal(shown, used[60:])
    assert (own.steps.tolist(), own.values.tolist(), own.total) == ([10], [41], 2)


def test_the_figure_does_not_replace_an_input(command):
    Path("out").mkdir()
    stations(3, 10).measured(0).to_netcdf("out/model.png")
    assert "model.png" in command("out/model.png", "output_dir=out").refusal()
