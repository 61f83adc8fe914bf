"""The mean of a large record. Its sketch gives the terms that all places share, and overlapping parts each place's own.

The maps are settled once, with their errors, so that all tiles agree on them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.data.seeds import Task, task_seed
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.means.place_maps import MOST_ITERATED_DRAWS
from torchffbs.gapfill.means.regressors import of_all_variables
from torchffbs.gapfill.model.learned_mean import LearnedMean
from torchffbs.gapfill.model.mean import MeanErrors, MeanTable, MeanTerms
from torchffbs.gapfill.model.transport import Transport
from torchffbs.gapfill.tiles import reading
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel, read_parts
from torchffbs.gapfill.tiles.tiling import tiles_of, total_weights

_MARGIN = 8  # spacings, over which neighbouring parts fade into each other
_LEAST_SIDE = 32  # cells of a core, so that the margins are not most of the work
_RUN = 12  # steps that are read together, if a part cannot hold all


class PlaceArrays(NamedTuple):
    """One variable's maps at `n` places, and their errors. The places lie along the second axis.

    Attributes:
        estimate: `(K, n, 1)`.
        following: `(K, n, r + s)`: the errors that follow from each root, and each draw, of the shared terms' error.
        own: `(K, n, q + s)`: the roots and the draws of their own error.
        kriging_variance: `(1, n)`: as in `MeanErrors`.
    """

    estimate: np.ndarray
    following: np.ndarray
    own: np.ndarray
    kriging_variance: np.ndarray

    @classmethod
    def zeros(cls, shared: MeanTable, places: int, own_roots: int) -> "PlaceArrays":
        """Arrays for so many places, beside these shared terms, with so many roots of their own error."""
        assert shared.errors is not None
        shape = (shared.basis.of_places.shape[1], places)
        samples = shared.errors.draws.size
        return cls(
            estimate=np.zeros((*shape, 1)),
            following=np.zeros((*shape, shared.errors.roots.size + samples), np.float32),
            own=np.zeros((*shape, own_roots + samples), np.float32),
            kriging_variance=np.zeros((1, places)),
        )

    def own_roots(self, samples: int) -> np.ndarray:
        """The `(K, n, q)` roots among `own`."""
        return self.own[..., : self.own.shape[2] - samples]

    def beside(self, shared: MeanTable) -> MeanTable:
        """The whole mean."""
        assert shared.errors is not None
        roots, _, draws = shared.errors
        own_roots = self.own_roots(draws.size)
        of_maps = shared.basis.zeros(0, own_roots.shape[2])._replace(maps=own_roots)
        errors = MeanErrors(
            roots=MeanTerms.joined([roots._replace(maps=self.following[..., : roots.size]), of_maps]),
            kriging_variance=self.kriging_variance[0],
            draws=draws._replace(maps=self.following[..., roots.size :] + self.own[..., own_roots.shape[2] :]),
        )
        return MeanTable(shared.basis, shared.estimate._replace(maps=self.estimate), errors)


def shared_terms(of_sketch: Sequence[MeanTable]) -> list[MeanTable]:
    """The terms of each variable's mean in a sketch that all places share, with their errors, and at no places."""
    tables = [table.part(slice(None), slice(0)) for table in of_sketch]
    errors = [table.errors for table in tables if table.errors]
    roots = of_all_variables([each.roots for each in errors])
    with_shared_terms = np.flatnonzero(roots.coefficients.any(axis=0) | roots.level.any(axis=0))
    errors = [each._replace(roots=each.roots.some(with_shared_terms)) for each in errors]
    return [replace(table, errors=each) for table, each in zip(tables, errors, strict=True)]


class _PartTask(NamedTuple):
    """Each variable's `shared` terms at a part's steps and what was `learned` of it earlier; and a `seed` for draws."""

    shared: list[MeanTable]
    learned: list[LearnedMean | None]
    seed: int


