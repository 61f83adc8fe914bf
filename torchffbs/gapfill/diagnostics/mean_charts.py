"""A chart for each kind of term that a fitted mean has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.model_charts import Chart, CycleChart, EffectsChart, MapChart, TrendChart
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.cycles import Cycle
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.mean import MeanTable, MeanTerms
from torchffbs.gapfill.model.model import Model

_TREND_POINTS = 400  # about as many as a chart has pixels
_CYCLE_POINTS = 145
_HIGHEST_HARMONIC = 12  # a shorter wave is a cycle of its own, as the week is beside the year
_SHOWN_PLACES = 10  # whose own cycles are drawn
_MONDAY = 4  # in days since 1970
_SAMPLED_ENTRIES = 300  # along each axis of a covariate, which are enough for its standard deviation


def mean_charts(
    estimate: Estimate, table: MeanTable, record: Record, *, places: Observations, results: ResultLayout
) -> list[Chart]:
    """The charts of one variable's mean. A mean that is only a constant has none.

    Args:
        estimate: The variable's model.
        table: Its mean with the errors, at all steps and at the places that a map shows.
        record: Its data, or a sample of them, which say how much the covariates vary.
        places: Lays out the places of the table.
        results: Lays out the steps of the table.
    """
    model = estimate.model
    form = table.basis.design.form
    charts: list[Chart] = []
    if form.slope_prior_sd or form.wander_variance:
        charts.append(_trend(table, results))
    for harmonics in _with_their_harmonics(form.cycles):
        charts.append(_cycle(model, table, harmonics))
    if len(places.locations) > 1 and (len(table.basis.design.surface.degrees) or _has_own_constants(model)):
        charts.append(_map(model, table, places))
    if estimate.coefficients:
        charts.append(_covariates(estimate, record))
    if len(model.instruments) > 1:
        names = [instrument.name for instrument in model.instruments.each]
        offsets, errors = np.array(list(estimate.offsets.values())).T
        charts.append(EffectsChart(f"Offsets from {model.instruments.reference}", names, offsets, errors))
    return charts


def _has_own_constants(model: Model) -> bool:
    """Whether the first of the mean's maps holds a constant for each place."""
    return bool(model.mean.cell_means and model.places.variance)


def _error_roots(table: MeanTable) -> MeanTerms:
    """The stack of terms whose values, squared and summed, give the variance of a mean's error."""
    assert table.errors is not None
    return table.errors.roots


def _trend(table: MeanTable, results: ResultLayout) -> TrendChart:
    """The constant, with the slope and the wandering level, at evenly spread steps."""
    last_step = len(table.basis.in_time) - 1
    steps = np.unique(np.linspace(0, last_step, _TREND_POINTS).round()).astype(int)
    table = table.part(steps, slice(None))
    design = table.basis.design
    before_cycles = slice(design.of_cycles.start)
    columns = table.basis.in_time[:, before_cycles]
    straight = columns @ table.estimate.coefficients[before_cycles, 0]
    values = straight + table.estimate.level[:, 0]
    roots = _error_roots(table)
    errors = np.linalg.norm(columns @ roots.coefficients[before_cycles] + roots.level, axis=1)
    if not design.form.wander_variance:
        return TrendChart("Slope, with the constant", results, steps, values, errors, straight=None)
    if not design.form.slope_prior_sd:
        return TrendChart("Wandering level, with the constant", results, steps, values, errors, straight=None)
    return TrendChart("Slope and wandering level, with the constant", results, steps, values, errors, straight=straight)


def _with_their_harmonics(cycles: Sequence[Cycle]) -> list[list[Cycle]]:
    """The cycles in groups, each with a long one first, and then those that fit into it a whole number of times."""
    groups: list[list[Cycle]] = []
    for cycle in sorted(cycles, key=lambda each: -each.length):
        for group in groups:
            turns = group[0].period / cycle.period
            if group[0].unit == cycle.unit and turns <= _HIGHEST_HARMONIC and abs(turns - round(turns)) < 1e-6:
                group.append(cycle)
                break
        else:
            groups.append([cycle])
    return groups


