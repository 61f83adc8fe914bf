"""Opens GeoTIFF files lazily, through rioxarray, and dates their bands."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.grids.netcdf import readable, require_extra
from torchffbs.files.options import ReadOptions
from torchffbs.files.times.dates import date_in_name

if TYPE_CHECKING:
    from rasterio import Affine
    from rasterio.crs import CRS


def read_geotiff(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, xr.Dataset]:
    """Returns a GeoTIFF as a root group, whose one variable holds the bands and is named by the key `variable`."""
    require_extra(path, "a GeoTIFF", package="rioxarray", extra="geotiff")
    import rasterio

    with readable(path):
        with rasterio.open(path, driver="GTiff") as file:
            descriptions = file.descriptions
            band_units = file.units
            tags = file.tags()
            crs = file.crs
            transform = file.transform
            scales = np.array(file.scales)
            offsets = np.array(file.offsets)
            require_memory(100 * (file.width + file.height), f"{path.name} is too large or damaged; cut it down")
            # A rotation, a shear or ground control points would leave the rows and columns without coordinates.
            if transform.b or transform.d or file.gcps[0]:
                raise InputError(f"{path.name} is not aligned with its map's axes; resample it with gdalwarp.")
        data = _open_bands(path, band_units[0])
        data = _with_packing(data, scales, offsets)

    data = _with_dates(data, descriptions, path, options, notes)
    data = data.drop_vars([name for name in data.coords if name not in (*data.dims, "time")])
    if transform.is_identity:
        data = data.drop_vars(["x", "y"], errors="ignore")
    elif crs:
        data = _with_crs(data, crs)
    # A single row or column does not show the size of a cell, which the GeoTIFFs of the results need.
    data.attrs["cell_size"] = np.array([transform.a, transform.e])
    # Of the file's tags, only one that the key `sensor` may name has a known meaning.
    sensor = (options.sensor or "").casefold()
    attributes = {name: value for name, value in tags.items() if sensor.startswith(name.casefold())}
    return {"/": data.to_dataset(name=options.variable or "value").assign_attrs(attributes)}


def _open_bands(path: Path, units: str | None) -> xr.DataArray:
    """Returns the `(band, y, x)` values, still on disk, with no attribute but their units."""
    import rioxarray

    opened = rioxarray.open_rasterio(path, masked=True, cache=False)
    assert isinstance(opened, xr.DataArray)
    opened.close()
    data = opened.rename({opened.dims[0]: "band"})
    if units:
        data.attrs = {"units": units}
    elif "units" in opened.attrs:
        data.attrs = {"units": opened.attrs["units"]}
    else:
        data.attrs = {}
    data.encoding = {}
    return data


def _with_packing(data: xr.DataArray, scales: np.ndarray, offsets: np.ndarray) -> xr.DataArray:
    """States the bands' scale and offset as CF attributes, or applies them if they differ from band to band."""
    if np.ptp(scales) or np.ptp(offsets):
        require_memory(16 * data.size, "its bands differ in scale, so all are loaded; cut the file down")
        return data.copy(data=data.values * scales[:, None, None] + offsets[:, None, None])
    if scales[0] != 1 or offsets[0]:
        data.attrs |= {"scale_factor": scales[0], "add_offset": offsets[0]}
    return data


def _with_crs(data: xr.DataArray, crs: "CRS") -> xr.DataArray:
    """Attaches the coordinate system as a CF grid mapping, and marks the axes as degrees or lengths."""
    data = data.assign_coords(crs=xr.Variable((), np.int32(0), {"crs_wkt": crs.to_wkt()}))
    data.attrs["grid_mapping"] = "crs"
    if crs.is_geographic:
        return data.rename(x="lon", y="lat")
    _, metres_per_unit = crs.linear_units_factor
    units = "m" if metres_per_unit == 1 else f"{metres_per_unit!r} m"
    for axis in ("x", "y"):
        data[axis].attrs = {"standard_name": f"projection_{axis}_coordinate", "units": units}
    return data


def _with_dates(
    data: xr.DataArray, descriptions: tuple[str | None, ...], path: Path, options: ReadOptions, notes: list[str]
) -> xr.DataArray:
    """Takes the times from the bands' descriptions, or one time from the file's name."""
    if options.time is not None:
        return data
    dates = [date_in_name(description or "") for description in descriptions]
    all_dated = all(date is not None for date in dates)
    if all_dated and len(dates) > 1 and len(set(dates)) == len(dates):
        return data.assign_coords(time=("band", np.array(dates))).swap_dims(band="time")
    if data["band"].attrs.get("units"):  # GDAL keeps the time axis of a NetCDF file that it converts.
        return data

    candidates = {"file's name": date_in_name(path.stem), "band's description": dates[0]}
    for origin, date in candidates.items():
        if date is not None:
            notes.append(f"A GeoTIFF's date is taken to be the first in the {origin}.")
            data = data.assign_coords(time=date)
            break
    if len(descriptions) == 1 and options.select is None:
        return data.squeeze("band", drop=True)
    return data


def open_raster(path: Path) -> tuple[xr.DataArray, tuple[float, ...]]:
    """Opens a GeoTIFF on whose cells results are wanted. Unlike one that holds the data, it may be rotated.

    Returns:
        The bands, still on disk and with their descriptions as `long_name`, and the six numbers of the transform.
    """
    require_extra(path, "a GeoTIFF", package="rioxarray", extra="geotiff")
    import rasterio

    with rasterio.open(path, driver="GTiff") as file:
        transform = file.transform
        if transform.is_identity:
            remedy = "resample it with gdalwarp" if file.gcps[0] or file.rpcs else "export it again, georeferenced"
            raise InputError(f"{path.name} does not say where its cells lie; {remedy}.")
        cells = file.width * file.height
        require_memory(100 * cells, f"{path.name} has {cells:,} cells; cut it down, or resample it with gdalwarp")
        data = _with_packing(_open_bands(path, units=None), np.array(file.scales), np.array(file.offsets))
        # An alpha band has already marked the cells without data.
        bands = [number for number, colour in enumerate(file.colorinterp) if colour.name != "alpha"]
        descriptions = [file.descriptions[number] or "" for number in bands]
        crs = file.crs

    data = data.drop_vars(list(data.coords)).isel(band=bands).assign_attrs(long_name=descriptions)
    if transform.b or transform.d:
        data = data.rename(y="row", x="column")
    data = data.assign_coords(_cell_centres(transform, data))
    if crs and (crs.is_projected or crs.is_geographic):
        data = _with_crs(data, crs)
    return data, tuple(transform)[:6]


def _cell_centres(transform: "Affine", bands: xr.DataArray) -> dict[str, xr.Variable]:
    """Returns the x and y of a raster's cells. Those of a rotated raster vary along both of its dimensions."""
    _, row_dim, column_dim = bands.dims
    column = xr.Variable([column_dim], np.arange(bands.sizes[column_dim]) + 0.5)
    row = xr.Variable([row_dim], np.arange(bands.sizes[row_dim]) + 0.5)
    x = transform.c + transform.a * column
    y = transform.f + transform.e * row
    if transform.b or transform.d:
        return {"x": transform.b * row + x, "y": y + transform.d * column}
    return {"x": x, "y": y}
