"""Exact products and draws for a stationary kernel on a lattice, by FFTs on a torus that holds it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, constant, wants_gradient
from torchffbs.base.random_numbers import normal
from torchffbs.geometry.lattice import Lattice
from torchffbs.models.anisotropy import Term, expanded, metric_of
from torchffbs.models.covariances import KernelCovariance
from torchffbs.models.kernels import Kernel
from torchffbs.solvers.forms import WholeCovariance, for_each_tree

_PADDINGS = (1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)
# A ball that lies askew needs a far larger torus than the lattice does, and most kernels die away well inside it.
_SHARES_OF_A_BALL = tuple(2 ** (-power / 2) for power in range(16, 0, -1))
_LARGEST_TORUS = 2**25
_WORTHWHILE_TORUS = 100  # cells for each location, beyond which a nearest-neighbour prior draws faster
_CELLS_PER_CALL = {"cpu": 2**20}  # a CPU wants them in its cache, and an accelerator wants few calls
_ACCELERATOR_CELLS = 2**26


class Circulant(WholeCovariance):
    """A stationary kernel's covariance on a lattice's locations. It can draw once `embed` has succeeded.

    Args:
        covariance: The kernel.
        lattice: The locations.
        clipped: The largest error, as a share of the variance, that dropping negative eigenvalues may cause.
    """

    def __init__(self, covariance: KernelCovariance, lattice: Lattice, clipped: float) -> None:
        self.kernel, self.lattice, self._clipped = covariance.kernel, lattice, clipped
        self._like, self._batch = covariance.locations.new_empty(0), covariance.batch_shape
        self._cells_per_call = _CELLS_PER_CALL.get(self._like.device.type, _ACCELERATOR_CELLS)
        self._axes = axes = tuple(range(-len(lattice.shape), 0))
        self._torus = self._smallest([0.0] * len(axes))
        self._cells = self._cells_on(lattice.shape)
        spectrum = torch.fft.rfftn(self._evaluate(self.kernel, self._lags(self._torus)), dim=axes, norm="forward").real
        spectrum = spectrum.movedim(-1, axes[0])  # as `_convolve` has its axes
        self._spectrum = spectrum.reshape(-1, 1, *spectrum.shape[axes[0] :]).to(torch.complex128).contiguous()
        self._root: tuple[Tensor, Tensor] | None = None  # of a non-negative spectrum, and the cells on its torus

    def apply(self, x: Tensor) -> Tensor:
        def each(x: Tensor) -> Tensor:
            step = max(1, self._cells_per_call // (len(x) * math.prod(self._torus)))
            parts = [self._convolve(part) for part in x.mT.flatten(1, 2).split(step, 1)]
            return torch.cat(parts, 1).unflatten(1, (x.shape[1], -1)).mT

        return for_each_tree(each, self._batch, x)

    def _convolve(self, x: Tensor) -> Tensor:
        """The products with `(trees, k, n)` vectors. One axis at a time, so that no row of padding is transformed."""
        shape, first, cells = self.lattice.shape, self._axes[0], self._cells.expand_as(x)
        field = x.new_zeros(*x.shape[:2], math.prod(shape)).scatter_(2, cells, x)
        waves = torch.fft.rfft(field.unflatten(2, shape), self._torus[-1])
        for size in self._torus[:-1]:
            waves = torch.fft.fft(waves.movedim(first, -1), size)
        waves = waves * self._spectrum if wants_gradient(waves, self._spectrum) else waves.mul_(self._spectrum)
        for size in reversed(shape[:-1]):
            waves = torch.fft.ifft(waves, norm="forward")[..., :size].movedim(-1, first).contiguous()
        field = torch.fft.irfft(waves, self._torus[-1], norm="forward")[..., : shape[-1]]
        return field.flatten(2).gather(2, cells)

    @property
    def can_draw(self) -> bool:
        return self._root is not None

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        assert self._root is not None
        root, cells = self._root
        torus = root.shape[self._axes[0] :]
        pairs, step = (count + 1) // 2, max(1, self._cells_per_call // math.prod((*batch, *torus)))
        parts = []
        for done in range(0, pairs, step):
            noise = normal(self._like, *batch, min(step, pairs - done), *torus, 2, generator=generator)
            field = torch.fft.fftn(torch.view_as_complex(noise) * root, dim=self._axes).flatten(self._axes[0])
            parts += [field.real[..., cells], field.imag[..., cells]]  # two independent draws
        return torch.cat(parts, -2)[..., :count, :].mT

    def embed(self, patient: bool) -> None:
        """Look for a torus on which the kernel is a covariance; unless `patient`, only for one of modest size."""
        terms, worthwhile = expanded(self.kernel), _WORTHWHILE_TORUS * len(self._cells)
        for torus in self._tori(terms, _LARGEST_TORUS if patient else min(_LARGEST_TORUS, worthwhile)):
            lags = self._lags(torus)
            spectra = [self._non_negative_spectrum(term, lags) for term in terms]
            if all(spectrum is not None for spectrum in spectra):
                total = sum(spectrum for spectrum in spectra if spectrum is not None)
                assert isinstance(total, Tensor)
                root = (total.where(total > 0, 1) / math.prod(torus)).sqrt() * (total > 0)  # zero has no gradient
                self._root = root.unsqueeze(self._axes[0] - 1), self._cells_on(torus)
                return

    def _tori(self, terms: list[Term], largest: int) -> Iterator[Shape]:
        """Ever larger tori, up to those that hold a ball in every factor's own distance."""
        yield (last := self._torus)
        balls = [self._ball(factor) for term in terms for factor in term]
        reach = np.max([reach for _, reach in balls], 0)
        is_askew = any(np.triu(metric.T @ metric, 1).any() for metric, _ in balls)
        for padding in _SHARES_OF_A_BALL * is_askew + _PADDINGS:
            torus = self._smallest((padding * reach).tolist())
            if math.prod(torus) > largest:
                return
            if torus != last:
                yield (last := torus)

    def _non_negative_spectrum(self, term: Term, lags: Tensor) -> Tensor | None:
        # A product of covariances on the torus is one too, so each factor levels off in its own distance.
        for candidate in (lambda _: lags, lambda factor: self._cut_off(factor, lags)):
            first, *others = (self._evaluate(factor, candidate(factor)) for factor in term)
            spectrum = torch.fft.fftn(math.prod(others, start=first), dim=self._axes).real
            lost, variance = -spectrum.clamp_max(0).sum(self._axes), spectrum.sum(self._axes)
            if (lost <= self._clipped * variance).all():
                return spectrum.clamp_min(0)
        return None

    def _ball(self, factor: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """The factor's metric, scaled so that its unit ball just holds the lattice's lags, and that ball's reach."""
        metric = metric_of(factor, self._like.new_zeros(1, len(self._axes)))
        extent = np.subtract(self.lattice.shape, 1) * self.lattice.spacing
        corners = extent * list(itertools.product((1, -1), repeat=len(extent)))
        radius = np.linalg.norm(corners @ metric.T, axis=1).max() or 1.0
        return metric / radius, radius * np.linalg.norm(np.linalg.pinv(metric), axis=1)

    def _cut_off(self, factor: Kernel, lags: Tensor) -> Tensor:
        """Lags shortened beyond the lattice's diagonal, so that the kernel levels off inside the torus."""
        metric, reach = self._ball(factor)
        radius = (lags @ lags.new_tensor(metric.T)).norm(dim=-1, keepdim=True)
        sides = zip(lags.shape[:-1], self.lattice.spacing, reach.tolist(), strict=True)
        room = min((size // 2 * step / length for size, step, length in sides if size > 1 and length), default=1.0) - 1
        if room <= 0:
            return lags
        # The slope falls as a square, which leaves the kernel as smooth at the rim as positivity needs.
        beyond = (radius - 1).clamp(0, room) / room
        return lags * torch.where(radius > 1, (1 + room * (1 - (1 - beyond) ** 3) / 3) / radius, 1)

    def _smallest(self, reach: list[float]) -> Shape:
        """The smallest fast torus that holds all the lattice's lags, and `reach` along each axis."""
        from scipy.fft import next_fast_len  # slow to load

        sides = zip(self.lattice.shape, self.lattice.spacing, reach, strict=True)
        return tuple(
            next_fast_len(max(2 * size - 1, 2 * math.ceil(length / step)), real=True) if size > 1 else 1
            for size, step, length in sides
        )

    def _cells_on(self, torus: Shape) -> Tensor:
        return constant(np.ravel_multi_index(tuple(self.lattice.cells), torus), self._like.device)

    def _lags(self, torus: Shape) -> Tensor:
        """`(*torus, d)`: the shortest way from the first cell to each."""
        options = {"dtype": self._like.dtype, "device": self._like.device}
        axes = [
            torch.fft.fftfreq(size, 1 / (size * step), **options)
            for size, step in zip(torus, self.lattice.spacing, strict=True)
        ]
        return torch.stack(torch.meshgrid(axes, indexing="ij"), -1)

    @staticmethod
    def _evaluate(kernel: Kernel, lags: Tensor) -> Tensor:
        parts = [kernel.evaluate(part, torch.zeros_like(part)) for part in lags.flatten(0, -2).split(2**18)]
        return torch.cat(parts, -1).unflatten(-1, lags.shape[:-1])
