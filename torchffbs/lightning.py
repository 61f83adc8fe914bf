"""Training through the likelihood with Lightning, on one process or many."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, StackDataset

from torchffbs.base.arrays import ArrayLike, as_real, require_count
from torchffbs.errors import InputError
from torchffbs.models.matrices import MatrixLike, as_tensor

__all__ = ["LikelihoodTraining", "SeriesDataModule"]


class LikelihoodTraining(lightning.LightningModule):
    """Minimises the negative log-likelihood per value with Adam, and logs it as `train_loss` and `val_loss`.

    Args:
        module: `module(y, *covariates)` gives the `(batch,)` log-likelihoods, as `StateSpaceModule` does.
        learning_rate: The step size of Adam.
    """

    def __init__(self, module: nn.Module, learning_rate: float = 0.05) -> None:
        super().__init__()
        self.module = module
        self.learning_rate = learning_rate
        self.save_hyperparameters(ignore=["module"])

    def forward(self, y: Tensor, *covariates: Tensor) -> Tensor:
        return self.module(y, *covariates)

    def _loss(self, batch: list[Tensor], name: str) -> Tensor:
        """The loss of a batch, which is also logged under `name`."""
        y, *covariates = batch
        # Missing values count in the divisor, so that averaging over processes gives the batch's own gradient.
        loss = -self(y, *covariates).sum() / y.numel()
        self.log(name, loss, batch_size=len(y), prog_bar=True, sync_dist=not self.training)
        return loss

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self._loss(batch, "train_loss")

    def validation_step(self, batch: list[Tensor]) -> Tensor:
        return self._loss(batch, "val_loss")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate)


class SeriesDataModule(lightning.LightningDataModule):
    """Serves batches of whole series to a Lightning trainer.

    Args:
        y: `(series, T, n)`.
        covariates: Arrays with one entry for each series, passed to the module after `y`. They may be sparse, as
            the transports from `advection_diffusion` are.
        batch_size: Series in a batch, on each process.
        num_validation: How many of the last series are for validation.
    """

    def __init__(self, y: ArrayLike, *covariates: MatrixLike, batch_size: int = 8, num_validation: int = 0) -> None:
        super().__init__()
        data = as_real(y, "y")
        tensors = [data]
        for covariate in covariates:
            tensors.append(covariate if isinstance(covariate, Tensor) else as_tensor(covariate, "A covariate"))
        if data.ndim != 3 or any(tensor.shape[:1] != data.shape[:1] for tensor in tensors):
            shapes = [tuple(tensor.shape) for tensor in tensors]
            raise InputError(f"y must be (series, T, n), and covariates (series, ...); their shapes are {shapes}.")
        num_training = len(data) - require_count(num_validation, "num_validation", 0)
        if num_training < 1:
            raise InputError(f"num_validation is {num_validation}; it must be less than the {len(data)} series.")
        self.batch_size = require_count(batch_size, "batch_size")
        by_series = [_by_series(tensor) for tensor in tensors]
        self._training = StackDataset(*[entries[:num_training] for entries in by_series])
        self._validation = StackDataset(*[entries[num_training:] for entries in by_series])

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self._training, self.batch_size, shuffle=True, collate_fn=_batch)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if len(self._validation) == 0:
            return []
        return DataLoader(self._validation, self.batch_size, collate_fn=_batch)


def _by_series(tensor: Tensor) -> Any:
    """A sequence of each series' entry: a dense tensor as it is, and a sparse one as a list.

    A sparse tensor has no slices, and would be searched for each entry.
    """
    if tensor.layout == torch.strided:
        return tensor
    tensor = tensor.to_sparse_coo().coalesce()
    counts = tensor.indices()[0].bincount(minlength=len(tensor)).tolist()
    indices_by_series = tensor.indices()[1:].split(counts, 1)
    values_by_series = tensor.values().split(counts)
    return [
        torch.sparse_coo_tensor(indices, values, tensor.shape[1:], device=tensor.device, check_invariants=False)
        for indices, values in zip(indices_by_series, values_by_series, strict=True)
    ]


def _batch(entries: list[tuple[Tensor, ...]]) -> list[Tensor]:
    """Stack series, which torch's own function refuses to do for sparse tensors."""
    return [torch.stack(column) for column in zip(*entries, strict=True)]
