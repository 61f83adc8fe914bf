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
from torchffbs.models.sensors import as_regressors, as_sensors
from torchffbs.models.series import Series, as_series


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
        innovation_covariance: `Q`: the same, or a list of `T` of them.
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
    outputs: int = 0  # m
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
        locations, fields = as_locations(model.locations).to(device), require_count(model.fields, "fields")
        n = fields * len(locations)
        m, observation, shared_noise = as_sensors(model.observation, model.noise_covariance, n, locations.device)

        def field(name: str, axes: int, size: int) -> Tensor:
            given = getattr(model, name)
            value = as_real(torch.nan if given is None and name == "noise_variance" else given, name).to(
                locations.device, copy=True
            )
            if value.ndim and value.shape[-1] not in (1, size):
                raise InputError(f"{name} has shape {tuple(value.shape)}; its last axis must be 1 or {size}.")
            return value.view(*[1] * (axes - value.ndim), *value.shape)

        def covariance(value: object, name: str) -> Covariance:
            return as_covariance(value, locations, name, fields)

        terms = cls(
            locations,
            as_series(
                0.0 if isinstance(model.evolution, Dynamics) else model.evolution,
                "evolution",
                lambda value, name: as_evolution(value, n, name, borrow),
            ),
            covariance(model.initial_covariance, "initial_covariance"),
            as_series(model.innovation_covariance, "innovation_covariance", covariance),
            field("noise_variance", 2, m),
            field("forcing", 2, n),
            field("initial_mean", 1, n),
            fields,
            m,
            observation,
            shared_noise,
            *as_regressors(model.covariates, model.coefficients, m, locations.device),
        )
        require_finite(terms.forcing, "forcing")
        require_finite(terms.initial_mean, "initial_mean")
        if isinstance(model.evolution, Dynamics):
            start = terms.initial_mean.double().expand(*terms.initial_mean.shape[:-1], n)
            terms = dataclasses.replace(terms, dynamics=Linearisation(model.evolution, start))
        if (terms.noise < 0).any():
            least = float(terms.noise.detach().nan_to_num().min())
            raise InputError(f"noise_variance holds {least:g}; it must be positive.")
        broadcast_batches(terms.factor_batches() | terms.mean_batches())
        return terms

    def factor_batches(self) -> dict[str, Shape]:
        """The batch shapes of the terms that covariances depend on."""
        return {
            "evolution": (self.dynamics or self.evolution).batch_shape,
            "initial_covariance": self.initial.batch_shape,
            "innovation_covariance": self.innovation.batch_shape,
            "noise_variance": tuple(self.noise.shape[:-2]),
            **{series.name: series.batch_shape for series in (self.observation, self.shared_noise) if series},
            **({} if self.covariates is None else {"covariates": tuple(self.covariates.shape[:-3])}),
        }

    def mean_batches(self) -> dict[str, Shape]:
        """The batch shapes of the terms that only means depend on."""
        return {
            "forcing": tuple(self.forcing.shape[:-2]),
            "initial_mean": tuple(self.initial_mean.shape[:-1]),
            **({} if self.coefficients is None else {"coefficients": tuple(self.coefficients.shape[:-1])}),
        }

    @property
    def has_free_coefficients(self) -> bool:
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
            if (series := getattr(self, name)) and series.varies:
                changes[name] = Series(series.name, [series[t] for t in steps], varies=True)
        for name, axis in (("noise", -2), ("forcing", -2), ("covariates", -3)):
            if (value := getattr(self, name)) is not None and value.shape[axis] > 1:
                changes[name] = value.index_select(axis, torch.tensor(steps, device=value.device))
        return dataclasses.replace(self, **changes)

    def regression(self) -> Tensor:
        """`X beta`, as `(*batch, 1 or T, m)`, for known coefficients; NaN where a covariate is."""
        assert self.covariates is not None and self.coefficients is not None
        total = (self.covariates.nan_to_num(0.0, 0.0, 0.0) * self.coefficients[..., None, None, :]).sum(-1)
        return total.masked_fill(~self.covariates.isfinite().all(-1), torch.nan)

    def measure(self, x: Tensor) -> Tensor:
        """`H x + X beta`, for a `(*batch, T, size)` path."""
        if self.observation is not None:
            parts = zip(self.observation.entries, x.split(1, -2) if self.observation.varies else [x], strict=True)
            x = torch.cat(torch.broadcast_tensors(*(h.times(part.mT, self.outputs).mT for h, part in parts)), -2)
        return x if self.covariates is None else x + self.regression().to(x)

    @property
    def requires_grad(self) -> bool:
        matrices = [*self.evolution.entries, *(self.observation.entries if self.observation else ())]
        covariances = [
            self.initial,
            *self.innovation.entries,
            *(self.shared_noise.entries if self.shared_noise else ()),
        ]
        tensors = [self.noise, self.forcing, self.initial_mean, self.covariates, self.coefficients, self.dynamics]
        return any(
            term is not None and term.requires_grad for term in (*tensors, *covariances, *(x.values for x in matrices))
        )

    def check_against(self, y: Tensor) -> Shape:
        """Raise unless the terms fit `y` and its values can be used; return the whole batch shape."""
        if y.ndim < 2 or y.shape[-1] != self.outputs or 0 in y.shape:
            axis = "n" if self.observation is None else "m"
            raise InputError(
                f"y has shape {tuple(y.shape)}; it must be (*batch, T, {axis}) with {axis} = {self.outputs} and T >= 1."
            )
        steps = y.shape[-2]
        for series in (self.evolution, self.innovation, self.observation, self.shared_noise):
            if series and series.varies and len(series.entries) != steps:
                raise InputError(
                    f"{series.name} is a list of {len(series.entries)} entries, but there are {steps} steps; "
                    "a list needs one entry for each step."
                )
        timed = ("noise_variance", self.noise, -2), ("forcing", self.forcing, -2), ("covariates", self.covariates, -3)
        for name, value, time in timed:
            if value is not None and value.shape[time] not in (1, steps):
                raise InputError(
                    f"{name} has shape {tuple(value.shape)}; it must broadcast against y, {tuple(y.shape)}."
                )
        batch = broadcast_batches({"y": tuple(y.shape[:-2])} | self.factor_batches() | self.mean_batches())

        # A few steps at a time, since a long series may be most of the memory in use.
        size = max(1, 2**22 // y[..., 0, :].numel())
        noise = self.noise.expand(*self.noise.shape[:-2], steps, -1)
        faults = [
            torch.stack([part.isinf().any(), (~part.isnan() & ~((spread > 0) & spread.isfinite())).any()])
            for part, spread in zip(y.split(size, -2), noise.split(size, -2), strict=True)
        ]
        has_inf, has_bad_noise = torch.stack(faults).any(0).tolist()
        if has_inf:
            raise InputError("y holds inf; values must be finite, with NaN for those that are missing.")
        if has_bad_noise:
            raise InputError(
                "noise_variance is 0, NaN or inf where y is observed, or is missing; it must be positive there."
            )
        if self.covariates is not None and (~y.isnan() & ~self.covariates.isfinite().all(-1)).any():
            raise InputError("covariates holds NaN or inf where y is observed; fill it in, or make y NaN there.")
        return batch
