"""A model with `Dynamics` as the linear one that touches it along a path, and the search for the best such path."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import broadcast_batches
from torchffbs.base.entry_points import warn_caller
from torchffbs.errors import NumericalWarning
from torchffbs.inference.fixed_point import Goal, settle, with_gradient
from torchffbs.models.matrices import Matrix
from torchffbs.models.series import Series
from torchffbs.models.state_space import Terms

_MOST_STEPS = 100  # where the search stops, with a warning
_ROUNDING = 1e4  # times that of the function's dtype: no shorter step, in sds, can be told from noise


def linearised(terms: Terms, previous_states: Tensor) -> Terms:
    """The linear model about the `(*batch, T, n)` states that the steps start from, `x_0` to `x_{T-1}`."""
    assert terms.dynamics is not None
    batch = broadcast_batches({"the path": previous_states.shape[:-2], "evolution": terms.dynamics.batch_shape})
    by_step = previous_states.double().expand(*batch, -1, -1).movedim(-2, 0)
    jacobians, offsets = terms.dynamics.about(by_step)
    return dataclasses.replace(
        terms,
        dynamics=None,
        evolution=Series("evolution", jacobians, varies=len(jacobians) > 1),
        forcing=terms.forcing + offsets.movedim(0, -2),
    )


def start_of(terms: Terms) -> Tensor:
    """The initial mean, as `(*batch, 1, n)` in float64."""
    return terms.initial_mean.double().expand(*terms.initial_mean.shape[:-1], terms.size)[..., None, :]


def _joined(*parts: Tensor) -> Tensor:
    """`(*batch, k, n)` tensors one after another in time, with their batch shapes broadcast."""
    batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)


def _with_initial_step(terms: Terms, y: Tensor) -> tuple[Terms, Tensor]:
    """A linear model and its data with one more step in front, whose state is `x_0`, so that a smoother gives that."""
    steps = range(y.shape[-2])
    first = terms.evolution[0]
    zero = Matrix(first.indices, 0 * first.values.detach(), first.n)
    innovations = [terms.innovation[step] for step in steps]
    longer = dataclasses.replace(
        terms.at([0, *steps]),
        evolution=Series("evolution", [zero, *terms.evolution.entries], varies=True),
        innovation=Series(terms.innovation.name, [terms.initial, *innovations], varies=True),
        forcing=_joined(start_of(terms), terms.forcing),
    )
    return longer, torch.nn.functional.pad(y, (0, 0, 1, 0), value=math.nan)


class ModeSearch:
    """Finds the mode of the whole path under `Dynamics`, by damped Gauss-Newton steps.

    Each step smooths the model as linearised about the last step's result.

    Args:
        extended_filter: Gives the `(*batch, T, n)` means and variances from which the first search starts. Later ones
            start where the last ended.
    """

    def __init__(self, extended_filter: Callable[[Terms, Tensor], tuple[Tensor, Tensor]]) -> None:
        self._filter = extended_filter
        self._path: Tensor | None = None  # (*batch, T, n): the latest estimate of x_0 to x_{T-1}
        self._sd: Tensor | None = None  # the filter's, in which steps are measured

    def linear_model(self, terms: Terms, y: Tensor, mean_of: Callable[[Terms, Tensor], Tensor], goal: Goal) -> Terms:
        """The model as linearised about the mode, with gradients. `mean_of` is a linear smoother."""
        if terms.dynamics is None:
            return terms
        reachable = _ROUNDING * torch.finfo(terms.dynamics.dtype).eps
        goal = goal._replace(accuracy=max(goal.accuracy, reachable))

        def move(path: Tensor) -> Tensor:
            longer_terms, longer_y = _with_initial_step(linearised(terms, path), y)
            return mean_of(longer_terms, longer_y)[..., :-1, :]

        with torch.no_grad():
            if self._path is None or self._sd is None:
                self._path, self._sd = self._first_guess(terms, y)
            mode, has_settled = settle(move, self._path, self._sd, goal, _MOST_STEPS)
            self._path = mode
        if not has_settled:
            warn_caller(
                f"The search for the mode of the path did not converge in {_MOST_STEPS} steps. The dynamics may bend "
                "too much over the field's uncertainty; raise innovation_covariance or the width.",
                NumericalWarning,
            )
        if torch.is_grad_enabled() and (terms.requires_grad or y.requires_grad):
            mode = with_gradient(move, mode, goal)
        return linearised(terms, mode)

    def _first_guess(self, terms: Terms, y: Tensor) -> tuple[Tensor, Tensor]:
        """The extended filter's means of `x_0` to `x_{T-1}`, and its sds, with inf for any that are zero."""
        if terms.has_free_coefficients:
            terms = dataclasses.replace(terms, covariates=None)
        mean, variance = self._filter(terms, y)
        path = _joined(start_of(terms), mean[..., :-1, :])
        return path, variance.where(variance > 0, math.inf).sqrt()
