"""Records of several variables and instruments, their covariance written out from its definition, and given models."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from gappy_fields import PLAIN, at_stations, correlation, grid_points, model_of, on_grid

from torchffbs.gapfill import FittedModel
from torchffbs.gapfill.model.estimate import DataDescription, Estimate, JointEstimate
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean_form import MeanForm
from torchffbs.gapfill.model.outputs import Output

# Two variables that differ in their persistence, their range and their units.
HEAT = PLAIN | {
    "lengthscale": 4.0,
    "smoothness": 1.5,
    "persistence": 0.7,
    "innovation_variance": 0.51,
    "initial_variance": 1.0,
    "noise_variance": 0.04,
}
DAMP = PLAIN | {
    "lengthscale": 3.0,
    "smoothness": 0.5,
    "persistence": 0.4,
    "innovation_variance": 84.0,
    "initial_variance": 100.0,
    "noise_variance": 4.0,
}


class Part(NamedTuple):
    """One variable's field of one kind: its persistence, and the covariances of its start and of its innovations."""

    persistence: float
    initial: np.ndarray
    innovation: np.ndarray


def part_of(kind, points, p):
    """The main field, its level, the slow field, or the places' constants, which never change; or `None` if absent."""
    if kind == "main":
        shape = correlation(points, p["lengthscale"], p["smoothness"], p["aspect"], p["angle"])
        return Part(p["persistence"], p["initial_variance"] * shape, p["innovation_variance"] * shape)
    if not p[f"{kind}_variance"]:
        return None
    if kind == "level":
        shift = np.full((len(points), len(points)), p["level_variance"])
        return Part(p["persistence"], shift, shift)
    if kind == "slow":
        shape = correlation(points, p["slow_lengthscale"], p["slow_smoothness"], p["aspect"], p["angle"])
        steady = p["slow_variance"] * shape
        return Part(p["slow_persistence"], steady, (1 - p["slow_persistence"] ** 2) * steady)
    regional = correlation(points, p["place_lengthscale"], 1.5)
    shape = (1 - p["place_nugget"]) * regional + p["place_nugget"] * np.eye(len(points))
    return Part(1.0, p["place_variance"] * shape, 0 * shape)


def mixed(covariances, factor):
    """The `(r n, r n)` covariance of `sum_j factor[v, j] * (sd_v / sd_j) * w_j`, for independent `w_j` of these."""
    sd = np.sqrt([each[0, 0] or 1.0 for each in covariances])
    weights = factor * sd[:, None] / sd
    return sum(np.kron(np.outer(column, column), each) for column, each in zip(weights.T, covariances, strict=True))


