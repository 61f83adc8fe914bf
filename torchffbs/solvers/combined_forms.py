"""Forms of covariances that are made of others."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from torchffbs.arrays import Shape
from torchffbs.models.lifted import LiftedCovariance
from torchffbs.solvers.forms import Dense, Sparse, WholeCovariance


class Kronecker(WholeCovariance):
    """The covariance of several fields: a sum of terms, each a `B` with the form of a kernel."""

    def __init__(self, terms: list[tuple[Tensor, WholeCovariance]], name: str) -> None:
        self._terms = [(Dense(mixing, name), form) for mixing, form in terms]
        self._fields = terms[0][0].shape[-1]

    def apply(self, x: Tensor) -> Tensor:
        side_by_side = x.unflatten(-2, (self._fields, -1)).movedim(-3, -2).flatten(-2)
        return self._mixed((mixing.matrix, form.apply(side_by_side)) for mixing, form in self._terms)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return self._mixed(
            (mixing.root, form.draw(batch, self._fields * count, generator)) for mixing, form in self._terms
        )

    def _mixed(self, terms: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        """The sum of `(*batch, k, k)` matrices times `(*batch, n, k c)` fields, as `(*batch, k n, c)`."""
        parts = ((mixing, x.unflatten(-1, (self._fields, -1)).movedim(-2, -3)) for mixing, x in terms)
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
