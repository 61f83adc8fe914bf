"""Correlation against distance and against lag, of a fitted model and of the data that it was fitted to."""

import math

import numpy as np

from torchffbs.files.output.figure_parts import with_units
from torchffbs.files.output.model_charts import CorrelationChart, Correlogram
from torchffbs.gapfill.data.domain import headings
from torchffbs.gapfill.diagnostics.pair_correlations import FittedVariable
from torchffbs.gapfill.diagnostics.sampled_pairs import UsedValues
from torchffbs.gapfill.model.estimate import DataDescription
from torchffbs.gapfill.model.transport import Transport

_SEED = 0  # the sample is no part of the results, so that one serves every run
_CLASSES = 12  # of distances, and of lags
_PAIRS_IN_SPACE = 50_000  # which leave a class's correlation a sampling error of about 0.02
_PAIRS_AT_A_LAG = 4000
_FEWEST_PAIRS = 15  # of a class that is shown
_HALF_SECTOR = 22.5  # degrees, by which a pair may be off a direction of an anisotropy and still count for it
_LEAST_EXACT_SHARE = 0.9  # of the values; the sites of the others lean on their neighbours, and so agree too well
_CURVE_POINTS = 100
_FADED = 0.05  # a correlation; a chart ends at twice the separation at which the field's has fallen to this
_FEWEST_LAGS = 6  # that are shown if the record has them, however soon the field forgets


def correlation_charts(variable: FittedVariable, description: DataDescription) -> list[CorrelationChart]:
    """The chart against distance, unless the data have one place, and that against lag, unless they have one step."""
    rng = np.random.default_rng(_SEED)
    values = UsedValues.of(variable.data, rng)
    if not len(values.rows):
        return []
    charts = []
    if np.ptp(values.places):
        label = with_units("Distance", description.distance_units)
        correlograms = _in_space(variable, values, rng)
        remark = _remark(values, correlograms)
        charts.append(CorrelationChart("Correlation in space, at one step", label, correlograms, remark))
    steps_with_data = np.flatnonzero(variable.data.record.any_by_step(values.is_used).any(axis=1))
    if span := int(np.ptp(steps_with_data)):
        correlograms = _in_time(variable, values, span, rng)
        title = "Correlation in time" if len(correlograms) > 1 else "Correlation in time, at one place"
        units = "steps" if description.step in ("", "1") else f"steps of {description.step}"
        charts.append(CorrelationChart(title, f"Lag ({units})", correlograms, _remark(values, correlograms)))
    return charts


def _remark(values: UsedValues, correlograms: list[Correlogram]) -> str:
    """What a reader must know of the data's correlations, if anything."""
    if not any(len(each.bins) for each in correlograms):
        return "The data have too few such pairs"
    is_exact = values.data.evidence.is_exact[values.rows, values.places]
    if is_exact.mean() < _LEAST_EXACT_SHARE:
        return "Counted or censored: the dots run high"
    return ""


def _directions_in_space(variable: FittedVariable) -> dict[str, np.ndarray]:
    """Unit vectors by their names: along and across any anisotropy, or else a single one."""
    domain = variable.data.record.domain
    anisotropy = variable.model.variables[variable.number].anisotropy
    if anisotropy.aspect == 1 or domain.frame is None:
        return {"": np.eye(domain.locations.shape[1])[0]}
    cos = math.cos(math.radians(anisotropy.angle))
    sin = math.sin(math.radians(anisotropy.angle))
    along, across = [[cos, sin], [-sin, cos]] @ domain.frame[:2]
    return {f"Along {round(anisotropy.angle) % 180}° north of east": along, "Across that": across}


