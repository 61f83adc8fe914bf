"""The hierarchy of knots that fixes a factor's sparsity pattern."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_locations, require_count
from torchffbs.base.entry_points import entry_point, untraced
from torchffbs.errors import InputError
from torchffbs.geometry.correlations import CovarianceSource, correlation_graph, read_correlations
from torchffbs.geometry.embedding import embed
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.partition import partition
from torchffbs.geometry.shapes import TreeShape, default_shape, tree_shape

KnotRule = Literal["cuts", "maxmin"]
_KEPT_LAYOUTS = 4


class Hierarchy:
    """A tree of regions with knots. A location is conditioned on the knots of the regions that hold it.

    Make one with `build`, `from_covariance`, `from_levels`, `low_rank` or `full`, and reuse it: it keeps the index
    lists of the evolutions that it has met.
    """

    def __init__(self, shape: TreeShape, members: np.ndarray, locations: Tensor) -> None:
        self._shape, self._members, self._locations = _checked_shape(shape, members, locations), members, locations
        self._device = locations.device
        self._coordinates: np.ndarray | None = None  # what was cut into regions, if not the locations
        self._layouts: dict[tuple[int, torch.device], Layout] = {}

    @classmethod
    @entry_point
    def build(cls, locations: ArrayLike, width: int = 50, knots: KnotRule = "cuts") -> "Hierarchy":
        """Halve regions until the leaves are small.

        Args:
            locations: `(n, d)`, in any order.
            width: The most non-zeros in a row of the pattern. Time grows as its square.
            knots: `"cuts"` puts knots where they screen one half from the other; `"maxmin"` spreads them.
        """
        points = as_locations(locations)
        return cls._grow(points, default_shape(len(points), require_count(width, "width")), knots)

    @classmethod
    @entry_point
    def from_covariance(cls, covariance: CovarianceSource, locations: ArrayLike, width: int = 50) -> "Hierarchy":
        """As `build`, but locations count as near when they are strongly correlated.

        Args:
            covariance: A kernel, or a dense or sparse `(n, n)` matrix, without batch axes.
            locations: `(n, d)`. With a matrix they need not mean anything: `arange(n)` will do.
            width: As for `build`.
        """
        points = as_locations(locations).detach().clone()
        shape = default_shape(len(points), require_count(width, "width"))
        _require_distinct(points.cpu().double().numpy())
        with torch.no_grad():
            graph = correlation_graph(read_correlations(covariance, points))
        if not graph.nnz:  # nothing is correlated, so only the evolution can tie locations together
            return cls._grow(points, shape, "cuts")
        coordinates = embed(graph, whole=shape[-1][1])
        hierarchy = cls(shape, partition(coordinates, shape, at_cuts=True), points)
        hierarchy._coordinates = coordinates
        return hierarchy

    @classmethod
    @entry_point
    def from_levels(
        cls,
        locations: ArrayLike,
        knots_per_level: Sequence[int],
        branching: int = 2,
        knots: KnotRule = "maxmin",
    ) -> "Hierarchy":
        """The paper's construction: `knots_per_level` are its r_0, r_1, ..., and `branching` its J.

        The regions below the last listed level keep all the locations that are left.
        """
        points = as_locations(locations)
        counts = [require_count(count, "An entry of knots_per_level", 0) for count in knots_per_level]
        return cls._grow(points, tree_shape(len(points), counts, require_count(branching, "branching", 2)), knots)

    @classmethod
    @entry_point
    def low_rank(cls, locations: ArrayLike, width: int = 50) -> "Hierarchy":
        """The paper's baseline: `width - 1` maxmin knots, given which all else is independent."""
        points = as_locations(locations)
        rank = require_count(width, "width") - 1
        return cls._grow(points, tree_shape(len(points), [rank], max(len(points) - rank, 1)), "maxmin")

    @classmethod
    @entry_point
    def full(cls, locations: ArrayLike) -> "Hierarchy":
        """No approximation: one dense block, in the user's order."""
        points = as_locations(locations)
        return cls(((1, len(points)),), np.arange(len(points)), points.detach().clone())

    @classmethod
    def _grow(cls, locations: Tensor, shape: TreeShape, knots: str) -> "Hierarchy":
        if knots not in ("cuts", "maxmin"):
            raise InputError(f"knots is {knots!r}; it must be 'cuts' or 'maxmin'.")
        points = locations.detach().cpu().double().numpy()
        _require_distinct(points)
        return cls(shape, partition(points, shape, at_cuts=knots == "cuts"), locations.detach().clone())

    @property
    @untraced
    def width(self) -> int:
        """The most non-zeros in a row of the pattern, the diagonal included."""
        return int((self._members[layout_of(self).leaf_paths] >= 0).sum(1).max())

    @property
    @untraced
    def order(self) -> Tensor:
        """`(n,)` indices; `locations[order]` is in the factor's order."""
        return self._tensor(self._members[self._members >= 0])

    @property
    @untraced
    def levels(self) -> Tensor:
        """`(n,)`: the level at which each location is a knot, 0 being the root."""
        layout = layout_of(self)
        return self._tensor(layout.depth_of_row[layout.row_of_state[0]])

    @untraced
    def regions(self, level: int) -> Tensor:
        """`(n,)`: the region of `level` that holds each location, or -1 for knots of coarser levels."""
        layout = layout_of(self)
        if require_count(level, "level", 0) >= len(layout.levels):
            raise InputError(f"level is {level}; this hierarchy has levels 0 to {len(layout.levels) - 1}.")
        region = layout.leaf_of_row // (layout.leaves // layout.levels[level].nodes)
        return self._tensor(np.where(layout.depth_of_row >= level, region, -1)[layout.row_of_state[0]])

    @untraced
    def pattern(self) -> Tensor:
        """The lower-triangular `(n, n)` sparse COO pattern of ones, in `order`."""
        indices = self._tensor(pattern_entries(self)[0])
        ones = torch.ones(indices.shape[1], dtype=torch.float64, device=self._device)
        size = (len(self), len(self))
        return torch.sparse_coo_tensor(
            indices, ones, size, device=self._device, is_coalesced=True, check_invariants=False
        )

    def __len__(self) -> int:
        return layout_of(self).size

    def __repr__(self) -> str:
        return f"Hierarchy(n={len(self)}, width={self.width}, levels={len(self._shape)})"

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_layouts": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Hierarchy.__init__(self, state["_shape"], state["_members"], state["_locations"])
        self._coordinates = state.get("_coordinates")

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.astype(np.int64)).to(self._device)


