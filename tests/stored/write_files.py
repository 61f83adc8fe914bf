"""Write one small file of every stored format, for later releases to open.

Run it with the release in question installed: `python write_files.py FOLDER`. The folder `release_1` is from
commit 33c2c73. `expected.pt` holds what that release computed from the same inputs.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import xarray as xr

import torchffbs
from torchffbs import Hierarchy, Matern, SquaredExponential, StateSpaceModel, StateSpaceModule

SHAPE = (6, 5)


def inputs():
    """The model, its data and its hierarchy, which use no random numbers."""
    locations = torchffbs.grid_locations(SHAPE)
    model = StateSpaceModel(
        locations,
        evolution=0.9 * torchffbs.advection_diffusion(SHAPE, velocity=(0.3, -0.2), diffusion=0.05),
        initial_covariance=Matern(1.0, 3.0, 1.5),
        innovation_covariance=0.2 * Matern(1.0, 2.0) + SquaredExponential(0.1, 1.0),
        noise_variance=0.05,
        initial_mean=2.0,
    )
    count = torch.arange(6 * len(locations), dtype=torch.float64).view(6, -1)
    y = 2 + torch.sin(locations.sum(1) / 3 + count / 70) + 0.2 * torch.sin(count**2)
    return model, y.masked_fill(count % 7 < 2, torch.nan), Hierarchy.build(locations, 9)


def image(y):
    coordinates = {"time": xr.date_range("2020-01-01", periods=len(y)), "y": range(SHAPE[0]), "x": range(SHAPE[1])}
    return xr.DataArray(y.view(-1, *SHAPE).numpy(), coordinates, name="level")


def chain(sweeps, checkpoint):
    generator = torch.Generator().manual_seed(0)
    return torchffbs.gibbs(*inputs(), num_sweeps=sweeps, tolerance=1e-10, generator=generator, checkpoint=checkpoint)


def write(folder):
    model, y, hierarchy = inputs()
    module = StateSpaceModule(model.locations, hierarchy, lengthscale=2.5, persistence=0.7, mean=2.0).double()
    filtered = torchffbs.hvf(model, y[:3], hierarchy)
    filtered.state.save(folder / "filter_state.pt")
    chain(2, folder / "gibbs_checkpoint.pt")
    torch.save(module.state_dict(), folder / "state_dict.pt")
    posterior = torchffbs.hvs(model, y[:2], hierarchy)
    pickled = {"module": module, "model": model, "hierarchy": hierarchy, "filtered": filtered, "posterior": posterior}
    for name, value in pickled.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    with tempfile.TemporaryDirectory() as scratch:
        image(y).to_netcdf(f"{scratch}/level.nc")
        command = [sys.executable, "-m", "torchffbs.experiments", "level.nc", "samples=2", "output_dir=out"]
        subprocess.run(command, cwd=scratch, check=True)
        (folder / "posterior.nc").write_bytes(Path(scratch, "out/posterior.nc").read_bytes())
    expected = {
        "filter_mean": torchffbs.hvf(model, y, hierarchy).mean,
        "log_likelihood": torchffbs.log_likelihood(model, y, hierarchy),
        "module_log_likelihood": module(y).detach(),
        "order": hierarchy.order,
        "noise_chain": chain(4, None).noise_variance,
        "posterior_mean": posterior.mean,
        "draws": torchffbs.ffbs(model, y, hierarchy, 2, torch.Generator().manual_seed(0)),
    }
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
