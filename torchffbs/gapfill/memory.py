"""How much memory a whole solve takes, and what the gap filler gives up if there is too little."""

import math
from contextlib import suppress
from typing import NamedTuple

from torchffbs.base.memory_guard import available_memory, require_memory
from torchffbs.errors import InputError
from torchffbs.gapfill.model.components import MOST_FIELDS
from torchffbs.gapfill.posterior import MOST_SD_DRAWS
from torchffbs.gapfill.settings import Settings

_NUMBERS_IN_A_CHUNK = 2**25  # of the draws that the library makes at once
_INDEX_BYTES = 4000  # for each state, in the index lists of transport
_REMEDY = (
    "solve it in tiles with cluster=local, lower width=, samples= or forecast=, read less with region=, period= "
    "or mask=, or raise time_step="
)


class JobSize(NamedTuple):
    """The steps and the places of a record, and how many draws the caller holds in memory beyond a chunk."""

    steps: int
    places: int
    kept_draws: int = 0


def plan_memory(size: JobSize, settings: Settings, fields: int = 1) -> bool:
    """Refuse a job that cannot fit, and return whether it fits only by recomputing factors."""
    if _bytes_needed(size, settings, fields, kept_factors=size.steps) <= available_memory():
        return False
    fewest_factors = min(size.steps, 2 * math.isqrt(size.steps) + 2)
    needed = _bytes_needed(size, settings, fields, kept_factors=fewest_factors)
    require_memory(needed, f"for {size.steps:,} steps of {size.places:,} cells, {_REMEDY}")
    return True


def most_fields(size: JobSize, settings: Settings) -> int:
    """How many fields the memory holds, and at least one."""
    for fields in range(MOST_FIELDS, 1, -1):
        with suppress(InputError):
            plan_memory(size, settings, fields)
            return fields
    return 1


def _bytes_needed(size: JobSize, settings: Settings, fields: int, kept_factors: int) -> float:
    """A cautious estimate. It counts factors as float64, which the preconditioner may fall back on."""
    is_exact = settings.tolerance is not None
    states = fields * size.places
    trees = 2 if is_exact else 1
    in_a_factor = states * fields * settings.tree_width(size.places, fields)
    in_factors = 1.1 * in_a_factor * (trees * kept_factors + 5)
    in_results = size.steps * size.places * (16 + 2 * size.kept_draws)
    in_paths = size.steps * states * (18 if is_exact else 10)
    in_a_chunk = min(_NUMBERS_IN_A_CHUNK, size.steps * states * MOST_SD_DRAWS)
    in_draws = in_a_chunk * (6 if is_exact else 4)
    return 8 * (in_factors + in_results + in_paths + in_draws) + _INDEX_BYTES * states
