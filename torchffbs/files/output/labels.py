"""Writes the places and the extent of a field for people."""

import numpy as np

from torchffbs.files.coordinates.projection import is_rotated
from torchffbs.files.output.result_coordinates import station_label
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.times.timeline import stamp_labels, step_labels


def degrees(value: float, letters: str) -> str:
    """Writes an angle as ``13.4°E``; ``letters`` is ``EW`` or ``NS``."""
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else letters[int(value < 0)]}"


def place_label(results: ResultLayout, column: int) -> str:
    """Returns a column's coordinates, after its name if it has one, as ``Berlin (52.5°N, 13.4°E)``."""
    layout, targets = results.layout, results.targets
    if targets is None or column < len(results.cells):
        x, y = (axis.flat[results.cells[column]] for axis in (layout.places.x, layout.places.y))
        label = station_label(layout)
        names = [layout.data[label].values[np.argmax(results.columns == column)]] if label else []
    else:
        row = int(np.argmax(results.target_columns == column))
        x, y = targets.x.flat[row], targets.y.flat[row]
        names = [texts.values[row] for texts in targets.coords.values() if texts.dtype.kind == "U"]
    if layout.places.spherical and not is_rotated(layout.data[layout.axes.x]):
        place = f"{degrees(round(y, 4), 'NS')}, {degrees(round(x, 4), 'EW')}"
    else:
        place = f"{layout.axes.x} {x:.7g}, {layout.axes.y} {y:.7g}"
    words = " ".join(name.decode("utf-8", "replace") if isinstance(name, bytes) else str(name) for name in names)
    return f"{' '.join(words.split())} ({place})" if words.strip() else place


def entry_label(results: ResultLayout, step: int, column: int) -> str:
    """Returns a time and a place, as ``2020-06-03 at Berlin (52.5°N, 13.4°E)``."""
    time, stamps, place = results.layout.axes.time, results.stamps, place_label(results, column)
    if time is None:
        return place
    return f"{f'{time} ' * (stamps.dtype.kind in 'iuf')}{step_labels(stamps, [step])[0]} at {place}"


def distance_units(results: ResultLayout) -> str:
    """Returns the units of the model's locations."""
    layout = results.layout
    return "km" if layout.places.spherical else str(layout.data[layout.axes.x].attrs.get("units", "coordinate units"))


def record_label(results: ResultLayout, missing: float) -> str:
    """Returns one line on what was read, of which this share is missing."""
    layout, count = results.layout, len(results.cells)
    steps, shape, units = layout.timeline.num_steps, layout.places.x.shape, layout.data.attrs.get("units", "")
    where = (
        f"{count:,} cells of a {shape[0]} x {shape[1]} grid"
        if len(shape) == 2
        else f"{count:,} station{'s' * (count > 1)}"
    )
    when = "1 step"
    if steps > 1:
        first, last = stamp_labels(results.stamps[[0, steps - 1]])
        when = f"{steps:,} steps of {layout.timeline.describe_step()} from {first} to {last}"
    return f"{layout.data.name}{f' ({units})' if str(units) else ''}: {when}, {where}, {missing:.0%} missing"
