"""The state-space model as users give it, and its checked terms."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchffbs.base.arrays import (
    ArrayLike,
    Shape,
    as_locations,
    as_real,
    broadcast_batches,
    require_count,
    require_finite,
)
from torchffbs.base.entry_points import entry_point
from torchffbs.errors import InputError
from torchffbs.models.covariances import Covariance, CovarianceLike, MatrixCovariance, as_covariance
from torchffbs.models.dynamics import Dynamics, Linearisation
from torchffbs.models.matrices import Matrix, MatrixLike, as_evolution
from torchffbs.models.sensors import as_coefficients, as_covariates, as_sensors
from torchffbs.models.series import Series, as_series

_VALUES_PER_CHECK = 2**22  # of y at a time, since a long series may be most of the memory in use


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceModel:
    """A linear Gaussian model of a field on `n` locations.

    ```
    x_0 ~ N(initial_mean, initial_covariance)
    x_t = E_t x_{t-1} + forcing_t + w_t,   w_t ~ N(0, Q_t)        t = 1..T
    y_t = H_t x_t + X_t beta + v_t,        v_t ~ N(0, diag(noise_variance_t) + noise_covariance_t)
    ```

    `y` is read where it is not NaN. With several fields, `n` below stands for `fields * n`, field by field.
    Leading tensor axes are batch axes, and broadcast. The model holds its tensors by reference, and reads
    them anew at each call.

    Attributes:
        locations: `(n, d)`, in any order.
        evolution: `E`: a number, `(*batch, 1, 1)` numbers, or a dense or sparse `(*batch, n, n)` matrix. A
            list of `T` of these varies in time; entry 0 leads from `x_0` to `x_1`. Or a `Dynamics`.
        initial_covariance: A kernel, or a dense or sparse `(*batch, n, n)` matrix.
        innovation_covariance: `Q`: a kernel, a dense or sparse `(*batch, n, n)` matrix, or a list of `T` of these.
        noise_variance: Broadcasts against `y`. It is read only where `y` is observed, and not by `laplace`.
        initial_mean: A number or `(*batch, n)`.
        forcing: Broadcasts against `(*batch, T, n)`.
        fields: How many fields each location has. Their covariances are `Coregional`.
        observation: `H`: a dense or sparse `(*batch, m, n)` matrix, or a list of `T`; by default the identity.
        noise_covariance: Noise that small groups of values share: a block-diagonal `(*batch, m, m)` matrix, in any
            order and best sparse, or a list of `T`.
        covariates: `X`: `(*batch, T or 1, m, p)` or `(m, p)`. They are read only where `y` is observed.
        coefficients: `beta`, as `(*batch, p)`, if it is known. By default it has a flat prior, and is integrated out.
    """

    locations: ArrayLike
    _: KW_ONLY
    evolution: MatrixLike | Sequence[MatrixLike] | Dynamics
    initial_covariance: CovarianceLike
    innovation_covariance: CovarianceLike | Sequence[CovarianceLike]
    noise_variance: ArrayLike | None = None
    initial_mean: ArrayLike = 0.0
    forcing: ArrayLike = 0.0
    fields: int = 1
    observation: MatrixLike | Sequence[MatrixLike] | None = None
    noise_covariance: MatrixLike | Sequence[MatrixLike] | None = None
    covariates: ArrayLike | None = None
    coefficients: ArrayLike | None = None

    @entry_point
    def __post_init__(self) -> None:
        with torch.no_grad():
            Terms.of(self, borrow=True)

    def replace(self, **changes: Any) -> "StateSpaceModel":
        """A model with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return f"StateSpaceModel(locations={tuple(as_locations(self.locations).shape)})"


