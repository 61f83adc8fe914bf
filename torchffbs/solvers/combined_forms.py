"""CovarianceOperators of covariances that are made of others."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape
from torchffbs.models.lifted import LiftedCovariance
from torchffbs.solvers.forms import Dense, Sparse, WholeCovariance


class Kronecker(WholeCovariance):
    """The covariance of several fields: a sum of terms, each a `B` with the form of a kernel."""

    def __init__(self, terms: list[tuple[Tensor, WholeCovariance]], name: str) -> None:
        self._terms = [(Dense(mixing, name), *_factors(mixing.double()), form) for mixing, form in terms]
        self._fields = terms[0][0].shape[-1]

    def apply(self, x: Tensor) -> Tensor:
        fields = x.unflatten(-2, (self._fields, -1))

        def side_by_side(right: Tensor | None) -> Tensor:
            some = fields if right is None else (right @ fields.flatten(-2)).unflatten(-1, fields.shape[-2:])
            return some.movedim(-3, -2).flatten(-2)

        return _mixed((left, form.apply(side_by_side(right))) for _, left, right, form in self._terms)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        roots = ((mixing.root if right is None else left, form) for mixing, left, right, form in self._terms)
        return _mixed((root, form.draw(batch, root.shape[-1] * count, generator)) for root, form in roots)


def _factors(mixing: Tensor) -> tuple[Tensor, Tensor | None]:
    """A column and its transpose, if their product is `B`: its kernel then acts on one field, not on all."""
    if mixing.ndim == 2 and not mixing.requires_grad and mixing.any():
        pivot = int(mixing.diagonal().argmax())
        column = mixing[:, pivot, None] / mixing[pivot, pivot].sqrt()
        if torch.allclose(column @ column.mT, mixing, rtol=1e-14, atol=0):
            return column, column.mT
    return mixing, None


def _mixed(terms: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """The sum of `(*batch, k, r)` matrices times `(*batch, n, r c)` fields, as `(*batch, k n, c)`."""
    parts = ((mixing, x.unflatten(-1, (mixing.shape[-1], -1)).movedim(-2, -3)) for mixing, x in terms)
    mixed = ((mixing @ x.flatten(-2)).unflatten(-1, x.shape[-2:]) for mixing, x in parts)
    return functools.reduce(torch.add, mixed).flatten(-3, -2)


class WithSums(WholeCovariance):
    """The form of a `LiftedCovariance`, from that of its base."""

    def __init__(self, base: WholeCovariance, covariance: LiftedCovariance) -> None:
        self._base, self._sums, self._count = base, covariance.sums, covariance.own.matrix.n
        self._own = Sparse(covariance.own.matrix, covariance.own.name)

    def apply(self, x: Tensor) -> Tensor:
        states, sums = x.tensor_split([self._sums.n], -2)
        return self._joined(
            self._base.apply(states + self._sums.times(sums, self._sums.n, True)), self._own.apply(sums)
        )

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return self._joined(self._base.draw(batch, count, generator), self._own.draw(batch, count, generator))

    def _joined(self, states: Tensor, own: Tensor) -> Tensor:
        return torch.cat([states, self._sums.times(states, self._count) + own], -2)


class Rescaled(WholeCovariance):
    """Another form, which can draw, times a `(*batch,)` tensor."""

    def __init__(self, base: WholeCovariance, scale: Tensor) -> None:
        self._base, self._scale = base, scale[..., None, None]

    def apply(self, x: Tensor) -> Tensor:
        return self._scale * self._base.apply(x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return self._scale.sqrt() * self._base.draw(batch, count, generator)
