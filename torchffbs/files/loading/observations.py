"""A user's data as plain arrays: evenly spaced steps by distinct locations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.places import Grid
from torchffbs.files.instruments import InstrumentNames
from torchffbs.files.loading.combining import Measurements, Readings, combine
from torchffbs.files.loading.covariates import exposure_by_instrument, read_covariates, require_varying
from torchffbs.files.loading.measuring import load_measurements
from torchffbs.files.loading.remarks import check_mask, is_observed_mask, remarks_on_axes, require_variation
from torchffbs.files.loading.steps_and_columns import (
    Columns,
    assign_columns,
    count_columns,
    count_steps,
    lay_out_results,
)
from torchffbs.files.loading.targets import find_targets, locate_columns
from torchffbs.files.notes import counted, quiet
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.labels import distance_units, entry_label, record_label
from torchffbs.files.output.other_places import At, Targets
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.reading import open_array
from torchffbs.files.source import Source
from torchffbs.files.times.timeline import calendar_position
from torchffbs.files.values.angles import Circle, require_angles
from torchffbs.files.values.validity import screen_values

_Arrays = TypeVar("_Arrays", "Observations", Readings)
_OF_ENTRIES = ("values", "precision", "exposure", "below", "repeats", "scatter")


@quiet()
def problem_size(source: Source, at: At | None = None, forecast: int = 0) -> tuple[int, int]:
    """Returns `(T, n)` without loading values; `n` is an upper bound with `mask=observed` or `at`."""
    arrangement = Arrangement.build(source)
    wanted = arrangement.wanted_cells(source.mask)
    targets = find_targets([source], at, arrangement)
    num_columns = count_columns(arrangement.places, wanted) + _count_targets(targets)
    return count_steps(arrangement, num_columns, forecast), num_columns


@dataclass(frozen=True)
class Observations:
    """Data on evenly spaced steps and distinct locations, in an order that no file layout affects.

    Attributes:
        name: The variable's name.
        units: The variable's units, or an empty string.
        values: `(T, n)` with NaN for missing. Places asked for with `at` are the last columns, and
            forecast steps the last rows.
        precision: `(T, n)`, the relative precision of each value, 1 where it is missing; None if all are 1.
        error_variance: The stated variance of a value of precision 1, if the input states variances.
        locations: `(n, 3)` Cartesian kilometres on the sphere, or `(n, 2)` in the input's own x and y.
        distance_units: The units of `locations`.
        plane_locations: `(n, 2)` on an exact lattice, for a regular grid that is regional or projected.
        year_fraction: `(T,)` phase in the year, or None without a calendar.
        days: `(T,)` days since the first step, or None without a calendar.
        grid: The lattice, or None for stations and when `at` adds places beside it.
        notes: What to tell the user.
        results: How arrays of shape `(T, n)` go back onto the input's coordinates.
        covariates: Finite arrays by name, each `(T, n)`, or of length 1 on an axis along which it is constant.
        exposure: The population or the number of trials, shaped as a covariate is.
        below: `(T, n)`, the detection limit where a value is only known to be at or below it, else NaN.
            `values` holds half the limit there. None if there is no such value.
        repeats: `(T, n)`, how many measurements each value is the mean of, 1 where it is missing. None if
            nothing was combined, or if the input states errors.
        scatter: `(T, n)`, the sum of squares of each value's measurements about their mean. None if `repeats` is.
        instruments: The names of the L instruments, if the data have a sensor. The arrays above pool them.
        readings: The `(T, L, n)` values of each instrument, if the data have a sensor.
        circle: The range of the values, if they are angles. They have then been averaged as directions.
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
    instruments: InstrumentNames | None = None
    readings: Readings | None = None
    circle: Circle | None = None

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
        """Arranges any `DataArray`, which is left unchanged.

        Args:
            data: A grid or station series, with NaN for missing.
            mask: Non-zero on the cells to model, or the name of such a coordinate, or `"observed"`.
            at: Other places for results: `grid:50`, `spacing:0.1`, a table's path, or `(m, 2)` numbers.
            forecast: The number of steps to add after the last.
            error_variance: The variance of each value, broadcast against `data`.
            options: The keys that apply to a grid. `keep` may name the data or its coordinates, and
                `covariates`, `exposure` and `sensor` its coordinates. Without options, an angle is guessed.
        """
        options = options or ReadOptions(angle=None)
        if mask is None:
            mask = options.mask
        source = Source(data=data, mask=mask, options=options, error_variance=error_variance)
        return cls.from_source(open_array(source), at, forecast)

    @classmethod
    def from_source(cls, source: Source, at: At | None = None, forecast: int = 0) -> "Observations":
        """Loads the values of an opened source onto evenly spaced steps and distinct locations.

        Args:
            source: What `open_data` or `open_array` returned.
            at: Other places for results: `grid:50`, `spacing:0.1`, a table's path, or `(m, 2)` numbers.
            forecast: The number of steps to add after the last.
        """
        (observations,) = load_observations([source], at, forecast)
        return replace(observations, notes=[*source.notes, *observations.notes])

    @classmethod
    def from_measurements(
        cls, source: Source, results: ResultLayout, measurements: Measurements, locations: np.ndarray, notes: list[str]
    ) -> "Observations":
        """Averages the measurements that share a step and a column, and adds the covariates and the exposure.

        The calendar and the lattice are left out. Notes on the covariates are added to `notes`, which the result keeps.
        """
        data = results.arrangement.data
        shape = (len(results.stamps), len(locations))
        combined, readings = combine(source, results.arrangement, measurements, results.columns, shape)
        covariates, exposure = read_covariates(source, results, combined.values, notes)
        if readings is not None and measurements.instrument is not None and exposure is not None:
            own_exposure = exposure_by_instrument(source, results, measurements.instrument, exposure, readings.values)
            readings = replace(readings, exposure=own_exposure)
        return cls(
            name=str(data.name),
            units=str(data.attrs.get("units", "")),
            values=combined.values,
            precision=combined.precision,
            error_variance=combined.error_variance,
            locations=locations,
            distance_units=distance_units(results),
            plane_locations=None,
            year_fraction=None,
            days=None,
            grid=None,
            notes=notes,
            results=results,
            covariates=covariates,
            exposure=exposure,
            below=combined.below,
            repeats=combined.repeats,
            scatter=combined.scatter,
            instruments=source.instruments,
            readings=readings,
            circle=source.circle,
        )

    def of_the_input(self) -> "Observations":
        """Returns what would have been loaded without `at` and `forecast`."""
        results = self.results
        steps = results.arrangement.timeline.num_steps
        n = len(results.cells)
        if results.targets is None and steps == len(self.values):
            return self
        own = replace(
            _first_entries(self, steps, n),
            locations=self.locations[:n].copy(),
            results=replace(results, stamps=results.stamps[:steps], targets=None, target_columns=np.zeros(0, int)),
            covariates={name: array[:steps, :n].copy() for name, array in self.covariates.items()},
            readings=self.readings and _first_entries(self.readings, steps, n),
        )
        return _with_lattice(_with_calendar(own))

    def describe(self) -> str:
        """Returns one line on what was read."""
        num_steps = self.results.arrangement.timeline.num_steps
        input_values = self.values[:num_steps, : len(self.results.cells)]
        return record_label(self.results, np.isnan(input_values).mean())

    def locate(self, step: int, column: int) -> str:
        """Returns the time and place of an entry, as `2020-06-03 at Berlin (52.5°N, 13.4°E)`."""
        column = range(self.values.shape[1])[column]  # A negative column counts from the end.
        return entry_label(self.results, step, column)

    @quiet()
    def to_dataset(
        self,
        mean: np.ndarray,
        sd: np.ndarray,
        samples: np.ndarray | None = None,
        attributes: Mapping[str, object] | None = None,
        quantiles: Mapping[str, np.ndarray] | None = None,
        normal: np.ndarray | None = None,
    ) -> xr.Dataset:
        """Puts `(T, n)` results and `(S, T, n)` draws on the input's own coordinates.

        `quantiles` holds the `median` of a new measurement, and the `lower` and `upper` ends of its central
        90% interval. `normal` is what would be expected without any passing departure.
        """
        return self.results.to_dataset(mean, sd, samples, attributes or {}, quantiles=quantiles, normal=normal)


