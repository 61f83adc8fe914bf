"""The parts of the data that parameters are fitted on, and the gaps that they are tried on."""

import math

import numpy as np

from torchffbs.geometry.hierarchy import Hierarchy

_STEP_COST = 150  # a step's fixed cost, in locations
_FEWEST_STEPS = 12
_PATCH = 500  # locations
_HIDDEN = 0.03  # the least share of the values that a fold hides
_FOLDED_STATES = 200_000
_FOLDS = (4, 8)


def choose_part(locations: np.ndarray, values: np.ndarray, budget: int) -> tuple[slice, np.ndarray]:
    """The run of steps with the most data, and patches of locations: about `budget` states in all."""
    seen = ~np.isnan(values)
    cells = np.flatnonzero(seen.any(0))
    with_data = np.flatnonzero(seen.any(1))
    length = min(int(np.ptp(with_data)) + 1, max(_FEWEST_STEPS, budget // (len(cells) + _STEP_COST)))
    first = int(np.convolve(seen.sum(1), np.ones(length, int), "valid").argmax())
    steps = slice(first, first + length)
    counts = seen[steps].sum(0)
    cells = np.flatnonzero(counts)
    share = budget / (length * len(cells))
    if share >= 0.9:
        return steps, cells
    # Whole patches keep neighbours together; taken at even strides through the data, they span the domain.
    halvings = max(1, round(math.log2(len(cells) / max(_PATCH, share * len(cells) / 8))))
    patch = Hierarchy.from_levels(locations[cells], [0] * halvings).regions(0).numpy()
    totals = np.bincount(patch, counts[cells]).cumsum()
    wanted = max(1, round(share * len(totals)))
    return steps, cells[np.isin(patch, np.searchsorted(totals, (np.arange(wanted) + 0.5) / wanted * totals[-1]))]


def validation_gaps(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`(folds, T, n)`: values to hide. Some steps borrow the gaps of a partly observed one.

    The data's own gaps, such as clouds, are what must be filled, and their shape decides which model fills
    them best; a step lends its gaps as often as they are large. Where they are few, single values are hidden at
    random too. Small data sets get more folds, each of which hides less.
    """
    seen = ~np.isnan(values)
    shares = seen.mean(1)
    donors = np.flatnonzero((shares >= 0.2 * shares.max()) & (shares <= 0.8 * shares.max()))
    folds = np.zeros((np.clip(_FOLDED_STATES // seen.size, *_FOLDS), *seen.shape), bool)
    for fold, hidden in enumerate(folds):
        for step in np.flatnonzero(shares > 0)[fold % (len(folds) // 2) :: len(folds) // 2]:
            others = donors[donors != step]
            if len(others):
                donor = rng.choice(others, p=(1 - shares[others]) / (1 - shares[others]).sum())
                gaps = seen[step] & ~seen[donor]
                hidden[step] = gaps & (gaps.sum() <= 0.9 * seen[step].sum())
        hidden |= seen & (rng.uniform(size=seen.shape) < _HIDDEN - hidden.sum() / seen.sum())
        hidden &= hidden.sum() < seen.sum() - 1
    return folds
