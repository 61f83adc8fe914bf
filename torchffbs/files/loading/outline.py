"""A record that stays where it is stored, and the parts of it that can be read one at a time, in any process."""

import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.arranging.cutting import as_slice
from torchffbs.files.coordinates.places import Places
from torchffbs.files.loading.measuring import load_measurements
from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.steps_and_columns import assign_columns, count_steps, lay_out_results
from torchffbs.files.notes import quiet
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.files.times.timeline import Timeline
from torchffbs.files.values.angles import require_angles
from torchffbs.files.values.validity import drop_missing

_TABLE_ARRAYS = ("counts", "scatter", "below")  # The arrays of a `Source` that only tables have.
_READING = threading.Lock()  # Threads that hide warnings at the same time would leave them hidden.
_PLACEHOLDER = xr.DataArray()  # Stands for an array that a part keeps in its blocks.


@dataclass(frozen=True)
class Part:
    """Some steps of some columns, not yet loaded. It holds little else, so it is cheap to send to a worker.

    Attributes:
        steps: The steps of the record that the part covers, increasing.
        columns: The columns of the record that the part covers.
        source: The record's source, with placeholders for its arrays.
        results: The steps and columns of this part alone, with a placeholder for the data.
        blocks: The arrays, by name. A part that spans the seam of a global grid has a block on each side.
        seam: The dimension along which the blocks join, or None for one block.
        is_empty: Whether the input has none of these steps. The nearest that it has then gives the covariates.
    """

    steps: np.ndarray
    columns: np.ndarray
    source: Source
    results: ResultLayout
    blocks: list[dict[str, xr.DataArray]]
    seam: Hashable
    is_empty: bool

    def read(self) -> Observations:
        """Loads the part, without a grid or a calendar. What was left out is counted in `source.tally`."""
        with _READING, quiet():
            return self._read()

    def _read(self) -> Observations:
        source = self.source.replacing({name: self._joined(name) for name in self.blocks[0]})
        arrangement = self.results.arrangement.holding(source.data, source.sensor)
        results = replace(self.results, arrangement=arrangement)

        measurements = load_measurements(source, arrangement).of_cells(results.columns >= 0)
        drop_missing(measurements.values, source.options, source.tally)
        require_angles(measurements.values, source.circle, source.data.name, source.options)
        if self.is_empty:
            measurements.values[:] = np.nan

        locations = arrangement.places.locations(results.cells)
        return Observations.from_measurements(source, results, measurements, locations, notes=[])

    def _joined(self, name: str) -> xr.DataArray:
        """Returns one of the arrays, with its blocks joined across the seam."""
        pieces = [block[name] for block in self.blocks]
        first = pieces[0]
        if len(pieces) == 1 or self.seam not in first.dims:
            return first
        joined = xr.concat(pieces, self.seam, coords="minimal", compat="override", join="override")
        joined.encoding = first.encoding
        return joined


class _Box(NamedTuple):
    """The block of input cells that is read to get some columns. It may hold other cells too.

    Attributes:
        spans: For each of the input's dimensions of space, the increasing indices to read.
        position: The flat position in the box of each input cell that belongs to one of the columns.
        column: For each such cell, which of the columns it belongs to, counted from 0.
    """

    spans: list[np.ndarray]
    position: np.ndarray
    column: np.ndarray

    @property
    def size(self) -> int:
        """The number of cells in the box."""
        return math.prod(len(span) for span in self.spans)


