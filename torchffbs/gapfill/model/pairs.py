"""The distances and lags between the values of small groups, from which a component makes its covariance."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.triangles import pick, to_triangles, triangle_indices
from torchffbs.gapfill.data.domain import Domain, headings
from torchffbs.gapfill.model.anisotropy import Anisotropy
from torchffbs.gapfill.model.barrier import Barrier
from torchffbs.gapfill.model.transport import Transport

# Tensors, and more for each further variable, so that a change of one parameter leaves most of the work done.
_CACHED = 20
_CACHED_FOR_A_VARIABLE = 10


@dataclass(frozen=True)
class ValuePairs:
    """All pairs of values within each of `G` groups of `m` values.

    Its tensors are `(G, P)`: each group's lower triangle, as in `blocks/triangles.py`. What its methods return is
    cached, and must not be changed in place.

    Attributes:
        domain: The places.
        steps: `(G, m)`: the step of each value.
        places: `(G, m)`: the number of its place.
        variables: `(m,)`: that of its variable, among `k`, which is the same in every group.
        offsets: `(G, m, d)`: the place of each value, less that of its group's first.
        compass: `(G, 2, d)`: east and north at each group's first value.
        lags: The steps between the two values.
        earlier: The step of the earlier one.
        station_scales: For each variable, the `(n,)` factors on its fields, or `None` if there are none.
        own_waves: `(T k, 2 J)`: the waves that each place has its own share of, by step and then by variable, if the
            places' own terms count as random. It is `None` if they have been taken off the values.
        anisotropy: How distances are stretched.
        transport: The current, which distances follow.
        barrier: How far they go round masked cells.
    """

    domain: Domain
    steps: np.ndarray
    places: np.ndarray
    variables: np.ndarray
    offsets: np.ndarray
    compass: np.ndarray
    lags: Tensor
    earlier: Tensor
    station_scales: Sequence[np.ndarray | None]
    own_waves: np.ndarray | None
    anisotropy: Anisotropy = field(default_factory=Anisotropy)
    transport: Transport = field(default_factory=Transport)
    barrier: Barrier = field(default_factory=Barrier)
    _cache: dict[Hashable, Tensor] = field(default_factory=dict, repr=False)

    @classmethod
    def between(
        cls, domain: Domain, steps: np.ndarray, places: np.ndarray, own_waves: np.ndarray | None = None
    ) -> "ValuePairs":
        """The pairs of one variable's values at these `(G, m)` steps and places."""
        scales = [domain.own.scale if domain.own else None]
        variables = np.zeros(steps.shape[1], int)
        return cls.of_variables(domain, steps, places, variables, station_scales=scales, own_waves=own_waves)

    @classmethod
    def of_variables(
        cls,
        domain: Domain,
        steps: np.ndarray,
        places: np.ndarray,
        variables: np.ndarray,
        *,
        station_scales: Sequence[np.ndarray | None],
        own_waves: np.ndarray | None,
    ) -> "ValuePairs":
        """The pairs of the values that have these `(G, m)` steps and places, and these `(m,)` variables."""
        points = domain.locations[places]
        first_steps, second_steps = _of_both(torch.from_numpy(steps))
        return cls(
            domain=domain,
            steps=steps,
            places=places,
            variables=variables,
            offsets=points - points[:, :1],
            compass=headings(points[:, 0])[:, :2],
            lags=(first_steps - second_steps).abs_(),
            earlier=torch.minimum(first_steps, second_steps),
            station_scales=station_scales,
            own_waves=own_waves,
        )

    def regrouped(self, regroup: Callable[[np.ndarray], np.ndarray]) -> "ValuePairs":
        """The pairs of other groups of these values, which a function makes from any `(G, m)` array."""
        steps = regroup(self.steps)
        places = regroup(self.places)
        variables = regroup(np.broadcast_to(self.variables, self.steps.shape))[0].copy()
        return ValuePairs.of_variables(
            self.domain, steps, places, variables, station_scales=self.station_scales, own_waves=self.own_waves
        )

    def under(self, anisotropy: Anisotropy, transport: Transport, barrier: Barrier) -> "ValuePairs":
        """The same pairs, with their distances as these parts of a model make them. They share one cache."""
        return replace(self, anisotropy=anisotropy, transport=transport, barrier=barrier)

    def cached(self, name: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """What `make` gives for these distances. It is made again only if it has not been used for a while."""
        return self._recall((name, self.anisotropy, self.transport, self.barrier), make)

    def forget(self) -> None:
        """Free the cache's memory."""
        self._cache.clear()

    def _recall(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        tensor = self._cache.pop(key, None)
        if tensor is None:
            tensor = make()
        self._cache[key] = tensor  # last, since a dict keeps its order
        if len(self._cache) > _CACHED + _CACHED_FOR_A_VARIABLE * (len(self.station_scales) - 1):
            least_recent = next(iter(self._cache))
            del self._cache[least_recent]
        return tensor

    def distances(self) -> Tensor:
        """The distances between the values, as seen by a field that the current moves rigidly.

        Diffusion adds the mean square of the distance that it spreads over. The solver's transport interpolates
        between cells instead, so with transport the two covariances agree only roughly.
        """

        def make() -> Tensor:
            velocity = [self.transport.velocity_x, self.transport.velocity_y] @ self.compass
            elapsed = self.steps - self.steps[:, :1]
            origins = self.offsets - elapsed[..., None] * velocity[:, None]
            points = self.anisotropy.isotropic(origins, self.domain)
            points = self.barrier.parted(points, self.domain, self.places)
            distances = _distances(torch.from_numpy(points))
            if self.transport.diffusion:
                distances.square_().add_(self.lags, alpha=4 * self.transport.diffusion).sqrt_()
            return distances

        return self.cached("distances", make)

    def matern(self, lengthscale: float, smoothness: float) -> Tensor:
        """The Matérn correlation at the `distances`, for a smoothness of 0.5, 1.5 or 2.5."""

        def make() -> Tensor:
            distances = self.distances()
            rate = math.sqrt(2 * smoothness) / lengthscale
            decay = (distances * -rate).exp_()
            if smoothness == 0.5:
                return decay
            if smoothness == 1.5:
                return decay.addcmul_(decay, distances, value=rate)
            return decay.addcmul_(decay, distances.addcmul(distances, distances, value=rate / 3), value=rate)

        return self.cached(("matern", lengthscale, smoothness), make)

    def decay(self, persistence: float) -> Tensor:
        """The share of the earlier value that is left at the later one's step."""

        def make() -> Tensor:
            by_lag = persistence ** np.arange(self.steps.max() + 1)
            return _look_up(by_lag, self.lags)

        return self._recall(("decay", persistence), make)

    def same_place(self) -> Tensor:
        """One where the two values lie at no distance, and else zero."""
        return self.cached("same place", lambda: (self.distances() == 0).double())

    def scale_products(self, variable: int = 0) -> Tensor:
        """The product of one variable's `station_scales` at the two values' places."""
        scales = self.station_scales[variable]
        assert scales is not None
        return self._recall(("scales", variable), lambda: torch.mul(*_of_both(torch.from_numpy(scales[self.places]))))

    def between_variables(self, table: np.ndarray, variables: Sequence[int]) -> Tensor:
        """`(1, P)`: each pair's entry in a symmetric table over some `variables`, or 0 if that lacks one of its two."""
        whole = np.zeros((len(self.station_scales), len(self.station_scales)))
        whole[np.ix_(variables, variables)] = table
        return to_triangles(torch.from_numpy(whole[np.ix_(self.variables, self.variables)])[None])

    def decay_of_later(self, persistences: tuple[float, ...]) -> Tensor:
        """As `decay`, with a persistence for each variable. That of the later value counts."""
        lags = np.arange(self.steps.max() + 1)

        def positions() -> Tensor:
            is_first_later = torch.ge(*_of_both(torch.from_numpy(self.steps)))
            later = torch.where(is_first_later, *_of_both(torch.from_numpy(self.variables)[None]))
            return later * len(lags) + self.lags

        def make() -> Tensor:
            by_variable_and_lag = np.array(persistences)[:, None] ** lags
            return _look_up(by_variable_and_lag.ravel(), self._recall("later variable and lag", positions))

        return self._recall(("decay", persistences), make)

    def wave_products(self) -> Tensor:
        """The inner product of the `own_waves` at the two values' steps."""

        def make() -> Tensor:
            assert self.own_waves is not None
            waves = torch.from_numpy(self.own_waves[self.steps * len(self.station_scales) + self.variables])
            return to_triangles(waves @ waves.mT)

        return self._recall("waves", make)

    @property
    def elapsed(self) -> np.ndarray:
        """For each step up to the last of these values, how many innovations a field has had by then."""
        return np.arange(1, self.steps.max() + 2)

    def at_earlier_step(self, by_step: np.ndarray) -> Tensor:
        """Look up each pair's earlier step in a table for the `elapsed` steps. A constant table gives one number."""
        if np.ptp(by_step) <= 1e-12 * by_step[0]:
            return torch.from_numpy(by_step[:1])
        return self._recall(by_step.tobytes(), lambda: _look_up(by_step, self.earlier))


def _look_up(table: np.ndarray, positions: Tensor) -> Tensor:
    """The entries of a table at `(G, P)` positions."""
    return pick(torch.from_numpy(table).expand(len(positions), -1), positions)


def _of_both(values: Tensor) -> tuple[Tensor, Tensor]:
    """For `(G, m)` numbers, that of the first value of each pair, and that of the second."""
    indices = triangle_indices(values.shape[1])
    return pick(values, indices.rows), pick(values, indices.columns)


def _distances(points: Tensor) -> Tensor:
    """The distances within each group of `(G, m, d)` points."""
    first, *others = (torch.sub(*_of_both(coordinates)) for coordinates in points.unbind(2))
    squares = first.square_()
    for differences in others:
        squares.addcmul_(differences, differences)
    return squares.sqrt_()
