"""Loads several variables onto the same steps and columns."""

from collections.abc import Sequence
from dataclasses import replace

from torchffbs.files.loading.observations import Observations, load_observations
from torchffbs.files.notes import once_each
from torchffbs.files.output.other_places import At
from torchffbs.files.source import Source


def load_together(sources: Sequence[Source], at: At | None = None, forecast: int = 0) -> list[Observations]:
    """Loads variables that share their times and places. With `mask=observed`, a cell counts if any is seen there.

    Args:
        sources: What `open_together` or `arrays_together` returned.
        at: Other places for results: `grid:50`, `spacing:0.1`, a table's path, or `(m, 2)` numbers.
        forecast: The number of steps to add after the last.

    Returns:
        The observations of each variable. The notes that concern all are with the first, and each other names
        its variable.
    """
    loaded = load_observations(sources, at, forecast)
    notes = once_each([variable.name for variable in loaded], [variable.notes for variable in loaded])
    return [
        replace(variable, notes=[*source.notes, *own])
        for source, variable, own in zip(sources, loaded, notes, strict=True)
    ]
