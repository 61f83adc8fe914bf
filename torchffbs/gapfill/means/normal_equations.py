"""Gaussian linear regression, from the inner products of its columns and its data."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class CoefficientPosterior(NamedTuple):
    """The `(p,)` `mean` of some coefficients, a `root` with `root @ root.T` their covariance, and the log evidence."""

    mean: np.ndarray
    root: np.ndarray
    log_evidence: float


class NormalEquations(NamedTuple):
    """`products` is `[X y]' C^-1 [X y]`, for `p` columns `X`, and data `y` whose errors have the covariance `C`."""

    products: np.ndarray

    def solve(self, prior_sd: np.ndarray) -> CoefficientPosterior:
        """The posterior under independent priors about zero. A column whose `prior_sd` is 0 is left out.

        The *evidence* is the likelihood with the coefficients integrated out. This one lacks the determinant of `C`.
        """
        products = (self.products + self.products.T) / 2
        information = products[:-1, :-1] * prior_sd * prior_sd[:, None]
        score = products[:-1, -1] * prior_sd
        # Rounding may leave a combination of nearly equal columns with less than no information.
        eigenvalues, directions = scipy.linalg.eigh(information, check_finite=False)
        precisions = 1 + eigenvalues.clip(min=0)
        root = directions / np.sqrt(precisions)
        white = root.T @ score
        log_evidence = (white @ white - products[-1, -1] - np.log(precisions).sum()) / 2
        return CoefficientPosterior(prior_sd * (root @ white), prior_sd[:, None] * root, float(log_evidence))
