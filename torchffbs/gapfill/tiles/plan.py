"""How large tiles and windows can be, and how far they overlap."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchffbs.errors import InputError
from torchffbs.gapfill.fitting.reach import Reach
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.fitting import TileSizes
from torchffbs.gapfill.tiles.reading import LargeRecord
from torchffbs.gapfill.tiles.tiling import OUTSKIRTS, Span, tiles_of, windows_of
from torchffbs.gapfill.tiles.workers import USUAL_MEMORY

_NARROWEST_MARGIN = 3  # spacings; over fewer, a fade would show as a seam
_MOST_WORK = 2.5  # times the record, to which default sizes narrow the margins
_NARROWER = 0.9  # the factor on the margins at each try
_USABLE_MEMORY = 0.8  # Dask pauses a worker above this share of its memory
_IDLE_BYTES = 0.8e9  # that a worker takes without data


class TilePlan(NamedTuple):
    """How a record is cut.

    Attributes:
        tile: The cells along a tile's core.
        window: The steps in a window's core.
        margin: How far a tile reaches beyond its core.
        step_margin: How many steps a window reaches beyond its core.
        most_bytes: The memory that solving one piece may take.
    """

    tile: int
    window: int
    margin: float
    step_margin: int
    most_bytes: float


class _PlanCost(NamedTuple):
    """The cell-steps that a plan solves, over those of the record, and the bytes of its largest piece."""

    work: float
    largest_bytes: float


@dataclass(frozen=True)
class Planner:
    """Sizes the pieces of one `record`, whose places lie `spacing` apart, for one `model` and its `settings`."""

    record: LargeRecord
    spacing: float
    model: JointModel
    settings: Settings

    @property
    def _recorded_steps(self) -> int:
        return self.record.outline.results.arrangement.timeline.num_steps

    def _cells_read(self, columns: np.ndarray) -> int:
        return max(outline.cells_read(columns) for outline in self.record.outlines)

    @property
    def _outskirts(self) -> float:
        return 1.0 if self.model.moves else OUTSKIRTS  # transport needs every cell

    def plan(self, reach: Reach, sizes: TileSizes) -> TilePlan:
        """The plan with the least work that fits a worker. Its margins are the `reach`, if that is affordable."""
        memory = self.record.workers.memory
        most_bytes = _USABLE_MEMORY * (memory if sizes.tile and sizes.window else min(memory, USUAL_MEMORY))
        grid = self.record.domain.grid
        widest = max(grid.shape) if grid else math.ceil(math.sqrt(self.record.outline.shape[1]))
        sides = _lengths_to_try(widest, sizes.tile)
        lengths = _lengths_to_try(self._recorded_steps, sizes.window)

        narrowest = _NARROWEST_MARGIN * self.spacing
        margin = max(reach.distance, narrowest)
        step_margin = reach.steps
        while True:
            plans = [TilePlan(side, length, margin, step_margin, most_bytes) for side in sides for length in lengths]
            costs = {plan: self._cost(plan) for plan in plans}
            work = {plan: cost.work for plan, cost in costs.items() if cost.largest_bytes <= most_bytes}
            is_narrowest = margin <= narrowest and step_margin <= 1
            if work:
                best = min(work, key=work.__getitem__)
                if work[best] <= _MOST_WORK or is_narrowest or sizes.are_given:
                    return best
            if is_narrowest:
                raise InputError(
                    f"No tile and window of such a size fit in the {memory / 1e9:.1f} GB that a worker has for a task; "
                    "lower tile=, window=, samples= or forecast=, or give the workers more memory."
                )
            margin = max(_NARROWER * margin, narrowest)
            step_margin = min(step_margin, max(1, int(_NARROWER * step_margin)))

    def windows_and_tiles(self, plan: TilePlan) -> tuple[list[Span], list[Span]]:
        """Cut the record by a plan. Where places crowd, as near a pole, a tile's margin is narrowed to what fits."""
        outline = self.record.outline
        windows = windows_of(
            recorded=self._recorded_steps, total=outline.shape[0], length=plan.window, margin=plan.step_margin
        )
        steps = max(len(window.indices) for window in windows)

        def fits(columns: np.ndarray) -> bool:
            return self._bytes(steps, places=len(columns), cells_read=self._cells_read(columns)) <= plan.most_bytes

        tiles = tiles_of(self.record.domain, side=plan.tile, margin=plan.margin, outskirts=self._outskirts, fits=fits)
        return windows, tiles

    def _cost(self, plan: TilePlan) -> _PlanCost:
        """What a plan would cost on a domain without holes."""
        total_steps, n = self.record.outline.shape
        grid = self.record.domain.grid
        shape = grid.shape if grid else (math.sqrt(n), math.sqrt(n))

        def cells_in_a_tile(margin: float) -> float:
            return math.prod(min(size, plan.tile + 2 * margin) for size in shape)

        def cells_in_all_tiles(margin: float) -> float:
            return math.prod(size + 2 * margin * (math.ceil(size / plan.tile) - 1) for size in shape)

        margin = plan.margin / self.spacing  # in cells
        with_outskirts = margin * (1.5 - 0.5 / self._outskirts**2)  # as many cells as the thinned outskirts add
        seams_in_time = math.ceil(self._recorded_steps / plan.window) - 1
        work = cells_in_all_tiles(with_outskirts) / math.prod(shape)
        work *= 1 + 2 * plan.step_margin * seams_in_time / total_steps

        forecast = total_steps - self._recorded_steps
        largest_bytes = self._bytes(
            min(total_steps, plan.window + 2 * plan.step_margin + forecast),
            places=math.ceil(min(cells_in_a_tile(with_outskirts), n)),
            cells_read=cells_in_a_tile(margin * self._outskirts),
        )
        return _PlanCost(work, largest_bytes)

    def _bytes(self, steps: int, *, places: int, cells_read: float) -> float:
        """The measured peak of solving one piece, for which so many of the input's cells are loaded.

        It is tighter than the estimate for a whole solve, which allows for factors in float64 and for kept draws.
        """
        settings = self.settings
        fields = self.model.field_count
        variables = len(self.model.variables)
        rows_a_step = sum(len(model.noise_variances) for model in self.model.variables)
        states = fields * places
        in_a_row = fields * settings.tree_width(places, fields, variables)
        bytes_a_number = 8 if settings.tolerance else settings.numpy_dtype.itemsize  # 8 is two trees in float32
        factors = 1.1 * states * in_a_row * (bytes_a_number * (steps + 5))
        paths = steps * (200 * states + places * (150 * rows_a_step + 8 * settings.samples * variables))
        index_lists = (4000 if self.model.moves else 1000) * states
        loading = 50 * steps * cells_read
        return _IDLE_BYTES + max(factors + paths + index_lists, loading)


def _lengths_to_try(size: int, given: int | None) -> list[int]:
    """The `given` length, or else those that cut `size` into nearly equal parts, the longest first."""
    if given:
        return [given]
    part_counts = np.unique(np.geomspace(1, size, 100).round())
    lengths = np.ceil(size / part_counts).astype(int).tolist()
    return list(dict.fromkeys(lengths))
