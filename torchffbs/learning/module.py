"""A state-space model as a torch module with constrained parameters."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchffbs.base.arrays import ArrayLike, as_locations, as_real
from torchffbs.base.entry_points import entry_point, untraced
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import log_likelihood
from torchffbs.inference.smoother import Posterior, hvs
from torchffbs.learning.constraints import Interval, Positive, Real
from torchffbs.models.kernels import Matern
from torchffbs.models.matrices import as_tensor
from torchffbs.models.state_space import StateSpaceModel


class StateSpaceModule(nn.Module):
    """A Matérn field that relaxes to its mean: `x_t - mean = persistence * transport (x_{t-1} - mean) + w_t`.

    Each keyword but `smoothness` is the starting value of a learnt parameter, read back under the same name
    and stored unconstrained as `raw_<name>`. `mean` may be `(n,)` and `lengthscale` `(d,)`. For other models,
    build a `StateSpaceModel` from your own parameters inside `forward`.

    Args:
        locations: `(n, d)`. They are kept in float64 whatever the module's dtype, and are not in `state_dict`.
        hierarchy: By default `Hierarchy.build(locations)`.
    """

    _version = 1  # of the layout of state_dict, in whose metadata torch stores it

    @untraced
    def __init__(
        self,
        locations: ArrayLike,
        hierarchy: Hierarchy | None = None,
        *,
        lengthscale: ArrayLike = 1.0,
        initial_variance: ArrayLike = 1.0,
        innovation_variance: ArrayLike = 0.1,
        noise_variance: ArrayLike = 0.1,
        persistence: ArrayLike = 0.9,
        mean: ArrayLike = 0.0,
        smoothness: float = 0.5,
    ) -> None:
        super().__init__()
        self.locations = as_locations(locations).detach().to(torch.float64, copy=True)
        self.hierarchy = Hierarchy.build(self.locations) if hierarchy is None else hierarchy
        self.smoothness = Matern(smoothness=smoothness).smoothness
        self._constraints = {
            "lengthscale": Positive(lengthscale),
            "initial_variance": Positive(initial_variance),
            "innovation_variance": Positive(innovation_variance),
            "noise_variance": Positive(noise_variance),
            "persistence": Interval(persistence, -1, 1),
            "mean": Real(mean),
        }
        default = torch.empty(0)  # follows `with torch.device(...)`; without that, a starting value keeps its device
        device = None if default.is_cpu else default.device
        for name, constraint in self._constraints.items():
            raw = constraint._unconstrained().to(device, default.dtype)
            self.register_parameter(f"raw_{name}", nn.Parameter(raw))

    @classmethod
    @untraced
    def from_data(
        cls,
        locations: ArrayLike,
        y: ArrayLike,
        hierarchy: Hierarchy | None = None,
        *,
        smoothness: float = 0.5,
    ) -> "StateSpaceModule":
        """A module that starts from the moments of `(*batch, T, n)` data, with their dtype and device."""
        from torchffbs.learning.moments import moments  # loads scipy.spatial

        points = as_locations(locations)
        data = as_real(y, "y")
        fits_locations = data.ndim >= 2 and data.shape[-1] == len(points)
        if not fits_locations or not data.isfinite().any() or data.isinf().any():
            raise InputError(f"y must be (*batch, T, {len(points)}), with some values and no inf.")
        guess = moments(points.detach().cpu().double().numpy(), data.detach().cpu().double().numpy(), smoothness)
        with data.device:
            module = cls(
                points,
                hierarchy,
                lengthscale=guess.lengthscale,
                initial_variance=guess.variance,
                innovation_variance=guess.variance * (1 - guess.persistence**2),
                noise_variance=guess.noise_variance,
                persistence=guess.persistence,
                mean=guess.mean,
                smoothness=smoothness,
            )
        return module.to(data)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_constraints", ()):
            raw = as_real(getattr(self, f"raw_{name}"), name).double()
            return self._constraints[name]._constrain(raw)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_constraints", ()):
            raise AttributeError(f"{name} is derived from raw_{name}; change that, or pass {name} to the constructor.")
        super().__setattr__(name, value)

    @entry_point
    def model(self, transport: Any = None) -> StateSpaceModel:
        """The model at the present parameters.

        Args:
            transport: A dense or sparse `(*batch, n, n)` matrix, such as one from `advection_diffusion`, or a
                list with one for each step. By default the identity.
        """
        return self._model(self._values(), transport)

    def _values(self, detached: bool = False) -> dict[str, Tensor]:
        """The present parameters by name, on their own scales."""
        values = {name: getattr(self, name) for name in self._constraints}
        return {name: value.detach() for name, value in values.items()} if detached else values

    def _model(self, values: dict[str, Tensor], transport: Any) -> StateSpaceModel:
        """The model at these parameters."""
        mean = values["mean"].expand(len(self.locations))
        persistence = values["persistence"]
        evolution: Tensor | list[Tensor]
        if transport is None:
            evolution = persistence
            forcing = (1 - persistence) * mean
        elif isinstance(transport, list | tuple):
            steps = [_relaxation(entry, persistence, mean) for entry in transport]
            evolution = [step.evolution for step in steps]
            forcings = [step.forcing for step in steps]
            forcing = torch.cat(torch.broadcast_tensors(*forcings), -2)
        else:
            evolution, forcing = _relaxation(transport, persistence, mean)
        return StateSpaceModel(
            self.locations.to(mean.device),
            evolution=evolution,
            initial_covariance=Matern(values["initial_variance"], values["lengthscale"], self.smoothness),
            innovation_covariance=Matern(values["innovation_variance"], values["lengthscale"], self.smoothness),
            noise_variance=values["noise_variance"],
            initial_mean=mean,
            forcing=forcing,
        )

    def _starting_values(self) -> dict[str, Real]:
        """The parameters that require gradients, with their constraints, for `fit` to start from."""
        values = self._values(detached=True)
        start = {name: self._constraints[name]._starting_at(value) for name, value in values.items()}
        field_sd = float(values["initial_variance"].mean().sqrt())
        start["mean"] = Real(values["mean"], scale=field_sd)
        return {name: value for name, value in start.items() if getattr(self, f"raw_{name}").requires_grad}

    @torch.no_grad()
    def _assign(self, values: dict[str, Tensor]) -> None:
        """Set parameters by name, from values on their own scales."""
        for name, value in values.items():
            raw = self._constraints[name]._starting_at(value)._unconstrained()
            getattr(self, f"raw_{name}").copy_(raw)

    @entry_point
    def forward(self, y: ArrayLike, transport: Any = None) -> Tensor:
        """The `(*batch,)` log-likelihood of `(*batch, T, n)` data."""
        return log_likelihood(self.model(transport), y, self.hierarchy)

    @entry_point
    def smooth(self, y: ArrayLike, transport: Any = None) -> Posterior:
        """The posterior, whose mean and draws are differentiable."""
        return hvs(self.model(transport), y, self.hierarchy)

    def extra_repr(self) -> str:
        return f"{self.hierarchy}, smoothness={self.smoothness}"


class _Relaxation(NamedTuple):
    """The terms of one step of a field that is transported and relaxes to its mean."""

    evolution: Tensor  # (*batch, n, n), dense or sparse
    forcing: Tensor  # (*batch, 1, n): keeps the mean in place


def _relaxation(transport: Any, persistence: Tensor, mean: Tensor) -> _Relaxation:
    """The evolution `E = persistence * transport`, and the forcing `mean - E mean`."""
    matrix = as_tensor(transport, "transport").to(mean)
    if matrix.shape[-2:] != (len(mean), len(mean)):
        raise InputError(f"transport has shape {tuple(matrix.shape)}; it must be (*batch, n, n), n = {len(mean)}.")
    if matrix.layout == torch.strided:
        evolution = persistence * matrix
        moved_mean = persistence * matrix @ mean
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        indices = matrix.indices()
        values = persistence * matrix.values()
        rows = tuple(indices[:-1])  # with their batch indices
        columns = indices[-1]
        moved_mean = mean.new_zeros(matrix.shape[:-1]).index_put(rows, values * mean[columns], accumulate=True)
        evolution = torch.sparse_coo_tensor(
            indices, values, matrix.shape, device=mean.device, is_coalesced=True, check_invariants=False
        )
    return _Relaxation(evolution, forcing=(mean - moved_mean).unsqueeze(-2))
