"""The gap filler: fit a model to an array with gaps, look at it, keep it, and fill these or other data with it.

`torchffbs.fill` is `fit` and the model's `fill` in one call. To read the source, begin with `whole.py`.
"""

from torchffbs.gapfill.api import fit, load
from torchffbs.gapfill.fitted_model import FittedModel
from torchffbs.gapfill.state_space_problem import StateSpaceProblem

__all__ = ["FittedModel", "StateSpaceProblem", "fit", "load"]
