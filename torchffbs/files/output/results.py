"""Puts results back on the input's own coordinates, as a CF ``Dataset``."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arrangement import Layout
from torchffbs.files.names import netcdf_name
from torchffbs.files.output.other_places import Targets
from torchffbs.files.validity import PACKING, RANGES, unpack

FORMAT_VERSION = 1
FORMAT_ATTRIBUTE = "torchffbs_format_version"
_DRAW = "/draw"  # No file can give a dimension this name.
_MEANINGS = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "samples": "joint posterior draws",
}
# These describe the input's storage, or name variables that the results do not have.
_STALE = {*PACKING, *RANGES, "actual_range", "bounds", "climatology", "coordinates", "formula_terms"}


@dataclass(frozen=True)
class ResultLayout:
    """The way back from ``(T, n)`` arrays.

    Attributes:
        layout: The input's axes.
        stamps: ``(T,)``, the time of each step.
        cells: The flat index, in ``layout.places``, of each column that is not a target.
        columns: The column of each input cell, or -1.
        targets: The places of ``at``.
        target_columns: The column of each of them.
    """

    layout: Layout
    stamps: np.ndarray
    cells: np.ndarray
    columns: np.ndarray
    targets: Targets | None
    target_columns: np.ndarray

    def to_dataset(
        self, mean: np.ndarray, sd: np.ndarray, samples: np.ndarray | None, attributes: Mapping[str, object]
    ) -> xr.Dataset:
        """Returns the results with their coordinates and attributes."""
        variables = self.variables("mean", mean) | self.variables("sd", sd)
        if samples is not None and len(samples):
            variables |= self.variables("samples", samples)
        history = [
            str(self.layout.data.attrs.get("history", "")),
            f"torchffbs: smoothed {self.layout.data.name}",
        ]
        header = {"Conventions": "CF-1.11", "history": "\n".join(filter(None, history))}
        return xr.Dataset(
            variables, self._coords(), _storable({**header, **attributes, FORMAT_ATTRIBUTE: FORMAT_VERSION})
        )

    def variables(self, kind: str, array: np.ndarray) -> dict[str, xr.Variable]:
        """Returns the ``mean``, ``sd`` or ``samples`` on the input's cells, and at any targets."""
        layout, data, array = self.layout, self.layout.data, np.asarray(array)
        lead = ("sample",) if kind == "samples" else ()
        unnamed = (_DRAW,) * len(lead)
        shape = (len(self.stamps), max(len(self.cells), self.target_columns.max(initial=-1) + 1))
        if array.shape[len(lead) :] != shape:
            raise InputError(f"The {kind} array has shape {array.shape}; its last axes must be {shape}.")
        steps = np.concatenate([layout.timeline.index, np.arange(layout.timeline.num_steps, len(self.stamps))])
        time = self._time_dims()

        def spread(columns: np.ndarray, sizes: Mapping[Hashable, int]) -> xr.Variable:
            values = array.take(steps, axis=-2).take(columns, axis=-1)
            values = values.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
            values[..., columns < 0] = np.nan
            extent = (*values.shape[: len(lead) + len(time)], *sizes.values())
            return xr.Variable((*unnamed, *time, *sizes), values.reshape(extent))

        order = (*unnamed, *(dim for dim in time if dim not in data.dims), *data.dims)
        found = {kind: spread(self.columns, {dim: data.sizes[dim] for dim in layout.space_dims}).set_dims(order)}
        if self.targets:
            sizes: dict[Hashable, int] = dict(zip(self.targets.dims, self.targets.x.shape, strict=True))
            found[f"at_{kind}"] = spread(self.target_columns, sizes)
        return {
            netcdf_name(f"{data.name}_{suffix}"): xr.Variable(
                [*lead, *map(_result_name, variable.dims[len(lead) :])], variable.data, self._attributes(kind)
            )
            for suffix, variable in found.items()
        }

    def _time_dims(self) -> tuple[Hashable, ...]:
        """A single time becomes a dimension when a forecast adds to it."""
        return self.layout.time_dims or ((self.layout.axes.time,) if len(self.stamps) > 1 else ())

    def _attributes(self, kind: str) -> dict[str, object]:
        data = self.layout.data
        attributes: dict[str, object] = {"long_name": f"{_MEANINGS[kind]} of {data.attrs.get('long_name', data.name)}"}
        attributes["units"] = data.attrs.get("units")
        if "standard_name" in data.attrs and " " not in data.attrs["standard_name"]:
            attributes["standard_name"] = data.attrs["standard_name"] + (" standard_error" if kind == "sd" else "")
        mapping = data.attrs.get("grid_mapping", data.encoding.get("grid_mapping"))
        return _storable(attributes | {"grid_mapping": mapping if mapping in data.coords else None})

    def _coords(self) -> dict[str, xr.Variable]:
        layout, axes = self.layout, self.layout.axes
        future = self.stamps[layout.timeline.num_steps :]
        coords = {}
        for name, coordinate in layout.data.coords.items():
            if coordinate.dims == (name,) and coordinate.to_index().nlevels > 1:
                continue  # NetCDF cannot hold a stacked index; its levels are coordinates too.
            coordinate = unpack(coordinate)
            dims, values, attributes = coordinate.dims, coordinate.values, dict(coordinate.attrs)
            if name == axes.time:
                if len(future):
                    dims, values = self._time_dims(), np.concatenate([values.ravel(), future])
                if values.dtype.kind in "MO":
                    attributes = {"standard_name": "time", **attributes, "units": None, "calendar": None}
            elif len(future) and set(dims) & set(layout.time_dims):
                if name not in (axes.x, axes.y):
                    continue
                fixed = coordinate.isel({layout.time_dims[0]: 0})
                dims, values = fixed.dims, fixed.values
            if (
                axes.spherical
                and name in (axes.x, axes.y)
                and not str(attributes.get("standard_name")).startswith("grid")
            ):
                role, direction = ("longitude", "east") if name == axes.x else ("latitude", "north")
                if not str(attributes.get("units")).lower().endswith(("west", "south")):
                    attributes |= {"standard_name": role, "units": f"degrees_{direction}"}
            if values.dtype.kind == "S":
                values = np.char.decode(values, "utf-8", "replace")
            kept = {key: value for key, value in attributes.items() if key not in _STALE and key[:1] != "_"}
            coords[name] = xr.Variable(dims, values, _storable(kept))
        coords.update(self.targets.coords.items() if self.targets else ())
        return {
            _result_name(name): xr.Variable([_result_name(dim) for dim in value.dims], value.values, value.attrs)
            for name, value in coords.items()
        }


def _result_name(name: Hashable) -> str:
    """The name ``sample`` is kept for the draws."""
    return "input_sample" if name == "sample" else netcdf_name(name)


def _storable(attributes: Mapping[str, object]) -> dict[str, object]:
    """Converts attributes to what NetCDF can hold, as it reads them back."""
    stored: dict[str, object] = {}
    for key, value in attributes.items():
        if value is None:
            continue
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and array.ndim <= 1 and array.size:
            array = array.astype(np.int8) if array.dtype.kind == "b" else array
            stored[netcdf_name(key)] = array.ravel()[0] if array.size == 1 else array
        else:
            stored[netcdf_name(key)] = json.dumps(value, default=str) if isinstance(value, dict | list) else str(value)
    return stored
