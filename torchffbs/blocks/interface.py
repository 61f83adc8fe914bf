"""The arithmetic on the pattern, as each back end provides it.

A *matrix* is `(rows, width)` and *vectors* are `(rows, c)`; see `geometry/layout.py`. A leading `k` counts
consecutive steps that share `E` and `Q`, so that a small model takes many steps in one call. Nothing here records
a graph, except where it says so: `factor.py`, `step.py` and `sweeps.py` hold the autograd functions.
"""

import itertools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchffbs.base.arrays import Shape
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.neighbours import Graph
from torchffbs.models.covariances import Covariance

Workspace = dict[Any, Any]  # buffers that the calls of one pass share; only a back end looks inside


class Arithmetic(ABC):
    """The operations that need no evolution."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def on_pattern(self, covariance: Covariance, batch: Shape, like: Tensor) -> Tensor:
        """The lower triangle of a covariance, with one tree for each entry of `batch`; differentiable."""

    @abstractmethod
    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        """The factor (Algorithm 4) with variances raised by the share `jitter`, and whether a block failed."""

    @abstractmethod
    def inverse_cholesky(self, covariance: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
        """The same for the factor's inverse."""

    @abstractmethod
    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, gradient: Tensor, jitter: float) -> Tensor:
        """The gradient of the covariance's lower triangle, from that of its factor."""

    @abstractmethod
    def times(self, factors: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        """`L x` or `L' x`, for `k` or 1 factors and `k` sets of vectors."""

    @abstractmethod
    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The pattern's part of `left right'`, for `k` sets of vectors each."""

    @abstractmethod
    def evolution(self, indices: np.ndarray | None, values: Tensor) -> "Evolution":
        """`E` from `(2, nnz)` indices and `(trees, nnz)` values, or from `None` and `(trees, n, n)` matrices."""


class Recursion(NamedTuple):
    """What the factors of `k` steps depend on, besides `E`."""

    start: Tensor  # the factor before the first step
    innovation: Tensor  # Q
    precisions: Tensor  # (k, rows): the diagonals of D
    jitter: float


class Advanced(NamedTuple):
    """What `k` steps give."""

    factors: Tensor  # L V^-1, where L is the forecast's factor and V' V = I + L' D L
    variances: Tensor  # (k, rows): the forecast's
    gains: Tensor  # (k, rows): the diagonal of V, with NaN in a step where a block failed
    forecasts: Tensor | None  # L, on request


class Cotangents(NamedTuple):
    """The gradients of what `k` steps gave. `None` is zero."""

    factors: Tensor | None
    last: Tensor | None  # of the last factor, besides its part of `factors`
    log_gains: Tensor
    forecasts: Tensor | None


class Gradients(NamedTuple):
    """The gradients of what `k` steps took. That of `Q` is of its lower triangle."""

    start: Tensor
    innovation: Tensor
    precisions: Tensor | None
    values: Tensor | None


class Forward(NamedTuple):
    """The results of `sweep_forward`, each `(k, rows, c)`."""

    means: Tensor
    pulls: Tensor
    errors: Tensor | None


class Evolution(ABC):
    """One `E` for every tree, and the recursions that it drives.

    Attributes:
        values: The tensor through which gradients reach `E`.
    """

    def __init__(self, arithmetic: Arithmetic, values: Tensor) -> None:
        self.arithmetic, self.layout, self.values = arithmetic, arithmetic.layout, values

    @abstractmethod
    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        """`E x` or `E' x`."""

    def accumulate(self, x: Tensor, transposed: bool = False) -> None:
        """`x[t + 1] += E x[t]` from the first step on, or `x[t] += E' x[t + 1]` from the last step back."""
        for earlier, later in list(itertools.pairwise(x))[:: -1 if transposed else 1]:
            source, target = (later, earlier) if transposed else (earlier, later)
            target += self.times(source, transposed)

    @abstractmethod
    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The sum of `left right'` over `k` sets of vectors, laid out as `values` is."""

    @abstractmethod
    def advance(self, given: Recursion, workspace: Workspace, overwrite: bool, keep_forecasts: bool) -> Advanced:
        """Lines 5 to 7 of Algorithm 5. With `overwrite`, the caller gives up the memory of `given.start`."""

    @abstractmethod
    def advance_adjoint(
        self,
        given: Recursion,
        factors: Tensor,
        forecasts: Tensor | None,
        of: Cotangents,
        workspace: Workspace,
        of_precisions: bool,
        of_values: bool,
    ) -> Gradients:
        """The adjoint of `advance`, which gave `factors` and `forecasts`. The last two gradients are on request."""

    @abstractmethod
    def sweep_forward(
        self,
        factors: Tensor,
        precisions: Tensor,
        start: Tensor,
        forcing: Tensor | None,
        data: Tensor,
        pushes: Tensor | None = None,
        keep_errors: bool = False,
    ) -> Forward:
        """The filter's means (lines 4 and 8 of Algorithm 5). With `P = L L'`, each step takes `m` from the last:

        ```
        f = E m + forcing,   error = data - f,   s = P (D error + push),   m = f + s,   pull = D (error - s)
        ```

        `forcing` has `k` steps or 1. `None` is zero.
        """

    @abstractmethod
    def sweep_backward(
        self,
        factors: Tensor,
        precisions: Tensor,
        later: Tensor | None,
        means: Tensor | None,
        pulls: Tensor,
        pushes: Tensor | None = None,
        keep_carried: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """The smoother's means (Algorithm 6), in place. From `g = later` at the last step, back to the first:

        ```
        h = g + push,   s = P h,   mean += s,   pull -= D s,   q = h + pull,   g = E' q
        ```

        Each sweep is the other's transpose, and so gives its adjoint. `None` is zero, or not wanted.

        Returns:
            The last `g`, and on request each step's `q`.
        """


class Substitution(ABC):
    """Solves with `I - B`, where row `order[i]` of `B` has `weights[i]` at the locations `earlier[i]` of a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @abstractmethod
    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """`(I - B)^-1 x` or `(I - B')^-1 x`, for float64 `(trees, n, m)` weights and `(trees, k, n, c)` vectors."""
