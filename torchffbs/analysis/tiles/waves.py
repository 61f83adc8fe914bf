"""Draws of the prior that are functions of the place and the step, so that all tiles get the same one where they meet.

A field is a sum of waves with normal amplitudes. Their frequencies come from its Matérn spectrum, afresh for each
draw. So draws have exactly the model's covariance on average, at any places, with no factor and no lattice.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from torchffbs.analysis.parameters import Component

_WAVES, _STEPS_A_SEED, _PLACES_AT_ONCE = 1024, 32, 128
_NUGGET_WAVES, _HIGHEST = 512, 1e6  # times the highest frequency that neighbours resolve: it looks like white noise
_FORGOTTEN = 1e-3  # the share of an innovation that is left when it no longer counts toward a window's first state
HOLD_OUT, NOISE, FIELDS, PIECES = range(4)  # the uses of a seed


def uniform_at(key: tuple[int, ...], steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`(steps, columns)` independent numbers between 0 and 1, each a hash of the key, its step and its column."""

    def mixed(x: np.ndarray) -> np.ndarray:  # the output function of SplitMix64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
        return x ^ (x >> np.uint64(31))

    start, stride = np.random.SeedSequence(key).generate_state(1, np.uint64), np.uint64(0x9E3779B97F4A7C15)
    bits = mixed(mixed(start + stride * steps.astype(np.uint64))[:, None] + stride * columns.astype(np.uint64))
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


class Waves(NamedTuple):
    """The draws for one seed. The waves are densest between the `spacing` of the places and their `extent`."""

    seed: int
    spacing: float
    extent: float

    def noise(self, draw: int, steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Standard normal numbers for the measurements."""
        return special.ndtri(uniform_at((self.seed, NOISE, draw), steps, columns))

    def field(self, draw: int, number: int, field: Component, points: np.ndarray, steps: range) -> np.ndarray:
        """`(1 + steps, n)`: the state before the first of the steps, and then their innovations.

        `number` tells the fields apart, and the `(n, d)` points have had any anisotropy taken out.
        """
        key = (self.seed, FIELDS, draw, number)
        frequencies, shares = self._spectrum(field, points.shape[1], np.random.default_rng([*key, 0]))
        amplitudes = torch.from_numpy(_amplitudes(key, field, np.tile(shares, 2), steps))
        (of_cosines, of_sines), turns = amplitudes[:, :-1].chunk(2, 1), torch.from_numpy(frequencies.T / (2 * math.pi))
        out = amplitudes[:, -1].repeat(len(points), 1)
        of_cosines, of_sines = of_cosines.T.contiguous(), of_sines.T.contiguous()
        for some, sums in zip(torch.from_numpy(points).split(_PLACES_AT_ONCE), out.split(_PLACES_AT_ONCE), strict=True):
            phases = (some @ turns).frac_().float().mul_(2 * math.pi)  # whole turns go while they are exact
            sums.addmm_(phases.cos(), of_cosines).addmm_(phases.sin_(), of_sines)
        return out.numpy().T

    def _spectrum(self, field: Component, dimensions: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`(m, d)` frequencies, one from each band of the spectrum, and the band's share of the variance.

        With `c = sqrt(2 smoothness) / lengthscale`, `c^2 / (c^2 + |k|^2)` has a beta distribution. Bands of equal
        variance alone would leave almost no wave at the small scales, which are all that dense data leave uncertain.
        """
        scale, shape = math.sqrt(2 * field.smoothness) / field.lengthscale, (field.smoothness, dimensions / 2)
        finest = math.pi / self.spacing
        resolved = np.geomspace(min(max(1 / self.extent, scale / 10), finest / 2), finest, _WAVES // 2)
        tails = special.betainc(*shape, 1 / (1 + (resolved / scale) ** 2))
        even = np.linspace(0, 1, _WAVES // 4)
        edges = np.sort(np.concatenate([even, tails, even * tails[-1]]))
        shares = np.diff(edges)
        ratios = special.betaincinv(*shape, edges[:-1] + shares * rng.uniform(size=len(shares)))
        sizes = np.minimum(scale * np.sqrt(1 / np.maximum(ratios, 1e-300) - 1), _HIGHEST * finest)
        if field.nugget:
            sizes = np.append(sizes, np.full(_NUGGET_WAVES, _HIGHEST * finest))
            shares = np.append(shares * (1 - field.nugget), np.full(_NUGGET_WAVES, field.nugget / _NUGGET_WAVES))
        directions = rng.standard_normal((len(sizes), dimensions))
        return directions * (sizes / np.linalg.norm(directions, axis=1))[:, None], shares


def _amplitudes(key: tuple[int, ...], field: Component, shares: np.ndarray, steps: range) -> np.ndarray:
    """`(1 + steps, m + 1)`, of waves with these shares of the variance, and last of the level."""

    def white(block: int, count: int) -> np.ndarray:
        return np.random.default_rng([*key, block]).standard_normal((count, len(shares) + 1), np.float32)

    def sd(variance: float) -> np.ndarray:
        return np.sqrt(np.append(variance * shares, field.level_variance)).astype(np.float32)

    kept, out = field.persistence, np.empty((1 + len(steps), len(shares) + 1), np.float32)
    memory = steps.start if abs(kept) == 1 else math.log(_FORGOTTEN) / math.log(max(abs(kept), _FORGOTTEN))
    out[0] = kept**steps.start * sd(field.initial_variance) * white(1, 1)[0]
    for block in range(max(0, steps.start - math.ceil(memory)) // _STEPS_A_SEED, math.ceil(steps.stop / _STEPS_A_SEED)):
        innovations = white(2 + block, _STEPS_A_SEED) * sd(field.innovation_variance)
        offsets = block * _STEPS_A_SEED + np.arange(_STEPS_A_SEED) - steps.start
        before, within = offsets < 0, (offsets >= 0) & (offsets < len(steps))
        out[0] += kept ** (-1.0 - offsets[before]) @ innovations[before]
        out[1 + offsets[within]] = innovations[within]
    return out
