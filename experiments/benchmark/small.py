"""The paper's setting, against statsmodels' simulation smoother and against itself."""

import statistics

import numpy as np
import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, ffbs
from torchffbs.errors import InputError
from torchffbs.experiments.benchmark.setting import Figure, median_ratio, seconds
from torchffbs.experiments.config import Config
from torchffbs.experiments.simulation import build_model, simulate_data
from torchffbs.models.state_space import Terms

_MODELS = 16


def statsmodels_draw(model: StateSpaceModel, y: Tensor) -> np.ndarray:
    """Return one exact posterior draw `(T, n)` for a model that does not vary in time."""
    try:
        from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother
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
    simulation = smoother.simulation_smoother(simulation_output=SIMULATION_STATE)
    simulation.simulate()
    return simulation.simulated_state.T


def paper_setting(config: Config) -> list[Figure]:
    """Draws from scratch, the hierarchy included."""
    model = build_model(config)
    y = simulate_data(model, config.data, torch.Generator().manual_seed(config.seed))[1].to(config.device)
    device = y.device

    def draws(count: int, tolerance: float | None = None) -> None:
        ffbs(model, y, Hierarchy.build(model.locations, 50), count, tolerance=tolerance)

    draws(1)
    ones, exact, theirs = [], [], []
    for _ in range(3):
        theirs.append(seconds(lambda: statsmodels_draw(model, y), device))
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
            60,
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