def _in_space(variable: FittedVariable, values: UsedValues, rng: np.random.Generator) -> list[Correlogram]:
    """A correlogram for each direction. If there are two, each has the pairs that lie nearly along it."""
    domain = variable.data.record.domain
    pairs = values.pairs_in_space(_PAIRS_IN_SPACE, rng)
    shifts = domain.locations[pairs.places[:, 1]] - domain.locations[pairs.places[:, 0]]
    distances = np.linalg.norm(shifts, axis=1)
    directions = _directions_in_space(variable)
    first_direction = next(iter(directions.values()))
    least_cosine = math.cos(math.radians(_HALF_SECTOR)) if len(directions) > 1 else 0.0

    # Classes and points lie closer at short distances, where the correlation changes fastest.
    shares = np.linspace(0, 1, _CURVE_POINTS) ** 2
    no_lags = np.zeros(_CURVE_POINTS, int)
    near, far = np.percentile(distances, [30, 97], method="higher") if len(distances) else (0, domain.extent)
    trial = variable.field_correlation(np.outer(far * shares, first_direction), no_lags)
    reach = max(_reach(far * shares, trial), near)
    class_numbers = np.ceil(_CLASSES * (distances / reach) ** (2 / 3))

    correlograms = []
    for name, vector in directions.items():
        is_along = np.abs(shifts @ vector) >= least_cosine * distances
        of_direction = np.where(is_along, class_numbers, 0)
        members = [np.flatnonzero(of_direction == each) for each in range(1, _CLASSES + 1)]
        members = [each for each in members if len(each) >= _FEWEST_PAIRS]
        bins = np.array([distances[each].mean() for each in members])
        of_field = variable.field_correlation(np.outer(reach * shares, vector), no_lags)
        of_data, expected = variable.correlations([pairs.some(each) for each in members])
        correlogram = Correlogram(name, reach * shares, of_field, bins=bins, of_data=of_data, expected=expected)
        correlograms.append(correlogram)
    return correlograms


def _in_time(variable: FittedVariable, values: UsedValues, span: int, rng: np.random.Generator) -> list[Correlogram]:
    """The correlogram at one place, for data that span so many steps, and another that follows any current."""
    locations = variable.data.record.domain.locations
    compass = headings(locations[len(locations) // 2])[:2]
    transport = variable.model.variables[variable.number].transport
    currents = {"": Transport()}
    if transport.velocity_x or transport.velocity_y:
        currents = {"At one place": Transport(), "Following the current": transport}

    def of_field(lags: np.ndarray, current: Transport) -> np.ndarray:
        velocity = [current.velocity_x, current.velocity_y] @ compass
        return variable.field_correlation(np.outer(lags, velocity), lags)

    trial_lags = _lags_up_to(max(span // 2, 1), _CURVE_POINTS)
    reach = _reach(trial_lags, of_field(trial_lags, transport))
    longest = min(max(int(reach), _FEWEST_LAGS), span)
    curve_lags = np.append(0, _lags_up_to(longest, _CURVE_POINTS))
    lags = _lags_up_to(longest, _CLASSES)

    correlograms = []
    for name, current in currents.items():
        by_lag = {lag: values.pairs_in_time(lag, _PAIRS_AT_A_LAG, current, rng) for lag in lags.tolist()}
        by_lag = {lag: pairs for lag, pairs in by_lag.items() if len(pairs.rows) >= _FEWEST_PAIRS}
        of_data, expected = variable.correlations(list(by_lag.values()))
        bins = np.array(list(by_lag), int)
        curve = of_field(curve_lags, current)
        correlogram = Correlogram(name, curve_lags, curve, bins=bins, of_data=of_data, expected=expected)
        correlograms.append(correlogram)
    return correlograms


def _lags_up_to(longest: int, count: int) -> np.ndarray:
    """At most so many increasing lags from one to the longest, which lie closer among the short ones."""
    if longest <= count:
        return np.arange(1, longest + 1)
    shares = np.linspace(0, 1, count) ** 2
    return np.arange(1, count + 1) + np.round((longest - count) * shares).astype(int)


def _reach(separations: np.ndarray, correlations: np.ndarray) -> float:
    """The separation at which a chart ends, which is at most the last of these increasing ones."""
    faded = separations[correlations < _FADED]
    return float(np.min(2 * faded, initial=separations[-1]))
