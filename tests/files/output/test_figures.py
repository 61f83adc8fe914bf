"""Figures show the right numbers, on scales that suit them, under labels that fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure
from small_data import refused, small_grid

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.left_out import LeftOut
from torchffbs.files.output.plots import PosteriorPanel, choose_steps, plot_posteriors
from torchffbs.files.output.validation_plot import ValidationPanel, plot_validations
from torchffbs.files.values.circle import Circle


@pytest.fixture
def figures(monkeypatch):
    """Keeps each figure instead of rendering it."""
    kept = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (kept.append(figure), path.touch()))
    return kept


def stations(values, **keys):
    x, y = np.random.default_rng(0).random((2, values.shape[1]))
    coords = {"time": pd.date_range("2020", periods=len(values), freq="h"), "lon": ("s", x), "lat": ("s", y)}
    return Observations.from_xarray(xr.DataArray(values, coords, ("time", "s")), **keys)


def drawn(axes, kind):
    return [artist for artist in axes.collections if isinstance(artist, kind)]


@pytest.mark.parametrize("at", [None, "grid:5"])
def test_soundings_get_a_map_and_only_their_own_dots(at, figures, tmp_path):
    field = stations(np.where(np.arange(400) % 2 == [[0], [1]], np.arange(400.0), np.nan), at=at)
    plot_posteriors(
        tmp_path / "a.png", [PosteriorPanel(field, np.ones(field.values.shape), np.ones(field.values.shape), None)]
    )
    data, mean = figures[0].axes[:2]
    assert [len(dots.get_offsets()) for dots in drawn(data, PathCollection)] == [200]
    assert (len(drawn(mean, QuadMesh)), drawn(mean, PathCollection), figures[0].subfigs) == (1, [], [])


@pytest.mark.parametrize("scale", ["log", "sqrt"])
def test_a_long_record_has_a_close_up_that_shows_quantiles_and_zeros(scale, figures, tmp_path):
    field = stations(np.maximum(np.arange(1000.0) % 50 - 10, 0)[:, None])
    mean = field.values
    plot_posteriors(
        tmp_path / "a.png", [PosteriorPanel(field, mean, mean + 1, None, {"lower": mean / 2, "upper": mean + 7}, scale)]
    )
    whole, close = figures[0].axes
    assert (len(whole.lines[0].get_xdata()), len(close.lines[0].get_xdata())) == (334, 120)
    band = close.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (0, 46)
    assert close.get_ylim()[0] < 0 == close.get_yticks()[0]
    assert close.transLimits.transform(close.transScale.transform((0, 10)))[1] > 0.4


def test_steps_of_zeros_are_passed_over():
    values = np.zeros((30, 2))
    values[[2, 11, 29]] = 1
    assert choose_steps(stations(values)) == [2, 11, 29]


def test_labels_have_units_and_fit(figures, tmp_path):
    data = small_grid()[0].rename(lon="x", lat="y").assign_attrs(long_name=r"A long $\name$ " * 15)
    field = Observations.from_xarray(
        data.assign_coords({name: (name, 1e5 * data[name].data, {"units": "m"}) for name in "xy"})
    )
    plot_posteriors(tmp_path / "a.png", [PosteriorPanel(field, field.values, field.values, None)])
    (figure,) = figures
    figure.draw_without_rendering()
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("x (km)", "2006-07-10\ny (km)")
    assert figure.axes[0].yaxis.get_major_formatter()(4.02e6) == "4020"
    assert figure.get_suptitle().count(r"$\name$") == 15
    assert 0 < figure.texts[0].get_window_extent().x0 < figure.texts[0].get_window_extent().x1 < figure.bbox.x1


@pytest.mark.parametrize("count", [10, 5000])
def test_validation_shows_every_pair_and_the_cover(count, figures, tmp_path):
    field, truth = Observations.from_xarray(small_grid()), np.arange(float(count))
    plot_validations(
        tmp_path / "a.png", [ValidationPanel(field, truth, truth / 2, [0.9, 0.5], [0.8, 0.4], "Hidden", "log")]
    )
    left, right = figures[0].axes
    if count == 10:
        assert left.collections[0].get_offsets().tolist() == [[value, value / 2] for value in truth]
    else:
        assert np.tril(left.collections[0].get_array().filled(0).T).sum() == count
    assert right.lines[1].get_xydata().tolist() == [[0.5, 0.4], [0.9, 0.8]]
    with refused("truth and predicted have shapes"):
        plot_validations(tmp_path / "a.png", [ValidationPanel(field, truth, truth[1:], [0.9], [0.8], "Hidden")])
    with refused("scale=cubic is not known"):
        plot_validations(tmp_path / "a.png", [ValidationPanel(field, truth, truth, [0.9], [0.8], "Hidden", "cubic")])


def panel_of(observations, scale="linear"):
    mean = np.nan_to_num(observations.values)
    return PosteriorPanel(observations, mean, np.ones(mean.shape), None, scale=scale)


@pytest.mark.parametrize(("count", "dates"), [(2, ["03:00", "17:00"]), (3, ["03:00"])])
def test_variables_share_steps_at_which_all_have_data_and_keep_their_own_scales(count, dates, figures, tmp_path):
    dense = np.random.default_rng(0).random((24, 6))
    sparse = np.full(dense.shape, np.nan)
    sparse[[3, 10, 17], 4:] = 1000 * dense[[3, 10, 17], 4:]
    dense[10] = np.nan
    records = [dense, sparse, dense][:count]
    variables = [replace(stations(values), name=f"${n}^$", units=f"u{n}") for n, values in enumerate(records)]
    plot_posteriors(tmp_path / "a.png", [panel_of(variable) for variable in variables])
    (figure,) = figures
    figure.draw_without_rendering()
    assert [part.get_suptitle() for part in figure.subfigs] == [variable.name for variable in variables]
    shown_stations = set()
    for part, variable in zip(figure.subfigs, variables, strict=True):
        maps, series = part.subfigs
        assert [axes.get_ylabel()[-5:] for axes in maps.axes if axes.get_ylabel()] == dates
        bar = maps.axes[-2]
        assert bar.get_xlabel() == f"{variable.name} ({variable.units})"
        assert 0.5 < bar.get_xlim()[1] / np.nanmax(variable.values) <= 1
        shown_stations.add(tuple(axes.get_title() for axes in series.axes))
    assert len(shown_stations) == 1


def test_a_variable_without_values_in_the_figure_does_not_choose_the_steps(figures, tmp_path):
    seen = stations(np.random.default_rng(0).random((300, 3)))
    unseen = replace(seen, values=np.full(seen.values.shape, np.nan))
    plot_posteriors(tmp_path / "a.png", [panel_of(unseen), panel_of(seen)])
    assert len(figures[0].subfigs) == 2


def test_each_variable_has_a_named_row_of_the_validation(figures, tmp_path):
    field = Observations.from_xarray(small_grid())
    panels = [
        ValidationPanel(replace(field, name=name), [1, size], [2, size], [0.9], [0.8], "Hidden")
        for name, size in (("a", 10), ("$b^$", 1000))
    ]
    plot_validations(tmp_path / "a.png", panels)
    figures[0].draw_without_rendering()
    rows = figures[0].subfigs
    assert [row.get_suptitle() for row in rows] == ["a\nHidden", "$b^$\nHidden"]
    assert [row.axes[0].collections[0].get_offsets().max() for row in rows] == [10, 1000]


def directions(degrees, circle):
    values = circle.wrap(degrees * circle.turn / 360)
    return replace(stations(values), circle=circle)


def tick_labels(axis):
    low, high = axis.get_view_interval()
    return [axis.get_major_formatter()(tick) for tick in axis.get_majorticklocs() if low <= tick <= high]


def test_a_wind_that_veers_round_north_is_drawn_near_north(figures, tmp_path):
    wind = directions(25 * np.sin(np.arange(1000.0) / 10)[:, None] * [1, 1], Circle(360, 0))
    plot_posteriors(tmp_path / "a.png", [panel_of(wind, "angle")])
    maps, series = figures[0].subfigs
    for axes in series.axes[::2]:
        assert np.ptp(axes.get_ylim()) < 60
        assert np.abs([line.get_ydata() for line in axes.lines]).max() <= 25
        assert tick_labels(axes.yaxis) == ["340", "350", "0", "10", "20"]

    (dots,) = drawn(maps.axes[0], PathCollection)[1:]
    west_of_north, east_of_north, south = dots.to_rgba(np.array([359, 1, 180]))
    assert np.abs(west_of_north - east_of_north).max() < 0.03 < 0.5 < np.abs(south - east_of_north).max()
    assert tick_labels(maps.axes[-2].xaxis) == ["0", "90", "180", "270", "360"]
    assert maps.axes[-1].get_xlim() == (0, 1.15)


@pytest.mark.parametrize("circle", [Circle(360, 0), Circle(2 * np.pi, -np.pi)])
def test_a_wind_that_goes_round_leaves_the_axis_and_comes_back_without_a_jump(circle, figures, tmp_path):
    wind = directions(11.0 * np.arange(100)[:, None], circle)
    degree = circle.turn / 360
    # The median is a little ahead of the mean, and so passes the start of the circle first.
    median = directions(11.0 * np.arange(100)[:, None] + 6, circle).values
    quantiles = {"lower": median - 20 * degree, "upper": median + 20 * degree}
    plot_posteriors(tmp_path / "a.png", [panel_of(wind, "angle")._replace(quantiles=quantiles)])
    (axes,) = figures[0].axes
    low, high = axes.get_ylim()
    *means, data = [line.get_ydata() for line in axes.lines]
    assert high - low == pytest.approx(circle.turn)
    np.testing.assert_allclose(np.diff(means), 11 * degree)
    np.testing.assert_allclose(np.abs(np.array(means) - data).min(axis=0), 0, atol=1e-9)
    for band, mean in zip(axes.collections, means, strict=True):
        steps, heights = band.get_paths()[0].vertices.T
        assert set(np.round((heights - mean[steps.astype(int)]) / degree)) == {-14, 26}


def test_a_near_miss_across_north_is_drawn_as_one(figures, tmp_path):
    wind = directions(np.array([[350.0], [10.0]]), Circle(360, 0))
    panel = ValidationPanel(wind, [-1, 361, 10], [1, 359, 350], [0.9], [0.8], "Hidden", "angle")
    plot_validations(tmp_path / "a.png", [panel])
    assert figures[0].axes[0].collections[0].get_offsets().tolist() == [[-1, 1], [1, -1], [10, -10]]
    with refused("not read as an angle"):
        plot_validations(tmp_path / "a.png", [panel._replace(observations=replace(wind, circle=None))])


def legend_of(part):
    (legend,) = part.legends
    return [text.get_text() for text in legend.get_texts()]


def marked(axes, label):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_label() == label]


def test_a_single_station_has_no_maps_and_keeps_its_interval_over_the_whole_record(figures, tmp_path):
    rng = np.random.default_rng(0)
    mean, below, above = rng.random((3, 720, 1))
    quantiles = {"lower": mean - below, "upper": mean + above}
    plot_posteriors(tmp_path / "a.png", [PosteriorPanel(stations(mean), mean, above, mean + 0.1, quantiles)])
    whole, close = figures[0].axes
    steps, heights = whole.collections[0].get_paths()[0].vertices.T
    band = pd.Series(heights).groupby(steps)
    np.testing.assert_allclose(band.min(), quantiles["lower"].reshape(-1, 2).mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(band.max(), quantiles["upper"].reshape(-1, 2).mean(axis=1), atol=1e-12)
    drawn_artists = [artist for axes in (whole, close) for artist in (*axes.lines, *axes.collections, *axes.patches)]
    assert sorted(legend_of(figures[0])) == sorted(artist.get_label() for artist in drawn_artists)
    assert "One draw" in legend_of(figures[0])


def test_outliers_are_sought_out_and_marked_on_maps_and_series(figures, tmp_path):
    values = np.random.default_rng(0).random((400, 7))
    values[:50, 6] = values[[371, 380], 2] = np.nan
    field = stations(values)
    (column,) = np.flatnonzero(np.isnan(field.values[371]))
    outliers = LeftOut.at(field.results, np.array([371, 380]), np.array([column, column]), np.array([0.5, 99]))
    plot_posteriors(tmp_path / "a.png", [panel_of(field)._replace(outliers=outliers)])
    maps, series = figures[0].subfigs
    place = np.random.default_rng(0).random((2, 7))[:, 2]
    np.testing.assert_allclose(maps.axes[6].collections[-1].get_offsets(), [place], atol=1e-6)
    assert legend_of(maps) == ["Place of the data", "Place of the data, with no value", "Outlier, left out (2 in all)"]
    for axes in series.axes[1::3]:
        assert marked(axes, "Outlier, left out (2 in all)") == [[[371, 0.5]]]
        assert marked(axes, "Outlier, left out, above the scale") == [[[380, axes.get_ylim()[1]]]]


def test_an_outlier_between_the_cells_of_a_thinned_record_keeps_its_place():
    field = stations(np.random.default_rng(0).random((9, 6)))
    outliers = LeftOut.at(field.results, np.array([1, 4, 8]), np.array([0, 3, 4]), np.array([7.0, 8, 9]))
    shown = outliers.within(steps=np.array([4, 8]), columns=np.array([0, 2, 4]))
    assert (shown.steps.tolist(), shown.columns.tolist(), shown.total) == ([0, 1], [-1, 2], 3)
    assert shown.x.tolist() == outliers.x[1:].tolist()


def test_the_legend_of_a_grid_tells_gaps_from_masked_cells(figures, tmp_path):
    data = small_grid().copy()
    data[:, 0, 0] = np.nan
    is_sea = xr.ones_like(data[0], bool).drop_vars("time")
    is_sea[-1, -1] = False
    plot_posteriors(tmp_path / "a.png", [panel_of(Observations.from_xarray(data, mask=is_sea))])
    keys = dict(zip(legend_of(figures[0]), figures[0].legends[0].legend_handles, strict=True))
    assert {label: key.get_facecolor()[0] for label, key in keys.items()} == {"No value": 1, "Masked": 0.72}
