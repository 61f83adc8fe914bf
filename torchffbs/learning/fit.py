"""Maximum likelihood by L-BFGS."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, require_count
from torchffbs.base.entry_points import untraced, warn_caller
from torchffbs.errors import InputError, NumericalWarning
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import log_likelihood
from torchffbs.inference.laplace import laplace
from torchffbs.learning.constraints import Real
from torchffbs.learning.module import StateSpaceModule
from torchffbs.models.likelihoods import Likelihood
from torchffbs.models.state_space import StateSpaceModel

Built = StateSpaceModel | tuple[StateSpaceModel, Likelihood]

_PATIENCE = 3  # iterations over which the gain is measured


def _parts(built: Built) -> tuple[StateSpaceModel, Likelihood | None]:
    model, likelihood = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"build gave a {type(model).__name__}; it must give a model, or a model and a likelihood.")
    return model, likelihood


class _Objective:
    """The summed log-likelihood, as a function of all unconstrained values in one vector."""

    def __init__(
        self,
        build: Callable[..., Built],
        y: Tensor,
        start: Mapping[str, Real],
        hierarchy: Hierarchy,
    ) -> None:
        self._build, self._y, self._start, self._hierarchy = build, y, start, hierarchy

    def parameters(self, raw: Tensor) -> dict[str, Tensor]:
        parts = raw.split([constraint.value.numel() for constraint in self._start.values()])
        pairs = zip(self._start.items(), parts, strict=True)
        return {name: constraint._constrain(part.view(constraint.value.shape)) for (name, constraint), part in pairs}

    @torch.enable_grad()
    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if torch.is_inference_mode_enabled():
            raise InputError(
                "Fitting needs gradients, and torch.inference_mode() forbids them; use torch.no_grad() instead, "
                "or in Lightning Trainer(inference_mode=False)."
            )
        raw = torch.tensor(point, device=self._y.device, requires_grad=True)
        model, likelihood = _parts(self._build(**self.parameters(raw)))
        if likelihood is None:
            total = log_likelihood(model, self._y, self._hierarchy).sum()
        else:
            total = laplace(model, self._y, likelihood, self._hierarchy).log_likelihood.sum()
        if not total.requires_grad:
            raise InputError("The model does not depend on the parameters; build it from the tensors that it gets.")
        return float(total.detach()), torch.autograd.grad(total, raw)[0].cpu().numpy()


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        parameters: The estimates, by name.
        model: The model at the estimates.
        log_likelihood: Its value there, summed over the batch.
        converged: Whether the optimiser stopped because little was left to gain.
        iterations: How many it took.
        message: Why it stopped.
        likelihood: The likelihood at the estimates, if `build` gives one.
    """

    parameters: dict[str, Tensor]
    model: StateSpaceModel
    log_likelihood: float
    converged: bool
    iterations: int
    message: str
    _objective: _Objective = field(repr=False)
    _point: np.ndarray = field(repr=False)
    likelihood: Likelihood | None = None

    @untraced
    def standard_errors(self) -> dict[str, Tensor]:
        """From the observed information, at two gradients for each number; NaN where the fit is no maximum."""
        steps = 1e-4 * np.eye(len(self._point))
        slopes = [self._objective(self._point - step)[1] - self._objective(self._point + step)[1] for step in steps]
        information = torch.from_numpy(np.stack(slopes) / 2e-4)
        variances = torch.linalg.inv_ex((information + information.mT) / 2).inverse.diagonal()
        point, spread = torch.from_numpy(self._point), 1e-6 * variances.sqrt()
        low, high = self._objective.parameters(point - spread), self._objective.parameters(point + spread)
        return {name: ((high[name] - low[name]) / 2e-6).to(value) for name, value in self.parameters.items()}


