"""The state-space model as users give it, and its checked terms."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchffbs.arrays import ArrayLike, Shape, as_locations, as_real, broadcast_batches, require_finite
from torchffbs.entry_points import entry_point
from torchffbs.errors import InputError
from torchffbs.models.covariances import Covariance, CovarianceLike, as_covariance
from torchffbs.models.matrices import Matrix, MatrixLike, as_evolution

Term = TypeVar("Term", Matrix, Covariance)


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceModel:
    """A linear Gaussian model of a field on `n` locations.

    ```
    x_0 ~ N(initial_mean, initial_covariance)
    x_t = E_t x_{t-1} + forcing_t + w_t,   w_t ~ N(0, Q_t)        t = 1..T
    y_t = x_t + v_t where y_t is not NaN,  v_t ~ N(0, diag(noise_variance_t))
    ```

    Leading tensor axes are batch axes, and broadcast. The model holds its tensors by reference, and reads
    them anew at each call.

    Attributes:
        locations: `(n, d)`, in any order.
        evolution: `E`: a number, `(*batch, 1, 1)` numbers, or a dense or sparse `(*batch, n, n)` matrix. A
            list of `T` of these varies in time; entry 0 leads from `x_0` to `x_1`.
        initial_covariance: A kernel, or a dense or sparse `(*batch, n, n)` matrix.
        innovation_covariance: `Q`: the same, or a list of `T` of them.
        noise_variance: Broadcasts against `y`. It is read only where `y` is observed.
        initial_mean: A number or `(*batch, n)`.
        forcing: Broadcasts against `y`.
    """

    locations: ArrayLike
    _: KW_ONLY
    evolution: MatrixLike | Sequence[MatrixLike]
    initial_covariance: CovarianceLike
    innovation_covariance: CovarianceLike | Sequence[CovarianceLike]
    noise_variance: ArrayLike
    initial_mean: ArrayLike = 0.0
    forcing: ArrayLike = 0.0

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
class Series(Generic[Term]):
    """A term for each step, or one for all."""

    name: str
    entries: list[Term]
    varies: bool

    def __getitem__(self, step: int) -> Term:
        return self.entries[step if self.varies else 0]

    @property
    def batch_shape(self) -> Shape:
        return broadcast_batches({f"{self.name}[{t}]": entry.batch_shape for t, entry in enumerate(self.entries)})


def _series(value: object, name: str, convert: Callable[[object, str], Term]) -> Series[Term]:
    if not isinstance(value, list | tuple):
        return Series(name, [convert(value, name)], varies=False)
    if not value:
        raise InputError(f"{name} is an empty list; a list needs one entry for each step.")
    converted: dict[int, Term] = {}  # an entry that repeats is converted, and later evaluated, once
    for step, entry in enumerate(value):
        if id(entry) not in converted:
            converted[id(entry)] = convert(entry, f"{name}[{step}]")
    return Series(name, [converted[id(entry)] for entry in value], varies=True)


@dataclass(frozen=True)
class Terms:
    """A model's terms as they were at one call: checked, and on one device."""

    locations: Tensor
    evolution: Series[Matrix]
    initial: Covariance
    innovation: Series[Covariance]
    noise: Tensor  # (*batch, 1 or T, 1 or n), as is forcing
    forcing: Tensor
    initial_mean: Tensor  # (*batch, 1 or n)

    @classmethod
    def of(cls, model: StateSpaceModel, device: torch.device | None = None, borrow: bool = False) -> "Terms":
        """Check and convert a model. `borrow` spares the copy of each step's `E`, for terms that are not kept."""
        if not isinstance(model, StateSpaceModel):
            raise InputError(f"model is a {type(model).__name__}; it must be a StateSpaceModel.")
        locations = as_locations(model.locations).to(device)
        n = len(locations)

        def field(name: str, axes: int) -> Tensor:
            value = as_real(getattr(model, name), name).to(locations.device, copy=True)
            if value.ndim and value.shape[-1] not in (1, n):
                raise InputError(f"{name} has shape {tuple(value.shape)}; its last axis must be 1 or n = {n}.")
            return value.view(*[1] * (axes - value.ndim), *value.shape)

        terms = cls(
            locations,
            _series(model.evolution, "evolution", lambda value, name: as_evolution(value, n, name, borrow)),
            as_covariance(model.initial_covariance, locations, "initial_covariance"),
            _series(
                model.innovation_covariance,
                "innovation_covariance",
                lambda v, s: as_covariance(v, locations, s),
            ),
            field("noise_variance", 2),
            field("forcing", 2),
            field("initial_mean", 1),
        )
        require_finite(terms.forcing, "forcing")
        require_finite(terms.initial_mean, "initial_mean")
        if (terms.noise < 0).any():
            least = float(terms.noise.detach().nan_to_num().min())
            raise InputError(f"noise_variance holds {least:g}; it must be positive.")
        broadcast_batches(terms.factor_batches() | terms.mean_batches())
        return terms

    def factor_batches(self) -> dict[str, Shape]:
        """The batch shapes of the terms that covariances depend on."""
        return {
            "evolution": self.evolution.batch_shape,
            "initial_covariance": self.initial.batch_shape,
            "innovation_covariance": self.innovation.batch_shape,
            "noise_variance": tuple(self.noise.shape[:-2]),
        }

    def mean_batches(self) -> dict[str, Shape]:
        """The batch shapes of the terms that only means depend on."""
        return {
            "forcing": tuple(self.forcing.shape[:-2]),
            "initial_mean": tuple(self.initial_mean.shape[:-1]),
        }

    @property
    def requires_grad(self) -> bool:
        tensors = [self.noise, self.forcing, self.initial_mean, *(entry.values for entry in self.evolution.entries)]
        covariances = [self.initial, *self.innovation.entries]
        return any(tensor.requires_grad for tensor in tensors) or any(term.requires_grad for term in covariances)

    def check_against(self, y: Tensor) -> Shape:
        """Raise unless the terms fit `y` and its values can be used; return the whole batch shape."""
        n = len(self.locations)
        if y.ndim < 2 or y.shape[-1] != n or 0 in y.shape:
            raise InputError(f"y has shape {tuple(y.shape)}; it must be (*batch, T, n) with n = {n} and T >= 1.")
        steps = y.shape[-2]
        for series in (self.evolution, self.innovation):
            if series.varies and len(series.entries) != steps:
                raise InputError(
                    f"{series.name} is a list of {len(series.entries)} entries, but there are {steps} steps; "
                    "a list needs one entry for each step."
                )
        for name, value in (("noise_variance", self.noise), ("forcing", self.forcing)):
            if value.shape[-2] not in (1, steps):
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
            raise InputError("noise_variance is 0, NaN or inf where y is observed; it must be positive there.")
        return batch
