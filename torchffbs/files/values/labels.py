"""Reads an array that says which instrument made each value, as text or as codes."""

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.files.instruments import plain_label
from torchffbs.files.values.flags import bad_meanings, codes, meanings
from torchffbs.files.values.validity import read_numbers, unpack


def read_labels(sensor: xr.DataArray) -> tuple[np.ndarray, list[str]]:
    """Returns the position of each entry among the distinct labels, and those labels. A gap has the empty label."""
    if sensor.dtype.kind in "iufb":
        sensor = unpack(sensor)
        positions, numbers = pd.factorize(read_numbers(sensor).ravel())
        names = _names_of_codes(sensor)
        labels = [names.get(number, _number_as_label(number)) for number in numbers]
    else:
        positions, entries = pd.factorize(sensor.values.ravel())
        labels = [plain_label(_as_text(entry)) for entry in entries]
    if (positions < 0).any():
        positions[positions < 0] = len(labels)
        labels.append("")
    return positions.reshape(sensor.shape), labels


def read_labels_as_text(sensor: xr.DataArray) -> np.ndarray:
    """Returns the label of each entry, in an array of objects. Unlike codes, these mean the same in every file."""
    positions, labels = read_labels(sensor)
    return np.array(labels, object)[positions.ravel()].reshape(positions.shape)


def _names_of_codes(sensor: xr.DataArray) -> dict[float, str]:
    """Returns the `flag_meanings` of each code, with the empty label for such a meaning as `no_data`."""
    key = "flag_values" if "flag_values" in sensor.attrs else "flag_masks"
    absent = bad_meanings(sensor)
    names = ["" if meaning in absent else meaning for meaning in meanings(sensor)]
    return dict(zip(codes(sensor, key).tolist(), names, strict=False))


def _number_as_label(number: float) -> str:
    return str(int(number)) if number.is_integer() else f"{number:.7g}"


def _as_text(entry: object) -> str:
    return entry.decode("utf-8", "replace") if isinstance(entry, bytes) else str(entry)
