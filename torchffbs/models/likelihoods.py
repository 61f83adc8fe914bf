"""Distributions of a value given the field. See `torchffbs.likelihoods`."""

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


def _refuse(is_wrong: Tensor, y: Tensor, message: str, shown: Tensor | None = None) -> None:
    """Raise if any observed entry is wrong, and name the first.

    Args:
        is_wrong: Broadcasts against `y`.
        y: The data, with NaN where nothing was observed.
        message: The error's text, in which `{entry}` and `{value}` are filled in.
        shown: The tensor that `{value}` is read from; by default `y`.
    """
    is_wrong = is_wrong & ~y.isnan()
    if not is_wrong.any():
        return
    if shown is None:
        shown = y
    index = tuple(is_wrong.nonzero()[0].tolist())
    value = float(shown.detach().expand_as(is_wrong)[index])
    index_in_y = ", ".join(str(position) for position in index[-y.ndim :])
    raise InputError(message.format(entry=f"y[{index_in_y}]", value=f"{value:g}"))


def _require_counts(y: Tensor) -> None:
    """Raise unless every observed value is a whole number from 0."""
    is_no_count = (y < 0) | (y != y.round())
    _refuse(is_no_count, y, "{entry} is {value}; a count must be a whole number from 0, or NaN for a gap.")


def _draw(sampler: Callable[..., Tensor], generator: torch.Generator | None, *parameters: Tensor) -> Tensor:
    """Call one of torch's samplers on the generator's device, and bring the draws back to that of the parameters."""
    device = None if generator is None else generator.device
    on_device = [value.detach().to(device) for value in parameters]
    draws = sampler(*torch.broadcast_tensors(*on_device), generator=generator)
    return draws.to(parameters[0].device)


class _BuiltIn(Likelihood):
    """A likelihood whose attributes are its parameters: tensors that are positive, unless they are listed below."""

    _MAY_BE_ZERO = ("exposure", "trials")
    _MAY_BE_ANY_NUMBER = ("lower", "upper")

    @untraced
    def _store(self, **parameters: ArrayLike) -> None:
        """Keep each parameter as a tensor, in an attribute of its name."""
        vars(self).update({name: as_real(value, name) for name, value in parameters.items()})

    def _parameter(self, name: str, like: Tensor) -> Tensor:
        """A parameter with the dtype and device of `like`, and ones for what is missing, so that no gradient is NaN."""
        value = getattr(self, name).to(like)
        return value.where(~value.isnan(), 1.0)

    def _check(self, y: Tensor) -> None:
        shapes = {name: value.shape for name, value in vars(self).items()}
        broadcast_batches({"y": y.shape} | shapes)
        for name, value in vars(self).items():
            value = value.to(y)
            if name in self._MAY_BE_ANY_NUMBER:
                is_valid = ~value.isnan()
                needed = "a number"
            elif name in self._MAY_BE_ZERO:
                is_valid = value.isfinite() & (value >= 0)
                needed = "zero or positive"
            else:
                is_valid = value.isfinite() & (value > 0)
                needed = "positive"
            _refuse(~is_valid, y, f"{name} is {{value}} at {{entry}}; it must be {needed}.", shown=value)

    def _is_undefined(self, x: Tensor) -> Tensor:
        is_undefined = x.isnan()
        for value in vars(self).values():
            is_undefined = is_undefined | value.to(x).isnan()
        return is_undefined

    def __repr__(self) -> str:
        arguments = []
        for name, value in vars(self).items():
            shown = value.tolist() if value.numel() == 1 else value.shape
            arguments.append(f"{name}={shown}")
        return f"{type(self).__name__}({', '.join(arguments)})"


class _Counts(_BuiltIn):
    """A likelihood of counts whose mean is `exposure * exp(x)`."""

    exposure: Tensor

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _require_counts(y)
        is_impossible = (y > 0) & (self.exposure.to(y) == 0)
        _refuse(is_impossible, y, "{entry} is {value}, but its exposure is 0; make it 0 or NaN.")

    def _log_mean(self, x: Tensor) -> Tensor:
        """The logarithm of the mean count, which stays finite at an exposure of zero."""
        exposure = self._parameter("exposure", x).clamp_min(1e-200)
        return x + exposure.log()

    def _guess(self, y: Tensor) -> Tensor:
        exposure = self._parameter("exposure", y)
        rate = (y + 0.5) / exposure.where(exposure > 0, 1)
        return rate.log()


class Poisson(_Counts):
    """Counts with the mean `exposure * exp(x)`."""

    def __init__(self, exposure: ArrayLike = 1.0) -> None:
        self._store(exposure=exposure)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        log_mean = self._log_mean(x)
        return y * log_mean - log_mean.exp() - (y + 1).lgamma()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return _draw(torch.poisson, generator, self._log_mean(x).exp())


