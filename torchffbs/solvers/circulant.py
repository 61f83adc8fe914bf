"""Exact products and draws for a stationary kernel on a lattice, by FFTs on a torus that holds it."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchffbs.arrays import Shape, constant
from torchffbs.geometry.lattice import Lattice
from torchffbs.models.kernels import Kernel, Scaled, Sum
from torchffbs.random_numbers import normal

_PADDINGS = (1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)
_LARGEST_TORUS = 2**25
_CELLS_PER_CALL = 2**20


class Circulant:
    """A kernel's covariance on a lattice's locations.

    Args:
        kernel: A stationary kernel.
        lattice: The locations.
        like: Gives the device; all is in float64.
        clipped: The largest error, as a share of the variance, that dropping negative eigenvalues may cause.
    """

    def __init__(self, kernel: Kernel, lattice: Lattice, like: Tensor, clipped: float) -> None:
        self._kernel, self._lattice, self._like, self._clipped = kernel, lattice, like, clipped
        self._axes = tuple(range(-len(lattice.shape), 0))
        self._torus = self._smallest([0.0] * len(lattice.shape))
        self._cells = self._cells_on(self._torus)
        row = self._evaluate(kernel, self._lags(self._torus))
        self._spectrum = torch.fft.rfftn(row, dim=self._axes).real.unsqueeze(self._axes[0] - 1).contiguous()

    def apply(self, x: Tensor) -> Tensor:
        """The covariance times `(*batch, n, c)`."""
        size = math.prod(self._torus)
        parts = []
        for part in x.mT.split(max(1, _CELLS_PER_CALL // (size * math.prod(x.shape[:-2]))), -2):
            field = part.new_zeros(*part.shape[:-1], size).index_copy_(-1, self._cells, part)
            waves = torch.fft.rfftn(field.unflatten(-1, self._torus), dim=self._axes).mul_(self._spectrum)
            field = torch.fft.irfftn(waves, self._torus, dim=self._axes).flatten(self._axes[0])
            parts.append(field[..., self._cells])
        return torch.cat(parts, -2).mT

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor | None:
        """`(*batch, n, count)` draws, or `None` if no torus within reach gives a covariance."""
        if self._root is None:
            return None
        root, cells = self._root
        torus = root.shape[self._axes[0] :]
        pairs, step = (count + 1) // 2, max(1, _CELLS_PER_CALL // math.prod((*batch, *torus)))
        parts = []
        for done in range(0, pairs, step):
            noise = normal(self._like, *batch, min(step, pairs - done), *torus, 2, generator=generator)
            field = torch.fft.fftn(torch.view_as_complex(noise) * root, dim=self._axes).flatten(self._axes[0])
            parts += [field.real[..., cells], field.imag[..., cells]]  # two independent draws
        return torch.cat(parts, -2)[..., :count, :].mT

    @cached_property
    def _root(self) -> tuple[Tensor, Tensor] | None:
        """The root of a non-negative spectrum, and the locations' cells on its torus."""
        terms = list(_terms(self._kernel))
        for torus in self._tori(terms):
            lags = self._lags(torus)
            spectra = [self._non_negative_spectrum(term, lags) for term in terms]
            if all(spectrum is not None for spectrum in spectra):
                total = sum(spectrum for spectrum in spectra if spectrum is not None)
                assert isinstance(total, Tensor)
                return (total / math.prod(torus)).sqrt().unsqueeze(self._axes[0] - 1), self._cells_on(torus)
        return None

    def _tori(self, terms: list[Kernel]) -> Iterator[Shape]:
        """Ever larger tori, each holding a ball in every term's own distance."""
        yield self._torus
        reach = torch.stack([self._diagonal_along_axes(term) for term in terms]).amax(0).tolist()
        for padding in _PADDINGS:
            torus = self._smallest([padding * length for length in reach])
            if math.prod(torus) > _LARGEST_TORUS:
                return
            yield torus

    def _non_negative_spectrum(self, term: Kernel, lags: Tensor) -> Tensor | None:
        for candidate in (lambda: lags, lambda: self._cut_off(term, lags)):
            spectrum = torch.fft.fftn(self._evaluate(term, candidate()), dim=self._axes).real
            lost, variance = -spectrum.clamp_max(0).sum(self._axes), spectrum.sum(self._axes)
            if (lost <= self._clipped * variance).all():
                return spectrum.clamp_min(0)
        return None

    def _diagonal_along_axes(self, term: Kernel) -> Tensor:
        """How far along each axis one goes to be as far, in the term's lengthscales, as the far corner."""
        while isinstance(term, Scaled):
            term = term.kernel
        scales = getattr(term, "lengthscale", None)
        lattice = self._lattice
        extent = self._like.new_tensor(np.subtract(lattice.shape, 1) * lattice.spacing)
        usable = isinstance(scales, Tensor) and scales.shape == extent.shape
        scales = scales.to(extent) if isinstance(scales, Tensor) and usable else torch.ones_like(extent)
        return (extent / scales).norm() * scales

    def _cut_off(self, term: Kernel, lags: Tensor) -> Tensor:
        """Lags shortened beyond the lattice's diagonal, so that the kernel levels off inside the torus."""
        unit = self._diagonal_along_axes(term)
        radius = (lags / unit).norm(dim=-1, keepdim=True)
        sides = zip(lags.shape[:-1], self._lattice.spacing, unit.tolist(), strict=True)
        room = min((size // 2 * step / length for size, step, length in sides if size > 1), default=1.0) - 1
        if room <= 0:
            return lags
        # The slope falls as a square, which leaves the kernel as smooth at the rim as positivity needs.
        beyond = (radius - 1).clamp(0, room) / room
        return lags * torch.where(radius > 1, (1 + room * (1 - (1 - beyond) ** 3) / 3) / radius, 1)

    def _smallest(self, reach: list[float]) -> Shape:
        """The smallest fast torus that holds all the lattice's lags, and `reach` along each axis."""
        sides = zip(self._lattice.shape, self._lattice.spacing, reach, strict=True)
        return tuple(
            next_fast_len(max(2 * size - 1, 2 * math.ceil(length / step)), real=True) if size > 1 else 1
            for size, step, length in sides
        )

    def _cells_on(self, torus: Shape) -> Tensor:
        return constant(np.ravel_multi_index(tuple(self._lattice.cells), torus), self._like.device)

    def _lags(self, torus: Shape) -> Tensor:
        """`(*torus, d)`: the shortest way from the first cell to each."""
        options = {"dtype": self._like.dtype, "device": self._like.device}
        axes = [
            torch.fft.fftfreq(size, 1 / (size * step), **options)
            for size, step in zip(torus, self._lattice.spacing, strict=True)
        ]
        return torch.stack(torch.meshgrid(axes, indexing="ij"), -1)

    @staticmethod
    def _evaluate(kernel: Kernel, lags: Tensor) -> Tensor:
        parts = [kernel.evaluate(part, torch.zeros_like(part)) for part in lags.flatten(0, -2).split(2**18)]
        return torch.cat(parts, -1).unflatten(-1, lags.shape[:-1])


def _terms(kernel: Kernel) -> Iterator[Kernel]:
    if isinstance(kernel, Sum):
        yield from _terms(kernel.first)
        yield from _terms(kernel.second)
    elif isinstance(kernel, Scaled):
        yield from (Scaled(term, kernel.scale) for term in _terms(kernel.kernel))
    else:
        yield kernel
