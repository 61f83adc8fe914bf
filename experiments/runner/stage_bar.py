"""A progress bar for a job whose stages take unequal times."""

import itertools
from collections.abc import Mapping

from tqdm import tqdm

FORMAT = "{percentage:3.0f}% |{bar:10}| {elapsed} gone, {remaining} left, {desc}"


class StageBar:
    """Moves a bar from 0 to 1, never backward.

    Args:
        bar: The bar.
        costs: The stages in their order, each with about how long it takes, in any unit.
    """

    def __init__(self, bar: tqdm, costs: Mapping[str, float]) -> None:
        self._bar = bar
        self._shares = {stage: cost / sum(costs.values()) for stage, cost in costs.items()}
        self._starts = dict(zip(costs, itertools.accumulate(self._shares.values(), initial=0.0), strict=False))
        self._stage = next(iter(costs))

    def start(self, stage: str, piece: str) -> None:
        """Show that a stage, or a piece of work within it, begins."""
        self._stage = stage
        self.advance(0.0)
        self._bar.set_description_str(f"{stage} {piece}".strip())

    def advance(self, done: float) -> None:
        """Show that this share of the current stage is done."""
        position = min(self._starts[self._stage] + done * self._shares[self._stage], 1.0)
        self._bar.update(max(position - self._bar.n, 0.0))