@untraced
def fit(
    build: Callable[..., Built] | StateSpaceModule,
    y: ArrayLike,
    start: Mapping[str, Real] | None = None,
    hierarchy: Hierarchy | None = None,
    *,
    max_iterations: int = 100,
    gain: float = 0.01,
    callback: Callable[[float], object] | None = None,
) -> Fit:
    """Maximise the filter's likelihood, summed over the batch, in float64. Not converging gives a warning.

    Args:
        build: Makes the model from the parameters, passed by name as tensors; or a model and a likelihood, to
            maximise that of `laplace`. Or a `StateSpaceModule`, whose parameters that require gradients are fitted
            in place; `from_data` gives it sound starting values.
        y: `(*batch, T, n)`.
        start: For a function, each parameter as a `Positive`, an `Interval` or a `Real`.
        hierarchy: By default the module's, or `Hierarchy.build` of the model's locations.
        max_iterations: Of L-BFGS.
        gain: Stop when an iteration gains less log-likelihood than this, on average over the last three.
        callback: Gets the log-likelihood after each iteration.
    """
    require_count(max_iterations, "max_iterations")
    data = as_real(y, "y").detach().double()
    if isinstance(build, StateSpaceModule):
        if start is not None:
            raise InputError("A module holds its own starting values; leave start out.")
        return _fit_module(build, data, hierarchy, max_iterations, gain, callback)
    if not start or not all(isinstance(value, Real) for value in start.values()):
        raise InputError("start must give each parameter's name with a Positive, an Interval or a Real.")
    if hierarchy is None:
        hierarchy = Hierarchy.build(
            _parts(build(**{name: c.value.to(data.device) for name, c in start.items()}))[0].locations
        )
    objective = _Objective(build, data, start, hierarchy)
    first = torch.cat([constraint._unconstrained().flatten().cpu() for constraint in start.values()]).numpy()
    count = max(int((~data.isnan()).sum()), 1)
    point, history, converged, message = _maximise(objective, first, count, max_iterations, gain, callback)
    if not converged:
        warn_caller(f"The fit did not converge: {message}. Raise max_iterations, or start elsewhere.", NumericalWarning)
    parameters = objective.parameters(torch.tensor(point, device=data.device))
    model, likelihood = _parts(build(**parameters))
    return Fit(parameters, model, history[-1], converged, len(history) - 1, message, objective, point, likelihood)


def _maximise(
    objective: _Objective,
    first: np.ndarray,
    count: int,
    max_iterations: int,
    gain: float,
    callback: Callable[[float], object] | None,
) -> tuple[np.ndarray, list[float], bool, str]:
    """The best point, the log-likelihood at each iteration, and whether and why the search ended."""
    from scipy.optimize import OptimizeResult, minimize  # slow to load

    history: list[float] = []

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = objective(point)
        except InputError:
            if not history:
                raise
            value, gradient = math.nan, np.zeros_like(point)
        if not history:
            history.append(value)
        if not np.isfinite([value, *gradient]).all():  # a trial step went too far: make the line search step back
            value, gradient = history[-1] - count, np.zeros_like(point)
        return -value / count, -gradient / count

    def stalled() -> bool:
        return len(history) > _PATIENCE and history[-1] - history[-1 - _PATIENCE] < _PATIENCE * gain

    def after_iteration(intermediate_result: OptimizeResult) -> None:
        history.append(-intermediate_result.fun * count)
        if callback is not None:
            callback(history[-1])
        if stalled():
            raise StopIteration

    options = {"maxiter": max_iterations, "maxcor": 20, "maxls": 12, "ftol": 1e-14, "gtol": gain / count / 10}
    result = minimize(loss, first, jac=True, method="L-BFGS-B", callback=after_iteration, options=options)
    if stalled() or result.success:
        return result.x, history, True, "little was left to gain"
    reason = f"it reached {max_iterations} iterations" if result.status == 1 else "the line search found no gain"
    return result.x, history, False, reason


def _fit_module(
    module: StateSpaceModule,
    y: Tensor,
    hierarchy: Hierarchy | None,
    max_iterations: int,
    gain: float,
    callback: Callable[[float], object] | None,
) -> Fit:
    start = module._starting_values()
    if not start:
        raise InputError("No parameter of the module requires a gradient; there is nothing to fit.")
    hierarchy = module.hierarchy if hierarchy is None else hierarchy

    def build(**values: Tensor) -> StateSpaceModel:
        return module._model(module._values(detached=True) | values, None)

    result = fit(build, y, start, hierarchy, max_iterations=max_iterations, gain=gain, callback=callback)
    module._assign(result.parameters)
    return result
