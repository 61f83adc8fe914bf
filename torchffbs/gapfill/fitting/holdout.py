"""What `holdout` hides from the whole job: single values, whole places, blocks, or the end of the record."""

from typing import NamedTuple

import numpy as np

from torchffbs.errors import InputError
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.data.seeds import Use, uniform_at
from torchffbs.gapfill.settings import Settings
from torchffbs.geometry.hierarchy import Hierarchy

# A block is one of so many runs of steps, in one of the regions that so many halvings make.
_RUNS = 10
_HALVINGS = 5
_UNITS = {"place": "place", "block": "place and step", "end": "step"}


class HiddenBoxes(NamedTuple):
    """A record that is cut into boxes, each a run of steps in a group of places, of which some are hidden.

    Attributes:
        run_of_step: `(T,)`.
        group_of_place: `(n,)`.
        is_hidden: `(runs, groups)`.
    """

    run_of_step: np.ndarray
    group_of_place: np.ndarray
    is_hidden: np.ndarray

    @classmethod
    def chosen(
        cls, settings: Settings, domain: Domain, *, by_step: np.ndarray, by_place: np.ndarray, seen: np.ndarray | None
    ) -> "HiddenBoxes":
        """The share `holdout` of the boxes that have values: at least one, and never all.

        Variables that have values in the same boxes lose the same ones.

        Args:
            settings: Say what kind of box to hide, and how many.
            domain: The places.
            by_step: `(T,)`: how many values each step has.
            by_place: `(n,)`: how many each place has.
            seen: `(T, n)`: where the values are, or `None` if the record is too large for that to be known.
        """
        in_steps = by_step > 0
        in_places = by_place > 0
        run_of_step, group_of_place = _boxes(settings.holdout_by, domain, in_steps, in_places)
        has_values = np.zeros((run_of_step.max() + 1, group_of_place.max() + 1), bool)
        if seen is None:
            has_values[np.ix_(np.unique(run_of_step[in_steps]), np.unique(group_of_place[in_places]))] = True
        else:
            steps, places = np.nonzero(seen)
            has_values[run_of_step[steps], group_of_place[places]] = True
        boxes = np.flatnonzero(has_values)
        if len(boxes) < 2:
            raise InputError(
                f"holdout_by={settings.holdout_by} would hide all values, as they lie at one "
                f"{_UNITS[settings.holdout_by]}; give holdout_by=value."
            )

        if settings.holdout_by == "end":
            in_turn = boxes[::-1]
        else:
            ranks = uniform_at((settings.seed, Use.HOLD_OUT), *map(np.arange, has_values.shape))
            in_turn = boxes[np.argsort(ranks.flat[boxes])]
        is_hidden = np.zeros_like(has_values)
        is_hidden.flat[in_turn[: _how_many(settings.holdout, len(boxes))]] = True
        return cls(run_of_step, group_of_place, is_hidden)

    def within(self, steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which entries of some steps and columns are hidden. The steps of a forecast count as the last."""
        runs = self.run_of_step.take(steps, mode="clip")
        return self.is_hidden[np.ix_(runs, self.group_of_place[columns])]


def _boxes(kind: str, domain: Domain, in_steps: np.ndarray, in_places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The run of each step, and the group of each place. Those without values have no bearing on the others."""
    runs = np.zeros(len(in_steps), int)
    groups = np.zeros(len(in_places), int)
    if kind == "place":
        return runs, np.arange(len(in_places))
    if kind == "end":
        return np.arange(len(in_steps)), groups
    runs[in_steps] = np.arange(in_steps.sum()) * _RUNS // in_steps.sum()
    halvings = min(_HALVINGS, int(np.log2(in_places.sum())))
    if halvings:
        groups[in_places] = Hierarchy.from_levels(domain.locations[in_places], [0] * halvings).regions(0).numpy()
    return runs, groups


def _how_many(share: float, count: int) -> int:
    return min(max(1, round(share * count)), count - 1)


def hold_out(record: Record, settings: Settings, output: int = 0) -> np.ndarray:
    """Which values to hide in the record of the output with this number, if it is held whole."""
    hidden = np.zeros(record.values.shape, bool)
    if not settings.holdout:
        return hidden
    if settings.holdout_by == "value":
        values = np.flatnonzero(record.has_value)
        rng = np.random.default_rng([settings.seed, output])
        hidden.flat[rng.choice(values, _how_many(settings.holdout, len(values)), replace=False)] = True
        return hidden
    seen = record.any_by_step(record.has_value)
    boxes = HiddenBoxes.chosen(settings, record.domain, by_step=seen.sum(axis=1), by_place=seen.sum(axis=0), seen=seen)
    return record.has_value & record.on_rows(boxes.within(*map(np.arange, seen.shape)))
