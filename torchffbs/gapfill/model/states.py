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
from torchffbs.gapfill.model.coupled_fields import CoupledFields, RandomPart
from torchffbs.gapfill.model.joint_model import LEVEL, JointModel
from torchffbs.gapfill.model.own_variances import OwnScales
from torchffbs.models.coregional import Coregional
from torchffbs.models.kernels import Constant, Kernel
from torchffbs.models.state_space import StateSpaceModel


class GaussianProblem(NamedTuple):
    """The library's `model`, and its `(T, fields * n)` data `y`, with NaN in the gaps and for all but the sums."""

    model: StateSpaceModel
    y: Tensor


class _Term(NamedTuple):
    """A random field with this `kernel`, and its `loadings` on the components at some `positions`."""

    kernel: Kernel
    loadings: np.ndarray
    positions: np.ndarray


class _Component(NamedTuple):
    """A field or the wandering level of a `variable`, its `persistence`, and the terms of which it is the source."""

    variable: int
    persistence: float
    initial: list[_Term]
    innovation: list[_Term]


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
    components = _fields(model, domains, elapsed)
    components += _levels(model, domains[0], wandering, first=len(components))
    variables = [component.variable for component in components]
    sums = np.eye(len(components))  # the states are these rows times the components
    sums[variables, range(len(components))] = 1
    of_components = np.array([component.persistence for component in components])
    persistence = (sums * of_components) @ np.linalg.inv(sums)  # A diag(persistence) A^-1

    is_gap = np.isinf(noise)
    further_states = [(0, 0), (0, len(components) * len(domains[0].locations) - noise.shape[1])]
    state_space = StateSpaceModel(
        solver_locations(model, domains[0]),
        evolution=_evolution(persistence, variables, model, domains[0]),
        initial_covariance=_between_states([term for each in components for term in each.initial], sums),
        innovation_covariance=_between_states([term for each in components for term in each.innovation], sums),
        noise_variance=np.pad(np.where(is_gap, 1, noise), further_states, constant_values=1),  # unread in a gap
        fields=len(components),
    )
    y = np.pad(np.where(is_gap, np.nan, departures), further_states, constant_values=np.nan)
    return GaussianProblem(state_space, torch.from_numpy(y))


def solver_locations(model: JointModel, domain: Domain) -> np.ndarray:
    """The points that the library's kernels take: the locations, and then the detours if any variable goes by them."""
    if domain.detours is None or not model.has_barrier:
        return domain.locations
    return np.hstack([domain.locations, domain.detours])


def _metric(model: JointModel, variable: int, domain: Domain) -> np.ndarray | None:
    """The matrix that makes one variable's distances from the `solver_locations`, unless they are the plain ones."""
    own = model.variables[variable]
    metric = own.anisotropy.metric(domain)
    if domain.detours is None or not model.has_barrier:
        return metric
    return own.barrier.metric(metric, domain)


def component_positions(model: JointModel) -> list[np.ndarray]:
    """For each of the model's `coupled_fields`, where its components lie among all: by kind, and then by variable."""
    positions = []
    first = 0
    for coupled in model.coupled_fields:
        positions.append(first + np.argsort(np.argsort(coupled.variables)))
        first += len(coupled.variables)
    return positions


def _fields(model: JointModel, domains: Sequence[Domain], elapsed: int) -> list[_Component]:
    components = {}
    for coupled, positions in zip(model.coupled_fields, component_positions(model), strict=True):
        parts = (coupled.states_after(elapsed), coupled.innovations())
        for source, (variable, field) in enumerate(zip(coupled.variables, coupled.fields, strict=True)):
            domain = domains[variable]
            metric = _metric(model, variable, domain)
            initial, innovation = (_terms_of(coupled, source, part, domain, positions, metric=metric) for part in parts)
            components[positions[source]] = _Component(variable, field.persistence, initial, innovation)
    return [components[position] for position in sorted(components)]


def _terms_of(
    coupled: CoupledFields,
    source: int,
    part: RandomPart,
    domain: Domain,
    positions: np.ndarray,
    *,
    metric: np.ndarray | None,
) -> list[_Term]:
    """One source's share of a random part. Its level is a term of its own only if that has other loadings."""
    loadings = part.loadings[:, source]
    level_loadings = part.level_loadings[:, source]
    level = float(part.level_variances[source])
    is_apart = bool(level) and not np.array_equal(loadings, level_loadings)
    variance = float(part.variances[source])
    kernel = coupled.fields[source].kernel_with_level(variance, 0.0 if is_apart else level, metric)
    terms = [_Term(kernel, loadings, positions)]
    if is_apart:
        terms.append(_Term(level * Constant(), level_loadings, positions))
    if domain.own:
        scales = OwnScales(domain.locations, domain.own.scale)
        return [term._replace(kernel=term.kernel * scales) for term in terms]
    return terms


def _levels(model: JointModel, domain: Domain, wandering: Sequence[int], first: int) -> list[_Component]:
    """The steps of the wandering levels are correlated as the shifts of the main fields' levels are."""
    if not wandering:
        return []
    forms = [model.variables[variable].mean for variable in wandering]
    sd = np.sqrt([form.wander_variance for form in forms])
    factor = np.linalg.cholesky(model.correlation_matrix(LEVEL)[np.ix_(wandering, wandering)])
    positions = first + np.arange(len(forms))
    levels = []
    for variable, form, loadings in zip(wandering, forms, (factor * (sd[:, None] / sd)).T, strict=True):
        initial, innovation = ([_Term(kernel, loadings, positions)] for kernel in form.level_kernels(domain))
        levels.append(_Component(variable, 1.0, initial, innovation))
    return levels


def _between_states(terms: Sequence[_Term], sums: np.ndarray) -> Kernel | Coregional:
    """The covariance that independent terms give to states which are these `sums` of the components."""
    if len(sums) == 1:
        return terms[0].kernel
    on_states = [sums[:, term.positions] @ term.loadings for term in terms]
    covariances = [Coregional(np.outer(each, each), term.kernel) for each, term in zip(on_states, terms, strict=True)]
    return functools.reduce(operator.add, covariances)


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
