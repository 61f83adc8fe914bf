"""A saved model of each format still opens. Each is `gapfill.fit` of `release_2/algae.nc`, saved and pickled."""

import pickle
from pathlib import Path

import pytest
import xarray as xr

from torchffbs import gapfill

FOLDER = Path(__file__).parent


def unpickled(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")
@pytest.mark.parametrize(("load", "name"), [(gapfill.load, "format_2.nc"), (unpickled, "format_2.pickle")])
def test_a_saved_model_gives_the_result_of_its_fit(load, name):
    model = load(FOLDER / "saved_models" / name)
    assert str(model).startswith("Model of algae (mg m-3) with transform=log, in steps of 1 day")
    assert 0 < model.standard_errors["slow_variance"] < model.parameters["slow_variance"]
    result = model.fill(xr.load_dataarray(FOLDER / "release_2/algae.nc"), samples=1, dtype="float32")
    xr.testing.assert_allclose(result, xr.load_dataset(FOLDER / "release_2/posterior.nc"), rtol=1e-3)
