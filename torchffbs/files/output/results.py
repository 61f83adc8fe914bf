"""Puts results back on the input's own coordinates, as a CF `Dataset`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.names import netcdf_name
from torchffbs.files.coordinates.projection import mapping_name
from torchffbs.files.options import listing
from torchffbs.files.output.added_times import ResultTimes
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.result_coordinates import input_coordinates, station_coordinate, storable

FORMAT_VERSION = 3
FORMAT_ATTRIBUTE = "torchffbs_format_version"
TITLE_ENDING = ", with its gaps filled"  # after the variables' names, which a loaded model takes from the title
QUANTILES = ("median", "lower", "upper")
SUMMARIES = ("mean", "sd", *QUANTILES, "normal")  # what the posterior gives at any place, but the draws
SERIES = ("filled", "is_filled")  # the measurements with their gaps filled, which the places of `at` do not have
SERIES_BYTES = 9  # the most that those take for an entry
_DRAW_DIM = "/draw"  # No file can give a dimension this name.
_LONG_NAMES = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "samples": "joint posterior draws",
    "median": "median of a new measurement",
    "lower": "5% quantile of a new measurement",
    "upper": "95% quantile of a new measurement",
    "normal": "normal, without the passing fields,",
    "filled": "measurements, with the median in their gaps,",
    "is_filled": "flag for the filled gaps",
}
_FLAG_TYPE = np.dtype(np.int8)
_FLAG_ATTRIBUTES = {
    "standard_name": "status_flag",
    "flag_values": np.array([0, 1], _FLAG_TYPE),
    "flag_meanings": "as_given estimated",
}


@dataclass(frozen=True)
class ResultLayout:
    """How the model's `(T, n)` arrays go back onto the input's coordinates, and onto the places of `at`.

    A result's *kind* is `mean`, `sd`, `samples`, `normal`, or one of `QUANTILES` or `SERIES`.

    Attributes:
        arrangement: The input's axes, steps and places.
        stamps: `(T,)`, the time of each step.
        cells: The flat index, in `arrangement.places`, of each column that is not a target.
        columns: The column of each input cell, or -1.
        targets: The places of `at`.
        target_columns: The column of each of those places.
        in_time_order: Whether the results' times must be sorted and distinct, as a file's must.
        with_skipped: Whether the results also have the steps that the input skips.
    """

    arrangement: Arrangement
    stamps: np.ndarray
    cells: np.ndarray
    columns: np.ndarray
    targets: Targets | None
    target_columns: np.ndarray
    in_time_order: bool = False
    with_skipped: bool = False

    def to_dataset(
        self,
        mean: np.ndarray,
        sd: np.ndarray,
        samples: np.ndarray | None,
        attributes: Mapping[str, object],
        quantiles: Mapping[str, np.ndarray] | None = None,
        normal: np.ndarray | None = None,
    ) -> xr.Dataset:
        """Returns `(T, n)` results and `(S, T, n)` draws with their coordinates and attributes."""
        arrays = {"mean": mean, "sd": sd}
        if quantiles is not None:
            if set(quantiles) != set(QUANTILES):
                raise InputError(f"quantiles has {listing(quantiles)}; give {listing(QUANTILES)}.")
            arrays |= quantiles
        if normal is not None:
            arrays["normal"] = normal
        if samples is not None:
            arrays["samples"] = samples
        return results_dataset([VariableResults(self, arrays)], attributes)

    def dataset(self, variables: Mapping[str, xr.Variable], attributes: Mapping[str, object]) -> xr.Dataset:
        """Adds the coordinates and the global attributes to variables that `variables` or `on_input` made."""
        return joint_dataset([self], variables, attributes)

    def variables(self, kind: str, array: np.ndarray) -> dict[str, xr.Variable]:
        """Returns a `(T, n)` result, or `(S, T, n)` draws, by name: on the input's cells, and at any targets."""
        array = np.asarray(array)
        num_columns = max(len(self.cells), int(self.target_columns.max(initial=-1)) + 1)
        shape = (len(self.stamps), num_columns)
        shape_without_draws = array.shape[1:] if kind == "samples" else array.shape
        if shape_without_draws != shape:
            raise InputError(f"The {kind} array has shape {array.shape}; its last axes must be {shape}.")

        steps = self.row_steps()
        input_columns = self.columns.reshape(self.arrangement.space_shape)
        variables = self.on_input(kind, spread(array, steps, input_columns))
        if self.targets and kind not in SERIES:
            variables |= self.at_targets(kind, array)
        return variables

    def at_targets(self, kind: str, array: np.ndarray) -> dict[str, xr.Variable]:
        """Returns the targets' columns of a `(T, n)` result, or of `(S, T, n)` draws, as a named variable."""
        assert self.targets is not None
        target_columns = self.target_columns.reshape(self.targets.x.shape)
        variable = self._variable(kind, spread(array, self.row_steps(), target_columns), self.targets.dims)
        return self._named(kind, variable, at_targets=True)

    def on_input(self, kind: str, values: Any) -> dict[str, xr.Variable]:
        """Returns a NumPy or Dask array as a named variable, whose dimensions are in the input's order.

        The axes of `values` are any draws, then the results' times, then the input's cells.
        """
        input_dims = self.arrangement.data.dims
        variable = self._variable(kind, values, self.arrangement.space_dims)
        new_dims = [dim for dim in variable.dims if dim not in input_dims]
        return self._named(kind, variable.set_dims((*new_dims, *input_dims)), at_targets=False)

    def axis_names(self) -> list[str | None]:
        """Returns the results' name of the time axis, or None without one, and then those of the cells' axes."""
        time_dims = self._time_dims()
        time_name = _result_name(time_dims[0]) if time_dims else None
        space_names = [_result_name(dim) for dim in self.arrangement.space_dims]
        return [time_name, *space_names]

    def row_steps(self) -> np.ndarray:
        """Returns the model's step at each of the results' times."""
        return self._times().steps

    def _times(self) -> ResultTimes:
        """Returns which of the input's times the results have, and which they add."""
        return ResultTimes.of(self.arrangement.timeline, self._rows(), self.stamps, self.with_skipped)

    def _variable(self, kind: str, values: Any, space_dims: Sequence[Hashable]) -> xr.Variable:
        """Names the axes of an array, and drops that of time if the results have none."""
        draw_dims = (_DRAW_DIM,) if kind == "samples" else ()
        time_dims = self._time_dims()
        if not time_dims:
            values = values.squeeze(len(draw_dims))
        return xr.Variable((*draw_dims, *time_dims, *space_dims), values)

    def _named(self, kind: str, variable: xr.Variable, at_targets: bool) -> dict[str, xr.Variable]:
        """Gives a variable the name, the names of dimensions and the attributes that it has in the results."""
        suffix = f"at_{kind}" if at_targets else kind
        name = netcdf_name(f"{self.arrangement.data.name}_{suffix}")
        dims = ["sample" if dim == _DRAW_DIM else _result_name(dim) for dim in variable.dims]
        return {name: xr.Variable(dims, variable.data, self._attributes(kind, at_targets))}

    def _time_dims(self) -> tuple[Hashable, ...]:
        """Returns the results' dimension of time, if any. A single time becomes one when a forecast adds to it."""
        if self.arrangement.time_dims:
            return self.arrangement.time_dims
        return (self.arrangement.axes.time,) if len(self.stamps) > 1 else ()

    def _attributes(self, kind: str, at_targets: bool) -> dict[str, object]:
        """Returns the CF attributes of one variable of the results."""
        data = self.arrangement.data
        input_long_name = data.attrs.get("long_name", data.name)
        attributes: dict[str, object] = {
            "long_name": f"{_LONG_NAMES[kind]} of {input_long_name}",
            "units": data.attrs.get("units"),
        }
        standard_name = data.attrs.get("standard_name", "")
        if re.fullmatch(r"\w+", str(standard_name)):
            modifier = " standard_error" if kind == "sd" else ""
            attributes["standard_name"] = standard_name + modifier
        if kind == "filled":
            attributes["ancillary_variables"] = netcdf_name(f"{data.name}_is_filled")
        if kind == "is_filled":
            attributes |= {"units": None, **_FLAG_ATTRIBUTES}
        mapping = self.targets.mapping if self.targets and at_targets else mapping_name(data)
        attributes["grid_mapping"] = mapping and netcdf_name(mapping)
        return storable(attributes)

    def _rows(self) -> np.ndarray:
        """Returns the positions, along the input's time axis, of the times that the results have."""
        timeline = self.arrangement.timeline
        stamps = timeline.stamps
        if not (self.in_time_order or self.with_skipped):
            return np.arange(len(stamps))
        # Falling times are in order too, unless a forecast must follow them or all steps are wanted.
        are_falling = np.all(stamps[1:] < stamps[:-1])
        has_forecast = len(self.stamps) != timeline.num_steps
        if are_falling and not (has_forecast or self.with_skipped):
            return np.arange(len(stamps))
        _, first_rows = np.unique(stamps, return_index=True)
        return first_rows

    def _coords(self) -> dict[str, xr.Variable]:
        """Returns the coordinates of the input and of any targets, under their names in the results."""
        coords = input_coordinates(self.arrangement, self._times(), self._time_dims())
        station_names = station_coordinate(self.arrangement) if self._is_series() else None
        if station_names:
            coords[station_names].attrs["cf_role"] = "timeseries_id"
        if self.targets:
            coords.update(self.targets.coords.items())

        renamed = {}
        for name, coordinate in coords.items():
            dims = [_result_name(dim) for dim in coordinate.dims]
            renamed[_result_name(name)] = xr.Variable(dims, coordinate.values, coordinate.attrs)
        return renamed

    def _is_series(self) -> bool:
        """Whether the input declared a sampling geometry. The results of any of them are a series at each place."""
        feature_type = str(self.arrangement.data.attrs.get("featureType", "")).lower()
        is_declared = feature_type.startswith(("point", "timeseries", "traj", "profile"))
        return is_declared and len(self.arrangement.space_dims) < 2


