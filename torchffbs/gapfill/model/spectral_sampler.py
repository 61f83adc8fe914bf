"""Draws of the prior that are functions of the place and the step, so that all tiles get the same one where they meet.

A field is a sum of waves with normal amplitudes. Their wavenumbers come from its spectrum, afresh for each draw. So
draws have exactly the model's covariance on average, at any places, with no factor and no lattice.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.seeds import Use, uniform_at
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.spectrum import Resolution

_STEPS_A_SEED = 32  # a window finds its innovations by the seeds of their blocks, without drawing all earlier ones
_FORGOTTEN = 1e-3  # the share of an innovation that is left when it no longer counts toward a window's first state
_PLACES_AT_ONCE = 128  # whose phases stay in the cache
# The streams of one field of one draw. Those of the blocks of innovations follow each other from the last.
_WAVES_STREAM = 0
_INITIAL_STREAM = 1
_FIRST_BLOCK_STREAM = 2


class SharedDraws(NamedTuple):
    """`s` draws of all that is random in the model, at `T` steps and `n` places.

    Attributes:
        fields: `(s, 1 + T, components, n)`: each component's state before the first step, and then its innovations.
        noise: `(s, T, n)`: standard normal numbers for the measurements.
    """

    fields: np.ndarray
    noise: np.ndarray


class SpectralSampler(NamedTuple):
    """The draws for one `seed`. The waves are densest between the `spacing` of the places and their `extent`."""

    seed: int
    spacing: float
    extent: float

    def draw(self, model: Model, domain: Domain, draws: range, steps: np.ndarray, columns: np.ndarray) -> SharedDraws:
        """Some numbered `draws` on a part of a record: a run of its `steps`, and the `columns` that `domain` has."""
        points = model.anisotropy.isotropic(domain.locations, domain)
        run = range(steps[0], steps[-1] + 1)
        fields = np.empty((len(draws), 1 + len(steps), len(model.components), len(points)))
        for out, draw in zip(fields, draws, strict=True):
            for number, component in enumerate(model.components):
                out[:, number] = self.field(component, points, run, draw=draw, number=number)
        if domain.own:
            fields *= domain.own.scale
        noise = [special.ndtri(uniform_at((self.seed, Use.NOISE, draw), steps, columns)) for draw in draws]
        return SharedDraws(fields, np.stack(noise))

    def field(self, component: Component, points: np.ndarray, steps: range, *, draw: int, number: int) -> np.ndarray:
        """`(1 + steps, n)`: one component's state before the first of the steps, and then their innovations.

        `number` tells the components of a `draw` apart. The `(n, d)` points have had any anisotropy taken out.
        """
        key = (self.seed, Use.FIELDS, draw, number)
        dimensions = points.shape[1]
        rng = np.random.default_rng([*key, _WAVES_STREAM])
        spectrum = component.spectrum(Resolution(self.spacing, self.extent, dimensions), rng)
        directions = rng.standard_normal((len(spectrum.wavenumbers), dimensions))
        wavevectors = directions * (spectrum.wavenumbers / np.linalg.norm(directions, axis=1))[:, None]
        shares = np.tile(spectrum.shares, 2)  # of the cosines, and then of the sines
        return _sum_of_waves(points, wavevectors, _amplitudes(key, component, shares, steps))


def _amplitudes(key: tuple[int, ...], component: Component, shares: np.ndarray, steps: range) -> np.ndarray:
    """`(1 + steps, m + 1)`: the amplitudes of `m` waves with these shares of the variance, and last the level's."""
    variances = component.variances()
    persistence = component.persistence

    def white(stream: int, count: int) -> np.ndarray:
        return np.random.default_rng([*key, stream]).standard_normal((count, len(shares) + 1), np.float32)

    def sd(variance: float) -> np.ndarray:
        return np.sqrt(np.append(variance * shares, variances.level)).astype(np.float32)

    amplitudes = np.empty((1 + len(steps), len(shares) + 1), np.float32)
    amplitudes[0] = persistence**steps.start * sd(variances.initial) * white(_INITIAL_STREAM, 1)[0]

    remembered_steps = steps.start
    if abs(persistence) < 1:
        remembered_steps = math.ceil(math.log(_FORGOTTEN) / math.log(max(abs(persistence), _FORGOTTEN)))
    first_block = max(0, steps.start - remembered_steps) // _STEPS_A_SEED
    for block in range(first_block, math.ceil(steps.stop / _STEPS_A_SEED)):
        innovations = white(_FIRST_BLOCK_STREAM + block, _STEPS_A_SEED) * sd(variances.innovation)
        offsets = block * _STEPS_A_SEED + np.arange(_STEPS_A_SEED) - steps.start
        is_before = offsets < 0
        is_within = (offsets >= 0) & (offsets < len(steps))
        amplitudes[0] += persistence ** (-1.0 - offsets[is_before]) @ innovations[is_before]
        amplitudes[1 + offsets[is_within]] = innovations[is_within]
    return amplitudes


def _sum_of_waves(points: np.ndarray, wavevectors: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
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
