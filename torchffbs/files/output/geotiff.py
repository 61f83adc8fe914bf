"""Writes the mean and the standard deviation of GeoTIFF data as GeoTIFFs."""

from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.files.coordinates.names import netcdf_name
from torchffbs.files.coordinates.projection import mapping_name
from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.writing import output_path
from torchffbs.files.times.timeline import stamp_labels


@quiet()
def write_geotiff(path: Path, field: Observations, dataset: xr.Dataset, kind: str) -> None:
    """Writes ``mean`` or ``sd`` on the input's cells, with a band for each time, described by its date."""
    import rasterio

    layout = field.results.layout
    axes, (across, down) = layout.axes, layout.data.attrs["cell_size"]
    result = dataset[netcdf_name(f"{field.name}_{kind}")].transpose(..., axes.y, axes.x)
    bands = result.values.reshape(-1, *result.shape[-2:])
    profile = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
    if axes.x in result.coords:
        west, top = float(result[axes.x][0]) - across / 2, float(result[axes.y][0]) - down / 2
        profile["transform"] = rasterio.Affine(across, 0, west, 0, down, top)
    if mapping := mapping_name(layout.data):
        profile["crs"] = layout.data[mapping].attrs["crs_wkt"]
    with (
        output_path(path) as temporary,
        rasterio.open(
            temporary, "w", "GTiff", nodata=np.nan, compress="deflate", bigtiff="if_safer", **profile
        ) as file,
    ):
        file.write(bands)
        file.units = [field.units] * len(bands)
        if axes.time is not None:
            file.descriptions = [label.replace(" ", "T") for label in stamp_labels(result[axes.time].values.ravel())]
