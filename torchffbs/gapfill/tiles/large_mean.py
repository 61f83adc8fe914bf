"""The mean of a large record. Its sketch gives the terms that all places share, and overlapping parts each place's own.

The maps are settled once, with their errors, so that all tiles agree on them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.data.seeds import Task, task_seed
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.means.place_maps import MOST_ITERATED_DRAWS
from torchffbs.gapfill.model.learned_mean import LearnedMean
from torchffbs.gapfill.model.mean import MeanErrors, MeanTable, MeanTerms
from torchffbs.gapfill.model.transport import Transport
from torchffbs.gapfill.tiles import reading
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel, read_part
from torchffbs.gapfill.tiles.tiling import tiles_of, total_weights

_MARGIN = 8  # spacings, over which neighbouring parts fade into each other
_LEAST_SIDE = 32  # cells of a core, so that the margins are not most of the work
_RUN = 12  # steps that are read together, if a part cannot hold all


class PlaceArrays(NamedTuple):
    """The maps of `n` places, and their errors. The places lie along the second axis.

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
    def zeros(cls, shared: MeanTable, places: int) -> "PlaceArrays":
        """Arrays for so many places, beside these shared terms."""
        assert shared.errors is not None
        shape = (shared.basis.of_places.shape[1], places)
        samples = shared.errors.draws.size
        return cls(
            estimate=np.zeros((*shape, 1)),
            following=np.zeros((*shape, shared.errors.roots.size + samples), np.float32),
            own=np.zeros((*shape, (MOST_ITERATED_DRAWS if shape[0] else 0) + samples), np.float32),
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


def shared_terms(of_sketch: MeanTable) -> MeanTable:
    """The terms of a sketch's mean that all places share, with their errors, and at no places."""
    shared = of_sketch.part(slice(None), slice(0))
    assert shared.errors is not None
    roots = shared.errors.roots
    with_shared_terms = np.flatnonzero(roots.coefficients.any(axis=0) | roots.level.any(axis=0))
    return replace(shared, errors=shared.errors._replace(roots=roots.some(with_shared_terms)))


class _PartTask(NamedTuple):
    """The `shared` terms at a part's steps, the `seed` of its draws, and anything that was `learned` earlier."""

    shared: MeanTable
    seed: int
    learned: LearnedMean | None


def find_place_terms(
    record: LargeRecord, method: PartModel, shared: MeanTable, *, learned: LearnedMean | None, spacing: float
) -> PlaceArrays:
    """Each place's own terms, blended from overlapping parts."""
    outline = record.outline
    recorded = outline.results.arrangement.timeline.num_steps
    n = outline.shape[1]
    blended = PlaceArrays.zeros(shared, n)
    if not len(blended.estimate):
        return blended

    side = max(_LEAST_SIDE, math.isqrt(reading.BLOCK_SIZE // recorded) - 2 * _MARGIN)
    tiles = tiles_of(record.domain, side=side, margin=_MARGIN * spacing, outskirts=1.0)
    steps = _some_steps(recorded, most=2 * reading.BLOCK_SIZE // max(len(tile.indices) for tile in tiles))
    at_steps = shared.part(steps, slice(0))

    def submit(number: int, columns: np.ndarray) -> object:
        seed = task_seed(method.reader.seed, Task.PLACE_TERMS, number)
        near = learned and replace(learned, places=learned.places.near(record.domain.locations[columns]))
        return record.workers.submit(_of_part, outline.part(steps, columns), method, _PartTask(at_steps, seed, near))

    total = total_weights(tiles, n)
    futures = (submit(number, tile.indices) for number, tile in enumerate(tiles))
    for tile, of_part in zip(tiles, record.workers.in_order(futures), strict=True):
        weights = tile.weights / total[tile.indices]
        blended.estimate[:, tile.indices] += weights[:, None] * of_part.estimate
        blended.following[:, tile.indices] += weights[:, None] * of_part.following
        blended.own[:, tile.indices] += np.sqrt(weights[:, None]) * of_part.own  # the parts' draws are independent
        blended.kriging_variance[:, tile.indices] += weights * of_part.kriging_variance
    return blended


def _some_steps(recorded: int, most: int) -> np.ndarray:
    """All steps, or about `most` in random runs. Evenly spaced runs might all fall in one season, or at one hour."""
    steps = np.arange(recorded)
    if recorded <= most:
        return steps
    runs = np.random.default_rng(0).choice(math.ceil(recorded / _RUN), max(1, most // _RUN), replace=False)
    return steps[np.isin(steps // _RUN, runs)]


@torch.no_grad()
def _of_part(part: Part, method: PartModel, task: _PartTask) -> PlaceArrays:
    shared = task.shared
    assert shared.errors is not None
    record = read_part(part, method.reader)
    model = replace(method.model, transport=Transport())  # a part has no lattice
    _, posterior = prepare(record, model, learned=task.learned, shared=shared, usual_error=method.usual_error)

    of_shared = MeanTerms.joined([shared.errors.roots, shared.errors.draws])
    no_maps = shared.basis.zeros(len(part.columns), of_shared.size).maps
    own = posterior.own_errors(ErrorRequest(MOST_ITERATED_DRAWS, shared.errors.draws.size, task.seed)).errors
    return PlaceArrays(
        estimate=posterior.table.estimate.maps,
        following=posterior.maps_that_follow(of_shared._replace(maps=no_maps)).astype(np.float32),
        own=np.concatenate([own.roots.maps, own.draws.maps], axis=2, dtype=np.float32),
        kriging_variance=own.kriging_variance[None],
    )
