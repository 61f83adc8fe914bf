"""The keys that say how the gap filler computes its results. Those that shape the model are a `Specification`."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchffbs.base.arrays import require_count
from torchffbs.base.devices import require_available_device
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import KnotRule
from torchffbs.geometry.lattice import find_lattice
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.operators import Neighbours, check_neighbours

HOLDOUT_UNITS = ("value", "place", "block", "end")
_TREE_SHARE = 0.6  # of `width`, for each of the exact solver's two hierarchies, so that they take the memory of one
_FEWEST_PLACES_IN_A_ROW = 8  # with fewer, many variables take more iterations than the narrower rows save
_MANY_PLACES = 2000  # off a lattice; above it, products with the dense covariance are slow
_LOOSE_TOLERANCE = 1e-3  # from here on, the error of the following neighbours is within the solver's own
_NEIGHBOURS_BY_SMOOTHNESS = {0.5: 30, 1.5: 45, 2.5: 60}  # smoother kernels screen less


@dataclass(frozen=True)
class Settings:
    """How to solve, how many draws to make, what to hold out, and which gaps to fill. `fill` describes each key."""

    width: int = 100
    knots: KnotRule = "cuts"
    samples: int = 20
    holdout: float = 0.0
    holdout_by: str = "value"
    tolerance: float | None = 1e-3
    neighbours: Neighbours = None
    seed: int = 0
    device: str | torch.device = "cpu"
    dtype: str | torch.dtype = "float64"
    longest_gap: int | None = None

    def __post_init__(self) -> None:
        require_count(self.width, "width", 1)
        require_count(self.samples, "samples", 0)
        require_count(self.seed, "seed", 0)
        if self.longest_gap is not None:
            require_count(self.longest_gap, "longest_gap", 0)
        check_tolerance(self.tolerance)
        check_neighbours(self.neighbours)
        if self.tolerance is None and self.neighbours is not None:
            raise InputError("neighbours sets the prior of the exact posterior; leave it out, or give a tolerance.")
        if not 0 <= self.holdout < 1:
            raise InputError(f"holdout is {self.holdout}; it must be a share from 0 to below 1.")
        if self.holdout_by not in HOLDOUT_UNITS:
            raise InputError(f"holdout_by is {self.holdout_by!r}; it must be value, place, block or end.")
        if self.holdout_by != "value" and not self.holdout:
            raise InputError(f"holdout_by={self.holdout_by} says what holdout= hides; add a share, as holdout=0.1.")
        if str(self.dtype).removeprefix("torch.") not in ("float32", "float64"):
            raise InputError(f"dtype is {self.dtype}; it must be float32 or float64.")
        require_available_device(self.device)

    @property
    def numpy_dtype(self) -> np.dtype:
        """The type of the results' numbers."""
        return np.dtype(str(self.dtype).removeprefix("torch."))

    def tree_width(self, n: int, fields: int, variables: int = 1) -> int:
        """The width of the hierarchy to smooth so many fields of so many variables at `n` places with.

        A row of a factor holds each field of so many places. To keep its size, `k` fields would need `k` times fewer
        places, but that takes far more iterations. So the width falls with the root of `k`. Beyond two variables it
        falls with the root of their number too, since their values at one place tell much of what other places would.
        """
        if n * variables <= self.width:
            return n
        share = _TREE_SHARE if self.tolerance else 1
        for_one_variable = math.ceil(self.width * share / fields**0.5)
        for_all = math.ceil(self.width * share / (fields * variables / 2) ** 0.5)
        return min(n, for_one_variable, max(for_all, _FEWEST_PLACES_IN_A_ROW))

    def neighbours_for(self, locations: np.ndarray, smoothness: float) -> Neighbours:
        """The argument `neighbours` of `hvs`: the user's, or else a number where that is quicker and as good."""
        if self.neighbours is not None:
            return self.neighbours
        is_loose = (self.tolerance or 0) >= _LOOSE_TOLERANCE
        if is_loose and len(locations) > _MANY_PLACES and find_lattice(locations) is None:
            return _NEIGHBOURS_BY_SMOOTHNESS[smoothness]
        return None
