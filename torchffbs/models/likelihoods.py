"""Distributions of a value given the field. See `torchffbs.likelihoods`."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchffbs.base.arrays import ArrayLike, as_real, broadcast_batches
from torchffbs.base.entry_points import untraced
from torchffbs.base.random_numbers import gamma, normal
from torchffbs.errors import InputError


class Likelihood(ABC):
    """Subclass it and write `log_prob`. Write `sample` too, for draws of new data."""

    @abstractmethod
    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        """The log-density of each `y` given its `x`, both float64. torch must be able to differentiate it in `x`."""

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """A value for each `x`."""
        raise InputError(f"{type(self).__name__} cannot draw data; give it a method sample(x, generator).")

    def _check(self, y: Tensor) -> None:  # noqa: B027
        """Raise if an observed value, or a parameter there, is impossible."""

    def _guess(self, y: Tensor) -> Tensor | None:
        """An `x` that suits each value, from which the search for the mode starts; `None` for the prior mean."""
        return None

    def _is_undefined(self, x: Tensor) -> Tensor:
        """Where `x` or a parameter is missing."""
        return x.isnan()


def _refuse(is_wrong: Tensor, y: Tensor, fault: str, value: Tensor | None = None) -> None:
    """Raise, and name the first observed entry that is wrong."""
    is_wrong = is_wrong & ~y.isnan()
    if is_wrong.any():
        index = tuple(is_wrong.nonzero()[0].tolist())
        shown = float((y if value is None else value).detach().expand_as(is_wrong)[index])
        raise InputError(fault.format(entry=f"y[{', '.join(map(str, index[-y.ndim :]))}]", value=f"{shown:g}"))


def _require_counts(y: Tensor) -> None:
    _refuse(
        (y < 0) | (y != y.round()), y, "{entry} is {value}; a count must be a whole number from 0, or NaN for a gap."
    )


def _by_generator(draw: Callable[..., Tensor], generator: torch.Generator | None, *parameters: Tensor) -> Tensor:
    given = [value.detach().to(None if generator is None else generator.device) for value in parameters]
    return draw(*torch.broadcast_tensors(*given), generator=generator).to(parameters[0].device)


class _BuiltIn(Likelihood):
    """Its attributes are tensors, which are positive unless they are named in `_MAY_BE_ZERO` or `_FREE`."""

    _MAY_BE_ZERO, _FREE = ("exposure", "trials"), ("lower", "upper")

    @untraced
    def _hold(self, **parameters: ArrayLike) -> None:
        vars(self).update({name: as_real(value, name) for name, value in parameters.items()})

    def _get(self, name: str, like: Tensor) -> Tensor:
        """A parameter, with ones for what is missing, so that no gradient is NaN."""
        value = getattr(self, name).to(like)
        return value.where(~value.isnan(), 1.0)

    def _check(self, y: Tensor) -> None:
        broadcast_batches({"y": y.shape} | {name: value.shape for name, value in vars(self).items()})
        for name, value in vars(self).items():
            value, may_be_zero = value.to(y), name in self._MAY_BE_ZERO
            is_fine = (
                ~value.isnan() if name in self._FREE else value.isfinite() & (value >= 0 if may_be_zero else value > 0)
            )
            needed = "a number" if name in self._FREE else "zero or positive" if may_be_zero else "positive"
            _refuse(~is_fine, y, f"{name} is {{value}} at {{entry}}; it must be {needed}.", value)

    def _is_undefined(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.logical_or, (value.to(x).isnan() for value in vars(self).values()), x.isnan())

    def __repr__(self) -> str:
        shown = (
            f"{name}={value.tolist() if value.numel() == 1 else value.shape}" for name, value in vars(self).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class _Counts(_BuiltIn):
    exposure: Tensor

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _require_counts(y)
        _refuse((y > 0) & (self.exposure.to(y) == 0), y, "{entry} is {value}, but its exposure is 0; make it 0 or NaN.")

    def _log_mean(self, x: Tensor) -> Tensor:
        return x + self._get("exposure", x).clamp_min(1e-200).log()

    def _guess(self, y: Tensor) -> Tensor:
        exposure = self._get("exposure", y)
        return ((y + 0.5) / exposure.where(exposure > 0, 1)).log()


class Poisson(_Counts):
    """Counts with the mean `exposure * exp(x)`."""

    def __init__(self, exposure: ArrayLike = 1.0) -> None:
        self._hold(exposure=exposure)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        log_mean = self._log_mean(x)
        return y * log_mean - log_mean.exp() - (y + 1).lgamma()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return _by_generator(torch.poisson, generator, self._log_mean(x).exp())


class NegativeBinomial(_Counts):
    """Counts with the mean `m = exposure * exp(x)` and the variance `m + m^2 / dispersion`."""

    def __init__(self, dispersion: ArrayLike, exposure: ArrayLike = 1.0) -> None:
        self._hold(dispersion=dispersion, exposure=exposure)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        size = self._get("dispersion", x)
        odds = self._log_mean(x) - size.log()
        return y * logsigmoid(odds) + size * logsigmoid(-odds) + (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean, size = torch.broadcast_tensors(self._log_mean(x).exp(), self._get("dispersion", x))
        return _by_generator(torch.poisson, generator, mean * gamma(size.detach(), generator) / size)


class Binomial(_BuiltIn):
    """Successes in `trials`, each with the probability `sigmoid(x)`. One trial is presence or absence."""

    trials: Tensor

    def __init__(self, trials: ArrayLike = 1) -> None:
        self._hold(trials=trials)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        trials = self._get("trials", x)
        ways = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        return y * logsigmoid(x) + (trials - y) * logsigmoid(-x) + ways

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return _by_generator(torch.binomial, generator, self._get("trials", x), x.sigmoid())

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _require_counts(y)
        trials = self.trials.to(y)
        _refuse(trials != trials.round(), y, "trials is {value} at {entry}; it must be a whole number.", trials)
        _refuse(y > trials, y, "{entry} is {value}, more successes than its trials; pass the right trials.")

    def _guess(self, y: Tensor) -> Tensor:
        return ((y + 0.5) / (self._get("trials", y) + 1)).logit()


class Gamma(_BuiltIn):
    """Positive values with the mean `exp(x)`, and the variance `exp(2 x) / shape`."""

    def __init__(self, shape: ArrayLike) -> None:
        self._hold(shape=shape)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        shape = self._get("shape", x)
        scaled = (shape * y).log() - x
        return shape * scaled - scaled.exp() - shape.lgamma() - y.log()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean, shape = torch.broadcast_tensors(x.exp().detach(), self._get("shape", x).detach())
        return mean * gamma(shape, generator) / shape

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _refuse(y <= 0, y, "{entry} is {value}; a gamma value must be positive. Censored suits data with zeros.")

    def _guess(self, y: Tensor) -> Tensor:
        return y.log()


class StudentT(_BuiltIn):
    """`x` plus `scale` times Student's t with `df` degrees of freedom, which gives outliers little weight."""

    def __init__(self, df: ArrayLike, scale: ArrayLike) -> None:
        self._hold(df=df, scale=scale)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        df, scale = self._get("df", x), self._get("scale", x)
        constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - scale.log()
        return constant - (df + 1) / 2 * (((y - x) / scale).square() / df).log1p()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        x, df, scale = torch.broadcast_tensors(x, self._get("df", x).detach(), self._get("scale", x))
        return x + scale * normal(x, *x.shape, generator=generator) * (df / 2 / gamma(df / 2, generator)).sqrt()


