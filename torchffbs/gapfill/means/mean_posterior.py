"""The joint posterior of all terms of all variables' means, with the fields integrated out.

This is universal kriging in two stages. Here the terms are found by generalised least squares. `posterior.py` then
smooths the data's departures from them, and passes the terms' errors through the same smoother. The fields' own error
is independent of all data, and so of those errors. Thus the two variances add, and two draws add to a joint one.

The coefficients are integrated out last. So each of their columns, and the data, is first fitted by the places' own
terms and the level, and the coefficients come from what is left. Terms are held as `regressors.py` says.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.kriging import Kriging, prior_maps
from torchffbs.gapfill.means.map_prior import MapPrior, map_correlation
from torchffbs.gapfill.means.normal_equations import NormalEquations
from torchffbs.gapfill.means.place_maps import place_maps
from torchffbs.gapfill.means.prior import MeanPrior
from torchffbs.gapfill.means.regressors import Regressors, interleaved, of_all_variables, runs
from torchffbs.gapfill.means.weights import DataWeights, generator_from
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import MeanErrors, MeanTable, MeanTerms, chunks_of_a_stack
from torchffbs.gapfill.model.pooling import Pooled

# A large record shares a few draws of its level among many of the coefficients: the level's error is soon forgotten.
_NUMBERS_FOR_THE_LEVEL = 1e6
_FEWEST_LEVELS = 16


class ErrorRequest(NamedTuple):
    """The draws of the mean's error that are wanted: so many `for_variance`, and so many `samples` to keep."""

    for_variance: int
    samples: int
    seed: int


class OwnErrors(NamedTuple):
    """The errors that the maps and the level of one variable would have if the coefficients were known.

    Attributes:
        errors: As those of a whole mean.
        map_variance: `(K, n)`: the variance of the maps' errors.
    """

    errors: MeanErrors
    map_variance: np.ndarray


