"""Figures show the right numbers, on scales that suit them, under labels that fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure
from small_data import refused, small_grid

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.plots import PosteriorPanel, choose_steps, plot_posteriors
from torchffbs.files.output.validation_plot import ValidationPanel, plot_validations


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
    whole, close = figures[0].subfigs[1].axes
    assert (len(whole.lines[0].get_xdata()), len(close.lines[0].get_xdata())) == (112, 120)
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