class Coupled(NamedTuple):
    """A model of two variables.

    Attributes:
        parameters: Those of each, by its name.
        correlations: That of the two in the parts `main`, `level`, `slow` and `place`.
        order: The number of the variable that draws on no other, and then that of the other.
    """

    parameters: dict[str, dict[str, float]]
    correlations: dict[str, float]
    order: tuple[int, int] = (0, 1)

    def kinds(self, points):
        """For each kind of part, the variables that have it, their persistences, and their two joint covariances."""
        parameters = list(self.parameters.values())
        for kind in ("main", "level", "slow", "place"):
            parts = {variable: part_of(kind, points, parameters[variable]) for variable in self.order}
            parts = {variable: part for variable, part in parts.items() if part}
            if parts:
                between = np.where(np.eye(len(parts)), 1, self.correlations.get(kind, 0))
                factor = np.linalg.cholesky(between)
                persistence, initial, innovation = zip(*parts.values(), strict=True)
                yield list(parts), np.array(persistence), mixed(initial, factor), mixed(innovation, factor)

    def covariance(self, points, steps):
        """`(2 T n, 2 T n)`, without noise: by variable, then by step, then by place."""
        n = len(points)
        lags = np.subtract.outer(np.arange(steps + 1), np.arange(steps + 1))
        blocks = np.zeros((2, 2, steps * n, steps * n))
        for variables, persistence, initial, innovation in self.kinds(points):
            responses = [np.tril(kept ** np.abs(lags))[1:] for kept in persistence]
            for u, v in np.ndindex(len(variables), len(variables)):
                in_space = np.s_[u * n : (u + 1) * n, v * n : (v + 1) * n]
                block = blocks[variables[u], variables[v]]
                block += np.kron(responses[u][:, :1] @ responses[v][:, :1].T, initial[in_space])
                block += np.kron(responses[u][:, 1:] @ responses[v][:, 1:].T, innovation[in_space])
        return np.vstack([np.hstack(row) for row in blocks])

    def simulated(self, points, steps, rng):
        """`(2, T, n)`, without noise."""
        total = np.zeros((2, steps, len(points)))
        for variables, persistence, *covariances in self.kinds(points):
            initial, innovation = (np.linalg.cholesky(each + 1e-10 * np.eye(len(each))) for each in covariances)
            kept = np.repeat(persistence, len(points))
            x = initial @ rng.normal(size=len(kept))
            for step in range(steps):
                x = kept * x + innovation @ rng.normal(size=len(kept))
                total[variables, step] += x.reshape(len(variables), -1)
        return total

    def record(self, places, steps, *, missing=(0.2, 0.6), seed=0):
        """The data with their gaps, and the true fields, on a grid of the shape `places` or at `(n, 2)` stations."""
        is_grid = isinstance(places, tuple)
        as_array = on_grid if is_grid else at_stations
        rng = np.random.default_rng(seed)
        fields = self.simulated(grid_points(places) if is_grid else places, steps, rng)
        data = xr.Dataset()
        truth = xr.Dataset()
        for (name, parameters), field, share in zip(self.parameters.items(), fields, missing, strict=True):
            measured = field + parameters["noise_variance"] ** 0.5 * rng.normal(size=field.shape)
            measured[rng.uniform(size=field.shape) < share] = np.nan
            data[name] = as_array(measured, places)
            truth[name] = as_array(field, places)
        return data, truth

    @property
    def joint_model(self):
        """The product's own form of the model."""
        first, second = self.parameters
        correlations = {f"{first}_{second}_{kind}_correlation": value for kind, value in self.correlations.items()}
        models = tuple(map(with_known_mean, self.parameters.values()))
        return JointModel(models, (first, second), self.order, correlations)

    def as_fitted(self):
        """The model as if a fit had found it."""
        return as_fitted(self.joint_model)


WEATHER = Coupled({"heat": HEAT, "damp": DAMP}, {"main": -0.8})


def with_known_mean(parameters):
    """The model of one variable, whose mean has a constant, and the places' own constants if those have a variance."""
    model = replace(model_of(PLAIN), mean=MeanForm(clock_kind="dates"))
    return model.with_parameters(parameters | {"cell_means": float(parameters["place_variance"] > 0)})


def as_fitted(model):
    """A joint model as users hold it."""
    outputs = tuple(Output(name, first) for first, name in enumerate(model.names))
    variables = []
    for name, own in zip(model.names, model.variables, strict=True):
        variables.append(Estimate(own, DataDescription(name, sensor="platform" if own.instruments else "")))
    no_scores = ({},) * len(outputs)
    return FittedModel(JointEstimate(tuple(variables), outputs, model.order, model.correlations, no_scores, {}))


def read_by(truth, offsets, noise_sd, *, seed=0):
    """What instruments with these offsets, by name, read of a field, along the axis `platform`. Each misses 40%."""
    rng = np.random.default_rng([seed, 1])
    readings = []
    for offset, sd in zip(offsets.values(), noise_sd, strict=True):
        measured = truth + offset + sd * rng.normal(size=truth.shape)
        readings.append(measured.where(rng.uniform(size=truth.shape) > 0.4))
    return xr.concat(readings, "platform").assign_coords(platform=list(offsets))


def given(prior, design, y, noise):
    """The mean and the covariance of `x`, of mean zero and this prior, given `y = design @ x` plus this noise."""
    gain = np.linalg.solve(design @ prior @ design.T + np.diag(noise), design @ prior).T
    return gain @ y, prior - gain @ design @ prior


def distance(result, expected, name):
    """The rms difference of two results' means of a variable, in sds."""
    differences = (result[f"{name}_mean"] - expected[f"{name}_mean"]) / expected[f"{name}_sd"]
    return float(np.sqrt(np.square(differences).mean()))