class NegativeBinomial(_Counts):
    """Counts with the mean `m = exposure * exp(x)` and the variance `m + m^2 / dispersion`."""

    def __init__(self, dispersion: ArrayLike, exposure: ArrayLike = 1.0) -> None:
        self._store(dispersion=dispersion, exposure=exposure)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        size = self._parameter("dispersion", x)
        log_odds = self._log_mean(x) - size.log()
        log_powers = y * logsigmoid(log_odds) + size * logsigmoid(-log_odds)
        return log_powers + (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean, size = torch.broadcast_tensors(self._log_mean(x).exp(), self._parameter("dispersion", x))
        rate = mean * gamma(size.detach(), generator) / size  # a gamma mixture of Poisson distributions
        return _draw(torch.poisson, generator, rate)


class Binomial(_BuiltIn):
    """Successes in `trials`, each with the probability `sigmoid(x)`. One trial is presence or absence."""

    trials: Tensor

    def __init__(self, trials: ArrayLike = 1) -> None:
        self._store(trials=trials)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        trials = self._parameter("trials", x)
        log_ways = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        return y * logsigmoid(x) + (trials - y) * logsigmoid(-x) + log_ways

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return _draw(torch.binomial, generator, self._parameter("trials", x), x.sigmoid())

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _require_counts(y)
        trials = self.trials.to(y)
        _refuse(trials != trials.round(), y, "trials is {value} at {entry}; it must be a whole number.", shown=trials)
        _refuse(y > trials, y, "{entry} is {value}, more successes than its trials; pass the right trials.")

    def _guess(self, y: Tensor) -> Tensor:
        probability = (y + 0.5) / (self._parameter("trials", y) + 1)
        return probability.logit()


class Gamma(_BuiltIn):
    """Positive values with the mean `exp(x)`, and the variance `exp(2 x) / shape`."""

    def __init__(self, shape: ArrayLike) -> None:
        self._store(shape=shape)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        shape = self._parameter("shape", x)
        log_scaled = (shape * y).log() - x  # y in units of the distribution's scale
        return shape * log_scaled - log_scaled.exp() - shape.lgamma() - y.log()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean, shape = torch.broadcast_tensors(x.exp().detach(), self._parameter("shape", x).detach())
        return mean * gamma(shape, generator) / shape

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        _refuse(y <= 0, y, "{entry} is {value}; a gamma value must be positive. Censored suits data with zeros.")

    def _guess(self, y: Tensor) -> Tensor:
        return y.log()


class StudentT(_BuiltIn):
    """`x` plus `scale` times Student's t with `df` degrees of freedom, which gives outliers little weight."""

    def __init__(self, df: ArrayLike, scale: ArrayLike) -> None:
        self._store(df=df, scale=scale)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        df = self._parameter("df", x)
        scale = self._parameter("scale", x)
        log_constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - scale.log()
        exponent = (df + 1) / 2
        z = (y - x) / scale
        return log_constant - exponent * (z.square() / df).log1p()

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        df = self._parameter("df", x).detach()
        scale = self._parameter("scale", x)
        x, df, scale = torch.broadcast_tensors(x, df, scale)
        gaussian_noise = scale * normal(x, *x.shape, generator=generator)
        variance_factor = df / 2 / gamma(df / 2, generator)  # df over a chi-squared draw
        return x + gaussian_noise * variance_factor.sqrt()


class Censored(_BuiltIn):
    """`x` plus Gaussian noise, clipped to `lower` and `upper`. A value at a bound means "there or beyond"."""

    def __init__(
        self, noise_variance: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        self._store(
            noise_variance=noise_variance,
            lower=-math.inf if lower is None else lower,
            upper=math.inf if upper is None else upper,
        )

    def _beyond_bounds(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """How far each value lies below and above its bounds. In float32, so that a rounded value is at its bound."""
        below = self._parameter("lower", y).float() - y.float()
        above = y.float() - self._parameter("upper", y).float()
        return below, above

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        variance = self._parameter("noise_variance", x)
        below, above = self._beyond_bounds(y)
        is_at_lower = below >= 0
        is_at_upper = above >= 0
        z = (y - x) / variance.sqrt()
        tail_z = z.where(is_at_lower, -z.where(is_at_upper, 0))  # z at the lower bound, -z at the upper, else 0
        log_tail = torch.special.log_ndtr(tail_z)
        log_density = -(z.square() + (2 * math.pi * variance).log()) / 2
        return log_tail.where(is_at_lower | is_at_upper, log_density)

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        x, variance = torch.broadcast_tensors(x, self._parameter("noise_variance", x))
        uncensored = x + variance.sqrt() * normal(x, *x.shape, generator=generator)
        return uncensored.clamp(self._parameter("lower", x), self._parameter("upper", x))

    def _check(self, y: Tensor) -> None:
        super()._check(y)
        bounds_cross = self._parameter("lower", y) >= self._parameter("upper", y)
        _refuse(bounds_cross, y, "At {entry}, lower is not below upper; it must be.")
        below, above = self._beyond_bounds(y)
        _refuse(torch.maximum(below, above) > 0, y, "{entry} is {value}, beyond a bound; set it to the bound.")

    def _guess(self, y: Tensor) -> Tensor:
        return y
