"""The choice of a form for each covariance of a model: its true one where that is quick, or else its neighbours'."""

from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torchffbs.base.arrays import cacheable, constant, require_count
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError
from torchffbs.geometry.lattice import find_lattice
from torchffbs.models.covariances import (
    Covariance,
    FieldCovariance,
    KernelCovariance,
    MatrixCovariance,
    ScaledCovariance,
)
from torchffbs.models.lifted import LiftedCovariance
from torchffbs.solvers.circulant import Circulant
from torchffbs.solvers.combined_forms import Kronecker, Rescaled, WithSums
from torchffbs.solvers.forms import Dense, OutOfReachError, Sparse, Tiled, WholeCovariance
from torchffbs.solvers.neighbour_prior import Neighbourhoods, NeighbourPrior

Neighbours: TypeAlias = int | Literal["all"] | None

DENSE_LIMIT = 10_000  # locations
_FFT_FROM = 2048  # below this, dense products are the faster
_CLIPPED = 1e-10
_WORST_PRODUCT = 0.1  # the relative error beyond which neighbours do not stand for a sparse matrix


def check_neighbours(neighbours: Neighbours) -> None:
    """Raise unless `neighbours` is `None`, a count or `"all"`."""
    if isinstance(neighbours, str) and neighbours != "all":
        raise InputError(f"neighbours is {neighbours!r}; it must be None, a whole number such as 30, or 'all'.")
    if neighbours is not None and not isinstance(neighbours, str):
        require_count(neighbours, "neighbours")


def exact_form(covariance: Covariance, clipped: float = _CLIPPED) -> WholeCovariance:
    """The fastest form that is the covariance itself. `clipped` is as for `Circulant`."""
    if isinstance(covariance, MatrixCovariance):
        if covariance.matrix.indices is not None and covariance.matrix.n > DENSE_LIMIT:
            return Sparse(covariance.matrix, covariance.name)
    elif isinstance(covariance, KernelCovariance):
        kernel, locations = covariance.kernel, covariance.locations
        # A lattice has no room for the locations' own gradient.
        if kernel.stationary and len(locations) >= _FFT_FROM and not locations.requires_grad:
            lattice = find_lattice(locations.cpu().numpy())
            if lattice is not None:
                return Circulant(covariance, lattice, clipped)
        if len(locations) > DENSE_LIMIT:
            return Tiled(covariance)
    return Dense(covariance.to_dense(), covariance.name)


class CovarianceOperators:
    """Makes and keeps the forms of the covariances on some locations.

    Args:
        locations: `(n, d)`.
        neighbours: As for `hvs`.
        tolerance: Of the solves that will use the forms.

    Attributes:
        most_neighbours: Of the nearest-neighbour priors that were handed out, or `None` if there were none.
    """

    def __init__(self, locations: Tensor, neighbours: Neighbours = None, tolerance: float = _CLIPPED) -> None:
        check_neighbours(neighbours)
        self._locations, self._neighbours = locations.detach().to(torch.float64, copy=True), neighbours
        self._clipped = max(min(tolerance, _CLIPPED), 1e-14)
        self.most_neighbours: int | None = None
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_made", "_neighbourhoods")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._made: dict[tuple[Covariance, bool], WholeCovariance] = {}
        self._neighbourhoods = Neighbourhoods(self._locations)

    def for_means(self, covariance: Covariance) -> WholeCovariance:
        """A form that multiplies."""
        return self._form(covariance, for_draws=False)

    def for_draws(self, covariance: Covariance) -> WholeCovariance:
        """A form that also draws. It is that of `for_means`, if that can."""
        return self._form(covariance, for_draws=True)

    def _form(self, covariance: Covariance, for_draws: bool) -> WholeCovariance:
        if isinstance(covariance, ScaledCovariance):
            return Rescaled(self._form(covariance.base, for_draws), covariance.scale)
        if (covariance, for_draws) not in self._made:
            with cacheable(covariance.requires_grad):
                self._made[covariance, for_draws] = self._make(covariance, for_draws)
        return self._made[covariance, for_draws]

    def _make(self, covariance: Covariance, for_draws: bool) -> WholeCovariance:
        if isinstance(covariance, LiftedCovariance):
            return WithSums(self._form(covariance.base, for_draws), covariance)
        if isinstance(covariance, FieldCovariance):
            return Kronecker(
                [(mixing, self._form(own, for_draws)) for mixing, own in covariance.terms], covariance.name
            )
        return self._drawable(covariance) if for_draws else self._multiplying(covariance)

    def _multiplying(self, covariance: Covariance) -> WholeCovariance:
        if self._neighbours not in (None, "all"):
            return self._nearest(covariance)
        form = exact_form(covariance, self._clipped)
        return self._nearest(covariance) if isinstance(form, Tiled) and self._neighbours is None else form

    def _drawable(self, covariance: Covariance) -> WholeCovariance:
        form, n = self.for_means(covariance), len(self._locations)
        if isinstance(form, Circulant):
            form.embed(patient=self._neighbours == "all" or n <= DENSE_LIMIT)
        if form.can_draw:
            return form
        if isinstance(form, Circulant) and n <= DENSE_LIMIT:
            snapped = constant(form.lattice.cells.T * form.lattice.spacing, self._locations.device)
            return Dense(form.kernel.matrix(snapped), covariance.name)
        if self._neighbours == "all":
            raise OutOfReachError(
                f"With neighbours='all', exact draws from {covariance.name} need at most {DENSE_LIMIT:,} locations, or "
                "a regular grid and a stationary kernel that is not both smooth and long. Leave neighbours out."
            )
        nearest = self._nearest(covariance)
        if isinstance(form, Sparse) and not self._agree(form, nearest, covariance):
            raise OutOfReachError(
                f"Exact draws from {covariance.name} are out of reach: it is a large matrix that does not follow the "
                "distances between the locations. Exact means work, and so do draws with tolerance=None."
            )
        return nearest

    def _nearest(self, covariance: Covariance) -> NeighbourPrior:
        if isinstance(covariance, MatrixCovariance) and covariance.matrix.n != len(self._locations):
            raise OutOfReachError(
                f"{covariance.name} is a matrix over several fields, which has no nearest-neighbour prior; give it as "
                "a Coregional, or use tolerance=None."
            )
        count = None if isinstance(self._neighbours, str) else self._neighbours
        form = NeighbourPrior(covariance, self._neighbourhoods.solver(covariance, count), self._locations.new_empty(0))
        self.most_neighbours = max(self.most_neighbours or 0, form.neighbours or 0)
        return form

    @torch.no_grad()
    def _agree(self, true: WholeCovariance, other: WholeCovariance, covariance: Covariance) -> bool:
        shape = (*covariance.batch_shape, len(self._locations), 1)
        x = normal(self._locations, *shape, generator=torch.Generator().manual_seed(0))
        product = true.apply(x)
        return bool(((other.apply(x) - product).norm(dim=-2) <= _WORST_PRODUCT * product.norm(dim=-2)).all())
