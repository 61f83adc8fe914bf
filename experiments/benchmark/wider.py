"""The exact mean with several fields or a general observation, beside that of a plain model."""

import math
from functools import partial
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from torchffbs import Coregional, Hierarchy, Matern, StateSpaceModel, hvs, simulate
from torchffbs.experiments.benchmark.exact import clouded_grid
from torchffbs.experiments.benchmark.setting import Measurement, median_ratio, seeded_generator
from torchffbs.experiments.config import Config

_FOOTPRINT = 4  # cells along a side
_MOST_ITERATIONS = 60  # the target of every case


class _Case(NamedTuple):
    """A wider model, with the `(T, m)` mask of its hidden values, and any target for its time over a plain one's."""

    name: str
    model: StateSpaceModel
    gaps: Tensor
    time_target: float | None = None


def wider_models(config: Config) -> list[Measurement]:
    """Measure the iterations of each wider model, and its time over the plain model's."""
    # 128 by default, and a whole number of footprints.
    side = _FOOTPRINT * math.ceil(config.benchmark.medium * 128 / 300 / _FOOTPRINT)
    plain, plain_y = clouded_grid(config, side, smoothness=0.5)
    gaps = plain_y.isnan().cpu()
    solve = partial(hvs, hierarchy=Hierarchy.build(plain.locations, width=50), tolerance=1e-4)
    cases = [_coupled_fields(plain, gaps), _fast_and_slow_fields(plain, gaps), _footprints(plain, gaps, side)]

    measurements = []
    for case in cases:
        y = simulate(case.model, len(plain_y), generator=seeded_generator(config)).y
        y = y.masked_fill(case.gaps, math.nan).to(plain_y)
        ratio = median_ratio(partial(solve, case.model, y), partial(solve, plain, plain_y), y.device, count=5)
        iterations = solve(case.model, y).iterations
        measurements += [
            Measurement(f"Iterations, {side} x {side}, {case.name}", iterations, "", target=_MOST_ITERATIONS),
            Measurement("  time over a plain model's", ratio, "times", target=case.time_target),
        ]
    return measurements


def _coupled_fields(plain: StateSpaceModel, gaps: Tensor) -> _Case:
    """Return two correlated fields that turn into each other, each seen under its own clouds."""
    transport = _transport(plain)
    identity = scipy.sparse.eye_array(gaps.shape[1])
    covariance = Coregional([[1.0, 0.6], [0.6, 1.0]], Matern(1.0, 30.0))
    model = plain.replace(
        fields=2,
        evolution=scipy.sparse.block_array([[transport, 0.1 * identity], [-0.1 * identity, transport]]),
        initial_covariance=covariance,
        innovation_covariance=0.2 * covariance,
    )
    gaps_of_both = torch.cat([gaps, gaps.roll(1, 0)], 1)
    return _Case("two coupled fields", model, gaps_of_both, time_target=10)


def _fast_and_slow_fields(plain: StateSpaceModel, gaps: Tensor) -> _Case:
    """Return a small, short-lived field and a large, drifting one, of which only the sum is seen."""
    identity = scipy.sparse.eye_array(gaps.shape[1])
    fast = Coregional([[1, 0], [0, 0]], Matern(0.3, 6.0))
    slow = Coregional([[0, 0], [0, 1]], Matern(1.0, 50.0, 1.5))
    model = plain.replace(
        fields=2,
        evolution=scipy.sparse.block_diag([0.1 * identity, _transport(plain)]),
        initial_covariance=fast + slow,
        innovation_covariance=0.99 * fast + 0.2 * slow,
        observation=scipy.sparse.hstack([identity, identity]),
    )
    return _Case("the sum of a fast and a slow field", model, gaps, time_target=3.5)


def _footprints(plain: StateSpaceModel, gaps: Tensor, side: int) -> _Case:
    """Return the plain field, seen at points under clouds, and as means over square footprints that have no gaps."""
    footprints_across = side // _FOOTPRINT
    weights = [[1 / _FOOTPRINT] * _FOOTPRINT]
    means_along_one_axis = scipy.sparse.kron(scipy.sparse.eye_array(footprints_across), weights)
    footprint_means = scipy.sparse.kron(means_along_one_axis, means_along_one_axis)
    points = scipy.sparse.eye_array(side**2)
    model = plain.replace(observation=scipy.sparse.vstack([points, footprint_means]))
    padded_gaps = torch.nn.functional.pad(gaps, (0, footprints_across**2))
    return _Case(f"{_FOOTPRINT} x {_FOOTPRINT} footprints beside points", model, padded_gaps)


def _transport(plain: StateSpaceModel) -> scipy.sparse.coo_array:
    """Return a model's sparse evolution in SciPy's form, from which block matrices can be built."""
    assert isinstance(plain.evolution, Tensor)
    evolution = plain.evolution.coalesce()
    return scipy.sparse.coo_array((evolution.values().numpy(), evolution.indices().numpy()), evolution.shape)
