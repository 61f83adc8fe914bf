"""Makes the cells of a user's own grid the places of the results, in the coordinates of the data."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement, coordinate_values
from torchffbs.files.coordinates.names import split_units
from torchffbs.files.coordinates.places import as_written, embed
from torchffbs.files.coordinates.projection import is_rotated
from torchffbs.files.coordinates.systems import ReferenceSystem, could_be_degrees, extent_label, longitudes_near
from torchffbs.files.grids.target_grid import TargetGrid, open_target_grid
from torchffbs.files.loading.grid_layers import load_layers
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.grid_coordinates import MAPPING, grid_coordinates, target_name
from torchffbs.files.output.other_places import GridOrigin, Targets

_BYTES_PER_CELL = 200  # that it takes to place a cell and to load its covariates
_CELLS_TO_COMPARE = 50_000  # So many show well enough where a grid lies.


def read_grid_targets(at: object, arrangement: Arrangement, wanted: Sequence[str]) -> Targets:
    """Returns the cells of a grid in a file or in memory as targets, with those `wanted` layers that it has."""
    grid = open_target_grid(at, wanted, arrangement.options)
    cells = grid.template.size
    require_memory(_BYTES_PER_CELL * cells, f"{grid.label} has {cells:,} cells; cut it down, or make it coarser")
    own_x, own_y = _own_coordinates(grid)
    notes: list[str] = []
    of_data = ReferenceSystem.of(arrangement.data, arrangement.axes)
    stated = ReferenceSystem.of(grid.template, grid.axes)
    system = _assumed_system(grid, stated, of_data, arrangement, notes)

    x, y = system.to(of_data, own_x, own_y)
    has_place = np.isfinite(x + y)
    if of_data.is_angular and has_place.any():
        x = _without_jumps(x, arrangement, is_converted=not system.is_angular)
    _require_near_data(grid.label, x[has_place], y[has_place], arrangement, notes, is_assumed=system.crs is None)

    from_places = _coordinates_among(wanted, x, y, arrangement)
    layers = load_layers(grid, [name for name in wanted if name not in from_places], arrangement.options, notes)
    is_wanted = has_place & layers.has_data.reshape(x.shape)
    if not is_wanted.any():
        raise InputError(f"{grid.label} has no cell with a value of every covariate; give layers that overlap.")

    degrees = None
    if stated.crs is not None and not stated.is_true_degrees:
        degrees = (x, y) if of_data.is_true_degrees else stated.to(ReferenceSystem.degrees(), own_x, own_y)
    described = of_data if stated.crs is None and of_data.is_true_degrees else stated
    coords = grid_coordinates(grid, described, degrees, arrangement)
    return Targets(
        x=_from_nearest_cell(x, has_place),
        y=_from_nearest_cell(y, has_place),
        dims=tuple(target_name(dim) for dim in grid.dims),
        coords=coords,
        mapping=MAPPING if MAPPING in coords else None,
        numbers=layers.numbers | from_places,
        times=layers.times,
        is_wanted=is_wanted,
        are_distinct=_are_distinct(grid, system, own_x, own_y),
        origin=GridOrigin(grid.label, layers=tuple(grid.layers), transform=grid.transform),
        notes=notes,
    )


def _own_coordinates(grid: TargetGrid) -> tuple[np.ndarray, np.ndarray]:
    """Returns the x and the y of each cell, as the grid states them, with any angles in degrees."""
    sizes = {dim: grid.template.sizes[dim] for dim in grid.dims}
    coordinates = []
    for name in (grid.axes.x, grid.axes.y):
        variable = coordinate_values(grid.template[name], grid.axes.spherical, ReadOptions()).to_base_variable()
        coordinates.append(variable.copy(data=as_written(variable.values)).set_dims(sizes).values)
    x, y = coordinates
    if not np.isfinite(x + y).any():
        raise InputError(f"{grid.label} has no cell with coordinates; give at= a grid that has some.")
    return x, y


def _assumed_system(
    grid: TargetGrid, stated: ReferenceSystem, of_data: ReferenceSystem, arrangement: Arrangement, notes: list[str]
) -> ReferenceSystem:
    """Returns the system from which the grid's x and y are converted. If it is none, they are the data's own."""
    x, y = _own_coordinates(grid)
    if stated.is_angular and not could_be_degrees(x, y):
        raise InputError(
            f"{grid.label} claims to be in degrees, but spans {extent_label(x, y)}; give it its true projection."
        )
    if of_data.crs is None:
        if stated.crs is not None:
            notes.append(f"The data state no projection, so they are taken to be in that of {grid.label}.")
        return of_data
    if stated.crs is not None:
        return stated
    is_pole_unknown = is_rotated(grid.template[grid.axes.x]) and not is_rotated(arrangement.data[arrangement.axes.x])
    if is_pole_unknown or (of_data.is_angular and not could_be_degrees(x, y)):
        raise InputError(
            f"{grid.label} states no projection, and its {extent_label(x, y)} are not longitude and latitude; "
            "export it with its projection, or add that with gdal_edit -a_srs."
        )
    notes.append(f"{grid.label} states no projection, and is taken to be in the coordinates of the data.")
    return stated


def _without_jumps(longitude: np.ndarray, arrangement: Arrangement, is_converted: bool) -> np.ndarray:
    """Returns longitudes beside those of the data. Those of a projected grid would otherwise jump at the date line."""
    if arrangement.places.spherical and not is_converted:
        return longitude
    return longitudes_near(longitude, float(np.nanmean(arrangement.places.x)))


def _coordinates_among(
    wanted: Sequence[str], x: np.ndarray, y: np.ndarray, arrangement: Arrangement
) -> dict[str, np.ndarray]:
    """Returns those `wanted` covariates that are the data's own x or y, such as the latitude, at each cell."""
    axes = arrangement.axes
    headings = {split_units(name)[0]: name for name in wanted}
    numbers = {}
    if axes.x in headings:
        middle = float(arrangement.data[axes.x].mean())
        numbers[headings[axes.x]] = (longitudes_near(x, middle) if axes.spherical else x).ravel()
    if axes.y in headings:
        numbers[headings[axes.y]] = y.ravel()
    return numbers


