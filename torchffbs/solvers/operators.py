"""The choice of how each covariance of a model multiplies and draws, which is called its *form*.

The form is exact where that is quick, and is otherwise a nearest-neighbour prior.
"""

from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, cacheable, constant, require_count
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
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

DENSE_LIMIT = 10_000  # locations, at which a dense covariance takes 800 MB
_FFT_FROM = 2048  # locations; below this, dense products are the faster
_CLIPPED = 1e-10  # the most, as a share of the variance, that draws by FFT may lose to negative eigenvalues
_LEAST_CLIPPED = 1e-14  # a smaller share cannot be told from rounding
_WORST_PRODUCT = 0.1  # the relative error beyond which neighbours do not stand for a sparse matrix


def check_neighbours(neighbours: Neighbours) -> None:
    """Raise unless `neighbours` is `None`, a count or `"all"`."""
    if isinstance(neighbours, str) and neighbours != "all":
        raise InputError(f"neighbours is {neighbours!r}; it must be None, a whole number such as 30, or 'all'.")
    if neighbours is not None and not isinstance(neighbours, str):
        require_count(neighbours, "neighbours")


def exact_form(covariance: Covariance, clipped: float = _CLIPPED) -> WholeCovariance:
    """The fastest form that is the covariance itself, and no approximation of it.

    `clipped` is the share of the variance that draws by FFT may lose to negative eigenvalues.
    """
    if isinstance(covariance, MatrixCovariance):
        if covariance.matrix.indices is not None and covariance.matrix.n > DENSE_LIMIT:
            return Sparse(covariance.matrix, covariance.name)
    elif isinstance(covariance, KernelCovariance):
        locations = covariance.locations
        # A lattice has no room for the locations' own gradient.
        if covariance.kernel.stationary and len(locations) >= _FFT_FROM and not locations.requires_grad:
            lattice = find_lattice(locations.cpu().numpy())
            if lattice is not None:
                return Circulant(covariance, lattice, clipped)
        if len(locations) > DENSE_LIMIT:
            return Tiled(covariance)
    return Dense(covariance.to_dense(), covariance.name)


class CovarianceOperators:
    """Makes and keeps the forms that multiply by, and draw from, the covariances on some locations.

    Args:
        locations: `(n, d)`.
        neighbours: A count asks for nearest-neighbour priors with so many neighbours, and `"all"` for exact forms.
            `None` takes exact forms where they are quick, and elsewhere as many neighbours as a covariance needs.
        tolerance: The relative residual of the solves that will use the forms.
        hierarchy: If given, it keeps the nearest-neighbour priors for later posteriors.

    Attributes:
        most_neighbours: The most neighbours of any nearest-neighbour prior that was handed out, or `None` if none was.
    """

    def __init__(
        self,
        locations: Tensor,
        neighbours: Neighbours = None,
        tolerance: float = _CLIPPED,
        hierarchy: Hierarchy | None = None,
    ) -> None:
        check_neighbours(neighbours)
        self._locations = locations.detach().to(torch.float64, copy=True)
        self._neighbours = neighbours
        self._clipped = max(min(tolerance, _CLIPPED), _LEAST_CLIPPED)
        self.most_neighbours: int | None = None
        self._reset_caches(hierarchy)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_made", "_neighbourhoods")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset_caches()

    def _reset_caches(self, hierarchy: Hierarchy | None = None) -> None:
        """Start with no forms, and only the hierarchy's graphs. A pickle leaves both out, to be made on demand."""
        self._made: dict[tuple[Covariance, bool], WholeCovariance] = {}
        self._neighbourhoods = Neighbourhoods.of(self._locations, hierarchy)

    def for_means(self, covariance: Covariance) -> WholeCovariance:
        """A form of the covariance that multiplies, which is all that means need."""
        return self._form(covariance, for_draws=False)

    def for_draws(self, covariance: Covariance) -> WholeCovariance:
        """A form of the covariance that multiplies and draws: the one that `for_means` gives, if that can draw."""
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
            terms = [(mixing, self._form(spatial, for_draws)) for mixing, spatial in covariance.terms]
            return Kronecker(terms, covariance.name)
        return self._drawable(covariance) if for_draws else self._multiplying(covariance)

    def _multiplying(self, covariance: Covariance) -> WholeCovariance:
        """The form for means, of a covariance that is not made of others."""
        if self._neighbours not in (None, "all"):
            return self._neighbour_prior(covariance)
        form = exact_form(covariance, self._clipped)
        if isinstance(form, Tiled) and self._neighbours is None:
            return self._neighbour_prior(covariance)
        return form

    def _drawable(self, covariance: Covariance) -> WholeCovariance:
        """The form for draws, of a covariance that is not made of others."""
        form = self.for_means(covariance)
        is_small = len(self._locations) <= DENSE_LIMIT
        if isinstance(form, Circulant):
            form.embed(patient=self._neighbours == "all" or is_small)
        if form.can_draw:
            return form
        if isinstance(form, Circulant) and is_small:
            # The products put the locations on the lattice, so the draws must too.
            snapped = constant(form.lattice.cells.T * form.lattice.spacing, self._locations.device)
            return Dense(form.kernel.matrix(snapped), covariance.name)
        if self._neighbours == "all":
            raise OutOfReachError(
                f"With neighbours='all', exact draws from {covariance.name} need at most {DENSE_LIMIT:,} locations, or "
                "a regular grid and a stationary kernel that is not both smooth and long. Leave neighbours out."
            )
        prior = self._neighbour_prior(covariance)
        if isinstance(form, Sparse) and not self._products_agree(form, prior, covariance.batch_shape):
            raise OutOfReachError(
                f"Exact draws from {covariance.name} are out of reach: it is a large matrix that does not follow the "
                "distances between the locations. Exact means work, and so do draws with tolerance=None."
            )
        return prior

    def _neighbour_prior(self, covariance: Covariance) -> NeighbourPrior:
        if isinstance(covariance, MatrixCovariance) and covariance.matrix.n != len(self._locations):
            raise OutOfReachError(
                f"{covariance.name} is a matrix over several fields, which has no nearest-neighbour prior; give it as "
                "a Coregional, or use tolerance=None."
            )
        count = None if isinstance(self._neighbours, str) else self._neighbours
        form = self._neighbourhoods.prior(covariance, count)
        self.most_neighbours = max(self.most_neighbours or 0, form.neighbours or 0)
        return form

    @torch.no_grad()
    def _products_agree(self, exact: WholeCovariance, approximate: WholeCovariance, batch: Shape) -> bool:
        """Whether two forms give nearly the same product with a fixed random vector, in every entry of the batch."""
        generator = torch.Generator().manual_seed(0)
        x = normal(self._locations, *batch, len(self._locations), 1, generator=generator)
        product = exact.apply(x)
        error = (approximate.apply(x) - product).norm(dim=-2)
        return bool((error <= _WORST_PRODUCT * product.norm(dim=-2)).all())