class Censored(_BuiltIn):
    """`x` plus Gaussian noise, clipped to `lower` and `upper`. A value at a bound means "there or beyond"."""

    def __init__(
        self, noise_variance: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        bounds = {"lower": -math.inf if lower is None else lower, "upper": math.inf if upper is None else upper}
        self._hold(noise_variance=noise_variance, **bounds)

    def _sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """How far each value lies below and above its bounds. In float32, so that a rounded value is at its bound."""
        return self._get("lower", y).float() - y.float(), y.float() - self._get("upper", y).float()

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        variance, (below, above) = self._get("noise_variance", x), self._sides(y)
        z = (y - x) / variance.sqrt()
        tail = torch.special.log_ndtr(z.where(below >= 0, -z.where(above >= 0, 0)))
        return tail.where((below >= 0) | (above >= 0), -(z.square() + (2 * math.pi * variance).log()) / 2)

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        x, variance = torch.broadcast_tensors(x, self._get("noise_variance", x))
        return (x + variance.sqrt() * normal(x, *x.shape, generator=generator)).clamp(
            self._get("lower", x), self._get("upper", x)
        )

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _refuse(self._get("lower", y) >= self._get("upper", y), y, "At {entry}, lower is not below upper; it must be.")
        _refuse(torch.maximum(*self._sides(y)) > 0, y, "{entry} is {value}, beyond a bound; set it to the bound.")

    def _guess(self, y: Tensor) -> Tensor:
        return y
