"""Exact products and draws for a stationary kernel on a lattice, by FFTs on a torus that holds it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, cacheable, wants_gradient
from torchffbs.base.random_numbers import normal
from torchffbs.blocks.backends import compiled_convolution
from torchffbs.geometry.lattice import Lattice
from torchffbs.models.covariances import KernelCovariance
from torchffbs.solvers.forms import WholeCovariance, for_each_tree
from torchffbs.solvers.torus import cells_on, find_embedding, kernel_at, lags_on, smallest_torus

_LARGEST_TORUS = 2**25  # cells; bounds the memory of a draw
_WORTHWHILE_TORUS = 100  # cells for each location, beyond which a nearest-neighbour prior draws faster
_CELLS_PER_CALL = {"cpu": 2**20}  # a CPU wants them in its cache
_ACCELERATOR_CELLS = 2**26  # an accelerator wants few calls


class Circulant(WholeCovariance):
    """A stationary kernel's covariance on a lattice's locations. It can draw once `embed` has succeeded.

    Args:
        covariance: The kernel.
        lattice: The locations.
        clipped: The largest error, as a share of the variance, that dropping negative eigenvalues may cause.
    """

    def __init__(self, covariance: KernelCovariance, lattice: Lattice, clipped: float) -> None:
        dimensions = len(lattice.shape)
        device = covariance.locations.device
        self.kernel = covariance.kernel
        self.lattice = lattice
        self._clipped = clipped
        self._like = covariance.locations.new_empty(0)
        self._batch = covariance.batch_shape
        self._cells_per_call = _CELLS_PER_CALL.get(device.type, _ACCELERATOR_CELLS)
        self._axes = tuple(range(-dimensions, 0))
        self._torus = smallest_torus(lattice, reach=[0.0] * dimensions)
        self._cells = cells_on(lattice, lattice.shape, device)
        self._spectrum = self._spectrum_for_products()
        self._compiled = compiled_convolution(lattice, self._torus, self._spectrum)
        self._root: tuple[Tensor, Tensor] | None = None  # of a non-negative spectrum, and the cells on its torus

    def _spectrum_for_products(self) -> Tensor:
        """The kernel's `(*batch, ...)` spectrum on the smallest torus, as `rfftn` orders it."""
        values = kernel_at(self.kernel, lags_on(self.lattice, self._torus, self._like))
        return torch.fft.rfftn(values, dim=self._axes, norm="forward").real.clone()

    @cached_property
    def _turned_spectrum(self) -> Tensor:
        """The `(trees, 1, ...)` spectrum, with its axes as `_convolve` has them."""
        first_axis = self._axes[0]
        with cacheable(self._spectrum.requires_grad):
            spectrum = self._spectrum.movedim(-1, first_axis)
            spectrum = spectrum.reshape(-1, 1, *spectrum.shape[first_axis:])
            return spectrum.to(torch.complex128).contiguous()

    def apply(self, x: Tensor) -> Tensor:
        return for_each_tree(self._apply_to_trees, self._batch, x)

    def _apply_to_trees(self, x: Tensor) -> Tensor:
        """The products with `(trees, k, n, c)` vectors, a few vectors at a time."""
        if self._compiled is not None and not wants_gradient(x):
            return self._compiled(x[0])[None]
        trees, k = x.shape[:2]
        vectors_per_call = max(1, self._cells_per_call // (trees * math.prod(self._torus)))
        products = [self._convolve(part) for part in x.mT.flatten(1, 2).split(vectors_per_call, 1)]
        return torch.cat(products, 1).unflatten(1, (k, -1)).mT

    def _convolve(self, x: Tensor) -> Tensor:
        """The products with `(trees, k, n)` vectors. One axis at a time, so that no row of padding is transformed."""
        shape = self.lattice.shape
        first_axis = self._axes[0]
        cells = self._cells.expand_as(x)
        field = x.new_zeros(*x.shape[:2], math.prod(shape)).scatter_(2, cells, x)

        transform = torch.fft.rfft(field.unflatten(2, shape), self._torus[-1])
        for size in self._torus[:-1]:
            transform = torch.fft.fft(transform.movedim(first_axis, -1), size)

        if wants_gradient(transform, self._spectrum):
            transform = transform * self._turned_spectrum
        else:
            transform.mul_(self._turned_spectrum)

        for size in reversed(shape[:-1]):
            transform = torch.fft.ifft(transform, norm="forward")[..., :size].movedim(-1, first_axis).contiguous()
        field = torch.fft.irfft(transform, self._torus[-1], norm="forward")[..., : shape[-1]]
        return field.flatten(2).gather(2, cells)

    @property
    def can_draw(self) -> bool:
        return self._root is not None

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        assert self._root is not None
        root, cells = self._root
        first_axis = self._axes[0]
        torus = root.shape[first_axis:]
        # The real and the imaginary part of one complex field are two independent draws.
        pairs = (count + 1) // 2
        pairs_per_call = max(1, self._cells_per_call // math.prod((*batch, *torus)))
        draws = []
        for done in range(0, pairs, pairs_per_call):
            noise_shape = (*batch, min(pairs_per_call, pairs - done), *torus, 2)
            noise = normal(self._like, *noise_shape, generator=generator)
            field = torch.fft.fftn(torch.view_as_complex(noise) * root, dim=self._axes).flatten(first_axis)
            draws.append(field.real[..., cells])
            draws.append(field.imag[..., cells])
        return torch.cat(draws, -2)[..., :count, :].mT

    def embed(self, patient: bool) -> None:
        """Look for a torus on which the kernel is a covariance; unless `patient`, only for one of modest size."""
        most_cells = _LARGEST_TORUS
        if not patient:
            most_cells = min(most_cells, _WORTHWHILE_TORUS * len(self._cells))
        embedding = find_embedding(self.kernel, self.lattice, self._like, most_cells=most_cells, clipped=self._clipped)
        if embedding is None:
            return
        # The root of zero has no gradient, so the zeros are kept out of it.
        is_positive = embedding.spectrum > 0
        root = (embedding.spectrum.where(is_positive, 1) / math.prod(embedding.torus)).sqrt() * is_positive
        axis_of_draws = self._axes[0] - 1
        cells = cells_on(self.lattice, embedding.torus, self._like.device)
        self._root = (root.unsqueeze(axis_of_draws), cells)
