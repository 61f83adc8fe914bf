"""The benchmark's case that sets the gap filler beside GPBoost."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from gappy_fields import SUM, gappy_field

from torchffbs import InputError
from torchffbs.experiments.benchmark import peers

ALBORAN = Path(__file__).parents[3] / "shared" / "data" / "alboranSST_small.nc"
SEEN = np.array([[1, 1, 1, 1], [0, 0, 0, 0], [1, 0, 1, 0], [1, 1, 1, 0], [0, 0, 0, 1]], bool)


def test_each_clear_step_takes_the_clouds_of_the_next_cloudy_one():
    assert np.argwhere(peers.under_borrowed_clouds(SEEN, [])).tolist() == [[0, 1], [0, 3], [3, 0], [3, 1], [3, 2]]
    assert np.argwhere(peers.under_borrowed_clouds(SEEN, [2])).tolist() == [[0, 3]]  # the empty step does not count
    with pytest.raises(InputError, match="more steps than the 4"):
        peers.under_borrowed_clouds(SEEN, [4])
    with pytest.raises(InputError, match="no clouds to lend"):
        peers.under_borrowed_clouds(SEEN[:1], [])


@pytest.mark.skipif(not ALBORAN.exists(), reason="needs the Alboran file")
def test_the_donors_of_the_manual_hide_the_known_values():
    with xr.open_dataset(ALBORAN) as data:
        seen = data.SST.notnull().values[:, data["mask"].values > 0]
    assert peers.under_borrowed_clouds(seen, [4, 5, 4, 6]).sum() == 27_949


@pytest.mark.slow
def test_both_libraries_fill_the_same_gaps_of_a_file(command, monkeypatch):
    pytest.importorskip("gpboost")
    monkeypatch.setattr(peers, "call_apart", lambda function, *arguments: function(*arguments))
    monkeypatch.setattr(peers, "_OURS", {"default": {}})
    monkeypatch.setattr(peers, "_GPBOOST", {"tuned": peers._Vecchia(300, 5, 20)})
    data, *_ = gappy_field((9, 9), 4, SUM, missing=0.4)
    data.to_netcdf("data.nc")
    keys = ["experiment=benchmark", "benchmark.cases=[peers]", "benchmark.donors=[2,3]", "output_dir=out"]
    rows = command("data.nc", *keys).metrics()["peers"]
    hidden = data.where(data.shift(time=-2).isnull()).values[:2]
    assert sum(f"on {np.isfinite(hidden).sum()} values" in row["name"] for row in rows) == 2
    errors = [row["value"] for row in rows if "RMSE" in row["name"]]
    # A prediction that had seen the values would miss by the noise's sd at most, and a blind one by the values' own.
    assert len(errors) == 2 and all(0.3 < error < 0.9 * np.nanstd(hidden) for error in errors)
    assert Path("out/peers.png").stat().st_size > 10_000
