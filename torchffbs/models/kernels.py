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

_PAIRS_PER_CALL = 2**18  # of a dense matrix that are evaluated at a time, which keeps the temporaries small
_MOST_SHOWN = 4  # a parameter with more numbers is printed as its shape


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
        rows_per_call = max(1, _PAIRS_PER_CALL // len(points))
        return torch.cat([self._block(rows, points) for rows in points.split(rows_per_call)], -2)

    def _block(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance `(*batch, p, q)` of `(p, d)` with `(q, d)` points."""
        return evaluate_broadcast(self, a.mT[:, :, None], b.mT[:, None, :])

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
        if isinstance(other, int) and other == 0:  # for the built-in sum
            return self
        return NotImplemented

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return Product(self, other)
        # What opts out of NumPy's arithmetic is no array, and may know how to multiply a kernel.
        if getattr(other, "__array_ufunc__", 0) is None:
            return NotImplemented
        return Scaled(self, other)

    __rmul__ = __mul__


def evaluate_broadcast(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """The `(*batch, *shape)` covariances of points whose coordinates broadcast to `(d, *shape)`."""
    a, b = torch.broadcast_tensors(a, b)
    # With coordinates first in memory, sums over them vectorise.
    flat_a = a.contiguous().flatten(1).mT
    flat_b = b.contiguous().flatten(1).mT
    return kernel.evaluate(flat_a, flat_b).unflatten(-1, a.shape[1:])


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
            _check_metric(self._metric, self.lengthscale)
            batches["metric"] = self._metric.shape[:-2]
        broadcast_batches(batches)

    def _scaled_metric(self, points: Tensor) -> Tensor:
        """The `(*batch, d', d)` matrix that takes differences of `(m, d)` points to units of the lengthscale."""
        dimensions = points.shape[-1]
        metric = torch.eye(dimensions, device=points.device) if self._metric is None else self._metric
        if metric.shape[-1] != dimensions:
            raise InputError(
                f"metric has shape {tuple(metric.shape)}; it needs a column for each of the d = {dimensions} "
                "coordinates of a location."
            )
        return metric.to(points) / torch.atleast_1d(self.lengthscale.to(points))[..., None]

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        return self.variance.to(a)[..., None] * self._correlation(self._squared_distance(a - b))

    def _squared_distance(self, lags: Tensor) -> Tensor:
        """The `(*batch, m)` squared lengths of `(m, d)` lags, in units of the lengthscale."""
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
        arguments = [f"{name.removeprefix('_')}={_shown(value)}" for name, value in vars(self).items()]
        return f"{type(self).__name__}({', '.join(arguments)})"


def _check_metric(metric: Tensor, lengthscale: Tensor) -> None:
    """Raise unless the metric is a finite `(*batch, d', d)` matrix whose rows the lengthscale can divide."""
    shape = tuple(metric.shape)
    if len(shape) < 2 or 0 in shape[-2:]:
        raise InputError(
            f"metric has shape {shape}; it must be a matrix (*batch, d', d). "
            "For one scale along each axis, use lengthscale."
        )
    rows = shape[-2]
    if lengthscale.shape[-1:] not in ((), (1,), (rows,)):
        raise InputError(
            f"lengthscale has shape {tuple(lengthscale.shape)}; its last axis must be 1 or the "
            f"metric's {rows} rows. For a batch of lengthscales use the shape (*batch, 1)."
        )
    require_finite(metric, "metric")


def _shown(value: object) -> object:
    """What a kernel's `repr` prints for one of its attributes."""
    if not isinstance(value, Tensor):
        return value
    return value.tolist() if value.numel() <= _MOST_SHOWN else value.shape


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
    """The squared exponential kernel, `variance * exp(-(distance / lengthscale)^2 / 2)`.

    It takes a `variance`, a `lengthscale` and a `metric`, of the shapes that `Matern` describes.
    """

    def _correlation(self, squared: Tensor) -> Tensor:
        return torch.exp(-0.5 * squared)


class _Pair(Kernel):
    """Two kernels that a subclass combines, entry by entry."""

    def __init__(self, first: Kernel, second: Kernel) -> None:
        self.first = first
        self.second = second
        self.stationary = first.stationary and second.stationary

    def _both(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The values of the two kernels, once it is known that their batch shapes broadcast."""
        first = self.first.evaluate(a, b)
        second = self.second.evaluate(a, b)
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
        self.kernel = kernel
        self.scale = as_real(scale, "A kernel's scale")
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
    """`variance` times a correlation of `q`, the sum over the axes of `weights * (metric @ (a - b))^2`."""

    order: int  # 1, 3 or 5 for the Matérn correlation of half that smoothness at sqrt(q); 0 for exp(-q)
    variance: Tensor  # (*batch,)
    weights: Tensor  # (*batch, 1 or d')
    metric: Tensor | None = None  # (d', d), or None for the identity


def radial_terms(kernel: Kernel) -> list[RadialTerm] | None:
    """The terms of a sum of built-in kernels, or else `None`. A subclass may compute otherwise."""
    if type(kernel) is Sum:
        first = radial_terms(kernel.first)
        second = radial_terms(kernel.second)
        if first is None or second is None:
            return None
        return first + second
    if type(kernel) is Scaled:
        terms = radial_terms(kernel.kernel)
        if terms is None:
            return None
        return [term._replace(variance=term.variance * kernel.scale.to(term.variance)) for term in terms]
    if type(kernel) is Constant:
        one = torch.ones((), dtype=torch.float64, device="cpu")
        return [RadialTerm(order=0, variance=one, weights=one.new_zeros(1))]
    if type(kernel) is Matern or type(kernel) is SquaredExponential:
        metric = kernel._metric
        if metric is not None and (metric.ndim > 2 or metric.requires_grad):
            return None
        order = round(2 * kernel.smoothness) if isinstance(kernel, Matern) else 0
        squared_rate = order if order > 0 else 0.5  # at which the kernel falls, in units of the lengthscale
        weights = squared_rate * torch.atleast_1d(kernel.lengthscale.double()) ** -2
        return [RadialTerm(order, kernel.variance.double(), weights, metric)]
    return None
