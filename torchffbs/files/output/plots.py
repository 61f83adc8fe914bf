"""Figures of the data and their posterior."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.angle_scale import choose_stretch
from torchffbs.files.output.figure_parts import Stretch, save_figure, set_title, stacked_figure
from torchffbs.files.output.left_out import NO_OUTLIERS, LeftOut
from torchffbs.files.output.maps import Size, draw_maps, is_soundings, maps_size
from torchffbs.files.output.series import IntervalEnds, SeriesView, choose_view, draw_series

_SD_TITLE = "Standard deviation"
_NORMAL_QUANTILE = 1.645  # at 95%, for a central 90% interval
_SHOWN_COVERAGE = 0.6  # of the best observed step's values: a step with so many shows both data and gaps
_LONE_SERIES_WIDTH = 11.0  # inches, for a single station, which has no maps
_MOST_IN_FULL = 2  # variables; more get one row of maps and one of series each, to keep the figure short


class PosteriorPanel(NamedTuple):
    """What the figure of the posterior shows of one variable.

    Attributes:
        observations: The data that were used, which have gaps in place of the outliers.
        mean: `(T, n)`, the posterior mean.
        sd: `(T, n)`, the posterior standard deviation.
        draw: `(T, n)`, one draw from the posterior, if there is any.
        quantiles: The `(T, n)` ends `lower` and `upper` of the interval that series show. Without them they
            show that of the field.
        scale: `linear`, `log`, `sqrt` or `angle`, for the colours and the axis of the series.
        outliers: The values that were left out.
    """

    observations: Observations
    mean: np.ndarray
    sd: np.ndarray
    draw: np.ndarray | None
    quantiles: Mapping[str, np.ndarray] | None = None
    scale: str = "linear"
    outliers: LeftOut = NO_OUTLIERS


@quiet()
def plot_posteriors(path: Path, panels: Sequence[PosteriorPanel]) -> None:
    """Writes an image with the variables one under another: maps at a few steps, and for stations time series.

    All variables are shown at the same steps and stations, which are chosen for the one with the fewest values.
    A single station has its series alone.
    """
    variables = [panel.observations for panel in panels]
    sparsest = min(variables, key=_count_of_values)
    outliers = max((panel.outliers for panel in panels), key=lambda own: len(own.steps))
    is_in_full = len(panels) <= _MOST_IN_FULL
    rows_of_maps = 4 - len(panels) if is_in_full else 1
    steps = choose_steps(sparsest, rows_of_maps, companions=variables, preferred=outliers.steps)
    view = None
    if any(map(_has_series, variables)):
        view = choose_view(sparsest, outliers, with_whole_record=is_in_full or _is_one_place(sparsest))

    sizes = [_panel_size(panel, steps, view) for panel in panels]
    figure, parts = stacked_figure(max(size.width for size in sizes), [size.height for size in sizes])
    for part, panel in zip(parts, panels, strict=True):
        _draw_posterior(part, panel, steps, view)
        set_title(part, _title(panel.observations))
    save_figure(figure, path)


def _count_of_values(observations: Observations) -> float:
    """Returns how many values a variable has. One with none gets infinity, since nothing can be chosen for it."""
    return float(np.isfinite(observations.values).sum()) or np.inf


def _is_one_place(observations: Observations) -> bool:
    """Whether the results are those of a single place, of which a map would show nothing."""
    return observations.values.shape[1] == 1


def _has_series(observations: Observations) -> bool:
    """Whether the data are the records of stations, or of a single cell."""
    if _is_one_place(observations):
        return len(observations.values) > 1
    are_stations = observations.results.arrangement.places.x.ndim == 1
    return are_stations and len(observations.values) > 1 and not is_soundings(observations)


def _mapped_arrays(panel: PosteriorPanel) -> dict[str, np.ndarray]:
    """Returns the `(T, n)` array for each column of a variable's maps, by the column's title."""
    arrays = {"Data": panel.observations.values, "Posterior mean": panel.mean, _SD_TITLE: panel.sd}
    if panel.draw is not None:
        arrays["One draw"] = panel.draw
    return arrays


def _panel_size(panel: PosteriorPanel, steps: Sequence[int], view: SeriesView | None) -> Size:
    """Returns the size that a variable's maps and any series need."""
    if view is not None and _is_one_place(panel.observations):
        return Size(_LONE_SERIES_WIDTH, view.height + 1)
    size = maps_size(panel.observations, columns=len(_mapped_arrays(panel)), rows=len(steps))
    return size if view is None else Size(size.width, size.height + view.height)


