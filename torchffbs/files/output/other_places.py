"""The other places at which a user wants results: a second table, or a regular grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.names import matches, split_units
from torchffbs.files.coordinates.places import Places, check_degrees
from torchffbs.files.coordinates.projection import (
    are_true_degrees,
    convert,
    is_rotated,
    mapping_attributes,
    mapping_name,
)
from torchffbs.files.loading.combining import average
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.result_coordinates import describe_axis, true_degrees
from torchffbs.files.tables.coordinates import find_places, index_places, read_places, station_columns
from torchffbs.files.tables.numbers import decimal_marks, parse_numbers
from torchffbs.files.tables.sheets import NoHeader, read_frame
from torchffbs.files.values.validity import drop_declared

At = str | Path | np.ndarray
_FORMS = "at=grid, at=grid:CELLS, at=spacing:STEP (with :WEST:EAST:SOUTH:NORTH if wanted) or at=TABLE"


@dataclass(frozen=True)
class Targets:
    """Places to report on.

    Attributes:
        x: Longitude or x of each, ``(rows, columns)`` for a grid, else ``(m,)``.
        y: Latitude or y, of the same shape.
        dims: The names of those axes in the results.
        coords: Their coordinates in the results.
        mapping: The name of their grid mapping in the results.
        numbers: The ``(m,)`` values of those covariates, and of the exposure, that their table has.
    """

    x: np.ndarray
    y: np.ndarray
    dims: tuple[str, ...]
    coords: dict[str, xr.Variable]
    mapping: str | None
    numbers: dict[str, np.ndarray] = field(default_factory=dict)


def read_targets(at: At, layout: Arrangement, wanted: Sequence[str] = ()) -> Targets:
    """Interprets ``at`` in the coordinates that the data are modelled in, and reads a table's ``wanted`` columns."""
    places, data = layout.places, layout.data
    x, y = data[layout.axes.x], data[layout.axes.y]
    names = (f"at_{x.name}", f"at_{y.name}")
    units = [{"units": axis.attrs["units"]} if "units" in axis.attrs else {} for axis in (x, y)]
    attributes = [describe_axis(layout, str(axis.name), unit) for axis, unit in zip((x, y), units, strict=True)]
    mapping, coords = mapping_name(data), {}
    # A projected grid that also has longitudes and latitudes is modelled in those.
    projected = mapping and mapping_attributes(data[mapping].attrs).get("grid_mapping_name") != "latitude_longitude"
    if projected and places.spherical and not is_rotated(x):
        mapping = "at_crs"
        coords[mapping] = xr.Variable((), np.int32(0), mapping_attributes({"crs_wkt": "EPSG:4326"}))
    if mapping:  # The CF checker allows only one variable with each standard name that a mapping refers to.
        attributes = [
            {"long_name": described.get("standard_name", name).replace("_", " ")}
            | {key: value for key, value in described.items() if key == "units"}
            for name, described in zip(names, attributes, strict=True)
        ]
    if isinstance(at, str) and re.match(r"(grid|spacing)(:|$)", at):
        axes = _grid_axes(at, places)
        if places.spherical and float(x.min()) >= 0 and axes[0].mean() < 0:
            axes[0] += 360  # The user's own convention.
        for name, values, described, letter in zip(names, axes, attributes, "XY", strict=True):
            coords[name] = xr.Variable(name, values, described | {"axis": letter})
        coords |= true_degrees(layout, coords[names[0]], coords[names[1]], "at_")
        across, up = np.meshgrid(*axes)
        targets = Targets(across, up, names[::-1], coords, mapping)
    else:
        is_table = isinstance(at, str | Path)
        columns, numbers = _table_columns(Path(str(at)), layout, wanted) if is_table else (_array_columns(at), {})
        for position, (label, values) in enumerate(columns.items()):
            name, described = (
                (names[position], attributes[position]) if position < 2 else (f"at_{label}", {"long_name": label})
            )
            coords[name] = xr.Variable("at_location", values, described)
        targets = Targets(coords[names[0]].values, coords[names[1]].values, ("at_location",), coords, mapping, numbers)
    if not np.isfinite(targets.x + targets.y).all():
        raise InputError("A place in at= has no coordinates; fill them in, or remove it.")
    if places.spherical:
        check_degrees(targets.x, targets.y)
    return targets


