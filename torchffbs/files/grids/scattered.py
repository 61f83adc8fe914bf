"""Reads arrays whose places differ from time to time, by turning each observation into a row of a table."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import coordinate_values, require_room
from torchffbs.files.coordinates.axes import EDGE, Axes, choose_level, find_axes, require_single_level
from torchffbs.files.coordinates.names import matches, role_score
from torchffbs.files.coordinates.places import as_written
from torchffbs.files.coordinates.projection import are_true_degrees, mapping_name
from torchffbs.files.grids.joining import distinct_notes
from torchffbs.files.grids.sampling import known_times
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import COVARIATE, Source
from torchffbs.files.tables.cells import as_text
from torchffbs.files.tables.long_form import EXPLANATORY_PREFIX, tabulate
from torchffbs.files.values.flags import flag_coordinates, mask_clause
from torchffbs.files.values.labels import read_labels
from torchffbs.files.values.validity import load_values, loaded_attributes, read_numbers


def read_scattered(sources: list[Source], files: list[str]) -> Source:
    """Returns the observations of all the sources as one `(time, location)` array, as if a table had held them."""
    first = sources[0]
    data = first.data
    axes = find_axes(data, first.options)
    tally = Counter[str]()
    frames = [_as_rows(source, tally) for source in sources]
    for source, frame, file in zip(sources, frames, files, strict=True):
        if source.data.attrs.get("units") != data.attrs.get("units") or set(frame) != set(frames[0]):
            raise InputError(f"{file} and {files[0]} differ in their variables or units; give files of one product.")
    frame = pd.concat(frames, keys=files)

    x, y = axes.x, axes.y
    if axes.spherical and not are_true_degrees(x, y):
        # The reader of tables knows degrees by their headings alone.
        x, y = "lon", "lat"
        frame = frame.drop(columns=[x, y], errors="ignore").rename(columns={axes.x: x, axes.y: y})

    (table,) = tabulate(
        frame,
        [_table_options(first, frame, replace(axes, x=x, y=y))],
        notes=distinct_notes(sources) + counted(tally),
        layers=[str(name) for name, coordinate in data.coords.items() if _is_vertical(coordinate)],
        labels=[str(name) for name, coordinate in data.coords.items() if _names_stations(coordinate)],
        attributes=loaded_attributes(data),
    )

    result = table.data.rename(data.name).assign_attrs(loaded_attributes(data))
    if not axes.spherical:
        described = {name: result[name].assign_attrs(data[name].attrs).variable for name in (x, y)}
        result = result.assign_coords(described)
    if mapping := mapping_name(data):
        result = result.assign_coords({mapping: data[mapping].variable})
    return replace(table, data=result)


def _is_vertical(coordinate: xr.DataArray) -> bool:
    """Whether CF's attributes mark a coordinate as a height or a depth."""
    return "positive" in coordinate.attrs or coordinate.attrs.get("axis") == "Z"


def _names_stations(coordinate: xr.DataArray) -> bool:
    """Whether CF's attributes mark a coordinate as the names of stations."""
    return str(coordinate.attrs.get("cf_role")) == "timeseries_id"


def _table_options(source: Source, frame: pd.DataFrame, axes: Axes) -> ReadOptions:
    """Returns the options by which to read a source's rows, with each key naming a column of `frame`."""
    # The rows have passed keep= already, and so much of select= as concerns dimensions.
    selections = [f"{name}:{value}" for name, value in source.options.selection().items() if matches(name, frame)]
    covariates = [EXPLANATORY_PREFIX + name for name in source.covariates]
    companions: dict = {key: _heading(source, key) for key in source.companions() if not key.startswith(COVARIATE)}
    if source.sensor is not None and source.options.sensor is not None:
        companions["sensor"] = source.options.sensor  # It may name an instrument too.
    return replace(
        source.options,
        variable=str(source.data.name),
        x=axes.x,
        y=axes.y,
        time=axes.time or "none",
        select="/".join(selections) or None,
        keep=None,
        covariates="+".join(covariates) or None,
        **companions,
    )


def _heading(source: Source, key: str) -> str:
    """Returns the heading of the column for the entry `key` of `source.companions()`."""
    if key.startswith(COVARIATE):
        return EXPLANATORY_PREFIX + key.removeprefix(COVARIATE)
    if key == "exposure":
        return EXPLANATORY_PREFIX + source.exposure_name
    if key == "sensor":
        return str(source.companions()[key].name)
    return f"/{key}"


