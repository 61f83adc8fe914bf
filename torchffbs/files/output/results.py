"""Puts results back on the input's own coordinates, as a CF ``Dataset``."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.names import netcdf_name
from torchffbs.files.coordinates.projection import mapping_name
from torchffbs.files.options import listing
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.result_coordinates import input_coordinates, station_label, storable

FORMAT_VERSION = 2
FORMAT_ATTRIBUTE = "torchffbs_format_version"
QUANTILES = ("median", "lower", "upper")
_DRAW = "/draw"  # No file can give a dimension this name.
_MEANINGS = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "samples": "joint posterior draws",
    "median": "median of a new measurement",
    "lower": "5% quantile of a new measurement",
    "upper": "95% quantile of a new measurement",
}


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
        in_time_order: Whether the results' times must be sorted and distinct, as a file's must.
    """

    layout: Arrangement
    stamps: np.ndarray
    cells: np.ndarray
    columns: np.ndarray
    targets: Targets | None
    target_columns: np.ndarray
    in_time_order: bool = False

    def to_dataset(
        self,
        mean: np.ndarray,
        sd: np.ndarray,
        samples: np.ndarray | None,
        attributes: Mapping[str, object],
        quantiles: Mapping[str, np.ndarray] | None = None,
    ) -> xr.Dataset:
        """Returns the results with their coordinates and attributes."""
        variables = self.variables("mean", mean) | self.variables("sd", sd)
        if quantiles is not None:
            if set(quantiles) != set(QUANTILES):
                raise InputError(f"quantiles has {listing(quantiles)}; give {listing(QUANTILES)}.")
            for kind in QUANTILES:
                variables |= self.variables(kind, quantiles[kind])
        if samples is not None and len(samples):
            variables |= self.variables("samples", samples)
        return self.dataset(variables, attributes)

    def dataset(self, variables: Mapping[str, xr.Variable], attributes: Mapping[str, object]) -> xr.Dataset:
        """Returns what ``variables`` or ``on_input`` gave, with the coordinates and the attributes."""
        history = [
            str(self.layout.data.attrs.get("history", "")),
            f"torchffbs: smoothed {self.layout.data.name}",
        ]
        header = {"Conventions": "CF-1.11", "history": "\n".join(filter(None, history))}
        header["title"] = f"{self.layout.data.name}, with its gaps filled"
        if self._is_series():
            header["featureType"] = "timeSeries"
        return xr.Dataset(
            variables, self._coords(), storable({**header, **attributes, FORMAT_ATTRIBUTE: FORMAT_VERSION})
        )

    def variables(self, kind: str, array: np.ndarray) -> dict[str, xr.Variable]:
        """Returns the ``mean``, ``sd``, ``samples`` or a quantile on the input's cells, and at any targets."""
        array, steps = np.asarray(array), self.row_steps()
        shape = (len(self.stamps), max(len(self.cells), self.target_columns.max(initial=-1) + 1))
        if array.shape[kind == "samples" :] != shape:
            raise InputError(f"The {kind} array has shape {array.shape}; its last axes must be {shape}.")
        found = self.on_input(kind, spread(array, steps, self.columns.reshape(self.layout.space_shape)))
        if self.targets:
            values = spread(array, steps, self.target_columns.reshape(self.targets.x.shape))
            found |= self._named(kind, f"at_{kind}", self._variable(kind, values, self.targets.dims))
        return found

    def on_input(self, kind: str, values: Any) -> dict[str, xr.Variable]:
        """Names an array of NumPy or Dask, on any draws, the results' times and the input's cells, in that order."""
        data, variable = self.layout.data, self._variable(kind, values, self.layout.space_dims)
        added = [dim for dim in variable.dims if dim not in data.dims]
        return self._named(kind, kind, variable.set_dims((*added, *data.dims)))

    def axis_names(self) -> list[str | None]:
        """Returns the results' names of the time axis, if they have one, and of the cells' axes."""
        time = self._time_dims()
        return [_result_name(time[0]) if time else None, *map(_result_name, self.layout.space_dims)]

    def row_steps(self) -> np.ndarray:
        """Returns the model's step at each of the results' times."""
        timeline = self.layout.timeline
        return np.concatenate([timeline.index[self._rows()], np.arange(timeline.num_steps, len(self.stamps))])

    def _variable(self, kind: str, values: Any, space_dims: Sequence[Hashable]) -> xr.Variable:
        lead, time = (_DRAW,) * (kind == "samples"), self._time_dims()
        return xr.Variable((*lead, *time, *space_dims), values if time else values.squeeze(len(lead)))

    def _named(self, kind: str, suffix: str, variable: xr.Variable) -> dict[str, xr.Variable]:
        dims = ["sample" if dim == _DRAW else _result_name(dim) for dim in variable.dims]
        name = netcdf_name(f"{self.layout.data.name}_{suffix}")
        return {name: xr.Variable(dims, variable.data, self._attributes(kind, suffix != kind))}

    def _time_dims(self) -> tuple[Hashable, ...]:
        """A single time becomes a dimension when a forecast adds to it."""
        return self.layout.time_dims or ((self.layout.axes.time,) if len(self.stamps) > 1 else ())

    def _attributes(self, kind: str, at_targets: bool) -> dict[str, object]:
        data = self.layout.data
        attributes: dict[str, object] = {"long_name": f"{_MEANINGS[kind]} of {data.attrs.get('long_name', data.name)}"}
        attributes["units"] = data.attrs.get("units")
        if re.fullmatch(r"\w+", str(data.attrs.get("standard_name", ""))):
            attributes["standard_name"] = data.attrs["standard_name"] + (" standard_error" if kind == "sd" else "")
        mapping = self.targets.mapping if self.targets and at_targets else mapping_name(data)
        return storable(attributes | {"grid_mapping": mapping and netcdf_name(mapping)})

    def _rows(self) -> np.ndarray:
        """Returns the input's times that the results have, by position."""
        stamps = self.layout.timeline.stamps
        if not self.in_time_order or (
            np.all(stamps[1:] < stamps[:-1]) and len(self.stamps) == self.layout.timeline.num_steps
        ):
            return np.arange(len(stamps))
        return np.unique(stamps, return_index=True)[1]

    def _coords(self) -> dict[str, xr.Variable]:
        future = self.stamps[self.layout.timeline.num_steps :]
        coords = input_coordinates(self.layout, self._rows(), future, self._time_dims())
        if self._is_series() and (label := station_label(self.layout)):
            coords[label].attrs["cf_role"] = "timeseries_id"
        coords.update(self.targets.coords.items() if self.targets else ())
        return {
            _result_name(name): xr.Variable([_result_name(dim) for dim in value.dims], value.values, value.attrs)
            for name, value in coords.items()
        }

    def _is_series(self) -> bool:
        """Whether the input declared a sampling geometry. The results of any of them are a series at each place."""
        declared = str(self.layout.data.attrs.get("featureType", "")).lower()
        return declared.startswith(("point", "timeseries", "traj", "profile")) and len(self.layout.space_dims) < 2


def spread(array: np.ndarray, steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Returns these steps of a ``(..., T, n)`` array, at columns of any shape; NaN where the column is -1."""
    values = array.take(steps, axis=-2).take(columns.ravel(), axis=-1)
    values = values.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    values[..., columns.ravel() < 0] = np.nan
    return values.reshape(*values.shape[:-1], *columns.shape)


def _result_name(name: Hashable) -> str:
    """The name ``sample`` is kept for the draws."""
    return "input_sample" if name == "sample" else netcdf_name(name)
