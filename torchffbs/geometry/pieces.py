"""Views of the dense blocks that some neighbouring nodes have in a hierarchical matrix. See `layout` for the whole."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, slots=True)
class Piece:
    """Neighbouring nodes of one level, which an operation treats in one set of calls.

    With `v` a node's knots, `A` its ancestors' and `P = (A, v)`, the methods are views of a `(rows, width)` matrix `X`.

    Attributes:
        start: The first row of the first node.
        parents: How many parents the nodes have. All the children of each are here.
        nodes: How many nodes there are.
        knots: The size of `v`.
        above: The size of `A`.
        width: The length of a row of `X`.
        children: Pairs of a slice of these nodes and the piece that holds their children.
    """

    start: int
    parents: int
    nodes: int
    knots: int
    above: int
    width: int
    children: tuple[tuple[slice, "Piece"], ...]

    def _view(self, x: Tensor, blocks: int, rows: int, *, first_column: int, columns: int) -> Tensor:
        """`(blocks, rows, columns)`: some columns of this piece's rows, cut into equal blocks."""
        offset = x.storage_offset() + self.start * self.width + first_column
        return x.as_strided((blocks, rows, columns), (rows * self.width, self.width, 1), offset)

    def rows(self, x: Tensor) -> Tensor:
        """`X[v, P]` for each node."""
        return self._view(x, self.nodes, self.knots, first_column=0, columns=self.above + self.knots)

    def left(self, x: Tensor) -> Tensor:
        """`X[v, A]` for each node."""
        return self._view(x, self.nodes, self.knots, first_column=0, columns=self.above)

    def own(self, x: Tensor) -> Tensor:
        """`X[v, v]` for each node."""
        return self._view(x, self.nodes, self.knots, first_column=self.above, columns=self.knots)

    def stacked(self, x: Tensor) -> Tensor:
        """`X[v, A]` with siblings' rows stacked, for each parent."""
        siblings = self.nodes // self.parents
        return self._view(x, self.parents, siblings * self.knots, first_column=0, columns=self.above)

    def entries(self, vector: Tensor) -> Tensor:
        """A contiguous `(rows,)` vector as a `(knots, 1)` column for each node."""
        offset = vector.storage_offset() + self.start
        return vector.as_strided((self.nodes, self.knots, 1), (self.knots, 1, 1), offset)

    def by_node(self, block: Tensor) -> Tensor:
        """`(parents, siblings * knots, above)` blocks as `(nodes, knots, above)`."""
        return block.view(self.nodes, self.knots, self.above)

    def by_parent(self, block: Tensor) -> Tensor:
        """`(nodes, knots, above)` blocks as `(parents, siblings * knots, above)`."""
        siblings = self.nodes // self.parents
        return block.view(self.parents, siblings * self.knots, self.above)

    def extend(self, path: Tensor, left: Tensor | None, own: Tensor, upper: Tensor | None = None) -> Tensor:
        """Each node's matrix `M[P, P]` on its path, put together from four blocks.

        Args:
            path: `M[A, A]` for each parent.
            left: `M[v, A]` for each node, or `None` for zero.
            own: `M[v, v]` for each node.
            upper: The transpose of `M[A, v]` for each node, or `None` for zero.
        """
        nodes, knots, above = self.nodes, self.knots, self.above
        siblings = nodes // self.parents
        side = above + knots
        area = side * side
        out = path.new_empty(nodes, side, side)

        path_block = out.as_strided((siblings, self.parents, above, above), (area, siblings * area, side, 1))
        path_block.copy_(path)
        own_block = out.as_strided((nodes, knots, knots), (area, side, 1), above * side + above)
        own_block.copy_(own)
        left_block = out.as_strided((nodes, knots, above), (area, side, 1), above * side)
        _fill(left_block, left)
        upper_block = out.as_strided((nodes, knots, above), (area, 1, side), above)
        _fill(upper_block, upper)
        return out


def _fill(target: Tensor, values: Tensor | None) -> None:
    """Write the values to `target`, or zeros if there are none."""
    if values is None:
        target.zero_()
    else:
        target.copy_(values)
