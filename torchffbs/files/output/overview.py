"""A few steps and cells that stand for a large record in its figure."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline
from torchffbs.files.output.labels import distance_units

_MAPS, _CELLS = 9, 60_000  # of a grid
_STEPS, _STATIONS = 500, 1000


@dataclass(frozen=True)
class Overview:
    """Increasing steps and columns of a record, and the stride at which a grid's cells are taken."""

    steps: np.ndarray
    columns: np.ndarray
    stride: int

    @classmethod
    def of(cls, outline: Outline, counts: np.ndarray) -> "Overview":
        """Spreads them over a record whose steps have so many values each. Stations get their last steps."""
        layout, (total, n), held = outline.results.layout, outline.shape, np.flatnonzero(counts)
        has_forecast = total > layout.timeline.num_steps
        if layout.places.x.ndim == 1:
            steps = np.arange(total if has_forecast else held[-1] + 1)[-_STEPS:]
            return cls(steps, np.arange(0, n, math.ceil(n / _STATIONS)), 1)
        fullest = [part[counts[part].argmax()] for part in np.array_split(held, min(_MAPS, len(held)))]
        stride = math.ceil(math.sqrt(n / _CELLS))
        row, column = np.divmod(outline.results.cells, layout.places.x.shape[1])
        taken = np.flatnonzero((row % stride == 0) & (column % stride == 0))
        return cls(np.array(fullest + [total - 1] * has_forecast), taken, stride)

    def field(self, outline: Outline, values: np.ndarray) -> Observations:
        """Returns what ``plot_posterior`` takes, for the data at these entries."""
        results = outline.keeping(self.columns).results
        layout, places, cells = results.layout, results.layout.places, results.cells
        locations = places.locations(cells)
        if self.stride > 1:
            x, y = (axis[:: self.stride, :: self.stride] for axis in (places.x, places.y))
            row, column = np.divmod(cells, places.x.shape[1])
            cells = row // self.stride * x.shape[1] + column // self.stride
            places = replace(places, x=x, y=y, twin=np.arange(x.size))
        recorded = np.flatnonzero(self.steps < layout.timeline.num_steps)
        layout = replace(layout, places=places, timeline=replace(layout.timeline, index=recorded))
        results = replace(results, layout=layout, stamps=results.stamps[self.steps], cells=cells)
        name, units = str(layout.data.name), str(layout.data.attrs.get("units", ""))
        return Observations(
            name, units, values, None, None, locations, distance_units(results), None, None, None, None, [], results
        )
