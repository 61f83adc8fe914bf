"""How far tiles and windows must overlap, and how large they can be."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.analysis.domain import Domain
from torchffbs.analysis.group_covariance import GroupCovariance
from torchffbs.analysis.groups import ABSENT
from torchffbs.analysis.latent import Latent
from torchffbs.analysis.parameters import TRANSPORT, Parameters, components
from torchffbs.analysis.settings import Options
from torchffbs.analysis.subsets import fullest_run
from torchffbs.analysis.tiles.survey import Survey
from torchffbs.analysis.tiles.tiling import REACH, Span, tiles_of, windows_of
from torchffbs.analysis.tiles.workers import USUAL_MEMORY
from torchffbs.errors import InputError
from torchffbs.files.loading.outline import Outline

DRAWN_AT_ONCE = 2**22  # states, over all steps and draws
_SCREEN, _NARROWEST = 6, 3  # spacings: of values that hide what lies behind them, and of the least margin
_RANGES = 3  # lengthscales, beyond which values say next to nothing
_LOSS = 0.05  # in posterior sds: what leaving out the steps beyond a margin may change at the edge of a core
_PROBED_CELLS, _PROBED_TOGETHER, _PROBED_STEPS = 24, 5, 200
_MOST_WORK = 2.5  # times the record, to which default sizes narrow the margins
_USABLE, _IDLE = 0.8, 0.8e9  # Dask pauses a worker above this share of its memory; and what is taken without data


class Plan(NamedTuple):
    """The cells along a tile's core and the steps in a window's, and how far each reaches beyond its core."""

    tile: int
    window: int
    margin: float
    step_margin: int
    most_bytes: float


def _steps_to_forget(patches: Latent, parameters: Parameters) -> int:
    """How many later steps bear on a step, by exact smoothing of a few places and their neighbours, with their gaps.

    Data that are left out change the mean by just the variance that they would have explained.
    """
    seen, domain = patches.sites.variance < ABSENT, patches.record.domain
    steps = np.arange(len(seen))[fullest_run(seen.sum(1), min(len(seen), _PROBED_STEPS))]
    cells = np.flatnonzero(seen.any(0))
    cells, losses = cells[:: math.ceil(len(cells) / _PROBED_CELLS)], np.zeros(len(steps) + 1)
    still = parameters | dict.fromkeys(TRANSPORT, 0.0)  # a flow brings other places' values, which are as good
    for near in domain.tree.query(domain.locations[cells], [*range(1, 1 + min(seen.shape[1], _PROBED_TOGETHER))])[1]:
        rows, columns = np.nonzero(seen[steps][:, near])
        where, count = (steps[rows], near[columns]), len(rows)
        entries = np.append(where[0], steps)[None], np.append(where[1], np.full(len(steps), near[0]))[None]
        covariance = GroupCovariance(domain, *entries)(still)[0]
        noise = patches.sites.variance[where] + parameters["noise_variance"] / patches.evidence.precision[where]
        least = 1e-9 * float(covariance.max())
        root = torch.linalg.cholesky(covariance[:count, :count] + torch.from_numpy(noise + least).diag())
        explained = torch.linalg.solve_triangular(root, covariance[:count, count:], upper=False).square().numpy()
        left = (covariance.diagonal()[count:].numpy() - explained.sum(0)).clip(min=least)
        lags = (rows[:, None] - np.arange(len(steps))).clip(min=0)
        losses += np.bincount(lags.ravel(), (explained / left).ravel(), len(losses)) / len(steps) / len(cells)
    return int(np.argmax(losses[::-1].cumsum()[::-1][1:] <= _LOSS**2))


def _wanted_margins(survey: Survey, patches: Latent, parameters: Parameters) -> tuple[float, int]:
    lasts = any(field.persistence for field in components(parameters))
    steps = 1 + _steps_to_forget(patches, parameters) if lasts else 0  # the first step outside a core has weight
    longest = _RANGES * max(field.lengthscale for field in components(parameters)) * parameters["aspect"] ** 0.5
    carried = math.hypot(parameters["velocity_x"], parameters["velocity_y"]) * steps
    carried += math.sqrt(4 * parameters["diffusion"] * steps)
    screened = (survey.gap or 0) + _SCREEN * survey.spacing
    return max(min(screened, longest) + carried, _NARROWEST * survey.spacing), steps


class Planner:
    """Sizes the parts of one record, for one model."""

    def __init__(
        self, outline: Outline, domain: Domain, spacing: float, parameters: Parameters, options: Options
    ) -> None:
        self._outline, self._domain, self._spacing, self._options = outline, domain, spacing, options
        self._fields, self._recorded = len(components(parameters)), outline.results.layout.timeline.num_steps
        self._moves = any(parameters[name] for name in TRANSPORT)
        self._reach = 1.0 if self._moves else REACH  # transport needs every cell
        self._parameters = parameters

    def _bytes(self, steps: int, n: int, loaded: float) -> float:
        """The most that solving a part takes, with so many of the input's cells loaded for it."""
        options, states = self._options, self._fields * n
        row = self._fields * options.tree_width(n, self._fields)
        held = 8 * (steps + 5) if options.tolerance else options.numbers.itemsize * (steps + 5)
        solving = 1.1 * states * row * held + steps * (200 * states + n * (150 + 8 * options.samples))
        return _IDLE + max(solving + (1000 + 3000 * self._moves) * states, 50 * steps * loaded)

    def _estimate(self, plan: Plan) -> tuple[float, bool]:
        """The work over the record's size, and whether a part fits, for a domain without holes."""
        (total, n), grid, margin = self._outline.shape, self._domain.grid, plan.margin / self._spacing
        rows, columns = grid.shape if grid else (math.sqrt(n),) * 2

        def cells(width: float) -> tuple[float, float]:
            """In the largest tile, and in all."""
            along = [min(size, plan.tile + 2 * width) for size in (rows, columns)]
            sums = [size + 2 * width * (math.ceil(size / plan.tile) - 1) for size in (rows, columns)]
            return math.prod(along), math.prod(sums)

        largest, covered = cells(margin * (1.5 - 0.5 / self._reach**2))
        count = math.ceil(self._recorded / plan.window)
        steps = min(total, plan.window + 2 * plan.step_margin + total - self._recorded)
        work = covered / (rows * columns) * (1 + 2 * plan.step_margin * (count - 1) / total)
        return work, self._bytes(steps, math.ceil(min(largest, n)), cells(margin * self._reach)[0]) <= plan.most_bytes

    def plan(self, survey: Survey, patches: Latent, memory: float, tile: int | None, window: int | None) -> Plan:
        """With the least work that fits this memory. Margins are narrowed if the work would else be too much."""
        margin, step_margin = _wanted_margins(survey, patches, self._parameters)
        grid, is_free = self._domain.grid, tile is None and window is None
        widest = max(grid.shape) if grid else math.ceil(math.sqrt(self._outline.shape[1]))
        sizes = [(side, length) for side in _cuts(widest, tile) for length in _cuts(self._recorded, window)]
        most = _USABLE * (memory if tile and window else min(memory, USUAL_MEMORY))
        while True:
            plans = (Plan(*size, margin, step_margin, most) for size in sizes)
            fitting = [(work, plan) for plan in plans for work, fits in [self._estimate(plan)] if fits]
            work, best = min(fitting, key=lambda pair: pair[0], default=(math.inf, None))
            is_narrowest = margin <= _NARROWEST * self._spacing and step_margin <= 1
            if best and (work <= _MOST_WORK or is_narrowest or not is_free):
                return best
            if is_narrowest:
                raise InputError(
                    f"No tile and window of such a size fit in the {memory / 1e9:.1f} GB that a worker has for a task; "
                    "lower tile=, window=, samples= or forecast=, or give the workers more memory."
                )
            margin = max(0.9 * margin, _NARROWEST * self._spacing)
            step_margin = min(step_margin, max(1, int(0.9 * step_margin)))

    def spans(self, plan: Plan) -> tuple[list[Span], list[Span]]:
        """The windows and the tiles. Where places crowd, as near a pole, a tile's margin is cut to what fits."""
        windows = windows_of(self._recorded, self._outline.shape[0], plan.window, plan.step_margin)
        steps = max(len(window.indices) for window in windows)

        def fits(columns: np.ndarray) -> bool:
            return self._bytes(steps, len(columns), self._outline.cells_read(columns)) <= plan.most_bytes

        return windows, tiles_of(self._domain, plan.tile, plan.margin, self._reach, fits)


def _cuts(size: int, given: int | None) -> list[int]:
    """The lengths that cut `size` into nearly equal parts, the longest first."""
    counts = np.unique(np.geomspace(1, size, 100).round())
    return [given] if given else list(dict.fromkeys(np.ceil(size / counts).astype(int).tolist()))
