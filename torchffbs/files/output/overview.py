"""A few steps and cells that stand for a large record in its figure."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchffbs.files.coordinates.places import Places
from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline
from torchffbs.files.output.labels import distance_units

_MOST_MAPS = 9  # steps of a grid, among which the figure chooses its three
_MOST_CELLS = 60_000  # of a grid, about as many as a map has pixels
_MOST_STEPS = 500  # of stations, whose series need consecutive steps
_MOST_STATIONS = 1000  # which are enough to fill a map


@dataclass(frozen=True)
class Overview:
    """The entries of a large record that its figure is drawn from.

    Attributes:
        steps: Increasing steps of the model.
        columns: Increasing columns of the model.
        stride: Of a grid, every `stride`-th cell is taken along each axis. It is 1 for stations.
    """

    steps: np.ndarray
    columns: np.ndarray
    stride: int

    @classmethod
    def of(cls, outline: Outline, counts: np.ndarray) -> "Overview":
        """Chooses the entries of a record that has `counts` values at each step.

        A grid gets well observed steps from all over the record, and stations or a single cell get their last steps.
        """
        arrangement = outline.results.arrangement
        num_steps, num_columns = outline.shape
        observed_steps = np.flatnonzero(counts)
        has_forecast = num_steps > arrangement.timeline.num_steps

        if arrangement.places.x.ndim == 1 or num_columns == 1:
            end = num_steps if has_forecast else observed_steps[-1] + 1
            columns = np.arange(0, num_columns, math.ceil(num_columns / _MOST_STATIONS))
            return cls(steps=np.arange(end)[-_MOST_STEPS:], columns=columns, stride=1)

        periods = np.array_split(observed_steps, min(_MOST_MAPS, len(observed_steps)))
        steps = [period[counts[period].argmax()] for period in periods]
        if has_forecast:
            steps.append(num_steps - 1)
        stride = math.ceil(math.sqrt(num_columns / _MOST_CELLS))
        grid_row, grid_column = np.divmod(outline.results.cells, arrangement.places.x.shape[1])
        is_taken = (grid_row % stride == 0) & (grid_column % stride == 0)
        return cls(steps=np.array(steps), columns=np.flatnonzero(is_taken), stride=stride)

    def observations(self, outline: Outline, values: np.ndarray) -> Observations:
        """Returns the `Observations` that a `PosteriorPanel` takes, given the data at the overview's entries."""
        results = outline.keeping(self.columns).results
        arrangement = results.arrangement
        places = arrangement.places
        cells = results.cells
        locations = places.locations(cells)
        if self.stride > 1:
            places, cells = _thinned_grid(places, cells, self.stride)

        recorded_rows = np.flatnonzero(self.steps < arrangement.timeline.num_steps)
        timeline = replace(arrangement.timeline, index=recorded_rows)
        arrangement = replace(arrangement, places=places, timeline=timeline)
        results = replace(results, arrangement=arrangement, stamps=results.stamps[self.steps], cells=cells)
        return Observations(
            name=str(arrangement.data.name),
            units=str(arrangement.data.attrs.get("units", "")),
            values=values,
            precision=None,
            error_variance=None,
            locations=locations,
            distance_units=distance_units(results),
            plane_locations=None,
            year_fraction=None,
            days=None,
            grid=None,
            notes=[],
            results=results,
            instruments=outline.source.instruments,
            circle=outline.source.circle,
        )


def _thinned_grid(places: Places, cells: np.ndarray, stride: int) -> tuple[Places, np.ndarray]:
    """Returns every `stride`-th row and column of a grid, and the flat indices that `cells` have in what is left."""
    x = places.x[::stride, ::stride]
    y = places.y[::stride, ::stride]
    row, column = np.divmod(cells, places.x.shape[1])
    thinned_cells = row // stride * x.shape[1] + column // stride
    return replace(places, x=x, y=y, twin=np.arange(x.size)), thinned_cells
