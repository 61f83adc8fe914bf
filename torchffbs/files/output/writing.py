"""Writes results, so that a failure leaves nothing half-written."""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.base.atomic_write import atomic_path
from torchffbs.base.memory_guard import require_disk
from torchffbs.errors import InputError
from torchffbs.files.coordinates.projection import is_mapping
from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.options import first_line
from torchffbs.files.output.results import FORMAT_ATTRIBUTE, FORMAT_VERSION, QUANTILES
from torchffbs.files.zarr_folders import is_zarr_store

_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}


@contextmanager
def output_path(path: Path) -> Iterator[Path]:
    """As ``atomic_path``, in a folder that is made if need be, and with a failure told in one line."""
    path = Path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            yield temporary
    except (OSError, RuntimeError) as error:
        # The NetCDF library reports a full disk as a RuntimeError that does not say so.
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF"):
            raise
        cause = first_line(error)
        with suppress(OSError):
            cause = "the disk is full" if shutil.disk_usage(path.parent).free < 2**20 else cause
        raise InputError(f"{path} cannot be written ({cause}); free some space, or change output_dir=.") from error


def check_not_input(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises if an output is an input, under any name, or lies inside an input Zarr store."""
    existing = [Path(path) for path in inputs if Path(path).exists()]
    for output in map(Path, outputs):
        for source in existing:
            inside = is_zarr_store(source) and output.resolve().is_relative_to(source.resolve())
            if inside or (output.exists() and output.samefile(source)):
                raise InputError(f"Writing {output} would overwrite the input; change output_dir=.")


def check_disk(folder: Path, field: Observations, num_samples: int, itemsize: int, copies: int = 0) -> None:
    """Raises unless the results fit on the disk; ``copies`` counts further bytes for each place and time."""
    timeline, (steps, places) = field.results.layout.timeline, field.values.shape
    numbers = (len(np.unique(timeline.index)) + steps - timeline.num_steps) * places
    # Masked cells compress to nothing, and drawn numbers hardly at all.
    remedy = "lower samples=, or give an output_dir= on another disk"
    require_disk(folder, numbers * (itemsize * (num_samples + 2.0 + len(QUANTILES)) + copies), remedy)


def for_storage(dataset: xr.Dataset) -> tuple[xr.Dataset, dict]:
    """Returns the results as they are stored, and the encoding of each of their coordinates and bounds."""
    encoding: dict = {name: {"_FillValue": None} if dataset[name].dtype.kind == "f" else {} for name in dataset.coords}
    for name, coordinate in dataset.coords.items():
        if coordinate.dtype.kind in "MO" and "bounds" in coordinate.attrs:
            # Bounds have no units of their own, so both must count alike.
            origin = xr.DataArray(coordinate.values.ravel()[:1]).dt.strftime("%Y-%m-%d").item()
            for counted in (name, coordinate.attrs["bounds"]):
                encoding[counted] = {"units": f"seconds since {origin:0>10}", "dtype": "f8", "_FillValue": None}
    # As coordinates, bounds would be listed in an attribute that CF does not know.
    bounds = [value.attrs["bounds"] for value in dataset.coords.values() if "bounds" in value.attrs]
    return dataset.reset_coords(bounds), encoding


@quiet()
def write_posterior(
    path: Path,
    field: Observations,
    mean: np.ndarray,
    sd: np.ndarray,
    sample_chunks: Iterable[np.ndarray],
    num_samples: int,
    attributes: Mapping[str, object],
    quantiles: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Writes what ``field.to_dataset`` returns, holding one chunk of ``(s, T, n)`` draws at a time."""
    dataset, encoding = for_storage(field.to_dataset(mean, sd, None, attributes, quantiles))
    encoding |= {name: _COMPRESSED for name in dataset.data_vars if name not in encoding}
    with output_path(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
        written = 0
        with netCDF4.Dataset(temporary, "a") as file:
            for chunk in sample_chunks:
                if written + len(chunk) > num_samples:
                    raise ValueError(f"More than the {num_samples} draws announced were given.")
                for draw in np.asarray(chunk):  # Draws grow when masked cells are put back.
                    for name, variable in field.results.variables("samples", draw[None]).items():
                        if name not in file.variables:
                            _create_draws(file, name, variable, num_samples)
                        file[name][written] = variable.values[0]
                    written += 1
        if written != num_samples:
            raise ValueError(f"{written} draws were given of the {num_samples} announced.")


@quiet()
def write_table(path: Path, dataset: xr.Dataset) -> None:
    """Writes all but the draws as CSV, a row for each time and place, then those of ``at``."""
    means = [str(name) for name in dataset.data_vars if str(name).endswith("_mean")]
    stem = min(means, key=len).removesuffix("_mean")
    kinds = [kind for kind in ("mean", "sd", *QUANTILES) if f"{stem}_{kind}" in dataset.data_vars]
    frames = []
    for prefix in (stem, f"{stem}_at")[: len(means)]:
        part = dataset[[f"{prefix}_{kind}" for kind in kinds]]
        part = part.drop_vars([name for name in part.coords if is_mapping(part[name])])
        frame = part.to_dataframe(dim_order=list(part[f"{prefix}_mean"].dims)).reset_index()
        frame = frame[[*part.coords, *part.data_vars]].dropna(subset=f"{prefix}_mean")
        names = {f"{prefix}_{kind}": f"{stem}_{kind}" for kind in kinds}
        if prefix != stem:
            names |= {name: name.removeprefix("at_") for name in map(str, part.coords)}
        frames.append(
            frame.rename(columns=names).assign(
                **({"place": "data" if prefix == stem else "at"} if len(means) > 1 else {})
            )
        )
    table = pd.concat(frames, ignore_index=True)
    table = table[sorted(table, key=lambda name: (name in [f"{stem}_{kind}" for kind in kinds], name != "time"))]
    labels = list(map(str, table))
    for name in table:
        if pd.api.types.infer_dtype(table[name]) == "string":
            codes, unique = pd.factorize(table[name])
            table[name] = np.array([*map(_as_text, unique), ""], object)[codes]
            labels += list(unique)
    with output_path(path) as temporary:
        # Spreadsheets need the byte-order mark to show accents.
        encoding = "utf-8" if "".join(labels).isascii() else "utf-8-sig"
        table.to_csv(temporary, index=False, header=[_as_text(str(name)) for name in table], encoding=encoding)


def read_attributes(path: Path) -> dict[str, object]:
    """Returns the global attributes of an earlier result, as plain Python values."""
    if not Path(path).is_file() and not is_zarr_store(Path(path)):
        raise InputError(f"There is no file {str(path)!r}; give the posterior.nc of an earlier run.")
    try:
        attributes = _global_attributes(Path(path).absolute())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({first_line(error)}); give an earlier posterior.nc.") from error
    version = attributes.get(FORMAT_ATTRIBUTE)
    if version is None:
        raise InputError(f"{path} was not written by torchffbs; give the posterior.nc of an earlier run.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format version {version}, not 1 to {FORMAT_VERSION}; upgrade torchffbs.")
    return attributes


def _global_attributes(path: Path) -> dict[str, object]:
    if (path / "zarr.json").is_file():
        return dict(json.loads((path / "zarr.json").read_bytes()).get("attributes", {}))
    if path.is_dir():
        return dict(json.loads((path / ".zattrs").read_bytes()))
    with netCDF4.Dataset(path) as file:
        return {name: np.asarray(file.getncattr(name)).tolist() for name in file.ncattrs()}


def _as_text(cell: str) -> str:
    """Keeps a spreadsheet from running a label as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _create_draws(file: netCDF4.Dataset, name: str, draw: xr.Variable, num_samples: int) -> None:
    if "sample" not in file.dimensions:
        file.createDimension("sample", num_samples)
    # A chunk lies within one draw, so that none is compressed twice.
    chunks, room = [], 2**18
    for size in reversed(draw.shape):
        chunks.append(max(1, min(size, room)))
        room //= size
    dims = tuple(map(str, draw.dims))
    variable = file.createVariable(
        name, draw.dtype, dims, zlib=True, complevel=1, chunksizes=chunks[::-1], fill_value=np.nan
    )
    variable.setncatts(draw.attrs)
    mean = file[name.removesuffix("samples") + "mean"]
    if "coordinates" in mean.ncattrs():
        variable.setncattr("coordinates", mean.getncattr("coordinates"))
