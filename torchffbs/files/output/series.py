"""Draws the records of a few stations, with a close-up of a long one."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from torchffbs.files.loading.combining import average
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.figure_parts import Stretch, set_plain_text, with_units
from torchffbs.files.output.labels import has_numeric_times, place_label
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.times.timeline import step_labels

_MOST_STEPS = 200  # that can be told apart in one panel; a longer record gets a close-up
_CLOSE_UP_STEPS = 120  # few enough to show each value


class IntervalEnds(NamedTuple):
    """The `(T, n)` ends of the band that is shaded round the mean, and its entry in the legend."""

    lower: np.ndarray
    upper: np.ndarray
    label: str


class SeriesView(NamedTuple):
    """The stations and the steps that the series show.

    Attributes:
        columns: The stations' columns.
        windows: `(steps, stations)`, the consecutive steps of each station that are shown one by one.
        has_whole_record: Whether a row above those shows the whole record, in block means.
    """

    columns: list[int]
    windows: np.ndarray
    has_whole_record: bool

    @property
    def height(self) -> float:
        """The height, in inches, that the series need."""
        return 4.6 if self.has_whole_record else 2.8


def choose_view(observations: Observations, with_whole_record: bool) -> SeriesView:
    """Chooses the best, a middling and the worst observed station, and a close-up of each if the record is long."""
    columns = _choose_stations(observations)
    windows = np.stack([_close_up_steps(observations, column) for column in columns], axis=1)
    is_long = len(observations.values) > _MOST_STEPS
    return SeriesView(columns, windows, has_whole_record=is_long and with_whole_record)


def draw_series(
    figure: SubFigure,
    observations: Observations,
    mean: np.ndarray,
    interval: IntervalEnds,
    *,
    view: SeriesView,
    stretch: Stretch,
) -> None:
    """Draws the stations of a view side by side, under the whole of their records if the view has those."""
    results = observations.results
    values = observations.values
    columns, windows, is_long = view
    grid = figure.subplots(2 if is_long else 1, len(columns), sharey="row", squeeze=False)
    panel_width = (figure.bbox.width / figure.dpi - 1) / len(columns)
    limits = _close_up_limits(
        values[windows, columns], interval.lower[windows, columns], interval.upper[windows, columns], stretch
    )

    for position, column in enumerate(columns):
        top = grid[0, position]
        close_up = grid[-1, position]
        steps = windows[:, position]
        data = values[steps, column]
        lower = interval.lower[steps, column]
        upper = interval.upper[steps, column]
        close_up.fill_between(steps, lower, upper, label=interval.label, color="C0", alpha=0.25, lw=0)
        close_up.plot(steps, mean[steps, column], color="C0", lw=1.2, label="Posterior mean")
        _draw_data(close_up, steps, data, limits)
        _label_time_axis(close_up, results, steps, panel_width)
        set_plain_text(top.title, place_label(results, column), inches=panel_width, fontsize=10)
        if is_long:
            _draw_whole_record(top, values[:, column], mean[:, column], close_up_steps=steps)
            _label_time_axis(top, results, np.arange(len(mean)), panel_width)

    label = with_units(observations.name, observations.units)
    if is_long:
        drawn_ranges = np.array([axes.dataLim.intervaly for axes in grid[0]])
        whole_limits = stretch.limits(drawn_ranges.min(), drawn_ranges.max(), margin=0.05)
        _set_value_axis(grid[0, 0], whole_limits, stretch, label)
    _set_value_axis(grid[-1, 0], limits, stretch, label)
    _draw_legend(figure, grid)


def _choose_stations(observations: Observations) -> list[int]:
    """Returns the columns of the best, a middling and the worst observed station, without repeats."""
    num_stations = len(observations.results.cells)
    counts = np.isfinite(observations.values[:, :num_stations]).sum(axis=0)
    ranking = np.argsort(-counts, kind="stable")
    chosen = ranking[[0, num_stations // 2, -1]]
    return list(dict.fromkeys(chosen))


def _close_up_steps(observations: Observations, column: int) -> np.ndarray:
    """Returns all steps of a short record; of a long one, those round a forecast's start or with some gaps."""
    num_steps = len(observations.values)
    recorded_steps = observations.results.arrangement.timeline.num_steps
    if num_steps <= _MOST_STEPS:
        return np.arange(num_steps)
    if num_steps > recorded_steps:
        centred_start = recorded_steps - _CLOSE_UP_STEPS // 2
        latest_start = num_steps - _CLOSE_UP_STEPS
        start = max(0, min(latest_start, centred_start))
    else:
        is_seen = np.isfinite(observations.values[:, column])
        counts_by_start = np.convolve(is_seen, np.ones(_CLOSE_UP_STEPS), "valid")
        start = int(np.abs(counts_by_start - 0.75 * _CLOSE_UP_STEPS).argmin())
    return start + np.arange(_CLOSE_UP_STEPS)


