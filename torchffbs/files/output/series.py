"""Draws the records of a few stations, with a close-up of a long one."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torchffbs.files.loading.combining import average_on
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.angle_scale import AngleScale
from torchffbs.files.output.figure_parts import Stretch, draw_legend, labelled_artists, set_plain_text, with_units
from torchffbs.files.output.labels import has_numeric_times, place_label
from torchffbs.files.output.left_out import OUTLIER_COLOUR, LeftOut
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.times.timeline import step_labels
from torchffbs.files.values.circle import Circle

_MOST_STEPS = 200  # that can be told apart in one panel; a longer record gets a close-up
_CLOSE_UP_STEPS = 120  # few enough to show each value
_BLOCKS_IN_A_ROW = 360  # of whole records, over all the panels of a row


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
        return 4.9 if self.has_whole_record else 2.8


class _Curves(NamedTuple):
    """What a row of panels shows, with a column of each array for each station.

    Attributes:
        steps: The position of each point along the time axis.
        data: The observed values, or NaN.
        mean: The posterior mean.
        lower: The lower end of the band round the mean.
        upper: The upper end of that band.
        limits: The range of the axis of values, which the panels share.
        shifts: The mean and the band are drawn once at each of these offsets: for directions, by whole turns.
    """

    steps: np.ndarray
    data: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    limits: tuple[float, float]
    shifts: tuple[float, ...] = (0.0,)


def choose_view(observations: Observations, outliers: LeftOut, with_whole_record: bool) -> SeriesView:
    """Chooses up to three stations, and a close-up of each if the record is long. Both favour any outliers."""
    columns = _choose_stations(observations, outliers)
    close_ups = [_close_up_steps(observations, column, outliers) for column in columns]
    windows = np.stack(close_ups, axis=1)
    is_long = len(observations.values) > _MOST_STEPS
    return SeriesView(columns, windows, has_whole_record=is_long and with_whole_record)


def draw_series(
    figure: Figure | SubFigure,
    observations: Observations,
    mean: np.ndarray,
    interval: IntervalEnds,
    *,
    view: SeriesView,
    stretch: Stretch,
    outliers: LeftOut,
    draw: np.ndarray | None = None,
) -> None:
    """Draws the stations of a view side by side, under the whole of their records if the view has those.

    Args:
        figure: Where to draw.
        observations: The data that were used.
        mean: `(T, n)`, the posterior mean.
        interval: The band round that mean.
        view: The stations and the steps to show.
        stretch: The scale of the values.
        outliers: The values that were left out.
        draw: `(T, n)`, a draw from the posterior to show in the close-ups.
    """
    results = observations.results
    num_rows = 2 if view.has_whole_record else 1
    grid = figure.subplots(num_rows, len(view.columns), sharey="row", squeeze=False)
    panel_width = (figure.bbox.width / figure.dpi - 1) / len(view.columns)
    label = with_units(observations.name, observations.units)
    for axes, column in zip(grid[0], view.columns, strict=True):
        set_plain_text(axes.title, place_label(results, column), inches=panel_width, fontsize=10)

    close_ups = _close_ups(observations.values, mean, interval, view, stretch)
    data_label = "Data, with their instruments' offsets" if observations.instruments else "Data"
    of_stations = [outliers.some(outliers.columns == column) for column in view.columns]
    for station, axes in enumerate(grid[-1]):
        steps = view.windows[:, station]
        own = of_stations[station]
        _draw_close_up(axes, close_ups, station, interval.label, data_label)
        if draw is not None:
            _draw_one_draw(axes, close_ups, station, draw[steps, view.columns[station]], stretch)
        _draw_outliers(axes, own.some(np.isin(own.steps, steps)), close_ups.limits, stretch)
        label_time_axis(axes, results, steps, panel_width)
    _set_value_axis(grid[-1, 0], close_ups.limits, stretch, label)

    if view.has_whole_record:
        block_length = math.ceil(len(mean) * len(view.columns) / _BLOCKS_IN_A_ROW)
        records = _whole_records(observations.values, mean, interval, view.columns, block_length, stretch=stretch)
        for station, axes in enumerate(grid[0]):
            _draw_whole_record(axes, records, station, block_length, close_up_steps=view.windows[:, station])
            _draw_outliers(axes, of_stations[station], records.limits, stretch)
            label_time_axis(axes, results, np.arange(len(mean)), panel_width)
        _set_value_axis(grid[0, 0], records.limits, stretch, label)
    draw_legend(figure, labelled_artists(grid[::-1].flat))


def _choose_stations(observations: Observations, outliers: LeftOut) -> list[int]:
    """Returns the columns of the best, a middling and the worst observed station, without repeats.

    The station with the most outliers takes the middling one's place, unless it is one of the three already.
    """
    num_stations = len(observations.results.cells)
    counts = np.isfinite(observations.values[:, :num_stations]).sum(axis=0)
    ranking = np.argsort(-counts, kind="stable")
    chosen = ranking[[0, num_stations // 2, -1]]
    outlier_counts = np.bincount(outliers.columns[outliers.columns >= 0], minlength=num_stations)
    if outlier_counts[chosen].max() < outlier_counts.max():
        chosen[1] = outlier_counts.argmax()
    return list(dict.fromkeys(chosen))


def _close_up_steps(observations: Observations, column: int, outliers: LeftOut) -> np.ndarray:
    """Returns all steps of a short record; of a long one, those round a forecast's start or with some gaps.

    Without a forecast, they hold an outlier if the station has any.
    """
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
        is_outlier = np.isin(np.arange(num_steps), outliers.steps[outliers.columns == column])
        lacks_outliers = np.convolve(is_outlier, np.ones(_CLOSE_UP_STEPS), "valid") == 0
        off_wanted_count = np.abs(counts_by_start - 0.75 * _CLOSE_UP_STEPS)
        start = int(np.lexsort((off_wanted_count, lacks_outliers))[0])
    return start + np.arange(_CLOSE_UP_STEPS)


def _close_ups(
    values: np.ndarray, mean: np.ndarray, interval: IntervalEnds, view: SeriesView, stretch: Stretch
) -> _Curves:
    """Cuts the windows of a view out of the `(T, n)` data, mean and interval."""
    entries = (view.windows, view.columns)
    data = values[entries]
    lower = interval.lower[entries]
    upper = interval.upper[entries]
    limits = _close_up_limits(data, lower, upper, stretch)
    curves = _Curves(view.windows, data, mean[entries], lower=lower, upper=upper, limits=limits)
    return _unwrapped(curves, stretch) if isinstance(stretch, AngleScale) else curves


def _whole_records(
    values: np.ndarray,
    mean: np.ndarray,
    interval: IntervalEnds,
    columns: list[int],
    block_length: int,
    *,
    stretch: Stretch,
) -> _Curves:
    """Averages some columns of the `(T, n)` data, of the mean and of each end of the interval, over blocks of steps."""
    lower = interval.lower[:, columns]
    upper = interval.upper[:, columns]
    steps = np.indices(lower.shape)[0]
    circle = stretch.circle if isinstance(stretch, AngleScale) else None
    middles = _block_means(steps, block_length)
    data = _block_means(values[:, columns], block_length, circle)
    mean = _block_means(mean[:, columns], block_length, circle)
    # The middle of an interval of directions lies on the circle, but its width does not.
    band_middle = _block_means((lower + upper) / 2, block_length, circle)
    half_width = _block_means((upper - lower) / 2, block_length)
    lower = band_middle - half_width
    upper = band_middle + half_width
    shown = np.stack([data, mean, lower, upper])
    limits = stretch.limits(np.nanmin(shown), np.nanmax(shown), margin=0.05)
    curves = _Curves(middles, data, mean, lower=lower, upper=upper, limits=limits)
    return _unwrapped(curves, stretch) if isinstance(stretch, AngleScale) else curves


def _block_means(records: np.ndarray, block_length: int, circle: Circle | None = None) -> np.ndarray:
    """Returns the mean of the known values in each block of steps, of `(T, stations)` records on any `circle`."""
    blocks = np.arange(len(records)) // block_length
    means = []
    for record in records.T:
        is_known = np.isfinite(record)
        means.append(average_on(circle, blocks[is_known], record[is_known], blocks[-1] + 1))
    return np.column_stack(means)


def _unwrapped(curves: _Curves, scale: AngleScale) -> _Curves:
    """Takes the jumps of a whole turn out of curves of directions.

    A curve that leaves the axis at one end is drawn again a turn further on, and so comes back in at the other.
    """
    data = scale.centred(curves.data)
    mean = np.unwrap(scale.centred(curves.mean), period=scale.circle.turn, axis=0)
    middle = scale.near((curves.lower + curves.upper) / 2, mean)
    half_width = np.minimum(curves.upper - curves.lower, scale.circle.turn) / 2
    lower = middle - half_width
    upper = middle + half_width
    limits = scale.view(np.stack([data, mean, lower, upper]), margin=0.05)
    shifts = scale.shifts_into(limits, np.stack([mean, lower, upper]))
    return _Curves(curves.steps, data, mean, lower=lower, upper=upper, limits=limits, shifts=tuple(shifts))


def _close_up_limits(data: np.ndarray, lower: np.ndarray, upper: np.ndarray, stretch: Stretch) -> tuple[float, float]:
    """Returns a range that holds the intervals, and the data that are not far outside them."""
    low, high = stretch.limits(np.nanmin(lower), np.nanmax(upper), margin=0.75)
    near_data = data[(data >= low) & (data <= high)]
    shown = np.concatenate([lower.ravel(), upper.ravel(), near_data])
    return stretch.limits(np.nanmin(shown), np.nanmax(shown), margin=0.05)


def _draw_close_up(axes: Axes, curves: _Curves, station: int, band_label: str, data_label: str) -> None:
    """Draws one station's band, posterior mean and data, step by step."""
    steps = curves.steps[:, station]
    data = curves.data[:, station]
    _draw_mean_in_band(axes, curves, station, colour="C0", band_label=band_label, mean_label="Posterior mean")
    axes.plot(steps, data, ".", color="0.1", ms=4, label=data_label)
    _draw_off_scale(axes, steps, data, curves.limits, colour="0.1", noun="Data")


