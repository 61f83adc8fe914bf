"""Draws of the prior that are functions of the place and the step, so that all tiles get the same one where they meet.

A field is a sum of waves with normal amplitudes. Their wavenumbers come from its spectrum, afresh for each draw. So
draws have exactly the model's covariance on average, at any places, with no factor and no lattice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.seeds import Use, uniform_at
from torchffbs.gapfill.model.coupled_fields import CoupledFields, RandomPart
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.spectrum import Resolution
from torchffbs.gapfill.model.states import component_positions

_STEPS_A_SEED = 32  # a window finds its innovations by the seeds of their blocks, without drawing all earlier ones
_FORGOTTEN = 1e-3  # the share of an innovation that is left when it no longer counts toward a window's first state
_PLACES_AT_ONCE = 128  # whose phases stay in the cache
_COLUMNS_A_VARIABLE = 2**40  # more than any record has, so that each variable's noise is its own
# The streams of one field of one draw. Those of the blocks of innovations follow each other from the last.
_WAVES_STREAM = 0
_INITIAL_STREAM = 1
_FIRST_BLOCK_STREAM = 2


class SharedDraws(NamedTuple):
    """`s` draws of all that is random in the model, at `T` steps and `n` places.

    Attributes:
        states: `(s, 1 + T, fields * n)`: the states of `states.py` before the first step, and then their innovations.
        noise: `(s, T, k n)`: standard normal numbers for the measurements of `k` variables.
    """

    states: np.ndarray
    noise: np.ndarray


class SpectralSampler(NamedTuple):
    """The draws for one `seed`. The waves are densest between the `spacing` of the places and their `extent`."""

    seed: int
    spacing: float
    extent: float

    def draw(
        self, model: JointModel, domains: Sequence[Domain], draws: range, steps: np.ndarray, columns: np.ndarray
    ) -> SharedDraws:
        """Some numbered `draws` on a part of a record: a run of its `steps`, and the `columns` of its data.

        The `domains` may have further cells, which get states but no noise.
        """
        run = range(steps[0], steps[-1] + 1)
        states = np.zeros((len(draws), 1 + len(steps), model.field_count, len(domains[0].locations)))
        for coupled, positions in zip(model.coupled_fields, component_positions(model), strict=True):
            for source, variable in enumerate(coupled.variables):
                domain = domains[variable]
                own = model.variables[variable]
                points = own.anisotropy.isotropic(domain.locations, domain)
                points = own.barrier.parted(points, domain)
                for out, draw in zip(states, draws, strict=True):
                    fields = self.fields(coupled, source, points, run, draw=draw, number=int(positions[source]))
                    out[:, positions[source:]] += fields * domain.own.scale if domain.own else fields
            for position, variable in zip(positions, coupled.variables, strict=True):
                if position != variable:  # the states start with the sum of each variable's components
                    states[:, :, variable] += states[:, :, position]

        of_variables = np.concatenate([columns + variable * _COLUMNS_A_VARIABLE for variable in range(len(domains))])
        noise = [special.ndtri(uniform_at((self.seed, Use.NOISE, draw), steps, of_variables)) for draw in draws]
        return SharedDraws(states.reshape(*states.shape[:2], -1), np.stack(noise))

    def fields(
        self, coupled: CoupledFields, source: int, points: np.ndarray, steps: range, *, draw: int, number: int
    ) -> np.ndarray:
        """`(1 + steps, r, n)`: what one source gives to its own field and to the later ones, `r` in all.

        That is their state before the first of the steps, and then their innovations. `number` tells the sources of a
        `draw` apart. The `(n, d)` points have had any anisotropy taken out, and any detours added.
        """
        key = (self.seed, Use.FIELDS, draw, number)
        dimensions = points.shape[1]
        rng = np.random.default_rng([*key, _WAVES_STREAM])
        spectrum = coupled.fields[source].spectrum(Resolution(self.spacing, self.extent, dimensions), rng)
        directions = rng.standard_normal((len(spectrum.wavenumbers), dimensions))
        wavevectors = directions * (spectrum.wavenumbers / np.linalg.norm(directions, axis=1))[:, None]
        shares = np.tile(spectrum.shares, 2)  # of the cosines, and then of the sines
        amplitudes = _amplitudes(key, coupled, source, shares, steps)
        sums = sum_of_waves(points, wavevectors, amplitudes.reshape(-1, amplitudes.shape[2]))
        return sums.reshape(*amplitudes.shape[:2], len(points))


def _amplitudes(
    key: tuple[int, ...], coupled: CoupledFields, source: int, shares: np.ndarray, steps: range
) -> np.ndarray:
    """`(1 + steps, r, m + 1)`: the amplitudes of `m` waves with these shares of the variance, and last the level's."""
    persistence = np.array([field.persistence for field in coupled.fields[source:]])[:, None]

    def white(stream: int, count: int) -> np.ndarray:
        return np.random.default_rng([*key, stream]).standard_normal((count, len(shares) + 1), np.float32)

    def sd(part: RandomPart) -> np.ndarray:
        of_waves = np.outer(part.loadings[source:, source], np.sqrt(part.variances[source] * shares))
        of_level = part.level_loadings[source:, source] * np.sqrt(part.level_variances[source])
        return np.column_stack([of_waves, of_level]).astype(np.float32)

    innovation_sd = sd(coupled.innovations())
    amplitudes = np.empty((1 + len(steps), len(persistence), len(shares) + 1), np.float32)
    amplitudes[0] = persistence**steps.start * sd(coupled.states_after(0)) * white(_INITIAL_STREAM, 1)[0]

    remembered_steps = steps.start
    most_kept = float(np.abs(persistence).max())
    if most_kept < 1:
        remembered_steps = math.ceil(math.log(_FORGOTTEN) / math.log(max(most_kept, _FORGOTTEN)))
    first_block = max(0, steps.start - remembered_steps) // _STEPS_A_SEED
    for block in range(first_block, math.ceil(steps.stop / _STEPS_A_SEED)):
        innovations = white(_FIRST_BLOCK_STREAM + block, _STEPS_A_SEED)
        offsets = block * _STEPS_A_SEED + np.arange(_STEPS_A_SEED) - steps.start
        is_before = offsets < 0
        is_within = (offsets >= 0) & (offsets < len(steps))
        amplitudes[0] += persistence ** (-1.0 - offsets[is_before]) @ innovations[is_before] * innovation_sd
        amplitudes[1 + offsets[is_within]] = innovations[is_within, None] * innovation_sd
    return amplitudes


def sum_of_waves(points: np.ndarray, wavevectors: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """`(k, n)` fields, from the `(k, 2 m + 1)` amplitudes of `m` cosines, `m` sines and a level."""
    of_waves = torch.from_numpy(amplitudes)[:, :-1]
    of_cosines, of_sines = (half.T.contiguous() for half in of_waves.chunk(2, dim=1))
    turns_a_distance = torch.from_numpy(wavevectors.T / (2 * math.pi))
    sums = torch.from_numpy(amplitudes)[:, -1].repeat(len(points), 1)
    for some, their_sums in zip(
        torch.from_numpy(points).split(_PLACES_AT_ONCE), sums.split(_PLACES_AT_ONCE), strict=True
    ):
        phases = (some @ turns_a_distance).frac_().float().mul_(2 * math.pi)  # whole turns go while they are exact
        their_sums.addmm_(phases.cos(), of_cosines).addmm_(phases.sin_(), of_sines)
    return sums.numpy().T
