"""The compiled recursions for a sparse `E`. `blocks/interface.py` has their formulas."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.allocation import allocate, allocate_aligned
from torchffbs.blocks.interface import (
    Advanced,
    Arithmetic,
    Backward,
    Evolution,
    Forward,
    InputGradients,
    OutputGradients,
    Recursion,
    Workspace,
)
from torchffbs.blocks.native.call import Call
from torchffbs.blocks.native.index_lists import CompiledEvolution, IndexLists


def _buffer(workspace: Workspace, name: str, like: Tensor, *shape: int) -> Tensor:
    """Memory that the calls of a pass share. It starts at a cache line, as packs must."""
    size = math.prod(shape)
    if name not in workspace or len(workspace[name]) < size:
        workspace[name] = allocate_aligned(like, size)
    return workspace[name][:size].view(shape)


class NativeEvolution(Evolution):
    """A sparse `E`, whose products and recursions are each one call into `cpp/interface.cpp`."""

    def __init__(self, arithmetic: Arithmetic, instructions: str, indices: np.ndarray, values: Tensor) -> None:
        lanes = Call(arithmetic.layout, instructions, torch.float64).lanes  # lists for these serve float32 too
        self._instructions = instructions
        self._lists = arithmetic.layout.index_lists(IndexLists, indices, lanes)
        super().__init__(arithmetic, values.reshape(-1).index_select(0, self._lists.order))

    def _call(self) -> Call:
        return Call(self.layout, self._instructions, self.values.dtype)

    @cached_property
    def _transposed_values(self) -> Tensor:
        """The values in the order of the readers, whose records are each a row and an entry."""
        _, readers = self._lists.readers
        return self.values.detach().index_select(0, torch.from_numpy(readers[:-1, 1]))

    def _as_argument(self, call: Call, transposed: bool = False) -> CompiledEvolution:
        """`E` as the argument `e` of `call`, which multiplies vectors by `E'` only if `transposed`."""
        shape = self._lists.order.shape
        transposed_values = self._transposed_values if transposed else None
        return self._lists.compiled(call.reading(self.values, shape), call.reading(transposed_values, shape))

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        call = self._call()
        columns = vectors.shape[-1]
        vectors_shape = (self.layout.rows, columns)
        out = allocate(vectors, *vectors_shape)
        call.run(
            "evolution_times",
            e=self._as_argument(call, transposed),
            columns=columns,
            transposed=transposed,
            x=call.reading(vectors, vectors_shape),
            out=call.writing(out, vectors_shape),
        )
        return out

    def accumulate(self, x: Tensor, transposed: bool = False) -> None:
        call = self._call()
        rows = self.layout.rows
        steps = len(x) - 1
        columns = x.shape[-1]
        call.run(
            "evolution_accumulate",
            e=self._as_argument(call, transposed),
            steps=steps,
            columns=columns,
            transposed=transposed,
            x=call.writing(x, (1 + steps, rows, columns)),
        )

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        call = self._call()
        steps = len(left)
        columns = left.shape[-1]
        vectors_shape = (steps, self.layout.rows, columns)
        out = left.new_empty(self._lists.order.shape)
        call.run(
            "evolution_outer",
            e=self._as_argument(call),
            steps=steps,
            columns=columns,
            left=call.reading(left, vectors_shape),
            right=call.reading(right, vectors_shape),
            out=call.writing(out, out.shape),
        )
        return out

    def _room_for_factors(self, start: Tensor, steps: int, workspace: Workspace, overwrite: bool) -> Tensor:
        """Memory for the `(k, rows, width)` factors that follow `start`.

        A forecast reads its neighbours' old rows, so it cannot overwrite `start`. Instead two matrices take turns:
        each single step gets the one that the step before it gave up.
        """
        takes_turns = overwrite and steps == 1
        if takes_turns and "given up" in workspace:
            factors = workspace["given up"]
        else:
            factors = allocate(start, steps, self.layout.rows, self.layout.width)
        workspace.pop("given up", None)
        if takes_turns:
            workspace["given up"] = start.contiguous()[None]
        return factors

    def advance(self, recursion: Recursion, workspace: Workspace, *, overwrite: bool, keep_forecasts: bool) -> Advanced:
        call = self._call()
        start = recursion.start
        rows, width = self.layout.rows, self.layout.width
        steps = len(recursion.precisions)
        matrix_shape = (rows, width)
        matrices_shape = (steps, rows, width)
        diagonals_shape = (steps, rows)

        factors = self._room_for_factors(start, steps, workspace, overwrite)
        forecasts = allocate(start, *matrices_shape) if keep_forecasts else None
        variances = start.new_empty(diagonals_shape)
        gains = start.new_empty(diagonals_shape)
        rows_above_leaves = self.layout.levels[-1].start
        roots = _buffer(workspace, "roots", start, rows_above_leaves, width)
        blocks = _buffer(workspace, "blocks", start, self._lists.block_packs * call.lanes)
        call.run(
            "advance",
            e=self._as_argument(call),
            steps=steps,
            jitter=float(recursion.jitter),
            start=call.reading(start, matrix_shape),
            innovation=call.reading(recursion.innovation, matrix_shape),
            precisions=call.reading(recursion.precisions, diagonals_shape),
            variances=call.writing(variances, diagonals_shape),
            gains=call.writing(gains, diagonals_shape),
            factors=call.writing(factors, matrices_shape),
            forecasts=call.writing(forecasts, matrices_shape),
            roots=call.writing(roots, roots.shape),
            blocks=call.writing(blocks, blocks.shape),
        )
        return Advanced(factors, variances, gains, forecasts)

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
        call = self._call()
        start = recursion.start
        rows, width = self.layout.rows, self.layout.width
        steps = len(factors)
        matrix_shape = (rows, width)
        matrices_shape = (steps, rows, width)
        diagonals_shape = (steps, rows)

        grad_inputs = InputGradients(
            start=allocate(start, *matrix_shape),
            innovation=allocate(start, *matrix_shape),
            precisions=start.new_empty(diagonals_shape) if needs_precisions else None,
            values=torch.zeros_like(self.values) if needs_values else None,
        )
        # Only the steps before the last use the spare matrix.
        spare = _buffer(workspace, "spare", start, *matrix_shape) if steps > 1 else grad_inputs.innovation
        grad_own = _buffer(workspace, "grad own", start, *matrix_shape)
        blocks = _buffer(workspace, "blocks", start, self._lists.block_packs * call.lanes)
        grad_blocks = _buffer(workspace, "grad blocks", start, self._lists.block_packs * call.lanes).zero_()
        call.run(
            "advance_adjoint",
            e=self._as_argument(call),
            steps=steps,
            jitter=float(recursion.jitter),
            start=call.reading(start, matrix_shape),
            innovation=call.reading(recursion.innovation, matrix_shape),
            of_last=call.reading(grad_outputs.last, matrix_shape),
            factors=call.reading(factors, matrices_shape),
            of_factors=call.reading(grad_outputs.factors, matrices_shape),
            forecasts=call.reading(forecasts, matrices_shape),
            of_forecasts=call.reading(grad_outputs.forecasts, matrices_shape),
            of_log_gains=call.reading(grad_outputs.log_gains, diagonals_shape),
            of_precisions=call.writing(grad_inputs.precisions, diagonals_shape),
            of_start=call.writing(grad_inputs.start, matrix_shape),
            of_innovation=call.writing(grad_inputs.innovation, matrix_shape),
            of_values=call.writing(grad_inputs.values, self._lists.order.shape),
            spare=call.writing(spare, matrix_shape),
            of_own=call.writing(grad_own, matrix_shape),
            blocks=call.writing(blocks, blocks.shape),
            of_blocks=call.writing(grad_blocks, grad_blocks.shape),
        )
        return grad_inputs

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
        call = self._call()
        rows = self.layout.rows
        steps = len(factors)
        columns = start.shape[-1]
        vectors_shape = (steps, rows, columns)
        forcing_varies = forcing is not None and len(forcing) > 1

        means = allocate(start, *vectors_shape)
        weighted_residuals = allocate(start, *vectors_shape)
        errors = allocate(start, *vectors_shape) if keep_errors else None
        call.run(
            "sweep_forward",
            e=self._as_argument(call),
            steps=steps,
            columns=columns,
            forcing_step=rows * columns if forcing_varies else 0,
            factors=call.reading(factors, (steps, rows, self.layout.width)),
            precisions=call.reading(precisions, (steps, rows)),
            start=call.reading(start, (rows, columns)),
            forcing=call.reading(forcing, (steps if forcing_varies else 1, rows, columns)),
            data=call.reading(data, vectors_shape),
            pushes=call.reading(pushes, vectors_shape),
            means=call.writing(means, vectors_shape),
            weighted_residuals=call.writing(weighted_residuals, vectors_shape),
            errors=call.writing(errors, vectors_shape),
        )
        return Forward(means, weighted_residuals, errors)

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
        call = self._call()
        rows = self.layout.rows
        steps = len(factors)
        columns = weighted_residuals.shape[-1]
        vectors_shape = (steps, rows, columns)

        carried = allocate(weighted_residuals, steps if keep_carried else 1, rows, columns)
        earlier = allocate(weighted_residuals, rows, columns)
        call.run(
            "sweep_backward",
            e=self._as_argument(call, transposed=True),
            steps=steps,
            columns=columns,
            carried_step=rows * columns if keep_carried else 0,
            factors=call.reading(factors, (steps, rows, self.layout.width)),
            precisions=call.reading(precisions, (steps, rows)),
            later=call.reading(later, (rows, columns)),
            pushes=call.reading(pushes, vectors_shape),
            means=call.writing(means, vectors_shape),
            weighted_residuals=call.writing(weighted_residuals, vectors_shape),
            carried=call.writing(carried, carried.shape),
            earlier=call.writing(earlier, earlier.shape),
        )
        return Backward(earlier, carried if keep_carried else None)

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
        call = self._call()
        rows = self.layout.rows
        steps = len(factors)
        columns = values.shape[1]
        first = allocate(values, rows, columns) if carried is None else carried
        second = allocate(values, rows, columns)
        call.run(
            "weigh",
            e=self._as_argument(call, transposed=backward),
            steps=steps,
            columns=columns,
            backward=backward,
            is_start=carried is None,
            factors=call.reading(factors, (steps, rows, self.layout.width)),
            precisions=call.reading(precisions, (steps, rows)),
            value_of_row=call.indexing(value_of_row, (steps, rows), count=len(values)),
            values=call.writing(values, (len(values), columns)),
            carried=call.writing(first, (rows, columns)),
            spare=call.writing(second, (rows, columns)),
        )
        return second if steps % 2 else first
