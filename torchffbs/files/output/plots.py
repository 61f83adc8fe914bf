"""Figures of a field and its posterior."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.figure_parts import Stretch, save
from torchffbs.files.output.maps import draw_maps, is_soundings, maps_size
from torchffbs.files.output.series import draw_series, series_height

_SPREAD = "Standard deviation"


@quiet()
def plot_posterior(
    path: Path,
    field: Observations,
    mean: np.ndarray,
    sd: np.ndarray,
    draw: np.ndarray | None,
    quantiles: Mapping[str, np.ndarray] | None = None,
    scale: str = "linear",
) -> None:
    """Draws the data, mean, standard deviation and one draw, each ``(T, n)``, at a few steps.

    Stations also get time series, with the interval from the ``lower`` to the ``upper`` of any ``quantiles``.
    ``scale`` is ``linear``, ``log`` or ``sqrt``, for the colours and the axis of the series.
    """
    stretch, mean, sd = Stretch.suiting(scale, field.values), np.asarray(mean), np.asarray(sd)
    panels = {"Data": field.values, "Posterior mean": mean, _SPREAD: sd}
    if draw is not None:
        panels["One draw"] = draw
    steps = choose_steps(field)
    width, height = maps_size(field, len(panels), len(steps))
    with_series = field.results.layout.places.x.ndim == 1 and len(mean) > 1 and not is_soundings(field)
    figure = Figure(figsize=(width, height + series_height(field) * with_series), layout="constrained")
    if with_series:
        parts = figure.add_gridspec(2, 1, height_ratios=[height - 0.4, series_height(field)])
        draw_maps(figure.add_subfigure(parts[0]), field, panels, steps, [_SPREAD], stretch)
        if quantiles is None:
            band = (mean - 1.645 * sd, mean + 1.645 * sd, "90% interval of the field")
        else:
            band = (np.asarray(quantiles["lower"]), np.asarray(quantiles["upper"]), "90% interval of a measurement")
        draw_series(figure.add_subfigure(parts[1]), field, mean, band, stretch)
    else:
        draw_maps(figure, field, panels, steps, [_SPREAD], stretch)
    save(figure, path, _title(field))


@quiet()
def plot_maps(
    path: Path,
    field: Observations,
    panels: Mapping[str, np.ndarray],
    steps: Sequence[int],
    spreads: Sequence[str] = (),
) -> None:
    """Draws a column of maps for each ``(T, n)`` panel, and a row for each step.

    Panels share one colour scale, except those titled in ``spreads``, which share a second from zero.
    """
    figure = Figure(figsize=maps_size(field, len(panels), len(steps)), layout="constrained")
    draw_maps(figure, field, panels, steps, spreads, Stretch())
    save(figure, path, _title(field))


def choose_steps(field: Observations) -> list[int]:
    """Returns a partly observed step from each third of the record, and the last forecast step."""
    recorded = field.results.layout.timeline.num_steps
    counts = np.isfinite(field.values[:recorded]).sum(axis=1)
    held = np.flatnonzero(counts)
    # Steps that are nearly all zeros, as most weeks of an epidemic disease are, show nothing.
    lively = (field.values[held] > np.nanmin(field.values)).sum(axis=1) / counts[held]
    held = held[lively >= 0.5 * lively.mean()]
    parts = np.array_split(held, min(3, len(held)))
    # Among steps that are equally observed, the middle one.
    steps = [
        int(part[np.lexsort((np.abs(part - part.mean()), np.abs(counts[part] - 0.6 * counts.max())))[0]])
        for part in parts
    ]
    return steps + ([len(field.values) - 1] if len(field.values) > recorded else [])


def _title(field: Observations) -> str:
    return " ".join(str(field.results.layout.data.attrs.get("long_name", "")).split()) or field.name
