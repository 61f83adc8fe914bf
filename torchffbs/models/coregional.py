"""Covariances of several fields. A state is `field * n + location`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, broadcast_batches, require_finite, require_positive
from torchffbs.base.entry_points import untraced
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.models.kernels import Kernel

_ASYMMETRY = 1e-4  # of the correlations between fields, which rounding may cause


class Coregional:
    """The covariance `B[i, j] * kernel(a, b)` of field `i` at `a` with field `j` at `b`.

    These add, and scale by numbers, tensors or kernels. Wherever a plain kernel stands for the covariance of several
    fields, they are independent and each has that kernel.

    Args:
        B: `(*batch, k, k)`, symmetric and positive semi-definite. It may be singular.
        kernel: Any kernel.
    """

    __array_ufunc__ = None  # so that `array * covariance` reaches `__rmul__`

    @untraced
    def __init__(self, B: ArrayLike, kernel: Kernel) -> None:
        if not isinstance(kernel, Kernel):
            raise InputError(f"kernel is a {type(kernel).__name__}; it must be a kernel, such as Matern(...).")
        self._terms = [(as_real(B, "B"), kernel)]
        self._check()

    @classmethod
    def _of(cls, terms: Iterable[tuple[Tensor, Kernel]]) -> "Coregional":
        """The sum of these `(B, kernel)` terms."""
        total = object.__new__(cls)
        total._terms = list(terms)
        total._check()
        return total

    @property
    def fields(self) -> int:
        """The number of fields, `k`."""
        mixing, _ = self._terms[0]
        return mixing.shape[-1]

    @untraced
    def matrix(self, locations: ArrayLike) -> Tensor:
        """The dense float64 covariance `(*batch, k n, k n)`."""
        self._check()
        matrices = (kronecker(mixing, kernel.matrix(locations)) for mixing, kernel in self._terms)
        return sum(matrices)  # type: ignore[return-value]

    @untraced
    def _check(self) -> None:
        """Raise if a `B`, which may have been changed in place, is no covariance."""
        for mixing, _ in self._terms:
            is_square = mixing.ndim >= 2 and mixing.shape[-1] == mixing.shape[-2] > 0
            if not is_square or mixing.shape[-1] != self.fields:
                raise InputError(f"B has shape {tuple(mixing.shape)}; it must be (*batch, k, k), with one k in a sum.")
            require_finite(mixing, "B")
            require_positive(mixing.diagonal(0, -2, -1), "The diagonal of B", or_zero=True)
        batches = [mixing.shape[:-2] for mixing, _ in self._terms]
        broadcast_batches({f"B of term {index}": batch for index, batch in enumerate(batches)})

    def __add__(self, other: "Coregional | Kernel") -> "Coregional":
        if isinstance(other, Kernel):
            other = independent(other, self.fields)
        if not isinstance(other, Coregional):
            return NotImplemented
        return self._of(self._terms + other._terms)

    def __radd__(self, other: "int | Kernel") -> "Coregional":
        if isinstance(other, int) and other == 0:  # for the built-in sum
            return self
        return self.__add__(other)  # type: ignore[operator]

    def __mul__(self, scale: ArrayLike | Kernel) -> "Coregional":
        if isinstance(scale, Coregional):
            return NotImplemented
        return self._of((mixing, kernel * scale) for mixing, kernel in self._terms)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " + ".join(f"Coregional({mixing.tolist()}, {kernel!r})" for mixing, kernel in self._terms)


def independent(kernel: Kernel, fields: int) -> Coregional:
    """The covariance of so many independent fields, which each have this kernel."""
    return Coregional(torch.eye(fields, dtype=torch.float64, device="cpu"), kernel)


def kronecker(mixing: Tensor, matrix: Tensor) -> Tensor:
    """The Kronecker product of each `(*batch, k, k)` and `(*batch, n, n)`, with the dtype and device of the second."""
    blocks = mixing.to(matrix)[..., :, None, :, None] * matrix[..., None, :, None, :]  # (*batch, k, n, k, n)
    return blocks.flatten(-4, -3).flatten(-2)


def correlations(mixing: Tensor) -> Tensor:
    """A `Coregional`'s `B` scaled to a unit diagonal, so that no test of it depends on the fields' units."""
    variances = mixing.detach().double().diagonal(0, -2, -1)
    sd = variances.where(variances > 0, 1).sqrt()
    scaled = mixing.detach() / sd[..., :, None] / sd[..., None, :]
    return scaled + (variances == 0).diag_embed()  # a field of no variance gets its 1 too


def checked_terms(covariance: Coregional, device: torch.device, name: str) -> list[tuple[Tensor, Kernel]]:
    """The `(B, kernel)` terms of a `Coregional`, each with a checked, symmetric float64 copy of its `B`."""
    covariance._check()
    terms = []
    for mixing, kernel in covariance._terms:
        _require_covariance(mixing, name)
        mixing = mixing.to(device, torch.float64)
        terms.append(((mixing + mixing.mT) / 2, kernel))
    return terms


def _require_covariance(mixing: Tensor, name: str) -> None:
    """Raise unless each `(k, k)` matrix of the batch is symmetric and positive semi-definite, up to rounding."""
    scaled = correlations(mixing)
    if ((scaled - scaled.mT).abs() > _ASYMMETRY).any():
        raise InputError(f"B of {name} is not symmetric; a covariance needs both triangles, and equal.")
    has_no_variance = mixing.diagonal(0, -2, -1) == 0
    covaries_without_variance = has_no_variance[..., None] & (mixing != 0)
    slack = 10 * mixing.shape[-1] * torch.finfo(mixing.dtype).eps
    if covaries_without_variance.any() or (torch.linalg.eigvalsh(scaled) < -slack).any():
        raise NotPositiveDefiniteError(f"B of {name} is indefinite; it must be positive semi-definite.")
