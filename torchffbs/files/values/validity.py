"""Tells data from fill values, flagged values, values out of range, and undeclared sentinels."""

import re
from collections import Counter
from contextlib import suppress

import netCDF4
import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import matches, resolve
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions, first_line, listing
from torchffbs.files.values.flags import Clause, bad_meanings, codes, has_meaning, is_flag, keep_clauses

_FILL_VALUES = ("_FillValue", "missing_value")
_SCALING = ("scale_factor", "add_offset")
PACKING = (*_FILL_VALUES, *_SCALING, "_Unsigned")  # The attributes that say how numbers are stored.
RANGES = ("valid_range", "valid_min", "valid_max")  # The attributes that say which numbers are valid.
# The usual codes for missing data: runs of nines, sevens or eights, and the ends of the types of whole numbers.
_SENTINEL = re.compile(r"-?99+(\.9+)?|-9(\.9+)?|-(777+|888+)(\.[78]+)?|-?3276[678]|-?327\.6[78]|255|6553[45]|-214748.*")
_FLOAT32_ROUNDING = 2e-7  # The relative error of a number that was once stored in float32.


def mend_packing(variable: xr.Variable) -> None:
    """Restates the attributes of stored numbers, in place, in the one form that xarray decodes rightly."""
    attributes, stored_type = variable.attrs, variable.dtype
    if stored_type.kind not in "iuf":
        return
    _parse_text_attributes(attributes)
    for key in _SCALING:
        # Whole numbers would overflow, and hold no NaN.
        if key in attributes and np.asarray(attributes[key]).dtype.kind != "f":
            attributes[key] = np.float64(np.ravel(attributes[key])[0])
    if stored_type == np.float32 and "missing_value" in attributes:
        attributes["missing_value"] = np.asarray(attributes["missing_value"]).astype(stored_type)[()]
    _mend_sign(attributes, stored_type)


def _parse_text_attributes(attributes: dict) -> None:
    """Turns fill values, scaling and ranges that are written as text into numbers, in place."""
    for key in (*_FILL_VALUES, *_SCALING, *RANGES):
        text = attributes.get(key)
        if not isinstance(text, str):
            continue
        try:
            numbers = np.array(text.replace(",", " ").split(), float)
        except ValueError:
            if key in _SCALING:
                raise InputError(f"The {key} {text!r} is not a number; mend the file.") from None
            del attributes[key]
        else:
            attributes[key] = numbers.squeeze()[()]


def _mend_sign(attributes: dict, stored_type: np.dtype) -> None:
    """Keeps `_Unsigned` only where it changes the stored type, and gives codes and limits that type too."""
    stated = str(attributes.pop("_Unsigned", "")).lower()
    if stored_type.kind == "u" and stated == "false":
        attributes["_Unsigned"] = "false"
    if stored_type.kind != "i":
        return
    is_unsigned = stated == "true" if stated else _range_implies_unsigned(attributes, stored_type)
    if not is_unsigned:
        return
    attributes["_Unsigned"] = "true"
    for key in {"missing_value", "flag_values", *RANGES} & set(attributes):
        numbers = np.asarray(attributes[key])
        if numbers.dtype.kind == "i":
            attributes[key] = numbers.astype(f"u{stored_type.itemsize}")[()]


def _range_implies_unsigned(attributes: dict, stored_type: np.dtype) -> bool:
    """Whether a byte has a valid range that only an unsigned byte can reach, which marked it before `_Unsigned`."""
    separate_limits = [attributes.get("valid_min", 0), attributes.get("valid_max", 0)]
    limits = np.ravel(attributes.get("valid_range", separate_limits))
    return stored_type.itemsize == 1 and limits.dtype.kind in "iu" and limits[0] >= 0 and 127 < limits[-1] < 256


def unpack(data: xr.DataArray) -> xr.DataArray:
    """Applies fill values and packing that are still attributes, as when a file was opened undecoded."""
    # A byte's valid range may say that it is unsigned.
    keys = PACKING + RANGES if data.dtype == np.int8 else PACKING
    if not any(key in data.attrs for key in keys):
        return data
    variable = xr.Variable(data.dims, data.values, dict(data.attrs))
    mend_packing(variable)
    decoded = xr.decode_cf(xr.Dataset({"values": variable}), decode_times=False, decode_timedelta=False)["values"]
    unpacked = data.copy(deep=False, data=decoded.values)
    unpacked.attrs = decoded.attrs
    unpacked.encoding = decoded.encoding
    return unpacked


def read_numbers(data: xr.DataArray) -> np.ndarray:
    """Returns a float64 copy of the unpacked values."""
    try:
        values = np.array(unpack(data).variable.compute().values, dtype=np.float64)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(
            f"The values of {data.name} cannot be read ({first_line(error)}); the file is damaged, so fetch it again."
        ) from error
    values[np.isnan(values)] = np.nan  # R's NA is a NaN that makes all arithmetic warn.
    return values


