"""The search for the parameters of a joint model, on groups that hold values of all its variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.fisher_scoring import maximise
from torchffbs.gapfill.fitting.joint_groups import joint_likelihood
from torchffbs.gapfill.fitting.search import WORTHWHILE, price_of
from torchffbs.gapfill.model.components import DriftField
from torchffbs.gapfill.model.free_parameters import DataSizes, FreeParameter, OfVariable
from torchffbs.gapfill.model.joint_model import KINDS, JointModel
from torchffbs.gapfill.model.mean import MeanTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData


class JointForm(NamedTuple):
    """A `model`, and each variable's `own` parameters that may move. The correlations always may."""

    model: JointModel
    own: Sequence[Sequence[FreeParameter]] = ()


class JointMaximum(NamedTuple):
    """A `form` with its best model, and the composite `log_likelihood` of that."""

    form: JointForm
    log_likelihood: float


@dataclass(frozen=True)
class JointSearch:
    """The likelihoods that a joint model is judged by.

    Attributes:
        likelihood: That of groups which hold all variables. The search maximises it.
        own_likelihoods: For each variable, that of full-sized groups of its values alone.
        sizes: Those of each variable's data.
    """

    likelihood: CompositeLikelihood
    own_likelihoods: Sequence[CompositeLikelihood]
    sizes: Sequence[DataSizes]

    @classmethod
    def of(
        cls,
        data: Sequence[WorkingData],
        models: Sequence[Model],
        indices: Sequence[np.ndarray],
        means: Sequence[MeanTerms],
        own_indices: Sequence[np.ndarray] = (),
    ) -> "JointSearch":
        """The search on each variable's part of the groups, and on any groups of its own.

        The values are taken about some draws, in `means`, of the terms that a variable's places share.
        """
        is_steady = all(model == model.in_steady_state(data[0].record.steps) for model in models)
        of_one = partial(CompositeLikelihood.of, is_steady=is_steady)
        parts = dict(enumerate(map(of_one, data, models, indices, means)))
        alone = enumerate(map(of_one, data, models, own_indices, means))
        return cls(
            likelihood=joint_likelihood(parts, data, models),
            own_likelihoods=[joint_likelihood({variable: own}, data, models) for variable, own in alone],
            sizes=[part.sizes for part in parts.values()],
        )

    def own_log_likelihoods(self, model: JointModel) -> np.ndarray:
        """How well a model fits each variable's own groups."""
        values = []
        for likelihood in self.own_likelihoods:
            groups = likelihood.groups
            values.append(likelihood.value(model, groups.solve(groups.covariance(model))))
            groups.pairs.forget()
        return np.array(values)

    def free(self, form: JointForm) -> list[FreeParameter]:
        """The parameters of a form's search. Groups cannot see the stations' drifts, which stay uncorrelated."""
        correlations = [form.model.correlations_of(kind) for kind in KINDS if kind != DriftField.prefix]
        free: list[FreeParameter] = [each for each in correlations if each.names]
        for prefix, parameters, sizes in zip(form.model.prefixes, form.own, self.sizes, strict=False):
            free += [OfVariable(prefix, parameter, sizes) for parameter in parameters]
        return free

    def maximised(self, form: JointForm, needed: float = -np.inf) -> JointMaximum:
        """Search from a form's model, and give up if the log-likelihood that is `needed` is out of reach."""
        model, log_likelihood = maximise(self.likelihood, form.model, self.free(form), needed=needed)
        return JointMaximum(form._replace(model=model), log_likelihood)

    def further_parameters(self, form: JointForm, over: JointForm) -> int:
        """How many more parameters one form has than another."""
        mine, theirs = (self.likelihood.space(self.free(each)).names for each in (form, over))
        return len(mine) - len(theirs)

    def price(self, parameters: int) -> float:
        """What so many further parameters must gain."""
        return price_of(parameters, self.likelihood.count, WORTHWHILE)
