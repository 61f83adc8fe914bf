"""How much memory a whole solve takes, and what the gap filler gives up if there is too little."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch

from torchffbs.base.memory_guard import available_gpu_memory, available_memory, require_gpu_memory, require_memory
from torchffbs.errors import InputError
from torchffbs.gapfill.beyond.other_places import NUMBERS_IN_DRAWS
from torchffbs.gapfill.model.components import MOST_FIELDS
from torchffbs.gapfill.posterior import MOST_SD_DRAWS
from torchffbs.gapfill.settings import Settings

_NUMBERS_IN_A_CHUNK = 2**25  # of the draws that the library makes at once
_INDEX_BYTES = 4000  # for each state, in the index lists of transport
_REMEDY = (
    "solve it in tiles with cluster=local, lower width=, samples= or forecast=, read less with region=, period= "
    "or mask=, ask at= for fewer places, or raise time_step="
)


class JobSize(NamedTuple):
    """What the memory of a job depends on.

    Attributes:
        steps: Those that are solved for.
        places: Likewise.
        kept_draws: How many draws the caller holds beyond a chunk.
        variables: The model's.
        other_places: Those of `at`, which get results but no states.
    """

    steps: int
    places: int
    kept_draws: int = 0
    variables: int = 1
    other_places: int = 0


class _Bytes(NamedTuple):
    """The memory that a job needs, by where it lies if the job computes on a GPU."""

    solver: float  # the factors, paths and draws: on the GPU
    results: float  # on the host
    lists: float  # of indices: made on the host, and copied to the GPU

    @property
    def on_gpu(self) -> float:
        return self.solver + self.lists

    def on_host(self, has_gpu: bool) -> float:
        return self.results + self.lists + (0 if has_gpu else self.solver)


def plan_memory(size: JobSize, settings: Settings, fields: int | None = None) -> bool:
    """Refuse a job too large for the host or its GPU, and return whether it fits only by recomputing factors.

    `fields` counts those of all variables. By default each has one.
    """
    fields = fields or size.variables
    device = torch.device(settings.device)
    has_gpu = device.type == "cuda"
    needed = _bytes_needed(size, settings, fields, kept_factors=size.steps)
    fits_host = needed.on_host(has_gpu) <= available_memory()
    fits_gpu = not has_gpu or needed.on_gpu <= available_gpu_memory(device)
    if fits_host and fits_gpu:
        return False

    fewest_factors = min(size.steps, 2 * math.isqrt(size.steps) + 2)
    needed = _bytes_needed(size, settings, fields, kept_factors=fewest_factors)
    remedy = f"for {size.steps:,} steps of {size.places + size.other_places:,} cells, {_REMEDY}"
    require_memory(needed.on_host(has_gpu), remedy)
    if has_gpu:
        require_gpu_memory(device, needed.on_gpu, f"{remedy}; or use device=cpu")
    return True


def most_fields(size: JobSize, settings: Settings) -> int:
    """How many fields the memory holds for each variable, and at least one."""
    for fields in range(MOST_FIELDS, 1, -1):
        with suppress(InputError):
            plan_memory(size, settings, fields * size.variables)
            return fields
    return 1


def _bytes_needed(size: JobSize, settings: Settings, fields: int, kept_factors: int) -> _Bytes:
    """A cautious estimate. It counts factors as float64, which the preconditioner may fall back on."""
    is_exact = settings.tolerance is not None
    states = fields * size.places
    trees = 2 if is_exact else 1
    in_a_factor = states * fields * settings.tree_width(size.places, fields, size.variables)
    in_factors = 1.1 * in_a_factor * (trees * kept_factors + 5)
    in_results = size.steps * size.places * size.variables * (16 + 2 * size.kept_draws)
    at_other_places = size.steps * size.other_places * size.variables
    in_results += at_other_places * (32 + 2 * size.kept_draws) + 2 * min(
        NUMBERS_IN_DRAWS, at_other_places * settings.samples
    )
    in_paths = size.steps * states * (18 if is_exact else 10)
    in_a_chunk = min(_NUMBERS_IN_A_CHUNK, size.steps * states * MOST_SD_DRAWS)
    in_draws = in_a_chunk * (6 if is_exact else 4)
    return _Bytes(solver=8 * (in_factors + in_paths + in_draws), results=8 * in_results, lists=_INDEX_BYTES * states)
