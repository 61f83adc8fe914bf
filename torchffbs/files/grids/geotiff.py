"""Opens GeoTIFF files lazily, through rioxarray, and dates their bands."""

from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.grids.netcdf import readable, require_extra
from torchffbs.files.options import ReadOptions
from torchffbs.files.times.dates import date_in_name


def read_geotiff(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, xr.Dataset]:
    """Returns the bands as one variable, which ``variable`` names, in a root group."""
    require_extra(path, "a GeoTIFF", "rioxarray", "geotiff")
    import rasterio
    import rioxarray

    with readable(path):
        with rasterio.open(path, driver="GTiff") as file:
            labels, units, crs, transform = file.descriptions, file.units, file.crs, file.transform
            scales, offsets = np.array(file.scales), np.array(file.offsets)
            require_memory(100 * (file.width + file.height), f"{path.name} is too large or damaged; cut it down")
            if transform.b or transform.d or file.gcps[0]:
                raise InputError(f"{path.name} is not aligned with its map's axes; resample it with gdalwarp.")
        opened = rioxarray.open_rasterio(path, masked=True, cache=False)
        assert isinstance(opened, xr.DataArray)
        opened.close()
        data = opened.rename({opened.dims[0]: "band"})
        data.attrs = {"units": units[0] or opened.attrs.get("units")} if units[0] or "units" in opened.attrs else {}
        data.encoding = {}
        if np.ptp(scales) or np.ptp(offsets):
            require_memory(16 * data.size, "its bands differ in scale, so all are loaded; cut the file down")
            data = data.copy(data=data.values * scales[:, None, None] + offsets[:, None, None])
        elif scales[0] != 1 or offsets[0]:
            data.attrs |= {"scale_factor": scales[0], "add_offset": offsets[0]}

    data = _with_dates(data, labels, path, options, notes)
    data = data.drop_vars([name for name in data.coords if name not in (*data.dims, "time")])
    if transform.is_identity:
        data = data.drop_vars(["x", "y"], errors="ignore")
    elif crs:
        data = data.assign_coords(crs=xr.Variable((), np.int32(0), {"crs_wkt": crs.to_wkt()}))
        data.attrs["grid_mapping"] = "crs"
        if crs.is_geographic:
            data = data.rename(x="lon", y="lat")
        else:
            length = "m" if crs.linear_units_factor[1] == 1 else f"{crs.linear_units_factor[1]!r} m"
            for axis in "xy":
                data[axis].attrs = {"standard_name": f"projection_{axis}_coordinate", "units": length}
    # A single row or column does not show the size of a cell, which the GeoTIFFs of the results need.
    data.attrs["cell_size"] = np.array([transform.a, transform.e])
    return {"/": data.to_dataset(name=options.variable or "value")}


def _with_dates(data: xr.DataArray, labels: tuple, path: Path, options: ReadOptions, notes: list[str]) -> xr.DataArray:
    """Takes the times from the bands' descriptions, or one time from the file's name."""
    if options.time is not None:
        return data
    dates = [date_in_name(label or "") for label in labels]
    if all(date is not None for date in dates) and len(set(dates)) == len(dates) and len(dates) > 1:
        return data.assign_coords(time=("band", np.array(dates))).swap_dims(band="time")
    if data["band"].attrs.get("units"):  # GDAL keeps the time axis of a NetCDF file that it converts.
        return data
    for date, where in ((date_in_name(path.stem), "file's name"), (dates[0], "band's description")):
        if date is not None:
            notes.append(f"A GeoTIFF's date is taken to be the first in the {where}.")
            data = data.assign_coords(time=date)
            break
    return data.squeeze("band", drop=True) if len(labels) == 1 and options.select is None else data
