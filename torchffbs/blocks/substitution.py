"""Solves on a graph of neighbours, with their gradients."""

from typing import Any

import torch
from torch import Tensor

from torchffbs.base.arrays import constant, wants_gradient
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.precision import first_order
from torchffbs.geometry.neighbours import Graph


def substitute(solver: Substitution, weights: Tensor, x: Tensor, transposed: bool = False) -> Tensor:
    """`(I - B)^-1 x` or `(I - B')^-1 x`, as in `Substitution.solve`; differentiable."""
    if wants_gradient(weights, x):
        return _Solve.apply(weights, x, solver, transposed)
    return solver.solve(weights, x, transposed)


class _Solve(torch.autograd.Function):
    """`substitute` for autograd. The adjoint is the transposed solve."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, x: Tensor, solver: Substitution, transposed: bool) -> Tensor:
        solution = solver.solve(weights, x, transposed)
        ctx.save_for_backward(weights, solution)
        ctx.solver = solver
        ctx.transposed = transposed
        return solution

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weights, solution = ctx.saved_tensors
        needs_weights, *_ = ctx.needs_input_grad
        grad_x = ctx.solver.solve(weights, gradient, not ctx.transposed)
        grad_weights = None
        if needs_weights:
            left, right = (solution, grad_x) if ctx.transposed else (grad_x, solution)
            grad_weights = _outer_on_graph(ctx.solver.graph, left, right)
        return grad_weights, grad_x, None, None


def _outer_on_graph(graph: Graph, left: Tensor, right: Tensor) -> Tensor:
    """The `(trees, n, m)` entries of `left right'` where `B` has its weights, for `(trees, k, n, c)` vectors."""
    order = constant(graph.order, left.device)
    earlier = constant(graph.earlier, left.device)
    left = left.transpose(1, 2).flatten(2)
    right = right.transpose(1, 2).flatten(2)
    left = left[:, order]
    by_neighbour = []
    for neighbour in earlier.unbind(1):
        exists = neighbour >= 0
        by_neighbour.append((left * right[:, neighbour]).sum(2) * exists)
    return torch.stack(by_neighbour, 2)
