"""What the first release wrote still opens, and what it showed still imports."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch
import write_files
import xarray as xr
from stored_results import assert_within_half_an_sd
from torch.testing import assert_close

import torchffbs
from torchffbs import FilterState, StateSpaceModule, hvf
from torchffbs.experiments.runner.targets import load_target
from torchffbs.moved import MOVED

FOLDER = Path(__file__).parent / "release_1"
EXPECTED = torch.load(FOLDER / "expected.pt")
MODEL, Y, HIERARCHY = write_files.inputs()


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def close(actual, expected):
    assert_close(actual, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    "load", [lambda: FilterState.load(FOLDER / "filter_state.pt"), lambda: unpickled("filtered").state]
)
def test_a_filter_goes_on_from_its_state(load):
    later = hvf(MODEL, Y[3:], state=load())
    close(later.mean, EXPECTED["filter_mean"][3:])
    close(later.log_likelihood, EXPECTED["log_likelihood"])


def test_a_gibbs_chain_goes_on_from_its_checkpoint(tmp_path):
    path = shutil.copy(FOLDER / "gibbs_checkpoint.pt", tmp_path)
    close(write_files.chain(4, path).noise_variance, EXPECTED["noise_chain"])


def test_a_module_loads_its_state_dict():
    module = StateSpaceModule(MODEL.locations, HIERARCHY).double()
    module.load_state_dict(torch.load(FOLDER / "state_dict.pt"))
    close(module(Y), EXPECTED["module_log_likelihood"])


def test_pickles_load_and_work():
    model, hierarchy = unpickled("model"), unpickled("hierarchy")
    assert torch.equal(hierarchy.order, EXPECTED["order"])
    close(torchffbs.log_likelihood(model, Y, hierarchy), EXPECTED["log_likelihood"])
    close(unpickled("module")(Y), EXPECTED["module_log_likelihood"])
    close(unpickled("posterior").mean, EXPECTED["posterior_mean"])


def test_a_seed_gives_the_draws_that_it_gave():
    close(torchffbs.ffbs(MODEL, Y, HIERARCHY, 2, torch.Generator().manual_seed(0)), EXPECTED["draws"])


def test_a_result_file_opens_and_lends_its_parameters():
    with xr.open_dataset(FOLDER / "posterior.nc") as stored:
        again = torchffbs.fill(write_files.image(Y), reuse=FOLDER / "posterior.nc", samples=2, tolerance=None)
        assert stored.attrs["torchffbs_format_version"] == 1
        assert again.attrs["lengthscale"] == stored.attrs["lengthscale"]
        assert_within_half_an_sd(again, FOLDER / "posterior.nc")


def test_a_result_file_loads_as_a_model():
    again = torchffbs.gapfill.load(FOLDER / "posterior.nc").fill(write_files.image(Y), samples=2, tolerance=None)
    assert_within_half_an_sd(again, FOLDER / "posterior.nc")


@pytest.mark.parametrize(
    "name",
    [
        *(f"experiments.{name}.main" for name in ("crps", "fill", "gibbs", "pictures", "scaling", "timing", "tpw")),
        "experiments.benchmark.report.main",
        "experiments.config.Config",
        "experiments.runner.run.Run",
        "experiments.simulation.advection_diffusion_model",
        "experiments.simulation.build_model",
        "experiments.simulation.simulate_data",
        "errors.InputError",
        "lightning.LikelihoodTraining",
        "scores.rmse",
        "dense.kalman_smoother",
    ],
)
def test_the_names_that_the_release_showed_resolve(name):
    assert load_target(f"torchffbs.{name}").__name__ == name.rpartition(".")[2]


@pytest.mark.parametrize("path", MOVED)
def test_each_old_module_imports(path):
    assert __import__(f"torchffbs.{path}", fromlist=["*"]).__name__ == f"torchffbs.{path}"
