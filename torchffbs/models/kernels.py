"""Covariance functions."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import (
    ArrayLike,
    Shape,
    as_locations,
    as_real,
    broadcast_batches,
    require_finite,
    require_positive,
)
from torchffbs.base.entry_points import untraced
from torchffbs.errors import InputError
from torchffbs.models.snapshots import snapshot


class Kernel(ABC):
    """A covariance function. Subclass it and write `evaluate`. Kernels add, multiply, and scale by numbers.

    Attributes:
        stationary: Set it to true if the covariance depends only on `a - b`; on a grid, `tolerance` then
            uses FFTs.
    """

    stationary: bool = False
    __array_ufunc__ = None  # so that `array * kernel` reaches `__rmul__`

    @abstractmethod
    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance `(*batch, m)` of `a[i]` with `b[i]`, for float64 points `(m, d)`."""

    @untraced
    def matrix(self, locations: ArrayLike) -> Tensor:
        """The dense float64 covariance `(*batch, n, n)`."""
        self._check()
        points = as_locations(locations).double()
        return torch.cat([self._block(rows, points) for rows in points.split(max(1, 2**18 // len(points)))], -2)

    def _block(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance `(*batch, p, q)` of `(p, d)` with `(q, d)` points."""
        # With coordinates first in memory, sums over them vectorise.
        left, right = torch.broadcast_tensors(a.mT[:, :, None], b.mT[:, None, :])
        pairs = self.evaluate(left.contiguous().flatten(1).mT, right.contiguous().flatten(1).mT)
        return pairs.unflatten(-1, (len(a), len(b)))

    def _check(self) -> None:
        """Raise if a parameter, which may have been changed in place, is out of range."""
        for value in vars(self).values():
            if isinstance(value, Kernel):
                value._check()

    def _snapshot(self) -> "Kernel":
        """A copy that later changes to the parameters do not reach. Gradients flow through it."""
        return snapshot(self, Kernel)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for the built-in sum

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return Product(self, other)
        # What opts out of NumPy's arithmetic is no array, and may know how to multiply a kernel.
        return NotImplemented if getattr(other, "__array_ufunc__", 0) is None else Scaled(self, other)

    __rmul__ = __mul__


class Radial(Kernel):
    """A variance times a function of the distance in units of the lengthscale."""

    stationary = True
    _metric: Tensor | None = None  # older pickles lack it, and a subclass may have a `metric` of its own

    @untraced
    def __init__(
        self, variance: ArrayLike = 1.0, lengthscale: ArrayLike = 1.0, *, metric: ArrayLike | None = None
    ) -> None:
        self.variance = as_real(variance, "variance")
        self.lengthscale = as_real(lengthscale, "lengthscale")
        if metric is not None:
            self._metric = as_real(metric, "metric")
        self._check()

    @abstractmethod
    def _correlation(self, squared: Tensor) -> Tensor:
        """The correlation at these squared, scaled distances."""

    def _check(self) -> None:
        require_positive(self.variance, "variance", or_zero=True)
        require_positive(self.lengthscale, "lengthscale")
        batches: dict[str, Shape] = {"variance": self.variance.shape, "lengthscale": self.lengthscale.shape[:-1]}
        if self._metric is not None:
            shape = tuple(self._metric.shape)
            if len(shape) < 2 or 0 in shape[-2:]:
                raise InputError(
                    f"metric has shape {shape}; it must be a matrix (*batch, d', d). "
                    "For one scale along each axis, use lengthscale."
                )
            if self.lengthscale.shape[-1:] not in ((), (1,), shape[-2:-1]):
                raise InputError(
                    f"lengthscale has shape {tuple(self.lengthscale.shape)}; its last axis must be 1 or the "
                    f"metric's {shape[-2]} rows. For a batch of lengthscales use the shape (*batch, 1)."
                )
            require_finite(self._metric, "metric")
            batches["metric"] = shape[:-2]
        broadcast_batches(batches)

    def _scaled_metric(self, like: Tensor) -> Tensor:
        """The `(*batch, d', d)` matrix that takes differences of points `(m, d)` to units of the lengthscale."""
        dimensions = like.shape[-1]
        metric = torch.eye(dimensions, device=like.device) if self._metric is None else self._metric
        if metric.shape[-1] != dimensions:
            raise InputError(
                f"metric has shape {tuple(metric.shape)}; it needs a column for each of the d = {dimensions} "
                "coordinates of a location."
            )
        return metric.to(like) / torch.atleast_1d(self.lengthscale.to(like))[..., None]

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        return self.variance.to(a)[..., None] * self._correlation(self._squared_distance(a - b))

    def _squared_distance(self, lags: Tensor) -> Tensor:
        if self._metric is not None:
            return (self._scaled_metric(lags) @ lags.mT).square().sum(-2)
        weights = torch.atleast_1d(self.lengthscale.to(lags)) ** -2
        squares = lags.square().mT
        if weights.shape[-1] == 1:
            return squares.sum(0) * weights
        if weights.shape[-1] != len(squares):
            raise InputError(
                f"lengthscale has shape {tuple(weights.shape)}; its last axis must be 1 or d = {len(squares)}. "
                "For a batch of lengthscales use the shape (*batch, 1)."
            )
        return weights @ squares

    def __repr__(self) -> str:
        shown = {
            name: value if not isinstance(value, Tensor) else value.tolist() if value.numel() <= 4 else value.shape
            for name, value in vars(self).items()
        }
        listed = (f"{name.removeprefix('_')}={value}" for name, value in shown.items())
        return f"{type(self).__name__}({', '.join(listed)})"


class Matern(Radial):
    """The Matérn kernel, with distance scaled by `sqrt(2 * smoothness) / lengthscale`.

    Args:
        variance: A number or `(*batch,)`.
        lengthscale: A number or `(*batch, 1 or d)`.
        smoothness: 0.5 (the exponential kernel), 1.5 or 2.5.
        metric: A matrix `A`, `(*batch, d', d)`, that makes the distance `|A (a - b)|`. The lengthscale is then a
            number or `(*batch, 1 or d')`, and divides the rows of `A`.
    """

    @untraced
    def __init__(
        self,
        variance: ArrayLike = 1.0,
        lengthscale: ArrayLike = 1.0,
        smoothness: float = 0.5,
        *,
        metric: ArrayLike | None = None,
    ) -> None:
        super().__init__(variance, lengthscale, metric=metric)
        if smoothness not in (0.5, 1.5, 2.5):
            raise InputError(f"smoothness is {smoothness!r}; it must be 0.5, 1.5 or 2.5.")
        self.smoothness = float(smoothness)

    def _correlation(self, squared: Tensor) -> Tensor:
        # The floor keeps the gradient of the root finite at distance zero.
        exponent = squared.clamp_min(1e-200).sqrt() * -math.sqrt(2 * self.smoothness)
        if self.smoothness == 0.5:
            return exponent.exp()
        if self.smoothness == 1.5:
            return (1 - exponent) * exponent.exp()
        return (1 - exponent + squared * (5 / 3)) * exponent.exp()


class SquaredExponential(Radial):
    """`variance * exp(-(distance / lengthscale)^2 / 2)`; the arguments are as for `Matern`."""

    def _correlation(self, squared: Tensor) -> Tensor:
        return torch.exp(-0.5 * squared)


class _Pair(Kernel):
    def __init__(self, first: Kernel, second: Kernel) -> None:
        self.first, self.second = first, second
        self.stationary = first.stationary and second.stationary

    def _both(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self.first.evaluate(a, b), self.second.evaluate(a, b)
        name = f"the first kernel of a {type(self).__name__.lower()}"
        broadcast_batches({name: first.shape[:-1], "the second": second.shape[:-1]})
        return first, second


class Sum(_Pair):
    """The sum of two kernels."""

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.add(*self._both(a, b))

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"


class Product(_Pair):
    """The product of two kernels."""

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.mul(*self._both(a, b))

    def __repr__(self) -> str:
        return f"{self.first!r} * {self.second!r}"


class Scaled(Kernel):
    """A kernel times a number or `(*batch,)` tensor."""

    @untraced
    def __init__(self, kernel: Kernel, scale: ArrayLike) -> None:
        self.kernel, self.scale = kernel, as_real(scale, "A kernel's scale")
        self.stationary = kernel.stationary
        self._check()

    def _check(self) -> None:
        require_positive(self.scale, "A kernel's scale", or_zero=True)
        super()._check()

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        values = self.kernel.evaluate(a, b)
        broadcast_batches({"a kernel's scale": self.scale.shape, "the kernel": values.shape[:-1]})
        return self.scale.to(a)[..., None] * values

    def __repr__(self) -> str:
        return f"{self.scale.tolist()} * {self.kernel!r}"


class Constant(Kernel):
    """A shift of the whole field, of variance one."""

    stationary = True

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.ones_like(a[:, 0])


class RadialTerm(NamedTuple):
    """`variance` times a correlation of `q`, the sum over the axes of `weights * (a - b)^2`."""

    order: int  # 1, 3 or 5 for the Matérn correlation of half that smoothness at sqrt(q); 0 for exp(-q)
    variance: Tensor  # (*batch,)
    weights: Tensor  # (*batch, 1 or d)


def radial_terms(kernel: Kernel) -> list[RadialTerm] | None:
    """The terms of a sum of built-in kernels without a metric, or else `None`. A subclass may compute otherwise."""
    if type(kernel) is Sum:
        first, second = radial_terms(kernel.first), radial_terms(kernel.second)
        return None if first is None or second is None else first + second
    if type(kernel) is Scaled:
        terms = radial_terms(kernel.kernel)
        return terms and [term._replace(variance=term.variance * kernel.scale.to(term.variance)) for term in terms]
    if type(kernel) is Constant:
        one = torch.ones((), dtype=torch.float64, device="cpu")
        return [RadialTerm(0, one, 0 * one[None])]
    if (type(kernel) is Matern or type(kernel) is SquaredExponential) and kernel._metric is None:
        order = round(2 * kernel.smoothness) if isinstance(kernel, Matern) else 0
        weights = (order or 0.5) * torch.atleast_1d(kernel.lengthscale.double()) ** -2
        return [RadialTerm(order, kernel.variance.double(), weights)]
    return None
