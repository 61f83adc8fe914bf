"""The prior of the maps of the places' own terms, for all variables together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean_form import PlaceTerms


class MapPrior(NamedTuple):
    """`K` maps at `n` places, each of variance one.

    Attributes:
        terms: Gives their correlation between places.
        basis: `(T k, K)`: what they are multiplied by, in the rows of `regressors.py`.
        of_variables: Which maps belong to each variable.
        correlation: `(K, K)`: that between the maps at one place.
        precision: `(K, n)`: what earlier data add to the precision of each coefficient.
    """

    terms: PlaceTerms
    basis: np.ndarray
    of_variables: Sequence[slice]
    correlation: np.ndarray
    precision: np.ndarray

    def project(self, values: np.ndarray) -> np.ndarray:
        """`(K, n, s)`: the inner products of each place's own columns with `(T k, n, s)` values."""
        return np.tensordot(self.basis.T, values, axes=1)


def map_correlation(model: JointModel, of_variables: Sequence[slice]) -> np.ndarray:
    """`(K, K)`: the places' constants are correlated between the variables. Each is the first map of its variable."""
    members = list(model.members(PlaceTerms.prefix))
    constants = [of_variables[variable].start for variable in members]
    correlation = np.eye(of_variables[-1].stop)
    between_variables = model.correlation_matrix(PlaceTerms.prefix)
    correlation[np.ix_(constants, constants)] = between_variables[np.ix_(members, members)]
    return correlation
