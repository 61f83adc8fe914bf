"""Where the search for the main job's parameters starts."""

import itertools

import numpy as np

from torchffbs.analysis.composite import FASTEST
from torchffbs.analysis.domain import Domain
from torchffbs.analysis.parameters import TRANSPORT, Parameters, components, renewal
from torchffbs.learning.moments import moments

_CLEAR_SHIFT = 1.15  # by how much a shift must beat standing still


def main_field(domain: Domain, y: np.ndarray, has_time: bool, are_counts: bool) -> Parameters:
    """One rough field without transport, from the moments of `(T, n)` departures."""
    guess = moments(domain.locations, y)
    if are_counts:  # their own scatter would pass for a short range
        guess = guess._replace(lengthscale=max(guess.lengthscale, domain.extent / 4), variance=guess.variance / 2)
    persistence = min(guess.persistence, 0.7) * has_time
    return dict.fromkeys(TRANSPORT, 0.0) | {
        "lengthscale": guess.lengthscale,
        "smoothness": 0.5,
        "persistence": persistence,
        "innovation_variance": guess.variance * (1 - persistence**2),
        "initial_variance": guess.variance,
        "level_variance": guess.variance / 10 * has_time,
        "noise_variance": guess.noise_variance,
    }


def velocity(domain: Domain, y: np.ndarray) -> Parameters:
    """The whole-cell shift that best matches each step with the one before."""
    assert domain.grid is not None
    shape, cells = domain.grid.shape, domain.grid.cells
    column = np.full(np.add(shape, 2 * FASTEST), len(cells))
    rows, columns = np.add(np.unravel_index(cells, shape), FASTEST)
    column[rows, columns] = np.arange(len(cells))
    before = np.pad(y[:-1], [(0, 0), (0, 1)], constant_values=np.nan)

    def mismatch(shift: tuple[int, ...]) -> float:
        change = y[1:] - before[:, column[rows - shift[0], columns - shift[1]]]
        change = change[~np.isnan(change)]
        return float(np.mean(change**2)) * (_CLEAR_SHIFT if any(shift) else 1) if len(change) else np.inf

    shifts = sorted(itertools.product(range(1 - FASTEST, FASTEST), repeat=2), key=any)
    # No shift is exactly zero, where the likelihood of a rough field has a kink.
    moved = np.add(min(shifts, key=mismatch), 0.05)
    north, east = (count * float(np.median(step)) for count, step in zip(moved, domain.spacing, strict=True))
    return {"velocity_y": float(north), "velocity_x": float(east)}


def _main_variance(parameters: Parameters) -> float:
    main = components(parameters)[0]
    return main.innovation_variance * float(renewal(main.persistence, 100))


def slow_field(parameters: Parameters, has_time: bool) -> Parameters:
    """Splits the main field into a small, rough, fast one and a large, smooth, lasting one."""
    persistence, variance = parameters["persistence"] / 2, _main_variance(parameters)
    is_smooth = parameters["smoothness"] > 0.5  # it is then nearly the slow field, and the rough one passes for noise
    rough = max(variance / 100, parameters["noise_variance"]) if is_smooth else variance / 2
    return {
        "lengthscale": parameters["lengthscale"] / 2,
        "smoothness": 0.5,
        "persistence": persistence,
        "innovation_variance": rough * (1 - persistence**2),
        "noise_variance": parameters["noise_variance"] / (2 if is_smooth else 1),
        "slow_variance": variance / (1 if is_smooth else 2),
        "slow_lengthscale": parameters["lengthscale"] * (1 if is_smooth else 2),
        "slow_smoothness": 1.5,
        "slow_persistence": max(parameters["persistence"], 0.8) * has_time,
    }


def local_field(domain: Domain, parameters: Parameters) -> Parameters:
    """Splits off a lasting offset of each station, which is partly its own and partly its region's."""
    variance, persistence = _main_variance(parameters), min(parameters["persistence"], 0.5)
    return {
        "lengthscale": max(parameters["lengthscale"], domain.extent / 5),
        "persistence": persistence,
        "innovation_variance": variance / 2 * (1 - persistence**2),
        "local_variance": variance / 2,
        "local_lengthscale": domain.extent / 5,
        "local_smoothness": 1.5,
        "local_persistence": 0.98,
        "local_nugget": 0.6,
    }
