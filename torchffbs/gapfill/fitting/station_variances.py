"""Finding each station's own variances, by Fisher scoring on groups of near values.

A station has two: a factor on the fields, and a factor on its noise. Each is searched by its logarithm, under a normal
prior. So a station with few values stays like the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.data.domain import OwnVariances
from torchffbs.gapfill.fitting.grouping import near_groups
from torchffbs.gapfill.fitting.groups import NEAR_GROUP_SIZE, Groups, in_batches
from torchffbs.gapfill.fitting.subsets import later_halves
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.own_variances import OwnVarianceSpreads
from torchffbs.gapfill.model.working_data import WorkingData

_SCORING_STEPS = 6
_DAMPING = 0.7  # of a step, since all stations move at once
_LONGEST_STEPS = np.array([0.3, 1.0])  # in the logarithms of the scale and of the noise
_MOST_VALUES_A_STATION = 1000  # they give its variance to 5%
_FEWEST_VALUES_A_STATION = 20  # with fewer, no difference between stations could be seen
_WIDE_SPREADS = OwnVarianceSpreads(
    scale_spread=0.5, noise_spread=1.5
)  # the priors under which the spreads are measured


class _Slopes(NamedTuple):
    """The `(2, n, 2)` score and the `(2, n, 2, 2)` information of each half of the record, for each station."""

    score: np.ndarray
    information: np.ndarray


def with_own_variances(data: WorkingData, own: OwnVariances) -> WorkingData:
    """The data at stations with these variances. They must have had none."""
    record = replace(data.record, domain=replace(data.record.domain, own=own))
    return replace(data, record=record, evidence=data.evidence._replace(precision=data.evidence.precision / own.noise))


def own_variances(data: WorkingData, model: Model, earlier: np.ndarray | None = None) -> OwnVariances:
    """The likeliest variances of each station. The priors are centred on any `(2, n)` `earlier` ones."""
    centre = np.zeros((data.sites.value.shape[1], 2)) if earlier is None else np.log(earlier.T)
    logarithms, _ = _search(data, model, centre)
    return OwnVariances(*np.exp(logarithms.T.copy()))


def spreads_between_stations(data: WorkingData, model: Model, least_gain: float) -> OwnVarianceSpreads:
    """How far the stations' variances differ. Only what both halves of the record agree on counts.

    They do not differ, unless one half's estimates raise the other's log-likelihood by `least_gain` for each value.
    """
    counts = data.sites.is_used.sum(axis=0)
    if np.count_nonzero(counts) < 2 or np.median(counts[counts > 0]) < _FEWEST_VALUES_A_STATION:
        return OwnVarianceSpreads()
    wide = replace(model, own=_WIDE_SPREADS)
    logarithms, slopes = _search(data, wide, centre=np.zeros((len(counts), 2)))

    prior = np.diag(_prior_precision(data, wide))
    pull = slopes.score - logarithms @ prior / 2
    of_halves = logarithms + np.linalg.solve(slopes.information + prior / 2, pull[..., None])[..., 0]
    first, second = of_halves[:, counts > 0] - of_halves[:, counts > 0].mean(axis=1, keepdims=True)
    information = slopes.information.sum(axis=0)[counts > 0]
    shrunk = (first + second) / 2  # the estimates of the whole record, whose error is half the difference
    gain = (
        np.einsum("ni,nij,nj->", first, information, second) - np.einsum("ni,nij,nj->", shrunk, information, shrunk) / 2
    )
    if gain < max(least_gain * counts.clip(max=_MOST_VALUES_A_STATION).sum(), np.log(counts.sum())):
        return OwnVarianceSpreads()
    scale_spread, noise_spread = np.sqrt(np.mean(first * second, axis=0).clip(min=0)).tolist()
    return OwnVarianceSpreads(scale_spread, 0.0 if data.record.states_errors else noise_spread)


def _prior_precision(data: WorkingData, model: Model) -> np.ndarray:
    """`(2,)`. A spread of zero holds a factor at its centre, and so do errors that the input states."""
    noise_spread = 0.0 if data.record.states_errors else model.own.noise_spread
    return 1 / np.square([model.own.scale_spread, noise_spread]).clip(min=1e-18)


def _search(data: WorkingData, model: Model, centre: np.ndarray) -> tuple[np.ndarray, _Slopes]:
    """The `(n, 2)` logarithms, and the slopes there."""
    seen = data.sites.is_used
    index = near_groups(data.record.domain, data.record.by_step(seen), NEAR_GROUP_SIZE)
    most_groups = _MOST_VALUES_A_STATION * np.count_nonzero(seen.any(axis=0)) // NEAR_GROUP_SIZE
    index = index[np.sort(np.random.default_rng(0).permutation(len(index))[:most_groups])]

    prior = np.diag(_prior_precision(data, model))
    logarithms = centre
    for done in range(_SCORING_STEPS + 1):
        slopes = _slopes(with_own_variances(data, OwnVariances(*np.exp(logarithms.T.copy()))), model, index)
        if done < _SCORING_STEPS:
            pull = slopes.score.sum(axis=0) - (logarithms - centre) @ prior
            step = _DAMPING * np.linalg.solve(slopes.information.sum(axis=0) + prior, pull[..., None])[..., 0]
            logarithms = logarithms + step / np.abs(step / _LONGEST_STEPS).max(axis=1, keepdims=True).clip(min=1)
    return logarithms, slopes


def _slopes(data: WorkingData, model: Model, index: np.ndarray) -> _Slopes:
    n = data.sites.value.shape[1]
    is_late = later_halves(data.sites.is_used)
    sums = np.zeros((5, 2 * n))
    for groups in in_batches(data, index):
        entries = groups.entries(groups.is_used)
        half_and_place = is_late[entries] * n + entries[1]
        for total, terms in zip(sums, _terms_of_values(groups, model), strict=True):
            total += np.bincount(half_and_place, weights=terms[groups.is_used], minlength=2 * n)
    by_station = sums.T.reshape(2, n, 5)
    return _Slopes(score=by_station[..., :2], information=by_station[..., [[2, 3], [3, 4]]])


def _terms_of_values(groups: Groups, model: Model) -> list[np.ndarray]:
    """Each value's share of its station's two scores, and of the three entries of their information.

    With `K` the fields' covariance, `Q` the inverse of the whole and `a` the weighted residuals, the scale's score is
    `a K a - Q K` on the diagonal. That of the noise `N` is `N (a^2 - Q) / 2`.
    """
    fields = model.covariance(groups.pairs)
    solved = groups.solve(groups.covariance(model))
    inverse = to_matrices(solved.inverse)
    a = solved.weighted_residuals
    noise = groups.noise(model)
    places = torch.from_numpy(groups.where[1])
    is_same_station = (places[:, :, None] == places[:, None]) & torch.from_numpy(groups.is_used)[:, None]
    gain = inverse @ fields

    def within_station(terms: torch.Tensor) -> torch.Tensor:
        return (terms * is_same_station).sum(dim=2)

    terms = [
        a * (fields @ a[..., None])[..., 0] - gain.diagonal(dim1=1, dim2=2),
        noise * (a**2 - inverse.diagonal(dim1=1, dim2=2)) / 2,
        within_station(inverse * fields + gain * gain.mT),
        noise * within_station(inverse * gain),
        noise * within_station(inverse**2 * noise[:, None]) / 2,
    ]
    return [term.numpy() for term in terms]
