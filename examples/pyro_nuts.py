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
    """Return the state-space model, or a batch of them if the parameters have axes."""
    return StateSpaceModel(
        locations,
        evolution=persistence[..., None, None],
        initial_covariance=Matern(1.0, 3.0),
        innovation_covariance=Matern(innovation_variance, 3.0),
        noise_variance=noise_variance[..., None, None],
    )


def program(locations: Tensor, hierarchy: Hierarchy, y: Tensor) -> None:
    """The Pyro model. `y` has NaN in its gaps."""
    parameters = {}
    for name, ends in PRIORS.items():
        low, high = y.new_tensor(ends)
        parameters[name] = pyro.sample(name, Uniform(low, high))
    model = build(locations, **parameters)
    pyro.sample("y", StateSpace(model, len(y), hierarchy), obs=y)


def grid_posterior(locations: Tensor, y: Tensor, points: Tensor) -> Tensor:
    """Return the posterior probability of each of the `(m, 3)` evenly spaced values of the parameters."""
    log_likelihoods = []
    for batch in points.split(256):
        persistence, innovation_variance, noise_variance = batch.unbind(1)
        models = build(locations, persistence, innovation_variance, noise_variance)
        log_likelihoods.append(dense.kalman_filter(models, y).log_likelihood)
    return torch.cat(log_likelihoods).softmax(0)


def quadrature(locations: Tensor, y: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Return the posterior means and sds by the midpoint rule: over the prior's box, and again where the mass lies."""
    low, high = y.new_tensor(list(PRIORS.values())).unbind(1)
    for _ in range(2):
        widths = (high - low) / nodes
        midpoints = low[:, None] + widths[:, None] * (torch.arange(nodes) + 0.5)
        points = torch.cartesian_prod(*midpoints)
        weights = grid_posterior(locations, y, points)
        likely_points = points[weights > 1e-5 * weights.max()]
        low = torch.maximum(likely_points.amin(0) - widths, low)
        high = torch.minimum(likely_points.amax(0) + widths, high)
    mean = weights @ points
    variance = weights @ (points - mean).square()
    return mean, variance.sqrt()


def compare(
    side: int = 8, steps: int = 10, draws: int = 1000, warmup: int = 300, nodes: int = 16
) -> dict[str, Estimate]:
    """Simulate data with 30% gaps, and estimate the parameters both ways."""
    pyro.set_rng_seed(0)
    locations = grid_locations((side, side))
    true_parameters = {name: torch.tensor(value) for name, value in TRUTH.items()}
    y = StateSpace(build(locations, **true_parameters), steps).sample()
    y[torch.rand(y.shape) < 0.3] = torch.nan

    # A step that lands on parameters which cannot be used should be rejected, and not end the run.
    register_exception_handler("torchffbs", lambda error: isinstance(error, InputError), warn_on_overwrite=False)
    sampler = MCMC(NUTS(program), num_samples=draws, warmup_steps=warmup, disable_progbar=True)
    sampler.run(locations, Hierarchy.build(locations), y)

    samples = sampler.get_samples()
    diagnostics = sampler.diagnostics()
    exact_means, exact_sds = quadrature(locations, y, nodes)
    estimates = {}
    for index, name in enumerate(PRIORS):
        low, high = PRIORS[name]
        estimates[name] = Estimate(
            mean=float(samples[name].mean()),
            sd=float(samples[name].std()),
            effective_draws=float(diagnostics[name]["n_eff"]),
            exact_mean=float(exact_means[index]),
            exact_sd=float(exact_sds[index]),
            prior_sd=(high - low) / 12**0.5,
        )
    return estimates


if __name__ == "__main__":
    print(f"{'':20} {'truth':>6} {'NUTS':>16} {'quadrature':>16} {'effective draws':>16}")
    for name, estimate in compare().items():
        by_nuts = f"{estimate.mean:7.3f} +- {estimate.sd:.3f}"
        by_quadrature = f"{estimate.exact_mean:7.3f} +- {estimate.exact_sd:.3f}"
        print(f"{name:20} {TRUTH[name]:6.2f} {by_nuts} {by_quadrature} {estimate.effective_draws:16.0f}")