class _LoadedVariable(NamedTuple):
    """The values of one variable, before they go to steps and columns.

    Attributes:
        measurements: The values of the cells that were loaded.
        cells: Whether each input cell was loaded.
        notes: What to tell the user of the values that are left out.
    """

    measurements: Measurements
    cells: np.ndarray
    notes: list[str]

    def seen_cells(self) -> np.ndarray:
        """Returns whether each input cell was loaded and has a value."""
        is_seen = self.cells.copy()
        is_seen[self.cells] = ~np.isnan(self.measurements.values).all(axis=0)
        return is_seen


@quiet()
def load_observations(sources: Sequence[Source], at: At | None, forecast: int) -> list[Observations]:
    """Loads variables that share their times, places and mask onto the same steps and columns.

    Each variable gets the notes that loading it gives, without those of its source.
    """
    # From the coordinates and the mask alone: what is wanted, and whether it fits in memory.
    arrangements = [Arrangement.build(source) for source in sources]
    first = arrangements[0]
    wanted = first.wanted_cells(sources[0].mask)
    targets = find_targets(sources, at, first)
    most_columns = int(wanted.sum()) + _count_targets(targets)
    num_steps = count_steps(first, most_columns, forecast)
    _require_memory_to_load(sources, num_steps, most_columns)

    # The values that count, still by the input's own times and cells.
    loaded = []
    is_seen = np.zeros(len(wanted), bool)
    for source, arrangement in zip(sources, arrangements, strict=True):
        variable = _load_wanted(source, arrangement, arrangement.in_own_order(wanted, first))
        is_seen |= first.in_own_order(variable.seen_cells(), arrangement)
        loaded.append(variable)
    if is_observed_mask(sources[0].mask):
        wanted = is_seen

    # Each cell goes to a column, and the values that meet at a step and a column are averaged.
    columns = assign_columns(first.places, wanted)
    locations, target_columns = locate_columns(first.places, columns.cells, targets)
    is_column_seen = np.bincount(columns.of_input_cell[wanted], is_seen[wanted]) > 0
    variables = []
    for source, arrangement, variable in zip(sources, arrangements, loaded, strict=True):
        own_columns = Columns(columns.cells, arrangement.in_own_order(columns.of_input_cell, first))
        measurements = variable.measurements.of_cells(own_columns.of_input_cell[variable.cells] >= 0)
        notes = variable.notes + remarks_on_axes(is_column_seen, arrangement, source)
        notes += targets.notes if targets else []
        results = lay_out_results(
            source, arrangement, own_columns, forecast, targets=targets, target_columns=target_columns
        )
        observations = Observations.from_measurements(source, results, measurements, locations, notes)
        require_varying(observations.covariates)
        variables.append(_with_lattice(_with_calendar(observations)))
    return variables


