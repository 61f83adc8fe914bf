"""Starting values of parameters, with the sets that they must stay in."""

import copy

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, require_finite, require_positive
from torchffbs.base.entry_points import untraced
from torchffbs.errors import InputError


class Real:
    """A free parameter. `scale` is a change that would matter, so that units do not mislead the optimiser."""

    @untraced
    def __init__(self, value: ArrayLike, scale: float = 1.0) -> None:
        self.value = as_real(value, "A starting value").detach().double()
        self.scale = float(scale)
        require_finite(self.value, "A starting value")
        require_positive(as_real(scale, "scale"), "scale")

    def _starting_at(self, value: Tensor) -> "Real":
        """The same constraint with another starting value."""
        moved = copy.copy(self)
        moved.value = value
        return moved

    def _unconstrained(self) -> Tensor:
        """The starting value on the scale that is optimised."""
        return self.value / self.scale

    def _constrain(self, raw: Tensor) -> Tensor:
        """The parameter's value, from one on the scale that is optimised."""
        return raw * self.scale


class Positive(Real):
    """A parameter above zero, optimised as its logarithm."""

    @untraced
    def __init__(self, value: ArrayLike) -> None:
        super().__init__(value)
        require_positive(self.value, "The starting value of a Positive")

    def _unconstrained(self) -> Tensor:
        return self.value.log()

    def _constrain(self, raw: Tensor) -> Tensor:
        return raw.exp()


class Interval(Real):
    """A parameter between `low` and `high`, optimised as its logit."""

    @untraced
    def __init__(self, value: ArrayLike, low: float, high: float) -> None:
        super().__init__(value)
        self.low = float(low)
        self.high = float(high)
        if not ((self.value > low) & (self.value < high)).all():
            raise InputError(f"A starting value of {self.value.tolist()} must lie strictly between {low} and {high}.")

    def _unconstrained(self) -> Tensor:
        share = (self.value - self.low) / (self.high - self.low)
        return torch.logit(share, eps=1e-15)

    def _constrain(self, raw: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * raw.sigmoid()
