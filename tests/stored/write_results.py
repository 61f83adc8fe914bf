"""Write the gap filler's stored formats and a pickle of each kind of public object, for later releases to open.

Run it with the release in question installed: `python write_results.py FOLDER`. The folder `release_2` is from
commit e46b4c1. `expected.pt` holds what that release computed from each object, after it had been unpickled.
"""

import dataclasses
import gzip
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from write_files import inputs

import torchffbs
from torchffbs import Coregional, Dynamics, Matern, Positive, SquaredExponential, StateSpaceModel, dense
from torchffbs.distributions import StateSpace
from torchffbs.likelihoods import Poisson

MODEL, Y, HIERARCHY = inputs()
COUNTS = Y.exp().round()
CELLS = len(MODEL.locations)


def seeded():
    return torch.Generator().manual_seed(0)


def skewed_record():
    """Positive values whose logarithm is the sum of a fast, rough field and a slow, smooth one."""
    rng = np.random.default_rng(3)
    rows, columns = np.indices((10, 12))
    distances = np.hypot(*(axis.ravel()[:, None] - axis.ravel() for axis in (rows, columns)))
    rough = np.linalg.cholesky(0.2 * np.exp(-distances / 1.5))
    smooth = np.linalg.cholesky((1 + distances / 3) * np.exp(-distances / 3))
    slow = smooth @ rng.normal(size=rows.size)
    logs = []
    for _ in range(12):
        slow = 0.95 * slow + 0.3 * smooth @ rng.normal(size=rows.size)
        logs.append(slow + rough @ rng.normal(size=rows.size) + 0.1 * rng.normal(size=rows.size))
    values = np.exp(logs).reshape(-1, *rows.shape).astype("f4")
    values[rng.uniform(size=values.shape) < 0.3] = np.nan
    coordinates = {"time": xr.date_range("2020-01-01", periods=len(values)), "y": rows[:, 0], "x": columns[0]}
    return xr.DataArray(values, coordinates, name="algae", attrs={"units": "mg m-3"})


def wide_model():
    """Two coupled fields, seen through sums of states, with shared noise and a covariate."""
    kernel = Matern(1.0, 3.0, metric=torch.tensor([[1.0, 0.3], [0.0, 0.8]])) * SquaredExponential(1.0, 9.0)
    coupled = Coregional(torch.tensor([[1.0, 0.5], [0.5, 1.0]], dtype=torch.float64), kernel)
    identity = torch.eye(CELLS, dtype=torch.float64)
    return StateSpaceModel(
        MODEL.locations,
        evolution=0.8,
        initial_covariance=coupled,
        innovation_covariance=coupled,
        noise_variance=0.05,
        fields=2,
        observation=torch.cat([identity, 0.5 * identity], 1).to_sparse(),
        noise_covariance=(0.01 * torch.block_diag(*[torch.ones(2, 2, dtype=torch.float64)] * (CELLS // 2))).to_sparse(),
        covariates=MODEL.locations[:, :1],
    )


def build(variance):
    return dataclasses.replace(MODEL, innovation_covariance=Matern(variance, 2.0))


def after_drawing(posterior):
    """A posterior keeps more once it has drawn."""
    posterior.sample(1, generator=seeded())
    return posterior


def of_posterior(posterior):
    return [posterior.mean, posterior.log_likelihood, posterior.sample(2, generator=seeded())]


def of_model(model):
    return [torchffbs.hvs(model, Y).mean]


def of_filtered(filtered):
    return [filtered.mean, filtered.variance, filtered.log_likelihood]


def of_fit(fit):
    return [fit.parameters["variance"], fit.standard_errors()["variance"]]


def non_linear_model():
    return dataclasses.replace(MODEL, evolution=Dynamics(torch.tanh))


def smoothed(model, **options):
    return after_drawing(torchffbs.hvs(model, Y[:3], HIERARCHY, **options))


# Each kind of object: how it is made, and the tensors that show that it works.
OBJECTS = {
    "wide_model": (wide_model, of_model),
    "non_linear_model": (non_linear_model, of_model),
    "posterior": (lambda: smoothed(MODEL), of_posterior),
    "low_memory_posterior": (lambda: smoothed(MODEL, low_memory=True), of_posterior),
    "exact_posterior": (lambda: smoothed(MODEL, tolerance=1e-10), of_posterior),
    "neighbour_posterior": (lambda: smoothed(MODEL, tolerance=1e-10, neighbours=8), of_posterior),
    "wide_posterior": (lambda: smoothed(wide_model()), of_posterior),
    "exact_wide_posterior": (lambda: smoothed(wide_model(), tolerance=1e-10), of_posterior),
    "non_linear_posterior": (lambda: smoothed(non_linear_model()), of_posterior),
    "laplace": (lambda: torchffbs.laplace(MODEL, COUNTS[:3], Poisson(), HIERARCHY), of_posterior),
    "dense_posterior": (lambda: dense.kalman_smoother(MODEL, Y[:2]), of_posterior),
    "dense_laplace": (lambda: dense.laplace(MODEL, COUNTS[:2], Poisson()), of_posterior),
    "dense_filtered": (lambda: dense.kalman_filter(MODEL, Y[:2]), of_filtered),
    "filtered": (
        lambda: torchffbs.hvf(MODEL, Y[:2], HIERARCHY, keep_factors=True),
        lambda filtered: [*of_filtered(filtered), filtered.filter_factors[1].to_dense()],
    ),
    "fit": (lambda: torchffbs.fit(build, Y, {"variance": Positive(0.5)}, HIERARCHY), of_fit),
    "chains": (
        lambda: torchffbs.gibbs(MODEL, Y, HIERARCHY, num_sweeps=2, generator=seeded()),
        lambda chains: [chains.noise_variance, chains.path],
    ),
    "distribution": (lambda: StateSpace(MODEL, len(Y), HIERARCHY), lambda prior: [prior.log_prob(Y)]),
}


def unpickled(folder, name):
    return pickle.loads(gzip.decompress((folder / f"{name}.pickle.gz").read_bytes()))


def run_command(scratch, *keys):
    command = [sys.executable, "-m", "torchffbs.experiments", "algae.nc", "samples=1", "dtype=float32", *keys]
    subprocess.run(command, cwd=scratch, check=True)


def write(folder):
    folder.mkdir(exist_ok=True)
    expected = {}
    for name, (make, use) in OBJECTS.items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(make()), mtime=0))
        expected[name] = use(unpickled(folder, name))
    torch.save(expected, folder / "expected.pt")
    (folder / "fill.pickle.gz").write_bytes(gzip.compress(pickle.dumps(torchffbs.fill), mtime=0))

    skewed_record().to_netcdf(folder / "algae.nc")
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(folder / "algae.nc", scratch)
        run_command(scratch, "output_dir=whole")
        run_command(scratch, "output_dir=tiled", "tile=8")
        shutil.copy(Path(scratch, "whole/posterior.nc"), folder)
        shutil.copy(Path(scratch, "whole/config.yaml"), folder)
        shutil.copytree(Path(scratch, "tiled/posterior.zarr"), folder / "posterior.zarr")


if __name__ == "__main__":
    from write_results import write  # so that a pickle finds `build` in this module, and not in __main__

    write(Path(sys.argv[1]))
