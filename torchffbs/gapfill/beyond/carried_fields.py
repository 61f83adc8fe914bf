"""The passing fields at other places, from their states at the data's.

What a step adds to the fields is independent of all other steps, and is a mix of independent sources and of shifts of
the whole level. So the states are taken apart into those, each source is kriged on its own, and the steps are added up
again. That is the exact conditional distribution, but for three cases, in which it is close: with transport, with more
known places than `Kriging` uses at once, and at the first step of coupled fields whose persistences differ.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.beyond.unit_field import KrigedPart, Residuals, UnitField
from torchffbs.gapfill.means.kriging import MOST_FOR_ALL, definite_correlation
from torchffbs.gapfill.model.coupled_fields import CoupledFields, RandomPart

_LEAST_BESIDE_A_LEVEL = 1e-9  # of its variance; a level is found within a source, so that cannot vanish


class FieldsPart(NamedTuple):
    """The `(m, r, T, s)` `values` that a source gives to `r` `variables`, and its residual's `(m, r, T)` `variance`."""

    variables: tuple[int, ...]
    values: np.ndarray
    variance: np.ndarray


class _Mixing(NamedTuple):
    """`(r, r)` matrices for one step, with sources of variance one.

    Attributes:
        to_fields: Gives what the step adds to the fields, from the sources.
        to_sources: Its inverse.
        level_root: A root of the covariance of the sources' levels, given the sources at the known places.
    """

    to_fields: np.ndarray
    to_sources: np.ndarray
    level_root: np.ndarray


@dataclass(frozen=True)
class CarriedFields:
    """The fields of one kind, for `r` variables over `T` steps, between `n` known places and `m` wanted ones.

    Attributes:
        coupled: The fields.
        sources: The source of each.
        known_scales: `(r, n)`: the stations' own factors on each source.
        wanted_scales: `(r, m)`: those of the wanted places.
        steps: The `T` steps, counted from the start of the whole record.
    """

    coupled: CoupledFields
    sources: Sequence[UnitField]
    known_scales: np.ndarray
    wanted_scales: Sequence[np.ndarray]
    steps: range

    def carry(
        self,
        states: np.ndarray,
        parts: Sequence[slice],
        is_error: np.ndarray,
        rng: np.random.Generator,
        residuals: Residuals | None,
    ) -> list[Iterator[FieldsPart]]:
        """For each source, its parts in turn, from `(n, r, T, s)` states. `is_error` tells their draws from means."""
        added = states.copy()
        added[:, :, 1:] -= self._persistence[:, None, None] * states[:, :, :-1]
        sources = np.einsum("tvu,nuts->nvts", self._mixing.to_sources, added)
        sources /= self.known_scales.T[..., None, None]

        root = self._mixing.level_root
        evidence = np.einsum("vn,nvts->tvs", self._level_weights, sources)
        white = rng.standard_normal(evidence.shape) * is_error
        levels = (root @ (root.swapaxes(1, 2) @ evidence + white)).swapaxes(0, 1)
        return [
            self._parts_of(source, sources[:, source], levels[source], parts, residuals)
            for source in range(len(self.sources))
        ]

    def _parts_of(
        self,
        source: int,
        values: np.ndarray,
        level: np.ndarray,
        parts: Sequence[slice],
        residuals: Residuals | None,
    ) -> Iterator[FieldsPart]:
        """From one source's `(n, T, s)` values and `(T, s)` level."""
        loadings = self._mixing.to_fields[:, source:, source].T[..., None]
        persistence = self._persistence[source:, None]

        def paths(of_source: np.ndarray) -> np.ndarray:
            return _added_up(loadings * of_source[:, None], persistence)

        field = self.sources[source]
        departures = paths(values - level)
        kriged: Iterator[KrigedPart]
        if residuals is None:
            kriged = field.kriged(departures, parts)
        else:
            rng = residuals.of_fields
            step_factors = residuals.step_factors[:, None]

            def amplitudes(count: int) -> np.ndarray:
                return paths(rng.standard_normal((count, *level.shape))) * step_factors

            kriged = field.drawn(departures, parts, amplitudes, rng)

        of_level = paths(level[None])
        variance_in_time = _added_up(loadings[None] ** 2, persistence**2)[..., 0]
        for part, (total, variance, residual) in zip(parts, kriged, strict=True):
            scale = self.wanted_scales[source][part]
            total += of_level
            if residuals and residual is not None:
                total += residual * residuals.place_factors[part, None, None, None]
            total *= scale[:, None, None, None]
            scaled_variance = (variance * scale**2)[:, None, None]
            yield FieldsPart(self.coupled.variables[source:], total, scaled_variance * variance_in_time)

    @cached_property
    def _persistence(self) -> np.ndarray:
        return np.array([field.persistence for field in self.coupled.fields])

    @cached_property
    def _level_weights(self) -> np.ndarray:
        """`(r, n)`: the inverse of each source's correlation times ones. Of many places, some stand for all."""
        weights = np.zeros(self.known_scales.shape)
        if not self.coupled.innovations().level_variances.any():
            return weights
        some = slice(None, None, math.ceil(len(self.sources[0].known) / MOST_FOR_ALL))
        for own, source in zip(weights, self.sources, strict=True):
            correlation = definite_correlation(source.shape, source.known[some]).numpy()
            own[some] = np.linalg.solve(correlation, np.ones(len(correlation)))
        return weights

    @cached_property
    def _mixing(self) -> _Mixing:
        """That of each step, as `(T, r, r)` arrays. The first step adds the whole state."""
        first = self._mixing_of(self.coupled.states_after(self.steps.start + 1))
        later = self._mixing_of(self.coupled.innovations())
        is_later = np.arange(len(self.steps)).clip(max=1)
        return _Mixing._make(np.stack(both)[is_later] for both in zip(first, later, strict=True))

    def _mixing_of(self, part: RandomPart) -> _Mixing:
        factor = np.array(self.coupled.factor)
        sd = np.sqrt(np.maximum(part.variances, _LEAST_BESIDE_A_LEVEL * part.level_variances))
        to_sources = np.linalg.inv(factor) / np.where(sd > 0, sd, np.inf)
        prior_root = to_sources @ (part.level_loadings * np.sqrt(part.level_variances))
        information = self._level_weights.sum(axis=1)
        precision = np.eye(len(sd)) + prior_root.T * information @ prior_root
        level_root = prior_root @ np.linalg.inv(np.linalg.cholesky(precision)).T
        return _Mixing(sd[:, None] * factor, to_sources, level_root)


def _added_up(added: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """The `(n, r, T, s)` states that follow from what each step has `added`, which they overwrite."""
    for step in range(1, added.shape[2]):
        added[:, :, step] += persistence * added[:, :, step - 1]
    return added
