"""Maximum likelihood by L-BFGS."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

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

Built = StateSpaceModel | tuple[StateSpaceModel, Likelihood]  # what a user's `build` gives

_PATIENCE = 3  # iterations over which the gain is measured
_HESSIAN_STEP = 1e-4  # on the unconstrained scale, for central differences of the gradient
_DELTA_METHOD_STEP = 1e-6  # in standard errors, for central differences of a constraint's transform


def _model_and_likelihood(built: Built) -> tuple[StateSpaceModel, Likelihood | None]:
    """Check what `build` gave. The likelihood is `None` for Gaussian data."""
    model, likelihood = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"build gave a {type(model).__name__}; it must give a model, or a model and a likelihood.")
    return model, likelihood


class _Objective:
    """The summed log-likelihood, as a function of all unconstrained values in one vector."""

    def __init__(self, build: Callable[..., Built], y: Tensor, start: Mapping[str, Real], hierarchy: Hierarchy) -> None:
        self._build = build
        self._y = y
        self._start = start
        self._hierarchy = hierarchy

    def first_point(self) -> np.ndarray:
        """The starting values, as a vector of unconstrained values."""
        parts = [constraint._unconstrained().flatten().cpu() for constraint in self._start.values()]
        return torch.cat(parts).numpy()

    def parameters(self, unconstrained: Tensor) -> dict[str, Tensor]:
        """The parameters by name, from a vector of unconstrained values."""
        sizes = [constraint.value.numel() for constraint in self._start.values()]
        parameters = {}
        for (name, constraint), part in zip(self._start.items(), unconstrained.split(sizes), strict=True):
            parameters[name] = constraint._constrain(part.view(constraint.value.shape))
        return parameters

    @torch.enable_grad()
    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood at a vector of unconstrained values, and its gradient."""
        if torch.is_inference_mode_enabled():
            raise InputError(
                "Fitting needs gradients, and torch.inference_mode() forbids them; use torch.no_grad() instead, "
                "or in Lightning Trainer(inference_mode=False)."
            )
        unconstrained = torch.tensor(point, device=self._y.device, requires_grad=True)
        model, likelihood = _model_and_likelihood(self._build(**self.parameters(unconstrained)))
        if likelihood is None:
            total = log_likelihood(model, self._y, self._hierarchy).sum()
        else:
            total = laplace(model, self._y, likelihood, self._hierarchy).log_likelihood.sum()
        if not total.requires_grad:
            raise InputError("The model does not depend on the parameters; build it from the tensors that it gets.")
        (gradient,) = torch.autograd.grad(total, unconstrained)
        return float(total.detach()), gradient.cpu().numpy()

    def information(self, point: np.ndarray) -> Tensor:
        """Minus the Hessian of the log-likelihood at a point, by central differences of the gradient."""
        differences = []
        for step in _HESSIAN_STEP * np.eye(len(point)):
            _, below = self(point - step)
            _, above = self(point + step)
            differences.append(below - above)
        matrix = torch.from_numpy(np.stack(differences) / (2 * _HESSIAN_STEP))
        return (matrix + matrix.mT) / 2


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        parameters: The estimates, by name.
        model: The model at the estimates.
        log_likelihood: The log-likelihood at the estimates, summed over the batch.
        converged: Whether the optimiser stopped because little was left to gain.
        iterations: How many iterations the optimiser took.
        message: Why the optimiser stopped.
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
        """The estimates' standard errors by name, from the observed information; NaN where the fit is no maximum.

        They cost two gradients for each number that was fitted.
        """
        information = self._objective.information(self._point)
        unconstrained_errors = torch.linalg.inv_ex(information).inverse.diagonal().sqrt()

        # The delta method takes them to the parameters' own scales.
        point = torch.from_numpy(self._point)
        step = _DELTA_METHOD_STEP * unconstrained_errors
        below = self._objective.parameters(point - step)
        above = self._objective.parameters(point + step)
        errors = {}
        for name, estimate in self.parameters.items():
            errors[name] = ((above[name] - below[name]) / (2 * _DELTA_METHOD_STEP)).to(estimate)
        return errors


class _Stopping(NamedTuple):
    """The arguments of `fit` that say when the optimiser stops, and whom it tells of its progress."""

    max_iterations: int
    gain: float
    callback: Callable[[float], object] | None


