"""A model with `Dynamics` as the linear one that touches it along a path, and the search for the best such path."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.base.arrays import broadcast_batches
from torchffbs.base.entry_points import warn_caller
from torchffbs.errors import NumericalWarning
from torchffbs.inference.fixed_point import Goal, settle, with_gradient
from torchffbs.models.matrices import Matrix
from torchffbs.models.series import Series
from torchffbs.models.state_space import Terms

_MOST_STEPS = 100
_ROUNDING = 1e4  # times that of the function's dtype: no shorter step, in sds, can be told from noise


def linearised(terms: Terms, before: Tensor) -> Terms:
    """The linear model about the `(*batch, T, n)` states that the steps start from."""
    assert terms.dynamics is not None
    batch = broadcast_batches({"the path": before.shape[:-2], "evolution": terms.dynamics.batch_shape})
    matrices, offsets = terms.dynamics.about(before.double().expand(*batch, -1, -1).movedim(-2, 0))
    evolution = Series("evolution", matrices, varies=len(matrices) > 1)
    return dataclasses.replace(
        terms, dynamics=None, evolution=evolution, forcing=terms.forcing + offsets.movedim(0, -2)
    )


def start_of(terms: Terms) -> Tensor:
    """The initial mean, as `(*batch, 1, n)`."""
    return terms.initial_mean.double().expand(*terms.initial_mean.shape[:-1], terms.size)[..., None, :]


def _joined(*parts: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)


def _from_the_start(terms: Terms, y: Tensor) -> tuple[Terms, Tensor]:
    """A linear model with one more step in front, whose state is `x_0`."""
    steps, first = range(y.shape[-2]), terms.evolution[0]
    longer = dataclasses.replace(
        terms.at([0, *steps]),
        evolution=Series(
            "evolution", [Matrix(first.indices, 0 * first.values.detach(), first.n), *terms.evolution.entries], True
        ),
        innovation=Series(terms.innovation.name, [terms.initial, *(terms.innovation[t] for t in steps)], True),
        forcing=_joined(start_of(terms), terms.forcing),
    )
    return longer, torch.nn.functional.pad(y, (0, 0, 1, 0), value=math.nan)


class ModeSearch:
    """Damped Gauss-Newton steps on the whole path: each smooths the model as linearised about the last one's result.

    Args:
        extended_filter: Gives the `(*batch, T, n)` means and variances from which the first search starts. Later ones
            start where the last ended.
    """

    def __init__(self, extended_filter: Callable[[Terms, Tensor], tuple[Tensor, Tensor]]) -> None:
        self._filter = extended_filter
        self._found: tuple[Tensor, Tensor] | None = None  # the states that the steps start from, and their sds

    def linear_model(self, terms: Terms, y: Tensor, mean_of: Callable[[Terms, Tensor], Tensor], goal: Goal) -> Terms:
        """The model as linearised about the mode, with gradients. `mean_of` is a linear smoother."""
        if terms.dynamics is None:
            return terms
        goal = goal._replace(accuracy=max(goal.accuracy, _ROUNDING * torch.finfo(terms.dynamics.dtype).eps))

        def move(before: Tensor) -> Tensor:
            return mean_of(*_from_the_start(linearised(terms, before), y))[..., :-1, :]

        with torch.no_grad():
            if self._found is None:
                known = dataclasses.replace(terms, covariates=None) if terms.has_free_coefficients else terms
                mean, variance = self._filter(known, y)
                self._found = _joined(start_of(terms), mean[..., :-1, :]), variance.where(variance > 0, math.inf).sqrt()
            mode, has_settled = settle(move, *self._found, goal, _MOST_STEPS)
            self._found = mode, self._found[1]
        if not has_settled:
            warn_caller(
                f"The search for the mode of the path did not converge in {_MOST_STEPS} steps. The dynamics may bend "
                "too much over the field's uncertainty; raise innovation_covariance or the width.",
                NumericalWarning,
            )
        keeps_graph = torch.is_grad_enabled() and (terms.requires_grad or y.requires_grad)
        return linearised(terms, with_gradient(move, mode, goal) if keeps_graph else mode)
