"""Where a filter stands after its last step, and its file format."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchffbs.base import storage
from torchffbs.base.arrays import require_count
from torchffbs.base.entry_points import untraced
from torchffbs.blocks.factor import Factor, by_tree, from_trees
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, layout_of, to_stored

_KIND, _VERSION = "filter state", 1


@dataclass(frozen=True, eq=False)
class FilterState:
    """The filtering distribution at the last step seen. Pass it to `hvf` or `forecast` to go on from there.

    Attributes:
        mean: `(*batch, n)`.
        factor: Of the covariance; it carries its hierarchy.
        log_likelihood: `(*batch,)`, of all the data so far.
        steps: How many steps that is.
    """

    mean: Tensor
    factor: Factor
    log_likelihood: Tensor
    steps: int

    @untraced
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load(..., weights_only=True)` reads them."""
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
        """The inverse of `state_dict`."""
        storage.check_stamp(stored, _KIND, _VERSION)
        try:
            hierarchy = Hierarchy(stored["tree_shape"], stored["members"].cpu().numpy(), stored["locations"])
            mean, trees, total = (stored[key] for key in ("mean", "factor", "log_likelihood"))
            layout = layout_of(hierarchy)
            fits = all(x.is_floating_point() and x.layout == torch.strided and x.numel() for x in (mean, trees, total))
            fits = fits and mean.shape[-1:] == (layout.size,) and trees.shape[-2:] == (layout.rows, layout.width)
            fits = fits and torch.broadcast_shapes(trees.shape[:-2], mean.shape[:-1], total.shape) == mean.shape[:-1]
            steps = require_count(stored["steps"], "steps")
        except (KeyError, AttributeError, TypeError, RuntimeError, InputError):
            fits = False
        if not fits:
            raise InputError(f"This {_KIND} is damaged: its parts do not fit together. Filter the data again.")
        return cls(mean, from_trees(hierarchy, trees), total, steps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, whole or not at all."""
        storage.save(self.state_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FilterState":
        """Read a state onto the CPU; `hvf` brings it to the device of its data."""
        return cls.from_state_dict(storage.load(path, _KIND))
