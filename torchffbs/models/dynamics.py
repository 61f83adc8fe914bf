"""Non-linear evolution, and its Jacobians."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchffbs.base.arrays import cacheable, constant
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError
from torchffbs.models.matrices import Matrix, MatrixLike, as_matrix
from torchffbs.models.sparsity import Pattern, coloured, find_entries

_NUMBERS_PER_CALL = 2**19
_MISMATCH = 1e4  # times the rounding of the function's dtype
_POINTS_TO_PROBE = 4


class Dynamics:
    """An evolution `x_t = step(x_{t-1}) + forcing_t + w_t`.

    Args:
        step: A torch function or module from `(..., n)` to `(..., n)`, which treats each state vector by itself. It
            gets float64, or float32 if it fails on that. Gradients reach its parameters.
        sparsity: An `(n, n)` dense or sparse matrix that is non-zero where output `i` may depend on input `j`. By
            default that is found, and kept in this object. Every Jacobian is checked against it.
    """

    def __init__(self, step: Callable[[Tensor], Tensor], sparsity: MatrixLike | None = None) -> None:
        if not callable(step):
            raise InputError(f"step is a {type(step).__name__}; it must be a function. Pass a matrix without Dynamics.")
        self.step, self.sparsity = step, sparsity
        self._pattern: Pattern | None = None

    def __repr__(self) -> str:
        return f"Dynamics({getattr(self.step, '__name__', type(self.step).__name__)})"


class _OutOfInference(TorchFunctionMode):
    """Copies the tensors that were made in inference mode, which autograd may not keep, as a function uses them."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(x: Any) -> Any:
            return x.clone() if isinstance(x, Tensor) and x.is_inference() else x

        return function(*map(usable, args), **{name: usable(x) for name, x in (kwargs or {}).items()})


class Linearisation:
    """Evaluates a `Dynamics` on `n` states, for one call.

    Attributes:
        dtype: That which its function takes.
        batch_shape: That which its parameters give its results.
        requires_grad: Whether they require gradients.
    """

    def __init__(self, dynamics: Dynamics, x: Tensor) -> None:
        """`x` is a `(*batch, n)` state."""
        self._dynamics, self._n, self.dtype = dynamics, x.shape[-1], torch.float64
        try:
            moved = self.step(x.detach())
        except RuntimeError:
            self.dtype = torch.float32
            try:
                moved = self.step(x.detach())
            except RuntimeError as error:
                raise InputError(
                    f"step fails on a state of shape {tuple(x.shape)} ({error}). It must take any (..., n); reshape "
                    "inside it for layers that need other axes."
                ) from error
        self.batch_shape, self.requires_grad = tuple(moved.shape[:-1]), moved.requires_grad
        if dynamics._pattern is None or len(dynamics._pattern.colours) != self._n:
            given, indices = dynamics.sparsity, None
            if given is not None:
                given = given.double() if isinstance(given, Tensor) else given
                indices = as_matrix(given, self._n, "sparsity").sparse().indices
            dynamics._pattern = coloured(np.zeros((2, 0), np.int64) if indices is None else indices, self._n)

    def step(self, x: Tensor) -> Tensor:
        """The function, with the dtype of `x`."""
        moved = self._dynamics.step(x.to(self.dtype, copy=True))
        if not isinstance(moved, Tensor) or moved.shape[-1:] != (self._n,) or moved.ndim < x.ndim:
            shape = tuple(moved.shape) if isinstance(moved, Tensor) else type(moved).__name__
            raise InputError(f"step turned {tuple(x.shape)} into {shape}; it must keep the shape (..., n).")
        return moved.to(x)

    def about(self, x: Tensor) -> tuple[list[Matrix], Tensor]:
        """For `(T, *batch, n)` states, each Jacobian `J` and the `(T, *batch, n)` values of `step(x) - J x`."""
        while True:
            pattern = self._dynamics._pattern
            assert pattern is not None
            size = max(1, _NUMBERS_PER_CALL // (x[0].numel() * (int(pattern.colours.max()) + 2)))
            values, offsets, wrong = map(
                torch.cat, zip(*(self._on(pattern, part) for part in x.split(size)), strict=True)
            )
            if not offsets.isfinite().all():
                raise InputError("step or its derivative is not finite on the path; check that it is stable there.")
            if not wrong.any():
                return [Matrix(pattern.indices, own, self._n) for own in values], offsets
            self._widen(pattern, x.detach()[wrong.view(len(x), -1).any(1)][:_POINTS_TO_PROBE])

    def _pulled(self, x: Tensor, weights: Tensor, keeps_graph: bool) -> tuple[Tensor, Tensor]:
        """`step(x)`, and `(k, *x.shape)` products of `(k, n)` rows with its Jacobians."""
        with _OutOfInference() if torch.is_inference_mode_enabled() else nullcontext(), cacheable(True):
            copies = (x if keeps_graph else x.detach()).expand(len(weights), *x.shape).clone().requires_grad_()
            moved = self.step(copies)
            if not moved.requires_grad:
                raise InputError("step has no derivative; write it in torch operations, without detach or NumPy.")
            total = (moved * weights.clone().view(len(weights), *[1] * (x.ndim - 1), -1)).sum()
            products = torch.autograd.grad(total, copies, create_graph=keeps_graph, materialize_grads=True)[0]
        return (moved[0] if keeps_graph else moved[0].detach()), products

    def _on(self, pattern: Pattern, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Jacobians' entries, the offsets, and whether a random product shows entries outside the pattern."""
        (rows, columns), colours = constant(pattern.indices, x.device), constant(pattern.colours, x.device)
        trial = normal(x, self._n, generator=torch.Generator().manual_seed(0))
        weights = torch.cat([torch.nn.functional.one_hot(colours).mT.to(x), trial[None]])
        moved, products = self._pulled(x, weights, torch.is_grad_enabled() and (x.requires_grad or self.requires_grad))
        values = products.movedim(0, -2).flatten(-2).index_select(-1, colours[rows] * self._n + columns)
        terms = values.detach() * trial[rows]
        missed = products[-1].detach().index_add(-1, columns, terms, alpha=-1).abs()
        # Measured by whole columns, since an entry may be a small difference of large terms.
        scale = torch.zeros_like(missed).index_add_(-1, columns, values.detach().abs())
        scale = scale + scale.mean(-1, keepdim=True)
        wrong = (missed > _MISMATCH * torch.finfo(self.dtype).eps * scale).any(-1)
        return values, moved.index_add(-1, rows, values * x.index_select(-1, columns), alpha=-1), wrong

    def _widen(self, pattern: Pattern, x: Tensor) -> None:
        """Add the entries that these states show, and that states near them show."""
        generator = torch.Generator().manual_seed(0)
        points = torch.cat([x, x + 1e-3 * (x.abs().mean() + 1) * normal(x, *x.shape, generator=generator)])
        weights, size = 1 + normal(x, self._n, generator=generator).abs(), max(1, _NUMBERS_PER_CALL // points.numel())

        def probe(bucket: np.ndarray) -> np.ndarray:
            own, each = constant(bucket, x.device), torch.arange(int(bucket.max()) + 1, device=x.device)
            products = (self._pulled(points, weights * (own == part[:, None]), False)[1] for part in each.split(size))
            return torch.cat([(part.abs() > 0).flatten(1, -2).any(1) for part in products]).cpu().numpy()

        found = np.stack(find_entries(probe, self._n))
        new = found[:, ~np.isin(found[0] * self._n + found[1], pattern.indices[0] * self._n + pattern.indices[1])]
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
