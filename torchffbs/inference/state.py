"""Where a filter stands after its last step, and its file format."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchffbs.base import storage
from torchffbs.base.arrays import require_count
from torchffbs.base.entry_points import untraced
from torchffbs.blocks.factor import Factor, by_tree, from_trees
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, layout_of, to_stored

_KIND = "filter state"  # what a file says it holds, and what messages call it
_VERSION = 1  # of the stored format


@dataclass(frozen=True, eq=False)
class FilterState:
    """The filtering distribution at the last step seen. Pass it to `hvf` or `forecast` to go on from there.

    Attributes:
        mean: `(*batch, n)`.
        factor: The Cholesky factor of the covariance. It carries its hierarchy.
        log_likelihood: `(*batch,)`, of all the data so far.
        steps: How many steps of data there have been so far.
    """

    mean: Tensor
    factor: Factor
    log_likelihood: Tensor
    steps: int

    @untraced
    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain values only, so that `torch.load(..., weights_only=True)` reads it."""
        return storage.stamped(
            _KIND,
            _VERSION,
            mean=self.mean.detach().clone(),
            factor=by_tree(self.factor).detach().clone(),
            log_likelihood=self.log_likelihood.detach(),
            steps=self.steps,
            **to_stored(self.factor.hierarchy),
        )

    @classmethod
    @untraced
    def from_state_dict(cls, stored: dict[str, Any]) -> "FilterState":
        """The state that `state_dict` stored."""
        storage.check_stamp(stored, _KIND, _VERSION)
        try:
            hierarchy = Hierarchy(stored["tree_shape"], stored["members"].cpu().numpy(), stored["locations"])
            mean = stored["mean"]
            trees = stored["factor"]
            log_likelihood = stored["log_likelihood"]
            is_sound = _fit_together(mean, trees, log_likelihood, hierarchy)
            steps = require_count(stored["steps"], "steps")
        except (KeyError, AttributeError, TypeError, ValueError, RuntimeError, InputError):
            is_sound = False
        if not is_sound:
            raise InputError(f"This {_KIND} is damaged: its parts do not fit together. Filter the data again.")
        return cls(mean, from_trees(hierarchy, trees), log_likelihood, steps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, whole or not at all."""
        storage.save(self.state_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FilterState":
        """Read a state onto the CPU; `hvf` brings it to the device of its data."""
        return cls.from_state_dict(storage.load(path, _KIND))


def _fit_together(mean: Tensor, trees: Tensor, log_likelihood: Tensor, hierarchy: Hierarchy) -> bool:
    """Whether a stored state's tensors hold real numbers, in the shapes that its hierarchy and its batch call for."""
    layout = layout_of(hierarchy)
    for tensor in (mean, trees, log_likelihood):
        if not tensor.is_floating_point() or tensor.layout != torch.strided or tensor.numel() == 0:
            return False
    if mean.shape[-1:] != (layout.size,) or trees.shape[-2:] != (layout.rows, layout.width):
        return False
    batch = mean.shape[:-1]
    return np.broadcast_shapes(trees.shape[:-2], batch, log_likelihood.shape) == batch
