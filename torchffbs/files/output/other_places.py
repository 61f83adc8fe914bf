"""The other places at which a user wants results: a second table, or a regular grid."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.memory_guard import require_memory
from torchffbs.files.names import fit
from torchffbs.files.options import ReadOptions
from torchffbs.files.places import Places, check_degrees
from torchffbs.files.tables.long_form import find_places, index_places, read_frame
from torchffbs.files.tables.numbers import decimal_marks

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
    """

    x: np.ndarray
    y: np.ndarray
    dims: tuple[str, ...]
    coords: dict[str, xr.Variable]


def read_targets(at: At, places: Places, x: xr.DataArray, y: xr.DataArray) -> Targets:
    """Interprets ``at`` for data at ``places``, whose coordinates are ``x`` and ``y``."""
    names = (f"at_{x.name}", f"at_{y.name}")
    units = ("degrees_east", "degrees_north") if places.spherical else (x.attrs.get("units"), y.attrs.get("units"))
    attributes = [{"units": unit} if unit else {} for unit in units]
    if isinstance(at, str) and re.match(r"(grid|spacing)(:|$)", at):
        axes = _grid_axes(at, places)
        if places.spherical and float(x.min()) >= 0 and axes[0].mean() < 0:
            axes[0] += 360  # The user's own convention.
        coords = {name: xr.Variable(name, *rest) for name, *rest in zip(names, axes, attributes, strict=True)}
        across, up = np.meshgrid(*axes)
        targets = Targets(across, up, names[::-1], coords)
    else:
        columns = _table_columns(Path(at), places, x, y) if isinstance(at, str | Path) else _array_columns(at)
        labels = [*names, *(f"at_{name}" for name in list(columns)[2:])]
        entries = zip(labels, columns.values(), [*attributes, {}], strict=False)
        coords = {name: xr.Variable("at_location", *rest) for name, *rest in entries}
        targets = Targets(coords[names[0]].values, coords[names[1]].values, ("at_location",), coords)
    if not np.isfinite(targets.x + targets.y).all():
        raise InputError("A place in at= has no coordinates; fill them in, or remove it.")
    if places.spherical:
        check_degrees(targets.x, targets.y)
    return targets


def _array_columns(at: np.ndarray) -> dict[str, np.ndarray]:
    points = np.asarray(at)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or points.dtype.kind not in "iuf":
        raise InputError(f"at has shape {points.shape}; give (m, 2) numbers, longitude or x first, or {_FORMS}.")
    return {"x": points[:, 0].astype(float), "y": points[:, 1].astype(float)}


def _table_columns(path: Path, places: Places, x: xr.DataArray, y: xr.DataArray) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise InputError(f"at={path} is neither a file nor a grid; write {_FORMS}.")
    options = ReadOptions(x=str(x.name), y=str(y.name))
    try:
        frame = read_frame([path], options, [])
    except InputError:
        options = ReadOptions()  # Other usual names serve as well as the data's own.
        frame = read_frame([path], options, [])
    first, second = find_places(frame, options)
    if options.x is None and bool(fit(first, "longitude")) != places.spherical:
        raise InputError(f"{path.name} has {first} and {second}; give at= a table with {x.name} and {y.name}.")
    marks = decimal_marks(frame[first]) | decimal_marks(frame[second])
    return {name: value.values for name, value in index_places(frame, first, second, options, marks, set())[1].items()}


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