def _as_rows(source: Source, tally: Counter[str]) -> pd.DataFrame:
    """Returns a row for each entry of the data that has a time, with its coordinates, mask, errors and covariates."""
    options = source.options
    axes = find_axes(source.data, options)
    data, levels = _single_level(source, axes)
    require_room(5 * data.size, 0, f"there are {data.size:,} observations; cut the file down")

    columns: dict[str, object] = {str(data.name): load_values(data, options, tally).ravel()}
    has_time = np.ones(data.size, bool)
    for name, coordinate in data.coords.items():
        if name in (axes.x, axes.y):
            positions = as_written(coordinate_values(coordinate, axes.spherical, options).values)
            columns[str(name)] = _broadcast_to_rows(positions, coordinate, data)
        elif name == axes.time:
            known, stamps = known_times(coordinate, source)
            # Padding borrows a known time, until its rows are dropped below.
            stamp_number = np.maximum(np.cumsum(known) - 1, 0).reshape(known.shape)
            columns[str(name)] = stamps[_broadcast_to_rows(stamp_number, coordinate, data)]
            has_time = _broadcast_to_rows(known, coordinate, data)
        elif str(name).startswith(EDGE) or name in flag_coordinates(data, options) or matches(str(name), levels):
            continue
        elif coordinate.ndim or role_score(name, "station") or "cf_role" in coordinate.attrs:
            columns[str(name)] = _label_column(coordinate, data)

    for key, companion in source.companions().items():
        companion_levels = {name: value for name, value in levels.items() if matches(name, companion.dims)}
        companion = choose_level(companion, companion_levels)
        if key == "sensor":
            positions, labels = read_labels(companion)
            columns[_heading(source, key)] = as_text(_broadcast_to_rows(positions, companion, data), labels)
        else:
            numbers = _companion_values(companion, key, options)
            columns[_heading(source, key)] = _broadcast_to_rows(numbers, companion, data)

    has_value = ~np.isnan(np.asarray(columns[str(data.name)]))
    if undated := int((has_value & ~has_time).sum()):
        tally["values have no time, and are left out."] += undated
    return pd.DataFrame(columns)[has_time]


def _single_level(source: Source, axes: Axes) -> tuple[xr.DataArray, dict[str, str]]:
    """Returns the data at one level of each dimension beside time and space, and the part of `select` that chose it."""
    axis_dims = set()
    for name in (axes.time, axes.x, axes.y):
        if name:
            axis_dims |= set(source.data[name].dims)
    other_dims = set(source.data.dims) - axis_dims
    levels = {name: value for name, value in source.options.selection().items() if matches(name, other_dims)}
    data = choose_level(source.data, levels)
    sensor_dims = () if source.sensor is None else source.sensor.dims
    require_single_level(data, {*axis_dims, *sensor_dims}, True)
    return data, levels


def _broadcast_to_rows(values: np.ndarray, array: xr.DataArray, data: xr.DataArray) -> np.ndarray:
    """Returns `values`, which have the dimensions of `array`, as a column with a row for each entry of `data`."""
    if not set(array.dims) <= set(data.dims):
        raise InputError(
            f"A mask, error, sensor or covariate does not match {data.name}; give one with the same dimensions."
        )
    return xr.Variable(array.dims, values).set_dims(dict(data.sizes)).values.ravel()


def _label_column(coordinate: xr.DataArray, data: xr.DataArray) -> pd.Categorical:
    """Returns a coordinate, such as the stations' names, as a column of text with a row for each entry of `data`."""
    codes, labels = pd.factorize(coordinate.values.ravel(), use_na_sentinel=False)
    texts = [label.decode("utf-8", "replace") if isinstance(label, bytes) else str(label) for label in labels]
    row_codes = _broadcast_to_rows(codes.reshape(coordinate.shape), coordinate, data)
    return pd.Categorical([text.strip() for text in texts])[row_codes]


def _companion_values(companion: xr.DataArray, key: str, options: ReadOptions) -> np.ndarray:
    """Loads a mask, an error, an exposure or a covariate. A mask such as `lsm==0` becomes ones and zeros."""
    if key != "mask":
        return load_values(companion, replace(options, keep="all"), Counter())
    numbers = read_numbers(companion)
    clause = mask_clause(options.mask)
    return clause.holds(numbers, companion).astype(float) if clause else numbers
