"""How far in space and in time data bear on the posterior, which is how far tiles and windows must overlap."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.subsets import fullest_run
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.transport import Transport
from torchffbs.gapfill.model.working_data import WorkingData

_SCREEN = 6  # spacings of values, which hide what lies behind them
_RANGES = 3  # lengthscales, beyond which values say next to nothing
_LOSS = 0.05  # in posterior sds: what leaving out the steps beyond the reach may change
# The exact smoothing that measures this is dense, so it takes a few small parts.
_PROBES = 24
_PLACES_A_PROBE = 5
_PROBED_STEPS = 200


class Reach(NamedTuple):
    """The distance, and the number of steps, within which data matter."""

    distance: float
    steps: int


def reach_of(model: Model, sample: WorkingData, *, spacing: float, gap: float) -> Reach:
    """The reach for a record like this sample, whose places lie `spacing` apart, and whose gaps are `gap` deep."""
    components = model.components
    steps = 0
    if any(component.persistence for component in components):
        steps = 1 + _steps_to_forget(model, sample)  # the first step outside a window's core has weight
    longest_range = _RANGES * max(component.lengthscale for component in components) * model.anisotropy.aspect**0.5
    behind_the_gaps = gap + _SCREEN * spacing
    return Reach(min(behind_the_gaps, longest_range) + model.transport.distance_in(steps), steps)


def _steps_to_forget(model: Model, sample: WorkingData) -> int:
    """How many later steps bear on a step, by exact smoothing of a few places and their neighbours, with their gaps.

    Data that are left out change the mean by just the variance that they would have explained.
    """
    domain = sample.record.domain
    pooled = sample.pooled(model)
    seen = np.isfinite(pooled.noise)
    steps = np.arange(len(seen))[fullest_run(seen.sum(axis=1), min(len(seen), _PROBED_STEPS))]
    cells = np.flatnonzero(seen.any(axis=0))
    cells = cells[:: math.ceil(len(cells) / _PROBES)]
    ranks = list(range(1, 1 + min(seen.shape[1], _PLACES_A_PROBE)))
    _, neighbourhoods = domain.tree.query(domain.locations[cells], k=ranks)

    still = replace(model, transport=Transport())  # a flow brings other places' values, which are as good
    explained_by_lag = np.zeros(len(steps) + 1)
    for places in neighbourhoods:
        explained_by_lag += _explained_by_lag(still, domain, pooled.noise, steps, places) / len(steps) / len(cells)
    explained_beyond = explained_by_lag[::-1].cumsum()[::-1][1:]
    return int(np.argmax(explained_beyond <= _LOSS**2))


def _explained_by_lag(
    model: Model, domain: Domain, noise: np.ndarray, steps: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """What the values at each later lag explain of the first place's field, over its posterior variance.

    It is summed over the steps. Values that come no later than a step count as lag 0. The `(T, n)` `noise` is infinite
    in the gaps.
    """
    rows, columns = np.nonzero(np.isfinite(noise[steps][:, places]))
    where = (steps[rows], places[columns])
    count = len(rows)

    # The values come first, in the order of time, and then the field at the first place at every step.
    all_steps = np.append(steps[rows], steps)
    all_places = np.append(places[columns], np.full(len(steps), places[0]))
    covariance = model.covariance(ValuePairs.between(domain, all_steps[None], all_places[None]))[0]
    jitter = 1e-9 * float(covariance.max())

    root = torch.linalg.cholesky(covariance[:count, :count] + torch.from_numpy(noise[where] + jitter).diag())
    explained = torch.linalg.solve_triangular(root, covariance[:count, count:], upper=False).square().numpy()
    left = (covariance.diagonal()[count:].numpy() - explained.sum(axis=0)).clip(min=jitter)
    lags = (rows[:, None] - np.arange(len(steps))).clip(min=0)
    return np.bincount(lags.ravel(), weights=(explained / left).ravel(), minlength=len(steps) + 1)
