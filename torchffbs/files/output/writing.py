"""Writes results, so that a failure leaves nothing half-written."""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from torchffbs.files.output.results import (
    FORMAT_ATTRIBUTE,
    FORMAT_VERSION,
    SERIES,
    SERIES_BYTES,
    SUMMARIES,
    ResultLayout,
    VariableResults,
    results_dataset,
)
from torchffbs.files.zarr_folders import is_zarr_store

_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}
_FULL_DISK = 2**20  # free bytes, below which a failure to write is put down to the disk
_CHUNK_NUMBERS = 2**18  # in a stored chunk of draws, which is then a megabyte or two
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # A spreadsheet runs a cell that starts with one of these.


@contextmanager
def output_path(path: Path, other_place: str = "change output_dir=") -> Iterator[Path]:
    """Yields a temporary path that replaces `path` once it is written whole.

    The folder is made if need be, and a failure to write is told in one line.
    """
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
            if shutil.disk_usage(path.parent).free < _FULL_DISK:
                cause = "the disk is full"
        raise InputError(f"{path} cannot be written ({cause}); free some space, or {other_place}.") from error


def check_not_input(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises if an output is an input, under any name, or lies inside an input Zarr store."""
    existing_inputs = [Path(path) for path in inputs if Path(path).exists()]
    for output in map(Path, outputs):
        for source in existing_inputs:
            is_inside = is_zarr_store(source) and output.resolve().is_relative_to(source.resolve())
            if is_inside or (output.exists() and output.samefile(source)):
                raise InputError(f"Writing {output} would overwrite the input; change output_dir=.")


def check_disk(
    folder: Path, observations: Observations, num_samples: int, itemsize: int, copies: int = 0, variables: int = 1
) -> None:
    """Raises unless the results of so many `variables`, each shaped as `observations`, fit on the disk.

    `copies` counts further bytes for each variable, place and time.
    """
    _, num_places = observations.values.shape
    written_steps = len(np.unique(observations.results.row_steps()))
    # Masked cells compress to nothing, and drawn numbers hardly at all.
    entries = variables * written_steps * num_places
    bytes_per_entry = float(itemsize * (num_samples + len(SUMMARIES)) + SERIES_BYTES + copies)
    require_disk(folder, entries * bytes_per_entry, "lower samples=, or give an output_dir= on another disk")


def for_storage(dataset: xr.Dataset) -> tuple[xr.Dataset, dict]:
    """Returns the results as they are stored, and the encoding of each of their coordinates and bounds."""
    encoding: dict = {}
    for name, coordinate in dataset.coords.items():
        encoding[name] = {"_FillValue": None} if coordinate.dtype.kind == "f" else {}

    bounds_names = []
    for name, coordinate in dataset.coords.items():
        if "bounds" not in coordinate.attrs:
            continue
        bounds_name = coordinate.attrs["bounds"]
        bounds_names.append(bounds_name)
        if coordinate.dtype.kind in "MO":
            # Bounds have no units of their own, so both must count alike.
            first_date = xr.DataArray(coordinate.values.ravel()[:1])
            origin = first_date.dt.strftime("%Y-%m-%d").item()
            for dated in (name, bounds_name):
                encoding[dated] = {"units": f"seconds since {origin:0>10}", "dtype": "f8", "_FillValue": None}
    # As coordinates, bounds would be listed in an attribute that CF does not know.
    return dataset.reset_coords(bounds_names), encoding


@quiet()
def write_results(
    path: Path,
    results: Sequence[VariableResults],
    sample_chunks: Iterable[Sequence[np.ndarray]],
    num_samples: int,
    attributes: Mapping[str, object],
) -> None:
    """Writes what `results_dataset` returns as NetCDF, holding one chunk of draws at a time.

    Args:
        path: The file to write.
        results: The summaries of each variable. Any draws among them are passed over.
        sample_chunks: The draws. Each chunk holds one `(s, T, n)` array for each variable.
        num_samples: The number of draws in all chunks together.
        attributes: The global attributes.
    """
    layouts = [result.layout for result in results]
    dataset = results_dataset([result.summaries() for result in results], attributes)
    dataset, encoding = for_storage(dataset)
    for name in dataset.data_vars:
        encoding.setdefault(name, _COMPRESSED)
    with output_path(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
        with netCDF4.Dataset(temporary, "a") as file:
            _append_draws(file, layouts, sample_chunks, num_samples)


def _append_draws(
    file: netCDF4.Dataset,
    layouts: Sequence[ResultLayout],
    sample_chunks: Iterable[Sequence[np.ndarray]],
    num_samples: int,
) -> None:
    """Adds exactly `num_samples` draws of each variable to a file that holds the other results."""
    written = 0
    for chunk in sample_chunks:
        if written + len(chunk[0]) > num_samples:
            raise ValueError(f"More than the {num_samples} draws announced were given.")
        # One at a time, since draws grow when masked cells are put back.
        for joint_draw in zip(*chunk, strict=True):
            for layout, draw in zip(layouts, joint_draw, strict=True):
                for name, variable in layout.variables("samples", draw[None]).items():
                    if name not in file.variables:
                        _create_draws(file, name, variable, num_samples)
                    file[name][written] = variable.values[0]
            written += 1
    if written != num_samples:
        raise ValueError(f"{written} draws were given of the {num_samples} announced.")


def _create_draws(file: netCDF4.Dataset, name: str, draw: xr.Variable, num_samples: int) -> None:
    """Adds an empty variable to a file, for `num_samples` draws like `draw`."""
    if "sample" not in file.dimensions:
        file.createDimension("sample", num_samples)
    dims = tuple(str(dim) for dim in draw.dims)
    chunk_sizes = _chunk_sizes(draw.shape)
    variable = file.createVariable(
        name, draw.dtype, dims, zlib=True, complevel=1, chunksizes=chunk_sizes, fill_value=np.nan
    )
    variable.setncatts(draw.attrs)
    mean = file[name.removesuffix("samples") + "mean"]
    if "coordinates" in mean.ncattrs():
        variable.setncattr("coordinates", mean.getncattr("coordinates"))


def _chunk_sizes(draw_shape: tuple[int, ...]) -> list[int]:
    """Returns the shape of a stored chunk. It lies within one draw, so that none is compressed twice."""
    sizes_from_last = []
    room = _CHUNK_NUMBERS
    for size in reversed(draw_shape):
        sizes_from_last.append(max(1, min(size, room)))
        room //= size
    return sizes_from_last[::-1]


@quiet()
def write_table(path: Path, dataset: xr.Dataset) -> None:
    """Writes all results but the draws as CSV: a row for each time and place, and then the rows of `at`."""
    table = _results_table(dataset)
    texts = [str(heading) for heading in table]
    for heading in table:
        if pd.api.types.infer_dtype(table[heading]) == "string":
            codes, distinct = pd.factorize(table[heading])
            # A missing text has the code -1, and so takes the last entry.
            cells = [*map(_as_text, distinct), ""]
            table[heading] = np.array(cells, object)[codes]
            texts += list(distinct)
    header = [_as_text(str(heading)) for heading in table]
    # Spreadsheets need the byte-order mark to show accents.
    encoding = "utf-8" if "".join(texts).isascii() else "utf-8-sig"
    with output_path(path) as temporary:
        table.to_csv(temporary, index=False, header=header, encoding=encoding)


def _results_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Returns all results but the draws, with the time in the first column and the results in the last ones."""
    stems = _stems(dataset)
    at_names = {}
    result_headings = []
    for stem in stems:
        for kind in (*SUMMARIES, *SERIES):
            if f"{stem}_{kind}" not in dataset.data_vars:
                continue
            result_headings.append(f"{stem}_{kind}")
            if kind in SUMMARIES:
                at_names[f"{stem}_{kind}"] = f"{stem}_at_{kind}"

    table = _rows(dataset[result_headings])
    if _has_targets(dataset, stems[0]):
        at_targets = dataset[list(at_names.values())]
        renamed = {at_name: heading for heading, at_name in at_names.items()}
        renamed |= {name: name.removeprefix("at_") for name in map(str, at_targets.coords)}
        target_rows = _rows(at_targets).rename(columns=renamed)
        # The flags stay whole numbers, although these rows have none.
        table = table.astype({heading: "Int8" for heading in result_headings if table[heading].dtype.kind == "i"})
        table = pd.concat([table.assign(place="data"), target_rows.assign(place="at")], ignore_index=True)

    headings = sorted(table, key=lambda heading: (heading in result_headings, heading != "time"))
    return table[headings]


def _stems(dataset: xr.Dataset) -> list[str]:
    """Returns the name of each variable, with which the names of its results start."""
    mean_names = [name for name in map(str, dataset.data_vars) if name.endswith("_mean")]
    candidates = [name.removesuffix("_mean") for name in mean_names]
    of_targets = {f"{stem}_at" for stem in candidates if _has_targets(dataset, stem)}
    return [stem for stem in candidates if stem not in of_targets]


def _has_targets(dataset: xr.Dataset, stem: str) -> bool:
    """Whether the variable `stem` has results at the places of `at`.

    Those have dimensions of their own, unlike the results of another variable whose name happens to end in `_at`.
    """
    at_targets = dataset.data_vars.get(f"{stem}_at_mean")
    return at_targets is not None and set(at_targets.dims) != set(dataset[f"{stem}_mean"].dims)


def _rows(results: xr.Dataset) -> pd.DataFrame:
    """Returns a row for each time and modelled place, of results that all lie on the input's places or all at `at`."""
    results = results.drop_vars([name for name in results.coords if is_mapping(results[name])])
    dims = dict.fromkeys(dim for result in results.data_vars.values() for dim in result.dims)
    frame = results.to_dataframe(dim_order=list(dims)).reset_index()
    mean_names = [name for name in map(str, results.data_vars) if name.endswith("_mean")]
    return frame[[*results.coords, *results.data_vars]].dropna(subset=mean_names, how="all")


def _as_text(cell: str) -> str:
    """Returns a label in a form that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


def read_attributes(path: Path) -> dict[str, object]:
    """Returns the global attributes of an earlier result, as plain Python values."""
    if not Path(path).is_file() and not is_zarr_store(Path(path)):
        raise InputError(f"There is no file {str(path)!r}; give a saved model, or an earlier posterior.nc.")
    try:
        attributes = _global_attributes(Path(path).absolute())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({first_line(error)}); give an earlier posterior.nc.") from error
    version = attributes.get(FORMAT_ATTRIBUTE)
    if version is None:
        raise InputError(f"{path} was not written by torchffbs; give a saved model, or an earlier posterior.nc.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format version {version}, not 1 to {FORMAT_VERSION}; upgrade torchffbs.")
    return attributes


def _global_attributes(path: Path) -> dict[str, object]:
    """Reads the global attributes of a Zarr store, in Zarr's format 3 or 2, or of a NetCDF file."""
    if (path / "zarr.json").is_file():
        metadata = json.loads((path / "zarr.json").read_bytes())
        return dict(metadata.get("attributes", {}))
    if path.is_dir():
        return dict(json.loads((path / ".zattrs").read_bytes()))
    with netCDF4.Dataset(path) as file:
        return {name: np.asarray(file.getncattr(name)).tolist() for name in file.ncattrs()}
