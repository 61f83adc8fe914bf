"""Figures of the data and their posterior."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.figure_parts import Stretch, save_figure
from torchffbs.files.output.maps import draw_maps, is_soundings, maps_size
from torchffbs.files.output.series import IntervalEnds, draw_series, series_height

_SD_TITLE = "Standard deviation"
_NORMAL_QUANTILE = 1.645  # at 95%, for a central 90% interval
_SHOWN_COVERAGE = 0.6  # of the best observed step's values: a step with so many shows both data and gaps


@quiet()
def plot_posterior(
    path: Path,
    observations: Observations,
    mean: np.ndarray,
    sd: np.ndarray,
    draw: np.ndarray | None,
    quantiles: Mapping[str, np.ndarray] | None = None,
    scale: str = "linear",
) -> None:
    """Draws the data, mean, standard deviation and one draw, each `(T, n)`, at a few steps.

    Stations also get time series, with the interval from the `lower` to the `upper` of any `quantiles`.
    `scale` is `linear`, `log` or `sqrt`, for the colours and the axis of the series.
    """
    stretch = Stretch.for_values(scale, observations.values)
    mean = np.asarray(mean)
    sd = np.asarray(sd)
    panels = {"Data": observations.values, "Posterior mean": mean, _SD_TITLE: sd}
    if draw is not None:
        panels["One draw"] = draw
    steps = choose_steps(observations)
    size = maps_size(observations, columns=len(panels), rows=len(steps))

    are_stations = observations.results.arrangement.places.x.ndim == 1
    if are_stations and len(mean) > 1 and not is_soundings(observations):
        added_height = series_height(observations)
        figure = Figure(figsize=(size.width, size.height + added_height), layout="constrained")
        parts = figure.add_gridspec(2, 1, height_ratios=[size.height - 0.4, added_height])
        draw_maps(figure.add_subfigure(parts[0]), observations, panels, steps, spreads=[_SD_TITLE], stretch=stretch)
        draw_series(figure.add_subfigure(parts[1]), observations, mean, _interval(mean, sd, quantiles), stretch)
    else:
        figure = Figure(figsize=size, layout="constrained")
        draw_maps(figure, observations, panels, steps, spreads=[_SD_TITLE], stretch=stretch)
    save_figure(figure, path, _title(observations))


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
    save_figure(figure, path, _title(observations))


def choose_steps(observations: Observations) -> list[int]:
    """Returns steps to show: a partly observed one from each third of the record, and the last forecast step."""
    values = observations.values
    recorded_steps = observations.results.arrangement.timeline.num_steps
    counts = np.isfinite(values[:recorded_steps]).sum(axis=1)
    candidates = np.flatnonzero(counts)
    # Steps that are nearly all zeros, as most weeks of an epidemic disease are, show nothing.
    share_above_least = (values[candidates] > np.nanmin(values)).sum(axis=1) / counts[candidates]
    candidates = candidates[share_above_least >= 0.5 * share_above_least.mean()]

    wanted_count = _SHOWN_COVERAGE * counts.max()
    steps = []
    for third in np.array_split(candidates, min(3, len(candidates))):
        off_wanted_count = np.abs(counts[third] - wanted_count)
        off_middle = np.abs(third - third.mean())
        # Among steps that are equally observed, the middle one.
        ranking = np.lexsort((off_middle, off_wanted_count))
        steps.append(int(third[ranking[0]]))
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
