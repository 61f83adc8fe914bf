"""The other places at which a user wants results: a second table, or a regular grid."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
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
from torchffbs.files.output.result_coordinates import describe_axis, has_true_degrees, true_degrees
from torchffbs.files.tables.coordinates import find_places, index_places, read_places, station_columns
from torchffbs.files.tables.numbers import decimal_marks, parse_numbers
from torchffbs.files.tables.sheets import NoHeader, read_frame
from torchffbs.files.values.validity import drop_declared

_USAGE = "at=grid, at=grid:CELLS, at=spacing:STEP (with :WEST:EAST:SOUTH:NORTH if wanted) or at=FILE"
_DEFAULT_CELLS = 40.0  # along the longer side of `at=grid`
_MARGIN = 0.04  # of the data's extent, so that the outermost places lie inside a grid
_BYTES_PER_CELL = 200  # that it takes to arrange a cell of a grid


class GridOrigin(NamedTuple):
    """The user's own grid, from a file or from memory, whose cells are the targets.

    Attributes:
        label: What messages call it.
        layers: The names of its variables or bands.
        transform: The six numbers of a GeoTIFF's affine transform, in rasterio's order. None for any other grid.
    """

    label: str
    layers: tuple[str, ...]
    transform: tuple[float, ...] | None


@dataclass(frozen=True)
class Targets:
    """The places that `at` asks for, at which results are given beside those at the input's own.

    Attributes:
        x: Longitude or x of each, in the coordinates of the data: `(rows, columns)` for a grid, else `(m,)`.
        y: Latitude or y, of the same shape.
        dims: The names of those axes in the results.
        coords: The places' coordinates in the results.
        mapping: The name of their grid mapping in the results.
        numbers: The `(m,)` values of those covariates, and of the exposure, that their table or grid has. Those
            that vary in time are `(len(times[name]), m)`.
        times: The times of each of the `numbers` that varies in time.
        is_wanted: Whether each place gets results, in the shape of `x`; None if all do. A place does not where its
            grid has no data, or outside the polygons of a mask.
        are_distinct: Whether it is known that no two places coincide.
        origin: The user's own grid, if the places are its cells.
        notes: What to tell the user.
    """

    x: np.ndarray
    y: np.ndarray
    dims: tuple[str, ...]
    coords: dict[str, xr.Variable]
    mapping: str | None
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    times: dict[str, np.ndarray] = field(default_factory=dict)
    is_wanted: np.ndarray | None = None
    are_distinct: bool = False
    origin: GridOrigin | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        """The number of places that get results."""
        return int(self.wanted_places().sum())

    @property
    def is_map(self) -> bool:
        """Whether the places are the rows and columns of the user's own grid, which no table should list."""
        return self.origin is not None and self.x.ndim == 2

    def wanted_places(self) -> np.ndarray:
        """Returns whether each place gets results, in the shape of `x`."""
        return np.ones(self.x.shape, bool) if self.is_wanted is None else self.is_wanted


At = str | Path | np.ndarray | xr.DataArray | xr.Dataset | Targets


class _Axis(NamedTuple):
    """The name and the attributes that the targets' x or y has in the results."""

    name: str
    attributes: dict


class _CoordinateSystem(NamedTuple):
    """How the results describe the targets' coordinates.

    Attributes:
        x: The axis of longitude or x.
        y: The axis of latitude or y.
        mapping: The name of the grid mapping, if there is one.
        mapping_coords: That mapping by its name, if it is not the input's; else empty.
    """

    x: _Axis
    y: _Axis
    mapping: str | None
    mapping_coords: dict[str, xr.Variable]


class _PlaceList(NamedTuple):
    """Scattered places, from a table or an array. Every array is `(m,)`.

    Attributes:
        x: Longitude or x, in the coordinates that the data are modelled in.
        y: Latitude or y, in the same coordinates.
        labels: Columns that the results repeat, such as the places' names, by their headings.
        numbers: The values of covariates and of the exposure, by their names.
    """

    x: np.ndarray
    y: np.ndarray
    labels: dict[str, np.ndarray]
    numbers: dict[str, np.ndarray]


class _GridRequest(NamedTuple):
    """What the text of `at=grid...` or `at=spacing...` asks for.

    Attributes:
        kind: `grid` or `spacing`.
        size: For `grid`, the cells along the longer side; for `spacing`, the distance between cells.
        edges: West, east, south and north; empty if the data's extent decides.
    """

    kind: str
    size: float
    edges: list[float]


def read_targets(at: At, arrangement: Arrangement, wanted: Sequence[str] = ()) -> Targets:
    """Interprets `at` in the coordinates that the data are modelled in, and reads a table's `wanted` columns."""
    system = _coordinate_system(arrangement)
    if isinstance(at, str) and re.match(r"(grid|spacing)(:|$)", at):
        targets = _grid_targets(at, arrangement, system)
    elif isinstance(at, str | Path):
        targets = _scattered_targets(_read_table(Path(at), arrangement, wanted), system)
    else:
        targets = _scattered_targets(_read_array(at), system)
    if not np.isfinite(targets.x + targets.y).all():
        raise InputError("A place in at= has no coordinates; fill them in, or remove it.")
    if arrangement.places.spherical:
        check_degrees(targets.x, targets.y)
    return targets