def _first_entries(whole: _Arrays, steps: int, columns: int) -> _Arrays:
    """Returns a copy in which the arrays that have an entry for each value are cut."""
    arrays = {name: getattr(whole, name) for name in _OF_ENTRIES}
    cut = {name: array[:steps, ..., :columns].copy() for name, array in arrays.items() if array is not None}
    return replace(whole, **cut)


def _count_targets(targets: Targets | None) -> int:
    return 0 if targets is None else targets.count


def _require_memory_to_load(sources: Sequence[Source], num_steps: int, num_columns: int) -> None:
    """Raises unless the input's values, and the `(T, n)` and `(T, L, n)` arrays made from them, fit in memory."""
    bytes_to_load = 0
    bytes_per_entry = 0
    for source in sources:
        bytes_to_load += 40 * source.data.size
        bytes_per_entry += 24 + 8 * len(source.explanatory_names)
        if source.instruments is not None:
            bytes_to_load += 24 * source.data.size
            bytes_per_entry += 48 * source.num_instruments
    require_memory(
        bytes_to_load + bytes_per_entry * num_steps * num_columns,
        f"that is for {num_steps:,} steps of {num_columns:,} cells; give region=, period=, a longer time_step= "
        "or cluster=local",
    )


def _load_wanted(source: Source, arrangement: Arrangement, wanted: np.ndarray) -> _LoadedVariable:
    """Loads and checks the values of the `wanted` input cells."""
    name = str(arrangement.data.name)
    measurements = load_measurements(source, arrangement)
    notes = counted(source.tally)
    notes += check_mask(measurements.values, wanted, source, name)
    measurements = measurements.of_cells(wanted)
    screen_values(measurements.values, name, source.options, notes)
    require_angles(measurements.values, source.circle, name, source.options)
    require_variation(measurements.values, name, source.tally)
    return _LoadedVariable(measurements, wanted, notes)


def _with_calendar(observations: Observations) -> Observations:
    """Returns a copy with `year_fraction` and `days`, if the time has a calendar."""
    year_fraction, days = calendar_position(observations.results.stamps)
    return replace(observations, year_fraction=year_fraction, days=days)


def _with_lattice(observations: Observations) -> Observations:
    """Returns a copy with `grid` and `plane_locations`, if every column lies on the input's lattice."""
    places = observations.results.arrangement.places
    cells = observations.results.cells
    if len(observations.locations) > len(cells):
        return observations
    return replace(observations, plane_locations=places.plane_locations(cells), grid=places.grid(cells))
