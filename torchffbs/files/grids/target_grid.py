"""Opens the grid that `at=` gives, from a file or from memory: its cells, and the layers that may be covariates."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import Axes, find_axes
from torchffbs.files.coordinates.names import matches, split_units
from torchffbs.files.grids.geotiff import open_raster
from torchffbs.files.grids.groups import decode_group
from torchffbs.files.grids.netcdf import readable
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.reading import grid_format, open_groups
from torchffbs.files.times.dates import date_in_name
from torchffbs.files.zarr_folders import is_zarr_store

# What GDAL, xarray, R and the like call a layer to which nobody gave a name.
_NO_NAME = re.compile(
    r"(|(gdal )?(band|layer|lyr|b)( number)?[ _.]?\d*|band_data|__xarray_dataarray_variable__)", re.IGNORECASE
)


@dataclass(frozen=True)
class TargetGrid:
    """A grid on which results are wanted. The values of its layers are still on disk.

    Attributes:
        label: What messages call it.
        template: An array with the grid's coordinates and its grid mapping, whose values mean nothing.
        axes: The names of its x and y.
        dims: The dimensions of its cells, with that of y first if each axis has its own.
        layers: The arrays of numbers on those cells, by name.
        covariates: The coordinates on those cells that may be covariates too, by name.
        transform: The six numbers of a GeoTIFF's affine transform, in rasterio's order. None for any other grid.
    """

    label: str
    template: xr.DataArray
    axes: Axes
    dims: tuple[Hashable, ...]
    layers: dict[str, xr.DataArray]
    covariates: dict[str, xr.DataArray]
    transform: tuple[float, ...] | None

    def layer_named(self, name: str) -> xr.DataArray | None:
        """Returns the layer or the coordinate `name`, which may leave out the units, but not give others."""
        available = self.covariates | self.layers
        bare_name, _ = split_units(name)
        without_units = [label for label in available if not split_units(label)[1]]
        found = matches(name, available) or matches(bare_name, without_units)
        return available[found[0]] if found else None

    def unnamed_layer(self) -> xr.DataArray | None:
        """Returns the grid's only layer, if it has no name of its own."""
        if len(self.layers) != 1:
            return None
        ((name, layer),) = self.layers.items()
        return layer if _NO_NAME.fullmatch(name) else None


def is_target_grid(at: object) -> bool:
    """Whether `at` is a grid in a file or in memory, and not a table, a list of points or a word such as `grid`."""
    if isinstance(at, xr.DataArray):  # Points may come as a DataArray of shape (m, 2), which has no x and y.
        return at.shape[1:] != (2,) or _axes_of(at, ReadOptions()) is not None
    if not isinstance(at, str | Path) or at == "grid":
        return isinstance(at, xr.Dataset)
    path = Path(at).expanduser()
    return is_zarr_store(path) or (path.is_file() and grid_format(path) is not None)


def open_target_grid(at: object, wanted: Sequence[str], options: ReadOptions) -> TargetGrid:
    """Opens what `is_target_grid` accepts.

    Args:
        at: A path, a `DataArray` or a `Dataset`.
        wanted: The names of the covariates. Of several grids in one file, that which has them is taken.
        options: The keys of the data. Their `x` and `y` name the axes of a grid whose own are not recognised.
    """
    if isinstance(at, xr.DataArray):
        at = at.drop_vars(str(at.name), errors="ignore").to_dataset(name=at.name or "layer")
    if isinstance(at, xr.Dataset):
        return _best_grid("The grid of at=", {"/": at}, wanted, options)
    path = Path(str(at)).expanduser()
    with readable(path):
        if grid_format(path) != "GeoTIFF":
            return _best_grid(path.name, open_groups(path), wanted, options)
        bands, transform = open_raster(path)
        return _best_grid(path.name, {"/": bands.to_dataset(name="layer")}, wanted, options, transform)