@dataclass(frozen=True)
class Terms:
    """A model's terms as they were at one call: checked, and on one device."""

    locations: Tensor
    evolution: Series[Matrix]
    initial: Covariance
    innovation: Series[Covariance]
    noise: Tensor  # (*batch, 1 or T, 1 or m)
    forcing: Tensor  # (*batch, 1 or T, 1 or size)
    initial_mean: Tensor  # (*batch, 1 or size)
    fields: int = 1
    outputs: int = 0  # m, the number of values at a step
    observation: Series[Matrix] | None = None  # sparse; never None if there is shared noise
    shared_noise: Series[MatrixCovariance] | None = None  # sparse
    covariates: Tensor | None = None  # (*batch, 1 or T, m, p)
    coefficients: Tensor | None = None
    dynamics: Linearisation | None = None  # `evolution` is then zero

    @property
    def size(self) -> int:
        """The number of states."""
        return self.fields * len(self.locations)

    @classmethod
    def of(cls, model: StateSpaceModel, device: torch.device | None = None, borrow: bool = False) -> "Terms":
        """Check and convert a model. `borrow` spares the copy of each step's `E`, for terms that are not kept."""
        if not isinstance(model, StateSpaceModel):
            raise InputError(f"model is a {type(model).__name__}; it must be a StateSpaceModel.")
        locations = as_locations(model.locations).to(device)
        device = locations.device
        fields = require_count(model.fields, "fields")
        n = fields * len(locations)
        sensors = as_sensors(model.observation, model.noise_covariance, n, device)
        m = sensors.outputs

        def to_evolution(value: object, name: str) -> Matrix:
            return as_evolution(value, n, name, borrow)

        def to_covariance(value: object, name: str) -> Covariance:
            return as_covariance(value, locations, name, fields)

        linear_evolution = 0.0 if isinstance(model.evolution, Dynamics) else model.evolution
        evolution = as_series(linear_evolution, "evolution", to_evolution)
        initial = to_covariance(model.initial_covariance, "initial_covariance")
        innovation = as_series(model.innovation_covariance, "innovation_covariance", to_covariance)

        noise_variance = torch.nan if model.noise_variance is None else model.noise_variance
        noise = _as_broadcastable(noise_variance, "noise_variance", axes=2, size=m, device=device)
        forcing = _as_broadcastable(model.forcing, "forcing", axes=2, size=n, device=device)
        initial_mean = _as_broadcastable(model.initial_mean, "initial_mean", axes=1, size=n, device=device)
        covariates = as_covariates(model.covariates, m, device)
        coefficients = as_coefficients(model.coefficients, covariates)
        require_finite(forcing, "forcing")
        require_finite(initial_mean, "initial_mean")

        dynamics = None
        if isinstance(model.evolution, Dynamics):
            start = initial_mean.double().expand(*initial_mean.shape[:-1], n)
            dynamics = Linearisation(model.evolution, start)
        if (noise < 0).any():
            least = float(noise.detach().nan_to_num().min())
            raise InputError(f"noise_variance holds {least:g}; it must be positive.")

        terms = cls(
            locations=locations,
            evolution=evolution,
            initial=initial,
            innovation=innovation,
            noise=noise,
            forcing=forcing,
            initial_mean=initial_mean,
            fields=fields,
            outputs=m,
            observation=sensors.observation,
            shared_noise=sensors.shared_noise,
            covariates=covariates,
            coefficients=coefficients,
            dynamics=dynamics,
        )
        broadcast_batches(terms.factor_batches() | terms.mean_batches())
        return terms

    def factor_batches(self) -> dict[str, Shape]:
        """The batch shapes of the terms that covariances depend on."""
        batches = {
            "evolution": (self.dynamics or self.evolution).batch_shape,
            "initial_covariance": self.initial.batch_shape,
            "innovation_covariance": self.innovation.batch_shape,
            "noise_variance": tuple(self.noise.shape[:-2]),
        }
        for series in (self.observation, self.shared_noise):
            if series is not None:
                batches[series.name] = series.batch_shape
        if self.covariates is not None:
            batches["covariates"] = tuple(self.covariates.shape[:-3])
        return batches

    def mean_batches(self) -> dict[str, Shape]:
        """The batch shapes of the terms that only means depend on."""
        batches = {
            "forcing": tuple(self.forcing.shape[:-2]),
            "initial_mean": tuple(self.initial_mean.shape[:-1]),
        }
        if self.coefficients is not None:
            batches["coefficients"] = tuple(self.coefficients.shape[:-1])
        return batches

    @property
    def has_free_coefficients(self) -> bool:
        """Whether there are covariates whose coefficients must be estimated."""
        return self.covariates is not None and self.coefficients is None

    def require_coefficients(self, job: str) -> None:
        """Raise if there are covariates without coefficients."""
        if self.has_free_coefficients:
            raise InputError(
                f"{job} needs the covariates' coefficients; pass model.replace(coefficients=...), with known ones or "
                "with hvs(model, y).coefficients."
            )

    def require_linear(self, job: str) -> None:
        """Raise if the evolution is a `Dynamics`."""
        if self.dynamics is not None:
            raise InputError(
                f"{job} takes no Dynamics; use hvf, hvs or laplace, with Hierarchy.full for a small model."
            )

    def at(self, steps: list[int]) -> "Terms":
        """The model for these steps, in this order."""
        changes: dict[str, Any] = {}
        for name in ("evolution", "innovation", "observation", "shared_noise"):
            series = getattr(self, name)
            if series is not None and series.varies:
                changes[name] = Series(series.name, [series[t] for t in steps], varies=True)
        for name, time_axis in (("noise", -2), ("forcing", -2), ("covariates", -3)):
            value = getattr(self, name)
            if value is not None and value.shape[time_axis] > 1:
                changes[name] = value.index_select(time_axis, torch.tensor(steps, device=value.device))
        return dataclasses.replace(self, **changes)

    def regression(self) -> Tensor:
        """`X beta`, as `(*batch, 1 or T, m)`, for known coefficients; NaN where a covariate is."""
        assert self.covariates is not None and self.coefficients is not None
        finite_covariates = self.covariates.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        total = (finite_covariates * self.coefficients[..., None, None, :]).sum(-1)
        is_defined = self.covariates.isfinite().all(-1)
        return total.masked_fill(~is_defined, torch.nan)

    def measure(self, x: Tensor) -> Tensor:
        """The values without their noise, `H x + X beta`, for a `(*batch, T, size)` path."""
        if self.observation is not None:
            x = self._observe(self.observation, x)
        if self.covariates is None:
            return x
        return x + self.regression().to(x)

    def _observe(self, observation: Series[Matrix], x: Tensor) -> Tensor:
        """`H x`, as `(*batch, T, m)`, for a `(*batch, T, size)` path."""
        states_by_matrix = x.split(1, -2) if observation.varies else [x]
        pairs = zip(observation.entries, states_by_matrix, strict=True)
        products = [matrix.times(states.mT, self.outputs).mT for matrix, states in pairs]
        return torch.cat(torch.broadcast_tensors(*products), -2)

    @property
    def requires_grad(self) -> bool:
        """Whether any term requires gradients."""
        terms: list[Tensor | Covariance | Linearisation | None] = [
            self.noise,
            self.forcing,
            self.initial_mean,
            self.covariates,
            self.coefficients,
            self.dynamics,
            self.initial,
        ]
        terms += self.innovation.entries
        terms += [matrix.values for matrix in self.evolution.entries]
        if self.observation is not None:
            terms += [matrix.values for matrix in self.observation.entries]
        if self.shared_noise is not None:
            terms += self.shared_noise.entries
        return any(term is not None and term.requires_grad for term in terms)

    def check_against(self, y: Tensor) -> Shape:
        """Raise unless the terms fit `y` and its values can be used; return the whole batch shape."""
        self._check_shapes_against(y)
        batch = broadcast_batches({"y": tuple(y.shape[:-2])} | self.factor_batches() | self.mean_batches())
        _check_values_and_noise(y, self.noise)
        if self.covariates is not None:
            lacks_covariates = ~y.isnan() & ~self.covariates.isfinite().all(-1)
            if lacks_covariates.any():
                raise InputError("covariates holds NaN or inf where y is observed; fill it in, or make y NaN there.")
        return batch

    def _check_shapes_against(self, y: Tensor) -> None:
        """Raise unless `y` has the model's number of values, and every term that varies has `y`'s number of steps."""
        if y.ndim < 2 or y.shape[-1] != self.outputs or 0 in y.shape:
            axis = "n" if self.observation is None else "m"
            raise InputError(
                f"y has shape {tuple(y.shape)}; it must be (*batch, T, {axis}) with {axis} = {self.outputs} and T >= 1."
            )
        steps = y.shape[-2]
        for series in (self.evolution, self.innovation, self.observation, self.shared_noise):
            if series is not None and series.varies and len(series.entries) != steps:
                raise InputError(
                    f"{series.name} is a list of {len(series.entries)} entries, but there are {steps} steps; "
                    "a list needs one entry for each step."
                )
        _require_steps_of(y, self.noise, "noise_variance", time_axis=-2)
        _require_steps_of(y, self.forcing, "forcing", time_axis=-2)
        if self.covariates is not None:
            _require_steps_of(y, self.covariates, "covariates", time_axis=-3)


