"""Distributions of a value given the field, for `laplace`. `x` stands for `H x + X beta`.

Parameters broadcast against `y`, are read only where it is observed, and may require gradients.
"""

from torchffbs.models.likelihoods import Binomial, Censored, Gamma, Likelihood, NegativeBinomial, Poisson, StudentT

__all__ = ["Binomial", "Censored", "Gamma", "Likelihood", "NegativeBinomial", "Poisson", "StudentT"]
