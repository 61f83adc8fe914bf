"""The model of all variables together: each one's own `Model`, and the correlations between them."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.model.components import FURTHER_FIELDS, DriftField
from torchffbs.gapfill.model.correlations import Correlations
from torchffbs.gapfill.model.coupled_fields import CoupledFields
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.transforms import Transform

T = TypeVar("T")

MAIN = "main_"
LEVEL = "level_"  # of the main field
# The parts of the model that have correlations, by the prefixes of their names.
FIELD_KINDS = (MAIN, *(further.prefix for further in FURTHER_FIELDS))
KINDS = (*FIELD_KINDS, LEVEL, PlaceTerms.prefix)
_LONG_RUN = 100  # steps, after which the fields' correlations count as settled


@dataclass(frozen=True)
class JointModel:
    """The model of `k` variables. One variable alone is the case `k = 1`.

    With several, the full name of a parameter starts with its variable's, as `rain_lengthscale`.

    Attributes:
        variables: The model of each. All that have terms of the places' own share those terms' range and nugget.
        names: Their names.
        order: Their numbers, in the order in which their fields draw on each other; see `coupled_fields.py`.
        correlations: By name, as `rain_snow_main_correlation`. One that is not listed is 0.
    """

    variables: tuple[Model, ...]
    names: tuple[str, ...] = ("",)
    order: tuple[int, ...] = (0,)
    correlations: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> "JointModel":
        """One variable alone."""
        return cls((model,))

    @property
    def prefixes(self) -> list[str]:
        """What starts the names of each variable's parameters."""
        return [f"{name}_" for name in self.names] if len(self.names) > 1 else [""]

    @property
    def field_count(self) -> int:
        """The number of fields of all variables."""
        return sum(len(model.components) for model in self.variables)

    @property
    def moves(self) -> bool:
        """Whether any variable has transport."""
        return any(model.transport.moves for model in self.variables)

    @property
    def has_barrier(self) -> bool:
        """Whether any variable's distances go round masked cells."""
        return any(model.barrier.barrier for model in self.variables)

    def members(self, kind: str) -> tuple[int, ...]:
        """The variables that have a part of one of the `KINDS`, in their `order`."""
        return tuple(variable for variable in self.order if kind in self._parts[variable])

    @cached_property
    def _parts(self) -> list[dict]:
        parts = []
        for model in self.variables:
            of_model: dict = {component.prefix or MAIN: component for component in model.components}
            if model.main.level_variance:
                of_model[LEVEL] = model.main
            if model.mean.cell_means and model.places.variance:
                of_model[PlaceTerms.prefix] = model.places
            parts.append(of_model)
        return parts

    def pair_name(self, first: int, second: int, kind: str = "") -> str:
        """The name of the correlation of two variables in a part of one kind, or else in the sums of their fields."""
        first, second = sorted((first, second))
        return f"{self.names[first]}_{self.names[second]}_{kind}correlation"

    def correlations_of(self, kind: str) -> Correlations:
        """The correlations between the `members` of a kind."""
        members = self.members(kind)
        rows = ((self.pair_name(one, other, kind) for other in members[:at]) for at, one in enumerate(members))
        return Correlations(tuple(map(tuple, rows)))

    def correlation_matrix(self, kind: str) -> np.ndarray:
        """`(k, k)`: the correlations of one kind, with none for a variable that lacks it."""
        matrix = np.eye(len(self.variables))
        members = np.array(self.members(kind), int)
        matrix[np.ix_(members, members)] = self.correlations_of(kind).matrix(self.correlations)
        return matrix

    @cached_property
    def coupled_fields(self) -> list[CoupledFields]:
        """The fields of each kind that any variable has, the main ones first."""
        coupled = []
        for kind in FIELD_KINDS:
            if members := self.members(kind):
                models = [self.variables[variable] for variable in members]
                coupled.append(
                    CoupledFields(
                        variables=members,
                        fields=tuple(self._parts[variable][kind] for variable in members),
                        geometry=tuple((model.anisotropy, model.transport, model.barrier) for model in models),
                        factor=self._factor(kind, members),
                        level_factor=self._factor(LEVEL, members),
                    )
                )
        return coupled

    def _factor(self, kind: str, variables: Sequence[int]) -> tuple[tuple[float, ...], ...]:
        factor = np.linalg.cholesky(self.correlation_matrix(kind)[np.ix_(variables, variables)])
        return tuple(map(tuple, factor.tolist()))

    @property
    def places(self) -> PlaceTerms:
        """The places' own terms of the first variable that has any. The others' have the same `shape`."""
        return next((model.places for model in self.variables if model.mean.cell_means), self.variables[0].places)

    @property
    def correlation_parameters(self) -> dict[str, float]:
        """The correlations of each pair of variables in each kind of part that both have."""
        names = (name for kind in KINDS for row in self.correlations_of(kind).entries for name in row)
        return {name: self.correlations.get(name, 0.0) for name in names}

    @property
    def overall_correlations(self) -> dict[str, float]:
        """The correlation of each pair of variables at one time and place, in the sums of all their fields."""
        covariance = np.zeros((len(self.variables), len(self.variables)))
        for coupled in self.coupled_fields:
            covariance[np.ix_(coupled.variables, coupled.variables)] += np.sum(
                coupled.covariances_after(_LONG_RUN), axis=(0, 1)
            )
        sd = np.sqrt(covariance.diagonal())
        pairs = itertools.combinations(range(len(sd)), 2)
        return {self.pair_name(one, other): float(covariance[one, other] / sd[one] / sd[other]) for one, other in pairs}

    def correlations_by_part(self) -> dict[str, dict[str, float]]:
        """What the table shows: the overall correlations, and those of each part unless there is just one field."""
        by_part = {"all fields": self.overall_correlations}
        for kind in KINDS:
            members = sorted(self.members(kind))
            is_all = kind == MAIN and self.field_count == len(self.variables) and not self.members(LEVEL)
            if len(members) > 1 and not is_all and kind != DriftField.prefix:
                names = [self.pair_name(one, other, kind) for one, other in itertools.combinations(members, 2)]
                label = "whole level" if kind == LEVEL else self._parts[members[0]][kind].label
                by_part[label] = {name: self.correlations.get(name, 0.0) for name in names}
        return by_part

    @property
    def parameters(self) -> dict[str, float]:
        """The values of all parameters, by their full names."""
        return self.with_prefixes([model.parameters for model in self.variables]) | self.correlation_parameters

    @property
    def estimands(self) -> dict[str, float]:
        """The parameters, and what the table shows that follows from them."""
        of_variables = self.with_prefixes([model.estimands for model in self.variables])
        return of_variables | self.correlation_parameters | self.overall_correlations

    def with_prefixes(self, of_variables: Sequence[Mapping[str, T]]) -> dict[str, T]:
        """Something of each variable by name, as one mapping by full name."""
        named = zip(self.prefixes, of_variables, strict=True)
        return {prefix + name: value for prefix, values in named for name, value in values.items()}

    def with_parameters(self, values: Mapping[str, float]) -> "JointModel":
        """A copy with these values, by full name."""
        others = dict(values)
        variables = []
        for prefix, model in zip(self.prefixes, self.variables, strict=True):
            now = model.parameters
            own = {name: others.pop(prefix + name) for name in now if prefix + name in others}
            changed = {name: value for name, value in own.items() if value != now[name]}
            variables.append(model.with_parameters(changed) if changed else model)
        return replace(self, variables=tuple(variables), correlations={**self.correlations, **others})

    def with_variables(self, variables: list[Model]) -> "JointModel":
        """A copy with other models of the variables."""
        return replace(self, variables=tuple(variables))

    # What follows is what the composite likelihood asks of a model. `Model` has the same for one variable.

    def in_steady_state(self, steps: int) -> "JointModel":
        """The model whose main fields start in their steady states, for a record of so many steps."""
        return self.with_variables([model.in_steady_state(steps) for model in self.variables])

    @property
    def family(self) -> Family:
        """The variables are fitted together on their own scales, where their sites count as Gaussian data."""
        return Transform()

    @property
    def noise_variances(self) -> np.ndarray:
        """Those of each variable's instruments in turn."""
        return np.concatenate([model.noise_variances for model in self.variables])

    def covariance_terms(self, pairs: ValuePairs) -> list[Tensor]:
        """The `(G, P)` covariances of each kind of field, and of the places' terms if the pairs ask; all cached."""
        terms = [pairs.cached(each, functools.partial(each.covariance, pairs)) for each in self.coupled_fields]
        if pairs.own_waves is not None and any(model.mean.cell_means for model in self.variables):
            sd = np.sqrt([model.places.variance * model.mean.cell_means for model in self.variables])
            of_constants = self.correlation_matrix(PlaceTerms.prefix) * sd * sd[:, None]
            key = (self.places.shape, of_constants.tobytes())
            terms.append(pairs.cached(key, functools.partial(self._covariance_of_places, pairs, of_constants)))
        return terms

    def _covariance_of_places(self, pairs: ValuePairs, of_constants: np.ndarray) -> Tensor:
        """The pairs' `own_waves` have their variances already, and no two variables share one."""
        at_one_place = pairs.wave_products() + pairs.between_variables(of_constants, range(len(of_constants)))
        return at_one_place.mul_(self.places.correlation(pairs))

    def covariance(self, pairs: ValuePairs) -> Tensor:
        """The `(G, m, m)` covariance without noise."""
        return to_matrices(functools.reduce(torch.add, self.covariance_terms(pairs)))
