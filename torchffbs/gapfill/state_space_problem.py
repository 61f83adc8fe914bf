"""The way from the gap filler to the library: a fitted model and some data, as `hvs` and `gibbs` take them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.output.results import ResultLayout, joint_dataset
from torchffbs.gapfill.model.inflow import WithInflow
from torchffbs.gapfill.posterior import problem_of
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.whole import WholeFit
from torchffbs.models.state_space import StateSpaceModel


@dataclass(frozen=True, eq=False)
class StateSpaceProblem:
    """A linear Gaussian model of the data's departures from their mean, on the model's scale.

    A model of `k` fields has `k n` states at each step. The first `n` are the sum of all fields, which is what the data
    measure, and the further fields follow. With `v` variables, the first `v n` are the sums of each in turn, and an
    angle has two: its sine and its cosine. The gap filler's calibration of its intervals is no part of this model.

    Attributes:
        model: The model, for `hvs`, `ffbs`, `gibbs`, `log_likelihood` and the rest of the library.
        y: `(T, k n)`: the data less the mean, with NaN for gaps and outliers, and for the further fields. Counts and
            censored values are replaced by Gaussian pseudo-values, whose variances are in `model.noise_variance`.
        mean: `(T, v n)`: the mean that was taken off.
    """

    model: StateSpaceModel
    y: torch.Tensor
    mean: torch.Tensor
    _layout: ResultLayout = field(repr=False)
    _scale: str | None = field(repr=False)  # the transform or the link, if the model's scale is not the data's
    _further: tuple[tuple[ResultLayout, str | None], ...] = field(
        default=(), repr=False
    )  # the same for later variables

    def to_array(self, result: Any) -> Any:
        """Put a result of the library on the data's coordinates, with the mean added. It stays on the model's scale.

        One variable gives a `DataArray`, and several give a `Dataset`.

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
        layouts, scales = zip((self._layout, self._scale), *self._further, strict=True)
        variables: dict[str, xr.Variable] = {}
        for layout, scale, own in zip(layouts, scales, np.split(values, len(layouts), axis=-1), strict=True):
            ((name, variable),) = layout.variables("samples" if values.ndim == 3 else "mean", own).items()
            if scale:
                variable.attrs = {"long_name": f"{variable.attrs['long_name']}, on the {scale} scale"}
            variables[name] = variable
        dataset = joint_dataset(layouts, variables, {})
        return dataset[name] if len(variables) == 1 else dataset.drop_attrs(deep=False)


def state_space_problem(whole: WholeFit, settings: Settings) -> StateSpaceProblem:
    """The problem that the gap filler itself would solve for this fit."""
    estimate = whole.fit.estimate
    with_forecast = whole.data_at_all_steps(settings.seed)
    own_places = WithInflow([data.record.domain for data in with_forecast])  # its users expect no further cells
    problem, _ = problem_of(with_forecast, estimate.model, own_places)
    variables = []
    for output, observations in zip(estimate.outputs, whole.observations, strict=True):
        for name, model in zip(output.variable_names, output.among(estimate.model.variables), strict=True):
            layout = _renamed(observations.results, name) if output.circle else observations.results
            variables.append((layout, None if model.family.transform == "none" else model.family.transform))
    (layout, scale), *further = variables
    return StateSpaceProblem(
        model=problem.model,
        y=problem.y.to(settings.device),
        mean=torch.tensor(np.hstack([data.mean.normal for data in with_forecast]), device=settings.device),
        _layout=layout,
        _scale=scale,
        _further=tuple(further),
    )


def _renamed(layout: ResultLayout, name: str) -> ResultLayout:
    """The layout of an angle's sine or cosine, which has none of its attributes."""
    data = layout.arrangement.data.rename(name).drop_attrs(deep=False)
    return replace(layout, arrangement=replace(layout.arrangement, data=data))
