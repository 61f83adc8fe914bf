"""The parameter estimates of the paper's section 6, from one purely spatial fit a step."""

from dataclasses import replace
from statistics import fmean

from torch import Tensor

from torchffbs import Matern, Positive, StateSpaceModel, fit
from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import method_hierarchy
from torchffbs.experiments.runner.run import Run

_FEWEST_VALUES = 20  # of a step; fewer say little about three parameters


def average_spatial_fits(locations: Tensor, y: Tensor, config: Config, run: Run) -> dict[str, float]:
    """Fit a Matérn field plus noise to each step of the centred data `y`, `(T, n)`, that has enough values.

    Returns:
        The mean over those steps of `variance`, `lengthscale` and `noise_variance`.
    """
    seen = y.isfinite()
    steps = [t for t in range(len(y)) if _can_be_fitted(y[t, seen[t]])]
    if not steps:
        raise InputError(f"tpw needs a time step with at least {_FEWEST_VALUES} values that are not all equal")
    variance = y[seen].square().mean().item()
    extent = (locations.amax(0) - locations.amin(0)).norm().item()
    # Each fit starts here, not from the last one, which an odd step could have left far off.
    start = {"variance": 0.9 * variance, "lengthscale": extent / 20, "noise_variance": 0.05 * variance}
    fits = []
    with run.progress("spatial fits", len(steps)) as bar:
        for t in steps:
            seen_locations = locations[seen[t].cpu()]
            estimates = _fit_step(seen_locations, y[t, seen[t]], start, config)
            fits.append(estimates)
            run.log(estimates, t)
            bar.update()
    return {name: fmean(estimates[name] for estimates in fits) for name in start}


def _can_be_fitted(values: Tensor) -> bool:
    """Whether one step's values are enough for a fit, and not all equal."""
    return len(values) >= _FEWEST_VALUES and len(values.unique()) > 1


def _fit_step(locations: Tensor, values: Tensor, start: dict[str, float], config: Config) -> dict[str, float]:
    """Return the maximum-likelihood estimates of the parameters in `start`, from one step's `(m,)` values."""

    def build(variance: Tensor, lengthscale: Tensor, noise_variance: Tensor) -> StateSpaceModel:
        # With no evolution, the one step's field is its innovation.
        kernel = Matern(variance=variance, lengthscale=lengthscale, smoothness=config.model.smoothness)
        return StateSpaceModel(
            locations,
            evolution=0.0,
            initial_covariance=kernel,
            innovation_covariance=kernel,
            noise_variance=noise_variance,
        )

    parameters = {name: Positive(value) for name, value in start.items()}
    hierarchy = method_hierarchy("scalable", locations, replace(config, width=config.tpw.fit_width))
    fitted = fit(build, values[None], parameters, hierarchy, max_iterations=config.tpw.fit_iterations)
    return {name: value.item() for name, value in fitted.parameters.items()}
