"""Where a filter stands after its last step, and its file format."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchffbs import storage
from torchffbs.blocks.factor import Factor
from torchffbs.geometry.hierarchy import Hierarchy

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

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load(..., weights_only=True)` reads them."""
        hierarchy = self.factor.hierarchy
        return storage.stamped(
            _KIND,
            _VERSION,
            mean=self.mean.detach().clone(),
            factor=self.factor._by_tree().detach(),
            log_likelihood=self.log_likelihood.detach(),
            steps=self.steps,
            tree_shape=[list(level) for level in hierarchy._shape],
            members=torch.from_numpy(hierarchy._members),
            locations=hierarchy._locations,
        )

    @classmethod
    def from_state_dict(cls, stored: dict[str, Any]) -> "FilterState":
        """The inverse of `state_dict`."""
        storage.check_stamp(stored, _KIND, _VERSION)
        shape = tuple((siblings, knots) for siblings, knots in stored["tree_shape"])
        hierarchy = Hierarchy(shape, stored["members"].cpu().numpy(), stored["locations"])
        factor = Factor._from_trees(hierarchy, stored["factor"])
        return cls(stored["mean"], factor, stored["log_likelihood"], stored["steps"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, whole or not at all."""
        storage.save(self.state_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FilterState":
        """Read a state onto the CPU; `hvf` brings it to the device of its data."""
        return cls.from_state_dict(storage.load(path, _KIND))
