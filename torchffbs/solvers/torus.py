"""Tori that hold a lattice, and the search for one on which a stationary kernel is still a covariance.

A torus is given by its number of cells along each axis. A stationary kernel's matrix on it is circulant, and its
eigenvalues are the kernel's *spectrum*: the FFT of its values at the *lags* from the first cell to each. Products with
the matrix work on any torus that holds the lattice's lags. Draws also need a spectrum that is not negative, which is
known as a circulant embedding.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, constant
from torchffbs.geometry.lattice import Lattice
from torchffbs.models.anisotropy import Term, expanded, metric_of
from torchffbs.models.kernels import Kernel

# The tori that are tried in turn, as multiples of the reach of a ball that holds the lattice's lags.
_PADDINGS = (1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)
# A ball that lies askew needs a far larger torus than the lattice does, and most kernels die away well inside it.
_SHARES_OF_A_BALL = tuple(2 ** (-power / 2) for power in range(16, 0, -1))
_LAGS_PER_CALL = 2**18  # bounds the temporaries of a kernel's evaluation


class Embedding(NamedTuple):
    """A torus on which a kernel is a covariance."""

    torus: Shape
    spectrum: Tensor  # (*batch, *torus), nowhere negative


class _Ball(NamedTuple):
    """The smallest ball, in a kernel's own distance, that holds all the lags of a lattice."""

    metric: np.ndarray  # the linear map of the lags that makes this the unit ball
    reach: np.ndarray  # how far it extends along each axis

    @property
    def is_askew(self) -> bool:
        """Whether its axes are turned against the lattice's."""
        return bool(np.triu(self.metric.T @ self.metric, 1).any())


def smallest_torus(lattice: Lattice, reach: list[float]) -> Shape:
    """The smallest torus with a fast FFT that holds all the lattice's lags, and `reach` along each axis."""
    from scipy.fft import next_fast_len  # slow to load

    sides = []
    for size, spacing, distance in zip(lattice.shape, lattice.spacing, reach, strict=True):
        if size > 1:
            cells = max(2 * size - 1, 2 * math.ceil(distance / spacing))
            sides.append(next_fast_len(cells, real=True))
        else:
            sides.append(1)
    return tuple(sides)


def cells_on(lattice: Lattice, torus: Shape, device: torch.device) -> Tensor:
    """The `(n,)` flat index on a torus of each of the lattice's locations."""
    return constant(np.ravel_multi_index(tuple(lattice.cells), torus), device)


def lags_on(lattice: Lattice, torus: Shape, like: Tensor) -> Tensor:
    """The `(*torus, d)` shortest way from a torus's first cell to each, with the dtype and device of `like`."""
    along_axes = [
        torch.fft.fftfreq(size, 1 / (size * spacing), dtype=like.dtype, device=like.device)
        for size, spacing in zip(torus, lattice.spacing, strict=True)
    ]
    return torch.stack(torch.meshgrid(along_axes, indexing="ij"), -1)


def kernel_at(kernel: Kernel, lags: Tensor) -> Tensor:
    """The `(*batch, *torus)` values of a stationary kernel at `(*torus, d)` lags."""
    parts = lags.flatten(0, -2).split(_LAGS_PER_CALL)
    values = [kernel.evaluate(part, torch.zeros_like(part)) for part in parts]
    return torch.cat(values, -1).unflatten(-1, lags.shape[:-1])


def find_embedding(kernel: Kernel, lattice: Lattice, like: Tensor, most_cells: int, clipped: float) -> Embedding | None:
    """The first of ever larger tori on which a kernel is a covariance, or `None` if there is none.

    Args:
        kernel: A stationary kernel.
        lattice: The locations.
        like: Has the dtype and device to work in.
        most_cells: The size beyond which the search gives up.
        clipped: The largest error, as a share of the variance, that dropping negative eigenvalues may cause.
    """
    terms = expanded(kernel)
    for torus in _candidate_tori(terms, lattice, like, most_cells):
        lags = lags_on(lattice, torus, like)
        spectra = [_non_negative_spectrum(term, lattice, lags, clipped) for term in terms]
        if all(spectrum is not None for spectrum in spectra):
            total = sum(spectrum for spectrum in spectra if spectrum is not None)
            assert isinstance(total, Tensor)
            return Embedding(torus, total)
    return None


