"""The way from the gap filler to the library: a fitted model and some data, as `hvs` and `gibbs` take them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.posterior import gaussian_problem
from torchffbs.gapfill.whole import WholeFit
from torchffbs.models.state_space import StateSpaceModel


@dataclass(frozen=True, eq=False)
class StateSpaceProblem:
    """A linear Gaussian model of the data's departures from their mean, on the model's scale.

    A model of `k` fields has `k n` states at each step. The first `n` are the sum of all fields, which is what the data
    measure, and the further fields follow. The gap filler's calibration of its intervals is no part of this model.

    Attributes:
        model: The model, for `hvs`, `ffbs`, `gibbs`, `log_likelihood` and the rest of the library.
        y: `(T, k n)`: the data less the mean, with NaN for gaps and outliers, and for the further fields. Counts and
            censored values are replaced by Gaussian pseudo-values, whose variances are in `model.noise_variance`.
        mean: `(T, n)`: the mean that was taken off.
    """

    model: StateSpaceModel
    y: torch.Tensor
    mean: torch.Tensor
    _layout: ResultLayout = field(repr=False)
    _scale: str | None = field(repr=False)  # the transform or the link, if the model's scale is not the data's

    def to_array(self, result: Any) -> xr.DataArray:
        """Put a result of the library on the data's coordinates, with the mean added. It stays on the model's scale.

        Args:
            result: A posterior, whose `mean` is taken; or `(T, k n)` states, such as a path; or `(S, T, k n)` draws.
        """
        states = result if isinstance(result, torch.Tensor | np.ndarray) else getattr(result, "mean", None)
        if not isinstance(states, torch.Tensor | np.ndarray):
            raise InputError(f"result is a {type(result).__name__}; pass a posterior, or a tensor such as chains.path.")
        if states.ndim > 3 or states.shape[-2:] != self.y.shape:
            raise InputError(
                f"result has the shape {tuple(states.shape)}; it must be {tuple(self.y.shape)}, perhaps after an "
                "axis of draws."
            )
        fields = torch.as_tensor(states).detach().cpu()[..., : self.mean.shape[1]]
        values = (fields + self.mean.cpu()).numpy()
        variables = self._layout.variables("samples" if values.ndim == 3 else "mean", values)
        (name,) = variables
        array = self._layout.dataset(variables, {})[name]
        if self._scale:
            array.attrs = {"long_name": f"{array.attrs['long_name']}, on the {self._scale} scale"}
        return array


def state_space_problem(whole: WholeFit, device: str | torch.device) -> StateSpaceProblem:
    """The problem that the gap filler itself would solve for this fit."""
    data = whole.fit.data
    model = whole.fit.estimate.model
    problem = gaussian_problem(data, model, dtype=np.dtype(float))
    return StateSpaceProblem(
        model=problem.model,
        y=problem.y.to(device),
        mean=torch.tensor(data.mean.values, device=device),
        _layout=whole.observations.results,
        _scale=None if model.family.transform == "none" else model.family.transform,
    )
