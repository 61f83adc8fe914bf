"""A state-space model as a torch distribution, for Pyro and other libraries that build on those."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchffbs.base.arrays import ArrayLike, as_locations, as_real, broadcast_batches, require_count
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.precision import result_dtype
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import hvf, log_likelihood
from torchffbs.inference.simulation import simulate
from torchffbs.models.state_space import StateSpaceModel, Terms

__all__ = ["StateSpace"]


class _FieldsWithGaps(constraints.Constraint):
    """The support of `StateSpace`: `(T, n)` values, each finite or NaN."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().flatten(-2).any(-1)


class StateSpace(Distribution):
    """The distribution of the data `y`, with the states integrated out.

    An event is `(steps, n)`, or `(steps, m)` under an `observation`, and the batch shape is the model's. Draws and
    moments have the dtype and device of the model's locations.

    Args:
        model: The model.
        steps: The number of steps, `T`.
        hierarchy: The pattern. Without one, draws are exact, as in `simulate`, and each other use builds
            `Hierarchy.build(model.locations)`. In a sampler's loop, pass one.
        validate_args: As for any distribution. The model and the data are checked whatever it is.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = _FieldsWithGaps()
    has_rsample = True

    @entry_point
    def __init__(
        self, model: StateSpaceModel, steps: int, hierarchy: Hierarchy | None = None, validate_args: bool | None = None
    ) -> None:
        with torch.no_grad():
            terms = Terms.of(model, borrow=True)
            self.model = model
            self.steps = require_count(steps, "steps")
            self.hierarchy = hierarchy
            self._outputs = terms.outputs
            gaps = self._no_data()
            batch_shape = torch.Size(terms.check_against(gaps))
            super().__init__(batch_shape, event_shape=gaps.shape, validate_args=validate_args)

    def _no_data(self) -> Tensor:
        """An event in which every value is missing."""
        locations = as_locations(self.model.locations)
        gap = locations.new_full((), torch.nan, dtype=result_dtype(locations))
        return gap.expand(self.steps, self._outputs)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "StateSpace":
        """The same distribution with more batch entries. They are independent, and share their factors."""
        shape = tuple(batch_shape)
        if broadcast_batches({"the model": self.batch_shape, "batch_shape": shape}) != shape:
            raise InputError(f"batch_shape is {shape}; it must hold the present one, {tuple(self.batch_shape)}.")
        wider = copy.copy(self) if _instance is None else _instance
        wider.model = self.model
        wider.steps = self.steps
        wider.hierarchy = self.hierarchy
        wider._outputs = self._outputs
        Distribution.__init__(wider, torch.Size(shape), self.event_shape, self._validate_args)
        return wider

    @entry_point
    def log_prob(self, value: ArrayLike) -> Tensor:
        """The filter's log-likelihood of `(..., steps, n)` data, with NaN for gaps; differentiable."""
        y = as_real(value, "value")
        if y.shape[-2:] != self.event_shape:
            raise InputError(f"value has shape {tuple(y.shape)}; it must end in (steps, n) = {(*self.event_shape,)}.")
        shape = broadcast_batches({"value": y.shape[:-2], "the distribution": self.batch_shape})
        return log_likelihood(self.model, y, self.hierarchy).expand(shape)

    @entry_point
    def rsample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """`(*sample_shape, *batch, steps, n)` data without gaps; gradients pass through them."""
        shape = (*sample_shape, *self.batch_shape)
        if 0 in shape:
            return self._no_data().new_empty(*shape, *self.event_shape)
        # Batch entries that differ only in their means get their own noise, and share one factor.
        start = torch.atleast_1d(as_real(self.model.initial_mean, "initial_mean")).expand(*shape, -1)
        model = self.model.replace(initial_mean=start)
        return simulate(model, self.steps, hierarchy=self.hierarchy, generator=generator).y

    def sample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """`(*sample_shape, *batch, steps, n)` data without gaps, and without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    @property
    @entry_point
    def mean(self) -> Tensor:
        """The `(*batch, steps, n)` mean of the data."""
        states = hvf(self.model, self._no_data(), self.hierarchy).mean
        terms = Terms.of(self.model, borrow=True)
        return terms.measure(states).expand(*self.batch_shape, -1, -1)

    @property
    @entry_point
    def variance(self) -> Tensor:
        """The `(*batch, steps, n)` variance of the data: the filter's forecast variance, plus the noise."""
        if self.model.observation is not None or self.model.noise_covariance is not None:
            raise InputError("variance takes no observation or noise_covariance; estimate it from sample().")
        of_states = hvf(self.model, self._no_data(), self.hierarchy).variance
        noise = as_real(self.model.noise_variance, "noise_variance").to(of_states)
        return (of_states + noise).expand(*self.batch_shape, -1, -1)

    def __repr__(self) -> str:
        return f"StateSpace(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"
