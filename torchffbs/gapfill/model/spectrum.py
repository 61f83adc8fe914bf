"""Waves whose sum has a given spatial correlation, for draws of a field that all tiles share."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_RESOLVED_BANDS = 512  # between the longest wave that the domain holds and the shortest that its places resolve
_EVEN_BANDS = 256  # of equal variance, over the whole spectrum, and again beyond the resolved waves
_WHITE_WAVES = 512  # whose sum passes for white noise
_WHITE_WAVENUMBER = 1e6  # times the highest that neighbours resolve: at this, no two places are alike


class Resolution(NamedTuple):
    """The usual distance between neighbouring places, the diagonal of the whole domain, and its dimensions."""

    spacing: float
    extent: float
    dimensions: int

    @property
    def finest_wavenumber(self) -> float:
        """The wavenumber of the shortest wave that neighbouring places resolve."""
        return math.pi / self.spacing


class Spectrum(NamedTuple):
    """A random sample of a correlation's spectrum. About a thousand waves make a draw look Gaussian.

    Attributes:
        wavenumbers: `(m,)`: the length of each wave's vector, in radians for a unit of distance. The sampler gives
            each a random direction.
        shares: `(m,)`: the share of the variance that each wave has. They sum to one.
    """

    wavenumbers: np.ndarray
    shares: np.ndarray

    def with_white_noise(self, share: float, resolution: Resolution) -> "Spectrum":
        """The spectrum once this share of the variance is made independent from place to place."""
        wavenumbers = np.full(_WHITE_WAVES, _WHITE_WAVENUMBER * resolution.finest_wavenumber)
        shares = np.full(_WHITE_WAVES, share / _WHITE_WAVES)
        return Spectrum(np.append(self.wavenumbers, wavenumbers), np.append(self.shares * (1 - share), shares))


def matern_spectrum(
    lengthscale: float, smoothness: float, resolution: Resolution, rng: np.random.Generator
) -> Spectrum:
    """One random wavenumber `k` from each band of a Matérn spectrum.

    With `c = sqrt(2 smoothness) / lengthscale`, the ratio `c^2 / (c^2 + k^2)` has a beta distribution. Bands of equal
    variance alone would leave almost no wave at the small scales, which are all that dense data leave uncertain. So
    further bands are spread evenly in the logarithm of the wavenumber.
    """
    c = math.sqrt(2 * smoothness) / lengthscale
    beta_shape = (smoothness, resolution.dimensions / 2)
    finest = resolution.finest_wavenumber
    coarsest = min(max(1 / resolution.extent, c / 10), finest / 2)

    # The bands' edges, each as the share of the variance that lies at higher wavenumbers.
    resolved = np.geomspace(coarsest, finest, _RESOLVED_BANDS)
    resolved_edges = special.betainc(*beta_shape, 1 / (1 + (resolved / c) ** 2))
    even_edges = np.linspace(0, 1, _EVEN_BANDS)
    unresolved_edges = even_edges * resolved_edges[-1]
    edges = np.sort(np.concatenate([even_edges, resolved_edges, unresolved_edges]))

    shares = np.diff(edges)
    within_bands = edges[:-1] + shares * rng.uniform(size=len(shares))
    ratios = special.betaincinv(*beta_shape, within_bands)
    wavenumbers = c * np.sqrt(1 / np.maximum(ratios, 1e-300) - 1)
    return Spectrum(np.minimum(wavenumbers, _WHITE_WAVENUMBER * finest), shares)
