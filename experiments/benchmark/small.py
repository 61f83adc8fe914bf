"""The paper's setting, against statsmodels' simulation smoother and against itself."""

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, ffbs, log_likelihood
from torchffbs.errors import InputError
from torchffbs.experiments.benchmark.setting import Figure, median_ratio, on_grid, seconds
from torchffbs.experiments.config import Config
from torchffbs.experiments.simulation import build_model, simulate_data
from torchffbs.models.state_space import Terms

_MODELS = 16
_STATES_ONLY = 1  # statsmodels' SIMULATION_STATE


def _in_statsmodels(model: StateSpaceModel, y: Tensor) -> Any:
    """Return statsmodels' exact smoother, ready to run, for a model that does not vary in time."""
    try:
        from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother
    except ImportError:
        raise InputError("the benchmark needs statsmodels; install torchffbs with its extra [benchmark]") from None
    terms, identity = Terms.of(model), np.eye(y.shape[1])
    parts = (terms.evolution[0], terms.innovation[0], terms.initial)
    evolution, innovation, initial = (part.to_dense().numpy() for part in parts)
    smoother = SimulationSmoother(k_endog=len(identity), k_states=len(identity))
    smoother.bind(np.ascontiguousarray(y.double().cpu().numpy()))
    smoother["design"], smoother["obs_cov"] = identity, float(terms.noise) * identity
    smoother["transition"], smoother["selection"], smoother["state_cov"] = evolution, identity, innovation
    smoother.initialize_known(np.zeros(len(identity)), evolution @ initial @ evolution.T + innovation)
    return smoother


def statsmodels_sampler(model: StateSpaceModel, y: Tensor) -> Callable[[], np.ndarray]:
    """Return a function that gives one exact posterior draw `(T, n)`. It has drawn once, so its set-up is done."""
    simulation = _in_statsmodels(model, y).simulation_smoother(simulation_output=_STATES_ONLY)

    def draw() -> np.ndarray:
        simulation.simulate()
        return simulation.simulated_state.T

    draw()
    return draw


def stations(config: Config) -> list[Figure]:
    """The likelihood of few locations and many steps. Both are exact here, and statsmodels' set-up is not counted."""
    model, y = on_grid(config, 6, config.benchmark.long)
    peer = _in_statsmodels(model, y)
    ours, theirs = float(log_likelihood(model, y)), peer.loglike()
    if abs(ours - theirs) > 1e-4 * abs(theirs):
        raise InputError(f"the likelihood is {ours}, but statsmodels gives {theirs}; the model must have mean zero")
    name = f"Likelihood of {y.shape[1]} stations and {len(y):,} steps, over statsmodels'"
    return [
        Figure(name, median_ratio(lambda: log_likelihood(model, y), peer.loglike, y.device, 15), "times", 2),
        Figure("  time", seconds(lambda: log_likelihood(model, y), y.device), "s"),
    ]


def paper_setting(config: Config) -> list[Figure]:
    """Draws from scratch, the hierarchy included."""
    model = build_model(config)
    y = simulate_data(model, config.data, torch.Generator().manual_seed(config.seed))[1].to(config.device)
    device = y.device

    def draws(count: int, tolerance: float | None = None) -> None:
        ffbs(model, y, Hierarchy.build(model.locations, 50), count, tolerance=tolerance)

    draws(1)
    their_draw = statsmodels_sampler(model, y)
    ones, exact, theirs = [], [], []
    for _ in range(3):
        theirs.append(seconds(their_draw, device))
        exact.append(seconds(lambda: draws(50, 1e-4), device))
        ones.append(statistics.median(seconds(lambda: draws(1), device) for _ in range(15)))

    hierarchy, scales = (
        Hierarchy.build(model.locations, 50),
        torch.linspace(0.5, 2, _MODELS, dtype=torch.float64),
    )

    def scaled(scale: Tensor) -> StateSpaceModel:
        return model.replace(innovation_covariance=Matern(0.1 * scale, 0.15 * scale[..., None]))

    together, apart = scaled(scales), [scaled(scale) for scale in scales]
    batch = median_ratio(
        lambda: ffbs(together, y, hierarchy), lambda: [ffbs(m, y, hierarchy) for m in apart], device, 7
    )
    return [
        Figure(
            "Paper setting: one draw is faster than statsmodels' by",
            np.median(np.divide(theirs, ones)),
            "times",
            120,
            True,
        ),
        Figure("  one draw", statistics.median(ones), "s"),
        Figure(
            "  50 draws over one draw",
            median_ratio(lambda: draws(50), lambda: draws(1), device, 21),
            "times",
            2,
        ),
        Figure(
            "  50 exact draws (tolerance 1e-4) over statsmodels' one",
            np.median(np.divide(exact, theirs)),
            "times",
            1,
        ),
        Figure(f"  {_MODELS} models as one batch over {_MODELS} calls", batch, "times", 0.6),
    ]