def _coordinate_system(arrangement: Arrangement) -> _CoordinateSystem:
    """Describes the coordinates that the data are modelled in, for the targets."""
    data = arrangement.data
    x = data[arrangement.axes.x]
    y = data[arrangement.axes.y]
    mapping = mapping_name(data)
    mapping_coords = {}
    if mapping:
        is_projected = mapping_attributes(data[mapping].attrs).get("grid_mapping_name") != "latitude_longitude"
        # A projected grid that also has longitudes and latitudes is modelled in those.
        if is_projected and arrangement.places.spherical and not is_rotated(x):
            mapping = "at_crs"
            mapping_coords[mapping] = xr.Variable((), np.int32(0), mapping_attributes({"crs_wkt": "EPSG:4326"}))
    return _CoordinateSystem(
        x=_target_axis(arrangement, x, has_mapping=bool(mapping)),
        y=_target_axis(arrangement, y, has_mapping=bool(mapping)),
        mapping=mapping,
        mapping_coords=mapping_coords,
    )


def _target_axis(arrangement: Arrangement, input_axis: xr.DataArray, has_mapping: bool) -> _Axis:
    """Describes the targets' counterpart of the input's x or y."""
    name = f"at_{input_axis.name}"
    attributes = describe_axis(arrangement, str(input_axis.name), _only_units(input_axis.attrs))
    if has_mapping:  # The CF checker allows only one variable with each standard name that a mapping refers to.
        long_name = attributes.get("standard_name", name).replace("_", " ")
        attributes = {"long_name": long_name} | _only_units(attributes)
    return _Axis(name, attributes)


def _only_units(attributes: dict) -> dict:
    return {"units": attributes["units"]} if "units" in attributes else {}


def _scattered_targets(places: _PlaceList, system: _CoordinateSystem) -> Targets:
    """Returns a list of places as targets along the one dimension `at_location`."""
    dim = "at_location"
    coords = dict(system.mapping_coords)
    coords[system.x.name] = xr.Variable(dim, places.x, system.x.attributes)
    coords[system.y.name] = xr.Variable(dim, places.y, system.y.attributes)
    for heading, values in places.labels.items():
        coords[f"at_{heading}"] = xr.Variable(dim, values, {"long_name": heading})
    return Targets(
        x=coords[system.x.name].values,
        y=coords[system.y.name].values,
        dims=(dim,),
        coords=coords,
        mapping=system.mapping,
        numbers=places.numbers,
    )


def _read_array(at: At) -> _PlaceList:
    """Reads places from `(m, 2)` numbers."""
    points = np.asarray(at)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or points.dtype.kind not in "iuf":
        raise InputError(f"at has shape {points.shape}; give (m, 2) numbers, longitude or x first, or {_USAGE}.")
    return _PlaceList(x=points[:, 0].astype(float), y=points[:, 1].astype(float), labels={}, numbers={})


def _read_table(path: Path, arrangement: Arrangement, wanted: Sequence[str]) -> _PlaceList:
    """Reads the distinct places of a table, with any names of them, and with those `wanted` columns that it has."""
    if not path.is_file():
        raise InputError(f"at={path} is neither a file nor a grid; write {_USAGE}.")
    x_name = arrangement.axes.x
    y_name = arrangement.axes.y
    frame, options = _open_table(path, x_name, y_name)
    x_heading, y_heading = find_places(frame, options)
    marks = decimal_marks(frame[x_heading]) | decimal_marks(frame[y_heading])
    row_places = read_places(frame, x_heading, y_heading, options, marks)
    label_headings = station_columns([heading for heading in frame if heading not in (x_heading, y_heading)])
    place_of_row, coords = index_places(frame, row_places, label_headings)

    numbers = {}
    for name in wanted:
        heading = _find_heading(frame, name)
        if heading is None:
            continue
        values = parse_numbers(frame[heading], arrangement.options, marks)
        drop_declared(values, arrangement.options)
        is_known = np.isfinite(values)
        numbers[name] = average(place_of_row[is_known], values[is_known], place_of_row.max() + 1)

    columns = {heading: coordinate.values for heading, coordinate in coords.items()}
    x_key, y_key, *label_keys = columns
    x = columns[x_key]
    y = columns[y_key]
    has_other_names = options.x is None
    table_in_degrees = are_true_degrees(x_heading, y_heading)
    data_in_degrees = has_true_degrees(arrangement)
    remedy = f"give at= a table with {x_name} and {y_name}"
    if has_other_names and data_in_degrees and not table_in_degrees:
        raise InputError(f"{path.name} has {x_heading} and {y_heading}; {remedy}.")
    if has_other_names and table_in_degrees and not data_in_degrees:
        check_degrees(x, y)
        x, y = convert(arrangement.data, x_name, x, y, to_degrees=False, remedy=remedy)
        # The table's own longitudes and latitudes stay in the results.
        return _PlaceList(x, y, labels=columns, numbers=numbers)
    return _PlaceList(x, y, labels={key: columns[key] for key in label_keys}, numbers=numbers)


