"""Non-linear evolution, and its Jacobians."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchffbs.base.arrays import cacheable, constant
from torchffbs.base.devices import devices_used_by
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError
from torchffbs.models.matrices import Matrix, MatrixLike, as_matrix
from torchffbs.models.sparsity import Pattern, coloured, find_entries

_NUMBERS_PER_CALL = 2**19  # in the states that the user's function gets at once, which bounds its memory
_MISMATCH = 1e4  # times the rounding of the function's dtype: a larger error shows entries outside the pattern
_POINTS_TO_PROBE = 4  # steps at which the missing entries are then sought


class Dynamics:
    """An evolution `x_t = step(x_{t-1}) + forcing_t + w_t`.

    Args:
        step: A torch function or module from `(..., n)` to `(..., n)`, which treats each state vector by itself. It
            gets float64, or float32 if it fails on that. If its own tensors are on another device than the data, it
            gets the states there. Gradients reach its parameters.
        sparsity: An `(n, n)` dense or sparse matrix that is non-zero where output `i` may depend on input `j`. By
            default that is found, and kept in this object. Every Jacobian is checked against it.
    """

    def __init__(self, step: Callable[[Tensor], Tensor], sparsity: MatrixLike | None = None) -> None:
        if not callable(step):
            raise InputError(f"step is a {type(step).__name__}; it must be a function. Pass a matrix without Dynamics.")
        self.step = step
        self.sparsity = sparsity
        self._pattern: Pattern | None = None

    def __repr__(self) -> str:
        return f"Dynamics({getattr(self.step, '__name__', type(self.step).__name__)})"


class _OutOfInference(TorchFunctionMode):
    """Copies the tensors that were made in inference mode, which autograd may not keep, as a function uses them."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(x: Any) -> Any:
            return x.clone() if isinstance(x, Tensor) and x.is_inference() else x

        usable_args = [usable(x) for x in args]
        usable_kwargs = {name: usable(x) for name, x in (kwargs or {}).items()}
        return function(*usable_args, **usable_kwargs)


class _Jacobians(NamedTuple):
    """The Jacobians `J` of a function at `(steps, *batch, n)` states `x`, on a pattern."""

    values: Tensor  # (steps, *batch, nnz)
    offsets: Tensor  # (steps, *batch, n): step(x) - J x
    is_incomplete: Tensor  # (steps, *batch): whether a random product shows entries outside the pattern


