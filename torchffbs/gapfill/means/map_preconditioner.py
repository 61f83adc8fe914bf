"""A quick stand-in for the posterior covariance of the places' own terms, which guides conjugate gradients.

Regress a place's values on one column in time. The coefficient is that place's own, plus the same regression of the
fields, plus an error from the gaps and the noise. The second is a map with the fields' own correlation, and the third
is nearly independent between places. So each column gives a model of two maps at a single step, which one step of the
filter solves.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.means.kriging import sparse_root
from torchffbs.gapfill.means.map_prior import MapPrior
from torchffbs.gapfill.means.weights import DataWeights
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.gapfill.model.own_variances import OwnScales
from torchffbs.geometry.hierarchy import Hierarchy, locations_of
from torchffbs.inference.filter import hvf
from torchffbs.models.coregional import Coregional
from torchffbs.models.kernels import Kernel
from torchffbs.models.state_space import StateSpaceModel

_LEAST_INFORMATION = 1e-6  # over the prior's; a place with less has as good as no data
_LEAST_FIELDS = 1e-7  # of the places' own map; it keeps the two states apart where a column leaves no field
_OF_THE_SUM = np.array([[1.0, 0.0], [0.0, 0.0]])  # the two states are the sum of both maps, and the places' own
_OF_BOTH = np.ones((2, 2))


class MapPreconditioner:
    """Multiplies `(K, n, s)` maps by an approximation to the inverse of their posterior precision.

    It takes each variable's maps as if those of the others were known.
    """

    def __init__(
        self, weights: DataWeights, prior: MapPrior, model: JointModel, domains: Sequence[Domain], hierarchy: Hierarchy
    ) -> None:
        weight_of_values = _rough_diagonal(weights, variables=len(domains))
        sd_given_the_others = np.linalg.inv(prior.correlation).diagonal() ** -0.5

        self._turn = np.zeros(prior.correlation.shape)
        self._roots = []
        for variable, (own, domain) in enumerate(zip(prior.of_variables, domains, strict=True)):
            rows = slice(variable, None, len(domains))
            own_variance = _variance_given_the_others(weights.noise[rows], weight_of_values[rows])
            precision = 1 / (weights.noise[rows] + own_variance)

            # The columns are scaled to that sd, and turned to be orthogonal over the data, which keeps their prior.
            basis = prior.basis[rows, own] * precision.any(axis=1)[:, None]
            scaled = basis * sd_given_the_others[own]
            _, rotation = np.linalg.eigh(scaled.T * precision.sum(axis=1) @ scaled)
            turn = self._turn[own, own] = sd_given_the_others[own, None] * rotation
            earlier_precision = np.square(turn.T) @ prior.precision[own]

            for column, of_earlier_data in zip((basis @ turn).T, earlier_precision, strict=True):
                size = max(column @ column, _LEAST_INFORMATION * own_variance)
                information = (np.square(column) @ precision).clip(min=_LEAST_INFORMATION)
                from_gaps = np.maximum(1 / information - own_variance / size, _LEAST_INFORMATION / information)
                noise = np.concatenate([from_gaps, 1 / of_earlier_data.clip(min=_LEAST_INFORMATION)])
                of_fields = _regressed_fields(model, variable, domain, column / size)
                self._roots.append(_posterior_root(prior.terms, of_fields, noise, hierarchy))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        turned = np.tensordot(self._turn.T, maps, axes=1)
        products = [root @ (root.T @ one_map) for root, one_map in zip(self._roots, turned, strict=True)]
        return np.tensordot(self._turn, np.stack(products), axes=1)


def _rough_diagonal(weights: DataWeights, variables: int) -> np.ndarray:
    """The weight of each value, plus an error that averages out. Each variable takes one pass with random signs."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=weights.noise.shape) * np.isfinite(weights.noise)
    is_own_row = np.arange(len(signs))[:, None] % variables == np.arange(variables)
    of_each = signs[..., None] * is_own_row[:, None]
    return np.sum(of_each * weights.times(of_each).values, axis=2)


def _variance_given_the_others(noise: np.ndarray, weight_of_values: np.ndarray) -> float:
    """The usual variance of the fields at a value, given all others. Each weight may be right only on average."""
    is_seen = np.isfinite(noise)
    if not is_seen.any():
        return 1.0
    noise = noise[is_seen][:: 1 + is_seen.sum() // 10_000]
    mean_weight = np.sum(weight_of_values) / is_seen.sum()

    def excess(variance: float) -> float:
        return float(np.mean(1 / (noise + variance)) - mean_weight)

    least = _LEAST_INFORMATION / mean_weight
    return least if excess(least) <= 0 else scipy.optimize.brentq(excess, least, 2 / mean_weight, rtol=0.01)


def _regressed_fields(joint: JointModel, variable: int, domain: Domain, weights: np.ndarray) -> Kernel:
    """The covariance of the sum of a variable's fields over the steps, with these `(T,)` weights, without transport."""
    model = joint.variables[variable]
    metric = model.anisotropy.metric(domain)
    kernels = []
    for component in model.components:
        carried = _carried_forward(weights, component.persistence)
        factor = max(2 * weights @ carried - weights @ weights, 0)  # the sum of w_s w_t persistence^|s - t|
        variance, level_variance = map(float, component.variances_after(len(weights) // 2))
        kernels.append(factor * component.kernel_with_level(variance, level_variance, metric))
    kernel = functools.reduce(operator.add, kernels)
    return kernel * OwnScales(domain.locations, domain.own.scale) if domain.own else kernel


def _carried_forward(weights: np.ndarray, persistence: float) -> np.ndarray:
    """At each step, the sum of the weights so far, each of which has decayed since its own step."""
    return np.fromiter(itertools.accumulate(weights.tolist(), lambda total, new: persistence * total + new), float)


def _posterior_root(
    terms: PlaceTerms, of_fields: Kernel, noise: np.ndarray, hierarchy: Hierarchy
) -> scipy.sparse.csr_array:
    """A root of the posterior covariance of the places' own map, if the two states are seen with `(2 n,)` noise."""
    of_places = terms.shape.kernel(1.0, metric=None)
    covariance = Coregional(_OF_THE_SUM, of_fields + _LEAST_FIELDS * of_places) + Coregional(_OF_BOTH, of_places)
    two_maps = StateSpaceModel(
        locations_of(hierarchy),
        evolution=0.0,
        initial_covariance=covariance,
        innovation_covariance=covariance,
        noise_variance=noise[None],
        fields=2,
    )
    factor = hvf(two_maps, np.zeros((1, len(noise))), hierarchy).state.factor
    return sparse_root(factor)[len(hierarchy) :]
