"""A record that stays where it is stored, and the parts of it that can be read one at a time, in any process."""

import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.arranging.cutting import as_slice
from torchffbs.files.coordinates.places import Places
from torchffbs.files.loading.combining import combine
from torchffbs.files.loading.covariates import read_covariates
from torchffbs.files.loading.observations import Observations, count_steps
from torchffbs.files.notes import quiet
from torchffbs.files.output.labels import distance_units
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.files.values.validity import drop_missing, load_values

_OF_TABLES = ("counts", "scatter", "below")
_READING = threading.Lock()  # threads that hide warnings at the same time would leave them hidden
_ELSEWHERE = xr.DataArray()  # stands for an array that a part keeps in its blocks


@dataclass(frozen=True)
class Part:
    """Some steps of some columns, not yet loaded. It holds little else, so it is cheap to send to a worker.

    Attributes:
        steps: Of the record, increasing.
        columns: Of the record.
        source: Without its arrays.
        results: Of this part alone, and without the data.
        blocks: The arrays, by name. A part that spans the seam of a global grid has a block on each side.
        seam: The dimension along which the blocks join.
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
        """Loads it, without a grid or a calendar. What was left out is counted in ``source.tally``."""
        with _READING, quiet():
            return self._read()

    def _read(self) -> Observations:
        self.source.tally.clear()
        arrays = {name: self._joined(name) for name in self.blocks[0]}
        own: dict = {name: arrays.pop(name) for name in ("data", *_OF_TABLES) if name in arrays}
        source = replace(self.source.replacing(arrays), **own)
        layout = replace(self.results.layout, data=source.data)
        results, wanted = replace(self.results, layout=layout), self.results.columns >= 0
        raw = layout.flatten(load_values(source.data, source.options, source.tally))[:, wanted]
        drop_missing(raw, source.options, source.tally)
        if self.is_empty:
            raw[:] = np.nan
        found = combine(source, layout, raw, wanted, results.columns[wanted], (len(self.steps), len(self.columns)))
        notes: list[str] = []
        covariates, exposure = read_covariates(source, results, found.values, notes)
        return Observations(
            str(source.data.name),
            str(source.data.attrs.get("units", "")),
            locations=layout.places.locations(results.cells),
            distance_units=distance_units(results),
            plane_locations=None,
            year_fraction=None,
            days=None,
            grid=None,
            notes=notes,
            results=results,
            covariates=covariates,
            exposure=exposure,
            **vars(found),
        )

    def _joined(self, name: str) -> xr.DataArray:
        first, *others = (block[name] for block in self.blocks)
        if not others or self.seam not in first.dims:
            return first
        joined = xr.concat([first, *others], self.seam, coords="minimal", compat="override", join="override")
        joined.encoding = first.encoding
        return joined


@dataclass(frozen=True)
class Outline:
    """All that is known of a record without its values.

    Attributes:
        source: With the arrays that go with the data matched to them.
        results: The record's steps and columns.
    """

    source: Source
    results: ResultLayout

    @classmethod
    @quiet()
    def of(cls, source: Source, forecast: int = 0) -> "Outline":
        """Reads the coordinates and the mask. ``mask=observed`` leaves out nothing yet."""
        layout = Arrangement.build(source, in_parts=True)
        steps, count = count_steps(layout, 1, forecast), layout.places.x.size
        remedy = "tiles too keep a few numbers for each, so give region=, period= or a longer time_step="
        require_memory(400 * count + 5000 * steps, f"that is for {count:,} cells and {steps:,} steps; {remedy}")
        wanted, places = layout.wanted_cells(source.mask), layout.places
        columns = np.full(len(wanted), -1)
        cells, columns[wanted] = np.unique(places.twin[places.place[wanted]], return_inverse=True)
        stamps = layout.timeline.step_stamps(forecast)
        results = ResultLayout(layout, stamps, cells, columns, None, np.zeros(0, int), bool(source.paths))
        companions = replace(source, mask=None).companions()
        aligned = {key: layout.align(array, key.partition("/")[0]) for key, array in companions.items()}
        return cls(source.replacing(aligned), results)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps, with any forecast, and of columns."""
        return len(self.results.stamps), len(self.results.cells)

    def keeping(self, columns: np.ndarray) -> "Outline":
        """Returns the outline of some columns, in increasing order."""
        renumbered = np.full(self.shape[1] + 1, -1)
        renumbered[columns] = np.arange(len(columns))
        cells = self.results.cells[columns]
        return replace(self, results=replace(self.results, cells=cells, columns=renumbered[self.results.columns]))

    @cached_property
    def _by_column(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.results.columns, kind="stable")
        return order, np.searchsorted(self.results.columns, np.arange(self.shape[1] + 1), sorter=order)

    def _box(self, columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Returns what to read along each axis, the flat place there of each input cell, and which column it is."""
        order, starts = self._by_column
        counts = starts[columns + 1] - starts[columns]
        column = np.repeat(np.arange(len(columns)), counts)
        inputs = order[starts[columns][column] + np.arange(len(column)) - (counts.cumsum() - counts)[column]]
        shape, spans, flat, may_part = self.results.layout.space_shape, [], np.zeros(len(inputs), int), True
        for indices in np.unravel_index(inputs, shape) if shape else ():
            span = np.unique(indices)
            if len(shape) > 1:
                whole, gaps = np.arange(span[0], span[-1] + 1), np.diff(span, append=span[-1] + 1)
                is_parted = may_part and gaps.max() - 1 > len(whole) / 2
                last = span[gaps.argmax()]
                span = whole[(whole <= last) | (whole >= last + gaps.max())] if is_parted else whole
                may_part &= not is_parted
            spans.append(span)
            flat = flat * len(span) + np.searchsorted(span, indices)
        return spans, flat, column

    def cells_read(self, columns: np.ndarray) -> int:
        """Returns how many of the input's cells a part of these columns loads."""
        return math.prod(map(len, self._box(columns)[0]))

    def part(self, steps: np.ndarray, columns: np.ndarray) -> Part:
        """Returns these increasing steps of these columns."""
        layout, timeline = self.results.layout, self.results.layout.timeline
        rows = np.flatnonzero(np.isin(timeline.index, steps))
        if is_empty := not len(rows):
            rows = np.abs(timeline.index - steps[0]).argmin(keepdims=True)
        index = np.searchsorted(steps, timeline.index[rows]).clip(max=len(steps) - 1)
        spans, flat, column = self._box(columns)
        own_columns = np.full(math.prod(map(len, spans)), -1)
        own_columns[flat] = column

        keys = dict.fromkeys(layout.time_dims, rows) | dict(zip(layout.space_dims, spans, strict=True))
        parted = [dim for dim in layout.space_dims if len(spans) > 1 and np.any(np.diff(keys[dim]) > 1)]
        sides = [{dim: run} for dim in parted for run in np.split(keys[dim], [np.diff(keys[dim]).argmax() + 1])]
        source = replace(self.source, mask=None, paths=())
        arrays = source.companions() | {name: getattr(source, name) for name in _OF_TABLES} | {"data": layout.data}
        blocks = [
            {
                name: array.isel({dim: as_slice(at) for dim, at in (keys | side).items()}, missing_dims="ignore")
                for name, array in arrays.items()
                if array is not None
            }
            for side in sides or [{}]
        ]

        cells, count = self.results.cells[columns], np.arange(len(columns))
        x, y, is_spherical = layout.places.x.flat[cells], layout.places.y.flat[cells], layout.places.spherical
        own = replace(
            layout,
            data=_ELSEWHERE,
            timeline=replace(timeline, stamps=timeline.stamps[rows], index=index),
            places=Places(x, y, own_columns, count, is_spherical),
        )
        results = replace(self.results, layout=own, stamps=self.results.stamps[steps], cells=count, columns=own_columns)
        emptied: dict = dict.fromkeys(_OF_TABLES)
        source = replace(source.with_companions(lambda _: _ELSEWHERE), data=_ELSEWHERE, **emptied)
        return Part(steps, columns, source, results, blocks, parted[0] if parted else None, is_empty)
