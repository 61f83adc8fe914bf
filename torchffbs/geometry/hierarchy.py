"""The hierarchy of knots that fixes a factor's sparsity pattern."""

import operator
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_locations, require_count
from torchffbs.base.entry_points import entry_point, untraced
from torchffbs.errors import InputError
from torchffbs.geometry.correlation_graph import correlation_graph
from torchffbs.geometry.correlations import CovarianceSource, read_correlations
from torchffbs.geometry.embedding import embed
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.partition import partition
from torchffbs.geometry.shapes import TreeShape, default_shape, tree_shape

KnotRule = Literal["cuts", "maxmin"]
_KEPT_LAYOUTS = 4  # of each hierarchy; a layout serves one size of batch on one device


class Hierarchy:
    """A tree of regions with knots. A location is conditioned on the knots of the regions that hold it.

    Make one with `build`, `from_covariance`, `from_levels`, `low_rank` or `full`, and reuse it: it keeps the index
    lists of the evolutions that it has met.
    """

    def __init__(self, shape: TreeShape, members: np.ndarray, locations: Tensor) -> None:
        self._shape = _checked_shape(shape, members, locations)
        self._members = members  # the location in each row of the tree, or -1 in a spare row
        self._locations = locations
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
        shape = default_shape(len(points), require_count(width, "width"))
        return cls._grow(points, shape, knots)

    @classmethod
    @entry_point
    def from_covariance(cls, covariance: CovarianceSource, locations: ArrayLike, width: int = 50) -> "Hierarchy":
        """Halve regions until the leaves are small, counting locations as near when they are strongly correlated.

        Args:
            covariance: A kernel, or a dense or sparse `(n, n)` matrix, without batch axes.
            locations: `(n, d)`. With a matrix they need not mean anything: `arange(n)` will do.
            width: The most non-zeros in a row of the pattern. Time grows as its square.
        """
        points = as_locations(locations).detach().clone()
        shape = default_shape(len(points), require_count(width, "width"))
        _require_distinct(points.cpu().double().numpy())
        with torch.no_grad():
            graph = correlation_graph(read_correlations(covariance, points))
        if not graph.nnz:  # nothing is correlated, so only the evolution can tie locations together
            return cls._grow(points, shape, "cuts")
        _, leaf_size = shape[-1]
        coordinates = embed(graph, leaf_size)
        members = partition(coordinates, shape, at_cuts=True)
        hierarchy = cls(shape, members, points)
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
        counts = [require_count(count, "An entry of knots_per_level", least=0) for count in knots_per_level]
        branching = require_count(branching, "branching", least=2)
        shape = tree_shape(len(points), counts, branching)
        return cls._grow(points, shape, knots)

    @classmethod
    @entry_point
    def low_rank(cls, locations: ArrayLike, width: int = 50) -> "Hierarchy":
        """The paper's baseline: `width - 1` maxmin knots, given which all else is independent."""
        points = as_locations(locations)
        rank = require_count(width, "width") - 1
        leaves = max(len(points) - rank, 1)  # one for each location that is no knot
        shape = tree_shape(len(points), [rank], branching=leaves)
        return cls._grow(points, shape, "maxmin")

    @classmethod
    @entry_point
    def full(cls, locations: ArrayLike) -> "Hierarchy":
        """No approximation: one dense block, in the user's order."""
        points = as_locations(locations)
        n = len(points)
        return cls(shape=((1, n),), members=np.arange(n), locations=points.detach().clone())

    @classmethod
    def _grow(cls, locations: Tensor, shape: TreeShape, knots: str) -> "Hierarchy":
        """The hierarchy of this shape whose regions and knots follow the distances between the locations."""
        if knots not in ("cuts", "maxmin"):
            raise InputError(f"knots is {knots!r}; it must be 'cuts' or 'maxmin'.")
        points = locations.detach().cpu().double().numpy()
        _require_distinct(points)
        members = partition(points, shape, at_cuts=knots == "cuts")
        return cls(shape, members, locations.detach().clone())

    @property
    @untraced
    def width(self) -> int:
        """The most non-zeros in a row of the pattern, the diagonal included."""
        is_location = self._members[layout_of(self).leaf_paths] >= 0
        return int(is_location.sum(1).max())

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
        if require_count(level, "level", least=0) >= len(layout.levels):
            raise InputError(f"level is {level}; this hierarchy has levels 0 to {len(layout.levels) - 1}.")
        leaves_per_region = layout.leaves // layout.levels[level].nodes
        region_of_row = np.where(layout.depth_of_row >= level, layout.leaf_of_row // leaves_per_region, -1)
        return self._tensor(region_of_row[layout.row_of_state[0]])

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
        """Indices as an int64 tensor on the locations' device."""
        return torch.from_numpy(array.astype(np.int64)).to(self._device)


# What the other modules need of a hierarchy. These are functions, so that they stay out of its public names.


def layout_of(hierarchy: Hierarchy, trees: int = 1, device: torch.device | None = None) -> Layout:
    """The layout of a forest of so many copies of the hierarchy's tree. The latest few are kept."""
    device = device or hierarchy._device
    key = (trees, device)
    cached = hierarchy._layouts
    layout = cached.get(key)
    if layout is None:
        layout = Layout(hierarchy._shape, hierarchy._members, trees, device)
    # A new dictionary each time, which no other thread sees half changed.
    others = [(other_key, other) for other_key, other in cached.items() if other_key != key]
    latest = [*others, (key, layout)][-_KEPT_LAYOUTS:]
    hierarchy._layouts = dict(latest)
    return layout


def locations_of(hierarchy: Hierarchy) -> Tensor:
    """The `(n, d)` locations that a hierarchy was built from."""
    return hierarchy._locations


def coordinates_of(hierarchy: Hierarchy) -> np.ndarray:
    """The `n` points whose distances chose a hierarchy's regions: its locations, unless it follows a covariance."""
    if hierarchy._coordinates is not None:
        return hierarchy._coordinates
    return hierarchy._locations.cpu().double().numpy()


def pattern_entries(hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """The pattern's `(2, nnz)` indices in `order`, and their flat positions in one tree's matrix."""
    layout = layout_of(hierarchy)
    is_location = layout.members >= 0
    paths = layout.leaf_paths[layout.leaf_of_row]  # (rows, width): the row that each column stands for
    is_entry = np.arange(layout.width) <= layout.column_of_row[:, None]  # up to the diagonal
    is_entry &= is_location[:, None] & is_location[paths]
    positions = np.flatnonzero(is_entry)
    rank_of_row = is_location.cumsum() - 1
    rows = rank_of_row[positions // layout.width]
    columns = rank_of_row[paths[is_entry]]
    return np.stack([rows, columns]), positions


def is_full(hierarchy: Hierarchy) -> bool:
    """Whether a hierarchy is one dense block, and so makes no approximation."""
    return all(siblings == 1 for siblings, _ in hierarchy._shape)


def same_pattern(first: Hierarchy, second: Hierarchy) -> bool:
    """Whether two hierarchies have one pattern, so that factors on one are factors on the other."""
    return first._shape == second._shape and np.array_equal(first._members, second._members)


def to_stored(hierarchy: Hierarchy) -> dict[str, Any]:
    """Tensors and plain values from which `Hierarchy(tree_shape, members, locations)` makes a hierarchy again."""
    return {
        "tree_shape": [list(level) for level in hierarchy._shape],
        "members": torch.from_numpy(hierarchy._members),
        "locations": hierarchy._locations,
    }


def _checked_shape(shape: Any, members: Any, locations: Any) -> TreeShape:
    """The shape as tuples, if the parts of a hierarchy fit together. Compiled code relies on that."""
    try:
        levels = tuple((operator.index(siblings), operator.index(knots)) for siblings, knots in shape)
        is_sound = _parts_fit(levels, members, locations)
    except (TypeError, ValueError, AttributeError):
        is_sound = False
    if not is_sound:
        raise InputError("This hierarchy is damaged: its tree does not hold each location once. Build it again.")
    return levels


def _parts_fit(shape: TreeShape, members: np.ndarray, locations: Tensor) -> bool:
    """Whether `members` fills a tree of this shape, and holds each of the locations once."""
    if not shape:
        return False
    nodes = 1
    rows = 0
    for siblings, knots in shape:
        if siblings < 1 or knots < 1:
            return False
        nodes *= siblings
        rows += nodes * knots
    if members.shape != (rows,) or members.dtype.kind != "i":
        return False
    if locations.ndim != 2 or not locations.is_floating_point() or 0 in locations.shape:
        return False
    if members.min() < -1:
        return False
    return np.array_equal(np.sort(members[members >= 0]), np.arange(len(locations)))


def _require_distinct(points: np.ndarray) -> None:
    """Raise if two of the `(n, d)` points are equal."""
    order = np.lexsort(points.T)
    ranked = points[order]
    equals_next = (ranked[1:] == ranked[:-1]).all(1)
    if equals_next.any():
        rank = equals_next.argmax()
        raise InputError(
            f"locations {order[rank]} and {order[rank + 1]} are equal; keep one of them, "
            "and combine their data with observations_from_records."
        )
