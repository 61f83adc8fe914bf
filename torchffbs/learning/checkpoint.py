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

_KIND = "Gibbs checkpoint"  # what a file says it holds, and what messages call it
_VERSION = 1  # of the stored format


class ChainState(NamedTuple):
    """Where the chains of a Gibbs sampler stand after a sweep. The fields' names are keys of the stored format."""

    history: Tensor  # (sweeps, 2, chains, *batch): the innovation and noise variances
    path: Tensor  # (chains, *batch, T, n): the last draw of the field
    factored_at: Tensor | None  # the scales of the preconditioner, on which the draws' last digits depend


class Checkpoint:
    """One run's file. It holds the chains, the generator's state, and a digest that ties it to the run.

    Args:
        path: The file, which need not exist yet.
        terms: The run's model.
        y: The run's data.
        settings: All else that the draws depend on. Their `repr` goes into the digest.
        generator: The run's source of randomness.
    """

    def __init__(
        self, path: str | os.PathLike[str], terms: Terms, y: Tensor, settings: tuple, generator: torch.Generator
    ) -> None:
        self._path = Path(path)
        self._device = y.device
        self._generator = generator
        self._fingerprint = _fingerprint(terms, y, (*settings, generator.device.type))
        if not self._path.parent.is_dir():
            raise InputError(f"checkpoint is in {self._path.parent}, which is no folder; make it first.")

    def load(self) -> ChainState | None:
        """What the file holds, if there is one; the generator is set back to where it stood."""
        if not self._path.exists():
            return None
        stored = storage.load(self._path, _KIND)
        storage.check_stamp(stored, _KIND, _VERSION)
        if stored["fingerprint"] != self._fingerprint:
            raise InputError(f"{self._path} is of other data, another model or other settings; use a new path.")
        self._generator.set_state(stored["generator"])
        factored_at = stored["factored_at"]
        return ChainState(
            history=stored["history"].to(self._device),
            path=stored["path"].to(self._device),
            factored_at=None if factored_at is None else factored_at.to(self._device),
        )

    def save(self, state: ChainState) -> None:
        """Write the file, whole or not at all."""
        contents = storage.stamped(
            _KIND, _VERSION, fingerprint=self._fingerprint, generator=self._generator.get_state(), **state._asdict()
        )
        storage.save(contents, self._path)


def _fingerprint(terms: Terms, y: Tensor, settings: tuple) -> str:
    """A digest of the run, which is part of the format. Values are cut to float32, to hide a machine's last bits."""
    digest = hashlib.sha256(repr(settings).encode())
    tensors = [y, terms.locations, terms.noise, terms.forcing, terms.initial_mean]
    tensors += [entry.values for entry in terms.evolution.entries]
    states = torch.arange(terms.size, device=y.device)[:, None]
    for covariance in (terms.initial, *terms.innovation.entries):
        diagonal = covariance.blocks(states, states)
        first_column = covariance.blocks(states, torch.zeros_like(states))
        tensors += [diagonal, first_column]
    for tensor in tensors:  # NaN has many bit patterns, so an arbitrary number stands for it
        digest.update(tensor.float().nan_to_num(-1.5).cpu().numpy().tobytes())
    return digest.hexdigest()
