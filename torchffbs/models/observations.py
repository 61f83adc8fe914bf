"""Other ways of holding data, turned into `y` and `noise_variance`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, require_count, require_positive
from torchffbs.base.entry_points import untraced
from torchffbs.errors import InputError
from torchffbs.models.matrices import MatrixLike, as_tensor


class Observations(NamedTuple):
    """Data and their noise variances, both `(T, n)`. Where nothing was observed, `y` is NaN and the variance is 1."""

    y: Tensor
    noise_variance: Tensor


@untraced
def observations_from_records(
    time: ArrayLike, cell: ArrayLike, value: ArrayLike, noise_variance: ArrayLike, shape: tuple[int, int]
) -> Observations:
    """Combine records by their precision. The posterior is unchanged; the likelihood loses their scatter.

    Args:
        time: `(m,)` steps, from 0.
        cell: `(m,)` indices of locations.
        value: `(m,)` measurements; NaN ones are left out.
        noise_variance: A number or `(m,)`.
        shape: `(T, n)`.
    """
    values = as_real(value, "value")
    steps, n = (require_count(size, "An entry of shape") for size in shape)
    time_index = _as_index(time, "time", steps, values)
    cell_index = _as_index(cell, "cell", n, values)
    noise = as_real(noise_variance, "noise_variance").to(values)
    if noise.shape not in ((), values.shape):
        raise InputError(f"noise_variance has shape {tuple(noise.shape)}; it must be a number or like value.")

    is_observed = ~values.isnan()
    positions = (time_index * n + cell_index)[is_observed]
    noise = noise.expand_as(values)[is_observed]
    values = values[is_observed]
    require_positive(noise, "noise_variance")

    precision = values.new_zeros(steps * n).index_add(0, positions, 1 / noise)
    weighted_sum = values.new_zeros(steps * n).index_add(0, positions, values / noise)
    has_data = precision > 0
    variance = torch.where(has_data, precision, 1).reciprocal()
    y = torch.where(has_data, weighted_sum * variance, torch.nan)
    return Observations(y.view(shape), variance.view(shape))


def _as_index(value: ArrayLike, name: str, size: int, measurements: Tensor) -> Tensor:
    """Checked int64 indices below `size`, one for each of the `(m,)` measurements."""
    index = as_real(value, name).to(measurements.device)
    if index.ndim != 1 or index.shape != measurements.shape:
        raise InputError(f"{name} has shape {tuple(index.shape)}; time, cell and value must all be (m,).")
    is_wrong = (index != index.round()) | (index < 0) | (index >= size)
    if is_wrong.any():
        first_wrong = float(index[is_wrong][0])
        raise InputError(f"{name} holds {first_wrong:g}; it must hold whole numbers from 0 to {size - 1}.")
    return index.long()


@untraced
def observations_from_matrices(
    observation_matrices: Sequence[MatrixLike],
    values: Sequence[ArrayLike],
    noise_covariances: Sequence[MatrixLike],
) -> Observations:
    """The paper's `H_t`, `y_t` and `R_t`, one entry a step.

    Args:
        observation_matrices: Each `(m_t, n)`, dense or sparse, with one non-zero a row.
        values: Each `(m_t,)`.
        noise_covariances: Each a number, an `(m_t,)` diagonal or a diagonal `(m_t, m_t)` matrix.
    """
    if not len(observation_matrices) == len(values) == len(noise_covariances) > 0:
        raise InputError("observation_matrices, values and noise_covariances must each have one entry a step.")
    steps = zip(observation_matrices, values, noise_covariances, strict=True)
    by_step = [_records_of_step(t, matrix, value, noise) for t, (matrix, value, noise) in enumerate(steps)]
    widths = {records.n for records in by_step}
    if len(widths) > 1:
        raise InputError(f"observation_matrices have {sorted(widths)} columns; all must have n.")
    return observations_from_records(
        time=torch.cat([records.time for records in by_step]),
        cell=torch.cat([records.cell for records in by_step]),
        value=torch.cat([records.value for records in by_step]),
        noise_variance=torch.cat([records.noise_variance for records in by_step]),
        shape=(len(values), widths.pop()),
    )


class _StepRecords(NamedTuple):
    """One step's `(m_t,)` records, in the units of the field."""

    time: Tensor
    cell: Tensor
    value: Tensor
    noise_variance: Tensor
    n: int  # the columns of the step's observation matrix


def _records_of_step(t: int, matrix: MatrixLike, value: ArrayLike, noise_covariance: MatrixLike) -> _StepRecords:
    """Check step `t`'s `H`, `y` and `R`, and divide each value by its row's one non-zero."""
    y = as_real(value, f"values[{t}]")
    h = as_tensor(matrix, f"observation_matrices[{t}]").to(y.device)
    if h.ndim != 2:
        raise InputError(f"observation_matrices[{t}] has the shape {tuple(h.shape)}; it must be a matrix.")
    h = h.to_sparse_coo().coalesce()
    is_nonzero = h.values() != 0
    rows, cells = h.indices()[:, is_nonzero]
    gains = h.values()[is_nonzero].to(y)
    if y.shape != h.shape[:1] or not torch.equal(rows, torch.arange(len(y), device=y.device)):
        raise InputError(f"observation_matrices[{t}] must have a row for each of values[{t}], with one non-zero.")

    noise = as_tensor(noise_covariance, f"noise_covariances[{t}]").to_dense().to(y)
    is_diagonal_matrix = noise.shape == (len(y), len(y)) and torch.equal(noise, noise.diagonal().diag())
    if is_diagonal_matrix:
        noise = noise.diagonal()
    if noise.shape not in ((), y.shape):
        raise InputError(f"noise_covariances[{t}] must be a number, or diagonal with {len(y)} entries.")
    return _StepRecords(
        time=torch.full_like(rows, t),
        cell=cells,
        value=y / gains,
        noise_variance=noise / gains**2,
        n=h.shape[1],
    )
