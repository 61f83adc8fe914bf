"""Tells whether a variable is an angle that wraps round, such as a wind direction."""

import re

import numpy as np
import xarray as xr

from torchffbs.files.coordinates.names import words

_NAMES = r"\b(\w*direction|azimuth|bearing|heading|\w*richtung|direccion|w(ind)?dir)\b"
_HINTS = r"\b(dir|wd|wdr|dd|ddd|drct|mwd|aspect|course|phase|orientation)\b"
_UNITS = r"(?i)(°|º|deg|degs|degrees?|grad)([ _]?(t|true|compass|(clockwise )?from (true )?north))?|rad|radians?"


def is_angle(data: xr.DataArray, values: np.ndarray) -> bool:
    """Judges by the name, the standard name, the units and the range of the values."""
    label = " ".join(words(f"{data.name} {data.attrs.get('standard_name', '')} {data.attrs.get('long_name', '')}"))
    units = str(data.attrs.get("units", "")).strip()
    has_units = bool(re.fullmatch(_UNITS, units))
    low, high = np.nanmin(values), np.nanmax(values)
    if units and not has_units:
        return False
    turn = 2 * np.pi if units.lower().startswith("rad") else 360
    # The share of a circle that the values span, if they lie within one.
    share = (high - low) / turn if low >= -0.501 * turn and high - min(low, 0) <= 1.002 * turn else 0
    if re.search(_NAMES, label):
        return has_units or share > 0
    return bool(has_units or share > 0.75) if re.search(_HINTS, label) else has_units and share > 0.75
