"""The mean and the outliers of a large record. They are settled once, so that all tiles agree on them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.analysis.domain import Domain
from torchffbs.analysis.latent import Latent
from torchffbs.analysis.mean import CellMeans
from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.record import Record
from torchffbs.analysis.scales import Scale
from torchffbs.analysis.settings import draws_for_sd
from torchffbs.analysis.tiles.survey import BLOCK, Reader, blocks_of, read
from torchffbs.analysis.tiles.tiling import tiles_of, total_weights
from torchffbs.analysis.tiles.waves import PIECES
from torchffbs.analysis.tiles.workers import Workers
from torchffbs.files.loading.outline import Outline, Part
from torchffbs.learning.moments import Moments

_MARGIN, _LEAST_SIDE, _RUN = 8, 32, 12  # in spacings, cells and steps, of the parts that cell means are found from
_LEVEL_DRAWS = 200


class Fitted(NamedTuple):
    """What every part is analysed with. Outliers are judged against `usual_error`."""

    reader: Reader
    scale: Scale
    parameters: Parameters
    usual_error: float | None


def generator_for(seed: int, *key: int, device: str | torch.device = "cpu") -> torch.Generator:
    """One that depends on the piece of work that `key` names, and not on who does it."""
    return torch.Generator(device).manual_seed(int(np.random.SeedSequence([seed, PIECES, *key]).generate_state(1)[0]))


@dataclass(frozen=True)
class WholeMean:
    """The mean is `level + basis @ maps`, plus the covariates' share. Its errors come at empty steps and cells.

    Attributes:
        coefficients: `(p,)`, of the covariates.
        level: `(T,)`.
        level_variance: `(T,)`.
        level_errors: `(samples, T)`.
        basis: `(T, K)`.
        maps: `(K, n)`: the trend, or each cell's own coefficients.
        map_variance: `(K, n)`.
        map_errors: `(samples, K, n)`.
    """

    coefficients: np.ndarray
    level: np.ndarray
    level_variance: np.ndarray
    level_errors: np.ndarray
    basis: np.ndarray
    maps: np.ndarray
    map_variance: np.ndarray
    map_errors: np.ndarray

    @classmethod
    def of(cls, sketch: Latent, locations: np.ndarray, is_empty: np.ndarray, samples: int, seed: int) -> "WholeMean":
        """From all steps of evenly spread cells, and still without cell means. `is_empty` is of the record's steps."""
        mean, generator = sketch.levels, generator_for(seed, 0)
        variance = np.square(mean.level_errors(_LEVEL_DRAWS, generator)).mean(0) * is_empty
        errors = mean.level_errors(max(samples, 1), generator)[:samples] * is_empty
        basis = mean.basis if mean.cells else mean.basis[:, :1]
        zeros = np.broadcast_to(0.0, (samples, basis.shape[1], len(locations)))
        maps = no_maps = np.broadcast_to(0.0, zeros.shape[1:])
        if mean.surface:
            maps = np.concatenate([*map(mean.surface, np.array_split(locations, 1 + len(locations) // BLOCK))])[None]
        return cls(sketch.coefficients, mean.shared, variance, errors, basis, maps, no_maps, zeros)

    def part(self, part: Part) -> "WholeMean":
        """At its steps and columns."""
        of_steps = (array[..., part.steps] for array in (self.level, self.level_variance, self.level_errors))
        of_columns = (array[..., part.columns] for array in (self.maps, self.map_variance, self.map_errors))
        return WholeMean(self.coefficients, *of_steps, self.basis[part.steps], *of_columns)  # type: ignore[call-arg]

    def values(self, record: Record) -> np.ndarray:
        """`(T, n)`, with this record's covariates."""
        explained = sum(b * x for b, x in zip(self.coefficients, record.covariates.values(), strict=True))
        return self.level[:, None] + self.basis @ self.maps + explained

    def variance(self) -> np.ndarray:
        """`(T, n)`, of its error."""
        return self.level_variance[:, None] + np.square(self.basis) @ self.map_variance

    def errors(self, draws: slice) -> np.ndarray:
        """`(s, T, n)`."""
        return self.level_errors[draws, :, None] + self.basis @ self.map_errors[draws]


class AboutMean(Latent):
    """A part of a record, whose mean is known. With `maps`, its cells' own part is still to be found.

    Attributes:
        cells: That part.
    """

    def __init__(
        self,
        record: Record,
        fitted: Fitted,
        mean: WholeMean,
        maps: list[Moments] | None = None,
        with_errors: bool = False,
    ) -> None:
        self._known, self._basis, self._maps, self._fitted = mean.values(record), mean.basis, maps, fitted
        super().__init__(replace(record, covariates={}), fitted.scale, fitted.parameters, with_errors=with_errors)

    def _fit_mean(self) -> None:
        self.mean = self._known
        if self._maps:
            locations, smoothness = self.record.domain.locations, self._parameters["smoothness"]
            self.cells = CellMeans(self._basis, locations, self._filled - self._known, smoothness, self._maps)
            self.mean = self._known + self._basis @ self.cells.coefficients

    def _usual(self, errors: np.ndarray) -> float:
        return self._fitted.usual_error or super()._usual(errors)


def cell_means(
    outline: Outline,
    domain: Domain,
    spacing: float,
    fitted: Fitted,
    mean: WholeMean,
    maps: list[Moments],
    workers: Workers,
) -> dict[str, np.ndarray]:
    """The last three arrays of `WholeMean`, from overlapping parts that each have all steps, or runs of them."""
    recorded, n = outline.results.layout.timeline.num_steps, outline.shape[1]
    side = max(_LEAST_SIDE, math.isqrt(BLOCK // recorded) - 2 * _MARGIN)
    tiles = tiles_of(domain, n if n * recorded <= BLOCK else side, _MARGIN * spacing, 1.0)
    steps, total = np.arange(recorded), total_weights(tiles, n)
    if (most := 2 * BLOCK // max(len(tile.indices) for tile in tiles)) < recorded:
        # Runs at even intervals might all fall in the same season, or at the same hour.
        runs = np.random.default_rng(0).choice(math.ceil(recorded / _RUN), max(1, most // _RUN), replace=False)
        steps = steps[np.isin(steps // _RUN, runs)]
    parts = (outline.part(steps, tile.indices) for tile in tiles)
    futures = (workers.submit(_cell_means, p, fitted, mean.part(p), maps, number) for number, p in enumerate(parts))
    found, variance, errors = (
        np.zeros(mean.maps.shape),
        np.zeros(mean.maps.shape),
        np.zeros(mean.map_errors.shape, "f4"),
    )
    for tile, (coefficients, unknown, of_unknown, drawn) in zip(tiles, workers.in_order(futures), strict=True):
        weights = tile.weights / total[tile.indices]
        found[:, tile.indices] += weights * coefficients
        variance[:, tile.indices[unknown]] += weights[unknown] * of_unknown
        errors[..., tile.indices[unknown]] += np.sqrt(weights[unknown]) * drawn  # the parts' draws are independent
    return {"maps": found, "map_variance": variance, "map_errors": errors}


@torch.no_grad()
def _cell_means(part: Part, fitted: Fitted, mean: WholeMean, maps: list[Moments], number: int) -> tuple:
    cells = AboutMean(read(part, fitted.reader), fitted, mean, maps).cells
    if not len(cells.unknown):
        return cells.coefficients, cells.unknown, 0.0, 0.0
    generator = generator_for(fitted.reader.seed, 1, number)
    variance = cells.variance(draws_for_sd(cells.coefficients.size), generator)
    return cells.coefficients, cells.unknown, variance, cells.errors(len(mean.map_errors), generator)


def outliers_of(
    outline: Outline, domain: Domain, fitted: Fitted, mean: WholeMean, workers: Workers
) -> dict[str, np.ndarray]:
    """The `steps`, increasing, with the `columns` and the `errors` of the values to leave out."""
    blocks = blocks_of(outline, domain) if fitted.parameters["outlier_limit"] else []
    parts = (outline.part(*block) for block in blocks)
    found = workers.in_order(workers.submit(_outliers, part, fitted, mean.part(part)) for part in parts)
    steps, columns, errors = np.concatenate([np.zeros((3, 0)), *found], 1)
    order = np.argsort(steps, kind="stable")
    return {"steps": steps[order].astype(int), "columns": columns[order].astype(int), "errors": errors[order]}


@torch.no_grad()
def _outliers(part: Part, fitted: Fitted, mean: WholeMean) -> np.ndarray:
    latent = AboutMean(read(part, fitted.reader), fitted, mean)
    rows, columns = np.nonzero(latent.outliers)
    return np.stack([part.steps[rows], part.columns[columns], latent.errors[rows, columns]])
