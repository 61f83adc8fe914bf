"""The mean of one record: the values of its terms, and their errors. `mean_form.py` says which terms there are.

The last axis of most arrays runs over a stack of `s` sets of terms, such as draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.design import Design

_NUMBERS_AT_ONCE = 2**25  # of the `(T, n, s)` values of a stack


class MeanTerms(NamedTuple):
    """A stack of values for all terms of the mean.

    Attributes:
        coefficients: `(p, s)`: those of the design, and then the offsets of any instruments.
        maps: `(K, n, s)`: each place's own coefficients.
        level: `(T, s)`: the wandering level.
    """

    coefficients: np.ndarray
    maps: np.ndarray
    level: np.ndarray

    @classmethod
    def joined(cls, stacks: Sequence["MeanTerms"]) -> "MeanTerms":
        """One stack after another."""
        return cls._make(np.concatenate(arrays, axis=-1) for arrays in zip(*stacks, strict=True))

    @property
    def size(self) -> int:
        """`s`."""
        return self.coefficients.shape[1]

    def some(self, which: slice | np.ndarray) -> "MeanTerms":
        """Some sets of the stack."""
        return MeanTerms._make(array[..., which] for array in self)

    def mixed(self, weights: np.ndarray) -> "MeanTerms":
        """The stack of the combinations that `(s, r)` weights give."""
        return MeanTerms._make(array @ weights for array in self)

    def scaled(self, factor: float) -> "MeanTerms":
        """All terms times a number."""
        return MeanTerms._make(array * factor for array in self)

    def plus(self, other: "MeanTerms") -> "MeanTerms":
        """The sum of two stacks."""
        return MeanTerms._make(mine + theirs for mine, theirs in zip(self, other, strict=True))

    def part(self, steps: np.ndarray | slice, columns: np.ndarray | slice) -> "MeanTerms":
        """The terms at some steps and places."""
        return MeanTerms(self.coefficients, self.maps[:, columns], self.level[steps])

    def in_chunks(self) -> Iterator["MeanTerms"]:
        """The stack, in parts whose values take modest memory."""
        for chunk in chunks_of_a_stack(self.size, entries=len(self.level) * self.maps.shape[1]):
            yield self.some(chunk)


def chunks_of_a_stack(size: int, entries: int) -> list[slice]:
    """Equal parts of a stack of arrays with so many `entries` each."""
    count = -(-size // max(1, _NUMBERS_AT_ONCE // entries))
    return [slice(size * part // count, size * (part + 1) // count) for part in range(count)]


@dataclass(frozen=True)
class MeanBasis:
    """What the terms are multiplied by at the steps of a record.

    Attributes:
        design: The shared columns.
        in_time: Those that depend on the step alone, with a row for each step.
        of_places: `(T, K)`: what the maps are multiplied by.
        instruments: How many have offsets.
    """

    design: Design
    in_time: np.ndarray
    of_places: np.ndarray
    instruments: int = 0

    @property
    def size(self) -> int:
        """The number of coefficients, `p`."""
        return self.design.size + self.instruments

    @property
    def of_offsets(self) -> slice:
        """Which of the coefficients are offsets."""
        return slice(self.design.size, self.size)

    def zeros(self, places: int, size: int) -> MeanTerms:
        """A stack of terms that are all zero."""
        steps, maps = self.of_places.shape
        return MeanTerms(np.zeros((self.size, size)), np.zeros((maps, places, size)), np.zeros((steps, size)))

    def values(self, terms: MeanTerms, record: Record) -> np.ndarray:
        """`(T, n, s)`: the sum of the terms but the offsets, at the places and with the covariates of a record."""
        design = self.design
        in_time = self.in_time @ terms.coefficients[: design.of_cycles.stop] + terms.level
        in_space = design.surface.terms(record.domain.locations) @ terms.coefficients[design.of_surface]
        total = in_time[:, None] + in_space
        if len(terms.maps):
            total += np.tensordot(self.of_places, terms.maps, axes=1)
        for covariate, coefficients in zip(
            self._covariates(record), terms.coefficients[design.of_covariates], strict=True
        ):
            total += covariate[..., None] * coefficients
        return total

    def shared_values(self, terms: MeanTerms, record: Record, where: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """`(s, m)`: each set of terms, without its maps, at its own `m` rows and places of a record."""
        rows, places = where
        steps, instruments = np.divmod(rows, record.rows_a_step)
        in_space = self.design.surface.terms(record.domain.locations)
        covariates = [covariate[steps, places, None] for covariate in self._covariates(record)]
        of_offsets = instruments[..., None] == np.arange(self.instruments)
        columns = np.concatenate([self.in_time[steps], in_space[places], *covariates, of_offsets], axis=2)
        return np.einsum("smp,ps->sm", columns, terms.coefficients) + np.take_along_axis(terms.level.T, steps, axis=1)

    def project(self, values: np.ndarray, record: Record) -> np.ndarray:
        """The inner products of the design's columns with `(T, n, s)` values."""
        in_space = self.design.surface.terms(record.domain.locations)
        of_covariates = [np.tensordot(covariate, values, axes=2)[None] for covariate in self._covariates(record)]
        return np.concatenate([self.in_time.T @ values.sum(axis=1), in_space.T @ values.sum(axis=0), *of_covariates])

    def _covariates(self, record: Record) -> Iterator[np.ndarray]:
        return (record.covariates[name] - centre for name, centre in self.design.covariate_centres.items())