def _best_grid(
    label: str,
    groups: dict[str, xr.Dataset],
    wanted: Sequence[str],
    options: ReadOptions,
    transform: tuple[float, ...] | None = None,
) -> TargetGrid:
    """Returns the first of a file's grids among those that have the most of the `wanted` layers."""
    grids = []
    for group in groups:
        dataset = decode_group(groups, group, ReadOptions())
        seen = set()
        for array in [*dataset.data_vars.values(), _on_all_dimensions(dataset)]:
            axes = _axes_of(array, options)
            if axes is not None and (axes.x, axes.y) not in seen:
                seen.add((axes.x, axes.y))
                grids.append(_grid_of(label, dataset, array, axes, transform))
    if not grids:
        names = [name for group in groups.values() for name in group.variables]
        raise InputError(
            f"{label} has no longitude and latitude, or x and y, among {listing(names)}; give at= a grid with "
            "coordinates of those names."
        )

    def merit(grid: TargetGrid) -> tuple[int, bool, int]:
        num_found = sum(grid.layer_named(name) is not None for name in wanted)
        return num_found, bool(grid.layers), len(grid.dims)

    return max(grids, key=merit)


def _on_all_dimensions(dataset: xr.Dataset) -> xr.DataArray:
    """Returns an array that takes no memory and has all coordinates of a dataset, which may have no other array."""
    zeros = np.broadcast_to(np.int8(0), tuple(dataset.sizes.values()))
    return xr.DataArray(zeros, dataset.coords, tuple(dataset.sizes))


def _axes_of(array: xr.DataArray, options: ReadOptions) -> Axes | None:
    """Returns an array's x and y, if it has coordinates of the usual names or of those that `options` give."""
    for attempt in (ReadOptions(time="none"), ReadOptions(time="none", x=options.x, y=options.y)):
        with suppress(InputError):
            axes = find_axes(array, attempt)
            if all(name in array.coords and array[name].ndim for name in (axes.x, axes.y)):
                return axes
    return None


def _grid_of(
    label: str, dataset: xr.Dataset, array: xr.DataArray, axes: Axes, transform: tuple[float, ...] | None
) -> TargetGrid:
    """Returns the grid of one of a dataset's arrays, with all other arrays that lie on it."""
    dims = tuple(dict.fromkeys([*array[axes.y].dims, *array[axes.x].dims]))[-2:]
    # Some models repeat their coordinates at each time.
    template = array.isel({dim: 0 for dim in array.dims if dim not in dims}, drop=True)

    def lies_on_grid(other: xr.DataArray) -> bool:
        return set(dims) <= set(other.dims) and other.dtype.kind in "iufb"

    layers: dict[str, xr.DataArray] = {}
    for name, variable in dataset.data_vars.items():
        if lies_on_grid(variable):
            layers |= _split_bands(str(name), variable)
    covariates = {str(name): dataset[name] for name in dataset.coords if set(dataset[name].dims) & set(dims)}
    covariates = {name: coordinate for name, coordinate in covariates.items() if coordinate.dtype.kind in "iufb"}
    return TargetGrid(label, template, axes, dims, layers, covariates, transform)


def _split_bands(name: str, variable: xr.DataArray) -> dict[str, xr.DataArray]:
    """Returns a variable by its name, or its bands by their descriptions. Dated bands are one layer that has times."""
    if not _NO_NAME.fullmatch(name) and variable.sizes.get("band", 1) == 1:
        return {name: variable}
    count = variable.sizes.get("band", 1)
    descriptions = [str(text or "") for text in np.atleast_1d(variable.attrs.get("long_name", ""))]
    if "band" in variable.coords and variable["band"].dtype.kind in "OU":
        descriptions = [str(text) for text in np.atleast_1d(variable["band"].values)]
    if len(descriptions) != count:
        descriptions = [""] * count
    dates = [date_in_name(description) for description in descriptions]
    if count > 1 and None not in dates and len(set(dates)) == count:
        return {"band": variable.assign_coords(time=("band", np.array(dates))).swap_dims(band="time")}

    layers: dict[str, xr.DataArray] = {}
    for number, description in enumerate(descriptions):
        is_usable = description and description not in layers
        label = description if is_usable else f"band {number + 1}"
        layers[label] = variable.isel(band=number, missing_dims="ignore")
    return layers
