"""Decides the steps and the columns of a record, whether it is loaded whole or in parts."""

from typing import NamedTuple

import numpy as np

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.places import Places
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source


class Columns(NamedTuple):
    """Which of the input's cells make up each column of the `(T, n)` arrays. Cells that coincide share a column.

    Attributes:
        cells: For each column, its increasing flat index in `Places`.
        of_input_cell: For each input cell, its column, or -1 if it is left out.
    """

    cells: np.ndarray
    of_input_cell: np.ndarray


def count_steps(arrangement: Arrangement, num_columns: int, forecast: int) -> int:
    """Returns the number of steps with those of a forecast, which must fit in memory for so many columns."""
    if not isinstance(forecast, int | np.integer) or forecast < 0:
        raise InputError(f"forecast={forecast} is not a number of steps; give 0 or more.")
    if forecast and arrangement.axes.time is None:
        raise InputError("A forecast needs a time axis; name it with time=, or leave out forecast=.")
    require_memory(
        24 * int(forecast) * num_columns,
        f"that is for {forecast:,} more steps of {num_columns:,} cells; lower forecast=",
    )
    return arrangement.timeline.num_steps + int(forecast)


def count_columns(places: Places, wanted: np.ndarray) -> int:
    """Returns the number of columns that `assign_columns` makes, without the work of assigning them."""
    return len(np.unique(places.first_twins(wanted)))


def assign_columns(places: Places, wanted: np.ndarray) -> Columns:
    """Gives a column to each distinct place among the input cells that are `wanted`."""
    cells, of_wanted_cell = np.unique(places.first_twins(wanted), return_inverse=True)
    # Masked cells stay empty in the results even if they coincide with a modelled one.
    of_input_cell = np.full(len(wanted), -1)
    of_input_cell[wanted] = of_wanted_cell
    return Columns(cells, of_input_cell)


def lay_out_results(
    source: Source,
    arrangement: Arrangement,
    columns: Columns,
    forecast: int,
    *,
    targets: Targets | None = None,
    target_columns: np.ndarray | None = None,
) -> ResultLayout:
    """Returns the way back from `(T, n)` arrays to the input's coordinates, and to any `targets` of `at`."""
    stamps = arrangement.timeline.stamps
    instruments_share_times = source.sensor is not None and len(np.unique(stamps)) < len(stamps)
    return ResultLayout(
        arrangement=arrangement,
        stamps=arrangement.timeline.step_stamps(forecast),
        cells=columns.cells,
        columns=columns.of_input_cell,
        targets=targets,
        target_columns=np.zeros(0, int) if target_columns is None else target_columns,
        in_time_order=bool(source.paths) or instruments_share_times,
        with_skipped=source.options.times == "all",
    )
