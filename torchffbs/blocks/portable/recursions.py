"""The recursions of the factors and of the means, a step at a time, for any kind of `E`."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchffbs.blocks.buffers import allocate, copy_of, new_matrix
from torchffbs.blocks.interface import Advanced, Cotangents, Evolution, Forward, Gradients, Recursion, Workspace
from torchffbs.blocks.portable.adjoints import cholesky_adjoint, condition_adjoint, whitened_gradient
from torchffbs.blocks.portable.cholesky import cholesky_, condition_
from torchffbs.blocks.portable.matrix_products import diagonal
from torchffbs.blocks.portable.vector_products import matvec, rmatvec


def stacked(tensors: list[Tensor]) -> Tensor:
    """As `torch.stack`, without a copy of a single tensor."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def _plus(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second


class PortableEvolution(Evolution):
    """A subclass supplies the products with `E`, and the forecast."""

    @abstractmethod
    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> tuple:
        """Write the lower triangle of `E L L' E' + Q` to `out`, which may be `factor`.

        Returns:
            What `forecast_adjoint` needs, valid until `workspace` is next used.
        """

    @abstractmethod
    def forecast_adjoint(
        self, factor: Tensor, kept: tuple, gradient: Tensor, of_values: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The gradients of `L` and, on request, of `values`, from that of the forecast."""

    def scratch(self, workspace: Workspace, like: Tensor) -> Tensor:
        """A matrix on the pattern that the steps of a pass share."""
        if "scratch" not in workspace:
            workspace["scratch"] = new_matrix(self.layout, like)
        return workspace["scratch"]

    def advance(self, given: Recursion, workspace: Workspace, overwrite: bool, keep_forecasts: bool) -> Advanced:
        layout, (factor, innovation, precisions, jitter) = self.layout, given
        if overwrite and len(precisions) == 1:
            factors = factor[None]
        else:
            factors = allocate(factor, len(precisions), *factor.shape)
            factors[:, : layout.levels[-1].start].zero_()
        variances, gains, forecasts = [], [], []
        for out, precision in zip(factors, precisions, strict=True):
            self.forecast(factor, innovation, out, workspace)
            failed, variance, pivots = cholesky_(layout, out, jitter)
            forecasts += [copy_of(out)] if keep_forecasts else []
            failed = failed | condition_(layout, out, precision, self.scratch(workspace, out))
            variances.append(variance)
            gains.append(torch.where(pivots > 0, pivots / diagonal(layout, out), 1).masked_fill_(failed, torch.nan))
            factor = out
        return Advanced(factors, stacked(variances), stacked(gains), stacked(forecasts) if forecasts else None)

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
        layout, of_factor = self.layout, of.last
        of_innovation, of_entries, by_step = None, None, []
        for t in reversed(range(len(factors))):
            before, posterior = factors[t - 1] if t else given.start, factors[t]
            forecast, inverse = new_matrix(layout, before), new_matrix(layout, before)
            kept = self.forecast(before, given.innovation, forecast, workspace)
            cholesky_(layout, forecast, given.jitter, inverse)

            # log V_ii is log L_ii - log (L V^-1)_ii, and the whitened gradient of such a logarithm is 1.
            of_factor = _plus(of_factor, None if of.factors is None else of.factors[t])
            whitened = (
                torch.zeros_like(before) if of_factor is None else whitened_gradient(layout, posterior, of_factor)
            )
            whitened.view(-1).index_add_(0, layout.diagonal, -of.log_gains[t])
            whitened, of_precision = condition_adjoint(layout, inverse, posterior, whitened, of_precisions)
            whitened.view(-1).index_add_(0, layout.diagonal, of.log_gains[t])
            if of.forecasts is not None:
                whitened += whitened_gradient(layout, forecast, of.forecasts[t])
            of_forecast = cholesky_adjoint(layout, inverse, whitened, given.jitter)
            of_factor, of_step = self.forecast_adjoint(before, kept, of_forecast, of_values)
            of_innovation, of_entries = _plus(of_innovation, of_forecast), _plus(of_entries, of_step)
            by_step += [] if of_precision is None else [of_precision]
        assert of_factor is not None and of_innovation is not None
        return Gradients(of_factor, of_innovation, stacked(by_step[::-1]) if by_step else None, of_entries)

    def _covariance_times(self, factor: Tensor, vectors: Tensor) -> Tensor:
        return matvec(self.layout, factor, rmatvec(self.layout, factor, vectors))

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
        means, pulls, errors = [start], [], []
        for t, (factor, d) in enumerate(zip(factors, precisions[..., None], strict=True)):
            forecast = self.times(means[-1])
            if forcing is not None:
                forecast += forcing[t % len(forcing)]
            error = data[t] - forecast
            shift = self._covariance_times(factor, d * error if pushes is None else pushes[t].addcmul(d, error))
            means.append(forecast.add_(shift))
            # Taking the shift from the error, not the mean from the data, avoids a cancellation in float32.
            pulls.append((error - shift).mul_(d))
            errors += [error] if keep_errors else []
        return Forward(stacked(means[1:]), stacked(pulls), stacked(errors) if errors else None)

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
        carried = []
        for t in reversed(range(len(factors))):
            h, q = _plus(later, None if pushes is None else pushes[t]), pulls[t]
            if h is not None:
                shift = self._covariance_times(factors[t], h)
                if means is not None:
                    means[t] += shift
                q = h + pulls[t].addcmul_(precisions[t, :, None], shift, value=-1)
            carried += [q] if keep_carried else []
            later = self.times(q, transposed=True)
        assert later is not None
        return later, torch.stack(carried[::-1]) if carried else None
