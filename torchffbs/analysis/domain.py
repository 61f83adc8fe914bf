"""The places of the main job, and the state-space model that its parameters stand for there."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchffbs.analysis.parameters import TRANSPORT, Component, Parameters, components
from torchffbs.errors import InputError
from torchffbs.files.loading.observations import Grid
from torchffbs.models.coregional import Coregional
from torchffbs.models.kernels import Constant, Kernel, Matern
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.models.transport import advection_diffusion

_MOST_DIFFUSION = 4.0  # squared cells a step: sixteen sub-steps of the stable scheme
_REGIONAL = math.cos(math.radians(50))  # of the angle from the centre within which east is about one direction
_POINT = 1e-9  # a range, over that of a field, within which there are no two places
_SAMPLED = 2000  # places


def headings(points: np.ndarray) -> np.ndarray:
    """`(..., d, d)`: east, north and, on the sphere, up at `(..., d)` points, as rows."""
    if points.shape[-1] == 2:
        return np.broadcast_to(np.eye(2), (*points.shape, 2))
    longitude, up = np.arctan2(points[..., 1], points[..., 0]), points / np.linalg.norm(points, axis=-1, keepdims=True)
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], -1)
    return np.stack([east, np.cross(up, east), up], -2)


@dataclass(frozen=True)
class Domain:
    """Where a model lives.

    Attributes:
        locations: `(n, 2)` on a plane, or `(n, 3)` on the sphere.
        grid: The lattice that transport acts on, if there is one.
        frame: The `headings` that anisotropy is measured in, or `None` if the places span too much of the globe.
    """

    locations: np.ndarray
    grid: Grid | None
    frame: np.ndarray | None

    @classmethod
    def of(cls, locations: np.ndarray, grid: Grid | None = None) -> "Domain":
        """With the frame at the centre of the locations."""
        centre = locations.mean(0)
        least = _REGIONAL * np.linalg.norm(centre) * np.linalg.norm(locations[0])
        is_regional = locations.shape[1] == 2 or (locations @ centre).min() > least
        return cls(locations, grid, headings(centre) if is_regional else None)

    def part(self, cells: np.ndarray) -> "Domain":
        """Some locations, in increasing order."""
        grid = self.grid and Grid(self.grid.shape, self.grid.cells[cells], self.grid.spacing, self.grid.periodic)
        return Domain(self.locations[cells], grid, self.frame)

    def cropped(self, cells: np.ndarray) -> tuple[np.ndarray, Grid]:
        """The smallest lattice that holds some locations, and those locations in its order."""
        assert self.grid is not None
        (rows, columns), wraps = np.divmod(self.grid.cells[cells], self.grid.shape[1]), self.grid.periodic[1]
        used, width = np.unique(columns), self.grid.shape[1]
        gaps = np.diff(used, prepend=used[-1] - width)
        first = used[gaps.argmax() if wraps else 0]
        rows, columns, up = rows - rows.min(), (columns - first) % width, np.arange(rows.min(), rows.max() + 1)
        across = (first + np.arange(columns.max() + 1)) % width
        flat = rows * len(across) + columns
        north, east = (np.broadcast_to(step, self.grid.shape)[np.ix_(up, across)] for step in self.spacing)
        grid = Grid((len(up), len(across)), np.sort(flat), (north, east), (False, wraps and len(across) == width))
        return cells[np.argsort(flat)], grid

    @cached_property
    def tree(self) -> KDTree:
        """Its `indices` list the locations so that near ones follow each other."""
        return KDTree(self.locations, leafsize=2)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box round the locations."""
        return float(np.linalg.norm(np.ptp(self.locations, axis=0))) or 1.0

    @cached_property
    def nearest(self) -> float:
        """The usual distance to the next location."""
        distances = self.tree.query(self.locations[:: 1 + len(self.locations) // _SAMPLED], k=[2])[0]
        return min(float(np.median(distances)), self.extent)

    @cached_property
    def spacing(self) -> list[np.ndarray]:
        """Between rows and between columns. Cells near a pole count as wider, so that transport stays local."""
        assert self.grid is not None
        return [np.maximum(step, np.max(step) / 2) for step in self.grid.spacing]

    def metric(self, aspect: float, angle: float) -> np.ndarray | None:
        """Shrinks distances along `angle`, in degrees from east toward north, and stretches them across it."""
        if aspect == 1 or self.frame is None:
            return None
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        turn = np.eye(len(self.frame))
        turn[:2, :2] = np.array([[cos, sin], [-sin, cos]]) * [[aspect**-0.5], [aspect**0.5]]
        return turn @ self.frame

    def check_transport(self, parameters: Parameters) -> None:
        """Raise if the transport among these parameters cannot act here."""
        if not any(parameters.get(name) for name in TRANSPORT):
            return
        if self.grid is None:
            raise InputError("Transport needs a grid; fix diffusion, velocity_x and velocity_y at 0.")
        most = _MOST_DIFFUSION / float(np.max(sum(step**-2.0 for step in self.spacing)))
        if parameters.get("diffusion", 0) > most:
            raise InputError(
                f"diffusion is {parameters['diffusion']:g}, which would spread over too many cells a step; "
                f"on this grid keep it under {most:.3g}, or take a shorter time_step=."
            )

    def model(self, parameters: Parameters, noise: np.ndarray | float, elapsed: int = 0) -> StateSpaceModel:
        """The model of the departures from the mean, from when so many steps have `elapsed`.

        Its first field is the sum of all, and the others follow. So each value observes one state.
        """
        fields, metric = components(parameters), self.metric(parameters["aspect"], parameters["angle"])
        shares = np.eye(len(fields))
        shares[0] = 1

        def covariance(variances: Callable[[Component], tuple[float, float]]) -> Kernel | Coregional:
            kernels = [_kernel(field, *variances(field), metric) for field in fields]
            if len(fields) == 1:
                return kernels[0]
            terms = (Coregional(np.outer(own, own), kernel) for own, kernel in zip(shares.T, kernels, strict=True))
            return functools.reduce(operator.add, terms)

        mixing = shares * [field.persistence for field in fields] @ np.linalg.inv(shares)
        return StateSpaceModel(
            self.locations,
            evolution=self._evolution(mixing, parameters),
            initial_covariance=covariance(lambda field: field.variances_after(elapsed)),
            innovation_covariance=covariance(lambda field: (field.innovation_variance, field.level_variance)),
            noise_variance=noise,
            fields=len(fields),
        )

    def _evolution(self, mixing: np.ndarray, parameters: Parameters) -> float | Tensor:
        """The Kronecker product of `mixing` and the transport."""
        n = len(self.locations)
        if any(parameters[name] for name in TRANSPORT):
            transport = self._transport(parameters).coalesce()
            indices, values = transport.indices(), transport.values()
        elif len(mixing) == 1:
            return float(mixing[0, 0])
        else:
            indices, values = torch.arange(n).expand(2, n), torch.ones(n, dtype=torch.float64)
        blocks = np.argwhere(mixing) if mixing.any() else np.zeros((1, 2), int)
        return torch.sparse_coo_tensor(
            torch.cat([indices + n * torch.from_numpy(block)[:, None] for block in blocks], 1),
            torch.cat([values * mixing[row, column] for row, column in blocks]),
            (n * len(mixing),) * 2,
            check_invariants=False,
        ).coalesce()

    def _transport(self, parameters: Parameters) -> Tensor:
        assert self.grid is not None
        mask = np.zeros(self.grid.shape, bool)
        mask.flat[self.grid.cells] = True
        return advection_diffusion(
            self.grid.shape,
            velocity=(parameters["velocity_y"], parameters["velocity_x"]),
            diffusion=parameters["diffusion"],
            spacing=self.spacing,
            mask=mask,
            periodic=self.grid.periodic,
        )


def _kernel(field: Component, variance: float, level: float, metric: np.ndarray | None) -> Kernel:
    kernel: Kernel = Matern(variance * (1 - field.nugget), field.lengthscale, field.smoothness, metric=metric)
    if field.nugget:
        kernel += Matern(variance * field.nugget, _POINT * field.lengthscale, metric=metric)
    return kernel + level * Constant() if level else kernel