# What the other modules need of a hierarchy. These are functions, so that they stay out of its public names.


def layout_of(hierarchy: Hierarchy, trees: int = 1, device: torch.device | None = None) -> Layout:
    """The layout of so many trees. The latest few are kept."""
    key, kept = (trees, device or hierarchy._device), hierarchy._layouts
    layout = kept.get(key) or Layout(hierarchy._shape, hierarchy._members, *key)
    # A new dictionary each time, which no other thread sees half changed.
    others = [item for item in kept.items() if item[0] != key]
    hierarchy._layouts = dict([*others[1 - _KEPT_LAYOUTS :], (key, layout)])
    return layout


def locations_of(hierarchy: Hierarchy) -> Tensor:
    """The `(n, d)` locations that it was built from."""
    return hierarchy._locations


def coordinates_of(hierarchy: Hierarchy) -> np.ndarray:
    """The `n` points whose distances chose its regions: the locations, unless it was made from a covariance."""
    return hierarchy._locations.cpu().double().numpy() if hierarchy._coordinates is None else hierarchy._coordinates


def pattern_entries(hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """The pattern's `(2, nnz)` indices in `order`, and their flat positions in one tree's matrix."""
    layout = layout_of(hierarchy)
    real = layout.members >= 0
    columns = layout.leaf_paths[layout.leaf_of_row]
    kept = real[:, None] & real[columns] & (np.arange(layout.width) <= layout.column_of_row[:, None])
    positions = np.flatnonzero(kept)
    rank = real.cumsum() - 1
    return np.stack([rank[positions // layout.width], rank[columns[kept]]]), positions


def is_full(hierarchy: Hierarchy) -> bool:
    """Whether it is one dense block, and so makes no approximation."""
    return all(siblings == 1 for siblings, _ in hierarchy._shape)


def same_pattern(first: Hierarchy, second: Hierarchy) -> bool:
    """Whether factors on one are factors on the other."""
    return first._shape == second._shape and np.array_equal(first._members, second._members)


def to_stored(hierarchy: Hierarchy) -> dict[str, Any]:
    """Tensors and plain values from which `Hierarchy(tree_shape, members, locations)` makes it again."""
    shape, members = [list(level) for level in hierarchy._shape], torch.from_numpy(hierarchy._members)
    return {"tree_shape": shape, "members": members, "locations": hierarchy._locations}


def _checked_shape(shape: Any, members: Any, locations: Any) -> TreeShape:
    """The shape as tuples, if the parts of a hierarchy fit together. Compiled code relies on that."""
    try:
        levels = tuple((operator.index(siblings), operator.index(knots)) for siblings, knots in shape)
        nodes = itertools.accumulate((siblings for siblings, _ in levels), operator.mul)
        rows = sum(count * knots for count, (_, knots) in zip(nodes, levels, strict=True))
        fits = min(map(min, levels)) >= 1 and members.shape == (rows,) and members.dtype.kind == "i"
        fits = fits and locations.ndim == 2 and locations.is_floating_point() and 0 not in locations.shape
        fits = (
            fits and members.min() >= -1 and np.array_equal(np.sort(members[members >= 0]), np.arange(len(locations)))
        )
    except (TypeError, ValueError, AttributeError):
        fits = False
    if not fits:
        raise InputError("This hierarchy is damaged: its tree does not hold each location once. Build it again.")
    return levels


def _require_distinct(points: np.ndarray) -> None:
    order = np.lexsort(points.T)
    ranked = points[order]
    equal = np.flatnonzero((ranked[1:] == ranked[:-1]).all(1))
    if len(equal):
        first, second = order[equal[0] : equal[0] + 2]
        raise InputError(
            f"locations {first} and {second} are equal; keep one of them, "
            "and combine their data with observations_from_records."
        )