def load_values(data: xr.DataArray, options: ReadOptions, tally: Counter[str]) -> np.ndarray:
    """Returns a float64 copy of the values, with NaN wherever the metadata, the flags or `keep` reject one.

    The rejected values are counted in `tally`, under the reason.
    """
    data = unpack(data)
    values = read_numbers(data)

    def drop(rejected: np.ndarray, reason: str) -> None:
        rejected = rejected & ~np.isnan(values)
        tally[reason] += int(rejected.sum())
        values[rejected] = np.nan

    def broadcast(flag: xr.DataArray, verdicts: np.ndarray) -> np.ndarray:
        return xr.Variable(flag.dims, verdicts).set_dims(dict(data.sizes)).values

    _drop_unwritten(values, data.encoding)
    if not options.trusts_numbers and len(codes(data)) and not is_flag(data):
        drop(_is_flag_code(values, data), f"values are flag codes of {data.name}, and count as missing.")
    if not options.trusts_numbers and any(key in data.attrs for key in RANGES):
        drop(_outside_range(values, data), "values outside the valid range count as missing; missing=none keeps them.")

    # The file's own flags apply unless `keep` is `all`, or names one of them.
    obeys_flags = options.keep != "all"
    for clause in keep_clauses(options):
        compared, passed = _evaluate(clause, values, data)
        drop(~broadcast(compared, passed), "values fail keep=, and are left out.")
        if is_flag(compared):
            obeys_flags = False
    if obeys_flags:
        for flag in data.coords.values():
            bad = bad_meanings(flag)
            if bad:
                labels = listing([meaning[:24] for meaning in bad], most=3)
                reason = f"values that {flag.name} calls {labels} are left out; keep=all uses them."
                drop(broadcast(flag, has_meaning(flag, read_numbers(flag), bad)), reason)
    return values


def _evaluate(clause: Clause, values: np.ndarray, data: xr.DataArray) -> tuple[xr.DataArray, np.ndarray]:
    """Returns the array that a clause of `keep` names, the data or a coordinate, and which of its entries pass."""
    if matches(clause.name, [data.name]):
        return data, clause.holds(values, data)
    flag = data[resolve("keep", clause.name, [data.name, *data.coords])]
    if flag.dtype.kind in "OSU" and not clause.is_order:
        labels = flag.values.astype(str).ravel()
        return flag, clause.holds_for_text(labels).reshape(flag.shape)
    if flag.dtype.kind in "iufb":
        return flag, clause.holds(read_numbers(flag), flag)
    raise InputError(f"{flag.name} in keep= holds no numbers; to cut by time, give period=.")


def loaded_attributes(data: xr.DataArray) -> dict:
    """Returns the attributes that still hold for what `load_values` returns."""
    applied = {*PACKING, *RANGES}
    if not is_flag(data):
        applied |= {"flag_values", "flag_meanings"}
    attributes = {key: value for key, value in data.attrs.items() if key not in applied}
    if "grid_mapping" in data.encoding:
        attributes["grid_mapping"] = data.encoding["grid_mapping"]
    return attributes


def drop_declared(values: np.ndarray, options: ReadOptions) -> None:
    """Sets the numbers that `missing` lists to NaN, in place."""
    for word in options.missing_words():
        with suppress(ValueError):  # Words are for text cells.
            values[np.isclose(values, float(word), rtol=_FLOAT32_ROUNDING, atol=0)] = np.nan


def drop_missing(values: np.ndarray, options: ReadOptions, tally: Counter[str]) -> None:
    """Sets infinities and the numbers that `missing` lists to NaN, in place, and counts the infinities."""
    drop_declared(values, options)
    infinite = np.isinf(values)
    tally["infinite values count as missing."] += int(infinite.sum())
    values[infinite] = np.nan


def screen_values(values: np.ndarray, name: str, options: ReadOptions, notes: list[str]) -> None:
    """Sets infinities and declared codes to NaN, in place; raises if an undeclared code for missing is likely."""
    tally: Counter[str] = Counter()
    drop_missing(values, options, tally)
    notes += counted(tally)
    if options.trusts_numbers:
        return
    suspects = likely_sentinels(values[~np.isnan(values)])
    if suspects:
        suspect_words = [f"{suspect:.8g}" for suspect in suspects]
        listed = "|".join(options.missing_words() + suspect_words)
        advice = f"'missing={listed}'" if "|" in listed else f"missing={listed}"
        raise InputError(
            f"{name} holds {suspects[0]:.7g}, far from its other values, which looks like a code for missing "
            f"data; give {advice} if it is, or missing=none if it is data."
        )


def check_exposure(numbers: np.ndarray, name: str) -> None:
    """Raises if an exposure is negative anywhere."""
    if (numbers < 0).any():
        least = np.nanmin(numbers)
        raise InputError(
            f"{name} holds {least:g}, but an exposure cannot be negative; mend it, or give missing={least:g} if it "
            "marks a gap."
        )


