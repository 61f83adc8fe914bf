"""The joint posterior of all terms of the mean, with the fields integrated out.

This is universal kriging in two stages. Here the terms are found by generalised least squares. `posterior.py` then
smooths the data's departures from them, and passes the terms' errors through the same smoother. The fields' own error
is independent of all data, and so of those errors. Thus the two variances add, and two draws add to a joint one.

The coefficients are integrated out last. So each of their columns, and the data, is first fitted by the places' own
terms and the level, and the coefficients come from what is left.
"""

from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.kriging import Kriging, prior_maps
from torchffbs.gapfill.means.normal_equations import NormalEquations
from torchffbs.gapfill.means.place_maps import place_maps
from torchffbs.gapfill.means.prior import MeanPrior
from torchffbs.gapfill.means.weights import DataWeights, generator_from
from torchffbs.gapfill.model.mean import MeanErrors, MeanTable, MeanTerms, chunks_of_a_stack
from torchffbs.gapfill.model.model import Model

# A large record shares a few draws of its level among many of the coefficients: the level's error is soon forgotten.
_NUMBERS_FOR_THE_LEVEL = 1e6
_FEWEST_LEVELS = 16


class ErrorRequest(NamedTuple):
    """The draws of the mean's error that are wanted: so many `for_variance`, and so many `samples` to keep."""

    for_variance: int
    samples: int
    seed: int


class OwnErrors(NamedTuple):
    """The errors that the maps and the level would have if the coefficients were known.

    Attributes:
        errors: As those of a whole mean.
        map_variance: `(K, n)`: the variance of the maps' errors.
    """

    errors: MeanErrors
    map_variance: np.ndarray