class MeanErrors(NamedTuple):
    """What is not known of the mean.

    Attributes:
        roots: A stack whose values, squared and summed, give the variance of the error, but for `kriging_variance`.
        kriging_variance: `(n,)`: what each map's variance has beyond that, at places without data of their own.
        draws: Draws of the whole error, one for each draw of the results.
    """

    roots: MeanTerms
    kriging_variance: np.ndarray
    draws: MeanTerms


@dataclass(frozen=True)
class MeanTable:
    """A mean as small arrays, which can be cut for each tile of a large record.

    Attributes:
        basis: What the terms are multiplied by.
        estimate: Their posterior mean, as a stack of one.
        errors: Their errors, if they were asked for.
    """

    basis: MeanBasis
    estimate: MeanTerms
    errors: MeanErrors | None = None

    def part(self, steps: np.ndarray | slice, columns: np.ndarray | slice) -> "MeanTable":
        """The mean at some steps and places."""
        basis = replace(self.basis, in_time=self.basis.in_time[steps], of_places=self.basis.of_places[steps])
        errors = self.errors and MeanErrors(
            roots=self.errors.roots.part(steps, columns),
            kriging_variance=self.errors.kriging_variance[columns],
            draws=self.errors.draws.part(steps, columns),
        )
        return MeanTable(basis, self.estimate.part(steps, columns), errors)

    def on(self, record: Record) -> "Mean":
        """The mean of a record that has these steps and places."""
        normal = self.basis.values(self.estimate, record)[..., 0]
        return Mean(values=self.as_read(normal, record), normal=normal, table=self)

    def as_read(self, of_reference: np.ndarray, record: Record) -> np.ndarray:
        """`(T, n)` values on the model's scale as each instrument would read them, in the rows of a record."""
        if not self.basis.instruments:
            return of_reference
        offsets = self.estimate.coefficients[self.basis.of_offsets][: record.rows_a_step]
        return (of_reference[:, None] + offsets).reshape(-1, of_reference.shape[1])


class Mean(NamedTuple):
    """A record's mean on the model's scale.

    Attributes:
        values: The mean of each of its values, with the instrument's offset.
        normal: `(T, n)`: that of the reference instrument.
        table: What both come from.
    """

    values: np.ndarray
    normal: np.ndarray
    table: MeanTable
