"""The parts of the data that a model is fitted and tried on, and the values that are hidden from it."""

import math
from collections.abc import Sequence

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.geometry.hierarchy import Hierarchy

_STEP_COST = 150  # the solver's fixed cost for a step, in places
_FEWEST_STEPS = 12  # of a part, so that most of them have data before and after
_SMALLEST_PATCH = 500  # places, so that most have neighbours on all sides
_PATCHES = 8  # about so many are taken, to span the domain
_NEARLY_ALL = 0.9  # of the places; from here on, cutting saves too little

_MOST_PLACES = 0.75  # of a record: a part with more saves less time than its own set-up takes
_DONOR_SHARES = (0.2, 0.8)  # of the fullest step's values: a step between them has gaps worth lending
_MOST_HIDDEN_IN_A_STEP = 0.9  # of its values; with more hidden, it would test a forecast and not a gap
# A fold hides at least this share of all values. A large record takes the lesser, which changes its gaps little.
_LEAST_HIDDEN = (0.02, 0.1)
_ENOUGH_HIDDEN = 1500  # values in all folds, which give the spread to 2%
_FOLDED_STATES = 100_000  # a record gets as many folds as cost about so many cell-steps
_MOST_FOLDS = 4


def choose_patches(domain: Domain, counts: np.ndarray, *, steps: int, budget: int) -> np.ndarray:
    """Patches of places, with about `budget` cell-steps over so many `steps`. Each place has `counts` values."""
    cells = np.flatnonzero(counts)
    share = max(budget / steps, _SMALLEST_PATCH) / len(cells)
    if share >= _NEARLY_ALL:
        return cells
    # Whole patches keep neighbours together; taken at even strides through the data, they span the domain.
    patch_size = max(_SMALLEST_PATCH, share * len(cells) / _PATCHES)
    halvings = max(1, round(math.log2(len(cells) / patch_size)))
    patch_of_cell = Hierarchy.from_levels(domain.locations[cells], [0] * halvings).regions(0).numpy()
    values_so_far = np.bincount(patch_of_cell, weights=counts[cells]).cumsum()
    wanted = max(1, round(share * len(values_so_far)))
    chosen = np.searchsorted(values_so_far, (np.arange(wanted) + 0.5) / wanted * values_so_far[-1])
    return cells[np.isin(patch_of_cell, chosen)]


def choose_part(
    domain: Domain, of_variables: Sequence[np.ndarray], budget: int, least_share: float = 0.0
) -> tuple[slice, np.ndarray]:
    """The run of steps with the most data, and patches of places: about `budget` cell-steps in all.

    `of_variables` says where each variable has its `(T, n)` values. All count alike, and each has values in the part.
    Unless the places are few already, the run has at least the `least_share` of all steps.
    """
    seen = equally_weighted(of_variables)
    affordable = budget // (int(seen.any(axis=0).sum()) + _STEP_COST)
    affordable = max(affordable, min(int(least_share * len(seen)), budget // _SMALLEST_PATCH))
    span = int(np.ptp(np.flatnonzero(seen.any(axis=1)))) + 1
    length = min(span, max(_FEWEST_STEPS, affordable))
    steps = fullest_run(seen.sum(axis=1), length)
    cells = choose_patches(domain, seen[steps].sum(axis=0), steps=length, budget=budget)
    for own in of_variables:
        if not own[:, cells].any():
            cells = np.union1d(cells, np.flatnonzero(own.any(axis=0))[:_SMALLEST_PATCH])
    if len(cells) >= _MOST_PLACES * seen.shape[1]:  # the whole record's hierarchies and prior then serve the part too
        cells = np.arange(seen.shape[1])
    return steps, cells


def equally_weighted(counts: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of each variable's counts of values, scaled so that a sparse one counts as much as the densest."""
    most = max(own.sum() for own in counts)
    return np.sum([own * (most / max(own.sum(), 1)) for own in counts], axis=0)


def fullest_run(counts: np.ndarray, length: int) -> slice:
    """The run of `length` steps that has the most values. Each step has `counts` values."""
    first = int(np.convolve(counts, np.ones(length, int), "valid").argmax())
    return slice(first, first + length)


def later_halves(seen: np.ndarray) -> np.ndarray:
    """`(T, n)`: the steps from which each place has the second half of the values that it has `seen`."""
    values_so_far = seen.cumsum(axis=0)
    return 2 * values_so_far > values_so_far[-1]


def fold_count(steps: int, places: int, cost: float) -> int:
    """How many folds a part gets, if a cell-step has `cost` times the usual cost."""
    return int(np.clip(_FOLDED_STATES / cost // (steps * (places + _STEP_COST)), 1, _MOST_FOLDS))


def validation_gaps(seen: np.ndarray, rng: np.random.Generator, cost: float = 1.0) -> np.ndarray:
    """`(folds, T, n)`: values to hide. Every other step borrows the gaps of a partly observed one.

    The data's own gaps, such as clouds, are what must be filled; a step lends its gaps as often as they are large.
    Where they are few, single values are hidden at random too. Small data sets get several folds, and fewer if a
    cell-step has a higher `cost` than usual.
    """
    shares = seen.mean(axis=1)
    least, most = np.multiply(_DONOR_SHARES, shares.max())
    donors = np.flatnonzero((shares >= least) & (shares <= most))
    steps_with_data = np.flatnonzero(shares > 0)
    folds = np.zeros((fold_count(len(seen), seen.shape[1], cost), *seen.shape), bool)
    if not seen.any():
        return folds
    least_hidden = np.clip(_ENOUGH_HIDDEN / (len(folds) * seen.sum()), *_LEAST_HIDDEN)
    for number, hidden in enumerate(folds):
        for step in steps_with_data[number % 2 :: 2]:
            other_donors = donors[donors != step]
            if not len(other_donors):
                continue
            gap_sizes = 1 - shares[other_donors]
            donor = rng.choice(other_donors, p=gap_sizes / gap_sizes.sum())
            gaps = seen[step] & ~seen[donor]
            if gaps.sum() <= _MOST_HIDDEN_IN_A_STEP * seen[step].sum():
                hidden[step] = gaps
        shortfall = least_hidden - hidden.sum() / seen.sum()
        hidden |= seen & (rng.uniform(size=seen.shape) < shortfall)
        if hidden.sum() >= seen.sum() - 1:  # nothing would be left to predict from
            hidden[:] = False
    return folds