class MeanPosterior:
    """The posterior of the mean's terms for one record.

    Args:
        record: Gives the places and the covariates.
        values: `(T, n)`: the data on the model's scale.
        noise: `(T, n)`: the variance of each value about the fields, which is infinite in the gaps.
        model: Gives the fields and the maps' correlation.
        prior: Of the terms.

    Attributes:
        prior: As given.
        factors: The one of its alternatives that was taken.
        table: The estimate, without its errors.
        equations: For coefficients that the prior's root has made independent, with a variance of one.
        covariance: `(p, p)`: that of the coefficients.
        covariance_given_maps: The same, if the places' own terms were known.
        informed: The places that have data, now or earlier. The maps at all others are kriged from theirs.
    """

    def __init__(self, record: Record, values: np.ndarray, noise: np.ndarray, model: Model, prior: MeanPrior) -> None:
        is_informed = np.isfinite(noise).any(axis=0) | prior.map_precision.any(axis=0)
        if model.transport.moves or not is_informed.any():  # transport needs the cells between them too
            is_informed[:] = True
        self.informed = np.flatnonzero(is_informed)
        self._others = np.flatnonzero(~is_informed)
        self._locations = record.domain.locations
        self.prior = prior
        self._model = model
        self._basis = prior.basis
        self._wanders = prior.wanders
        self._has_maps = bool(len(prior.map_precision))
        wanted = self._others if self._has_maps else self._others[:0]
        self._kriging = Kriging.between(model.places, self._locations[self.informed], self._locations[wanted])

        self._record = record.part(self.informed)
        self._weights = DataWeights(self._record, noise[:, self.informed], model, wanders=prior.wanders)
        local_prior = prior.at(self.informed)
        self._maps = place_maps(self._weights, local_prior, model, self._record.domain)
        departures = values[:, self.informed, None] - self._basis.values(local_prior.centre, self._record)
        self._solve(np.where(np.isfinite(self._weights.noise)[..., None], departures, 0), prior)

    def _solve(self, departures: np.ndarray, prior: MeanPrior) -> None:
        """Find the estimate, and the coefficients' errors, from `(T, n, 1)` departures from the prior's mean."""
        count = prior.root.shape[1]
        columns = self._basis.zeros(len(self.informed), count)._replace(coefficients=prior.root)

        # 1. The inner products of the columns and the data, under the weights.
        products = np.empty((count + 1, count + 1))
        on_places = np.empty((*columns.maps.shape[:2], count + 1))
        guess = np.empty(on_places.shape)
        level = np.empty((len(departures), count + 1))
        for some in chunks_of_a_stack(count + 1, entries=departures.size):
            stack = self._basis.values(columns.some(some), self._record)
            if some.stop > count:
                stack = np.concatenate([stack, departures], axis=2)
            weighted = self._weights.times(stack)
            products[:-1, some] = prior.root.T @ self._basis.project(weighted.values, self._record)
            products[-1, some] = np.tensordot(departures[..., 0], weighted.values, axes=2)
            on_places[..., some] = self._basis.project_on_places(weighted.values)
            guess[..., some] = self._maps.first_guess(stack)
            level[:, some] = weighted.level
        self._equations_given_maps = NormalEquations(products.copy())
        self._on_places = on_places

        # 2. Take off what the maps explain. With the residual, this is a sum of squares however rough the maps are.
        maps, residual = self._maps.solve(on_places, sizes=products.diagonal(), start=guess)
        products -= np.tensordot(on_places, maps, axes=((0, 1), (0, 1)))
        products -= np.tensordot(maps, residual, axes=((0, 1), (0, 1)))
        explained = self._with_level_that_follows(self._stack_of_maps(maps))
        explained = explained._replace(level=explained.level + level)

        # 3. The coefficients. A change of theirs takes with it what the other terms would have explained of it.
        self.equations = NormalEquations(products)
        self._changes = self._everywhere(columns.plus(explained.some(slice(count)).scaled(-1)))
        self._at_prior_coefficients = prior.centre.plus(self._everywhere(explained.some(slice(count, None))))
        self.take_prior(max(prior.alternatives, key=lambda factors: self.equations.solve(factors).log_evidence))

    def take_prior(self, factors: np.ndarray) -> None:
        """Become the posterior under the prior whose root has its columns multiplied by these `(r,)` factors."""
        self.factors = factors
        coefficients = self.equations.solve(factors)
        estimate = self._at_prior_coefficients.plus(self._changes.mixed(coefficients.mean[:, None]))
        self.table = MeanTable(self._basis, estimate)
        self._roots = self._changes.mixed(coefficients.root)
        self.covariance = self._roots.coefficients @ self._roots.coefficients.T
        given_maps = self.prior.root @ self._equations_given_maps.solve(factors).root
        self.covariance_given_maps = given_maps @ given_maps.T

    @property
    def log_evidence(self) -> float:
        """The data's log-likelihood with all terms integrated out, or NaN if the places are too many to give it."""
        of_terms = self.equations.solve(self.factors).log_evidence + self._maps.log_volume
        return self._weights.log_density_of_zeros + of_terms

    def products_with_places(self) -> np.ndarray:
        """The inner products, under the weights, of each informed place's own columns, the shared ones and the data."""
        information = self._maps.information
        cross = self._on_places.reshape(len(information), -1)
        return np.block([[information, cross], [cross.T, self._equations_given_maps.products]])

    def errors(self, request: ErrorRequest, own: OwnErrors) -> MeanErrors:
        """The whole error: the coefficients', and the maps' and the level's `own`."""
        white = np.random.default_rng([request.seed, 0]).standard_normal((request.samples, self._roots.size))
        return MeanErrors(
            roots=MeanTerms.joined([self._roots, own.errors.roots]),
            kriging_variance=own.errors.kriging_variance,
            draws=self._roots.mixed(white.T).plus(own.errors.draws),
        )

    def own_errors(self, request: ErrorRequest) -> OwnErrors:
        """The errors that the maps and the level would have if the coefficients were known."""
        n = len(self._locations)
        kriging_variance = np.zeros(n)
        if not (self._has_maps or self._wanders):
            nothing = MeanErrors(self._basis.zeros(n, 0), kriging_variance, self._basis.zeros(n, request.samples))
            return OwnErrors(nothing, map_variance=np.zeros((0, n)))

        # The draws for the variance are the first samples too, so the variance does not depend on how many are kept.
        rng = np.random.default_rng([request.seed, 1])
        count = int(min(request.for_variance, self._maps.most_draws))
        stacks = [self._own_draws(count, rng)]
        while len(stacks) * count < request.samples:
            stacks.append(self._own_draws(count, rng))
        roots = stacks[0].scaled(count**-0.5)
        draws = MeanTerms.joined(stacks).some(slice(request.samples))

        if self._has_maps and len(self._others):
            kriging_variance[self._others] = self._kriging.variance
            unseen = prior_maps(self._model.places, self._locations, len(draws.maps), request.samples, rng)
            draws.maps[:, self._others] += unseen[:, self._others] - self._kriging.predict(unseen[:, self.informed])
        map_variance = np.square(roots.maps).sum(axis=2) + kriging_variance
        return OwnErrors(MeanErrors(roots, kriging_variance, draws), map_variance)

    def shared_draws(self, count: int, rng: np.random.Generator) -> MeanTerms:
        """Draws of the coefficients and the level from their posterior, with no maps."""
        terms = MeanTerms.joined([self.table.estimate, self._roots]).part(slice(None), slice(0))
        draws = terms.mixed(np.vstack([np.ones(count), rng.standard_normal((self._roots.size, count))]))
        if self._wanders:
            distinct = int(np.clip(_NUMBERS_FOR_THE_LEVEL / self._weights.noise.size, _FEWEST_LEVELS, count))
            own = self._with_level_that_follows(self._basis.zeros(len(self.informed), distinct), rng)
            draws.level[:] += own.level[:, np.arange(count) % distinct]
        return draws

    def maps_that_follow(self, errors: MeanTerms) -> np.ndarray:
        """The `(K, n, s)` errors of the maps that a stack of errors of the other terms leads to."""
        stack = errors.part(slice(None), self.informed)
        on_places = []
        guesses = []
        sizes = []
        for chunk in stack.in_chunks():
            values = self._basis.values(chunk, self._record)
            weighted = self._weights.times(values).values
            on_places.append(self._basis.project_on_places(weighted))
            guesses.append(self._maps.first_guess(values))
            sizes.append(np.einsum("tns,tns->s", values, weighted))
        maps, _ = self._maps.solve(np.concatenate(on_places, 2), np.concatenate(sizes), np.concatenate(guesses, 2))
        return -self._everywhere(self._stack_of_maps(maps)).maps

    def _own_draws(self, count: int, rng: np.random.Generator) -> MeanTerms:
        return self._everywhere(self._with_level_that_follows(self._stack_of_maps(self._maps.errors(count, rng)), rng))

    def _stack_of_maps(self, maps: np.ndarray) -> MeanTerms:
        return self._basis.zeros(len(self.informed), maps.shape[2])._replace(maps=maps)

    def _with_level_that_follows(self, terms: MeanTerms, rng: np.random.Generator | None = None) -> MeanTerms:
        """Some terms, with the change of the level that they lead to. An `rng` adds the level's own error."""
        if not self._wanders or not (self._has_maps or rng):
            return terms
        generator = generator_from(rng) if rng else None
        stacks = (-self._basis.values(chunk, self._record) for chunk in terms.in_chunks())
        return terms._replace(level=np.hstack([self._weights.times(stack, generator).level for stack in stacks]))

    def _everywhere(self, terms: MeanTerms) -> MeanTerms:
        """Terms at the informed places, with their maps kriged to all others."""
        if not len(self._others):
            return terms
        maps = np.zeros((len(terms.maps), len(self._locations), terms.size))
        if self._has_maps:
            maps[:, self.informed] = terms.maps
            maps[:, self._others] = self._kriging.predict(terms.maps)
        return terms._replace(maps=maps)
