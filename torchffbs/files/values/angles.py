"""Tells whether a variable is an angle that wraps round, such as a wind direction."""

import re

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import words
from torchffbs.files.options import ReadOptions, as_typed
from torchffbs.files.values.circle import Circle

__all__ = ["Circle", "find_circle", "is_angle", "may_be_angle", "require_angles"]

# Words that name an angle.
_NAMES = r"\b(\w*direction|azimuth|bearing|heading|\w*richtung|direccion|w(ind)?dir)\b"
# Words that may name an angle, or something else.
_HINTS = r"\b(dir|wd|wdr|dd|ddd|drct|mwd|aspect|course|phase|orientation)\b"
# The units of an angle. Bare degrees may also be those of a temperature.
_UNITS = r"(?i)(°|º|deg|degs|degrees?|grad)([ _]?(t|true|compass|(clockwise )?from (true )?north))?|rad|radians?"
# The least and the greatest angle, in turns. Some wind vanes count on to 540 degrees.
_LEAST_TURNS = -1.0
_MOST_TURNS = 1.5


def find_circle(data: xr.DataArray, values: np.ndarray, options: ReadOptions, notes: list[str]) -> Circle | None:
    """Returns the circle of a variable that `options.angle` declares or guesses to be an angle, and otherwise None.

    Args:
        data: Supplies the variable's names and units.
        values: The variable's values or a sample of them, with NaN for missing.
        options: The user's keys.
        notes: Gets a note of what is guessed.
    """
    if options.angle is None and is_angle(data, values):
        notes.append(f"{data.name} looks like an angle, and is filled as one; transform=none overrules this.")
    elif not options.angle:
        return None
    turn = _full_turn(data)
    known = values[~np.isnan(values)]
    if known.size and not _units(data) and np.abs(known).max() < 1.01 * 2 * np.pi:
        notes.append(
            f"{data.name} has no units, and is taken to be in degrees; if it is in radians, give it units rad."
        )
    return Circle(turn=turn, start=-turn / 2 if (known < 0).any() else 0.0)


def require_angles(values: np.ndarray, circle: Circle | None, name: object, options: ReadOptions) -> None:
    """Raises if a variable on a circle has a value far outside one turn, unless `missing` says that it is data."""
    if circle is None or options.trusts_numbers:
        return
    is_outside = (values < _LEAST_TURNS * circle.turn) | (values > _MOST_TURNS * circle.turn)
    if is_outside.any():
        example = f"{values[is_outside][0]:.8g}"
        as_code = as_typed("missing", "|".join([*options.missing_words(), example]))
        raise InputError(
            f"{name} holds {example}, far outside one turn of {circle.turn:.4g}; give {as_code} if it marks a gap, "
            f"missing=none if it is an angle, or transform=none if {name} is no angle."
        )


def may_be_angle(data: xr.DataArray) -> bool:
    """Whether a variable's names and units let it be an angle, so that its values must decide."""
    return is_angle(data, np.array([0, _full_turn(data)]))


def is_angle(data: xr.DataArray, values: np.ndarray) -> bool:
    """Whether a variable is an angle, judged by its names, its units and the range of its values.

    The less its names say, the more the units and the values must.
    """
    units = _units(data)
    has_angle_units = bool(re.fullmatch(_UNITS, units))
    if units and not has_angle_units:
        return False
    share = _share_of_circle(values, _full_turn(data))
    spans_most_of_circle = share > 0.75

    names = f"{data.name} {data.attrs.get('standard_name', '')} {data.attrs.get('long_name', '')}"
    label = " ".join(words(names))
    if re.search(_NAMES, label):
        return has_angle_units or share > 0
    if re.search(_HINTS, label):
        return has_angle_units or spans_most_of_circle
    return has_angle_units and spans_most_of_circle


def _units(data: xr.DataArray) -> str:
    return str(data.attrs.get("units", "")).strip()


def _full_turn(data: xr.DataArray) -> float:
    """Returns the length of a turn in a variable's units, which are degrees unless they are radians."""
    return 2 * np.pi if _units(data).lower().startswith("rad") else 360.0


def _share_of_circle(values: np.ndarray, full_turn: float) -> float:
    """Returns the share of a circle that the values span, or 0 unless they lie within one."""
    if np.isnan(values).all():
        return 0.0
    low = np.nanmin(values)
    high = np.nanmax(values)
    is_within_circle = low >= -0.501 * full_turn and high - min(low, 0) <= 1.002 * full_turn
    return float((high - low) / full_turn) if is_within_circle else 0.0