def likely_sentinels(values: np.ndarray) -> list[float]:
    """Peels off the extremes that are usual codes, and returns those that stand well apart from the rest."""
    peeled: list[float] = []
    while values.size and len(peeled) < 6:
        extremes = {float(values.min()), float(values.max())}
        usual_codes = [extreme for extreme in extremes if _is_usual_code(extreme)]
        if not usual_codes:
            break
        peeled += usual_codes
        values = values[~np.isin(values, usual_codes)]
    if not values.size:
        return []
    low = values.min()
    high = values.max()
    return sorted(code for code in peeled if _stands_apart(code, low, high))


def _is_usual_code(number: float) -> bool:
    return abs(number) >= 1e20 or bool(_SENTINEL.fullmatch(f"{number:.7g}"))


def _stands_apart(code: float, low: float, high: float) -> bool:
    """Whether a usual code lies too far from the range of the other values to be one of them."""
    # Skewed positive data, such as rainfall, can span more than the distance to -99.
    if code <= -99 and low >= 0:
        return True
    distance = max(low - code, code - high)
    ranges_away = 0.25 if abs(code) > 900 else 1
    return distance > (high - low) * ranges_away


def _is_flag_code(values: np.ndarray, data: xr.DataArray) -> np.ndarray:
    """Returns which measurements are `flag_values`. Those are in packed units, or failing that in real ones."""
    scale = data.encoding.get("scale_factor", 1)
    offset = data.encoding.get("add_offset", 0)
    stored_type = np.dtype(data.encoding.get("dtype", float))
    flag_values = codes(data)
    if stored_type.kind in "iu" and not np.any(flag_values % 1):
        return np.isin(np.round((values - offset) / scale), flag_values)
    candidates = np.concatenate([flag_values, flag_values * scale + offset])
    return np.any([np.isclose(values, code, rtol=_FLOAT32_ROUNDING, atol=0) for code in candidates], axis=0)


def _drop_unwritten(values: np.ndarray, encoding: dict) -> None:
    """Sets NetCDF's default fill value, which cells that were never written hold, to NaN in place."""
    values[np.abs(values / netCDF4.default_fillvals["f8"] - 1) < 1e-6] = np.nan
    stored_type = np.dtype(encoding.get("dtype", float))
    if stored_type.kind in "iu" and stored_type.itemsize > 1 and encoding.get("_FillValue") is None:
        scale = encoding.get("scale_factor", 1)
        offset = encoding.get("add_offset", 0)
        default_fill = netCDF4.default_fillvals[f"{stored_type.kind}{stored_type.itemsize}"]
        distance = np.abs((values - offset) / scale - default_fill)
        # Packing that uses the whole range of the type reaches the fill value with real data.
        data_come_near = np.any((distance > 0.5) & (distance < 1000))
        if not data_come_near:
            values[distance <= 0.5] = np.nan


def _stated_range(data: xr.DataArray) -> tuple[np.ndarray, list[np.dtype]]:
    """Returns the two ends of the valid range, infinite where none is stated, and the types of those that are."""
    stated = [data.attrs.get("valid_min"), data.attrs.get("valid_max")]
    if np.size(data.attrs.get("valid_range", ())) == 2:
        stated = list(np.ravel(data.attrs["valid_range"]))
    is_unsigned = str(data.encoding.get("_Unsigned")).lower() == "true"
    limits = np.array([-np.inf, np.inf])
    limit_types = []
    for side, limit in enumerate(stated):
        if limit is None:
            continue
        number = np.ravel(limit)[:1]
        if number.dtype.kind not in "iuf":
            continue
        if is_unsigned and number.dtype.kind == "i":
            number = number.astype(f"u{number.dtype.itemsize}")
        limits[side] = number[0]
        limit_types.append(number.dtype)
    return limits, limit_types


def _outside_range(values: np.ndarray, data: xr.DataArray) -> np.ndarray:
    """Returns which values lie outside the stated valid range, and raises if most do however it is read."""
    limits, limit_types = _stated_range(data)
    scale = float(data.encoding.get("scale_factor", 1))
    offset = float(data.encoding.get("add_offset", 0))
    stored_type = np.dtype(data.encoding.get("dtype", float))
    packing_error = abs(scale) / 2 if stored_type.kind in "iu" else 0.0

    # CF gives the range in packed units, but many files give it in real ones, which its type betrays.
    unpacked_limits = limits * scale + offset
    looks_packed = all(limit_type.kind in "iu" or limit_type == stored_type for limit_type in limit_types)
    readings = [unpacked_limits, limits] if looks_packed else [limits, unpacked_limits]
    for reading in readings:
        low, high = np.sort(reading)
        low = low - max(packing_error, _FLOAT32_ROUNDING * abs(low))
        high = high + max(packing_error, _FLOAT32_ROUNDING * abs(high))
        outside = (values < low) | (values > high)
        inside = ~outside & ~np.isnan(values)
        # Fill values may be most of a scene, but they are few distinct numbers.
        if outside.sum() <= inside.sum() or len(np.unique(values[outside])) <= 8:
            return outside
    raise InputError(
        f"Most values of {data.name} lie outside its own valid range, {limits[0]:g} to {limits[1]:g}; "
        "give missing=none to ignore that range."
    )
