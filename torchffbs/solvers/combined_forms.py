"""Products with, and draws from, covariances that are made of others."""

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, wants_gradient
from torchffbs.models.lifted import LiftedCovariance
from torchffbs.solvers.forms import Dense, Sparse, WholeCovariance


class Kronecker(WholeCovariance):
    """The covariance of `k` fields, as a sum of Kronecker products.

    Args:
        terms: For each product, the `(*batch, k, k)` covariance `B` between the fields, and the form of a kernel.
        name: What messages call the covariance.
    """

    def __init__(self, terms: list[tuple[Tensor, WholeCovariance]], name: str) -> None:
        # Each term holds `B`, its two factors by `_split_rank_one`, and the kernel's form.
        self._terms = []
        for mixing, form in terms:
            left, right = _split_rank_one(mixing.double())
            self._terms.append((Dense(mixing, name), left, right, form))
        first_mixing, _ = terms[0]
        self._fields = first_mixing.shape[-1]

    def apply(self, x: Tensor) -> Tensor:
        fields = x.unflatten(-2, (self._fields, -1))
        total = None
        for _, left, right, form in self._terms:
            product = form.apply(_side_by_side(fields, right))
            if total is not None and right is not None and _can_add(product, to=total):
                total.addcmul_(left[..., None], product[..., None, :, :])  # a single field, which needs no copy
            else:
                total = _mix(left, product) if total is None else total + _mix(left, product)
        assert total is not None
        return total.flatten(-3, -2)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        total = None
        for mixing, left, right, form in self._terms:
            root = mixing.root if right is None else left
            independent_fields = root.shape[-1]
            term = _mix(root, form.draw(batch, independent_fields * count, generator))
            total = term if total is None else total + term
        assert total is not None
        return total.flatten(-3, -2)


def _can_add(product: Tensor, to: Tensor) -> bool:
    """Whether `(*batch, n, c)` vectors can be added in place to each of some `(*batch, k, n, c)` fields."""
    return product.shape[:-2] == to.shape[:-3] and not wants_gradient(product, to)


def _split_rank_one(mixing: Tensor) -> tuple[Tensor, Tensor | None]:
    """A column and its transpose, if their product is `B`; or else `B` and `None`.

    With such a column, the term's kernel acts on one field, and not on all.
    """
    if mixing.ndim == 2 and not mixing.requires_grad and mixing.any():
        pivot = int(mixing.diagonal().argmax())
        column = mixing[:, pivot, None] / mixing[pivot, pivot].sqrt()
        if torch.allclose(column @ column.mT, mixing, rtol=1e-14, atol=0):
            return column, column.mT
    return mixing, None


def _side_by_side(fields: Tensor, weights: Tensor | None) -> Tensor:
    """`(*batch, k, n, c)` fields as `(*batch, n, r c)`, after `(r, k)` weights have combined them, if there are any."""
    if weights is not None:
        fields = (weights @ fields.flatten(-2)).unflatten(-1, fields.shape[-2:])
    return fields.movedim(-3, -2).flatten(-2)


def _mix(weights: Tensor, side_by_side: Tensor) -> Tensor:
    """The `(*batch, k, n, c)` fields that `(*batch, k, r)` weights make of `r` fields `(*batch, n, r c)`."""
    fields = side_by_side.unflatten(-1, (weights.shape[-1], -1)).movedim(-2, -3)
    if weights.shape[-1] == 1:  # a matrix product would be slower
        return weights[..., None] * fields
    mixed = weights @ fields.flatten(-2)
    return mixed.unflatten(-1, fields.shape[-2:])


class WithSums(WholeCovariance):
    """The form of a `LiftedCovariance`: that of the states `w` with their noisy sums `G w + u`.

    Args:
        base: The form of the covariance of `w`.
        covariance: Gives `G`, and the covariance of `u`.
    """

    def __init__(self, base: WholeCovariance, covariance: LiftedCovariance) -> None:
        self._base = base
        self._sums = covariance.sums
        self._count = covariance.own.matrix.n
        self._own = Sparse(covariance.own.matrix, covariance.own.name)

    def apply(self, x: Tensor) -> Tensor:
        n = self._sums.n
        on_states, on_sums = x.tensor_split([n], -2)
        states = self._base.apply(on_states + self._sums.times(on_sums, n, transposed=True))
        noise = self._own.apply(on_sums)
        return self._with_sums(states, noise)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        states = self._base.draw(batch, count, generator)
        noise = self._own.draw(batch, count, generator)
        return self._with_sums(states, noise)

    def _with_sums(self, states: Tensor, noise: Tensor) -> Tensor:
        """`w` above `G w + u`."""
        sums = self._sums.times(states, self._count) + noise
        return torch.cat([states, sums], -2)


class Rescaled(WholeCovariance):
    """The form of a covariance times a `(*batch,)` tensor, from a form of that covariance which can draw."""

    def __init__(self, base: WholeCovariance, scale: Tensor) -> None:
        self._base = base
        self._scale = scale[..., None, None]

    def apply(self, x: Tensor) -> Tensor:
        return self._scale * self._base.apply(x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return self._scale.sqrt() * self._base.draw(batch, count, generator)
