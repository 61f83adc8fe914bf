"""The gap filler's model: on the family's scale, a value is a mean, plus a sum of fields, plus noise."""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.anisotropy import Anisotropy
from torchffbs.gapfill.model.calibration import Calibration
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.components import FURTHER_FIELDS, FurtherField, MainField
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.mean_form import MeanForm, PlaceTerms
from torchffbs.gapfill.model.own_variances import OwnScales, OwnVarianceSpreads
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter
from torchffbs.gapfill.model.transport import Transport
from torchffbs.models.coregional import Coregional
from torchffbs.models.kernels import Kernel
from torchffbs.models.state_space import StateSpaceModel


@dataclass(frozen=True)
class Noise(ModelPart):
    """The error of a measurement.

    Attributes:
        noise_variance: Of a value of precision one, on the model's scale. Counts have none.
        outlier_limit: A value that is missed by so many times the usual error is left out. With 0, none is.
    """

    label = "noise"

    noise_variance: float = parameter(0.0, Units.VARIANCE)
    outlier_limit: float = parameter(0.0, Units.USUAL_ERRORS)


@dataclass(frozen=True)
class Model:
    """A value for every parameter, held by the part that it belongs to. It holds no data.

    Attributes:
        family: The transform of the measurements, or the distribution of the counts.
        main: The field that is always there.
        further: One of each further field, present or not.
        anisotropy: The direction in which all fields reach farthest.
        transport: What moves all fields.
        noise: The error of a measurement.
        mean: Which terms the mean has. Their values are found from each record that is filled.
        places: How the places' own terms vary, if the mean has any.
        own: How far the stations' own variances differ.
        calibration: How the validation widens or narrows the intervals.
    """

    family: Family
    main: MainField = field(default_factory=MainField)
    further: tuple[FurtherField, ...] = FURTHER_FIELDS
    anisotropy: Anisotropy = field(default_factory=Anisotropy)
    transport: Transport = field(default_factory=Transport)
    noise: Noise = field(default_factory=Noise)
    own: OwnVarianceSpreads = field(default_factory=OwnVarianceSpreads)
    calibration: Calibration = field(default_factory=Calibration)
    places: PlaceTerms = field(default_factory=PlaceTerms)
    mean: MeanForm = field(default_factory=MeanForm)

    @property
    def components(self) -> list[Component]:
        """The fields that are summed: the main one, and then the further ones that are present."""
        return [self.main, *(component for component in self.further if component.is_present)]

    @property
    def parts(self) -> list[ModelPart]:
        """Every part that has parameters, in the order of the attributes."""
        parts: list[ModelPart] = []
        for entry in fields(self):
            held = getattr(self, entry.name)
            parts += held if isinstance(held, tuple) else [held]
        return parts

    @property
    def parameters(self) -> dict[str, float]:
        """The values of all parameters, by their full names."""
        return {name: value for part in self.parts for name, value in part.parameters.items()}

    def with_parameters(self, values: Mapping[str, float]) -> "Model":
        """A copy with these values, by full name."""
        if unknown := values.keys() - self.parameters.keys():
            raise KeyError(f"No part of the model has the parameters {sorted(unknown)}.")
        changed: dict = {}
        for entry in fields(self):
            held = getattr(self, entry.name)
            if isinstance(held, tuple):
                changed[entry.name] = tuple(part.with_parameters(values) for part in held)
            else:
                changed[entry.name] = held.with_parameters(values)
        return replace(self, **changed)

    def covariance_terms(self, pairs: ValuePairs) -> list[Tensor]:
        """The `(G, P)` covariances of the fields, and of the places' terms if the pairs ask. They are cached."""
        moved = pairs.under(self.anisotropy, self.transport)
        terms = [moved.cached(each, functools.partial(each.covariance, moved)) for each in self.components]
        if self.mean.cell_means and pairs.own_waves is not None:
            terms.append(pairs.cached(self.places, functools.partial(self.places.covariance, pairs)))
        return terms

    def covariance(self, pairs: ValuePairs) -> Tensor:
        """The `(G, m, m)` covariance without noise."""
        return to_matrices(functools.reduce(torch.add, self.covariance_terms(pairs)))

    def state_space(
        self, domain: Domain, noise_variance: np.ndarray | float, elapsed: int = 0, *, with_level: bool = False
    ) -> StateSpaceModel:
        """The library's model of the departures from the mean, from when so many steps have `elapsed`.

        Its first field is the sum of all components, and the further components follow it. So each value observes a
        single state, which the solver is quickest at. `with_level` adds the mean's wandering level as a last field.
        """
        metric = self.anisotropy.metric(domain)
        terms = [component.state_space_terms(metric, elapsed) for component in self.components]
        if domain.own:
            terms = [term.times(OwnScales(domain.locations, domain.own.scale)) for term in terms]
        if with_level:
            terms.append(self.mean.level_terms(domain))
        loadings = np.eye(len(terms))  # the states are these rows times the components
        loadings[0] = 1
        of_components = np.array([term.persistence for term in terms])
        persistence = (loadings * of_components) @ np.linalg.inv(loadings)  # A diag(persistence) A^-1
        return StateSpaceModel(
            domain.locations,
            evolution=_evolution(persistence, self.transport, domain),
            initial_covariance=_between_states([term.initial_covariance for term in terms], loadings),
            innovation_covariance=_between_states([term.innovation_covariance for term in terms], loadings),
            noise_variance=noise_variance,
            fields=len(terms),
        )


def _between_states(kernels: Sequence[Kernel], loadings: np.ndarray) -> Kernel | Coregional:
    """The covariance of states that are `loadings` times independent components with these kernels."""
    if len(kernels) == 1:
        return kernels[0]
    terms = [Coregional(np.outer(column, column), kernel) for column, kernel in zip(loadings.T, kernels, strict=True)]
    return functools.reduce(operator.add, terms)


def _evolution(persistence: np.ndarray, transport: Transport, domain: Domain) -> float | Tensor:
    """The Kronecker product of the `(fields, fields)` persistence between the states and the transport."""
    n = len(domain.locations)
    if transport.moves:
        matrix = transport.matrix(domain).coalesce()
        indices = matrix.indices()
        values = matrix.values()
    elif len(persistence) == 1:
        return float(persistence[0, 0])
    else:
        indices = torch.arange(n).expand(2, n)
        values = torch.ones(n, dtype=torch.float64)
    blocks = np.argwhere(persistence) if persistence.any() else np.zeros((1, 2), int)
    size = n * len(persistence)
    return torch.sparse_coo_tensor(
        torch.cat([indices + n * torch.from_numpy(block)[:, None] for block in blocks], dim=1),
        torch.cat([values * persistence[row, column] for row, column in blocks]),
        (size, size),
        check_invariants=False,
    ).coalesce()
