"""Tells data from fill values, values out of range, and undeclared sentinels."""

import re
from contextlib import suppress

import netCDF4
import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions, first_line

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max")
_SENTINEL = re.compile(r"-?99+(\.9+)?|-9(\.9+)?|-(777+|888+)(\.[78]+)?|-?3276[678]|-?327\.6[78]|255|6553[45]|-214748.*")


def unpack(data: xr.DataArray) -> xr.DataArray:
    """Applies fill values and packing that are still attributes, as when a file was opened undecoded."""
    if not any(key in data.attrs for key in PACKING):
        return data
    variable = xr.Variable(data.dims, data.values, dict(data.attrs))
    decoded = xr.decode_cf(xr.Dataset({"values": variable}), decode_times=False, decode_timedelta=False)
    result = data.copy(data=decoded["values"].values)
    result.attrs, result.encoding = decoded["values"].attrs, decoded["values"].encoding
    return result


def load_values(data: xr.DataArray, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Returns a float64 copy of the values, with NaN wherever the metadata say that there is no datum."""
    try:
        data = unpack(data)
        values = np.array(data.variable.compute().values, dtype=np.float64)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"The values of {data.name} cannot be read ({first_line(error)}); the file is damaged, so fetch it again."
        ) from error
    _drop_unwritten(values, data.encoding)
    if not options.trusts_numbers and any(key in data.attrs for key in RANGES):
        outside = _outside_range(values, data)
        if outside.any():
            notes.append(f"{outside.sum():,} values outside the valid range count as missing.")
            values[outside] = np.nan
    return values


def drop_declared(values: np.ndarray, options: ReadOptions) -> None:
    """Sets the numbers that ``missing`` lists to NaN, in place."""
    for word in options.missing_words():
        with suppress(ValueError):  # Words are for text cells.
            values[np.isclose(values, float(word), rtol=2e-7, atol=0)] = np.nan


def screen_values(values: np.ndarray, name: str, options: ReadOptions, notes: list[str]) -> None:
    """Drops declared sentinels and infinities in place, and raises if an undeclared sentinel is likely."""
    drop_declared(values, options)
    infinite = np.isinf(values)
    if infinite.any():
        notes.append(f"{infinite.sum():,} infinite values count as missing.")
        values[infinite] = np.nan
    suspects = [] if options.trusts_numbers else _sentinels(values[~np.isnan(values)])
    if suspects:
        listed = "|".join([*options.missing_words(), *(f"{value:.8g}" for value in suspects)])
        key = f"'missing={listed}'" if "|" in listed else f"missing={listed}"
        raise InputError(
            f"{name} holds {suspects[0]:.7g}, far from its other values, which looks like a code for missing "
            f"data; give {key} if it is, or missing=none if it is data."
        )


def _sentinels(values: np.ndarray) -> list[float]:
    """Peels off the extremes that are usual codes, and returns those that stand well apart from the rest."""
    peeled: list[float] = []
    while values.size and len(peeled) < 6:
        ends = {float(values.min()), float(values.max())}
        codes = [end for end in ends if abs(end) >= 1e20 or _SENTINEL.fullmatch(f"{end:.7g}")]
        if not codes:
            break
        peeled += codes
        values = values[~np.isin(values, codes)]
    if not values.size:
        return []
    low, high = values.min(), values.max()
    return sorted(
        code
        for code in peeled
        # Skewed positive data, such as rainfall, can span more than the distance to -99.
        if max(low - code, code - high) > (high - low) * (0.25 if abs(code) > 900 else 1) or (code <= -99 and low >= 0)
    )


def _drop_unwritten(values: np.ndarray, encoding: dict) -> None:
    """Drops NetCDF's default fill value, which cells that were never written hold."""
    values[np.abs(values / netCDF4.default_fillvals["f8"] - 1) < 1e-6] = np.nan
    stored = np.dtype(encoding.get("dtype", float))
    if stored.kind in "iu" and stored.itemsize > 1 and encoding.get("_FillValue") is None:
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        distance = np.abs((values - offset) / scale - netCDF4.default_fillvals[stored.str[1:]])
        # Packing that uses the whole range of the type reaches the fill value with real data.
        if not np.any((distance > 0.5) & (distance < 1000)):
            values[distance <= 0.5] = np.nan


def _outside_range(values: np.ndarray, data: xr.DataArray) -> np.ndarray:
    attributes, encoding = data.attrs, data.encoding
    given = [attributes.get("valid_min"), attributes.get("valid_max")]
    if np.size(attributes.get("valid_range", ())) == 2:
        given = list(np.ravel(attributes["valid_range"]))
    limits, types = np.array([-np.inf, np.inf]), []
    for side, limit in enumerate(given):
        if limit is not None and (number := np.ravel(limit)[:1]).dtype.kind in "iuf":
            if str(encoding.get("_Unsigned")).lower() == "true" and number.dtype.kind == "i":
                number = number.astype(f"u{number.dtype.itemsize}")
            limits[side] = number[0]
            types.append(number.dtype)

    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    stored = np.dtype(encoding.get("dtype", float))
    slack = abs(scale) / 2 if stored.kind in "iu" else 0.0
    # CF gives the range in packed units, but many files give it in real ones, which its type betrays.
    readings = [limits * scale + offset, limits]
    if not all(kind.kind in "iu" or kind == stored for kind in types):
        readings.reverse()
    for reading in readings:
        low, high = np.sort(reading)
        outside = (values < low - max(slack, 2e-7 * abs(low))) | (values > high + max(slack, 2e-7 * abs(high)))
        inside = ~outside & ~np.isnan(values)
        # Fill values may be most of a scene, but they are few distinct numbers.
        if outside.sum() <= inside.sum() or len(np.unique(values[outside])) <= 8:
            return outside
    raise InputError(
        f"Most values of {data.name} lie outside its own valid range, {limits[0]:g} to {limits[1]:g}; "
        "give missing=none to ignore that range."
    )