def _as_broadcastable(value: object, name: str, *, axes: int, size: int, device: torch.device) -> Tensor:
    """A copy of a user's number or tensor with at least so many axes, the last of which has length 1 or `size`."""
    tensor = as_real(value, name).to(device, copy=True)
    if tensor.ndim and tensor.shape[-1] not in (1, size):
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; its last axis must be 1 or {size}.")
    new_axes = [1] * (axes - tensor.ndim)
    return tensor.view(*new_axes, *tensor.shape)


def _require_steps_of(y: Tensor, term: Tensor, name: str, *, time_axis: int) -> None:
    """Raise unless a term has one step, or as many as `y`."""
    if term.shape[time_axis] not in (1, y.shape[-2]):
        raise InputError(f"{name} has shape {tuple(term.shape)}; it must broadcast against y, {tuple(y.shape)}.")


def _check_values_and_noise(y: Tensor, noise_variance: Tensor) -> None:
    """Raise if `y` holds inf, or if the noise variance is not positive and finite wherever `y` is observed."""
    steps_per_check = max(1, _VALUES_PER_CHECK // y[..., 0, :].numel())
    noise_variance = noise_variance.expand(*noise_variance.shape[:-2], y.shape[-2], -1)
    faults = []
    for values, variances in zip(y.split(steps_per_check, -2), noise_variance.split(steps_per_check, -2), strict=True):
        is_usable = (variances > 0) & variances.isfinite()
        lacks_noise = ~values.isnan() & ~is_usable
        faults.append(torch.stack([values.isinf().any(), lacks_noise.any()]))
    has_inf, has_bad_noise = torch.stack(faults).any(0).tolist()  # one read from the device for all the steps
    if has_inf:
        raise InputError("y holds inf; values must be finite, with NaN for those that are missing.")
    if has_bad_noise:
        raise InputError(
            "noise_variance is 0, NaN or inf where y is observed, or is missing; it must be positive there."
        )
