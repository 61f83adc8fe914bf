"""The composite likelihood: the sum of the exact log-likelihoods of small groups of values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from torchffbs.blocks.triangles import diagonals, indices_of, pick, to_matrices
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.groups import Groups, SolvedGroups
from torchffbs.gapfill.model.free_parameters import DataSizes, FreeParameter
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import MeanTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.transforms import Transform
from torchffbs.gapfill.model.working_data import WorkingData

AnyModel = TypeVar("AnyModel", Model, JointModel)

DIFFERENCE = 1e-5  # the step of forward differences, on the scale that is searched
_STEERING_GROUPS = 150  # which give the information to a tenth or two
_PRIOR_SD = 3.0  # about the start, on the scale that is searched. It settles what a few values leave open.


class Repeats(NamedTuple):
    """Measurements at one time and place, which scatter about their mean by the noise alone.

    Attributes:
        freedom: For each of the model's `noise_variances`, the degrees of freedom of that scatter.
        scatter: Its sums of squares, on the model's scale.
    """

    freedom: np.ndarray
    scatter: np.ndarray

    @classmethod
    def among(cls, groups: Groups, record: Record, model: Model) -> "Repeats":
        """Those behind the exact values of one variable's groups."""
        count = len(model.noise_variances)
        if not isinstance(model.family, Transform):
            return cls(np.zeros(count), np.zeros(count))
        is_exact = groups.is_used & groups.evidence.is_exact
        exact = groups.entries(is_exact)
        scatter = record.scatter[exact] * model.family.slope(record.values[exact]) ** 2
        sums = (np.bincount(groups.instruments[is_exact], each, count) for each in (record.repeats[exact] - 1, scatter))
        return cls._make(sums)

    def log_likelihood(self, model: Model | JointModel) -> float:
        """What they add to the log-likelihood, less a constant."""
        shown = self.freedom > 0
        noise = model.noise_variances[shown]
        return -float(np.sum(self.freedom[shown] * np.log(noise) + self.scatter[shown] / noise)) / 2

    def slope(self, model: Model | JointModel, neighbours: Sequence[Model | JointModel]) -> "Slope":
        """What they add to the slope. `neighbours` are the models a small step along each axis."""
        shown = self.freedom > 0
        noise = model.noise_variances[shown]
        changes = np.log([neighbour.noise_variances[shown] / noise for neighbour in neighbours]) / DIFFERENCE
        scatter = self.scatter[shown] / noise
        return Slope(
            gradient=changes @ (scatter - self.freedom[shown]) / 2,
            information=changes * (scatter + self.freedom[shown]) @ changes.T / 4,
        )