def _array_columns(at: At) -> dict[str, np.ndarray]:
    points = np.asarray(at)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or points.dtype.kind not in "iuf":
        raise InputError(f"at has shape {points.shape}; give (m, 2) numbers, longitude or x first, or {_FORMS}.")
    return {"x": points[:, 0].astype(float), "y": points[:, 1].astype(float)}


def _table_columns(path: Path, layout: Arrangement, wanted: Sequence[str]) -> tuple[dict, dict[str, np.ndarray]]:
    """Returns x and y in the grid's own system, with any names of the places; and the wanted columns."""
    if not path.is_file():
        raise InputError(f"at={path} is neither a file nor a grid; write {_FORMS}.")
    x, y = layout.axes.x, layout.axes.y
    options = ReadOptions(x=x, y=y)
    try:
        frame = read_frame([path], options, [])
    except NoHeader:
        options = ReadOptions()  # Other usual names serve as well as the data's own.
        try:
            frame = read_frame([path], options, [])
        except NoHeader as error:
            raise InputError(
                f"{path.name} has no coordinates; give at= a table with the columns {x} and {y}."
            ) from error
    first, second = find_places(frame, options)
    marks = decimal_marks(frame[first]) | decimal_marks(frame[second])
    places = read_places(frame, first, second, options, marks)
    labels = station_columns([name for name in frame if name not in (first, second)])
    location, coords = index_places(frame, places, labels)
    columns, numbers = {name: value.values for name, value in coords.items()}, {}
    for name in wanted:
        # A heading may leave out the units, but not give others.
        bare = [found for found in matches(split_units(name)[0], frame) if not split_units(found)[1]]
        for heading in (matches(name, frame) or bare)[:1]:
            values = parse_numbers(frame[heading], layout.options, marks)
            drop_declared(values, layout.options)
            numbers[name] = average(location[np.isfinite(values)], values[np.isfinite(values)], location.max() + 1)
    in_degrees = layout.places.spherical and not is_rotated(layout.data[x])
    remedy = f"give at= a table with {x} and {y}"
    if options.x is None and are_true_degrees(first, second) and not in_degrees:
        longitude, latitude, *_ = columns.values()
        check_degrees(longitude, latitude)
        own = convert(layout.data, x, longitude, latitude, False, remedy)
        return {f"/{x}": own[0], f"/{y}": own[1]} | columns, numbers
    if options.x is None and in_degrees and not are_true_degrees(first, second):
        raise InputError(f"{path.name} has {first} and {second}; {remedy}.")
    return columns, numbers


def _grid_axes(at: str, places: Places) -> list[np.ndarray]:
    kind, *fields = at.split(":")
    try:
        size, *box = [float(field) for field in fields] or [40.0 if kind == "grid" else np.nan]
    except ValueError:
        size, box = np.nan, []
    if not size > (kind == "grid") or len(box) not in (0, 4) or not np.isfinite([size, *box]).all():
        raise InputError(f"at={at} is not a grid; write {_FORMS}.")
    if box:
        if places.spherical and box[1] < box[0]:
            box[1] += 360
        low, high = np.array(box[::2]), np.array(box[1::2])
    else:
        low, high = (np.array([end(places.x), end(places.y)]) for end in (np.nanmin, np.nanmax))
        margin = 0.04 * (high - low).max()
        low, high = low - margin, high + margin
        if places.spherical:
            low[1], high = max(low[1], -90), np.minimum(high, [low[0] + 360, 90])
    if not np.all(high > low):
        raise InputError(f"at={at} covers no area; give its edges, as at=grid:40:WEST:EAST:SOUTH:NORTH.")
    # A number of cells gives cells that are square on the ground.
    shrink = np.array([np.cos(np.radians((low[1] + high[1]) / 2)) if places.spherical else 1, 1])
    steps = np.full(2, size) if kind == "spacing" else ((high - low) * shrink).max() / (size - 1) / shrink
    if kind == "spacing" and not box:
        low = np.ceil(low / size) * size
    counts = np.maximum(np.floor((high - low) / steps + 1e-6), 0) + 1
    require_memory(200 * counts.prod(), f"at={at} has {counts.prod():,.0f} cells; ask for a coarser grid")
    return [np.round(start + step * np.arange(count), 9) for start, step, count in zip(low, steps, counts, strict=True)]
