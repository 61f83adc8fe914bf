"""How far the approximate smoother is from the exact one."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, require_count
from torchffbs.base.entry_points import entry_point
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.smoother import hvs
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.solvers.forms import OutOfReachError
from torchffbs.solvers.operators import Neighbours


class ApproximationError(NamedTuple):
    """The approximate mean minus the exact one, in posterior standard deviations.

    Attributes:
        rms: `(*batch,)`: the root mean square of `errors`, over all times and locations.
        errors: `(*batch, T, n)`.
    """

    rms: Tensor
    errors: Tensor


@entry_point
@torch.no_grad()
def approximation_error(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    *,
    tolerance: float = 1e-4,
    neighbours: Neighbours = None,
    num_samples: int = 16,
    generator: torch.Generator | None = None,
) -> ApproximationError:
    """Measure a hierarchy's error on these data, to choose a width.

    An `rms` of `e` raises the mean squared error against the truth by about the share `e^2`. The standard
    deviations come from `num_samples` exact draws, or from approximate ones where exact ones are out of reach.

    Args:
        model: The model.
        y: The data, as for `hvs`.
        hierarchy: The hierarchy to judge; by default `Hierarchy.build(model.locations)`.
        tolerance: The tolerance of the exact posterior that it is compared with.
        neighbours: As for `hvs`.
        num_samples: How many draws the standard deviations come from.
        generator: The source of those draws; by default one with a fixed seed.
    """
    require_count(num_samples, "num_samples", 5)
    if hierarchy is None:
        hierarchy = Hierarchy.build(model.locations)
    approximate = hvs(model, y, hierarchy).mean
    if generator is None:
        generator = torch.Generator(approximate.device).manual_seed(0)
    exact = hvs(model, y, hierarchy, tolerance, neighbours=neighbours)
    difference = approximate - exact.mean
    try:
        variance = exact.estimate_variance(num_samples, generator)
    except OutOfReachError:
        del exact  # frees its factors before the next are made
        variance = hvs(model, y, hierarchy).estimate_variance(num_samples, generator)
    variance *= num_samples / (num_samples - 2)  # so that its inverse, which the errors are scaled by, has no bias
    errors = torch.where(variance > 0, difference / variance.sqrt(), 0)
    rms = errors.square().mean((-2, -1)).sqrt()
    return ApproximationError(rms, errors)