def _candidate_tori(terms: list[Term], lattice: Lattice, like: Tensor, most_cells: int) -> Iterator[Shape]:
    """Ever larger tori, from the smallest up to those that hold a ball in every factor's own distance."""
    last = smallest_torus(lattice, reach=[0.0] * len(lattice.shape))
    yield last
    balls = [_ball(factor, lattice, like) for factor in itertools.chain.from_iterable(terms)]
    reach = np.max([ball.reach for ball in balls], 0)
    is_askew = any(ball.is_askew for ball in balls)
    paddings = (*_SHARES_OF_A_BALL, *_PADDINGS) if is_askew else _PADDINGS
    for padding in paddings:
        torus = smallest_torus(lattice, reach=(padding * reach).tolist())
        if math.prod(torus) > most_cells:
            return
        if torus != last:
            yield torus
            last = torus


def _non_negative_spectrum(term: Term, lattice: Lattice, lags: Tensor, clipped: float) -> Tensor | None:
    """The spectrum of a product of kernels, as it is or else levelled off; `None` if both are too far below zero."""
    axes = tuple(range(-len(lattice.shape), 0))
    for levels_off in (False, True):
        if levels_off:
            # A product of covariances on the torus is one too, so each factor levels off in its own distance.
            values = [kernel_at(factor, _shortened(lags, factor, lattice)) for factor in term]
        else:
            values = [kernel_at(factor, lags) for factor in term]
        spectrum = torch.fft.fftn(math.prod(values[1:], start=values[0]), dim=axes).real
        lost = -spectrum.clamp_max(0).sum(axes)
        variance = spectrum.sum(axes)
        if (lost <= clipped * variance).all():
            return spectrum.clamp_min(0)
    return None


def _ball(kernel: Kernel, lattice: Lattice, like: Tensor) -> _Ball:
    """The smallest ball in the kernel's own distance that holds the lattice's lags."""
    dimensions = len(lattice.shape)
    metric = metric_of(kernel, like.new_zeros(1, dimensions))
    extent = np.subtract(lattice.shape, 1) * lattice.spacing
    signs = list(itertools.product((1, -1), repeat=dimensions))
    corners = extent * signs
    radius = np.linalg.norm(corners @ metric.T, axis=1).max() or 1.0
    return _Ball(metric=metric / radius, reach=radius * np.linalg.norm(np.linalg.pinv(metric), axis=1))


def _shortened(lags: Tensor, kernel: Kernel, lattice: Lattice) -> Tensor:
    """Lags shortened beyond the lattice's diagonal, so that the kernel levels off inside the torus."""
    ball = _ball(kernel, lattice, like=lags)
    radius = (lags @ lags.new_tensor(ball.metric.T)).norm(dim=-1, keepdim=True)

    # The room between the ball and the nearest side of the torus, in radii of the ball.
    half_sides = []
    for size, spacing, reach in zip(lags.shape[:-1], lattice.spacing, ball.reach.tolist(), strict=True):
        if size > 1 and reach:
            half_sides.append(size // 2 * spacing / reach)
    room = min(half_sides, default=1.0) - 1
    if room <= 0:
        return lags

    # The slope falls as a square, which leaves the kernel as smooth at the rim as positivity needs.
    beyond = (radius - 1).clamp(0, room) / room
    shrinkage = (1 + room * (1 - (1 - beyond) ** 3) / 3) / radius
    shrinkage = torch.where(radius > 1, shrinkage, 1)
    return lags * shrinkage