class Linearisation:
    """Evaluates a `Dynamics` and its Jacobians on `n` states, for one call.

    Args:
        dynamics: The user's evolution. It keeps the pattern that is found here, for later calls.
        x: A `(*batch, n)` state, on which the function is tried.

    Attributes:
        dtype: The dtype that the function takes.
        batch_shape: The batch shape that the function's parameters give its results.
        requires_grad: Whether the function's parameters require gradients.
    """

    _device: torch.device | None = None  # where the function takes its states, if not where they are

    def __init__(self, dynamics: Dynamics, x: Tensor) -> None:
        self._dynamics = dynamics
        self._n = x.shape[-1]
        self.dtype = torch.float64
        try:
            moved = self._step_on_any_device(x.detach())
        except RuntimeError as error:
            raise InputError(
                f"step fails on a state of shape {tuple(x.shape)} ({error}). It must take any (..., n); reshape "
                "inside it for layers that need other axes."
            ) from error
        self.batch_shape = tuple(moved.shape[:-1])
        self.requires_grad = moved.requires_grad
        if dynamics._pattern is None or len(dynamics._pattern.colours) != self._n:
            dynamics._pattern = _initial_pattern(dynamics.sparsity, self._n)

    def _step_on_any_device(self, x: Tensor) -> Tensor:
        """The function's first result. If it fails on the device of `x`, it gets its states where its tensors are."""
        try:
            return self._step_in_any_dtype(x)
        except RuntimeError:
            used = devices_used_by(lambda: self._step_in_any_dtype(x))
            others = [device for device in used if device != x.device]
            if not others:
                raise
        self._device = others[0]
        return self._step_in_any_dtype(x)

    def _step_in_any_dtype(self, x: Tensor) -> Tensor:
        """The function's first result. If it fails on float64, `dtype` becomes float32."""
        self.dtype = torch.float64
        try:
            return self.step(x)
        except RuntimeError:
            self.dtype = torch.float32
            return self.step(x)

    def step(self, x: Tensor) -> Tensor:
        """The user's function at `(..., n)` states, with the dtype and device of `x`."""
        moved = self._dynamics.step(x.to(self._device, self.dtype, copy=True))
        if not isinstance(moved, Tensor) or moved.shape[-1:] != (self._n,) or moved.ndim < x.ndim:
            shape = tuple(moved.shape) if isinstance(moved, Tensor) else type(moved).__name__
            raise InputError(f"step turned {tuple(x.shape)} into {shape}; it must keep the shape (..., n).")
        return moved.to(x)

    def about(self, x: Tensor) -> tuple[list[Matrix], Tensor]:
        """For `(T, *batch, n)` states, each Jacobian `J` and the `(T, *batch, n)` values of `step(x) - J x`.

        The pattern is widened until it holds all their entries.
        """
        while True:
            pattern = self._dynamics._pattern
            assert pattern is not None
            jacobians = self._jacobians_in_chunks(pattern, x)
            if not jacobians.offsets.isfinite().all():
                raise InputError("step or its derivative is not finite on the path; check that it is stable there.")
            if not jacobians.is_incomplete.any():
                matrices = [Matrix(pattern.indices, values, self._n) for values in jacobians.values]
                return matrices, jacobians.offsets
            is_incomplete_step = jacobians.is_incomplete.view(len(x), -1).any(1)
            self._widen(pattern, x.detach()[is_incomplete_step][:_POINTS_TO_PROBE])

    def _jacobians_in_chunks(self, pattern: Pattern, x: Tensor) -> _Jacobians:
        """The Jacobians at `(T, *batch, n)` states, found a few steps at a time."""
        colour_count = int(pattern.colours.max()) + 1
        numbers_per_step = x[0].numel() * (colour_count + 1)  # a copy for each colour, and one for the check
        steps_per_call = max(1, _NUMBERS_PER_CALL // numbers_per_step)
        chunks = [self._jacobians(pattern, states) for states in x.split(steps_per_call)]
        return _Jacobians(
            values=torch.cat([chunk.values for chunk in chunks]),
            offsets=torch.cat([chunk.offsets for chunk in chunks]),
            is_incomplete=torch.cat([chunk.is_incomplete for chunk in chunks]),
        )

    def _jacobians(self, pattern: Pattern, x: Tensor) -> _Jacobians:
        """The Jacobians at `(steps, *batch, n)` states, from one product for each colour and a random one."""
        rows, columns = constant(pattern.indices, x.device)
        colours = constant(pattern.colours, x.device)
        colour_vectors = torch.nn.functional.one_hot(colours).mT.to(x)
        random_vector = normal(x, self._n, generator=torch.Generator().manual_seed(0))
        vectors = torch.cat([colour_vectors, random_vector[None]])
        keeps_graph = torch.is_grad_enabled() and (x.requires_grad or self.requires_grad)
        moved, products = self._vector_jacobian_products(x, vectors, keeps_graph=keeps_graph)
        # Rows of one colour share no column, so each entry stands alone in the product of its row's colour.
        values = products.movedim(0, -2).flatten(-2).index_select(-1, colours[rows] * self._n + columns)

        # The random product, less what the entries on the pattern explain of it.
        explained = values.detach() * random_vector[rows]
        unexplained = products[-1].detach().index_add(-1, columns, explained, alpha=-1).abs()
        # Measured by whole columns, since an entry may be a small difference of large terms.
        column_sizes = torch.zeros_like(unexplained).index_add_(-1, columns, values.detach().abs())
        column_sizes = column_sizes + column_sizes.mean(-1, keepdim=True)
        is_incomplete = (unexplained > _MISMATCH * torch.finfo(self.dtype).eps * column_sizes).any(-1)

        offsets = moved.index_add(-1, rows, values * x.index_select(-1, columns), alpha=-1)
        return _Jacobians(values, offsets, is_incomplete)

    def _vector_jacobian_products(self, x: Tensor, vectors: Tensor, *, keeps_graph: bool) -> tuple[Tensor, Tensor]:
        """`step(x)`, and the `(k, *x.shape)` products of `(k, n)` row vectors with its Jacobians.

        With `keeps_graph`, both can be differentiated again.
        """
        outside_inference = _OutOfInference() if torch.is_inference_mode_enabled() else nullcontext()
        with outside_inference, cacheable(requires_grad=True):
            states = x if keeps_graph else x.detach()
            copies = states.expand(len(vectors), *x.shape).clone().requires_grad_()
            moved = self.step(copies)
            if not moved.requires_grad:
                raise InputError("step has no derivative; write it in torch operations, without detach or NumPy.")
            leading_axes = [1] * (x.ndim - 1)
            weights = vectors.clone().view(len(vectors), *leading_axes, -1)
            total = (moved * weights).sum()
            (products,) = torch.autograd.grad(total, copies, create_graph=keeps_graph, materialize_grads=True)
        if keeps_graph:
            return moved[0], products
        return moved[0].detach(), products

    def _widen(self, pattern: Pattern, x: Tensor) -> None:
        """Add to the pattern the entries that these states show, and that states near them show."""
        rows, columns = self._entries_near(x)
        pattern_rows, pattern_columns = pattern.indices
        is_known = np.isin(rows * self._n + columns, pattern_rows * self._n + pattern_columns)
        new = np.stack([rows, columns])[:, ~is_known]
        if not new.size:
            raise InputError(
                "step gives different derivatives for the same state. It must treat each state vector by itself, and "
                "draw no random numbers; put a network with dropout or batch normalisation in eval mode."
            )
        if self._dynamics.sparsity is not None:
            raise InputError(
                f"sparsity lacks {new.shape[1]:,} entries on which step depends, such as ({new[0, 0]}, {new[1, 0]}); "
                "add them, or leave sparsity out."
            )
        self._dynamics._pattern = coloured(np.hstack([pattern.indices, new]), self._n)

    def _entries_near(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the Jacobians' non-zeros, at these states and at a random one near each."""
        generator = torch.Generator().manual_seed(0)
        jitter_sd = 1e-3 * (x.abs().mean() + 1)
        points = torch.cat([x, x + jitter_sd * normal(x, *x.shape, generator=generator)])
        row_weights = 1 + normal(x, self._n, generator=generator).abs()  # random, so that rows do not cancel
        buckets_per_call = max(1, _NUMBERS_PER_CALL // points.numel())

        def depends(buckets: Tensor, bucket_of_row: Tensor) -> Tensor:
            """`(buckets, n)`: whether a row in each bucket depends on each column, at any of the points."""
            vectors = row_weights * (bucket_of_row == buckets[:, None])
            _, products = self._vector_jacobian_products(points, vectors, keeps_graph=False)
            return (products.abs() > 0).flatten(1, -2).any(1)

        def probe(bucket_of_row: np.ndarray) -> np.ndarray:
            on_device = constant(bucket_of_row, x.device)
            buckets = torch.arange(int(bucket_of_row.max()) + 1, device=x.device)
            answers = [depends(chunk, on_device) for chunk in buckets.split(buckets_per_call)]
            return torch.cat(answers).cpu().numpy()

        return find_entries(probe, self._n)


def _initial_pattern(sparsity: MatrixLike | None, n: int) -> Pattern:
    """The pattern that the user gave, or else only the diagonal."""
    if sparsity is None:
        return coloured(np.zeros((2, 0), np.int64), n)
    if isinstance(sparsity, Tensor):
        sparsity = sparsity.double()
    indices = as_matrix(sparsity, n, "sparsity").sparse().indices
    assert indices is not None
    return coloured(indices, n)
