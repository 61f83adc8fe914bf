"""The paper's setting, against statsmodels' simulation smoother and against itself."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, ffbs, log_likelihood
from torchffbs.errors import InputError
from torchffbs.experiments.benchmark.setting import Measurement, median_ratio, on_grid, seconds, seeded_generator
from torchffbs.experiments.config import Config
from torchffbs.experiments.simulation import build_model, simulate_data
from torchffbs.models.state_space import Terms

_BATCH_SIZE = 16  # models that are drawn from as one batch, and then one by one
_STATES_ONLY = 1  # statsmodels' SIMULATION_STATE


def _in_statsmodels(model: StateSpaceModel, y: Tensor) -> Any:
    """Return statsmodels' exact smoother, ready to run, for a model that does not vary in time."""
    from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother  # an extra

    terms = Terms.of(model)
    evolution = terms.evolution[0].to_dense().numpy()
    innovation_covariance = terms.innovation[0].to_dense().numpy()
    initial_covariance = terms.initial.to_dense().numpy()
    n = y.shape[1]
    identity = np.eye(n)

    smoother = SimulationSmoother(k_endog=n, k_states=n)
    smoother.bind(np.ascontiguousarray(y.double().cpu().numpy()))
    smoother["design"] = identity
    smoother["obs_cov"] = float(terms.noise) * identity
    smoother["transition"] = evolution
    smoother["selection"] = identity
    smoother["state_cov"] = innovation_covariance
    # statsmodels starts at the first observed step, which is one after our initial state.
    first_covariance = evolution @ initial_covariance @ evolution.T + innovation_covariance
    smoother.initialize_known(np.zeros(n), first_covariance)
    return smoother


def statsmodels_sampler(model: StateSpaceModel, y: Tensor) -> Callable[[], np.ndarray]:
    """Return a function that gives one exact posterior draw `(T, n)`. It has drawn once, so its set-up is done."""
    simulation = _in_statsmodels(model, y).simulation_smoother(simulation_output=_STATES_ONLY)

    def draw() -> np.ndarray:
        simulation.simulate()
        return simulation.simulated_state.T

    draw()
    return draw


def stations(config: Config) -> list[Measurement]:
    """Time the likelihood of few locations and many steps against statsmodels'.

    Both are exact here, and statsmodels' set-up is not counted.
    """
    model, y = on_grid(config, grid=6, steps=config.benchmark.long)
    their_smoother = _in_statsmodels(model, y)

    def our_likelihood() -> Tensor:
        return log_likelihood(model, y)

    ours = float(our_likelihood())
    theirs = their_smoother.loglike()
    if abs(ours - theirs) > 1e-4 * abs(theirs):
        raise InputError(f"the likelihood is {ours}, but statsmodels gives {theirs}; the model must have mean zero")
    ratio = median_ratio(our_likelihood, their_smoother.loglike, y.device, count=15)
    name = f"Likelihood of {y.shape[1]} stations and {len(y):,} steps, over statsmodels'"
    return [
        Measurement(name, ratio, "times", target=2),
        Measurement("  time", seconds(our_likelihood, y.device), "s"),
    ]


def paper_setting(config: Config) -> list[Measurement]:
    """Time draws in the paper's setting from scratch, the hierarchy included."""
    model = build_model(config)
    y = simulate_data(model, config.data, seeded_generator(config)).y.to(config.device)
    device = y.device

    def draw(count: int, tolerance: float | None = None) -> None:
        ffbs(model, y, Hierarchy.build(model.locations, width=50), num_samples=count, tolerance=tolerance)

    one_draw = partial(draw, 1)
    fifty_draws = partial(draw, 50)
    fifty_exact_draws = partial(draw, 50, tolerance=1e-4)
    one_draw()  # so that loading libraries is not timed
    their_draw = statsmodels_sampler(model, y)
    their_seconds = []
    exact_seconds = []
    one_draw_seconds = []
    for _ in range(3):
        their_seconds.append(seconds(their_draw, device))
        exact_seconds.append(seconds(fifty_exact_draws, device))
        one_draw_seconds.append(statistics.median(seconds(one_draw, device) for _ in range(15)))

    speed_up = np.median(np.divide(their_seconds, one_draw_seconds))
    exact_ratio = np.median(np.divide(exact_seconds, their_seconds))
    batch_ratio = _batch_over_separate_calls(model, y)
    fifty_ratio = median_ratio(fifty_draws, one_draw, device, count=21)
    name = "Paper setting: one draw is faster than statsmodels' by"
    return [
        Measurement(name, speed_up, "times", target=120, at_least=True),
        Measurement("  one draw", statistics.median(one_draw_seconds), "s"),
        Measurement("  50 draws over one draw", fifty_ratio, "times", target=2),
        Measurement("  50 exact draws (tolerance 1e-4) over statsmodels' one", exact_ratio, "times", target=1),
        Measurement(f"  {_BATCH_SIZE} models as one batch over {_BATCH_SIZE} calls", batch_ratio, "times", target=0.6),
    ]


def _batch_over_separate_calls(model: StateSpaceModel, y: Tensor) -> float:
    """Return the time of a draw from a batch of models, over that of a draw from each in turn."""
    hierarchy = Hierarchy.build(model.locations, width=50)
    scales = torch.linspace(0.5, 2, _BATCH_SIZE, dtype=torch.float64)

    def scaled_model(scale: Tensor) -> StateSpaceModel:
        return model.replace(innovation_covariance=Matern(0.1 * scale, 0.15 * scale[..., None]))

    batch = scaled_model(scales)
    separate_models = [scaled_model(scale) for scale in scales]

    def draw_together() -> Tensor:
        return ffbs(batch, y, hierarchy)

    def draw_separately() -> list[Tensor]:
        return [ffbs(separate, y, hierarchy) for separate in separate_models]

    return median_ratio(draw_together, draw_separately, y.device, count=7)
