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
from torchffbs.files.values.flags import bad_meanings, codes, has_meaning, is_flag, keep_clauses

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max")
_SENTINEL = re.compile(r"-?99+(\.9+)?|-9(\.9+)?|-(777+|888+)(\.[78]+)?|-?3276[678]|-?327\.6[78]|255|6553[45]|-214748.*")


def mend_packing(variable: xr.Variable) -> None:
    """Restates the attributes of stored numbers, in place, in the one form that xarray decodes rightly."""
    attributes, stored = variable.attrs, variable.dtype
    if stored.kind not in "iuf":
        return
    for key in {*PACKING[:4], *RANGES} & set(attributes):
        if isinstance(attributes[key], str):
            try:
                attributes[key] = np.array(attributes[key].replace(",", " ").split(), float).squeeze()[()]
            except ValueError:
                if key in ("scale_factor", "add_offset"):
                    raise InputError(f"The {key} {attributes[key]!r} is not a number; mend the file.") from None
                del attributes[key]
    for key in {"scale_factor", "add_offset"} & set(attributes):
        if np.asarray(attributes[key]).dtype.kind != "f":  # Whole numbers would overflow, and hold no NaN.
            attributes[key] = np.float64(np.ravel(attributes[key])[0])
    if stored == np.float32 and "missing_value" in attributes:
        attributes["missing_value"] = np.asarray(attributes["missing_value"]).astype(stored)[()]
    said = str(attributes.pop("_Unsigned", "")).lower()
    if stored.kind == "u" and said == "false":
        attributes["_Unsigned"] = said
    if stored.kind != "i":
        return
    # Before _Unsigned, a byte was marked as unsigned by a valid range that only an unsigned byte can reach.
    limits = np.ravel(attributes.get("valid_range", [attributes.get("valid_min", 0), attributes.get("valid_max", 0)]))
    implied = stored.itemsize == 1 and limits.dtype.kind in "iu" and limits[0] >= 0 and 127 < limits[-1] < 256
    if said == "true" or (implied and not said):
        attributes["_Unsigned"] = "true"
        for key in {"missing_value", "flag_values", *RANGES} & set(attributes):
            if (numbers := np.asarray(attributes[key])).dtype.kind == "i":
                attributes[key] = numbers.astype(f"u{stored.itemsize}")[()]


def unpack(data: xr.DataArray) -> xr.DataArray:
    """Applies fill values and packing that are still attributes, as when a file was opened undecoded."""
    if not any(key in data.attrs for key in PACKING + RANGES * (data.dtype == np.int8)):
        return data
    variable = xr.Variable(data.dims, data.values, dict(data.attrs))
    mend_packing(variable)
    decoded = xr.decode_cf(xr.Dataset({"values": variable}), decode_times=False, decode_timedelta=False)
    result = data.copy(deep=False, data=decoded["values"].values)
    result.attrs, result.encoding = decoded["values"].attrs, decoded["values"].encoding
    return result


def read_numbers(data: xr.DataArray) -> np.ndarray:
    """Returns a float64 copy of the unpacked values."""
    try:
        values = np.array(unpack(data).variable.compute().values, dtype=np.float64)
    except InputError:
        raise
    except Exception as error:  # Each format's library has errors of its own.
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"The values of {data.name} cannot be read ({first_line(error)}); the file is damaged, so fetch it again."
        ) from error
    values[np.isnan(values)] = np.nan  # R's NA is a NaN that makes all arithmetic warn.
    return values


