"""A job's Lightning Fabric and its logger, which are made on first use since Lightning takes seconds to load."""

import csv
import os
import random
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.targets import load_target

if TYPE_CHECKING:
    from lightning.fabric import Fabric
    from lightning.fabric.loggers import Logger

# The keys of `logger=csv`, which is the default, and the file that it writes.
_DEFAULT_LOGGER = {"target": "lightning.fabric.loggers.CSVLogger", "name": "logs", "version": ""}
_DEFAULT_LOG = Path("logs", "metrics.csv")


class LazyFabric:
    """Holds the Fabric of one job. A job that never asks for it, and has the default logger, never loads Lightning.

    Args:
        config: Gives the precision and the logger.
        device: Where the job computes.
        folder: Where the logger writes.
    """

    def __init__(self, config: Config, device: torch.device, folder: Path) -> None:
        self._config = config
        self._device = device
        self._folder = folder
        self._fabric: Fabric | None = None

    def get(self) -> "Fabric":
        """Return the Fabric, with the job's device, precision and logger."""
        if self._fabric is None:
            from lightning.fabric import Fabric
            from lightning.fabric.plugins.environments import LightningEnvironment

            self._fabric = Fabric(
                accelerator=self._device.type,
                devices=[self._device.index] if self._device.type == "cuda" else 1,
                precision="64-true" if self._config.dtype == "float64" else "32-true",
                # A job is one process, also under Slurm, whose settings Fabric would take for a distributed run's.
                plugins=LightningEnvironment(),
                loggers=self._make_loggers(),
            )
        return self._fabric

    def start_chosen_logger(self) -> None:
        """Start any logger but the default now, so that a mistake in its keys shows before the job's work."""
        if "target" in self._config.logger and self._config.logger != _DEFAULT_LOGGER:
            self.get()

    def log_final(self, numbers: Mapping[str, float]) -> None:
        """Log a job's final numbers, as step 0."""
        if self._fabric is not None:
            self._fabric.log_dict(numbers, step=0)
        elif self._config.logger == _DEFAULT_LOGGER:
            _write_only_row(self._folder / _DEFAULT_LOG, {**numbers, "step": 0})

    def close(self) -> None:
        """Make the logger, if it was started, write all that it still holds."""
        if self._fabric is not None:
            for logger in self._fabric.loggers:
                logger.finalize("finished")

    def _make_loggers(self) -> list["Logger"]:
        """Return the logger that the config names, if any."""
        arguments = dict(self._config.logger)
        if "target" not in arguments:
            return []
        logger_class = load_target(arguments.pop("target"))
        try:
            return [logger_class(root_dir=self._folder, **arguments)]
        except ModuleNotFoundError as error:
            package = error.name or "tensorboard"
            raise InputError(f"this logger needs another package: pip install {package}") from error


def seed_everything(seed: int) -> None:
    """Seed the global generators of Python, NumPy and torch, as `Fabric.seed_everything` does."""
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
    # From these, a Fabric seeds the workers of its data loaders.
    os.environ["PL_GLOBAL_SEED"] = str(seed)
    os.environ["PL_SEED_WORKERS"] = "1"


def _write_only_row(path: Path, row: Mapping[str, float]) -> None:
    """Write a log of one row, as Lightning's `CSVLogger` would."""
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, fieldnames=sorted(row))
        writer.writeheader()
        writer.writerow(row)
