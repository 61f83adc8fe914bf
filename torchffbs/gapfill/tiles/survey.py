"""One pass over the whole of a large record, for what a fit and a plan must know of it."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline, Part
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import ARRAYS, Record
from torchffbs.gapfill.model.counts import Counts
from torchffbs.gapfill.tiles.reading import Block
from torchffbs.gapfill.tiles.workers import Workers

_EXTREMES = 8  # distinct values at each end, among which any code for missing data must be
# A block's spacing and gaps are measured at about so many of its steps and cells.
_PROBED_STEPS = 8
_PROBED_CELLS = 200
_NEIGHBOUR_RANK = 5  # on a grid, a cell itself and then the last of the four next to it
_WELL_SEEN = 1 / 3  # of the cells; a step with fewer values is filled from other steps, and not from far places
_WIDE_GAP = 0.95  # the share of the cells that lie within a `gap` of a value


@dataclass(frozen=True)
class Survey:
    """What is known of one output's record, or of a block of it.

    Attributes:
        by_step: `(T, L)`: how many values each step has from each instrument.
        by_column: `(n, L)`: how many each column has.
        entries: How many steps of columns have a value of any instrument.
        extremes: The few least and greatest distinct values.
        tally: Counts of what was left out or filled in, each under the rest of its sentence.
        digest: A checksum, which changes if any number of the input does.
        stated_variance: The variance of a value of precision one, if the input states its errors.
        spacing: The usual distance between places.
        gap: How far the wider gaps reach from the nearest value of their step, or `None` without values.
    """

    by_step: np.ndarray
    by_column: np.ndarray
    entries: int
    extremes: np.ndarray
    tally: Counter[str]
    digest: str
    stated_variance: float | None
    spacing: float
    gap: float | None


def survey_record(
    outline: Outline, domain: Domain, blocks: list[Block], counts: Counts | None, workers: Workers
) -> Survey:
    """Read every value once. Any distribution of `counts` checks that the values suit it."""
    steps, n = outline.shape
    by_step = np.zeros((steps, outline.source.num_instruments), int)
    by_column = np.zeros((n, outline.source.num_instruments), int)
    entries = 0
    extremes = np.zeros(0)
    tally: Counter[str] = Counter()
    digest = hashlib.sha256(domain.locations.tobytes())
    digest.update(str(outline.results.stamps.tolist()).encode())
    sizes, stated_variances, spacings, gaps = [], [], [], []

    futures = (workers.submit(_survey_block, [outline.part(*block)], counts) for block in blocks)
    for block, of_block in zip(blocks, workers.in_order(futures), strict=True):
        by_step[block.steps] += of_block.by_step
        by_column[block.columns] += of_block.by_column
        entries += of_block.entries
        extremes = _extremes(np.append(extremes, of_block.extremes))
        tally.update(of_block.tally)
        digest.update(of_block.digest.encode())
        sizes.append(of_block.by_step.sum())
        stated_variances.append(of_block.stated_variance)
        spacings.append(of_block.spacing or None)
        gaps.append(of_block.gap)

    return Survey(
        by_step=by_step,
        by_column=by_column,
        entries=entries,
        extremes=extremes,
        tally=tally,
        digest=digest.hexdigest(),
        stated_variance=_weighted_median(stated_variances, sizes),
        spacing=_weighted_median(spacings, sizes) or domain.extent,
        gap=_weighted_median(gaps, sizes),
    )


def _extremes(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return np.union1d(distinct[:_EXTREMES], distinct[-_EXTREMES:])


def _weighted_median(values: Sequence[float | None], weights: Sequence[int]) -> float | None:
    """The median of those values that are known, or `None` if none is."""
    numbers = np.array(values, float)
    order = np.argsort(numbers)[: np.count_nonzero(~np.isnan(numbers))]
    if not len(order):
        return None
    totals = np.array(weights, float)[order].cumsum()
    return float(numbers[order[np.searchsorted(totals, totals[-1] / 2)]])


def _survey_block(parts: list[Part], counts: Counts | None) -> Survey:
    (part,) = parts
    observations = part.read()
    record = Record.from_observations(observations)
    if counts:
        counts.check(record, observations.locate)
    tally = Counter(part.source.tally)
    for note in observations.notes:  # of the covariates, and each begins with a count
        number, rest = note.split(" ", 1)
        tally[rest] += int(number.replace(",", ""))

    locations = observations.locations
    seen = record.by_step(record.has_value)
    probes = locations[:: 1 + len(locations) // _PROBED_CELLS]
    distances, _ = KDTree(locations).query(probes, k=[min(len(locations), _NEIGHBOUR_RANK)])
    return Survey(
        by_step=seen.sum(axis=2),
        by_column=seen.sum(axis=0).T,
        entries=int(seen.any(axis=1).sum()),
        extremes=_extremes(record.values[record.has_value]),
        tally=tally,
        digest=_digest(observations),
        stated_variance=record.stated_variance,
        spacing=float(np.median(distances)),
        gap=_gap(locations, record.any_by_step(record.has_value), probes),
    )


def _digest(observations: Observations) -> str:
    digest = hashlib.sha256(repr(observations.error_variance).encode())
    arrays = [getattr(observations.readings or observations, name) for name in ARRAYS] + list(
        observations.covariates.values()
    )
    for array in arrays:
        if array is not None:
            digest.update(np.nan_to_num(array, nan=-np.pi).tobytes())  # a NaN has many patterns of bits
    return digest.hexdigest()


def _gap(locations: np.ndarray, seen: np.ndarray, probes: np.ndarray) -> float | None:
    """How far from the nearest value of their step all but the remotest `probes` lie, at well observed steps."""
    if not seen.any():
        return None
    shares = seen.sum(axis=1) / seen.any(axis=0).sum()
    steps = np.flatnonzero(shares >= min(_WELL_SEEN, shares.max()))
    steps = steps[:: 1 + len(steps) // _PROBED_STEPS]
    depths = [KDTree(locations[seen[step]]).query(probes)[0] for step in steps]
    return float(np.quantile(depths, _WIDE_GAP))
