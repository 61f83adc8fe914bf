"""The arithmetic on the pattern, as each back end provides it.

A *matrix* is `(rows, width)` and *vectors* are `(rows, c)`; see `geometry/layout.py`. A leading `k` counts
consecutive steps that share `E` and `Q`, so that a small model takes many steps in one call. Nothing here records
a graph, except where it says so: `factor.py`, `step.py` and `sweeps.py` hold the autograd functions.

`E` is the evolution matrix, `Q` the innovation covariance, and `L` a lower-triangular factor. The diagonal `D` holds
the precisions of the noise, and is zero where nothing is observed. *Weighted residuals* are `D (data - mean)`. The
*adjoint* of an operation gives the gradients of its inputs from those of its results, and `grad_x` is that of `x`.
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
    """A back end's operations on the matrices of one forest, as far as they do not involve `E`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def on_pattern(self, covariance: Covariance, batch: Shape, like: Tensor) -> Tensor:
        """The lower triangle of a covariance, with one tree for each entry of `batch`; differentiable.

        The result has the dtype and device of `like`.
        """

    @abstractmethod
    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        """The factor (Algorithm 4) with variances raised by the share `jitter`, and whether a block failed."""

    @abstractmethod
    def inverse_cholesky(self, covariance: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
        """The inverse of the factor, with variances raised by the share `jitter`, and whether a block failed."""

    @abstractmethod
    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, grad_factor: Tensor, jitter: float) -> Tensor:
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
    """What the filter's factors over `k` steps depend on, besides `E`."""

    start: Tensor  # the factor before the first step
    innovation: Tensor  # Q
    precisions: Tensor  # (k, rows): the diagonals of D
    jitter: float  # the share by which each forecast variance is raised


class Advanced(NamedTuple):
    """The results of `Evolution.advance` over `k` steps. `L` is a forecast's factor, and `V' V = I + L' D L`."""

    factors: Tensor  # (k, rows, width): L V^-1, the factors of the filtering covariances
    variances: Tensor  # (k, rows): the forecast variances
    gains: Tensor  # (k, rows): the diagonal of V, with NaN in a step where a block failed
    forecasts: Tensor | None  # (k, rows, width): L, on request


class OutputGradients(NamedTuple):
    """The gradients of the results of `Evolution.advance`. `None` is zero."""

    factors: Tensor | None
    last: Tensor | None  # of the last factor, besides its part of `factors`
    log_gains: Tensor
    forecasts: Tensor | None


class InputGradients(NamedTuple):
    """The gradients of the inputs of `Evolution.advance`. `None` was not asked for."""

    start: Tensor
    innovation: Tensor  # of the lower triangle of Q
    precisions: Tensor | None
    values: Tensor | None  # of `Evolution.values`


class Forward(NamedTuple):
    """The results of `Evolution.sweep_forward`, each `(k, rows, c)`."""

    means: Tensor  # the filtering means
    weighted_residuals: Tensor  # D (data - mean)
    errors: Tensor | None  # the forecast errors, on request


class Backward(NamedTuple):
    """What `Evolution.sweep_backward` returns, besides what it changes in place."""

    earlier: Tensor  # (rows, c): the `g` with which a sweep over the steps before these starts
    carried: Tensor | None  # (k, rows, c): each step's `q`, on request


