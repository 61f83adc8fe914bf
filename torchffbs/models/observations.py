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
    """Two `(T, n)` tensors. Where nothing was observed, `y` is NaN and `noise_variance` is 1."""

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
    where = _index(time, "time", steps, values) * n + _index(cell, "cell", n, values)
    noise = as_real(noise_variance, "noise_variance").to(values)
    if noise.shape not in ((), values.shape):
        raise InputError(f"noise_variance has shape {tuple(noise.shape)}; it must be a number or like value.")
    seen = ~values.isnan()
    where, noise, values = where[seen], noise.expand_as(values)[seen], values[seen]
    require_positive(noise, "noise_variance")
    precision, total = (values.new_zeros(steps * n).index_add(0, where, part) for part in (1 / noise, values / noise))
    combined = torch.where(precision > 0, precision, 1).reciprocal()
    return Observations(torch.where(precision > 0, total * combined, torch.nan).view(shape), combined.view(shape))


def _index(value: ArrayLike, name: str, size: int, like: Tensor) -> Tensor:
    index = as_real(value, name).to(like.device)
    if index.ndim != 1 or index.shape != like.shape:
        raise InputError(f"{name} has shape {tuple(index.shape)}; time, cell and value must all be (m,).")
    wrong = (index != index.round()) | (index < 0) | (index >= size)
    if wrong.any():
        raise InputError(f"{name} holds {float(index[wrong][0]):g}; it must hold whole numbers from 0 to {size - 1}.")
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
    records, widths = [], set()
    for t, (matrix, value, noise) in enumerate(zip(observation_matrices, values, noise_covariances, strict=True)):
        y = as_real(value, f"values[{t}]")
        h = as_tensor(matrix, f"observation_matrices[{t}]").to(y.device).to_sparse_coo().coalesce()
        (rows, *cells), gains = h.indices()[:, h.values() != 0], h.values()[h.values() != 0].to(y)
        if h.ndim != 2 or y.shape != h.shape[:1] or not torch.equal(rows, torch.arange(len(y), device=y.device)):
            raise InputError(f"observation_matrices[{t}] must have a row for each of values[{t}], with one non-zero.")
        r = as_tensor(noise, f"noise_covariances[{t}]").to_dense().to(y)
        if r.shape == (len(y), len(y)) and torch.equal(r, r.diagonal().diag()):
            r = r.diagonal()
        if r.shape not in ((), y.shape):
            raise InputError(f"noise_covariances[{t}] must be a number, or diagonal with {len(y)} entries.")
        records.append((torch.full_like(rows, t), cells[0], y / gains, r / gains**2))
        widths.add(h.shape[1])
    if len(widths) > 1:
        raise InputError(f"observation_matrices have {sorted(widths)} columns; all must have n.")
    time, cell, measured, variance = (torch.cat(column) for column in zip(*records, strict=True))
    return observations_from_records(time, cell, measured, variance, (len(values), widths.pop()))
