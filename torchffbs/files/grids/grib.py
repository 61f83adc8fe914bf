"""Opens GRIB files lazily, through cfgrib."""

from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.grids.netcdf import readable, require_extra
from torchffbs.files.options import ReadOptions


def read_grib(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, xr.Dataset]:
    """Returns each set of fields that share their axes, as a group named by its kind of level."""
    require_extra(path, "in GRIB format", package="cfgrib", extra="grib")
    with readable(path):
        datasets = _open(path, time_dims=("time", "step"))
        if _are_successive_forecasts(datasets) and options.select is None:
            datasets = _open(path, time_dims=("valid_time",))
    if not datasets:
        raise InputError(f"{path.name} holds no whole GRIB message; fetch it again.")
    datasets = [_by_valid_time(dataset) for dataset in datasets]
    if len(datasets) == 1:
        return {"/": datasets[0]}

    levels = [_kind_of_level(dataset) for dataset in datasets]
    groups = {}
    for number, (level, dataset) in enumerate(zip(levels, datasets, strict=True), start=1):
        name = level if levels.count(level) == 1 else f"{level}{number}"
        groups[f"/{name}"] = dataset
    return groups


def _are_successive_forecasts(datasets: list[xr.Dataset]) -> bool:
    """Whether the file is a record made of short forecasts, with one field for each valid time."""
    valid_times = [dataset["valid_time"] for dataset in datasets if "valid_time" in dataset]
    by_start_and_step = [times.values for times in valid_times if times.ndim > 1]
    return bool(by_start_and_step) and all(np.unique(times).size == times.size for times in by_start_and_step)


def _kind_of_level(dataset: xr.Dataset) -> str:
    """Returns GRIB's name for the kind of level that a set of fields lies on, such as `surface`."""
    first_variable = next(iter(dataset.data_vars.values()))
    return first_variable.attrs.get("GRIB_typeOfLevel", "set")


def _by_valid_time(dataset: xr.Dataset) -> xr.Dataset:
    """Makes `time` the time that a field is for, where cfgrib has the start of its forecast."""
    if "valid_time" not in dataset or dataset["valid_time"].ndim > 1:
        return dataset
    dataset = dataset.swap_dims(dict.fromkeys(dataset["valid_time"].dims, "valid_time"))
    return dataset.drop_vars(["time", "step"], errors="ignore").rename(valid_time="time")


def _open(path: Path, time_dims: tuple[str, ...]) -> list[xr.Dataset]:
    """Returns the undecoded sets of fields in a file, with `time_dims` as their dimensions of time."""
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
