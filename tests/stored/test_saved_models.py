"""A saved model of each format still opens.

Format 2 is `gapfill.fit` of `release_2/algae.nc`. Format 3 is that of the first 200 days of `stations_3.nc`, whose
later days have a silent station; `later_3.nc` is the result for those.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stored_results import assert_within_half_an_sd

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
    assert_within_half_an_sd(result, FOLDER / "release_2/posterior.nc")


@pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")
@pytest.mark.parametrize(("load", "name"), [(gapfill.load, "format_3.nc"), (unpickled, "format_3.pickle")])
def test_a_saved_model_remembers_its_mean(load, name):
    model = load(FOLDER / "saved_models" / name)
    expected = xr.load_dataset(FOLDER / "saved_models/later_3.nc")
    assert {"slope", "amplitude_7d", "place_variance", "own_noise_spread"} <= set(model.parameters)
    result = model.fill(xr.load_dataarray(FOLDER / "saved_models/stations_3.nc")[200:], samples=0)
    for kind in ("v_mean", "v_normal"):
        np.testing.assert_allclose(result[kind], expected[kind], atol=1e-3)
    assert gapfill.load(FOLDER / "saved_models/later_3.nc").parameters["slope"] == expected.slope
