"""Writes results as GeoTIFFs, on the cells of GeoTIFF data or on those of the GeoTIFF that `at` names."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.names import netcdf_name
from torchffbs.files.coordinates.projection import mapping_name
from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.results import QUANTILES
from torchffbs.files.output.writing import output_path
from torchffbs.files.times.timeline import stamp_labels

_UNSAFE_IN_FILE_NAMES = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*%]')  # on some system, and the sign that escapes them
_KINDS = ("mean", "sd", *QUANTILES)


def raster_kinds(is_raster: bool, targets: Targets | None) -> list[str]:
    """Returns the kinds of results that become GeoTIFFs: on the input's cells if it `is_raster`, and on the targets."""
    kinds = list(_KINDS) if is_raster else []
    if targets is not None and targets.origin is not None and targets.origin.transform is not None:
        kinds += [f"at_{kind}" for kind in _KINDS]
    return kinds


def raster_name(kind: str, name: str | None) -> str:
    """Returns the file name for one kind of result of the variable `name`, which is None for the only variable.

    Unsafe characters are escaped as in a URL, so that names which differ in them still differ.
    """
    if name is None:
        return f"posterior_{kind}.tif"
    safe_name = _UNSAFE_IN_FILE_NAMES.sub(lambda match: f"%{ord(match[0]):02X}", name)
    return f"posterior_{kind}_{safe_name}.tif"


@quiet()
def write_geotiff(path: Path, observations: Observations, dataset: xr.Dataset, kind: str) -> None:
    """Writes one kind of result, with a band for each time, described by its date.

    A kind such as `mean` lies on the input's cells, and one such as `at_mean` on those of the GeoTIFF of `at`.
    `dataset` may hold the results of several variables, of which that of `observations` is written.
    """
    import rasterio

    arrangement = observations.results.arrangement
    targets = observations.results.targets
    axes = arrangement.axes
    result = dataset[netcdf_name(f"{observations.name}_{kind}")]
    if targets is not None and kind.startswith("at_"):
        georeferencing = _georeferencing_of_targets(targets)
    else:
        result = result.transpose(..., axes.y, axes.x)
        georeferencing = _georeferencing(arrangement, result)
    height, width = result.shape[-2:]
    bands = result.values.reshape(-1, height, width)
    profile = {
        "count": len(bands),
        "height": height,
        "width": width,
        "dtype": bands.dtype,
        "nodata": np.nan,
        "compress": "deflate",
        "bigtiff": "if_safer",
        "interleave": "band",
        **georeferencing,
    }
    with output_path(path) as temporary, rasterio.open(temporary, "w", "GTiff", **profile) as file:
        file.write(bands)
        file.units = [observations.units] * len(bands)
        if axes.time is not None:
            dates = stamp_labels(result[axes.time].values.ravel())
            file.descriptions = [date.replace(" ", "T") for date in dates]


def _georeferencing(arrangement: Arrangement, result: xr.DataArray) -> dict[str, object]:
    """Returns rasterio's `transform` and `crs` for a result, as far as the input gave them."""
    import rasterio

    axes = arrangement.axes
    cell_width, cell_height = arrangement.data.attrs["cell_size"]
    georeferencing: dict[str, object] = {}
    if axes.x in result.coords:
        # Coordinates are the cells' centres, and a GeoTIFF starts at the first cell's corner.
        left = float(result[axes.x][0]) - cell_width / 2
        top = float(result[axes.y][0]) - cell_height / 2
        georeferencing["transform"] = rasterio.Affine(a=cell_width, b=0, c=left, d=0, e=cell_height, f=top)
    if mapping := mapping_name(arrangement.data):
        georeferencing["crs"] = arrangement.data[mapping].attrs["crs_wkt"]
    return georeferencing


def _georeferencing_of_targets(targets: Targets) -> dict[str, object]:
    """Returns rasterio's `transform` and `crs` of the GeoTIFF whose cells are the targets."""
    import rasterio

    assert targets.origin is not None and targets.origin.transform is not None
    georeferencing: dict[str, object] = {"transform": rasterio.Affine(*targets.origin.transform)}
    if targets.mapping:
        georeferencing["crs"] = targets.coords[targets.mapping].attrs["crs_wkt"]
    return georeferencing