class _CycleAxis(NamedTuple):
    """The axis of a cycle's chart.

    Attributes:
        label: What it shows.
        length: That of one turn, in the units of the axis.
        ticks: The label at each of some positions, or none for plain numbers.
        start: The time at which it starts, in the cycle's unit.
    """

    label: str
    length: float
    ticks: dict[float, str]
    start: float = 0.0

    @classmethod
    def of(cls, cycle: Cycle, clock_kind: str) -> "_CycleAxis":
        """The axis with the calendar's names for a year, a week or a day of dates, and else with plain numbers."""
        if cycle.label == "1y":
            return cls("Time of year", 12, {0: "Jan", 3: "Apr", 6: "Jul", 9: "Oct", 12: "Jan"})
        if clock_kind == "dates" and cycle.label == "7d":
            names = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
            return cls("Day of the week", 7, dict(enumerate(names)), start=_MONDAY)
        if clock_kind == "dates" and cycle.label == "1d":
            return cls("Time of day", 24, {hour: f"{hour:02}:00" for hour in range(0, 25, 6)})
        if cycle.unit == "d" and cycle.period < 1:
            return cls("Hours into the cycle", 24 * cycle.period, {})
        units = {"y": "Years", "d": "Days", "": "Time"}[cycle.unit]
        return cls(f"{units} into the cycle", cycle.period, {})


def _cycle(model: Model, table: MeanTable, harmonics: Sequence[Cycle]) -> CycleChart:
    """One turn of the first of some cycles, summed with the others, which are its harmonics."""
    design = table.basis.design
    form = design.form
    longest = harmonics[0]
    axis = _CycleAxis.of(longest, form.clock_kind)
    shares = np.linspace(0, 1, _CYCLE_POINTS)
    times = axis.start + longest.period * shares
    clock = Clock(form.clock_kind, times, years=times)

    is_shown = np.repeat([cycle in harmonics for cycle in form.cycles], 2)
    waves = design.in_time(clock)[:, design.of_cycles] * is_shown
    values = waves @ table.estimate.coefficients[design.of_cycles, 0]
    errors = np.linalg.norm(waves @ _error_roots(table).coefficients[design.of_cycles], axis=1)

    of_places = np.zeros((_CYCLE_POINTS, 0))
    first_wave = int(_has_own_constants(model))
    maps = table.estimate.maps[first_wave:, :, 0]
    if len(maps) and any(cycle.own_share for cycle in harmonics):
        has_own = np.repeat([cycle.own_share > 0 for cycle in form.cycles], 2)
        own_waves = model.places.basis(form, clock)[:, first_wave:] * is_shown[has_own]
        stride = -(-maps.shape[1] // _SHOWN_PLACES)
        of_places = values[:, None] + own_waves @ maps[:, ::stride]
    title = f"Cycle of {longest.label}" + (", with its harmonics" if len(harmonics) > 1 else "")
    positions = axis.length * shares
    return CycleChart(title, axis.label, axis.ticks, positions, values=values, errors=errors, of_places=of_places)


def _map(model: Model, table: MeanTable, places: Observations) -> MapChart:
    """The sum of the surface and the places' own constants."""
    design = table.basis.design
    values = design.surface.terms(places.locations) @ table.estimate.coefficients[design.of_surface, 0]
    if not _has_own_constants(model):
        return MapChart("Surface", places, values)
    constants = table.basis.of_places[0, 0] * table.estimate.maps[0, :, 0]
    title = "Surface and each place's constant" if len(design.surface.degrees) else "Each place's constant"
    return MapChart(title, places, values + constants)


def _covariates(estimate: Estimate, record: Record) -> EffectsChart:
    """The effect of a rise in each covariate by a round number near its standard deviation, so that they compare."""
    names = []
    effects = []
    for name, coefficient in estimate.coefficients.items():
        covariate = record.covariates[name]
        step_stride, place_stride = (1 + size // _SAMPLED_ENTRIES for size in covariate.shape)
        spread = covariate[::step_stride, ::place_stride].std()
        rise = float(f"{spread:.1g}") or 1.0
        names.append(f"{name} +{rise:g}")
        effects.append(rise * np.array(coefficient))
    values, errors = np.array(effects).T
    return EffectsChart("Effect of a rise in each covariate", names, values, errors)
