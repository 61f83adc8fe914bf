"""The parts of the data that a model is fitted and tried on, and the values that are hidden from it."""

import math

import numpy as np

from torchffbs.analysis.domain import Domain
from torchffbs.geometry.hierarchy import Hierarchy

_STEP_COST = 150  # a step's fixed cost, in locations
_FEWEST_STEPS = 12
_PATCH = 500  # locations
_HIDDEN = 0.1  # the least share of the values that a fold hides
_FOLDED_STATES, _MOST_FOLDS = 100_000, 4


def choose_patches(domain: Domain, counts: np.ndarray, steps: int, budget: int) -> np.ndarray:
    """Of locations with so many values each, some that have any: about `budget` states over so many steps."""
    cells = np.flatnonzero(counts)
    share = max(budget / steps, _PATCH) / len(cells)
    if share >= 0.9:
        return cells
    # Whole patches keep neighbours together; taken at even strides through the data, they span the domain.
    halvings = max(1, round(math.log2(len(cells) / max(_PATCH, share * len(cells) / 8))))
    patch = Hierarchy.from_levels(domain.locations[cells], [0] * halvings).regions(0).numpy()
    totals = np.bincount(patch, counts[cells]).cumsum()
    wanted = max(1, round(share * len(totals)))
    return cells[np.isin(patch, np.searchsorted(totals, (np.arange(wanted) + 0.5) / wanted * totals[-1]))]


def choose_part(domain: Domain, seen: np.ndarray, budget: int) -> tuple[slice, np.ndarray]:
    """The run of steps with the most data, and patches of locations: about `budget` states in all."""
    affordable = budget // (int(seen.any(0).sum()) + _STEP_COST)
    length = min(int(np.ptp(np.flatnonzero(seen.any(1)))) + 1, max(_FEWEST_STEPS, affordable))
    steps = fullest_run(seen.sum(1), length)
    return steps, choose_patches(domain, seen[steps].sum(0), length, budget)


def fullest_run(counts: np.ndarray, length: int) -> slice:
    """Of steps with so many values each, the run of this length that has the most."""
    first = int(np.convolve(counts, np.ones(length, int), "valid").argmax())
    return slice(first, first + length)


def validation_gaps(seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`(folds, T, n)`: values to hide. Every other step borrows the gaps of a partly observed one.

    The data's own gaps, such as clouds, are what must be filled; a step lends its gaps as often as they are large.
    Where they are few, single values are hidden at random too. Small data sets get several folds.
    """
    shares = seen.mean(1)
    donors = np.flatnonzero((shares >= 0.2 * shares.max()) & (shares <= 0.8 * shares.max()))
    folds = np.zeros(
        (np.clip(_FOLDED_STATES // (seen.size + _STEP_COST * len(seen)), 1, _MOST_FOLDS), *seen.shape), bool
    )
    for fold, hidden in enumerate(folds):
        for step in np.flatnonzero(shares > 0)[fold % 2 :: 2]:
            others = donors[donors != step]
            if len(others):
                donor = rng.choice(others, p=(1 - shares[others]) / (1 - shares[others]).sum())
                gaps = seen[step] & ~seen[donor]
                hidden[step] = gaps & (gaps.sum() <= 0.9 * seen[step].sum())
        hidden |= seen & (rng.uniform(size=seen.shape) < _HIDDEN - hidden.sum() / seen.sum())
        hidden &= hidden.sum() < seen.sum() - 1
    return folds


def hold_out(values: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A random share of the values."""
    hidden = np.zeros(values.shape, bool)
    if share:
        seen = np.flatnonzero(~np.isnan(values))
        count = min(max(1, round(share * len(seen))), len(seen) - 1)
        hidden.flat[np.random.default_rng(seed).choice(seen, count, replace=False)] = True
    return hidden
