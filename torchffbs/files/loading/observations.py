"""A user's data as plain arrays: evenly spaced steps by distinct locations."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.places import Grid, embed, first_coincident
from torchffbs.files.loading.combining import combine
from torchffbs.files.loading.covariates import read_covariates, require_varying
from torchffbs.files.loading.remarks import remarks, require_variation
from torchffbs.files.notes import counted, quiet
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.output.labels import distance_units, entry_label, record_label
from torchffbs.files.output.other_places import At, Targets, read_targets
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.reading import open_array
from torchffbs.files.source import Source
from torchffbs.files.times.timeline import calendar_position
from torchffbs.files.values.flags import mask_clause, meanings, unwanted_meanings
from torchffbs.files.values.validity import load_values, screen_values

__all__ = ["Grid", "Observations", "problem_size"]


@quiet()
def problem_size(source: Source, at: At | None = None, forecast: int = 0) -> tuple[int, int]:
    """Returns (T, n) without loading values; n is an upper bound with ``mask=observed`` or ``at``."""
    layout = Arrangement.build(source)
    cells = np.unique(layout.places.twin[layout.places.place[layout.wanted_cells(source.mask)]])
    targets = None if at is None else read_targets(at, layout)
    width = len(cells) + (targets.x.size if targets else 0)
    return count_steps(layout, width, forecast), width


@dataclass(frozen=True)
class Observations:
    """Data on evenly spaced steps and distinct locations, in an order that no file layout affects.

    Attributes:
        name: The variable's name.
        units: Its units, or an empty string.
        values: ``(T, n)`` with NaN for missing. Places asked for with ``at`` are the last columns, and
            forecast steps the last rows.
        precision: ``(T, n)``, the relative precision of each value, 1 where it is missing; None if all are 1.
        error_variance: The stated variance of a value of precision 1, if the input states variances.
        locations: ``(n, 3)`` Cartesian kilometres on the sphere, or ``(n, 2)`` in the input's own x and y.
        distance_units: The units of ``locations``.
        plane_locations: ``(n, 2)`` on an exact lattice, for a regular grid that is regional or projected.
        year_fraction: ``(T,)`` phase in the year, or None without a calendar.
        days: ``(T,)`` days since the first step, or None without a calendar.
        grid: The lattice, or None for stations and when ``at`` adds places beside it.
        notes: What to tell the user.
        results: How arrays of shape ``(T, n)`` go back onto the input's coordinates.
        covariates: Finite arrays by name, each ``(T, n)``, or of length 1 on an axis along which it is constant.
        exposure: The population or the number of trials, shaped as a covariate is.
        below: ``(T, n)``, the detection limit where a value is only known to be at or below it, else NaN.
            ``values`` holds half the limit there. None if there is no such value.
        repeats: ``(T, n)``, how many measurements each value is the mean of, 1 where it is missing. None if
            nothing was combined, or if the input states errors.
        scatter: ``(T, n)``, the sum of squares of those measurements about their mean; None with ``repeats``.
    """

    name: str
    units: str
    values: np.ndarray
    precision: np.ndarray | None
    error_variance: float | None
    locations: np.ndarray
    distance_units: str
    plane_locations: np.ndarray | None
    year_fraction: np.ndarray | None
    days: np.ndarray | None
    grid: Grid | None
    notes: list[str]
    results: ResultLayout
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    exposure: np.ndarray | None = None
    below: np.ndarray | None = None
    repeats: np.ndarray | None = None
    scatter: np.ndarray | None = None

    @classmethod
    def from_xarray(
        cls,
        data: xr.DataArray,
        mask: xr.DataArray | np.ndarray | str | None = None,
        *,
        at: At | None = None,
        forecast: int = 0,
        error_variance: xr.DataArray | None = None,
        options: ReadOptions | None = None,
    ) -> "Observations":
        """Arranges any ``DataArray``, which is left unchanged.

        Args:
            data: A grid or station series, with NaN for missing.
            mask: Non-zero on the cells to model, or the name of such a coordinate, or ``"observed"``.
            at: Other places for results: ``grid:50``, ``spacing:0.1``, a table's path, or ``(m, 2)`` numbers.
            forecast: The number of steps to add after the last.
            error_variance: The variance of each value, broadcast against ``data``.
            options: The keys that apply to a grid. ``keep`` may name the data or its coordinates, and
                ``covariates`` and ``exposure`` its coordinates.
        """
        options = options or ReadOptions()
        source = Source(data, options.mask if mask is None else mask, options, error_variance=error_variance)
        return cls.from_source(open_array(source), at, forecast)

    @classmethod
    @quiet()
    def from_source(cls, source: Source, at: At | None = None, forecast: int = 0) -> "Observations":
        """Loads what ``open_data`` opened; see ``from_xarray`` for the arguments."""
        layout, notes = Arrangement.build(source), list(source.notes)
        data, places, timeline = layout.data, layout.places, layout.timeline
        explanatory = [*source.covariates, *[source.exposure_name] * (source.exposure is not None)]
        wanted, targets = (
            layout.wanted_cells(source.mask),
            None if at is None else read_targets(at, layout, explanatory),
        )
        width = int(wanted.sum()) + (targets.x.size if targets else 0)
        steps = count_steps(layout, width, forecast)
        require_memory(
            40 * data.size + (24 + 8 * len(explanatory)) * steps * width,
            f"that is for {steps:,} steps of {width:,} cells; give region=, period=, a longer time_step= "
            "or cluster=local",
        )
        source.tally.clear()
        raw = layout.flatten(load_values(data, source.options, source.tally))
        notes += counted(source.tally)
        wanted = _apply_mask(raw, wanted, source, str(data.name), notes)
        raw = raw if wanted.all() else raw[:, wanted]
        screen_values(raw, str(data.name), source.options, notes)
        if isinstance(source.mask, str) and source.mask == "observed":
            seen = ~np.isnan(raw).all(axis=0)
            wanted[wanted], raw = seen, raw[:, seen]
        require_variation(raw, str(data.name), source.tally)

        cells, column = np.unique(places.twin[places.place[wanted]], return_inverse=True)
        locations, target_columns = _append_targets(places.locations(cells), targets, places.spherical)
        combined = combine(source, layout, raw, wanted, column, (steps, len(locations)))
        own = combined.values[: timeline.num_steps, : len(cells)]
        notes += remarks(own, ~np.isnan(own).all(axis=0), layout, source)
        on_lattice = len(locations) == len(cells)
        if places.x.ndim == 2 and not on_lattice:
            notes.append("With at=, the cells of the grid are modelled as scattered places.")

        # Masked cells stay empty in the results even if they coincide with a modelled one.
        columns = np.full(len(wanted), -1)
        columns[wanted] = column
        stamps = timeline.step_stamps(forecast)
        year_fraction, days = calendar_position(stamps)
        results = ResultLayout(layout, stamps, cells, columns, targets, target_columns, bool(source.paths))
        covariates, exposure = read_covariates(source, results, combined.values, notes)
        require_varying(covariates)
        return cls(
            str(data.name),
            str(data.attrs.get("units", "")),
            combined.values,
            combined.precision,
            combined.error_variance,
            locations,
            distance_units(results),
            places.plane_locations(cells) if on_lattice else None,
            year_fraction,
            days,
            places.grid(cells) if on_lattice else None,
            notes,
            results,
            covariates,
            exposure,
            combined.below,
            combined.repeats,
            combined.scatter,
        )

    def describe(self) -> str:
        """Returns one line on what was read."""
        own = self.values[: self.results.layout.timeline.num_steps, : len(self.results.cells)]
        return record_label(self.results, np.isnan(own).mean())

    def locate(self, step: int, column: int) -> str:
        """Returns the time and place of an entry, as ``2020-06-03 at Berlin (52.5°N, 13.4°E)``."""
        return entry_label(self.results, step, range(self.values.shape[1])[column])

    @quiet()
    def to_dataset(
        self,
        mean: np.ndarray,
        sd: np.ndarray,
        samples: np.ndarray | None = None,
        attributes: Mapping[str, object] | None = None,
        quantiles: Mapping[str, np.ndarray] | None = None,
    ) -> xr.Dataset:
        """Puts ``(T, n)`` results and ``(S, T, n)`` draws on the input's own coordinates.

        ``quantiles`` holds the ``median`` of a new measurement, and the ``lower`` and ``upper`` ends of its central
        90% interval.
        """
        return self.results.to_dataset(mean, sd, samples, attributes or {}, quantiles)


def count_steps(layout: Arrangement, cells: int, forecast: int) -> int:
    """Returns the steps with those of a forecast, which must fit in memory for so many cells."""
    if not isinstance(forecast, int | np.integer) or forecast < 0:
        raise InputError(f"forecast={forecast} is not a number of steps; give 0 or more.")
    if forecast and layout.axes.time is None:
        raise InputError("A forecast needs a time axis; name it with time=, or leave out forecast=.")
    require_memory(
        24 * int(forecast) * cells, f"that is for {forecast:,} more steps of {cells:,} cells; lower forecast="
    )
    return layout.timeline.num_steps + int(forecast)


def _apply_mask(raw: np.ndarray, wanted: np.ndarray, source: Source, name: str, notes: list[str]) -> np.ndarray:
    present, mask = np.isfinite(raw).sum(axis=0), source.mask
    lost = int(present[~wanted].sum())
    inverse = "invert it"
    if isinstance(mask, xr.DataArray) and not mask_clause(source.options.mask):
        classes = unwanted_meanings(mask)
        if source.options.mask:
            inverse += " with " + as_typed("mask", f"{source.options.mask}=={'|'.join(classes) or 0}")
        if classes:
            kept = [meaning for meaning in meanings(mask) if meaning not in classes]
            notes.append(f"The mask keeps {listing(kept)}, and leaves out {listing(classes)}.")
    if lost and lost == present.sum():
        raise InputError(f"The mask leaves out every value of {name}; {inverse}, or give mask=observed.")
    if lost:
        where = "have no coordinates" if mask is None else "lie outside the mask"
        advice = f" That is most of them: you may want to {inverse}." * (
            mask is not None and 2 * lost > int(present.sum())
        )
        notes.append(f"{lost:,} values {where}, and are left out.{advice}")
    if mask is not None and wanted.all() and not (isinstance(mask, str) and mask == "observed"):
        notes.append("The mask leaves out no cell; a comparison, as 'mask=NAME==1', keeps only one of its classes.")
    return wanted.copy()


def _append_targets(locations: np.ndarray, targets: Targets | None, spherical: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the locations with the new targets after them, and each target's column."""
    if targets is None:
        return locations, np.zeros(0, int)
    points = np.concatenate([locations, embed(targets.x.ravel(), targets.y.ravel(), spherical)])
    first = first_coincident(points, spherical)
    first[: len(locations)] = np.arange(len(locations))
    kept, columns = np.unique(first, return_inverse=True)
    return points[kept], columns[len(locations) :]
