"""Tells whether a variable is an angle that wraps round, such as a wind direction."""

import re

import numpy as np
import xarray as xr

from torchffbs.files.coordinates.names import words

# Words that name an angle.
_NAMES = r"\b(\w*direction|azimuth|bearing|heading|\w*richtung|direccion|w(ind)?dir)\b"
# Words that may name an angle, or something else.
_HINTS = r"\b(dir|wd|wdr|dd|ddd|drct|mwd|aspect|course|phase|orientation)\b"
# The units of an angle. Bare degrees may also be those of a temperature.
_UNITS = r"(?i)(°|º|deg|degs|degrees?|grad)([ _]?(t|true|compass|(clockwise )?from (true )?north))?|rad|radians?"


def is_angle(data: xr.DataArray, values: np.ndarray) -> bool:
    """Whether a variable is an angle, judged by its names, its units and the range of its values.

    The less its names say, the more the units and the values must.
    """
    units = str(data.attrs.get("units", "")).strip()
    has_angle_units = bool(re.fullmatch(_UNITS, units))
    if units and not has_angle_units:
        return False
    full_turn = 2 * np.pi if units.lower().startswith("rad") else 360
    share = _share_of_circle(values, full_turn)
    spans_most_of_circle = share > 0.75

    names = f"{data.name} {data.attrs.get('standard_name', '')} {data.attrs.get('long_name', '')}"
    label = " ".join(words(names))
    if re.search(_NAMES, label):
        return has_angle_units or share > 0
    if re.search(_HINTS, label):
        return has_angle_units or spans_most_of_circle
    return has_angle_units and spans_most_of_circle


def _share_of_circle(values: np.ndarray, full_turn: float) -> float:
    """Returns the share of a circle that the values span, or 0 unless they lie within one."""
    low = np.nanmin(values)
    high = np.nanmax(values)
    is_within_circle = low >= -0.501 * full_turn and high - min(low, 0) <= 1.002 * full_turn
    return float((high - low) / full_turn) if is_within_circle else 0.0
