"""Smoothing and sampling for very large linear Gaussian space-time models."""

from torchffbs import dense, likelihoods, scores
from torchffbs.blocks.backends import backend
from torchffbs.blocks.factor import Factor, hcf
from torchffbs.errors import InputError, NumericalWarning
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.geometry.lattice import grid_locations
from torchffbs.inference.accuracy import approximation_error
from torchffbs.inference.filter import Filtered, hvf, log_likelihood
from torchffbs.inference.laplace import laplace
from torchffbs.inference.simulation import forecast, simulate
from torchffbs.inference.smoother import Posterior, ffbs, hvs
from torchffbs.inference.state import FilterState
from torchffbs.learning.constraints import Interval, Positive, Real
from torchffbs.learning.fit import fit
from torchffbs.learning.gibbs import gibbs
from torchffbs.learning.module import StateSpaceModule
from torchffbs.models.coregional import Coregional
from torchffbs.models.dynamics import Dynamics
from torchffbs.models.kernels import Kernel, Matern, SquaredExponential
from torchffbs.models.observations import observations_from_matrices, observations_from_records
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.models.transport import advection_diffusion

__all__ = [
    "Coregional",
    "Dynamics",
    "Factor",
    "FilterState",
    "Filtered",
    "Hierarchy",
    "InputError",
    "Interval",
    "Kernel",
    "Matern",
    "NumericalWarning",
    "Positive",
    "Posterior",
    "Real",
    "SquaredExponential",
    "StateSpaceModel",
    "StateSpaceModule",
    "advection_diffusion",
    "approximation_error",
    "backend",
    "dense",
    "ffbs",
    "fit",
    "forecast",
    "gibbs",
    "grid_locations",
    "hcf",
    "hvf",
    "hvs",
    "laplace",
    "likelihoods",
    "log_likelihood",
    "observations_from_matrices",
    "observations_from_records",
    "scores",
    "simulate",
]