class VariableResults(NamedTuple):
    """The results for one variable.

    Attributes:
        layout: Puts them on the input's coordinates, under the variable's name.
        arrays: `(T, n)` arrays by their kinds, and perhaps `(S, T, n)` draws as `samples`.
    """

    layout: ResultLayout
    arrays: Mapping[str, np.ndarray]

    def summaries(self) -> "VariableResults":
        """Returns the results without any draws."""
        arrays = {kind: self.arrays[kind] for kind in (*SUMMARIES, *SERIES) if kind in self.arrays}
        return VariableResults(self.layout, arrays)


def results_dataset(results: Sequence[VariableResults], attributes: Mapping[str, object]) -> xr.Dataset:
    """Returns the results of variables that share their steps and places, one variable after another."""
    variables: dict[str, xr.Variable] = {}
    for result in results:
        for kind, array in result.summaries().arrays.items():
            variables |= result.layout.variables(kind, array)
        draws = result.arrays.get("samples")
        if draws is not None and len(draws):
            variables |= result.layout.variables("samples", draws)
    return joint_dataset([result.layout for result in results], variables, attributes)


def joint_dataset(
    layouts: Sequence[ResultLayout], variables: Mapping[str, xr.Variable], attributes: Mapping[str, object]
) -> xr.Dataset:
    """Adds the coordinates of all layouts, and the global attributes, to the variables that those layouts made."""
    inputs = [layout.arrangement.data for layout in layouts]
    names = "+".join(str(data.name) for data in inputs)
    header = {"Conventions": "CF-1.11", "history": _history(inputs, names), "title": f"{names}{TITLE_ENDING}"}
    if any(layout._is_series() for layout in layouts):
        header["featureType"] = "timeSeries"
    global_attributes = storable({**header, **attributes, FORMAT_ATTRIBUTE: FORMAT_VERSION})
    return xr.Dataset(variables, _joint_coords(layouts), global_attributes)


