"""Joint maximum likelihood for the main job's parameters."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchffbs.analysis.parameters import TRANSPORT, Domain, Parameters
from torchffbs.errors import NumericalWarning
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.learning.constraints import Interval, Positive, Real
from torchffbs.learning.fit import fit
from torchffbs.learning.moments import moments

MOST_ITERATIONS = 25
_GAIN = 2e-4  # of log-likelihood, for each value and iteration
_CLEAR_SHIFT = 1.15  # by how much a shift must beat standing still
_FASTEST = 4  # cells a step


def first_guess(domain: Domain, y: np.ndarray, smoothness: float) -> Parameters:
    """Parameters without transport, from the moments of `(T, n)` departures."""
    guess = moments(domain.locations, y, smoothness)
    persistence = min(guess.persistence, 0.7)
    return dict.fromkeys(TRANSPORT, 0.0) | {
        "lengthscale": guess.lengthscale,
        "smoothness": smoothness,
        "persistence": persistence,
        "innovation_variance": guess.variance * (1 - persistence**2),
        "initial_variance": guess.variance,
        "level_variance": guess.variance / 10,
        "noise_variance": guess.noise_variance,
    }


def transport_guess(domain: Domain, y: np.ndarray) -> Parameters:
    """Some diffusion, and the whole-cell shift that best matches each step with the one before."""
    assert domain.grid is not None
    shape, cells = domain.grid.shape, domain.grid.cells
    column = np.full(np.add(shape, 2 * _FASTEST), len(cells))
    rows, columns = np.add(np.unravel_index(cells, shape), _FASTEST)
    column[rows, columns] = np.arange(len(cells))
    before = np.pad(y[:-1], [(0, 0), (0, 1)], constant_values=np.nan)

    def mismatch(shift: tuple[int, ...]) -> float:
        change = y[1:] - before[:, column[rows - shift[0], columns - shift[1]]]
        change = change[~np.isnan(change)]
        return float(np.mean(change**2)) * (_CLEAR_SHIFT if any(shift) else 1) if len(change) else np.inf

    shift = min(itertools.product(range(1 - _FASTEST, _FASTEST), repeat=2), key=mismatch)
    velocity = [cells_moved * float(np.median(step)) for cells_moved, step in zip(shift, domain.spacing(), strict=True)]
    return {"diffusion": domain.most_diffusion() / 2, "velocity_y": velocity[0], "velocity_x": velocity[1]}


def maximise(
    domain: Domain,
    y: Tensor,
    hierarchy: Hierarchy,
    start: Parameters,
    free: list[str],
    after_iteration: Callable[[float], object],
) -> Parameters:
    """`start`, with the `free` parameters at the maximum of the likelihood of the `(T, n)` departures."""
    extent = float(np.linalg.norm(np.ptp(domain.locations, axis=0))) or 1.0
    least_noise = 1e-5 * (float(y[~y.isnan()].square().mean()) or 1.0)
    ridge = 2 * start["smoothness"]

    def natural(found: dict[str, Tensor]) -> dict[str, float | Tensor]:
        values: dict[str, float | Tensor] = {**start, **found}
        if "lengthscale" in found:
            # Data fix variance / lengthscale^(2 smoothness) far better than either, so that is what is fitted.
            values["lengthscale"] = 1 / (1 / found["lengthscale"] + 1 / (2 * extent))
            for name in {"innovation_variance", "initial_variance"} & found.keys():
                values[name] = found[name] * (values["lengthscale"] / start["lengthscale"]) ** ridge
        if "noise_variance" in found:
            values["noise_variance"] = found["noise_variance"] + least_noise
        return values

    def constraint(name: str) -> Real:
        if name == "persistence":
            return Interval(float(np.clip(start[name], 0.2, 0.95)), 0, 1)
        if name == "diffusion":
            return Interval(start[name], 0, domain.most_diffusion())
        if name in TRANSPORT:
            limit = _FASTEST * float(np.median(domain.spacing()[name == "velocity_x"]))
            return Interval(start[name], -limit, limit)
        return Positive(start[name])

    if not free:
        return start
    with warnings.catch_warnings():
        # Trial steps may need jitter, and a fit that stops early is still judged on hidden values.
        warnings.simplefilter("ignore", NumericalWarning)
        result = fit(
            lambda **found: domain.model(natural(found)),
            y,
            {name: constraint(name) for name in free},
            hierarchy,
            max_iterations=MOST_ITERATIONS,
            gain=_GAIN * int(torch.count_nonzero(~y.isnan())),
            callback=after_iteration,
        )
    return {name: float(value) for name, value in natural(result.parameters).items()}