def load_values(data: xr.DataArray, options: ReadOptions, tally: Counter[str]) -> np.ndarray:
    """Returns a float64 copy of the values, with NaN wherever the metadata, the flags or ``keep`` reject one."""
    data = unpack(data)
    values = read_numbers(data)

    def drop(wrong: np.ndarray, reason: str) -> None:
        wrong = wrong & ~np.isnan(values)
        tally[reason] += int(wrong.sum())
        values[wrong] = np.nan

    def spread(flag: xr.DataArray, found: np.ndarray) -> np.ndarray:
        return xr.Variable(flag.dims, found).set_dims(dict(data.sizes)).values

    _drop_unwritten(values, data.encoding)
    if not options.trusts_numbers and len(codes(data)) and not is_flag(data):
        drop(_own_codes(values, data), f"values are flag codes of {data.name}, and count as missing.")
    if not options.trusts_numbers and any(key in data.attrs for key in RANGES):
        drop(_outside_range(values, data), "values outside the valid range count as missing; missing=none keeps them.")
    by_default = options.keep != "all"
    for clause in keep_clauses(options):
        if matches(clause.name, [data.name]):
            flag, passed = data, clause.holds(values, data)
        else:
            flag = data[resolve("keep", clause.name, [data.name, *data.coords])]
            if flag.dtype.kind in "OSU" and not clause.is_order:
                passed = clause.holds_for_text(flag.values.astype(str).ravel()).reshape(flag.shape)
            elif flag.dtype.kind in "iufb":
                passed = clause.holds(read_numbers(flag), flag)
            else:
                raise InputError(f"{flag.name} in keep= holds no numbers; to cut by time, give period=.")
        drop(~spread(flag, passed), "values fail keep=, and are left out.")
        by_default &= not is_flag(flag)
    for flag in data.coords.values() if by_default else ():
        if bad := bad_meanings(flag):
            reason = f"values that {flag.name} calls {listing([name[:24] for name in bad], 3)} are left out"
            drop(spread(flag, has_meaning(flag, read_numbers(flag), bad)), f"{reason}; keep=all uses them.")
    return values


def loaded_attributes(data: xr.DataArray) -> dict:
    """Returns the attributes that still hold for what ``load_values`` returns."""
    spent = {*PACKING, *RANGES} | (set() if is_flag(data) else {"flag_values", "flag_meanings"})
    mapping = {key: data.encoding[key] for key in ("grid_mapping",) if key in data.encoding}
    return {key: value for key, value in data.attrs.items() if key not in spent} | mapping


def _own_codes(values: np.ndarray, data: xr.DataArray) -> np.ndarray:
    """Finds ``flag_values`` among measurements. They are in packed units, or failing that in real ones."""
    scale, offset = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
    listed, stored = codes(data), np.dtype(data.encoding.get("dtype", float))
    if stored.kind in "iu" and not np.any(listed % 1):
        return np.isin(np.round((values - offset) / scale), listed)
    return np.any([np.isclose(values, code, rtol=2e-7, atol=0) for code in (*listed, *listed * scale + offset)], axis=0)


def drop_declared(values: np.ndarray, options: ReadOptions) -> None:
    """Sets the numbers that ``missing`` lists to NaN, in place."""
    for word in options.missing_words():
        with suppress(ValueError):  # Words are for text cells.
            values[np.isclose(values, float(word), rtol=2e-7, atol=0)] = np.nan


def drop_missing(values: np.ndarray, options: ReadOptions, tally: Counter[str]) -> None:
    """Drops declared sentinels and infinities in place."""
    drop_declared(values, options)
    infinite = np.isinf(values)
    tally["infinite values count as missing."] += int(infinite.sum())
    values[infinite] = np.nan


def screen_values(values: np.ndarray, name: str, options: ReadOptions, notes: list[str]) -> None:
    """As ``drop_missing``, and raises if an undeclared sentinel is likely."""
    drop_missing(values, options, tally := Counter[str]())
    notes += counted(tally)
    suspects = [] if options.trusts_numbers else _sentinels(values[~np.isnan(values)])
    if suspects:
        listed = "|".join([*options.missing_words(), *(f"{value:.8g}" for value in suspects)])
        key = f"'missing={listed}'" if "|" in listed else f"missing={listed}"
        raise InputError(
            f"{name} holds {suspects[0]:.7g}, far from its other values, which looks like a code for missing "
            f"data; give {key} if it is, or missing=none if it is data."
        )


def check_exposure(numbers: np.ndarray, name: str) -> None:
    """Raises if any of the numbers is negative."""
    if (numbers < 0).any():
        least = np.nanmin(numbers)
        raise InputError(
            f"{name} holds {least:g}, but an exposure cannot be negative; mend it, or give missing={least:g} if it "
            "marks a gap."
        )


def _sentinels(values: np.ndarray) -> list[float]:
    """Peels off the extremes that are usual codes, and returns those that stand well apart from the rest."""
    peeled: list[float] = []
    while values.size and len(peeled) < 6:
        ends = {float(values.min()), float(values.max())}
        usual = [end for end in ends if abs(end) >= 1e20 or _SENTINEL.fullmatch(f"{end:.7g}")]
        if not usual:
            break
        peeled += usual
        values = values[~np.isin(values, usual)]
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