def _open_table(path: Path, x_name: str, y_name: str) -> tuple[pd.DataFrame, ReadOptions]:
    """Returns a table of places, and the options that find its coordinates."""
    options = ReadOptions(x=x_name, y=y_name)
    with suppress(NoHeader):
        return read_frame([path], options, []), options
    options = ReadOptions()  # Other usual names serve as well as the data's own.
    try:
        return read_frame([path], options, []), options
    except NoHeader as error:
        raise InputError(
            f"{path.name} has no coordinates; give at= a table with the columns {x_name} and {y_name}."
        ) from error


def _find_heading(frame: pd.DataFrame, name: str) -> str | None:
    """Returns the heading of the variable `name`, which may leave out the units, but not give others."""
    if headings := matches(name, frame):
        return headings[0]
    bare_name, _ = split_units(name)
    for heading in matches(bare_name, frame):
        _, units = split_units(heading)
        if not units:
            return heading
    return None


def _grid_targets(at: str, arrangement: Arrangement, system: _CoordinateSystem) -> Targets:
    """Returns the cells of the regular grid that `at` describes."""
    x_values, y_values = _grid_axes(at, arrangement.places)
    input_x = arrangement.data[arrangement.axes.x]
    if arrangement.places.spherical and float(input_x.min()) >= 0 and x_values.mean() < 0:
        x_values += 360  # The user's own longitudes run from 0 to 360.
    x = xr.Variable(system.x.name, x_values, system.x.attributes | {"axis": "X"})
    y = xr.Variable(system.y.name, y_values, system.y.attributes | {"axis": "Y"})
    coords = system.mapping_coords | {system.x.name: x, system.y.name: y}
    coords |= true_degrees(arrangement, x, y, prefix="at_")
    grid_x, grid_y = np.meshgrid(x_values, y_values)
    return Targets(x=grid_x, y=grid_y, dims=(system.y.name, system.x.name), coords=coords, mapping=system.mapping)


def _grid_axes(at: str, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Returns the values of x and of y along the grid that `at` describes."""
    request = _parse_grid(at)
    # These arrays, and those below, each hold a number for x and one for y.
    low, high = _stated_corners(request.edges, places) if request.edges else _corners_round(places)
    if not np.all(high > low):
        raise InputError(f"at={at} covers no area; give its edges, as at=grid:40:WEST:EAST:SOUTH:NORTH.")

    if request.kind == "spacing":
        spacing = np.full(2, request.size)
        if not request.edges:
            low = np.ceil(low / request.size) * request.size
    else:
        # A number of cells gives cells that are square on the ground.
        middle_latitude = (low[1] + high[1]) / 2
        x_on_ground = np.cos(np.radians(middle_latitude)) if places.spherical else 1
        on_ground = np.array([x_on_ground, 1])
        longer_side = ((high - low) * on_ground).max()
        spacing = longer_side / (request.size - 1) / on_ground

    intervals = np.floor((high - low) / spacing + 1e-6)
    counts = np.maximum(intervals, 0) + 1
    cells = counts.prod()
    require_memory(_BYTES_PER_CELL * cells, f"at={at} has {cells:,.0f} cells; ask for a coarser grid")
    x_values = low[0] + spacing[0] * np.arange(counts[0])
    y_values = low[1] + spacing[1] * np.arange(counts[1])
    return np.round(x_values, 9), np.round(y_values, 9)


def _parse_grid(at: str) -> _GridRequest:
    """Reads `grid`, `grid:CELLS` or `spacing:STEP`, the last two with any `:WEST:EAST:SOUTH:NORTH`."""
    if at == "grid":
        return _GridRequest("grid", size=_DEFAULT_CELLS, edges=[])
    kind, *texts = at.split(":")
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        numbers = []
    size_must_exceed = 1 if kind == "grid" else 0
    if len(numbers) not in (1, 5) or not np.isfinite(numbers).all() or numbers[0] <= size_must_exceed:
        raise InputError(f"at={at} is not a grid; write {_USAGE}.")
    return _GridRequest(kind, size=numbers[0], edges=numbers[1:])


def _stated_corners(edges: list[float], places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Returns the south-west and the north-east corner of a box, which may cross the date line."""
    west, east, south, north = edges
    if places.spherical and east < west:
        east += 360
    return np.array([west, south]), np.array([east, north])


def _corners_round(places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Returns the south-west and the north-east corner of a box that holds all places, with a margin."""
    low = np.array([np.nanmin(places.x), np.nanmin(places.y)])
    high = np.array([np.nanmax(places.x), np.nanmax(places.y)])
    margin = _MARGIN * (high - low).max()
    low = low - margin
    high = high + margin
    if places.spherical:  # No further than the poles, and at most once round the globe.
        low[1] = max(low[1], -90)
        high = np.minimum(high, [low[0] + 360, 90])
    return low, high
