"""Finding a slow drift of each station's own, by the exact likelihood of a few stations.

A drift is small beside the weather, and shows only in means over many steps. Small groups of values cannot see it, yet
it makes much of the error in a long gap.
"""

import math

import numpy as np
import scipy.optimize

from torchffbs.gapfill.fitting.search import price_of
from torchffbs.gapfill.model.components import DriftField, FitSoFar
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.states import gaussian_problem
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import log_likelihood

_WORK = 3e8  # steps times cubed states, of one likelihood, which then takes a few hundredths of a second
_STATIONS = (6, 40)  # the fewest and the most that are taken
_FEWEST_STEPS = 60  # with data; a shorter record has no time scale between its weather's and its own
_SHORTEST_MEMORY = 10.0  # steps; what is forgotten sooner is the local field's
_FAINT = 5.0  # how far below the start, in the logarithm of its variance, lies a drift that gains if any does
_SMALL_GAIN = 3e-4  # of log-likelihood, for each value; the search ends when it can hope for no more
# About the start, in the logarithms of the variance and the memory.
_FIRST_SIMPLEX = np.array([[0, 0], [-1.5, 0], [0, 0.8]])
_MOST_LIKELIHOODS = 20


def with_drift(data: WorkingData, model: Model, least_gain: float, variance: float | None = None) -> Model:
    """The model with its likeliest drift, if that gains Schwarz's price, and `least_gain` for each value.

    A `variance` that is given is kept, and only the persistence is fitted.
    """
    steps = np.count_nonzero(data.is_used_by_step.any(axis=1))
    if variance == 0 or (variance is None and steps < _FEWEST_STEPS):
        return model
    model = model.with_parameters(DriftField().parameters)
    stations = _some_stations(data, fields=len(model.components) + 1)
    domain = data.record.domain.part(stations)
    departures = data.pooled(model, less_mean=True).at(stations)
    noise = departures.noise
    hierarchy = Hierarchy.full(domain.locations)

    def likelihood(candidate: Model) -> float:
        problem = gaussian_problem(JointModel.of(candidate), [domain], departures.values, noise)
        return float(log_likelihood(problem.model, problem.y, hierarchy))

    first = DriftField().starting_values(FitSoFar(model.main, model.noise.noise_variance, domain, has_time=True))

    def drifting(point: np.ndarray) -> Model:
        factor, memory = np.exp(point).tolist()
        drift = {
            "drift_variance": variance or factor * first["drift_variance"],
            "drift_persistence": math.exp(-1 / memory),
        }
        return model.with_parameters(first | drift)

    memories = np.log([_SHORTEST_MEMORY, max(len(noise), _FEWEST_STEPS)])
    start = np.array([0.0, memories.mean()])
    values = np.isfinite(noise).sum()
    without = likelihood(model)
    if variance is None and likelihood(drifting(start - (_FAINT, 0))) <= without:
        return model
    best = scipy.optimize.minimize(
        lambda point: -likelihood(drifting(point)),
        start,
        method="Nelder-Mead",
        bounds=[(-8, 8), memories],
        options={
            "initial_simplex": start + _FIRST_SIMPLEX,
            "maxfev": _MOST_LIKELIHOODS,
            "xatol": 1.0,
            "fatol": _SMALL_GAIN * values,
        },
    )
    gain = -best.fun - without
    return drifting(best.x) if variance or gain > price_of(len(start), values, least_gain) else model


def _some_stations(data: WorkingData, fields: int) -> np.ndarray:
    """As many stations as there is time for: of those with the most values, the nearest to the one with most."""
    counts = data.sites.is_used.sum(axis=0)
    wanted = int(np.clip((_WORK / data.record.steps) ** (1 / 3) / fields, *_STATIONS))
    fullest = np.argsort(-counts, kind="stable")[: max(wanted, len(counts) // 2)]
    locations = data.record.domain.locations
    distances = np.linalg.norm(locations[fullest] - locations[fullest[0]], axis=1)
    return np.sort(fullest[np.argsort(distances, kind="stable")[:wanted]])
