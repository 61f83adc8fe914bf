"""What the second release wrote still opens, and gives the numbers that it gave."""

from pathlib import Path

import pytest
import torch
import xarray as xr
import yaml
from stored_results import assert_within_half_an_sd
from torch.testing import assert_close
from write_results import OBJECTS, unpickled

import torchffbs
from torchffbs.experiments.runner.targets import load_target

FOLDER = Path(__file__).parent / "release_2"
EXPECTED = torch.load(FOLDER / "expected.pt")
ALGAE = xr.load_dataarray(FOLDER / "algae.nc")
# Each result, and the keys that it was written with.
RESULTS = {"posterior.nc": {}, "posterior.zarr": {"tile": 8}}


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_loads_and_works(name):
    _, use = OBJECTS[name]
    assert_close(use(unpickled(FOLDER, name)), EXPECTED[name], rtol=1e-7, atol=1e-7)


def test_a_pickle_of_the_gap_filler_finds_it():
    assert unpickled(FOLDER, "fill") is torchffbs.fill


def test_a_stored_config_finds_its_functions():
    config = yaml.safe_load((FOLDER / "config.yaml").read_text())
    assert load_target(config["experiment"]["target"]).__name__ == "main"
    assert load_target(config["model"]["target"]).__name__ == "advection_diffusion_model"


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_has_two_fields_and_a_transform(name):
    attributes = xr.load_dataset(FOLDER / name).attrs
    assert attributes["torchffbs_format_version"] == 2
    assert attributes["transform"] == "log"
    assert attributes["slow_variance"] > 0


@pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")
@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.slow
def test_a_result_lends_its_whole_model(name):
    again = torchffbs.fill(ALGAE, reuse=FOLDER / name, samples=1, dtype="float32", **RESULTS[name])
    assert_within_half_an_sd(again, FOLDER / name)


@pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")
@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.slow
def test_a_result_loads_as_a_model(name):
    model = torchffbs.gapfill.load(FOLDER / name)
    assert str(model).startswith("Model of algae with transform=log")
    assert model.parameters["slow_variance"] == xr.load_dataset(FOLDER / name).attrs["slow_variance"]
    assert_within_half_an_sd(model.fill(ALGAE, samples=1, dtype="float32", **RESULTS[name]), FOLDER / name)
