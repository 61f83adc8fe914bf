"""Opens GRIB files lazily, through cfgrib."""

from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.grids.netcdf import readable, require_extra
from torchffbs.files.options import ReadOptions


def read_grib(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, xr.Dataset]:
    """Returns each set of fields that share their axes, as a group named by its kind of level."""
    require_extra(path, "in GRIB format", "cfgrib", "grib")
    with readable(path):
        datasets = _open(path, ("time", "step"))
        # A record made of successive short forecasts has one field for each valid time.
        folded = [
            data["valid_time"].values for data in datasets if "valid_time" in data and data["valid_time"].ndim > 1
        ]
        if folded and options.select is None and all(np.unique(times).size == times.size for times in folded):
            datasets = _open(path, ("valid_time",))
    if not datasets:
        raise InputError(f"{path.name} holds no whole GRIB message; fetch it again.")
    datasets = [*map(_by_valid_time, datasets)]
    if len(datasets) == 1:
        return {"/": datasets[0]}
    levels = [next(iter(data.data_vars.values())).attrs.get("GRIB_typeOfLevel", "set") for data in datasets]
    names = [level if levels.count(level) == 1 else f"{level}{number}" for number, level in enumerate(levels, 1)]
    return {f"/{name}": data for name, data in zip(names, datasets, strict=True)}


def _by_valid_time(data: xr.Dataset) -> xr.Dataset:
    """Makes ``time`` the time that a field is for, where cfgrib has the start of its forecast."""
    if "valid_time" not in data or data["valid_time"].ndim > 1:
        return data
    data = data.swap_dims(dict.fromkeys(data["valid_time"].dims, "valid_time"))
    return data.drop_vars(["time", "step"], errors="ignore").rename(valid_time="time")


def _open(path: Path, time_dims: tuple[str, ...]) -> list[xr.Dataset]:
    import cfgrib

    # An empty index path keeps cfgrib from writing beside the input.
    settings = {"indexpath": "", "errors": "raise", "time_dims": time_dims}
    datasets = cfgrib.open_datasets(
        str(path),
        backend_kwargs=settings,
        cache=False,
        decode_times=False,
        decode_timedelta=False,
        mask_and_scale=False,
    )
    for dataset in datasets:
        for variable in dataset.data_vars.values():
            if variable.attrs.get("standard_name") == "unknown":
                del variable.attrs["standard_name"]
    return datasets
