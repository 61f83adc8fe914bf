"""One pass over the whole record, for what a fit and a plan must know of it; and samples of it.

Both go by blocks whose size depends on the record alone. So the tiles have no bearing on what is found.
"""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchffbs.analysis.counts import Counts
from torchffbs.analysis.domain import Domain
from torchffbs.analysis.record import ARRAYS, Record
from torchffbs.analysis.tiles.tiling import cores_of
from torchffbs.analysis.tiles.waves import HOLD_OUT, uniform_at
from torchffbs.analysis.tiles.workers import Workers
from torchffbs.files.loading.outline import Outline, Part
from torchffbs.files.times.timeline import calendar_position

BLOCK = 2_000_000  # cell-steps that are read at once
_SIDE = 400  # cells
_EXTREMES = 8  # distinct values at each end, among which any code for missing data must be
_PROBED_STEPS, _PROBED_CELLS = 8, 200
_WELL_SEEN, _WIDE = 1 / 3, 0.95  # on steps with such a share of values, so many cells lie within a `gap` of one


def blocks_of(outline: Outline, domain: Domain) -> list[tuple[np.ndarray, np.ndarray]]:
    """The steps and the columns of blocks that cover the record."""
    cores, steps = cores_of(domain, _SIDE), outline.shape[0]
    counts = (min(steps, math.ceil(steps * outline.cells_read(core) / BLOCK)) for core in cores)
    return [
        (run, core)
        for core, count in zip(cores, counts, strict=True)
        for run in np.array_split(np.arange(steps), count)
    ]


class Reader(NamedTuple):
    """Loads a part as the same part of the whole record would be.

    Attributes:
        frame: That of the whole domain.
        stated: The variance of a value of precision one, if the input states variances.
        holdout: The share of the values to hide.
        seed: Which those are.
    """

    frame: np.ndarray | None
    stated: float | None
    holdout: float
    seed: int

    def whole(self, part: Part) -> tuple[Record, np.ndarray]:
        """With all its values, and which of them are held out."""
        field = part.read()
        record, seen = Record.of(field), ~np.isnan(field.values)
        record = replace(record, domain=replace(record.domain, frame=self.frame))
        if self.stated and field.error_variance:
            record = replace(record, precision=np.where(seen, record.precision * self.stated / field.error_variance, 1))
        if not self.holdout:
            return record, np.zeros(seen.shape, bool)
        return record, seen & (uniform_at((self.seed, HOLD_OUT), part.steps, part.columns) < self.holdout)


def read(part: Part, reader: Reader) -> Record:
    """Without the values held out."""
    record, hidden = reader.whole(part)
    return record.without(hidden)


@dataclass
class Survey:
    """What is known of a record, or of a block of it.

    Attributes:
        by_step: How many values each step has.
        by_column: The same for each column.
        extremes: The few least and greatest distinct values.
        tally: Of what was left out or filled in, as in `Source`.
        digest: It changes if any number of the input does.
        stated: As in `Reader`.
        spacing: The usual distance between places.
        gap: How far the wider gaps reach from the nearest value of their step.
    """

    by_step: np.ndarray
    by_column: np.ndarray
    extremes: np.ndarray
    tally: Counter[str]
    digest: str
    stated: float | None
    spacing: float
    gap: float | None

    @classmethod
    def of(cls, outline: Outline, domain: Domain, counts: Counts | None, workers: Workers) -> "Survey":
        """Reads every value once. Any `counts` check that the values suit them."""
        blocks, (steps, n) = blocks_of(outline, domain), outline.shape
        by_step, by_column, extremes = np.zeros(steps, int), np.zeros(n, int), np.zeros(0)
        tally, digest, typical = Counter[str](), hashlib.sha256(domain.locations.tobytes()), []
        digest.update(str(outline.results.stamps.tolist()).encode())
        found = workers.in_order(workers.submit(_survey, outline.part(*block), counts) for block in blocks)
        for (run, core), own in zip(blocks, found, strict=True):
            by_step[run] += own.by_step
            by_column[core] += own.by_column
            extremes = _ends(np.append(extremes, own.extremes))
            tally.update(own.tally)
            digest.update(own.digest.encode())
            typical.append([own.by_step.sum(), own.stated, own.spacing or None, own.gap])
        weights, *columns = np.array(typical, float).T
        stated, spacing, gap = (_median(column, weights) for column in columns)
        return cls(by_step, by_column, extremes, tally, digest.hexdigest(), stated, spacing or domain.extent, gap)


def _ends(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return np.union1d(distinct[:_EXTREMES], distinct[-_EXTREMES:])


def _median(values: np.ndarray, weights: np.ndarray) -> float | None:
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    totals = weights[order].cumsum()
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]]) if len(order) else None


def _survey(part: Part, counts: Counts | None) -> Survey:
    field = part.read()
    record, seen, tally = Record.of(field), ~np.isnan(field.values), Counter(part.source.tally)
    if counts:
        counts.check(record, field.locate)
    for note in field.notes:  # of the covariates, and each begins with a count
        number, rest = note.split(" ", 1)
        tally[rest] += int(number.replace(",", ""))
    digest = hashlib.sha256(repr(field.error_variance).encode())
    for array in (*(getattr(field, name) for name in ARRAYS), *field.covariates.values()):
        digest.update(b"" if array is None else np.nan_to_num(array, nan=-np.pi).tobytes())

    locations = field.locations
    probes = locations[:: 1 + len(locations) // _PROBED_CELLS]
    rank = min(len(locations), 5)  # on a grid, the last of the four next cells
    spacing = float(np.median(KDTree(locations).query(probes, [rank])[0]))
    shares = seen.sum(1) / max(1, seen.any(0).sum())
    steps = np.flatnonzero(shares >= min(_WELL_SEEN, shares.max())) if seen.any() else np.zeros(0, int)
    depths = [KDTree(locations[seen[t]]).query(probes)[0] for t in steps[:: 1 + len(steps) // _PROBED_STEPS]]
    gap = float(np.quantile(depths, _WIDE)) if depths else None
    ends = _ends(field.values[seen])
    return Survey(seen.sum(1), seen.sum(0), ends, tally, digest.hexdigest(), field.error_variance, spacing, gap)


def gathered(
    outline: Outline, domain: Domain, steps: slice, columns: np.ndarray, reader: Reader, workers: Workers
) -> Record:
    """A run of steps of some increasing columns, wherever they lie."""
    is_wanted = np.zeros(outline.shape[1], bool)
    is_wanted[columns] = True
    first, stop, _ = steps.indices(outline.shape[0])
    cut = ((run[(run >= first) & (run < stop)], core[is_wanted[core]]) for run, core in blocks_of(outline, domain))
    blocks = [(run, core) for run, core in cut if len(run) and len(core)]
    arrays = {name: np.empty((stop - first, len(columns))) for name in ARRAYS}
    covariates = {name: np.empty((stop - first, len(columns))) for name in outline.source.covariates}
    found = workers.in_order(workers.submit(read, outline.part(*block), reader) for block in blocks)
    for (run, core), own in zip(blocks, found, strict=True):
        where = np.ix_(run - first, np.searchsorted(columns, core))
        for name, array in arrays.items():
            array[where] = getattr(own, name)
        for name, array in covariates.items():
            array[where] = own.covariates[name]
    year_fraction, days = calendar_position(outline.results.stamps[steps])
    calendar: dict = {"year_fraction": year_fraction, "days": days}
    return Record(
        domain.part(columns), **arrays, covariates=covariates, **calendar, errors_are_stated=reader.stated is not None
    )