class Evolution(ABC):
    """An evolution matrix `E` for every tree, and the filter's and smoother's recursions that it drives.

    Attributes:
        values: The tensor through which gradients reach `E`.
    """

    def __init__(self, arithmetic: Arithmetic, values: Tensor) -> None:
        self.arithmetic = arithmetic
        self.layout = arithmetic.layout
        self.values = values

    @abstractmethod
    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        """`E x` or `E' x`."""

    def accumulate(self, x: Tensor, transposed: bool = False) -> None:
        """`x[t + 1] += E x[t]` from the first step on, or `x[t] += E' x[t + 1]` from the last step back."""
        steps = x.unbind()
        for source, target in itertools.pairwise(reversed(steps) if transposed else steps):
            target += self.times(source, transposed)

    @abstractmethod
    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The sum of `left right'` over `k` sets of vectors, laid out as `values` is."""

    @abstractmethod
    def advance(self, recursion: Recursion, workspace: Workspace, *, overwrite: bool, keep_forecasts: bool) -> Advanced:
        """Forecast, factor and update the covariance over `k` steps (lines 5 to 7 of Algorithm 5).

        With `overwrite`, the caller gives up the memory of `recursion.start`.
        """

    @abstractmethod
    def advance_adjoint(
        self,
        recursion: Recursion,
        workspace: Workspace,
        *,
        factors: Tensor,
        forecasts: Tensor | None,
        grad_outputs: OutputGradients,
        needs_precisions: bool,
        needs_values: bool,
    ) -> InputGradients:
        """The adjoint of `advance`, which gave `factors` and `forecasts`.

        The gradients of the precisions and of `values` are computed only where they are needed.
        """

    @abstractmethod
    def sweep_forward(
        self,
        factors: Tensor,
        precisions: Tensor,
        *,
        start: Tensor,
        forcing: Tensor | None,
        data: Tensor,
        pushes: Tensor | None = None,
        keep_errors: bool = False,
    ) -> Forward:
        """The filter's means over `k` steps (lines 4 and 8 of Algorithm 5).

        With `P = L L'` the filtering covariance, each step makes the mean `m` from the last, beginning with `start`:

        ```
        f = E m + forcing
        error = data - f
        s = P (D error + push)
        m = f + s
        weighted residual = D (error - s)
        ```

        `forcing` has `k` steps or 1. Only the adjoint of `sweep_backward` passes `pushes`. `None` is zero.
        """

    @abstractmethod
    def sweep_backward(
        self,
        factors: Tensor,
        precisions: Tensor,
        *,
        later: Tensor | None,
        means: Tensor | None,
        weighted_residuals: Tensor,
        pushes: Tensor | None = None,
        keep_carried: bool = False,
    ) -> Backward:
        """Turn the filter's means and weighted residuals over `k` steps into the smoother's, in place (Algorithm 6).

        With `P = L L'` the filtering covariance, from `g = later` at the last step, back to the first:

        ```
        h = g + push
        s = P h
        mean += s
        weighted residual -= D s
        q = h + weighted residual
        g = E' q
        ```

        This and `sweep_forward` are each other's transposes, and so each gives the other's adjoint. Only that adjoint
        passes `pushes`. `None` is zero, or not wanted.
        """

    def weigh(
        self,
        factors: Tensor,
        precisions: Tensor,
        *,
        value_of_row: Tensor,
        values: Tensor,
        carried: Tensor | None,
        backward: bool,
    ) -> Tensor:
        """One of the two sweeps without any forcing, which keeps no means and reads only the rows that have values.

        Forward, it turns the values into the filter's weighted residuals, and backward those into the smoother's.

        Args:
            factors: Those of `k` steps.
            precisions: `(k, rows)`.
            value_of_row: `(k, rows)` 32-bit integers: the row of `values` that lies on each, or -1.
            values: `(m + 1, c)`, with a last row of zeros. They are changed in place.
            carried: What the sweep over the steps before gave, or `None` at its start. It may be overwritten.
            backward: Which sweep.

        Returns:
            The last mean, or the `g` of the step before the first.
        """
        on_rows = values[value_of_row]
        if backward:
            carried, _ = self.sweep_backward(factors, precisions, later=carried, means=None, weighted_residuals=on_rows)
        else:
            start = on_rows.new_zeros(on_rows.shape[1:]) if carried is None else carried
            means, on_rows, _ = self.sweep_forward(factors, precisions, start=start, forcing=None, data=on_rows)
            carried = means[-1]
        values[value_of_row] = on_rows
        return carried


class Substitution(ABC):
    """Solves with `I - B`, where row `order[i]` of `B` has `weights[i]` at the locations `earlier[i]` of a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @abstractmethod
    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """`(I - B)^-1 x` or `(I - B')^-1 x`, for float64 `(trees, n, m)` weights and `(trees, k, n, c)` vectors."""

    def covariance_times(self, weights: Tensor, variances: Tensor, x: Tensor) -> Tensor:
        """`(I - B)^-1 diag(variances) (I - B')^-1 x`, for `(trees, n)` variances."""
        half_way = self.solve(weights, x, transposed=True)
        return self.solve(weights, half_way.mul_(variances[:, None, :, None]), transposed=False)