@dataclass(frozen=True)
class SearchSpace:
    """The free parameters of a model as the coordinates of a point.

    Attributes:
        free: The parameters, in the order of their axes.
        sizes: What their limits are measured in.
        steady_over: If the main field starts in its steady state, the steps of the record; else `None`.
    """

    free: Sequence[FreeParameter]
    sizes: DataSizes
    steady_over: int | None

    @property
    def names(self) -> list[str]:
        """The parameter of each axis."""
        return [name for parameter in self.free for name in parameter.names]

    def encode(self, model: Model | JointModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point that stands for a model, and the lower and the upper limit of each axis."""
        values = model.parameters
        coordinates = [axis for parameter in self.free for axis in parameter.encode(values, self.sizes)]
        point, low, high = np.array(coordinates).reshape(-1, 3).T
        return point, low, high

    def decode(self, point: np.ndarray, others: AnyModel) -> AnyModel:
        """The model at a point. What is not free is as in `others`."""
        position = dict(zip(self.names, point.tolist(), strict=True))
        values: dict[str, float] = {}
        for parameter in self.free:
            values |= parameter.decode([position[name] for name in parameter.names], self.sizes)
        model = others.with_parameters(values)
        return model if self.steady_over is None else model.in_steady_state(self.steady_over)

    def neighbours(self, point: np.ndarray, others: AnyModel) -> list[AnyModel]:
        """The models a small step from a point along each axis."""
        return [self.decode(shifted, others) for shifted in point + DIFFERENCE * np.eye(len(point))]


class Slope(NamedTuple):
    """The gradient of a log-likelihood, and the information that stands in for minus its Hessian."""

    gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class CompositeLikelihood:
    """The composite likelihood of a record. A value may be in several groups.

    Attributes:
        groups: The values.
        repeats: What their repeated measurements say of the noise.
        uses: The number of values, summed over the groups.
        count: The number of different values.
        sizes: What the limits of a search are measured in.
        steady_over: If the main field starts in its steady state, the steps of the record; else `None`.
    """

    groups: Groups
    repeats: Repeats
    uses: int
    count: int
    sizes: DataSizes
    steady_over: int | None

    @classmethod
    def of(
        cls, data: WorkingData, model: Model, index: np.ndarray, shared: MeanTerms, *, is_steady: bool
    ) -> "CompositeLikelihood":
        """The likelihood of the groups `index`. The places' own terms count as random, as the fields do.

        Args:
            data: The values.
            model: Gives the family and the cycles.
            index: The groups.
            shared: Draws of the mean's other terms, of which each group has one taken off. The estimate of the mean
                takes a part of the fields with it, and its error puts just as much back.
            is_steady: Whether the initial variance follows from the innovations.
        """
        record = data.record
        groups = Groups.gather(data, index)
        used = groups.is_used
        variance = float(np.mean((groups.evidence.value - groups.mean)[used] ** 2)) or 1.0
        of_groups = shared.part(slice(None), slice(0)).some(np.arange(len(index)) % shared.size)
        groups = replace(
            groups,
            mean=data.mean.table.basis.shared_values(of_groups, record, groups.where),
            pairs=replace(groups.pairs, own_waves=model.mean.own_waves(record.clock)),
        )
        return cls(
            groups=groups,
            repeats=Repeats.among(groups, record, model),
            uses=int(used.sum()),
            count=len(np.unique(index[used])),
            sizes=DataSizes(record.domain, variance),
            steady_over=record.steps if is_steady else None,
        )

    def space(self, free: Sequence[FreeParameter]) -> SearchSpace:
        """The space in which these parameters are searched for."""
        return SearchSpace(free, self.sizes, self.steady_over)

    @property
    def prior_precision(self) -> float:
        """The precision of the prior on each axis. It counts as often as a value does."""
        return self.uses / self.count / _PRIOR_SD**2

    def worth(self, model: Model) -> float:
        """How many exact values the different values are worth. A zero count, or a dry hour, says far less than one."""
        groups = self.groups
        if not groups.is_inexact.any():
            return self.count
        variance = groups.cavity(groups.solve(groups.covariance(model))).variance
        return max(1.0, self.count * float(np.mean((variance / (variance + groups.sites.variance))[groups.is_used])))

    def value(self, model: Model | JointModel, solved: SolvedGroups) -> float:
        """The log-likelihood, scaled so that each value counts once."""
        total = self.groups.log_likelihood(solved, model.family) + self.repeats.log_likelihood(model)
        return total * self.count / self.uses

    def slope(self, space: SearchSpace, point: np.ndarray, model: AnyModel, solved: SolvedGroups) -> Slope:
        """The slope at the `model` of a `point`, from forward differences of the groups' covariance.

        With `C` that covariance, `a` the weighted residuals and `dC` a derivative, the gradient is the sum of the
        entries of `(a a' - C^-1) dC / 2`. The information is `(dC a)' C^-1 (dC a) / 2`: the average of the observed
        and the expected one. It only steers the search, so some of the groups stand for all.
        """
        groups = self.groups
        a = solved.weighted_residuals
        indices = indices_of(solved.inverse)
        weights = pick(a, indices.rows).mul_(pick(a, indices.columns)).sub_(solved.inverse)
        on_diagonal = diagonals(weights) / 2  # an entry below it also stands for one above
        weights.scatter_(1, indices.diagonal.expand_as(a), on_diagonal)

        some = slice(_STEERING_GROUPS)
        terms = model.covariance_terms(groups.pairs)
        heights = [torch.dot(weights.flatten(), term.flatten()) for term in terms]
        noise = groups.noise(model)
        gains = []
        products = []
        neighbours = space.neighbours(point, model)
        for neighbour in neighbours:
            of_noise = groups.noise(neighbour) - noise
            gain = (on_diagonal * of_noise).sum()
            product = (a * of_noise)[some, None]
            for after, before, height in zip(neighbour.covariance_terms(groups.pairs), terms, heights, strict=True):
                if after is not before:
                    gain += torch.dot(weights.flatten(), after.flatten()) - height
                    product += a[some, None] @ to_matrices(after[some] - before[some])
            gains.append(gain)
            products.append(product)
        gradient = torch.stack(gains).numpy() / DIFFERENCE
        a_dc = torch.cat(products, dim=1) / DIFFERENCE
        information = (a_dc @ to_matrices(solved.inverse[some]) @ a_dc.mT).mean(dim=0).numpy() * len(a) / 2

        of_repeats = self.repeats.slope(model, neighbours)
        return Slope(gradient + of_repeats.gradient, information + of_repeats.information)