@dataclass(frozen=True)
class Outline:
    """All that is known of a record without its values.

    Attributes:
        source: The record's source, whose errors, covariates and exposure are matched to the data's coordinates.
        results: The record's steps and columns.
    """

    source: Source
    results: ResultLayout

    @classmethod
    @quiet()
    def of(cls, source: Source, forecast: int = 0) -> "Outline":
        """Reads the coordinates and the mask of a source. `mask=observed` leaves out nothing yet."""
        arrangement = Arrangement.build(source, in_parts=True)
        num_steps = count_steps(arrangement, num_columns=1, forecast=forecast)
        num_cells = arrangement.places.x.size
        require_memory(
            400 * num_cells + 5000 * num_steps,
            f"that is for {num_cells:,} cells and {num_steps:,} steps; tiles too keep a few numbers for each, "
            "so give region=, period= or a longer time_step=",
        )
        wanted = arrangement.wanted_cells(source.mask)
        columns = assign_columns(arrangement.places, wanted)
        results = lay_out_results(source, arrangement, columns, forecast)
        return cls(_with_aligned_companions(source, arrangement), results)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps, with any forecast, and of columns."""
        return len(self.results.stamps), len(self.results.cells)

    def keeping(self, columns: np.ndarray) -> "Outline":
        """Returns the outline of some columns, which are given in increasing order."""
        # The extra last entry keeps the -1 of a cell that has no column.
        renumbered = np.full(len(self.results.cells) + 1, -1)
        renumbered[columns] = np.arange(len(columns))
        results = replace(self.results, cells=self.results.cells[columns], columns=renumbered[self.results.columns])
        return replace(self, results=results)

    def cells_read(self, columns: np.ndarray) -> int:
        """Returns how many of the input's cells a part of these columns loads, counted once for each instrument."""
        return self._box(columns).size * self.source.num_instruments

    def part(self, steps: np.ndarray, columns: np.ndarray) -> Part:
        """Returns the part that holds these increasing steps of these columns, without loading it."""
        arrangement = self.results.arrangement
        timeline = arrangement.timeline
        rows = np.flatnonzero(np.isin(timeline.index, steps))
        is_empty = len(rows) == 0
        if is_empty:
            rows = np.abs(timeline.index - steps[0]).argmin(keepdims=True)
        step_of_row = np.searchsorted(steps, timeline.index[rows]).clip(max=len(steps) - 1)
        part_timeline = replace(timeline, stamps=timeline.stamps[rows], index=step_of_row)

        box = self._box(columns)
        spans = dict(zip(arrangement.space_dims, box.spans, strict=True))
        indices = dict.fromkeys(arrangement.time_dims, rows) | spans
        seam = _seam(spans)
        source = replace(self.source, mask=None, paths=(), polygons=None)
        arrays = _arrays_to_load(source, arrangement)
        return Part(
            steps=steps,
            columns=columns,
            source=_without_arrays(source),
            results=self._results_of_part(steps, columns, part_timeline, box),
            blocks=[_cut(arrays, side) for side in _sides(indices, seam)],
            seam=seam,
            is_empty=is_empty,
        )

    def _results_of_part(self, steps: np.ndarray, columns: np.ndarray, timeline: Timeline, box: _Box) -> ResultLayout:
        """Returns the steps and columns of a part, as if its box were the whole input and its columns stations."""
        column_of_cell = np.full(box.size, -1)
        column_of_cell[box.position] = box.column
        part_cells = np.arange(len(columns))

        record_places = self.results.arrangement.places
        record_cells = self.results.cells[columns]
        places = Places(
            x=record_places.x.flat[record_cells],
            y=record_places.y.flat[record_cells],
            place=column_of_cell,
            twin=part_cells,
            spherical=record_places.spherical,
        )
        arrangement = self.results.arrangement.holding(_PLACEHOLDER, sensor=None)
        arrangement = replace(arrangement, timeline=timeline, places=places)
        stamps = self.results.stamps[steps]
        return replace(self.results, arrangement=arrangement, stamps=stamps, cells=part_cells, columns=column_of_cell)

    @cached_property
    def _by_column(self) -> tuple[np.ndarray, np.ndarray]:
        """The input cells in the order of their columns, and `(n + 1,)`, where each column starts among them."""
        order = np.argsort(self.results.columns, kind="stable")
        starts = np.searchsorted(self.results.columns, np.arange(len(self.results.cells) + 1), sorter=order)
        return order, starts

    def _input_cells(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the flat indices of the input cells of some columns, and which of those columns each belongs to."""
        order, starts = self._by_column
        counts = starts[columns + 1] - starts[columns]
        column = np.repeat(np.arange(len(columns)), counts)
        cells_before = counts.cumsum() - counts
        rank_in_column = np.arange(len(column)) - cells_before[column]
        return order[starts[columns][column] + rank_in_column], column

    def _box(self, columns: np.ndarray) -> _Box:
        """Returns the block of input cells to read for some columns. On a grid it has at most one seam."""
        cells, column = self._input_cells(columns)
        shape = self.results.arrangement.space_shape
        indices_by_axis = np.unravel_index(cells, shape) if shape else ()
        spans = []
        position = np.zeros(len(cells), int)
        has_seam = False
        for indices in indices_by_axis:
            span = np.unique(indices)
            if len(shape) > 1:
                span = _covering_runs(span, may_split=not has_seam)
                has_seam = has_seam or _has_gap(span)
            spans.append(span)
            position = position * len(span) + np.searchsorted(span, indices)
        return _Box(spans, position, column)


def _with_aligned_companions(source: Source, arrangement: Arrangement) -> Source:
    """Returns a source whose errors, covariates and exposure can be cut by the same indices as its data."""
    aligned = {}
    for key, array in replace(source, mask=None).companions().items():
        option, _, _ = key.partition("/")
        aligned[key] = arrangement.align(array, option)
    return source.replacing(aligned)


def _covering_runs(indices: np.ndarray, may_split: bool) -> np.ndarray:
    """Returns the run of consecutive indices that covers some increasing ones.

    If `may_split`, and one gap takes up more than half of that run, the gap is left out, which gives two runs.
    """
    run = np.arange(indices[0], indices[-1] + 1)
    jumps = np.diff(indices, append=indices[-1] + 1)
    longest_jump = jumps.max()
    if not may_split or longest_jump - 1 <= len(run) / 2:
        return run
    before_gap = indices[jumps.argmax()]
    return run[(run <= before_gap) | (run >= before_gap + longest_jump)]


def _has_gap(indices: np.ndarray) -> bool:
    return bool(np.any(np.diff(indices) > 1))


def _seam(spans: dict[Hashable, np.ndarray]) -> Hashable:
    """Returns the dimension of a grid along which a box falls into two blocks, or None."""
    if len(spans) < 2:
        return None
    return next((dim for dim, span in spans.items() if _has_gap(span)), None)


def _sides(indices: dict[Hashable, np.ndarray], seam: Hashable) -> list[dict[Hashable, np.ndarray]]:
    """Returns the indices of the block on each side of a seam, or of the one block if the seam is None."""
    if seam is None:
        return [indices]
    second_start = np.diff(indices[seam]).argmax() + 1
    return [indices | {seam: run} for run in np.split(indices[seam], [second_start])]


def _arrays_to_load(source: Source, arrangement: Arrangement) -> dict[str, xr.DataArray]:
    """Returns the data and every array that goes with it, under the keys that `Source.replacing` takes."""
    arrays = source.companions()
    for name in _TABLE_ARRAYS:
        if getattr(source, name) is not None:
            arrays[name] = getattr(source, name)
    arrays["data"] = arrangement.measured
    return arrays


def _cut(arrays: dict[str, xr.DataArray], indices: dict[Hashable, np.ndarray]) -> dict[str, xr.DataArray]:
    """Takes the same indices of each array, along the dimensions that it has."""
    indexers = {dim: as_slice(along_dim) for dim, along_dim in indices.items()}
    return {name: array.isel(indexers, missing_dims="ignore") for name, array in arrays.items()}


def _without_arrays(source: Source) -> Source:
    """Returns a source that holds no array, and so is cheap to send."""
    source = source.with_companions(lambda _: _PLACEHOLDER)
    return replace(source, data=_PLACEHOLDER, counts=None, scatter=None, below=None)
