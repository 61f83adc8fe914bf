"""The standard errors of a maximum of the composite likelihood, from Godambe's sandwich `H^-1 J H^-1`.

`H` is the expected information, summed over the groups, and `J` is the variance of the sum of their scores. The two
would be equal for independent groups, but ours share values and lie in one field. With `C` a group's covariance, a
score is `r' W r / 2` less its mean, where `W = C^-1 dC C^-1`. So the scores of two groups, whose values have the
cross-covariance `K`, have the covariance `trace(W_1 K W_2 K') / 2`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.fitting.composite import DIFFERENCE, AnyModel, CompositeLikelihood, Repeats
from torchffbs.gapfill.fitting.groups import Groups
from torchffbs.gapfill.model.free_parameters import FreeParameter

# So many groups, and so many pairs of them, stand for all. They give a standard error to about a tenth.
_SAMPLED_GROUPS = 150
_SAMPLED_PAIRS = 300
_MOST_NUMBERS = 4e7  # in the score matrices; a model of many variables takes fewer groups, each of which is larger
_FEWEST_GROUPS = 25
_PAIRS_AT_ONCE = 50  # whose products stay in the cache


class _GroupPairs(NamedTuple):
    """Pairs of different groups, by their numbers, and how many of all such pairs each stands for."""

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


def standard_errors(
    likelihood: CompositeLikelihood, model: AnyModel, free: Sequence[FreeParameter]
) -> dict[str, float]:
    """The standard error of each `free` parameter, and of those that follow from them, by name.

    They take the choice of terms as known, and the sites of values that are not exact as Gaussian data.
    """
    if not free:
        return {}
    space = likelihood.space(free)
    point, _, _ = space.encode(model)
    model = space.decode(point, model)
    neighbours = space.neighbours(point, model)
    covariance = _sandwich(likelihood, model, neighbours)

    # The delta method takes it from the scale that is searched to each parameter's own.
    errors = {}
    shifted_values = [neighbour.estimands for neighbour in neighbours]
    for name, value in model.estimands.items():
        gradient = np.array([shifted[name] - value for shifted in shifted_values]) / DIFFERENCE
        if gradient.any():
            errors[name] = float(np.sqrt(gradient @ covariance @ gradient))
    return errors


def _sandwich(likelihood: CompositeLikelihood, model: AnyModel, neighbours: list[AnyModel]) -> np.ndarray:
    """The covariance of the estimate's coordinates. `neighbours` are the models a small step along each axis."""
    affordable = _MOST_NUMBERS / (len(neighbours) * likelihood.groups.mean.shape[1] ** 2)
    groups = likelihood.groups.first(
        int(np.clip(affordable, _FEWEST_GROUPS, _SAMPLED_GROUPS))
    )  # which are as random as any
    covariance = groups.covariance(model)
    is_used = torch.from_numpy(groups.is_used)
    inverse = to_matrices(groups.solve(covariance).inverse) * (is_used[:, :, None] & is_used[:, None])

    score_matrices = covariance.new_empty(len(neighbours), *inverse.shape)
    information = np.zeros((len(neighbours), len(neighbours)))
    for axis, neighbour in enumerate(neighbours):
        derivative = to_matrices(groups.covariance(neighbour).sub_(covariance).div_(DIFFERENCE))
        torch.matmul(inverse @ derivative, inverse, out=score_matrices[axis])
        row = (score_matrices[: axis + 1].flatten(1) @ derivative.flatten()).numpy() / 2
        information[axis, : axis + 1] = information[: axis + 1, axis] = row
    sampled = len(groups.mean)
    count = len(likelihood.groups.mean)
    information *= count / sampled
    pairs_for_each_sampled = math.comb(count, 2) / max(1, math.comb(sampled, 2))
    score_variance = information + pairs_for_each_sampled * _between_groups(groups, model, score_matrices)

    # The prior and the repeats count as often as a value does, and so does their error.
    further = likelihood.prior_precision * np.eye(len(neighbours))
    freedom = likelihood.repeats.freedom
    further += Repeats(freedom, scatter=freedom * model.noise_variances).slope(model, neighbours).information
    bread = np.linalg.inv(information + further)
    return bread @ (score_variance + further * likelihood.uses / likelihood.count) @ bread


def _between_groups(groups: Groups, model: AnyModel, score_matrices: Tensor) -> np.ndarray:
    """The sum of the covariances of the scores of different groups, from a sample of the pairs."""
    total = np.zeros((len(score_matrices), len(score_matrices)))
    sample = _sample_pairs(groups)
    for start in range(0, len(sample.weight), _PAIRS_AT_ONCE):
        first, second, weight = (array[start : start + _PAIRS_AT_ONCE] for array in sample)
        cross = _cross_covariance(groups, model, first, second)
        left = score_matrices[:, first] @ (cross * torch.from_numpy(weight)[:, None, None])
        right = cross @ score_matrices[:, second]
        total += (left.flatten(1) @ right.flatten(1).T).numpy() / 2
    # A sample may give a direction a negative sum, which would claim more than independent groups could know.
    variances, directions = np.linalg.eigh(total + total.T)
    return directions * variances.clip(min=0) @ directions.T


def _sample_pairs(groups: Groups) -> _GroupPairs:
    """All pairs of groups if they are few. Else a sample that favours those which share values, and count most."""
    count = len(groups.mean)
    first, second = np.triu_indices(count, k=1)
    if len(first) <= _SAMPLED_PAIRS:
        return _GroupPairs(first, second, weight=np.ones(len(first)))

    group, _ = np.nonzero(groups.is_used)
    rows, columns = groups.entries(groups.is_used)
    _, value = np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)
    membership = scipy.sparse.csr_array((np.ones(len(group)), (group, value)), shape=(count, value.max() + 1))
    shared = (membership @ membership.T).toarray()[first, second]
    importance = shared + (shared.mean() or 1.0)
    probability = importance / importance.sum()
    chosen = np.random.default_rng(0).choice(len(first), _SAMPLED_PAIRS, p=probability)
    return _GroupPairs(first[chosen], second[chosen], weight=1 / (_SAMPLED_PAIRS * probability[chosen]))


def _cross_covariance(groups: Groups, model: AnyModel, first: np.ndarray, second: np.ndarray) -> Tensor:
    """`(pairs, m, m)`: the covariance between the sites of the `first` groups and those of the `second`."""

    def side_by_side(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array[first], array[second]], axis=1)

    rows, columns = map(side_by_side, groups.where)
    m = groups.mean.shape[1]
    of_fields = model.covariance(groups.pairs.regrouped(side_by_side))[:, :m, m:]

    is_same_value = (rows[:, :m, None] == rows[:, None, m:]) & (columns[:, :m, None] == columns[:, None, m:])
    own_variance = groups.noise(model).numpy() + groups.sites.variance
    own_variance = np.where(groups.is_used, own_variance, 0)
    return of_fields + torch.from_numpy(is_same_value * own_variance[first][:, :, None])
