"""A joint model as the library's state-space model of the departures from the mean.

The first `k` fields of its states are the sums of each variable's components. The further components follow, and then
any wandering levels. So each value observes a single state, which the solver is quickest at.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.component import StateSpaceTerms
from torchffbs.gapfill.model.joint_model import MAIN, JointModel
from torchffbs.gapfill.model.own_variances import OwnScales
from torchffbs.models.coregional import Coregional
from torchffbs.models.kernels import Kernel
from torchffbs.models.state_space import StateSpaceModel


class GaussianProblem(NamedTuple):
    """The library's `model`, and its `(T, fields * n)` data `y`, with NaN in the gaps and for all but the sums."""

    model: StateSpaceModel
    y: Tensor


class _Source(NamedTuple):
    """One variable's component, or its level.

    Attributes:
        variable: The number of that variable.
        terms: The component as if it were alone.
        drives: The components, by their positions, that its random parts go to.
        initial_loadings: The weight of its first state on each of those.
        innovation_loadings: The weight of its innovations.
    """

    variable: int
    terms: StateSpaceTerms
    drives: np.ndarray
    initial_loadings: np.ndarray
    innovation_loadings: np.ndarray


def gaussian_problem(
    model: JointModel,
    domains: Sequence[Domain],
    departures: np.ndarray,
    noise: np.ndarray,
    *,
    elapsed: int = 0,
    wandering: Sequence[int] = (),
) -> GaussianProblem:
    """The problem of smoothing the values of `k` variables at the same `n` places.

    Args:
        model: Gives the fields.
        domains: The places, with each variable's own variances there.
        departures: `(T, k n)`: the values less their mean, variable by variable.
        noise: `(T, k n)`: their variances about the fields, which are infinite in the gaps.
        elapsed: How many steps came before these, if they are a later part of a record.
        wandering: The variables whose wandering levels are added as the last fields.
    """
    sources = _sources_of_fields(model, domains, elapsed)
    sources += _sources_of_levels(model, domains[0], wandering, first=len(sources))
    sums = sums_of_components([source.variable for source in sources])
    of_components = np.array([source.terms.persistence for source in sources])
    persistence = (sums * of_components) @ np.linalg.inv(sums)  # A diag(persistence) A^-1

    initial = [(sums[:, each.drives] @ each.initial_loadings, each.terms.initial_covariance) for each in sources]
    added = [(sums[:, each.drives] @ each.innovation_loadings, each.terms.innovation_covariance) for each in sources]
    is_gap = np.isinf(noise)
    further_states = [(0, 0), (0, len(sources) * len(domains[0].locations) - noise.shape[1])]
    state_space = StateSpaceModel(
        domains[0].locations,
        evolution=_evolution(persistence, [source.variable for source in sources], model, domains[0]),
        initial_covariance=_between_states(initial),
        innovation_covariance=_between_states(added),
        noise_variance=np.pad(np.where(is_gap, 1, noise), further_states, constant_values=1),  # unread in a gap
        fields=len(sources),
    )
    y = np.pad(np.where(is_gap, np.nan, departures), further_states, constant_values=np.nan)
    return GaussianProblem(state_space, torch.from_numpy(y))


def component_positions(model: JointModel) -> list[np.ndarray]:
    """For each of the model's `coupled_fields`, where its components lie among all: by kind, and then by variable."""
    positions = []
    first = 0
    for coupled in model.coupled_fields:
        positions.append(first + np.argsort(np.argsort(coupled.variables)))
        first += len(coupled.variables)
    return positions


def sums_of_components(variables: Sequence[int]) -> np.ndarray:
    """The matrix that makes the states from the components of these variables. The main fields come first."""
    sums = np.eye(len(variables))
    sums[variables, range(len(variables))] = 1
    return sums


def _sources_of_fields(model: JointModel, domains: Sequence[Domain], elapsed: int) -> list[_Source]:
    sources = {}
    for coupled, positions in zip(model.coupled_fields, component_positions(model), strict=True):
        initial = coupled.initial_loadings(elapsed)
        innovation = coupled.innovation_loadings()
        for number, (variable, field) in enumerate(zip(coupled.variables, coupled.fields, strict=True)):
            domain = domains[variable]
            terms = field.state_space_terms(model.variables[variable].anisotropy.metric(domain), elapsed)
            if domain.own:
                terms = terms.times(OwnScales(domain.locations, domain.own.scale))
            sources[positions[number]] = _Source(variable, terms, positions, initial[:, number], innovation[:, number])
    return [sources[position] for position in sorted(sources)]


def _sources_of_levels(model: JointModel, domain: Domain, wandering: Sequence[int], first: int) -> list[_Source]:
    """The steps of the levels are correlated as the main fields' innovations are."""
    if not wandering:
        return []
    forms = [model.variables[variable].mean for variable in wandering]
    sd = np.sqrt([form.wander_variance for form in forms])
    factor = np.linalg.cholesky(model.correlation_matrix(MAIN)[np.ix_(wandering, wandering)])
    positions = first + np.arange(len(forms))
    return [
        _Source(variable, form.level_terms(domain), positions, loadings, loadings)
        for variable, form, loadings in zip(wandering, forms, (factor * (sd[:, None] / sd)).T, strict=True)
    ]


def _between_states(sources: Sequence[tuple[np.ndarray, Kernel]]) -> Kernel | Coregional:
    """The covariance of states that independent sources drive, each with its loadings and its kernel."""
    if len(sources) == 1:
        ((_, kernel),) = sources
        return kernel
    terms = [Coregional(np.outer(loadings, loadings), kernel) for loadings, kernel in sources]
    return functools.reduce(operator.add, terms)


def _evolution(persistence: np.ndarray, variables: Sequence[int], model: JointModel, domain: Domain) -> float | Tensor:
    """The `(fields, fields)` persistence between the states, each entry times the transport of its variable."""
    n = len(domain.locations)
    transports = [each.transport for each in model.variables]
    if len(persistence) == 1 and not transports[0].moves:
        return float(persistence[0, 0])
    still = torch.sparse_coo_tensor(
        torch.arange(n).expand(2, n), torch.ones(n, dtype=torch.float64), (n, n), check_invariants=False
    )
    matrices = [(transport.matrix(domain) if transport.moves else still).coalesce() for transport in transports]
    indices = []
    values = []
    for block in np.argwhere(persistence) if persistence.any() else np.zeros((1, 2), int):
        row, column = block
        matrix = matrices[variables[row]]
        indices.append(matrix.indices() + n * torch.from_numpy(block)[:, None])
        values.append(matrix.values() * persistence[row, column])
    size = n * len(persistence)
    return torch.sparse_coo_tensor(
        torch.cat(indices, dim=1), torch.cat(values), (size, size), check_invariants=False
    ).coalesce()
