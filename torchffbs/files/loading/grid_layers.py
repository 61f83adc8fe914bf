"""Loads the covariates from the grid of `at=`, and finds the cells at which that grid has data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import choose_level_if_present, find_time
from torchffbs.files.grids.target_grid import TargetGrid
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.values.validity import drop_declared, likely_sentinels, load_values

_LARGEST_NUMBER = 1e20  # Anything larger is a fill value, such as the lowest float32, that the file does not declare.
_NUMBERS_AT_ONCE = 2**22  # of a layer that is read only to see where it has data


class GridLayers(NamedTuple):
    """What a grid holds for the m cells of its own, in their flat order.

    Attributes:
        numbers: The covariates and the exposure that it has, by name: `(m,)`, or `(times, m)` if they vary in time.
        times: The times of each of them that varies in time.
        has_data: `(m,)`, whether a cell has all of these numbers, or if there are none, a value in any layer.
    """

    numbers: dict[str, np.ndarray]
    times: dict[str, np.ndarray]
    has_data: np.ndarray


def load_layers(grid: TargetGrid, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> GridLayers:
    """Loads those `wanted` layers that a grid has. A single layer without a name stands for a single one of them."""
    found = {name: layer for name in wanted if (layer := grid.layer_named(name)) is not None}
    unnamed = grid.unnamed_layer()
    if len(wanted) == 1 and not found and unnamed is not None:
        found[wanted[0]] = unnamed
        notes.append(f"{grid.label} has one band, without a name, which is taken to be {wanted[0]}.")

    numbers = {}
    times = {}
    for name, layer in found.items():
        layer, stamps = _along_time(grid, name, layer, options)
        require_memory(32 * layer.size, f"{grid.label} has {layer.size:,} values of {name}; cut it down")
        values = _load(grid, layer, options)
        _drop_undeclared_codes(grid, values, notes)
        if np.isnan(values).all():
            raise InputError(f"{grid.label} has no value of {name} in any cell; fetch or export it again.")
        numbers[name] = values[0] if stamps is None else values
        if stamps is not None:
            times[name] = stamps

    # A coordinate along one axis has a value even where the grid has no data.
    has_data = np.ones(grid.template.size, bool)
    if all(layer.name in grid.covariates and layer.ndim < len(grid.dims) for layer in found.values()):
        has_data = _cells_with_any_value(grid, options, notes)
    for values in numbers.values():
        has_data &= ~np.isnan(np.atleast_2d(values)).all(axis=0)
    return GridLayers(numbers, times, has_data)


def _along_time(
    grid: TargetGrid, name: str, layer: xr.DataArray, options: ReadOptions
) -> tuple[xr.DataArray, np.ndarray | None]:
    """Returns a layer with no dimension but the grid's and perhaps one of time, and its times if it has that."""
    layer = choose_level_if_present(layer, options.selection())
    layer = layer.squeeze([dim for dim in layer.dims if dim not in grid.dims and layer.sizes[dim] == 1], drop=True)
    other_dims = tuple(dim for dim in layer.dims if dim not in grid.dims)
    if not other_dims:
        return layer, None
    time = find_time(layer, ReadOptions())
    if time is None or time not in layer.coords or layer[time].dims != other_dims:
        raise InputError(f"{grid.label} has several entries of {name} along {listing(other_dims)}; keep one of them.")
    return layer, decode_time(layer[time]).values


def _load(grid: TargetGrid, layer: xr.DataArray, options: ReadOptions) -> np.ndarray:
    """Returns a layer's values as `(entries, m)`, with NaN for missing."""
    values = load_values(layer, replace(options, keep="all", missing=None), Counter())
    drop_declared(values, options)
    values[np.abs(values) > _LARGEST_NUMBER] = np.nan
    sizes = {dim: size for dim, size in layer.sizes.items() if dim not in grid.dims}
    sizes |= {dim: grid.template.sizes[dim] for dim in grid.dims}
    on_cells = xr.Variable(layer.dims, values).set_dims(sizes).values
    return np.require(on_cells.reshape(-1, grid.template.size), requirements="W")


def _drop_undeclared_codes(grid: TargetGrid, values: np.ndarray, notes: list[str]) -> None:
    """Sets codes such as -9999 to NaN, in place. Rasters often lose the statement that these mean no data."""
    present = values[~np.isnan(values)]
    for code in likely_sentinels(present):
        if code > 0 and np.isin(present, (0, code)).all():
            continue  # An image of an area has 255 within it, and 0 around it.
        values[values == code] = np.nan
        note = f"{grid.label} holds {code:.7g}, far from its other values, which is taken to mean no data."
        if note not in notes:
            notes.append(note)


def _cells_with_any_value(grid: TargetGrid, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Returns whether each cell has a value in some layer. A grid without any value stands for all of its cells."""
    has_value = np.zeros(grid.template.size, bool)
    for layer in grid.layers.values():
        for piece in _pieces(grid, layer):
            values = _load(grid, piece, options)
            _drop_undeclared_codes(grid, values, notes)
            has_value |= ~np.isnan(values).all(axis=0)
            if has_value.all():
                return has_value
    return has_value if has_value.any() else ~has_value


def _pieces(grid: TargetGrid, layer: xr.DataArray) -> list[xr.DataArray]:
    """Cuts a layer along its longest dimension that is not the grid's, into pieces that can be loaded."""
    other_dims = [dim for dim in layer.dims if dim not in grid.dims]
    if not other_dims or not layer.size:
        return [layer]
    dim = max(other_dims, key=lambda dim: layer.sizes[dim])
    length = max(1, _NUMBERS_AT_ONCE * layer.sizes[dim] // layer.size)
    return [layer.isel({dim: slice(first, first + length)}) for first in range(0, layer.sizes[dim], length)]
