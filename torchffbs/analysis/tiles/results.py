"""The results of a tiled job: its chunks, in a Zarr store or on the workers, and what was found."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.analysis.findings import NAMED_OUTLIERS, Findings, Outlier
from torchffbs.analysis.tiles.blending import Blended, blend
from torchffbs.analysis.tiles.job import TiledJob
from torchffbs.analysis.tiles.tiling import Span
from torchffbs.analysis.validation import Scored
from torchffbs.files.output.overview import Overview
from torchffbs.files.output.store import Chunk, Store, chunks_of, kinds_of_results

_LEAST_SIDE, _LEAST_LENGTH = 32, 8  # of a chunk: smaller ones would cost more to find than to read
_NARROW = 0.3  # sds of rms disagreement, from which the user is told


class _Owners:
    """Tells which spans give weight to any of some steps or columns."""

    def __init__(self, spans: list[Span], size: int) -> None:
        self._core = np.zeros(size, np.int32)
        for number, span in enumerate(spans):
            self._core[span.indices[span.weights == 1]] = number
        self._spans, self._reaching = spans, defaultdict(list)
        for number, span in enumerate(spans):
            for core in np.unique(self._core[span.kept.indices]).tolist():
                self._reaching[core].append(number)

    def __call__(self, indices: np.ndarray) -> list[int]:
        near = sorted({number for core in np.unique(self._core[indices]).tolist() for number in self._reaching[core]})
        return [number for number in near if np.isin(indices, self._spans[number].kept.indices).any()]


class TiledResults(Findings):
    """Blends the pieces of a job, into a store at `path` or, without one, in the workers' memory.

    Attributes:
        tiling: The sizes, the work, and how far neighbours disagree.
        overview: The entries that `shown` has.
        shown: The arrays of an `Excerpt`, for the figure.
    """

    def __init__(self, job: TiledJob, path: Path | None) -> None:
        self._job, options, results = job, job.method.options, job.outline.results
        self.scale, self.validation, self.notes = job.method.fitted.scale, job.fit.validation, []
        job.report("blending and writing", "")
        self._chunks = chunks_of(results, max(job.plan.window, _LEAST_LENGTH), max(job.plan.tile, _LEAST_SIDE))
        store = Store.create(path, results, self._chunks.flat[0], options.samples, options.numbers) if path else None
        self.overview = Overview.of(job.outline, job.survey.by_step)
        worst = np.argsort(-job.outliers["errors"], kind="stable")[:NAMED_OUTLIERS]
        steps, columns = job.outliers["steps"][worst], job.outliers["columns"][worst]
        self._wanted = [(self.overview.steps, self.overview.columns), (np.unique(steps), np.unique(columns))]
        self._excerpts: list[dict[str, np.ndarray]] = [{} for _ in self._wanted]
        self._arrays: dict[int, Any] = {}
        blended = [self._absorbed(chunk) for chunk in job.workers.in_order(self._submitted(store))]

        self.shown = self._excerpts[0]
        where = tuple(map(np.searchsorted, self._wanted[1], (steps, columns)))
        self._describe(
            blended, list(map(Outlier, *(self._excerpts[1][name][where] for name in ("data", "mean")), steps, columns))
        )
        if store:
            store.finish(self.attributes)

    def _submitted(self, store: Store | None) -> Iterator[Any]:
        job, (steps, n) = self._job, self._job.outline.shape
        in_time, in_space, tiles = _Owners(job.windows, steps), _Owners(job.tiles, n), dict[int, list[int]]()
        for number, chunk in enumerate(self._chunks.flat):
            if len(columns := chunk.columns[chunk.columns >= 0]):
                if (place := number % self._chunks[:1].size) not in tiles:
                    tiles[place] = in_space(columns)
                pieces = [job.pieces[w * len(job.tiles) + t] for w in in_time(chunk.steps) for t in tiles[place]]
                wanted = [(a, b[np.isin(b, columns)]) for a, b in self._wanted]
                future = job.workers.submit(blend, chunk, pieces, job.method, wanted, store)
                if not store:
                    self._arrays[number] = job.workers.submit(_arrays_of, future)
                yield job.workers.submit(_without_arrays, future, self._arrays.get(number))

    def _absorbed(self, chunk: Blended) -> Blended:
        for (steps, columns), whole, excerpt in zip(self._wanted, self._excerpts, chunk.excerpts, strict=True):
            where = np.ix_(np.searchsorted(steps, excerpt.steps), np.searchsorted(columns, excerpt.columns))
            for name, array in excerpt.arrays.items():
                if name not in whole:
                    whole[name] = np.full((len(steps), len(columns)), np.nan)
                whole[name][where] = array
        return chunk._replace(excerpts=[])

    def _describe(self, blended: list[Blended], worst: list[Outlier]) -> None:
        job, plan, results = self._job, self._job.plan, self._job.outline.results
        noise = np.average([own["noise"] for own in job.reports], weights=[own["values"] for own in job.reports])
        self._describe_model(job.method.fitted.parameters, job.fit.sketch, float(noise), len(job.outliers["steps"]))
        self._name_outliers(results, worst)
        self.solver = dict(_largest([own["effort"] for own in job.reports]))
        if scores := [chunk.holdout for chunk in blended if chunk.holdout]:
            self.holdout = Scored(_pooled(scores), *np.zeros((3, 0)))
        counts, squares, largest = zip(*(chunk.disagreement for chunk in blended), strict=True)
        self.tiling = {
            "tiles": len(job.tiles),
            "windows": len(job.windows),
            "tile": plan.tile,
            "window": plan.window,
            "tile_margin": plan.margin,
            "window_margin": plan.step_margin,
            "work": job.work,
            "largest_disagreement": max(largest),
            "rms_disagreement": math.sqrt(sum(squares) / max(1, sum(counts))),
        }
        if self.tiling["rms_disagreement"] > _NARROW:
            self.notes.append(
                "Neighbours disagree much where they overlap; a larger tile= or window= leaves fewer edges."
            )
        method = {"width": max(own["method"]["width"] for own in job.reports)}
        method["sd_draws"] = min(own["method"]["sd_draws"] for own in job.reports)
        self._record_attributes(results, job.method.options, method | self.tiling, job.notes)

    def dataset(self) -> xr.Dataset:
        """The results as Dask arrays of the chunks that the workers hold."""
        import dask.array

        options, results = self._job.method.options, self._job.outline.results

        def block(number: int, chunk: Chunk, kind: str, lead: tuple[int, ...]) -> Any:
            shape = (*lead, len(chunk.steps), *chunk.columns.shape)
            if number not in self._arrays:
                return dask.array.full(shape, np.nan, dtype=options.numbers, chunks=-1)
            return dask.array.from_delayed(
                dask.delayed(operator.getitem)(self._arrays[number], kind), shape, options.numbers
            )

        variables: dict[str, xr.Variable] = {}
        for kind, lead in kinds_of_results(options.samples).items():
            blocks = np.fromiter((block(*each, kind, lead) for each in enumerate(self._chunks.flat)), object)
            variables |= results.on_input(kind, dask.array.block(blocks.reshape(self._chunks.shape).tolist()))
        return results.dataset(variables, self.attributes)


def _arrays_of(chunk: Blended) -> dict[str, np.ndarray]:
    return chunk.arrays


def _without_arrays(chunk: Blended, held: object) -> Blended:
    """What the caller needs of a chunk. It comes only once its arrays are `held`."""
    return chunk._replace(arrays={})


def _largest(each: list[dict[str, float]]) -> dict[str, float]:
    return {name: max(own[name] for own in each if name in own) for name in {name: 0 for own in each for name in own}}


def _pooled(scores: list[dict[str, float]]) -> dict[str, float]:
    """The scores of all values, from those of each chunk's."""
    counts = [own["values"] for own in scores]

    def mean(name: str, power: int = 1) -> float:
        return float(np.average([own[name] ** power for own in scores], weights=counts)) ** (1 / power)

    return {"values": sum(counts), "rmse": mean("rmse", 2), "crps": mean("crps"), "coverage_90": mean("coverage_90")}
