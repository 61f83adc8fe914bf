"""Results in a Zarr store, which many processes write a chunk at a time."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.files.notes import quiet
from torchffbs.files.output.result_coordinates import storable
from torchffbs.files.output.results import FORMAT_ATTRIBUTE, FORMAT_VERSION, QUANTILES, ResultLayout
from torchffbs.files.output.writing import for_storage

# Zarr's format 2 has text and consolidated metadata, and NetCDF's library and GDAL read it.
_ZARR_FORMAT: Final = 2


class Chunk(NamedTuple):
    """A block of the results.

    Attributes:
        region: Along their times, and along each axis of the input's cells.
        steps: The model's step at each of its times.
        columns: The model's column at each of its cells, or -1.
    """

    region: tuple[slice, ...]
    steps: np.ndarray
    columns: np.ndarray


def kinds_of_results(samples: int) -> dict[str, tuple[int, ...]]:
    """Returns each variable's kind, with the shape that it has before its times."""
    return dict.fromkeys(("mean", "sd", *QUANTILES), ()) | ({"samples": (samples,)} if samples else {})


def chunks_of(results: ResultLayout, length: int, side: int) -> np.ndarray:
    """Returns an array of the `Chunk`s of so many times and about ``side ** 2`` cells, with an axis for each."""
    steps, columns = results.row_steps(), results.columns.reshape(results.layout.space_shape)
    sizes = (length, *[side if columns.ndim > 1 else side**2] * columns.ndim)
    cuts = [
        [slice(first, first + size) for first in range(0, total, size)]
        for total, size in zip((len(steps), *columns.shape), sizes, strict=True)
    ]
    regions = itertools.product(*cuts)
    chunks = (Chunk(region, steps[region[0]], np.asarray(columns[region[1:]])) for region in regions)
    return np.fromiter(chunks, object).reshape([*map(len, cuts)])


@dataclass(frozen=True)
class Store:
    """A store that is being written. It has no format version until it is finished.

    Attributes:
        path: Its folder.
        names: Of the variables, by their kinds.
        axes: As ``ResultLayout.axis_names`` gives them.
    """

    path: Path
    names: dict[str, str]
    axes: list[str | None]

    @classmethod
    @quiet()
    def create(cls, path: Path, results: ResultLayout, chunk: Chunk, samples: int, dtype: np.dtype) -> "Store":
        """Replaces anything at ``path`` with the coordinates and empty variables, whose chunks are like the first."""
        import dask.array

        shape, axes = (len(results.row_steps()), *results.layout.space_shape), results.axis_names()
        names, variables = {}, dict[str, xr.Variable]()
        for kind, lead in kinds_of_results(samples).items():
            variables |= results.on_input(kind, dask.array.empty((*lead, *shape), dtype=dtype, chunks=-1))
            names[kind] = list(variables)[-1]
        dataset, encoding = for_storage(results.dataset(variables, {}))
        del dataset.attrs[FORMAT_ATTRIBUTE]
        sizes: dict = dict(zip(axes, (len(chunk.steps), *chunk.columns.shape), strict=True))
        for name in names.values():
            encoding[name] = {"chunks": [sizes.get(dim, 1) for dim in dataset[name].dims], "_FillValue": np.nan}
        how: dict = {"encoding": encoding, "zarr_format": _ZARR_FORMAT, "consolidated": False, "safe_chunks": False}
        dataset.to_zarr(path, mode="w", compute=False, **how)
        return cls(path, names, axes)

    def write(self, region: tuple[slice, ...], arrays: Mapping[str, np.ndarray]) -> None:
        """Writes one chunk of each kind. The arrays are as ``ResultLayout.on_input`` takes them."""
        import zarr

        where = dict(zip(self.axes, region, strict=True))
        for kind, values in arrays.items():
            array = zarr.open_array(self.path / self.names[kind], mode="r+", zarr_format=_ZARR_FORMAT)
            dims: Any = array.attrs["_ARRAY_DIMENSIONS"]
            variable = xr.Variable(["sample"] * (kind == "samples") + self.axes, values)
            variable = variable.isel({None: 0}, missing_dims="ignore").set_dims(dims)
            array[tuple(where.get(dim, slice(None)) for dim in dims)] = variable.values

    @quiet()
    def finish(self, attributes: Mapping[str, object]) -> None:
        """Adds the attributes and the format version."""
        import zarr

        stored = storable({**attributes, FORMAT_ATTRIBUTE: FORMAT_VERSION})
        group = zarr.open_group(self.path, mode="r+", zarr_format=_ZARR_FORMAT)
        group.attrs.update({name: np.asarray(value).tolist() for name, value in stored.items()})
        zarr.consolidate_metadata(self.path, zarr_format=_ZARR_FORMAT)