def _close_up_limits(data: np.ndarray, lower: np.ndarray, upper: np.ndarray, stretch: Stretch) -> tuple[float, float]:
    """Returns a range that holds the intervals, and the data that are not far outside them."""
    low, high = stretch.limits(np.nanmin(lower), np.nanmax(upper), margin=0.75)
    near_data = data[(data >= low) & (data <= high)]
    shown = np.concatenate([lower.ravel(), upper.ravel(), near_data])
    return stretch.limits(np.nanmin(shown), np.nanmax(shown), margin=0.05)


def _draw_data(axes: Axes, steps: np.ndarray, data: np.ndarray, limits: tuple[float, float]) -> None:
    """Draws a station's values as dots, and those beyond the limits as arrowheads on the panel's edge."""
    low, high = limits
    axes.plot(steps, data, ".", color="0.1", ms=4, label="Data")
    for is_beyond, edge, marker in ((data > high, high, "^"), (data < low, low, "v")):
        if is_beyond.any():
            heights = np.full(is_beyond.sum(), edge)
            axes.plot(steps[is_beyond], heights, marker, color="C3", ms=5, clip_on=False, label="Data off the scale")


def _draw_whole_record(axes: Axes, data: np.ndarray, mean: np.ndarray, close_up_steps: np.ndarray) -> None:
    """Draws a station's `(T,)` data and posterior mean as means over blocks of steps, and shades the close-up."""
    steps = np.arange(len(mean))
    block_length = math.ceil(len(mean) / _CLOSE_UP_STEPS)
    blocks = steps // block_length
    num_blocks = blocks[-1] + 1
    is_seen = np.isfinite(data)
    middles = average(blocks, steps, num_blocks)
    mean_by_block = average(blocks, mean, num_blocks)
    data_by_block = average(blocks[is_seen], data[is_seen], num_blocks)
    axes.axvspan(close_up_steps[0], close_up_steps[-1], color="C1", alpha=0.25, lw=0, label="Enlarged below")
    axes.plot(middles, mean_by_block, color="C2", lw=1.2, label=f"Means of {block_length} steps")
    axes.plot(middles, data_by_block, ".", color="0.1", ms=3)


def _label_time_axis(axes: Axes, results: ResultLayout, steps: np.ndarray, panel_width: float) -> None:
    """Writes two or three times under a panel that shows `steps`, and marks the start of any forecast."""
    arrangement = results.arrangement
    shares = np.array([0.15, 0.5, 0.85] if panel_width > 3.6 else [0.22, 0.78])
    positions = (shares * len(steps)).astype(int)
    ticks = np.unique(steps[positions])
    labels = step_labels(results.stamps, ticks.tolist())
    axes.set_xticks(ticks, [label.replace(" ", "\n") for label in labels])
    if has_numeric_times(results):
        time = arrangement.data[arrangement.axes.time]
        axis_label = with_units(time.name, time.attrs.get("units", ""))
        set_plain_text(axes.xaxis.label, axis_label, inches=panel_width, fontsize=9)
    first_forecast = arrangement.timeline.num_steps
    if steps[0] < first_forecast <= steps[-1]:
        axes.axvline(first_forecast - 0.5, color="0.4", lw=0.8, ls=":", label="Start of the forecast")
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _set_value_axis(axes: Axes, limits: tuple[float, float], stretch: Stretch, label: str) -> None:
    """Sets the scale, the ticks and the label of the y axis that a row of panels shares."""
    low, high = limits
    axes.set_yscale("function", functions=(stretch.forward, stretch.inverse))
    axes.set_ylim(low, high)
    stretch.set_ticks(axes.yaxis, low, high, count=5)
    set_plain_text(axes.yaxis.label, label, inches=1.8, fontsize=9)


def _draw_legend(figure: SubFigure, grid: np.ndarray) -> None:
    """Draws one legend for a grid of panels, with each label once, and those of the bottom row first."""
    handles_by_label: dict[str, Artist] = {}
    for axes in grid[::-1].flat:
        handles, labels = axes.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles, strict=True))
    fits_one_line = figure.bbox.width > 12 * figure.dpi
    figure.legend(
        list(handles_by_label.values()),
        list(handles_by_label),
        loc="outside lower center",
        ncols=len(handles_by_label) if fits_one_line else 3,
        frameon=False,
        fontsize=9,
    )
