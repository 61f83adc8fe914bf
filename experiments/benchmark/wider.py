"""The exact mean with several fields or a general observation, beside that of a plain model."""

import math
from functools import partial

import scipy.sparse
import torch
from torch import Tensor

from torchffbs import Coregional, Hierarchy, Matern, StateSpaceModel, hvs, simulate
from torchffbs.experiments.benchmark.exact import clouded_grid
from torchffbs.experiments.benchmark.setting import Figure, median_ratio
from torchffbs.experiments.config import Config

_FOOTPRINT = 4  # cells along a side
_MOST_ITERATIONS = 60


def _cases(plain: StateSpaceModel, gaps: Tensor, side: int) -> dict[str, tuple[StateSpaceModel, Tensor]]:
    """Each model, with the values that are hidden."""
    assert isinstance(plain.evolution, Tensor)
    moves = plain.evolution.coalesce()
    transport = scipy.sparse.coo_array((moves.values().numpy(), moves.indices().numpy()), moves.shape)
    each = scipy.sparse.eye_array(side**2)
    coupled = Coregional([[1.0, 0.6], [0.6, 1.0]], Matern(1.0, 30.0))
    fast, slow = Coregional([[1, 0], [0, 0]], Matern(0.3, 6.0)), Coregional([[0, 0], [0, 1]], Matern(1.0, 50.0, 1.5))
    strips = scipy.sparse.kron(scipy.sparse.eye_array(side // _FOOTPRINT), [[1 / _FOOTPRINT] * _FOOTPRINT])
    return {
        "two coupled fields": (
            plain.replace(
                fields=2,
                evolution=scipy.sparse.block_array([[transport, 0.1 * each], [-0.1 * each, transport]]),
                initial_covariance=coupled,
                innovation_covariance=0.2 * coupled,
            ),
            torch.cat([gaps, gaps.roll(1, 0)], 1),
        ),
        "the sum of a fast and a slow field": (
            plain.replace(
                fields=2,
                evolution=scipy.sparse.block_diag([0.1 * each, transport]),
                initial_covariance=fast + slow,
                innovation_covariance=0.99 * fast + 0.2 * slow,
                observation=scipy.sparse.hstack([each, each]),
            ),
            gaps,
        ),
        f"{_FOOTPRINT} x {_FOOTPRINT} footprints beside points": (
            plain.replace(observation=scipy.sparse.vstack([each, scipy.sparse.kron(strips, strips)])),
            torch.nn.functional.pad(gaps, (0, (side // _FOOTPRINT) ** 2)),
        ),
    }


def wider_models(config: Config) -> list[Figure]:
    """The iterations of each, and its time over the plain model's."""
    side = _FOOTPRINT * math.ceil(config.benchmark.medium * 128 / 300 / _FOOTPRINT)
    plain, y = clouded_grid(config, side, 0.5)
    solve = partial(hvs, hierarchy=Hierarchy.build(plain.locations, 50), tolerance=1e-4)
    figures: list[Figure] = []
    for name, (model, gaps) in _cases(plain, y.isnan().cpu(), side).items():
        data = simulate(model, len(y), generator=torch.Generator().manual_seed(config.seed)).y
        data = data.masked_fill(gaps, math.nan).to(y)
        ratio = median_ratio(partial(solve, model, data), partial(solve, plain, y), y.device, 3)
        figures += [
            Figure(f"Iterations, {side} x {side}, {name}", solve(model, data).iterations, "", _MOST_ITERATIONS),
            Figure("  time over a plain model's", ratio, "times", None if figures else 10),
        ]
    return figures
