"""Trains on as many CPU processes as its first argument says, and saves each one's parameters."""

import sys

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy

from torchffbs import Hierarchy, StateSpaceModule, grid_locations
from torchffbs.lightning import LikelihoodTraining, SeriesDataModule


def train(processes, folder):
    generator, locations = torch.Generator().manual_seed(0), grid_locations((5, 5))
    y = torch.randn(6, 3, 25, generator=generator, dtype=torch.float64)
    y[torch.rand(y.shape, generator=generator) < 0.4] = torch.nan
    module = StateSpaceModule(locations, Hierarchy.build(locations, 8)).double()
    trainer = lightning.Trainer(
        max_epochs=3,
        accelerator="cpu",
        devices=processes,
        strategy=DDPStrategy(process_group_backend="gloo", start_method="popen") if processes > 1 else "auto",
        default_root_dir=folder,
        logger=False,
        enable_progress_bar=False,
    )
    trainer.fit(LikelihoodTraining(module), SeriesDataModule(y, batch_size=4 // processes, num_validation=2))
    torch.save(module.state_dict(), f"{folder}/{trainer.global_rank}.pt")
    return trainer, module


if __name__ == "__main__":
    train(int(sys.argv[1]), sys.argv[2])
