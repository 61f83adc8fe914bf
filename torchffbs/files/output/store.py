"""Results in a Zarr store, which many processes write a chunk at a time."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.files.notes import quiet
from torchffbs.files.output.result_coordinates import storable
from torchffbs.files.output.results import (
    FORMAT_ATTRIBUTE,
    FORMAT_VERSION,
    SERIES,
    SUMMARIES,
    ResultLayout,
    joint_dataset,
    type_of_result,
)
from torchffbs.files.output.writing import for_storage

# Zarr's format 2 has text and consolidated metadata, and NetCDF's library and GDAL read it.
_ZARR_FORMAT: Final = 2


class Chunk(NamedTuple):
    """A block of the results.

    Attributes:
        region: Where it lies along the results' times, and along each axis of the input's cells.
        steps: The model's step at each of its times.
        columns: The model's column at each of its cells, or -1.
    """

    region: tuple[slice, ...]
    steps: np.ndarray
    columns: np.ndarray


def kinds_of_results(samples: int) -> dict[str, tuple[int, ...]]:
    """Returns the kind of each variable in the results, with the shape that it has before its times."""
    leading_shapes: dict[str, tuple[int, ...]] = dict.fromkeys((*SUMMARIES, *SERIES), ())
    if samples:
        leading_shapes["samples"] = (samples,)
    return leading_shapes


def chunks_of(results: ResultLayout, length: int, side: int) -> np.ndarray:
    """Cuts the results into `Chunk`s of `length` times and about `side ** 2` cells.

    Returns:
        An array of the chunks, with an axis for time and one for each axis of the input's cells.
    """
    steps = results.row_steps()
    columns = results.columns.reshape(results.arrangement.space_shape)
    cells_per_axis = side if columns.ndim > 1 else side**2
    slices_by_axis = [_slices(len(steps), length)]
    slices_by_axis += [_slices(size, cells_per_axis) for size in columns.shape]

    chunks = []
    for region in itertools.product(*slices_by_axis):
        times = region[0]
        cells = region[1:]
        chunks.append(Chunk(region, steps=steps[times], columns=np.asarray(columns[cells])))
    shape = [len(slices) for slices in slices_by_axis]
    # np.array would take each chunk for a row of three.
    return np.fromiter(chunks, object).reshape(shape)


def _slices(total: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, total, size)]


@dataclass(frozen=True)
class Store:
    """A Zarr store of results that is being written. It has no format version until it is finished.

    Attributes:
        path: The store's folder.
        names: For each variable, the names of its results by their kinds.
        axes: The name of the time axis, or None without one, and then those of the cells' axes.
    """

    path: Path
    names: list[dict[str, str]]
    axes: list[str | None]

    @classmethod
    @quiet()
    def create(
        cls,
        path: Path,
        layouts: Sequence[ResultLayout],
        chunk: Chunk,
        samples: int,
        dtype: np.dtype,
        at_targets: Mapping[str, xr.Variable] | None = None,
    ) -> "Store":
        """Replaces anything at `path` with the coordinates, and with empty variables chunked in `chunk`'s shape.

        This chunk, and all that are written later, have their axes in the order of the first layout. The results
        `at_targets` are written at once.
        """
        import dask.array

        names = []
        variables: dict[str, xr.Variable] = {}
        for layout in layouts:
            shape = (len(layout.row_steps()), *layout.arrangement.space_shape)
            names_by_kind = {}
            for kind, leading_shape in kinds_of_results(samples).items():
                own_type = type_of_result(kind, layout, dtype)
                empty = dask.array.empty((*leading_shape, *shape), dtype=own_type, chunks=-1)
                variables |= layout.on_input(kind, empty)
                names_by_kind[kind] = list(variables)[-1]
            names.append(names_by_kind)
        dataset, encoding = for_storage(joint_dataset(layouts, {**variables, **(at_targets or {})}, {}))
        del dataset.attrs[FORMAT_ATTRIBUTE]

        axes = layouts[0].axis_names()
        chunk_shape = (len(chunk.steps), *chunk.columns.shape)
        chunk_sizes: dict = dict(zip(axes, chunk_shape, strict=True))
        for name in variables:
            sizes = [chunk_sizes.get(dim, 1) for dim in dataset[name].dims]
            # A flag has no code for a gap, and is 0 where nothing is written.
            fill_value = np.nan if dataset[name].dtype.kind == "f" else None
            encoding[name] = {"chunks": sizes, "_FillValue": fill_value}
        dataset.to_zarr(
            path,
            mode="w",
            compute=False,
            encoding=encoding,
            zarr_format=_ZARR_FORMAT,
            consolidated=False,
            safe_chunks=False,
        )
        return cls(path, names, axes)

    def write(self, region: tuple[slice, ...], arrays: Sequence[Mapping[str, np.ndarray]]) -> None:
        """Writes one chunk of each variable's results, which are given by their kinds.

        The axes of an array are any draws, then the times, then the input's cells.
        """
        for names, arrays_by_kind in zip(self.names, arrays, strict=True):
            for kind, values in arrays_by_kind.items():
                dims = ["sample", *self.axes] if kind == "samples" else self.axes
                self._write_array(names[kind], region, xr.Variable(dims, values))

    def _write_array(self, name: str, region: tuple[slice, ...], chunk: xr.Variable) -> None:
        """Writes one chunk of the stored array `name`, whose dimensions may be in another order."""
        import zarr

        stored = zarr.open_array(self.path / name, mode="r+", zarr_format=_ZARR_FORMAT)
        stored_dims: Any = stored.attrs["_ARRAY_DIMENSIONS"]
        slices_by_dim = dict(zip(self.axes, region, strict=True))
        index = tuple(slices_by_dim.get(dim, slice(None)) for dim in stored_dims)
        # Results without a time axis come with one of length 1, named None.
        chunk = chunk.isel({None: 0}, missing_dims="ignore")
        stored[index] = chunk.set_dims(stored_dims).values

    @quiet()
    def finish(self, attributes: Mapping[str, object]) -> None:
        """Adds the global attributes, and the format version that marks the store as complete."""
        import zarr

        stored = storable({**attributes, FORMAT_ATTRIBUTE: FORMAT_VERSION})
        group = zarr.open_group(self.path, mode="r+", zarr_format=_ZARR_FORMAT)
        group.attrs.update({name: np.asarray(value).tolist() for name, value in stored.items()})
        zarr.consolidate_metadata(self.path, zarr_format=_ZARR_FORMAT)
