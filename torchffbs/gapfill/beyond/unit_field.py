"""A field of variance one at other places, given its values at known ones.

It is the kriging of those values, plus a residual that is independent of them. A draw of the residual is a draw of the
prior less its own kriging. One draw of the prior serves all parts of a map, so the parts leave no seams.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from torchffbs.gapfill.means.kriging import Kriging, definite_correlation
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.spectral_sampler import sum_of_waves
from torchffbs.gapfill.model.spectrum import Resolution

_MOST_FACTORED = 1500  # places, up to which draws of the prior come from a Cholesky factor, and not from waves

# Gives so many independent random arrays, along its result's first axis, that are shaped as the values at one place.
Amplitudes: TypeAlias = Callable[[int], np.ndarray]


class Residuals(NamedTuple):
    """How to draw the residuals at `T` steps and `m` places.

    Attributes:
        of_fields: The source of the passing fields' residuals.
        of_maps: That of the residuals of the places' own terms.
        step_factors: `(T,)`: multiply the fields' residuals. They are one, unless independent draws will be averaged.
        place_factors: `(m,)`: multiply all residuals.
    """

    of_fields: np.random.Generator
    of_maps: np.random.Generator
    step_factors: np.ndarray
    place_factors: np.ndarray


class KrigedPart(NamedTuple):
    """A field at `m` places.

    Attributes:
        values: `(m, ...)`: the kriging of the known values.
        variance: `(m,)`: that of the residual.
        residual: `(m, ...)` draws of it, if any were asked for.
    """

    values: np.ndarray
    variance: np.ndarray
    residual: np.ndarray | None


@dataclass(frozen=True)
class UnitField:
    """A field with the correlation of `shape`, at `(n, d)` `known` points and `(m, d)` `wanted` ones."""

    shape: Component
    known: np.ndarray
    wanted: np.ndarray

    def kriged(self, values: np.ndarray, parts: Sequence[slice]) -> Iterator[KrigedPart]:
        """Carry `(n, ...)` values to each part of the wanted points."""
        for part in parts:
            kriging = Kriging.between(self.shape, self.known, self.wanted[part])
            yield KrigedPart(_times(kriging, values), kriging.variance, residual=None)

    def drawn(
        self, values: np.ndarray, parts: Sequence[slice], amplitudes: Amplitudes, rng: np.random.Generator
    ) -> Iterator[KrigedPart]:
        """Carry `(n, ...)` values to each part, with draws of the residual that vary as the `amplitudes` do."""
        n = len(self.known)
        is_small = len(self._points) <= _MOST_FACTORED
        prior = self._factored_prior(amplitudes) if is_small else self._prior_of_waves(amplitudes, rng)
        at_known = prior(slice(n))
        for part in parts:
            kriging = Kriging.between(self.shape, self.known, self.wanted[part])
            residual = prior(slice(n + part.start, n + part.stop)) - _times(kriging, at_known)
            yield KrigedPart(_times(kriging, values), kriging.variance, residual)

    @cached_property
    def _points(self) -> np.ndarray:
        return np.concatenate([self.known, self.wanted])

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(definite_correlation(self.shape, self._points).numpy())

    def _factored_prior(self, amplitudes: Amplitudes) -> Callable[[slice], np.ndarray]:
        return np.tensordot(self._root, amplitudes(len(self._root)), axes=1).__getitem__

    def _prior_of_waves(self, amplitudes: Amplitudes, rng: np.random.Generator) -> Callable[[slice], np.ndarray]:
        """The draws share their wavenumbers, since the waves' phases at the points take most of the time."""
        count, dimensions = self._points.shape
        extent = float(np.linalg.norm(np.ptp(self._points, axis=0)))
        spectrum = self.shape.spectrum(Resolution(extent / (2 * count) ** 0.5, extent, dimensions), rng)
        is_present = spectrum.shares > 0
        directions = rng.standard_normal((is_present.sum(), dimensions))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        wavevectors = directions * spectrum.wavenumbers[is_present, None]

        shares = np.append(np.tile(spectrum.shares[is_present], 2), 0)  # of the cosines, the sines and a level
        unscaled = amplitudes(len(shares))
        shape = unscaled.shape[1:]
        scaled = (unscaled.reshape(len(shares), -1).T * np.sqrt(shares)).astype(np.float32)
        return lambda some: sum_of_waves(self._points[some], wavevectors, scaled).T.reshape(-1, *shape)


def _times(kriging: Kriging, values: np.ndarray) -> np.ndarray:
    shape = values.shape[1:]
    columns = values.reshape(len(values), np.prod(shape))
    return (kriging.weights @ columns).reshape(-1, *shape)
