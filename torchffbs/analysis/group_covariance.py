"""The covariance of the sum of fields between a few places and steps, in closed form."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from torchffbs.analysis.domain import Domain, headings
from torchffbs.analysis.parameters import TRANSPORT, Component, Parameters, components, renewal

_KEPT = 12  # arrays, so that a change of one parameter leaves most of the work done


class GroupCovariance:
    """Gives the `(G, m, m)` covariances of `(G, m)` steps and places.

    They are those of `Domain.model` without transport. A velocity moves the fields rigidly, and diffusion adds the
    mean square of the distance that it spreads over.
    """

    def __init__(self, domain: Domain, steps: np.ndarray, places: np.ndarray) -> None:
        self._domain, self._steps, self._made = domain, steps, dict[Hashable, Tensor]()
        points = domain.locations[places]
        self._points, self._headings = points - points[:, :1], headings(points[:, 0])[:, :2]
        times = torch.from_numpy(steps)
        self._lags = (times[:, :, None] - times[:, None]).abs_()
        self._earlier = torch.minimum(times[:, :, None], times[:, None])

    def __call__(self, parameters: Parameters) -> Tensor:
        """A new tensor, without noise."""
        geometry = tuple(parameters[name] for name in ("aspect", "angle", *TRANSPORT))
        first, *others = (self._kept(self._term, field, geometry) for field in components(parameters))
        total = first.clone()
        for term in others:
            total += term
        return total

    def _kept(self, make: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
        key = (make.__name__, *arguments)
        found = self._made.pop(key, None)
        found = self._made[key] = make(*arguments) if found is None else found
        if len(self._made) > _KEPT:
            del self._made[next(iter(self._made))]
        return found

    def _distances(self, aspect: float, angle: float, diffusion: float, north: float, east: float) -> Tensor:
        points = (
            self._points - (self._steps - self._steps[:, :1])[..., None] * ([east, north] @ self._headings)[:, None]
        )
        metric = self._domain.metric(aspect, angle)
        moved = torch.from_numpy(points if metric is None else points @ metric.T)
        distances = torch.cdist(moved, moved, compute_mode="donot_use_mm_for_euclid_dist")
        return distances.square_().add_(self._lags, alpha=4 * diffusion).sqrt_() if diffusion else distances

    def _correlation(self, lengthscale: float, smoothness: float, geometry: tuple[float, ...]) -> Tensor:
        exponent = self._kept(self._distances, *geometry) * (-math.sqrt(2 * smoothness) / lengthscale)
        if smoothness == 0.5:
            return exponent.exp_()
        return exponent.exp().mul_(1 - exponent if smoothness == 1.5 else 1 - exponent + exponent.square() / 3)

    def _decay(self, persistence: float) -> Tensor:
        return torch.from_numpy(persistence ** np.arange(self._steps.max() + 1)).take(self._lags)

    def _term(self, field: Component, geometry: tuple[float, ...]) -> Tensor:
        elapsed = np.arange(1, self._steps.max() + 2)
        left, built = field.persistence ** (2 * elapsed), renewal(field.persistence, elapsed)

        def at_earlier(variances: np.ndarray) -> Tensor | float:
            is_steady = np.ptp(variances) <= 1e-12 * variances[0]
            return float(variances[0]) if is_steady else torch.from_numpy(variances).take(self._earlier)

        term = self._kept(self._correlation, field.lengthscale, field.smoothness, geometry)
        if field.nugget:
            term = (term * (1 - field.nugget)).add_(self._kept(self._distances, *geometry) == 0, alpha=field.nugget)
        term = term * at_earlier(field.initial_variance * left + field.innovation_variance * built)
        if field.level_variance:
            term += at_earlier(field.level_variance * (left + built))
        return term.mul_(self._kept(self._decay, field.persistence))