class _Maximum(NamedTuple):
    """Where the optimiser ended."""

    point: np.ndarray  # the unconstrained values
    history: list[float]  # the log-likelihood at the start, and after each iteration
    converged: bool
    message: str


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
        max_iterations: Where L-BFGS stops, with a warning.
        gain: Stop when an iteration gains less log-likelihood than this, on average over the last three.
        callback: Gets the log-likelihood after each iteration.
    """
    require_count(max_iterations, "max_iterations")
    data = as_real(y, "y").detach().double()
    stopping = _Stopping(max_iterations, gain, callback)
    if not isinstance(build, StateSpaceModule):
        return _fit_function(build, data, start, hierarchy, stopping)
    if start is not None:
        raise InputError("A module holds its own starting values; leave start out.")
    return _fit_module(build, data, hierarchy, stopping)


def _fit_function(
    build: Callable[..., Built],
    y: Tensor,
    start: Mapping[str, Real] | None,
    hierarchy: Hierarchy | None,
    stopping: _Stopping,
) -> Fit:
    """Fit the arguments of a function that builds a model."""
    if not start or not all(isinstance(value, Real) for value in start.values()):
        raise InputError("start must give each parameter's name with a Positive, an Interval or a Real.")
    if hierarchy is None:
        first_values = {name: constraint.value.to(y.device) for name, constraint in start.items()}
        first_model, _ = _model_and_likelihood(build(**first_values))
        hierarchy = Hierarchy.build(first_model.locations)

    objective = _Objective(build, y, start, hierarchy)
    value_count = max(int((~y.isnan()).sum()), 1)
    maximum = _maximise(objective, value_count, stopping)
    if not maximum.converged:
        warn_caller(
            f"The fit did not converge: {maximum.message}. Raise max_iterations, or start elsewhere.", NumericalWarning
        )

    parameters = objective.parameters(torch.tensor(maximum.point, device=y.device))
    model, likelihood = _model_and_likelihood(build(**parameters))
    return Fit(
        parameters=parameters,
        model=model,
        log_likelihood=maximum.history[-1],
        converged=maximum.converged,
        iterations=len(maximum.history) - 1,
        message=maximum.message,
        _objective=objective,
        _point=maximum.point,
        likelihood=likelihood,
    )


def _fit_module(module: StateSpaceModule, y: Tensor, hierarchy: Hierarchy | None, stopping: _Stopping) -> Fit:
    """Fit those of a module's parameters that require gradients, and put the estimates into it."""
    start = module._starting_values()
    if not start:
        raise InputError("No parameter of the module requires a gradient; there is nothing to fit.")
    if hierarchy is None:
        hierarchy = module.hierarchy

    present = {name: value.to(y.device) for name, value in module._values(detached=True).items()}

    def build(**values: Tensor) -> StateSpaceModel:
        return module._model(present | values, transport=None)

    result = _fit_function(build, y, start, hierarchy, stopping)
    module._assign(result.parameters)
    return result


def _maximise(objective: _Objective, value_count: int, stopping: _Stopping) -> _Maximum:
    """Run L-BFGS on minus the log-likelihood for each of the `value_count` values, whose gradient is of order one."""
    from scipy.optimize import OptimizeResult, minimize  # slow to load

    history: list[float] = []

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = objective(point)
        except InputError:
            if not history:  # the starting values are the user's, and so is their fault
                raise
            value = math.nan
            gradient = np.zeros_like(point)
        if not history:
            history.append(value)
        if not np.isfinite([value, *gradient]).all():  # a trial step went too far: make the line search step back
            value = history[-1] - value_count
            gradient = np.zeros_like(point)
        return -value / value_count, -gradient / value_count

    def has_stalled() -> bool:
        if len(history) <= _PATIENCE:
            return False
        return history[-1] - history[-1 - _PATIENCE] < _PATIENCE * stopping.gain

    def after_iteration(intermediate_result: OptimizeResult) -> None:  # SciPy goes by this argument's name
        history.append(-intermediate_result.fun * value_count)
        if stopping.callback is not None:
            stopping.callback(history[-1])
        if has_stalled():
            raise StopIteration

    options = {
        "maxiter": stopping.max_iterations,
        "maxcor": 20,
        "maxls": 12,
        "ftol": 1e-14,
        "gtol": stopping.gain / value_count / 10,
    }
    result = minimize(
        loss, objective.first_point(), jac=True, method="L-BFGS-B", callback=after_iteration, options=options
    )
    if has_stalled() or result.success:
        return _Maximum(result.x, history, converged=True, message="little was left to gain")
    if result.status == 1:
        return _Maximum(result.x, history, converged=False, message=f"it reached {stopping.max_iterations} iterations")
    return _Maximum(result.x, history, converged=False, message="the line search found no gain")
