"""The state of the search for a model, which each stage of `selection.py` hands to the next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.fisher_scoring import Maximum, maximise
from torchffbs.gapfill.fitting.preparation import Prepared, prepare
from torchffbs.gapfill.model.free_parameters import FreeParameter
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import MeanTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData

WORTHWHILE = 0.003  # the gain of log-likelihood for each value below which a larger model is not worth its time
_FEW_PLACES = 1000  # on which terms of their own take little time
MEAN_DRAWS = 100  # which the groups share


@dataclass(frozen=True)
class Search:
    """The state of the search for a model of one family.

    Attributes:
        data: The working data, under a recent model.
        likelihood: Their composite likelihood.
        known: The parameters that must stay as they are.
        free: The parameters that are searched for.
        best: The best model so far.
    """

    data: WorkingData
    likelihood: CompositeLikelihood
    known: Mapping[str, float]
    free: Sequence[FreeParameter]
    best: Maximum[Model]

    @classmethod
    def of(
        cls,
        data: WorkingData,
        start: Model,
        index: np.ndarray,
        shared: MeanTerms,
        *,
        known: Mapping[str, float],
        free: Sequence[FreeParameter],
    ) -> "Search":
        """Maximise on the groups `index` of these data, less the `shared` terms of their mean."""
        likelihood = CompositeLikelihood.of(data, start, index, shared, is_steady="initial_variance" not in known)
        return cls(data, likelihood, known, free, best=maximise(likelihood, start, free))

    @property
    def least_gain_at_places(self) -> float:
        """What a term of the places' own must gain for each value. On few places, any real gain is worth its time."""
        return WORTHWHILE if len(self.data.record.domain.locations) > _FEW_PLACES else 0.0

    def going_on_from(self, model: Model) -> "Search":
        """The search with another model in the place of its best, to be refitted."""
        return replace(self, best=self.best._replace(model=model))

    def prepared(self, model: Model) -> Prepared:
        """The record, with the sites, the outliers and the mean that a model gives."""
        self.likelihood.groups.pairs.forget()
        return prepare([self.data.record], JointModel.of(model), starts=[self.data.warm_start()], rounds=2)

    def refitted(self, prepared: Prepared, index: np.ndarray, rng: np.random.Generator) -> "Search":
        """Maximise from the best model on the groups `index`, about draws of the mean."""
        (data,) = prepared.data
        (shared,) = prepared.posterior.shared_draws(MEAN_DRAWS, rng)
        return Search.of(data, self.best.model, index, shared, known=self.known, free=self.free)


class Selection(NamedTuple):
    """The chosen `model`, and the `search` that ended with it, if any parameter was searched for."""

    model: Model
    search: Search | None


def not_among(parameters: Sequence[FreeParameter], known: Mapping[str, float]) -> list[FreeParameter]:
    """Those of some parameters that have no value in `known`."""
    return [parameter for parameter in parameters if known.keys().isdisjoint(parameter.names)]


def price_of(parameters: int, values: float, least_gain: float) -> float:
    """What a larger model must gain of log-likelihood: Schwarz's price, or that of its time if that is more."""
    return max(parameters * math.log(values) / 2, least_gain * values)