def _draw_posterior(
    part: Figure | SubFigure, panel: PosteriorPanel, steps: Sequence[int], view: SeriesView | None
) -> None:
    """Draws a variable's maps at some steps, and under them the series of any `view`."""
    observations = panel.observations
    stretch = choose_stretch(panel.scale, observations, observations.values)
    arrays = _mapped_arrays(panel)
    outliers = panel.outliers
    if view is None:
        draw_maps(part, observations, arrays, steps, spreads=[_SD_TITLE], stretch=stretch, outliers=outliers)
        return

    mean = np.asarray(panel.mean)
    interval = _interval(mean, np.asarray(panel.sd), panel.quantiles)
    if _is_one_place(observations):
        draw_series(part, observations, mean, interval, view=view, stretch=stretch, outliers=outliers, draw=panel.draw)
        return

    size = maps_size(observations, columns=len(arrays), rows=len(steps))
    rows = part.add_gridspec(2, 1, height_ratios=[size.height - 0.4, view.height])
    upper_part = part.add_subfigure(rows[0])
    lower_part = part.add_subfigure(rows[1])
    draw_maps(upper_part, observations, arrays, steps, spreads=[_SD_TITLE], stretch=stretch, outliers=outliers)
    draw_series(lower_part, observations, mean, interval, view=view, stretch=stretch, outliers=outliers)


@quiet()
def plot_maps(
    path: Path,
    observations: Observations,
    panels: Mapping[str, np.ndarray],
    steps: Sequence[int],
    spreads: Sequence[str] = (),
) -> None:
    """Draws a column of maps for each `(T, n)` panel, and a row for each step.

    Panels share one colour scale, except those titled in `spreads`, which share a second from zero.
    """
    size = maps_size(observations, columns=len(panels), rows=len(steps))
    figure = Figure(figsize=size, layout="constrained")
    draw_maps(figure, observations, panels, steps, spreads=spreads, stretch=Stretch())
    set_title(figure, _title(observations))
    save_figure(figure, path)


def choose_steps(
    observations: Observations, count: int = 3, companions: Sequence[Observations] = (), preferred: ArrayLike = ()
) -> list[int]:
    """Returns steps to show: a partly observed one from each of `count` parts of the record, and the last forecast.

    Among the observed steps, only those at which the most `companions` have data too are considered. One of
    the `preferred` steps is taken where there is one with enough values.
    """
    values = observations.values
    recorded_steps = observations.results.arrangement.timeline.num_steps
    counts = np.isfinite(values[:recorded_steps]).sum(axis=1)
    candidates = np.flatnonzero(counts)
    companions_seen = np.zeros(len(candidates), int)
    for companion in companions:
        companions_seen += np.isfinite(companion.values).any(axis=1)[candidates]
    candidates = candidates[companions_seen == companions_seen.max()]
    # Steps that are nearly all zeros, as most weeks of an epidemic disease are, show nothing.
    share_above_least = (values[candidates] > np.nanmin(values)).sum(axis=1) / counts[candidates]
    candidates = candidates[share_above_least >= 0.5 * share_above_least.mean()]

    wanted_count = _SHOWN_COVERAGE * counts.max()
    steps = []
    for period in np.array_split(candidates, min(count, len(candidates))):
        off_wanted_count = np.abs(counts[period] - wanted_count)
        off_middle = np.abs(period - period.mean())
        is_preferred = np.isin(period, preferred) & (counts[period] >= wanted_count / 2)
        # Among steps that are equally observed, the middle one.
        ranking = np.lexsort((off_middle, off_wanted_count, ~is_preferred))
        steps.append(int(period[ranking[0]]))
    if len(values) > recorded_steps:
        steps.append(len(values) - 1)
    return steps


def _interval(mean: np.ndarray, sd: np.ndarray, quantiles: Mapping[str, np.ndarray] | None) -> IntervalEnds:
    """Returns the 90% interval of a measurement if there are quantiles, and otherwise that of the field."""
    if quantiles is None:
        return IntervalEnds(
            lower=mean - _NORMAL_QUANTILE * sd,
            upper=mean + _NORMAL_QUANTILE * sd,
            label="90% interval of the field",
        )
    return IntervalEnds(
        lower=np.asarray(quantiles["lower"]),
        upper=np.asarray(quantiles["upper"]),
        label="90% interval of a measurement",
    )


def _title(observations: Observations) -> str:
    """Returns the variable's long name on one line, or failing that its name."""
    long_name = str(observations.results.arrangement.data.attrs.get("long_name", ""))
    return " ".join(long_name.split()) or observations.name
