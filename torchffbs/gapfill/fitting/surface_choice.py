"""Choosing the surface of the mean by its evidence. A posterior with a vague surface holds all that this needs."""

import itertools

import numpy as np

from torchffbs.gapfill.means.mean_posterior import MeanPosterior

VAGUE_SURFACE = {"trend": 2}  # the lowest degree that can bend
_DEGREE_PRICE = 1.0  # of log evidence, for each degree: the prior odds against it
_SHARES = np.geomspace(1e-4, 1e-1, 19)  # of a vague prior's sd: those that the terms of a surface may have


def leave_out_surface(posterior: MeanPosterior) -> None:
    """Make a posterior with a vague surface into that with none."""
    posterior.take_prior(_factors(posterior, degree=0, share=0.0))


def best_surface(posterior: MeanPosterior) -> dict[str, float]:
    """The parameters of the surface with the most evidence, which may be none."""

    def evidence(surface: tuple[int, float]) -> float:
        degree, share = surface
        return posterior.equations.solve(_factors(posterior, degree, share)).log_evidence - _DEGREE_PRICE * degree

    degree, share = max([(0, 0.0), *itertools.product((1, 2), _SHARES.tolist())], key=evidence)
    vague_sd = posterior.priors[0].root.diagonal()[posterior.tables[0].basis.design.of_surface].max(initial=0)
    return {"trend": degree, "surface_variance": (share * vague_sd) ** 2}


def _factors(posterior: MeanPosterior, degree: int, share: float) -> np.ndarray:
    """The factors on the vague prior that leave the terms up to a degree, with this share of its sd."""
    (table,) = posterior.tables
    design = table.basis.design
    factors = np.ones(table.basis.size)
    factors[design.of_surface] = share * (design.surface.degrees <= degree)
    return factors
