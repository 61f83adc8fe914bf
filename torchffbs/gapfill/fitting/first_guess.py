"""Where the search for a model starts: guesses from the data's moments, which need no likelihood."""

import itertools
from collections.abc import Mapping

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.outliers import OUTLIER_LIMIT, winsorized
from torchffbs.gapfill.fitting.regression import least_squares
from torchffbs.gapfill.model.cell_means import regress_cells
from torchffbs.gapfill.model.cycles import STEPS_PER_TERM, cycle_basis
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.free_parameters import FASTEST
from torchffbs.gapfill.model.mean import estimate_mean, step_means
from torchffbs.gapfill.model.model import Model
from torchffbs.learning.moments import moments

_PATTERN_SKILL = 0.7  # from which each cell gets a mean of its own; the lasting fields take a weaker pattern
_MOST_FIRST_PERSISTENCE = 0.7  # nearer to one, the likelihood is flat and the search is slow to leave
_FIRST_DISPERSION = 3.0  # midway, on a log scale, between very clustered counts and Poisson's
_CLEAR_SHIFT = 1.15  # by how much a shift must beat standing still
_OFF_THE_KINK = 0.05  # cells; at a whole shift the likelihood of a rough field has no slope to follow


def first_model(record: Record, family: Family, known: Mapping[str, float], has_time: bool) -> Model:
    """One rough field without transport, with the `known` parameters as they are."""
    values = winsorized(family.evidence(record).value)
    has_pattern = family.has_noise and pattern_skill(cycle_basis(record, values), values) > _PATTERN_SKILL
    choices = {
        "cell_means": has_pattern,
        "outlier_limit": OUTLIER_LIMIT if family.has_noise else 0.0,
        "dispersion": _FIRST_DISPERSION if family.has_dispersion else 0.0,
    }
    model = Model(family).with_parameters({**choices, **known})

    coefficients = least_squares(record, values)
    mean = estimate_mean(record, values, coefficients, form=model.mean, smoothness=model.main.smoothness)
    guesses = _main_field(record.domain, values - mean.values, has_time, are_counts=not family.has_noise)
    return model.with_parameters({**guesses, **known})


def pattern_skill(basis: np.ndarray, values: np.ndarray) -> float:
    """The share of the spatial variance in each half of the record that the other half's cell means explain."""
    means, _ = step_means(values)
    departures = values - means[:, None]
    values_so_far = (~np.isnan(values)).sum(axis=1).cumsum()
    is_early = values_so_far <= values_so_far[-1] / 2
    if is_early.all() or not is_early.any():
        return 0.0
    unexplained = total = 0.0
    for half in (is_early, ~is_early):
        is_ample = half.sum() >= STEPS_PER_TERM * basis.shape[1]
        terms = basis if is_ample else basis[:, :1]
        predicted = terms[~half] @ regress_cells(terms[half], departures[half])
        unexplained += np.nansum((departures[~half] - predicted) ** 2)
        total += np.nansum(departures[~half] ** 2)
    return float(1 - unexplained / total) if total else 0.0


def _main_field(domain: Domain, departures: np.ndarray, has_time: bool, are_counts: bool) -> dict[str, float]:
    """The main field and the noise, from the moments of `(T, n)` departures from the mean."""
    guess = moments(domain.locations, departures)
    if are_counts:  # their own scatter would pass for a short range
        guess = guess._replace(lengthscale=max(guess.lengthscale, domain.extent / 4), variance=guess.variance / 2)
    persistence = min(guess.persistence, _MOST_FIRST_PERSISTENCE) if has_time else 0.0
    return {
        "lengthscale": guess.lengthscale,
        "persistence": persistence,
        "innovation_variance": guess.variance * (1 - persistence**2),
        "initial_variance": guess.variance,
        "level_variance": guess.variance / 10 if has_time else 0.0,
        "noise_variance": guess.noise_variance,
    }


def first_velocity(domain: Domain, departures: np.ndarray) -> dict[str, float]:
    """The velocity of the whole-cell shift that best matches each step of `(T, n)` departures with the one before."""
    assert domain.grid is not None
    n = len(domain.locations)
    # The grid gets a border, and every cell without a place points to a further column that is always missing.
    column_of_cell = np.full(np.add(domain.grid.shape, 2 * FASTEST), n)
    rows, columns = np.add(np.unravel_index(domain.grid.cells, domain.grid.shape), FASTEST)
    column_of_cell[rows, columns] = np.arange(n)
    before = np.pad(departures[:-1], [(0, 0), (0, 1)], constant_values=np.nan)

    def mismatch(shift: tuple[int, ...]) -> float:
        north, east = shift
        changes = departures[1:] - before[:, column_of_cell[rows - north, columns - east]]
        changes = changes[~np.isnan(changes)]
        if not len(changes):
            return np.inf
        return float(np.mean(changes**2)) * (_CLEAR_SHIFT if any(shift) else 1)

    shifts = sorted(itertools.product(range(1 - FASTEST, FASTEST), repeat=2), key=any)  # no shift wins a tie
    north, east = min(shifts, key=mismatch)
    return {
        "velocity_y": (north + _OFF_THE_KINK) * domain.cell_size(axis=0),
        "velocity_x": (east + _OFF_THE_KINK) * domain.cell_size(axis=1),
    }
