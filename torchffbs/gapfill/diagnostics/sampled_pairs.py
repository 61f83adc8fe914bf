"""Seeded samples of pairs of a record's values: at one step and many distances, or at one lag."""

from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.domain import headings
from torchffbs.gapfill.model.transport import Transport
from torchffbs.gapfill.model.working_data import WorkingData

_MOST_ENTRIES = 1_000_000  # that are searched for values; a larger record gives a sample of its steps
_FEWEST_STEPS = 3  # of such a sample


class SampledPairs(NamedTuple):
    """The `(G, 2)` `rows` and `places` that the two values of each pair have in a record."""

    rows: np.ndarray
    places: np.ndarray

    def some(self, which: np.ndarray | slice) -> "SampledPairs":
        """Some of the pairs."""
        return SampledPairs(self.rows[which], self.places[which])


class UsedValues(NamedTuple):
    """The values that a fit used, in the order of their steps. Within a step, near places follow each other.

    Attributes:
        data: The record that they belong to.
        rows: `(m,)`: the row of each.
        places: `(m,)`: the place of each.
        is_used: Whether each entry of the record was used.
    """

    data: WorkingData
    rows: np.ndarray
    places: np.ndarray
    is_used: np.ndarray

    @classmethod
    def of(cls, data: WorkingData, rng: np.random.Generator) -> "UsedValues":
        """Those of all steps, or of some random ones in a large record."""
        record = data.record
        is_used = data.sites.is_used
        by_step = record.by_step(is_used)
        order = record.domain.tree.indices
        order = order[np.logical_or.reduce(is_used)[order]]
        steps = np.flatnonzero(by_step.any(axis=(1, 2)))
        entries_a_step = max(len(order), 1) * record.rows_a_step
        most_steps = max(_MOST_ENTRIES // entries_a_step, _FEWEST_STEPS)
        steps = np.sort(rng.permutation(steps)[:most_steps])

        by_place = by_step[steps][:, :, order].swapaxes(1, 2)
        chosen_steps, ranks, instruments = np.nonzero(by_place)
        rows = steps[chosen_steps] * record.rows_a_step + instruments
        return cls(data, rows, order[ranks], is_used)

    def pairs_in_space(self, count: int, rng: np.random.Generator) -> SampledPairs:
        """At most so many distinct pairs, in random order. Each has two places at one step.

        The gap between the two in the list of values is even in its logarithm, so that all distances get their share.
        """
        steps = self.rows // self.data.record.rows_a_step
        sizes = np.bincount(steps)
        starts = np.cumsum(sizes) - sizes
        first = rng.integers(len(steps), size=count)
        start = starts[steps[first]]
        size = sizes[steps[first]]
        gap = (size ** rng.random(count)).astype(int)
        second = start + (first - start + gap) % size

        codes = np.minimum(first, second) * len(steps) + np.maximum(first, second)
        distinct = rng.permutation(np.unique(codes))
        both = np.column_stack(np.divmod(distinct, len(steps)))
        pairs = SampledPairs(self.rows[both], self.places[both])
        return pairs.some(pairs.places[:, 0] != pairs.places[:, 1])

    def pairs_in_time(self, lag: int, count: int, current: Transport, rng: np.random.Generator) -> SampledPairs:
        """At most so many distinct pairs of one instrument at a lag, the later where a current takes the earlier."""
        record = self.data.record
        domain = record.domain
        first = rng.choice(len(self.rows), min(count, len(self.rows)), replace=False)
        rows = self.rows[first]
        places = self.places[first]
        later_rows = rows + lag * record.rows_a_step
        later_places = places
        if current.moves:
            points = domain.locations[places]
            velocity = [current.velocity_x, current.velocity_y] @ headings(points)[:, :2]
            _, later_places = domain.tree.query(points + lag * velocity, distance_upper_bound=domain.nearest)

        pairs = SampledPairs(np.column_stack([rows, later_rows]), np.column_stack([places, later_places]))
        pairs = pairs.some((later_rows < len(self.is_used)) & (later_places < len(domain.locations)))
        return pairs.some(self.is_used[pairs.rows[:, 1], pairs.places[:, 1]])