def _draw_mean_in_band(
    axes: Axes, curves: _Curves, station: int, *, colour: str, band_label: str, mean_label: str
) -> None:
    """Draws one station's band and posterior mean, once for each of the curves' shifts."""
    steps = curves.steps[:, station]
    for shift in curves.shifts:
        lower = curves.lower[:, station] + shift
        upper = curves.upper[:, station] + shift
        axes.fill_between(steps, lower, upper, label=band_label, color=colour, alpha=0.25, lw=0)
        axes.plot(steps, curves.mean[:, station] + shift, color=colour, lw=1.2, label=mean_label)


def _draw_one_draw(axes: Axes, curves: _Curves, station: int, draw: np.ndarray, stretch: Stretch) -> None:
    """Draws a station's draw from the posterior as a thin line under its mean."""
    if isinstance(stretch, AngleScale):
        draw = stretch.near(draw, curves.mean[:, station])
    for shift in curves.shifts:
        axes.plot(curves.steps[:, station], draw + shift, color="C4", lw=0.7, zorder=1.5, label="One draw")


def _draw_outliers(axes: Axes, outliers: LeftOut, limits: tuple[float, float], stretch: Stretch) -> None:
    """Draws a station's outliers as crosses, or as arrowheads if they lie beyond the limits."""
    low, high = limits
    values = stretch.centred(outliers.values) if isinstance(stretch, AngleScale) else outliers.values
    is_inside = (values >= low) & (values <= high)
    if is_inside.any():
        steps = outliers.steps[is_inside]
        axes.plot(steps, values[is_inside], "X", color=OUTLIER_COLOUR, ms=7, mew=0, label=outliers.label)
    _draw_off_scale(axes, outliers.steps, values, limits, colour=OUTLIER_COLOUR, noun="Outlier, left out,")