def find_place_terms(
    record: LargeRecord,
    method: PartModel,
    shared: Sequence[MeanTable],
    *,
    learned: Sequence[LearnedMean | None],
    spacing: float,
) -> list[PlaceArrays]:
    """Each place's own terms for each variable, blended from overlapping parts."""
    recorded = record.outline.results.arrangement.timeline.num_steps
    n = record.outline.shape[1]
    has_maps = any(table.basis.of_places.size for table in shared)
    blended = [PlaceArrays.zeros(table, n, own_roots=MOST_ITERATED_DRAWS * has_maps) for table in shared]
    if not has_maps:
        return blended

    block_size = reading.BLOCK_SIZE // len(shared)
    side = max(_LEAST_SIDE, math.isqrt(block_size // recorded) - 2 * _MARGIN)
    tiles = tiles_of(record.domain, side=side, margin=_MARGIN * spacing, outskirts=1.0)
    steps = _some_steps(recorded, most=2 * block_size // max(len(tile.indices) for tile in tiles))
    at_steps = [table.part(steps, slice(0)) for table in shared]

    def submit(number: int, columns: np.ndarray) -> object:
        locations = record.domain.locations[columns]
        near = [each and replace(each, places=each.places.near(locations)) for each in learned]
        task = _PartTask(at_steps, near, seed=task_seed(method.reader.seed, Task.PLACE_TERMS, number))
        return record.workers.submit(_of_parts, record.parts(steps, columns), method, task)

    total = total_weights(tiles, n)
    futures = (submit(number, tile.indices) for number, tile in enumerate(tiles))
    for tile, of_parts in zip(tiles, record.workers.in_order(futures), strict=True):
        weights = tile.weights / total[tile.indices]
        for sums, of_part in zip(blended, of_parts, strict=True):
            sums.estimate[:, tile.indices] += weights[:, None] * of_part.estimate
            sums.following[:, tile.indices] += weights[:, None] * of_part.following
            sums.own[:, tile.indices] += np.sqrt(weights[:, None]) * of_part.own  # the parts' draws are independent
            sums.kriging_variance[:, tile.indices] += weights * of_part.kriging_variance
    return blended


def _some_steps(recorded: int, most: int) -> np.ndarray:
    """All steps, or about `most` in random runs. Evenly spaced runs might all fall in one season, or at one hour."""
    steps = np.arange(recorded)
    if recorded <= most:
        return steps
    runs = np.random.default_rng(0).choice(math.ceil(recorded / _RUN), max(1, most // _RUN), replace=False)
    return steps[np.isin(steps // _RUN, runs)]


@torch.no_grad()
def _of_parts(parts: list[Part], method: PartModel, task: _PartTask) -> list[PlaceArrays]:
    records = read_parts(parts, method.reader)
    still = [replace(model, transport=Transport()) for model in method.model.variables]  # a part has no lattice
    model = method.model.with_variables(still)
    _, posterior = prepare(records, model, learned=task.learned, shared=task.shared, usual_errors=method.usual_errors)

    shared_errors = [table.errors for table in task.shared if table.errors]
    stacks = []
    for table, errors in zip(task.shared, shared_errors, strict=True):
        stack = MeanTerms.joined([errors.roots, errors.draws])
        stacks.append(stack._replace(maps=table.basis.zeros(len(parts[0].columns), stack.size).maps))
    following = posterior.maps_that_follow(stacks)
    own_errors = posterior.own_errors(ErrorRequest(MOST_ITERATED_DRAWS, shared_errors[0].draws.size, task.seed))
    return [
        PlaceArrays(
            estimate=table.estimate.maps,
            following=of_shared.astype(np.float32),
            own=np.concatenate([own.roots.maps, own.draws.maps], axis=2, dtype=np.float32),
            kriging_variance=own.kriging_variance[None],
        )
        for table, of_shared, (own, _) in zip(posterior.tables, following, own_errors, strict=True)
    ]
