"""Labels for people: of a place, of a time at a place, and of a whole record."""

from typing import NamedTuple

import numpy as np

from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.result_coordinates import has_true_degrees, station_coordinate
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.times.timeline import stamp_labels, step_labels


class _NamedPlace(NamedTuple):
    """The coordinates of one place, with any names that the user's file gives it."""

    x: float
    y: float
    names: list[object]


def angle_label(angle: float, letters: str) -> str:
    """Writes an angle in degrees as `13.4°E`; `letters` is `EW` or `NS`."""
    angle = round((angle + 180) % 360 - 180, 6)
    if abs(angle) in (0, 180):
        return f"{abs(angle):g}°"
    positive, negative = letters[0], letters[1]
    return f"{abs(angle):g}°{negative if angle < 0 else positive}"


def place_label(results: ResultLayout, column: int) -> str:
    """Returns a column's coordinates, after its name if it has one, as `Berlin (52.5°N, 13.4°E)`."""
    arrangement = results.arrangement
    if results.targets is None or column < len(results.cells):
        place = _input_place(results, column)
    else:
        row = int(np.argmax(results.target_columns == column))
        place = _target_place(results.targets, row)

    if has_true_degrees(arrangement):
        latitude = angle_label(round(place.y, 4), "NS")
        longitude = angle_label(round(place.x, 4), "EW")
        position = f"{latitude}, {longitude}"
    else:
        position = f"{arrangement.axes.x} {place.x:.7g}, {arrangement.axes.y} {place.y:.7g}"

    words = " ".join(_decoded(name) for name in place.names).split()
    return f"{' '.join(words)} ({position})" if words else position


def entry_label(results: ResultLayout, step: int, column: int) -> str:
    """Returns a time and a place, as `2020-06-03 at Berlin (52.5°N, 13.4°E)`."""
    time_name = results.arrangement.axes.time
    place = place_label(results, column)
    if time_name is None:
        return place
    (time,) = step_labels(results.stamps, [step])
    if has_numeric_times(results):
        return f"{time_name} {time} at {place}"
    return f"{time} at {place}"


def has_numeric_times(results: ResultLayout) -> bool:
    """Whether the times are plain numbers, which a reader understands only beside the name of their axis."""
    return results.stamps.dtype.kind in "iuf"


def distance_units(results: ResultLayout) -> str:
    """Returns the units of the model's locations."""
    arrangement = results.arrangement
    if arrangement.places.spherical:
        return "km"
    x = arrangement.data[arrangement.axes.x]
    return str(x.attrs.get("units", "coordinate units"))


def record_label(results: ResultLayout, missing: float) -> str:
    """Returns one line on the record that was read, of which the share `missing` has no values."""
    data = results.arrangement.data
    units = data.attrs.get("units", "")
    variable = f"{data.name} ({units})" if str(units) else f"{data.name}"
    return f"{variable}: {_extent_in_time(results)}, {_extent_in_space(results)}, {missing:.0%} missing"


def _input_place(results: ResultLayout, column: int) -> _NamedPlace:
    """Returns the cell or the station of the input that a column stands for."""
    arrangement = results.arrangement
    cell = results.cells[column]
    names = []
    if station_names := station_coordinate(arrangement):
        station = np.argmax(results.columns == column)
        names.append(arrangement.data[station_names].values[station])
    return _NamedPlace(x=arrangement.places.x.flat[cell], y=arrangement.places.y.flat[cell], names=names)


def _target_place(targets: Targets, row: int) -> _NamedPlace:
    """Returns one of the places that `at` asked for."""
    labels = [coordinate for coordinate in targets.coords.values() if coordinate.dtype.kind == "U"]
    names = [coordinate.values[row] for coordinate in labels if coordinate.shape == targets.x.shape]
    return _NamedPlace(x=targets.x.flat[row], y=targets.y.flat[row], names=names)


def _decoded(name: object) -> str:
    return name.decode("utf-8", "replace") if isinstance(name, bytes) else str(name)


def _extent_in_time(results: ResultLayout) -> str:
    timeline = results.arrangement.timeline
    steps = timeline.num_steps
    if steps == 1:
        return "1 step"
    first, last = stamp_labels(results.stamps[[0, steps - 1]])
    return f"{steps:,} steps of {timeline.describe_step()} from {first} to {last}"


def _extent_in_space(results: ResultLayout) -> str:
    count = len(results.cells)
    shape = results.arrangement.places.x.shape
    if len(shape) == 2:
        rows, columns = shape
        return f"{count:,} cells of a {rows} x {columns} grid"
    noun = "stations" if count > 1 else "station"
    return f"{count:,} {noun}"
