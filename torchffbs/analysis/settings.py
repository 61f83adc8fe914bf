"""The keys of the main job that concern the statistics, and the memory that they lead to."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchffbs.analysis.counts import LIKELIHOODS
from torchffbs.analysis.parameters import FURTHER_FIELDS, Given
from torchffbs.analysis.transforms import TRANSFORMS
from torchffbs.base.arrays import require_count, require_supported_device
from torchffbs.base.memory_guard import available_memory, require_memory
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import KnotRule
from torchffbs.geometry.lattice import find_lattice
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.operators import Neighbours, check_neighbours

_SD_DRAWS, _SD_NUMBERS = (96, 1000), 2e7  # small fields get more than the least, up to so many numbers
_LEAST_LIMIT = 3  # below it, ordinary values would be left out as outliers
_TREE_SHARE = 0.6  # of `width`, for each of two crossed trees: together they take the memory of one whole tree
# Above so many places, dense products are slow. These neighbours keep the error within that of a loose tolerance.
_MANY_PLACES, _LOOSE, _NEIGHBOURS = 2000, 1e-3, {0.5: 30, 1.5: 45, 2.5: 60}


@dataclass(frozen=True)
class Options:
    """See `fill`."""

    width: int = 100
    fit_width: int = 30
    knots: KnotRule = "cuts"
    samples: int = 20
    holdout: float = 0.0
    tolerance: float | None = 1e-3
    fixed: Mapping[str, float] | None = None
    reuse: str | os.PathLike[str] | None = None
    seed: int = 0
    device: str | torch.device = "cpu"
    dtype: str | torch.dtype = "float64"
    neighbours: Neighbours = None
    transform: str = "auto"
    likelihood: str = "gaussian"
    outlier_limit: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("width", 1), ("fit_width", 1), ("samples", 0), ("seed", 0)):
            require_count(getattr(self, name), name, least)
        check_tolerance(self.tolerance)
        check_neighbours(self.neighbours)
        if self.tolerance is None and self.neighbours is not None:
            raise InputError("neighbours sets the prior of the exact posterior; leave it out, or give a tolerance.")
        self._check_scale()
        if self.outlier_limit and not _LEAST_LIMIT <= self.outlier_limit < math.inf:
            raise InputError(
                f"outlier_limit is {self.outlier_limit}; it must be {_LEAST_LIMIT} or more, or 0 for none."
            )
        if not 0 <= self.holdout < 1:
            raise InputError(f"holdout is {self.holdout}; it must be a share from 0 to below 1.")
        if str(self.dtype).removeprefix("torch.") not in ("float32", "float64"):
            raise InputError(f"dtype is {self.dtype}; it must be float32 or float64.")
        require_supported_device(self.device)
        if torch.device(self.device).type == "cuda" and not torch.cuda.is_available():
            raise InputError(f"device is {self.device}, but torch finds no GPU; use device=cpu.")

    def _check_scale(self) -> None:
        for name, choices in (("transform", TRANSFORMS), ("likelihood", LIKELIHOODS)):
            asked, stored = getattr(self, name), self.given.stored.get(name)
            if asked not in choices:
                raise InputError(f"{name} is {asked!r}; it must be one of {', '.join(choices)}.")
            if stored and asked not in (choices[0], stored):
                raise InputError(f"{self.reuse} was fitted with {name}={stored}; leave out {name}=, or reuse=.")
        if self.likelihood != "gaussian" and self.transform not in ("auto", "none"):
            raise InputError(f"likelihood={self.likelihood} has a link of its own; leave out transform=.")

    @cached_property
    def given(self) -> Given:
        """What `fixed` and `reuse` say."""
        return Given.read(self.fixed, self.reuse)

    @property
    def numbers(self) -> np.dtype:
        """`dtype`, for NumPy."""
        return np.dtype(str(self.dtype).removeprefix("torch."))

    def tree_width(self, n: int, fields: int) -> int:
        """The width of the hierarchy to smooth `n` places with.

        A row holds each field of so many places. With k fields, k times fewer places would take far more iterations.
        """
        return n if n <= self.width else math.ceil(self.width * (_TREE_SHARE if self.tolerance else 1) / fields**0.5)

    def neighbours_for(self, locations: np.ndarray, smoothness: float) -> Neighbours:
        """The argument of `hvs`."""
        is_free = self.neighbours is None and (self.tolerance or 0) >= _LOOSE and len(locations) > _MANY_PLACES
        return _NEIGHBOURS[smoothness] if is_free and find_lattice(locations) is None else self.neighbours


def draws_for_sd(states: int) -> int:
    """How many draws the sd of a record with so many states, over all steps, is found from."""
    return int(np.clip(_SD_NUMBERS / states, *_SD_DRAWS))


def plan_memory(steps: int, n: int, options: Options, kept_draws: int = 0, fields: int = 1) -> bool:
    """Refuse a job that cannot fit; return whether it fits only by recomputing factors."""
    states = fields * n

    def needed(factors: int) -> float:
        held = 2 * factors + 5 if options.tolerance else factors + 5
        numbers = 1.1 * states * fields * options.tree_width(n, fields) * held  # float32 may fall back on float64
        numbers += steps * (n * (16 + 2 * kept_draws) + states * (18 if options.tolerance else 10))
        of_draws = min(2**25, steps * states * _SD_DRAWS[1]) * (6 if options.tolerance else 4)
        return 8 * (numbers + of_draws) + 4000 * states  # the last term is for the index lists of transport

    if needed(steps) <= available_memory():
        return False
    remedy = (
        "solve it in tiles with cluster=local, lower width=, samples= or forecast=, read less with region=, period= "
        "or mask=, or raise time_step="
    )
    require_memory(needed(min(steps, 2 * math.isqrt(steps) + 2)), f"for {steps:,} steps of {n:,} cells, {remedy}")
    return True


def most_fields(steps: int, n: int, options: Options, kept_draws: int) -> int:
    """How many fields the memory holds."""
    for fields in range(1 + len(FURTHER_FIELDS), 1, -1):
        with suppress(InputError):
            plan_memory(steps, n, options, kept_draws, fields)
            return fields
    return 1
