"""Solves on a graph of neighbours, with their gradients."""

from typing import Any

import torch
from torch import Tensor

from torchffbs.base.arrays import constant, wants_gradient
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.precision import first_order


def substitute(solver: Substitution, weights: Tensor, x: Tensor, transposed: bool = False) -> Tensor:
    """`Substitution.solve`, differentiable."""
    if wants_gradient(weights, x):
        return _Solve.apply(weights, x, solver, transposed)
    return solver.solve(weights, x, transposed)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, x: Tensor, solver: Substitution, transposed: bool) -> Tensor:
        solution = solver.solve(weights, x, transposed)
        ctx.save_for_backward(weights, solution)
        ctx.solver, ctx.transposed = solver, transposed
        return solution

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (weights, solution), of_weights = ctx.saved_tensors, None
        of_x = ctx.solver.solve(weights, gradient, not ctx.transposed)
        if ctx.needs_input_grad[0]:
            order, earlier = (constant(index, gradient.device) for index in ctx.solver.graph)
            rows, columns = (x.transpose(1, 2).flatten(2) for x in (of_x, solution)[:: -1 if ctx.transposed else 1])
            rows = rows[:, order]
            of_weights = torch.stack([(rows * columns[:, near]).sum(2) * (near >= 0) for near in earlier.unbind(1)], 2)
        return of_weights, of_x, None, None
