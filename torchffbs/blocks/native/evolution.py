"""The compiled recursions for a sparse `E`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.buffers import allocate
from torchffbs.blocks.interface import (
    Advanced,
    Arithmetic,
    Cotangents,
    Evolution,
    Forward,
    Gradients,
    Recursion,
    Workspace,
)
from torchffbs.blocks.native.call import Call
from torchffbs.blocks.native.index_lists import IndexLists

_LINE = 64  # bytes


def _buffer(workspace: Workspace, name: str, like: Tensor, *shape: int) -> Tensor:
    """Memory that the calls of a pass share. It starts at a cache line, as packs must."""
    size = math.prod(shape)
    if name not in workspace or len(workspace[name]) < size:
        memory = allocate(like, size + _LINE)
        workspace[name] = memory[-memory.data_ptr() % _LINE // like.element_size() :]
    return workspace[name][:size].view(shape)


class NativeEvolution(Evolution):
    """Each method lists its arguments as `cpp/interface.cpp` does."""

    def __init__(self, arithmetic: Arithmetic, instructions: str, indices: np.ndarray, values: Tensor) -> None:
        lanes = Call(arithmetic.layout, instructions, values.dtype).lanes
        self._instructions, self._lists = instructions, arithmetic.layout.index_lists(IndexLists, indices, lanes)
        super().__init__(arithmetic, values.reshape(-1).index_select(0, self._lists.order))

    def _call(self) -> Call:
        return Call(self.layout, self._instructions, self.values.dtype)

    def _run(self, name: str, p: Call, *arguments: object) -> None:
        p.run(name, self._lists.compiled(p.reading(self.values, len(self._lists.order))), *arguments)

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        p, shape = self._call(), (self.layout.rows, vectors.shape[-1])
        out = allocate(vectors, *shape)
        self._run("evolution_times", p, shape[1], transposed, p.reading(vectors, *shape), p.writing(out, *shape))
        return out

    def accumulate(self, x: Tensor, transposed: bool = False) -> None:
        p, shape = self._call(), (self.layout.rows, x.shape[-1])
        arrays = p.writing(x, len(x), *shape), p.writing(allocate(x, *shape), *shape)
        self._run("evolution_accumulate", p, len(x) - 1, shape[1], transposed, *arrays)

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        p, shape = self._call(), (len(left), self.layout.rows, left.shape[-1])
        out = left.new_empty(len(self._lists.order))
        sides = p.reading(left, *shape), p.reading(right, *shape)
        self._run("evolution_outer", p, shape[0], shape[2], *sides, p.writing(out, len(out)))
        return out

    def advance(self, given: Recursion, workspace: Workspace, overwrite: bool, keep_forecasts: bool) -> Advanced:
        start, k, layout = given.start, len(given.precisions), self.layout
        p, matrix, diagonals = self._call(), (layout.rows, layout.width), (k, layout.rows)
        # A forecast reads its neighbours' old rows, so two matrices take turns.
        recycles = overwrite and k == 1
        factors = workspace["given up"] if recycles and "given up" in workspace else allocate(start, k, *matrix)
        workspace.pop("given up", None)
        if recycles:
            workspace["given up"] = start.contiguous()[None]
        forecasts = allocate(start, k, *matrix) if keep_forecasts else None
        variances, gains = start.new_empty(diagonals), start.new_empty(diagonals)
        roots = _buffer(workspace, "roots", start, layout.levels[-1].start, layout.width)
        blocks = _buffer(workspace, "blocks", start, self._lists.block_size)
        self._run(
            "advance",
            p,
            k,
            float(given.jitter),
            *(p.reading(x, *matrix) for x in (start, given.innovation)),
            p.reading(given.precisions, *diagonals),
            *(p.writing(x, *diagonals) for x in (variances, gains)),
            *(p.writing(x, k, *matrix) for x in (factors, forecasts)),
            *(p.writing(x, *x.shape) for x in (roots, blocks)),
        )
        return Advanced(factors, variances, gains, forecasts)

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
        start, k, layout = given.start, len(factors), self.layout
        p, matrix, diagonals = self._call(), (layout.rows, layout.width), (k, layout.rows)
        found = Gradients(
            allocate(start, *matrix),
            allocate(start, *matrix),
            start.new_empty(diagonals) if of_precisions else None,
            torch.zeros_like(self.values) if of_values else None,
        )
        buffers = (
            _buffer(workspace, "spare", start, *matrix) if k > 1 else found.innovation,
            _buffer(workspace, "of own", start, *matrix),
            _buffer(workspace, "blocks", start, self._lists.block_size),
            _buffer(workspace, "of blocks", start, self._lists.block_size).zero_(),
        )
        self._run(
            "advance_adjoint",
            p,
            k,
            float(given.jitter),
            *(p.reading(x, *matrix) for x in (start, given.innovation, of.last)),
            *(p.reading(x, k, *matrix) for x in (factors, of.factors, forecasts, of.forecasts)),
            p.reading(of.log_gains, *diagonals),
            p.writing(found.precisions, *diagonals),
            *(p.writing(x, *matrix) for x in (found.start, found.innovation)),
            p.writing(found.values, len(self._lists.order)),
            *(p.writing(x, *x.shape) for x in buffers),
        )
        return found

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
        p, k, rows, c = self._call(), len(factors), self.layout.rows, start.shape[-1]
        means, pulls = allocate(start, k, rows, c), allocate(start, k, rows, c)
        found = Forward(means, pulls, allocate(start, k, rows, c) if keep_errors else None)
        varies = forcing is not None and len(forcing) > 1
        self._run(
            "sweep_forward",
            p,
            k,
            c,
            rows * c * varies,
            p.reading(factors, k, rows, self.layout.width),
            p.reading(precisions, k, rows),
            p.reading(start, rows, c),
            p.reading(forcing, k if varies else 1, rows, c),
            *(p.reading(x, k, rows, c) for x in (data, pushes)),
            *(p.writing(x, k, rows, c) for x in found),
        )
        return found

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
        p, k, rows, c = self._call(), len(factors), self.layout.rows, pulls.shape[-1]
        carried, earlier = allocate(pulls, k if keep_carried else 1, rows, c), allocate(pulls, rows, c)
        self._run(
            "sweep_backward",
            p,
            k,
            c,
            rows * c * keep_carried,
            p.reading(factors, k, rows, self.layout.width),
            p.reading(precisions, k, rows),
            p.reading(later, rows, c),
            p.reading(pushes, k, rows, c),
            *(p.writing(x, k, rows, c) for x in (means, pulls)),
            *(p.writing(x, *x.shape) for x in (carried, earlier)),
        )
        return earlier, carried if keep_carried else None
