"""What to tell the user about a record, and the records that cannot be modelled at all."""

from collections import Counter

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.notes import counted
from torchffbs.files.source import Source
from torchffbs.files.values.angles import is_angle


def require_variation(raw: np.ndarray, name: str, tally: Counter[str]) -> None:
    """Raises unless there are two different values."""
    if np.isnan(raw).all() and (reasons := counted(tally)):
        raise InputError(f"No value of {name} is left: {' '.join(reasons)}")
    if np.isnan(raw).all():
        raise InputError(f"{name} is missing everywhere; choose another with variable=, or check missing=.")
    if np.nanmin(raw) == np.nanmax(raw):
        raise InputError(f"{name} is constant, at {np.nanmin(raw):g}; choose another with variable=.")


def remarks(values: np.ndarray, is_seen: np.ndarray, layout: Arrangement, source: Source) -> list[str]:
    """Returns notes on a record with these ``(T, n)`` values, or this sample of them; ``is_seen`` is of all cells."""
    timeline, axes, notes = layout.timeline, layout.axes, []
    never = int((~is_seen).sum())
    unmasked = source.mask is None or len(is_seen) == layout.places.x.size
    if never > 0.02 * len(is_seen) and unmasked and layout.places.x.ndim == 2:
        notes.append(f"{never:,} cells are never observed: they may be land; mask=observed leaves them out.")
    if is_angle(layout.data, values):
        notes.append(
            f"{layout.data.name} looks like an angle, and angles are not modelled: a gap between 359° and 1° is "
            "filled with 180°. Fill its sine and cosine, or the two components, instead."
        )
    held = len(np.unique(timeline.index))
    if skipped := timeline.num_steps - held:
        notes.append(f"The times skip {skipped:,} of {timeline.num_steps:,} steps, which count as gaps.")
    if held < len(timeline.index):
        notes.append(f"{len(timeline.index) - held:,} times share a step with another, and are combined with it.")
    if timeline.uneven:
        notes.append(f"Uneven times are taken as steps of {timeline.describe_step()}; time_step= sets another.")
    if axes.x not in layout.data.coords or axes.y not in layout.data.coords:
        notes.append(f"{axes.x} and {axes.y} have no coordinates, so distance is counted in cells.")
    elif not axes.spherical and "units" not in layout.data[axes.x].attrs:
        notes.append(f"{axes.x} and {axes.y} are taken as plane coordinates; if degrees, call them lon and lat.")
    return notes