class MeanPosterior:
    """The posterior of the means' terms for the records of some variables, at the same steps and places.

    Lists have an entry for each variable. In their stacks of errors, the sets with the same number belong together.

    Args:
        records: Give the places and the covariates.
        data: The values on the model's scale, and their variances about the fields.
        model: Gives the fields and the maps' correlation.
        priors: Of the terms.

    Attributes:
        priors: As given.
        factors: One of the alternatives of each, in turn.
        tables: The estimates, without their errors.
        equations: For coefficients that the priors' roots have made independent, with a variance of one.
        covariances: `(p, p)` arrays: those of the coefficients.
        covariances_given_maps: The same, if the places' own terms were known.
        informed: The places that have data, now or earlier. The maps at all others are kriged from theirs.
    """

    def __init__(
        self, records: Sequence[Record], data: Sequence[Pooled], model: JointModel, priors: Sequence[MeanPrior]
    ) -> None:
        noise = interleaved([each.noise for each in data])
        map_precision = np.concatenate([prior.map_precision for prior in priors])
        is_informed = np.isfinite(noise).any(axis=0) | map_precision.any(axis=0)
        if model.moves or not is_informed.any():  # transport needs the cells between them too
            is_informed[:] = True
        self.informed = np.flatnonzero(is_informed)
        self._others = np.flatnonzero(~is_informed)
        self._locations = records[0].domain.locations
        self.priors = priors
        self._root = scipy.linalg.block_diag(*(prior.root for prior in priors))
        self._centre = of_all_variables([prior.centre for prior in priors])
        self._has_maps = bool(len(map_precision))
        wanted = self._others if self._has_maps else self._others[:0]
        self._kriging = Kriging.between(model.places.shape, self._locations[self.informed], self._locations[wanted])

        records = [record.part(self.informed) for record in records]
        data = [each.at(self.informed) for each in data] if len(self._others) else data
        domains = [record.domain for record in records]
        wandering = [variable for variable, prior in enumerate(priors) if prior.wanders]
        self._wanders = bool(wandering)
        self._regressors = Regressors([prior.basis for prior in priors], records, data)
        self._weights = DataWeights(domains, noise[:, self.informed], model, wandering=wandering)
        self._map_prior = self._prior_of_maps(model, map_precision[:, self.informed])
        self._maps = place_maps(self._weights, self._map_prior, model, domains)

        of_centre = self._regressors.values(self._centre.part(slice(None), self.informed))
        departures = interleaved([each.values for each in data])[..., None] - of_centre
        self._solve(np.where(np.isfinite(self._weights.noise)[..., None], departures, 0))

    def _prior_of_maps(self, model: JointModel, precision: np.ndarray) -> MapPrior:
        correlation = map_correlation(model, self._regressors.of_maps)
        return MapPrior(model.places, self._regressors.of_places, self._regressors.of_maps, correlation, precision)

    def _solve(self, departures: np.ndarray) -> None:
        """Find the estimate, and the coefficients' errors, from `(T k, n, 1)` departures from the prior's mean."""
        regressors = self._regressors
        count = self._root.shape[1]
        columns = regressors.zeros(count)._replace(coefficients=self._root)

        # 1. The inner products of the columns and the data, under the weights.
        products = regressors.products_of_differences(self._root, self._centre.coefficients[:, 0])
        on_places = np.empty((*columns.maps.shape[:2], count + 1))
        guess = np.empty(on_places.shape)
        level = np.empty((len(departures), count + 1))
        for some in chunks_of_a_stack(count + 1, entries=departures.size):
            stack = regressors.values(columns.some(some))
            if some.stop > count:
                stack = np.concatenate([stack, departures], axis=2)
            weighted = self._weights.times(stack)
            products[:-1, some] += self._root.T @ regressors.project(weighted.values)
            products[-1, some] += np.tensordot(departures[..., 0], weighted.values, axes=2)
            on_places[..., some] = self._map_prior.project(weighted.values)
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
        self._at_prior_coefficients = self._centre.plus(self._everywhere(explained.some(slice(count, None))))
        self.take_prior(self._likeliest_factors())

    def _likeliest_factors(self) -> np.ndarray:
        """For each variable in turn, the alternative with the most evidence while the later priors are still vague."""
        factors = np.ones(self._root.shape[1])
        for prior, own in zip(self.priors, runs([prior.root.shape[1] for prior in self.priors]), strict=True):
            trials = np.tile(factors, (len(prior.alternatives), 1))
            trials[:, own] = prior.alternatives
            factors = max(trials, key=lambda trial: self.equations.solve(trial).log_evidence)
        return factors

    def take_prior(self, factors: np.ndarray) -> None:
        """Become the posterior under the priors whose roots have their columns multiplied by these `(r,)` factors."""
        self.factors = factors
        regressors = self._regressors
        coefficients = self.equations.solve(factors)
        self._estimate = self._at_prior_coefficients.plus(self._changes.mixed(coefficients.mean[:, None]))
        self.tables = list(map(MeanTable, regressors.bases, regressors.split(self._estimate)))
        self._roots = self._changes.mixed(coefficients.root)

        def covariances(root: np.ndarray) -> list[np.ndarray]:
            return [root[own] @ root[own].T for own in regressors.of_coefficients]

        self.covariances = covariances(self._roots.coefficients)
        self.covariances_given_maps = covariances(self._root @ self._equations_given_maps.solve(factors).root)

    @property
    def log_evidence(self) -> float:
        """The data's log-likelihood with all terms integrated out, or NaN if the places are too many to give it."""
        of_terms = self.equations.solve(self.factors).log_evidence + self._maps.log_volume
        of_instruments = sum(data.log_density_of_equal_readings for data in self._regressors.data)
        return self._weights.log_density_of_zeros + of_instruments + of_terms

    def products_with_places(self) -> np.ndarray:
        """The inner products, under the weights, of each informed place's own columns, the shared ones and the data."""
        information = self._maps.information
        cross = self._on_places.reshape(len(information), -1)
        return np.block([[information, cross], [cross.T, self._equations_given_maps.products]])

    def errors(self, request: ErrorRequest, own: Sequence[OwnErrors]) -> list[MeanErrors]:
        """The whole errors: the coefficients', and the maps' and the levels' `own`."""
        white = np.random.default_rng([request.seed, 0]).standard_normal((request.samples, self._roots.size))
        return [
            MeanErrors(
                roots=MeanTerms.joined([roots, errors.roots]),
                kriging_variance=errors.kriging_variance,
                draws=roots.mixed(white.T).plus(errors.draws),
            )
            for roots, (errors, _) in zip(self._regressors.split(self._roots), own, strict=True)
        ]

    def own_errors(self, request: ErrorRequest) -> list[OwnErrors]:
        """The errors that the maps and the levels would have if the coefficients were known."""
        kriging_variance = np.zeros(len(self._locations))
        roots, draws = self._own_roots_and_draws(request)
        if self._has_maps:
            kriging_variance[self._others] = self._kriging.variance
        errors = []
        for own_roots, own_draws in zip(self._regressors.split(roots), self._regressors.split(draws), strict=True):
            map_variance = np.square(own_roots.maps).sum(axis=2) + kriging_variance
            errors.append(OwnErrors(MeanErrors(own_roots, kriging_variance, own_draws), map_variance))
        return errors

    def _own_roots_and_draws(self, request: ErrorRequest) -> tuple[MeanTerms, MeanTerms]:
        if not (self._has_maps or self._wanders):
            no_roots, no_draws = (self._everywhere(self._regressors.zeros(size)) for size in (0, request.samples))
            return no_roots, no_draws

        # The draws for the variance are the first samples too, so the variance does not depend on how many are kept.
        rng = np.random.default_rng([request.seed, 1])
        count = int(min(request.for_variance, self._maps.most_draws))
        stacks = [self._own_draws(count, rng)]
        while len(stacks) * count < request.samples:
            stacks.append(self._own_draws(count, rng))
        draws = MeanTerms.joined(stacks).some(slice(request.samples))

        if self._has_maps and len(self._others):
            independent = prior_maps(self._map_prior.terms, self._locations, len(draws.maps), request.samples, rng)
            unseen = np.tensordot(np.linalg.cholesky(self._map_prior.correlation), independent, axes=1)
            draws.maps[:, self._others] += unseen[:, self._others] - self._kriging.predict(unseen[:, self.informed])
        return stacks[0].scaled(count**-0.5), draws

    def shared_draws(self, count: int, rng: np.random.Generator) -> list[MeanTerms]:
        """Draws of the coefficients and the levels from their posterior, with no maps."""
        terms = MeanTerms.joined([self._estimate, self._roots]).part(slice(None), slice(0))
        draws = terms.mixed(np.vstack([np.ones(count), rng.standard_normal((self._roots.size, count))]))
        if self._wanders:
            distinct = int(np.clip(_NUMBERS_FOR_THE_LEVEL / self._weights.noise.size, _FEWEST_LEVELS, count))
            own = self._with_level_that_follows(self._regressors.zeros(distinct), rng)
            draws.level[:] += own.level[:, np.arange(count) % distinct]
        return self._regressors.split(draws)

    def maps_that_follow(self, errors: Sequence[MeanTerms]) -> list[np.ndarray]:
        """The `(K, n, s)` errors of the maps that stacks of errors of the other terms lead to."""
        stack = of_all_variables(errors).part(slice(None), self.informed)
        on_places = []
        guesses = []
        sizes = []
        for chunk in stack.in_chunks():
            values = self._regressors.values(chunk)
            weighted = self._weights.times(values).values
            on_places.append(self._map_prior.project(weighted))
            guesses.append(self._maps.first_guess(values))
            sizes.append(np.einsum("tns,tns->s", values, weighted))
        maps, _ = self._maps.solve(np.concatenate(on_places, 2), np.concatenate(sizes), np.concatenate(guesses, 2))
        return [-own.maps for own in self._regressors.split(self._everywhere(self._stack_of_maps(maps)))]

    def _own_draws(self, count: int, rng: np.random.Generator) -> MeanTerms:
        return self._everywhere(self._with_level_that_follows(self._stack_of_maps(self._maps.errors(count, rng)), rng))

    def _stack_of_maps(self, maps: np.ndarray) -> MeanTerms:
        return self._regressors.zeros(maps.shape[2])._replace(maps=maps)

    def _with_level_that_follows(self, terms: MeanTerms, rng: np.random.Generator | None = None) -> MeanTerms:
        """Some terms, with the change of the level that they lead to. An `rng` adds the level's own error."""
        if not self._wanders or not (self._has_maps or rng):
            return terms
        generator = generator_from(rng) if rng else None
        stacks = (-self._regressors.values(chunk) for chunk in terms.in_chunks())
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