def _history(inputs: Sequence[xr.DataArray], names: str) -> str:
    """Returns each distinct history of the inputs, and then a line for the smoothing of the variables `names`."""
    earlier = dict.fromkeys(str(data.attrs.get("history", "")) for data in inputs)
    entries = [history for history in earlier if history]
    return "\n".join([*entries, f"torchffbs: smoothed {names}"])


def _joint_coords(layouts: Sequence[ResultLayout]) -> dict[str, xr.Variable]:
    """Returns the coordinates of all layouts. A single value on which they differ, such as a height, is left out."""
    coords: dict[str, xr.Variable] = {}
    disputed = set()
    for layout in layouts:
        for name, coordinate in layout._coords().items():
            first = coords.setdefault(name, coordinate)
            if first.ndim == 0 and not first.equals(coordinate):
                disputed.add(name)
    return {name: coordinate for name, coordinate in coords.items() if name not in disputed}


def type_of_result(kind: str, layout: ResultLayout, dtype: np.dtype) -> np.dtype:
    """Returns the type of one kind of results that are computed in `dtype`."""
    if kind == "filled":
        return type_of_filled(layout.arrangement.data.dtype, dtype)
    return _FLAG_TYPE if kind == "is_filled" else dtype


def type_of_filled(input_type: np.dtype, dtype: np.dtype) -> np.dtype:
    """Returns a type that holds both the input's measurements and medians in `dtype`, without losing digits."""
    return dtype if input_type == np.float32 else np.dtype(np.float64)


def blank(dtype: np.dtype) -> float:
    """Returns what a masked cell holds in a result of some type: NaN, or 0 in a flag."""
    return 0 if dtype == _FLAG_TYPE else np.nan


def spread(array: np.ndarray, steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Returns some steps of a `(..., T, n)` array, at columns of any shape; `blank` where the column is -1."""
    flat_columns = columns.ravel()
    dtype = array.dtype if array.dtype in (np.float32, _FLAG_TYPE) else np.dtype(np.float64)
    values = array.take(steps, axis=-2).take(flat_columns, axis=-1)
    values = values.astype(dtype, copy=False)
    values[..., flat_columns < 0] = blank(dtype)
    return values.reshape(*values.shape[:-1], *columns.shape)


def _result_name(name: Hashable) -> str:
    """Returns the results' name for a dimension or coordinate of the input. `sample` is kept for the draws."""
    return "input_sample" if name == "sample" else netcdf_name(name)
