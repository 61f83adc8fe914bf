"""What the figure of a fitted model shows, as plain arrays. All values are on the model's scale."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.results import ResultLayout


class TrendChart(NamedTuple):
    """The part of the mean that changes over the record, without its cycles.

    Attributes:
        title: Names the terms.
        results: Gives the time of each step.
        steps: `(m,)`, evenly spread steps of the record.
        values: `(m,)`, the sum of the constant, any slope and any wandering level.
        errors: `(m,)`, the standard errors of that sum.
        straight: `(m,)`, the constant and the slope alone, if there is a level besides.
    """

    title: str
    results: ResultLayout
    steps: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    straight: np.ndarray | None


class CycleChart(NamedTuple):
    """One turn of a cycle of the mean, with its harmonics.

    Attributes:
        title: Names the cycle.
        axis_label: Says what the `positions` are.
        ticks: The label at each of some positions, or none for plain numbers.
        positions: `(m,)`, times within the cycle.
        values: `(m,)`, the cycle that all places share.
        errors: `(m,)`, its standard errors.
        of_places: `(m, k)`, the cycles of a few places, if each has its own.
    """

    title: str
    axis_label: str
    ticks: Mapping[float, str]
    positions: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    of_places: np.ndarray


class MapChart(NamedTuple):
    """The `(n,)` `values` that the mean adds at the places of some `observations`, at all times."""

    title: str
    observations: Observations
    values: np.ndarray


class EffectsChart(NamedTuple):
    """Named amounts that the mean adds, such as the instruments' offsets, with their standard `errors`."""

    title: str
    names: Sequence[str]
    values: np.ndarray
    errors: np.ndarray


class Correlogram(NamedTuple):
    """Correlation against separation, which is a distance or a lag, in one direction.

    Attributes:
        direction: In words, or empty if the chart has no other.
        separations: `(m,)`, where the field's curve is given.
        of_field: `(m,)`, the model's correlation of the field, which has no noise.
        bins: `(b,)`, the mean separation of each class of pairs of values.
        of_data: `(b,)`, the correlation of those pairs' departures from the estimated mean.
        expected: `(b,)`, what the model expects of `of_data`, given the noise and that the mean was estimated.
    """

    direction: str
    separations: np.ndarray
    of_field: np.ndarray
    bins: np.ndarray
    of_data: np.ndarray
    expected: np.ndarray


class CorrelationChart(NamedTuple):
    """The `correlograms` of one or two directions, against what the `axis_label` names, with any `remark`."""

    title: str
    axis_label: str
    correlograms: Sequence[Correlogram]
    remark: str


Chart = TrendChart | CycleChart | MapChart | EffectsChart | CorrelationChart


class ModelPanel(NamedTuple):
    """The `charts` of one of the model's variables, under a `title`. The `scale` names it on the model's scale."""

    title: str
    scale: str
    charts: Sequence[Chart]
