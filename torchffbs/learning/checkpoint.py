"""The file from which a Gibbs sampler resumes."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base import storage
from torchffbs.errors import InputError
from torchffbs.models.state_space import Terms

_KIND, _VERSION = "Gibbs checkpoint", 1


class Progress(NamedTuple):
    """Where the chains stand."""

    history: Tensor  # (sweeps, 2, chains, *batch): the innovation and noise variances
    path: Tensor
    factored_at: Tensor | None  # the scales of the preconditioner, on which the draws' last digits depend


class Checkpoint:
    """One run's file. It holds the state of `generator` too, and a digest that ties it to the run."""

    def __init__(
        self, path: str | os.PathLike[str], terms: Terms, y: Tensor, settings: tuple, generator: torch.Generator
    ) -> None:
        self._path, self._device, self._generator = Path(path), y.device, generator
        self._fingerprint = _fingerprint(terms, y, (*settings, generator.device.type))
        if not self._path.parent.is_dir():
            raise InputError(f"checkpoint is in {self._path.parent}, which is no folder; make it first.")

    def load(self) -> Progress | None:
        """What the file holds, if there is one; the generator is set back to where it stood."""
        if not self._path.exists():
            return None
        stored = storage.load(self._path, _KIND)
        storage.check_stamp(stored, _KIND, _VERSION)
        if stored["fingerprint"] != self._fingerprint:
            raise InputError(f"{self._path} is of other data, another model or other settings; use a new path.")
        self._generator.set_state(stored["generator"])
        return Progress._make(None if stored[key] is None else stored[key].to(self._device) for key in Progress._fields)

    def save(self, progress: Progress) -> None:
        """Write the file, whole or not at all."""
        contents = {"fingerprint": self._fingerprint, "generator": self._generator.get_state(), **progress._asdict()}
        storage.save(storage.stamped(_KIND, _VERSION, **contents), self._path)


def _fingerprint(terms: Terms, y: Tensor, settings: tuple) -> str:
    """A digest of the run, which is part of the format. Values are cut to float32, to hide a machine's last bits."""
    digest = hashlib.sha256(repr(settings).encode())
    tensors = [y, terms.locations, terms.noise, terms.forcing, terms.initial_mean]
    tensors += [entry.values for entry in terms.evolution.entries]
    each = torch.arange(terms.size, device=y.device)[:, None]
    for covariance in (terms.initial, *terms.innovation.entries):
        tensors += [covariance.blocks(each, each), covariance.blocks(each, torch.zeros_like(each))]
    for tensor in tensors:
        digest.update(tensor.float().nan_to_num(-1.5).cpu().numpy().tobytes())
    return digest.hexdigest()
