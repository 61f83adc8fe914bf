"""The recursions of the factors and of the means, a step at a time, for any kind of `E`.

`blocks/interface.py` has the formulas, whose letters are used here.
"""

from abc import abstractmethod
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.blocks.buffers import copy_of, new_matrix
from torchffbs.blocks.interface import (
    Advanced,
    Backward,
    Evolution,
    Forward,
    InputGradients,
    OutputGradients,
    Recursion,
    Workspace,
)
from torchffbs.blocks.portable.adjoints import cholesky_adjoint, condition_adjoint, whitened_gradient
from torchffbs.blocks.portable.cholesky import cholesky_, condition_
from torchffbs.blocks.portable.vector_products import matvec, rmatvec

Moved = TypeVar("Moved")  # the form in which a kind of evolution holds E L


def stacked(tensors: list[Tensor]) -> Tensor:
    """Tensors stacked along a new first axis. Unlike `torch.stack`, this does not copy a single tensor."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def _plus(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The sum of two tensors, where `None` is zero."""
    if first is None:
        return second
    if second is None:
        return first
    return first + second


class PortableEvolution(Evolution, Generic[Moved]):
    """The filter's and smoother's recursions in PyTorch. A subclass supplies products with `E`, and the forecast."""

    @abstractmethod
    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> Moved:
        """Write the lower triangle of `E L L' E' + Q` to `out`, which may be `factor`.

        Returns:
            `E L`, which `forecast_adjoint` needs. It is valid until `workspace` is next used.
        """

    @abstractmethod
    def forecast_adjoint(
        self, factor: Tensor, moved: Moved, grad_forecast: Tensor, needs_values: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The gradients of `L` and, on request, of `values`, from that of the forecast covariance."""

    def scratch(self, workspace: Workspace, like: Tensor) -> Tensor:
        """A matrix on the pattern that the steps of a pass share."""
        if "scratch" not in workspace:
            workspace["scratch"] = new_matrix(self.layout, like)
        return workspace["scratch"]

    def _room_for_factors(self, start: Tensor, steps: int, overwrite: bool) -> Tensor:
        """Memory for the `(k, rows, width)` factors that follow `start`, with zeros after each row's path."""
        if overwrite and steps == 1:
            return start[None]
        factors = allocate(start, steps, *start.shape)
        first_leaf_row = self.layout.levels[-1].start
        factors[:, :first_leaf_row].zero_()
        return factors

    def advance(self, recursion: Recursion, workspace: Workspace, *, overwrite: bool, keep_forecasts: bool) -> Advanced:
        layout = self.layout
        factors = self._room_for_factors(recursion.start, len(recursion.precisions), overwrite)
        variances, pivots, codes, forecasts = [], [], [], []
        previous = recursion.start
        for factor, precision in zip(factors, recursion.precisions, strict=True):
            # `factor` holds in turn the forecast covariance, its factor L, and L V^-1.
            self.forecast(previous, recursion.innovation, out=factor, workspace=workspace)
            factored = cholesky_(layout, factor, recursion.jitter)
            if keep_forecasts:
                forecasts.append(copy_of(factor))
            codes += factored.codes
            codes += condition_(layout, factor, precision, self.scratch(workspace, factor))
            variances.append(factored.variances)
            pivots.append(factored.pivots)
            previous = factor
        return Advanced(
            factors=factors,
            variances=stacked(variances),
            gains=self._gains(stacked(pivots), factors, codes),
            forecasts=stacked(forecasts) if forecasts else None,
        )

    def _gains(self, pivots: Tensor, factors: Tensor, codes: list[Tensor]) -> Tensor:
        """`Advanced.gains`, from the `(k, rows)` diagonals of `L`, the factors `L V^-1`, and all blocks' codes."""
        steps = len(factors)
        updated_pivots = factors.flatten(1).gather(1, self.layout.diagonal.expand(steps, -1))
        # V_ii = L_ii / (L V^-1)_ii
        gains = (pivots / updated_pivots).masked_fill_(pivots == 0, 1)
        has_failed = torch.cat(codes).view(steps, -1).any(1, keepdim=True)
        return gains.masked_fill_(has_failed, torch.nan)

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
        layout = self.layout
        grad_factor = grad_outputs.last
        grad_innovation = grad_values = None
        grad_precisions = []  # from the last step back
        for t in reversed(range(len(factors))):
            previous = factors[t - 1] if t else recursion.start
            posterior = factors[t]

            # Make the forecast's factor L again, with its inverse.
            forecast = new_matrix(layout, previous)
            inverse = new_matrix(layout, previous)
            moved = self.forecast(previous, recursion.innovation, out=forecast, workspace=workspace)
            cholesky_(layout, forecast, recursion.jitter, inverse)

            # Go back through the update, from L V^-1 to L.
            if grad_outputs.factors is not None:
                grad_factor = _plus(grad_factor, grad_outputs.factors[t])
            if grad_factor is None:
                whitened = torch.zeros_like(previous)
            else:
                whitened = whitened_gradient(layout, posterior, grad_factor)
            # log V_ii is log L_ii - log (L V^-1)_ii, and the whitened gradient of such a logarithm is 1.
            whitened.view(-1).index_add_(0, layout.diagonal, -grad_outputs.log_gains[t])
            whitened, grad_precision = condition_adjoint(layout, inverse, posterior, whitened, needs_precisions)
            whitened.view(-1).index_add_(0, layout.diagonal, grad_outputs.log_gains[t])
            if grad_precision is not None:
                grad_precisions.append(grad_precision)

            # Go back through the factorisation, and then the forecast.
            if grad_outputs.forecasts is not None:
                whitened += whitened_gradient(layout, forecast, grad_outputs.forecasts[t])
            grad_forecast = cholesky_adjoint(layout, inverse, whitened, recursion.jitter)
            grad_factor, step_grad_values = self.forecast_adjoint(previous, moved, grad_forecast, needs_values)
            grad_innovation = _plus(grad_innovation, grad_forecast)
            grad_values = _plus(grad_values, step_grad_values)
        assert grad_factor is not None and grad_innovation is not None
        return InputGradients(
            start=grad_factor,
            innovation=grad_innovation,
            precisions=stacked(grad_precisions[::-1]) if grad_precisions else None,
            values=grad_values,
        )

    def _covariance_times(self, factor: Tensor, vectors: Tensor) -> Tensor:
        """`L L' vectors`."""
        return matvec(self.layout, factor, rmatvec(self.layout, factor, vectors))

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
        means, weighted_residuals, errors = [], [], []
        mean = start
        for t, (factor, d) in enumerate(zip(factors, precisions[..., None], strict=True)):
            forecast = self.times(mean)
            if forcing is not None:
                forecast += forcing[t % len(forcing)]  # a single one serves all steps
            error = data[t] - forecast
            if pushes is None:
                shift = self._covariance_times(factor, d * error)
            else:
                shift = self._covariance_times(factor, pushes[t].addcmul(d, error))
            mean = forecast.add_(shift)
            means.append(mean)
            # Taking the shift from the error, not the mean from the data, avoids a cancellation in float32.
            weighted_residuals.append((error - shift).mul_(d))
            if keep_errors:
                errors.append(error)
        return Forward(stacked(means), stacked(weighted_residuals), stacked(errors) if errors else None)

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
        carried = []  # from the last step back
        g = later
        for t in reversed(range(len(factors))):
            h = g if pushes is None else _plus(g, pushes[t])
            q = weighted_residuals[t]
            if h is not None:
                shift = self._covariance_times(factors[t], h)
                if means is not None:
                    means[t] += shift
                weighted_residual = weighted_residuals[t].addcmul_(precisions[t, :, None], shift, value=-1)
                q = h + weighted_residual
            if keep_carried:
                carried.append(q)
            g = self.times(q, transposed=True)
        assert g is not None
        return Backward(earlier=g, carried=torch.stack(carried[::-1]) if carried else None)