def _require_near_data(
    label: str, x: np.ndarray, y: np.ndarray, arrangement: Arrangement, notes: list[str], is_assumed: bool
) -> None:
    """Raises if the gap between a grid's cells and the data is wider than either of them, and notes a smaller one."""
    places = arrangement.places
    if len(x):
        stride = 1 + len(x) // _CELLS_TO_COMPARE
        cells = embed(x[::stride], y[::stride], places.spherical)
        data = embed(places.x.ravel(), places.y.ravel(), places.spherical)
        # These are the corners of the boxes round both.
        low = np.array([cells.min(axis=0), np.nanmin(data, axis=0)])
        high = np.array([cells.max(axis=0), np.nanmax(data, axis=0)])
        gap = np.linalg.norm(np.maximum(low.max(axis=0) - high.min(axis=0), 0))
        width = np.linalg.norm(high - low, axis=1).max()
        if gap <= width:
            if gap > 0.02 * width:
                notes.append(f"{label} lies beside the data, so all results on it are extrapolated.")
            return
    remedy = "give at= a grid that overlaps them, or check its projection and the data's x= and y="
    if is_assumed:
        remedy = "one of them states no projection, so give both in the same coordinates, or both with a projection"
    raise InputError(
        f"{label} misses the data: it spans {extent_label(x, y)}, and the data {extent_label(places.x, places.y)}; "
        f"{remedy}."
    )


def _from_nearest_cell(coordinate: np.ndarray, has_place: np.ndarray) -> np.ndarray:
    """Gives each cell that lies off the globe the coordinate of the nearest cell on it, so that a mesh can be drawn."""
    if has_place.all():
        return coordinate
    nearest = distance_transform_edt(~has_place, return_distances=False, return_indices=True)
    return coordinate[tuple(nearest)]


def _are_distinct(grid: TargetGrid, system: ReferenceSystem, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether it is evident that no two cells coincide, as they do at a pole or where a grid closes round the globe."""
    if (system.is_angular or system.crs is None) and could_be_degrees(x, y):
        reaches_pole = np.nanmax(np.abs(y)) > 89.99
        closes = np.nanmax(x) - np.nanmin(x) > 359.99
        if reaches_pole or closes:
            return False
    axes = [grid.template[name] for name in (grid.axes.x, grid.axes.y)]
    has_distinct_axes = all(axis.ndim == 1 and len(np.unique(axis.values)) == axis.size for axis in axes)
    return grid.transform is not None or has_distinct_axes
