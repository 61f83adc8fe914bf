"""Random numbers from a generator on any device."""

import math

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate


def _uniform(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Float64 draws from [0, 1) on the device of `like`."""
    device = like.device if generator is None else generator.device
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=device).to(like.device)


def normal(like: Tensor, *shape: int, generator: torch.Generator | None, repeats: tuple[int, ...] = ()) -> Tensor:
    """Standard normal draws with the dtype and device of `like`; a seed gives the same ones in any dtype.

    The Box-Muller transform in whole-tensor operations is faster than torch's float64 sampler, a scalar loop.
    The result is `(*repeats, *shape)`, with the numbers that so many calls in a row would give.
    """
    count = math.prod(shape)
    pairs = (count + 1) // 2
    uniform = _uniform(like, (*repeats, pairs), generator)
    angle = (uniform * 2**29).frac_()  # the last 24 of the 53 random bits, which the radius hardly feels
    radius = uniform.neg_().add_(1).log_().mul_(-2).sqrt_().to(like)  # sqrt(-2 log(1 - u)), in place
    del uniform  # frees the float64 numbers, if the radius has another dtype
    angle = angle.mul_(2 * math.pi).to(like)
    out = allocate(like, *repeats, 2, pairs)
    torch.mul(angle.cos(), radius, out=out[..., 0, :])
    torch.mul(angle.sin_(), radius, out=out[..., 1, :])
    draws = out.flatten(-2)[..., :count]
    return draws.view((*repeats, *shape))


def signs(like: Tensor, *shape: int, generator: torch.Generator | None, repeats: tuple[int, ...] = ()) -> Tensor:
    """Independent draws of -1 or 1, shaped as by `normal`. They have its variance, and cost far less."""
    count = math.prod((*repeats, *shape))
    device = like.device if generator is None else generator.device
    octets = torch.randint(256, (math.ceil(count / 8),), generator=generator, device=device).to(like.device)
    bits = torch.arange(256, device=like.device)[:, None] >> torch.arange(8, device=like.device) & 1
    draws = torch.index_select((2 * bits - 1).to(like), 0, octets, out=allocate(like, len(octets), 8))
    return draws.flatten()[:count].view((*repeats, *shape))


def gamma(concentration: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma draws of unit scale, by inverting the distribution function: torch's own take no generator."""
    from scipy.special import gammaincinv  # slow to load, and only the Gibbs sampler needs it

    uniform = _uniform(concentration, tuple(concentration.shape), generator).clamp_min(2**-54)
    draws = gammaincinv(concentration.cpu().numpy(), uniform.cpu().numpy())
    return torch.as_tensor(draws, dtype=concentration.dtype, device=concentration.device)
