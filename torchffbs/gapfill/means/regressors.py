"""The means of `k` variables as the columns of one regression.

Its data have `T k` rows: all variables at the first step, then all at the second, and so on. Its `MeanTerms` hold the
coefficients of each variable in turn, then likewise the maps, and a level for each row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.mean import MeanBasis, MeanTerms
from torchffbs.gapfill.model.pooling import Pooled


def interleaved(of_variables: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays whose first axes run over `T` steps, as one with `T k` rows."""
    if len(of_variables) == 1:
        return of_variables[0]
    steps, *others = of_variables[0].shape
    return np.stack(of_variables, axis=1).reshape(steps * len(of_variables), *others)


def of_all_variables(stacks: Sequence[MeanTerms]) -> MeanTerms:
    """Equally large stacks of each variable's terms, as one."""
    coefficients, maps, levels = zip(*stacks, strict=True)
    return MeanTerms(np.concatenate(coefficients), np.concatenate(maps), interleaved(levels))


@dataclass(frozen=True)
class Regressors:
    """For each variable, the `bases` of its mean, the `records` that give places and covariates, and its `data`."""

    bases: Sequence[MeanBasis]
    records: Sequence[Record]
    data: Sequence[Pooled]

    @cached_property
    def of_coefficients(self) -> list[slice]:
        """Which coefficients belong to each variable."""
        return runs([basis.size for basis in self.bases])

    @cached_property
    def of_maps(self) -> list[slice]:
        """Which maps belong to each variable."""
        return runs([basis.of_places.shape[1] for basis in self.bases])

    @cached_property
    def of_places(self) -> np.ndarray:
        """`(T k, K)`: what the maps are multiplied by."""
        count = self.of_maps[-1].stop
        widths = [[(0, 0), (maps.start, count - maps.stop)] for maps in self.of_maps]
        return interleaved([np.pad(basis.of_places, width) for basis, width in zip(self.bases, widths, strict=True)])

    def zeros(self, size: int) -> MeanTerms:
        """A stack of terms that are all zero."""
        places = self.data[0].values.shape[1]
        return of_all_variables([basis.zeros(places, size) for basis in self.bases])

    def split(self, terms: MeanTerms) -> list[MeanTerms]:
        """The terms of each variable."""
        count = len(self.bases)
        return [
            MeanTerms(terms.coefficients[coefficients], terms.maps[maps], terms.level[variable::count])
            for variable, (coefficients, maps) in enumerate(zip(self.of_coefficients, self.of_maps, strict=True))
        ]

    def values(self, terms: MeanTerms) -> np.ndarray:
        """`(T k, n, s)`: the sum of the terms in the data, with their instruments' offsets."""
        values = []
        for basis, record, data, own in zip(self.bases, self.records, self.data, self.split(terms), strict=True):
            values.append(basis.values(own, record))
            if basis.instruments:
                values[-1] += data.offsets_in_values(own.coefficients[basis.of_offsets])
        return interleaved(values)

    def project(self, values: np.ndarray) -> np.ndarray:
        """`(p, s)`: the inner products of the coefficients' columns with `(T k, n, s)` values."""
        products = []
        for variable, (basis, record, data) in enumerate(zip(self.bases, self.records, self.data, strict=True)):
            own = values[variable :: len(self.bases)]
            products.append(basis.project(own, record))
            if basis.instruments:
                products.append(data.project(own, basis.instruments))
        return np.concatenate(products)

    def products_of_differences(self, root: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The `NormalEquations` of the differences between instruments, for the coefficients `centre + root @ x`."""
        products = np.zeros((root.shape[1] + 1, root.shape[1] + 1))
        for basis, data, own in zip(self.bases, self.data, self.of_coefficients, strict=True):
            if basis.instruments:
                products += data.products_of_differences(root[own][basis.of_offsets], centre[own][basis.of_offsets])
        return products


def runs(lengths: Sequence[int]) -> list[slice]:
    """Slices of these lengths, one after another."""
    ends = np.cumsum([0, *lengths]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))