def _draw_off_scale(
    axes: Axes, steps: np.ndarray, values: np.ndarray, limits: tuple[float, float], *, colour: str, noun: str
) -> None:
    """Draws the values that lie beyond the limits as arrowheads on the panel's edge."""
    low, high = limits
    for is_beyond, edge, marker, side in ((values > high, high, "^", "above"), (values < low, low, "v", "below")):
        if is_beyond.any():
            heights = np.full(is_beyond.sum(), edge)
            label = f"{noun} {side} the scale"
            axes.plot(steps[is_beyond], heights, marker, color=colour, ms=6, clip_on=False, label=label)


def _draw_whole_record(
    axes: Axes, curves: _Curves, station: int, block_length: int, close_up_steps: np.ndarray
) -> None:
    """Draws one station's band, posterior mean and data as means over blocks of steps, and shades the close-up."""
    middles = curves.steps[:, station]
    axes.axvspan(close_up_steps[0], close_up_steps[-1], color="C1", alpha=0.25, lw=0, label="Enlarged below")
    ending = f", averaged over {block_length} steps" if block_length > 1 else ", whole record"
    band_label = f"90% interval{ending}"
    _draw_mean_in_band(axes, curves, station, colour="C2", band_label=band_label, mean_label=f"Posterior mean{ending}")
    axes.plot(middles, curves.data[:, station], ".", color="darkgreen", ms=3, label=f"Data{ending}")


def label_time_axis(axes: Axes, results: ResultLayout, steps: np.ndarray, panel_width: float) -> None:
    """Writes a few times under a panel that shows `steps`, and marks the start of any forecast."""
    arrangement = results.arrangement
    shares = np.array([0.15, 0.5, 0.85] if panel_width > 3.6 else [0.22, 0.78])
    if panel_width > 7:
        shares = np.linspace(0.05, 0.95, 7)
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
