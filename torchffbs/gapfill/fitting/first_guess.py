"""Where the search for a model starts: guesses from the data's moments, which need no likelihood."""

import itertools
from collections.abc import Mapping

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.fisher_scoring import USUAL_DISPERSION
from torchffbs.gapfill.fitting.outliers import OUTLIER_LIMIT
from torchffbs.gapfill.fitting.subsets import later_halves
from torchffbs.gapfill.means.prior import MeanPrior
from torchffbs.gapfill.means.rough import regress_places, rough_mean
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.free_parameters import FASTEST
from torchffbs.gapfill.model.instruments import Instruments
from torchffbs.gapfill.model.model import Model
from torchffbs.learning.moments import moments

_FIRST_SHARE_LEFT = 0.1  # of the data's variance, by the mean; it only sets how little the first mean is shrunk
_LEAST_FIRST_PLACE_SHARE = 0.05  # of the variance; a search that starts nearer to zero finds no slope to leave it by
_RIDGE = 0.25  # a quarter of a value's weight, which settles what a place never saw
_MOST_FIRST_PERSISTENCE = 0.7  # nearer to one, the likelihood is flat and the search is slow to leave
_CLEAR_SHIFT = 1.15  # by how much a shift must beat standing still
_OFF_THE_KINK = 0.05  # cells; at a whole shift the likelihood of a rough field has no slope to follow


def blank_model(family: Family, instruments: Instruments, known: Mapping[str, float]) -> Model:
    """A model with the `known` parameters, and with the defaults that need no data."""
    defaults = {
        "outlier_limit": OUTLIER_LIMIT if family.has_noise else 0.0,
        "dispersion": USUAL_DISPERSION if family.has_dispersion else 0.0,
    }
    return Model(family, instruments=instruments).with_parameters({**defaults, **known})


def first_model(record: Record, values: np.ndarray, blank: Model, known: Mapping[str, float], has_time: bool) -> Model:
    """One rough field without transport, for a record's values on the scale of a model that has its terms in time.

    The places have terms of their own wherever the data could show them.
    """

    def departures(model: Model) -> np.ndarray:
        prior = MeanPrior.of(record, values, model, learned=None)
        return record.mean_by_step(values - rough_mean(record, values, model, prior).on(record).values)

    variance = float(np.nanvar(values)) or 1.0
    model = blank.with_parameters({"initial_variance": variance * _FIRST_SHARE_LEFT, "cell_means": 0})
    left = departures(model)
    counts = (~np.isnan(left)).sum(axis=0)
    if known.get("cell_means", has_time and np.count_nonzero(counts > 1) > 1):
        model = model.with_parameters({**_place_terms(record, left, model), **known})
        left = departures(model)
    guesses = _main_field(record.domain, left, has_time, are_counts=not model.family.has_noise)
    return model.with_parameters({**guesses, **known})


def _place_terms(record: Record, departures: np.ndarray, model: Model) -> dict[str, float]:
    """The places' own terms, from what the two halves of each place's `(T, n)` departures agree on."""
    seen = ~np.isnan(departures)
    is_late = later_halves(seen)
    early, late = (
        regress_places(np.ones((len(seen), 1)), np.where(half, departures, np.nan), _RIDGE)[0]
        for half in (~is_late, is_late)
    )
    has_values = seen.any(axis=0)
    basis = np.column_stack([np.ones(len(seen)), model.mean.own_waves(record.clock)])
    coefficients = regress_places(basis, departures, _RIDGE)
    least = _LEAST_FIRST_PLACE_SHARE * (float(np.nanvar(departures)) or 1.0)
    guesses = {
        "cell_means": 1.0,
        "place_variance": max(float(np.mean((early * late)[has_values])), least),
        "place_lengthscale": record.domain.extent / 5,
        "place_nugget": 0.3,
        "initial_variance": float(np.nanvar(departures - basis @ coefficients)) + least,
    }
    if basis.shape[1] > 1:
        of_cycles = np.mean((basis[:, 1:] @ coefficients[1:])[seen] ** 2)
        guesses["place_cycle_variance"] = max(float(of_cycles), least / 10)
    return guesses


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
