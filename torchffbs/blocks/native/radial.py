"""Sums of built-in kernels on the pattern, in the compiled code."""

import ctypes
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import Shape
from torchffbs.blocks.native.call import Call
from torchffbs.blocks.precision import first_order
from torchffbs.geometry.layout import Layout
from torchffbs.models.covariances import RadialTerms

NewCall = Callable[[torch.dtype], Call]


def radial_on_pattern(new_call: NewCall, layout: Layout, terms: RadialTerms, batch: Shape) -> Tensor:
    """The float64 `(rows, width)` lower triangle, with one tree for each entry of `batch`; differentiable."""
    members = torch.from_numpy(layout.members)
    states = members.clamp_min(0)
    is_spare = members[:, None] < 0
    on_rows = terms._replace(
        points=terms.points.index_select(0, states).masked_fill_(is_spare, torch.nan),
        loadings=terms.loadings.index_select(0, states),
    )
    parameters = terms.parameters.expand(*batch, -1, -1).reshape(layout.trees, *terms.parameters.shape[-2:])
    matrix = _Radial.apply(parameters, on_rows, new_call, layout)

    if not terms.nugget and terms.own_variances is None:
        return matrix
    entries = matrix.view(-1)
    added = terms.nugget * entries[layout.diagonal]
    if terms.own_variances is not None:
        added = added + layout.to_rows(terms.own_variances.expand(layout.trees, -1)) * layout.real
    add = entries.index_add if matrix.requires_grad else entries.index_add_
    return add(0, layout.diagonal, added).view_as(matrix)


class _CompiledRadial(ctypes.Structure):
    """`Radial` in `cpp/radial.hpp`: a sum of built-in kernels, with the points to evaluate it on."""

    _fields_ = (
        ("points", ctypes.c_void_p),
        ("parameters", ctypes.c_void_p),
        ("orders", ctypes.POINTER(ctypes.c_int64)),
        ("loadings", ctypes.c_void_p),
        ("mixings", ctypes.c_void_p),
        ("trees", ctypes.c_ssize_t),
        ("dimensions", ctypes.c_ssize_t),
        ("terms", ctypes.c_ssize_t),
        ("fields", ctypes.c_ssize_t),
    )


def _compiled_radial(call: Call, layout: Layout, parameters: Tensor, on_rows: RadialTerms) -> _CompiledRadial:
    """A sum of built-in kernels, whose states are the rows of one tree, as an argument of `call`."""
    rows = layout.rows // layout.trees
    terms = len(on_rows.orders)
    dimensions = on_rows.points.shape[1]
    fields = on_rows.loadings.shape[1]
    return _CompiledRadial(
        points=call.reading(on_rows.points, (rows, dimensions)),
        parameters=call.reading(parameters, (layout.trees, terms, 1 + dimensions)),
        orders=(ctypes.c_int64 * terms)(*on_rows.orders),
        loadings=call.reading(on_rows.loadings, (rows, fields)),
        mixings=call.reading(on_rows.mixings, (terms, fields, fields)),
        trees=layout.trees,
        dimensions=dimensions,
        terms=terms,
        fields=fields,
    )


class _Radial(torch.autograd.Function):
    """A sum of built-in kernels on the pattern, in float64, with the gradient of its parameters."""

    @staticmethod
    def forward(ctx: Any, parameters: Tensor, on_rows: RadialTerms, new_call: NewCall, layout: Layout) -> Tensor:
        ctx.save_for_backward(parameters)
        ctx.constants = (on_rows, new_call, layout)
        call = new_call(torch.float64)
        matrix = allocate(on_rows.points, layout.rows, layout.width)
        call.run(
            "radial",
            terms=_compiled_radial(call, layout, parameters, on_rows),
            matrix=call.writing(matrix, matrix.shape),
        )
        return matrix

    @staticmethod
    @first_order
    def backward(ctx: Any, grad_matrix: Tensor) -> tuple[Tensor | None, ...]:
        (parameters,) = ctx.saved_tensors
        on_rows, new_call, layout = ctx.constants
        call = new_call(torch.float64)
        roots_per_tree = layout.levels[0].siblings
        grad_by_root = parameters.new_empty(layout.trees, roots_per_tree, *parameters.shape[1:])
        call.run(
            "radial_adjoint",
            terms=_compiled_radial(call, layout, parameters, on_rows),
            of_matrix=call.reading(grad_matrix, (layout.rows, layout.width)),
            of_parameters=call.writing(grad_by_root, grad_by_root.shape),
        )
        return grad_by_root.sum(1), None, None, None
