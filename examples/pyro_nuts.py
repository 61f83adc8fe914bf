"""The posterior of a model's parameters by Pyro's NUTS sampler, checked against quadrature.

`StateSpace` integrates the field out, so the sampler sees only three numbers. With so few, the posterior can also be
summed on a grid, which is done here with the dense Kalman filter.
Install Pyro with `pip install ".[pyro]"`, and run `python examples/pyro_nuts.py`.
"""

from typing import NamedTuple

import pyro
import torch
from pyro.distributions import Uniform
from pyro.infer import MCMC, NUTS
from pyro.ops.integrator import register_exception_handler
from torch import Tensor

from torchffbs import Hierarchy, InputError, Matern, StateSpaceModel, dense, grid_locations
from torchffbs.distributions import StateSpace

TRUTH = {"persistence": 0.7, "innovation_variance": 0.5, "noise_variance": 0.2}
PRIORS = {"persistence": (0.0, 1.0), "innovation_variance": (0.05, 1.5), "noise_variance": (0.01, 0.8)}  # uniform


class Estimate(NamedTuple):
    """One parameter's posterior by NUTS, and by quadrature."""

    mean: float
    sd: float
    effective_draws: float
    exact_mean: float
    exact_sd: float
    prior_sd: float


def build(
    locations: Tensor, persistence: Tensor, innovation_variance: Tensor, noise_variance: Tensor
) -> StateSpaceModel:
    """The model, or a batch of them if the parameters have axes."""
    return StateSpaceModel(
        locations,
        evolution=persistence[..., None, None],
        initial_covariance=Matern(1.0, 3.0),
        innovation_covariance=Matern(innovation_variance, 3.0),
        noise_variance=noise_variance[..., None, None],
    )


def program(locations: Tensor, hierarchy: Hierarchy, y: Tensor) -> None:
    """The Pyro model. `y` has NaN in its gaps."""
    parameters = {name: pyro.sample(name, Uniform(*y.new_tensor(ends))) for name, ends in PRIORS.items()}
    pyro.sample("y", StateSpace(build(locations, **parameters), len(y), hierarchy), obs=y)


def quadrature(locations: Tensor, y: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """The posterior means and sds by the midpoint rule: over the prior's box, and again where the mass lies."""
    box = y.new_tensor(list(PRIORS.values()))
    for _ in range(2):
        widths = (box[:, 1] - box[:, 0]) / nodes
        points = torch.cartesian_prod(*(box[:, :1] + widths[:, None] * (torch.arange(nodes) + 0.5)))
        models = (build(locations, *part.unbind(1)) for part in points.split(256))
        weights = torch.cat([dense.kalman_filter(model, y).log_likelihood for model in models]).softmax(0)
        held = points[weights > 1e-5 * weights.max()]
        box = torch.stack([held.amin(0) - widths, held.amax(0) + widths], 1).clamp(box[:, :1], box[:, 1:])
    mean = weights @ points
    return mean, (weights @ (points - mean).square()).sqrt()


def compare(
    side: int = 8, steps: int = 10, draws: int = 1000, warmup: int = 300, nodes: int = 16
) -> dict[str, Estimate]:
    """Simulate data with 30% gaps, and estimate the parameters both ways."""
    pyro.set_rng_seed(0)
    locations = grid_locations((side, side))
    y = StateSpace(build(locations, **{name: torch.tensor(value) for name, value in TRUTH.items()}), steps).sample()
    y[torch.rand(y.shape) < 0.3] = torch.nan

    # A step that lands on parameters which cannot be used should be rejected, and not end the run.
    register_exception_handler("torchffbs", lambda error: isinstance(error, InputError), warn_on_overwrite=False)
    sampler = MCMC(NUTS(program), draws, warmup, disable_progbar=True)
    sampler.run(locations, Hierarchy.build(locations), y)

    samples, diagnostics, estimates = sampler.get_samples(), sampler.diagnostics(), {}
    for (name, (low, high)), *exact in zip(PRIORS.items(), *quadrature(locations, y, nodes), strict=True):
        by_nuts = samples[name].mean(), samples[name].std(), diagnostics[name]["n_eff"]
        estimates[name] = Estimate(*map(float, (*by_nuts, *exact)), prior_sd=(high - low) / 12**0.5)
    return estimates


if __name__ == "__main__":
    print(f"{'':20} {'truth':>6} {'NUTS':>16} {'quadrature':>16} {'effective draws':>16}")
    for name, found in compare().items():
        both = f"{found.mean:7.3f} +- {found.sd:.3f} {found.exact_mean:7.3f} +- {found.exact_sd:.3f}"
        print(f"{name:20} {TRUTH[name]:6.2f} {both} {found.effective_draws:16.0f}")
