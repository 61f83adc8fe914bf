"""The command maps stations onto a GeoTIFF, and GDAL finds each result in its place."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from torchffbs.experiments.gapfill import job

rasterio = pytest.importorskip("rasterio")

FIXED = {"lengthscale": 50, "smoothness": 0.5, "persistence": 0.5, "innovation_variance": 0.01, "noise_variance": 0.01}
KEYS = [f"fixed.{key}={value}" for key, value in (FIXED | {"initial_variance": 0.01, "level_variance": 0}).items()]
TRANSFORM = rasterio.Affine(5e3, -1e3, 49e4, -1e3, -5e3, 52e5)
KINDS = ("mean", "sd", "median", "lower", "upper")


def test_stations_become_geotiffs_that_fall_with_height(command, monkeypatch):
    panels = []
    monkeypatch.setattr(job, "plot_posteriors", lambda path, drawn: panels.extend(drawn))
    monkeypatch.setattr(job, "plot_scores", lambda *_: None)
    rng = np.random.default_rng(0)
    heights = rng.uniform(500, 2500, (5, 6))
    heights[1, 2] = np.nan
    with rasterio.open("dem.tif", "w", "GTiff", 6, 5, 1, 32632, TRANSFORM, "float64", np.nan) as file:
        file.write(heights, 1)
    lon, lat = pyproj.Proj(32632)(rng.uniform(49e4, 51e4, 12), rng.uniform(517e4, 520e4, 12), inverse=True)
    table = pd.DataFrame({"lon": lon, "lat": lat, "height": rng.uniform(500, 2500, 12)})
    table = table.merge(pd.DataFrame({"date": pd.date_range("2024-05-01", periods=3)}), how="cross")
    slopes = {"temp": -0.0065, "dew": -0.002}
    table = table.assign(**{name: 20 + slope * table.height + rng.normal(0, 0.1, 36) for name, slope in slopes.items()})
    table.to_csv("stations.csv", index=False)

    words = ("stations.csv", "variable=temp+dew", "covariates=height", "samples=0", "output_dir=out", *KEYS)
    command(*words, "at=dem.tif").metrics()
    result = xr.load_dataset("out/posterior.nc")
    for name, slope in slopes.items():
        np.testing.assert_allclose(result[f"{name}_at_mean"][1], 20 + slope * heights, atol=0.3)
        for kind in KINDS:
            with rasterio.open(f"out/posterior_at_{kind}_{name}.tif") as file:
                assert (file.crs.to_epsg(), file.transform, file.descriptions[2]) == (32632, TRANSFORM, "2024-05-03")
                np.testing.assert_array_equal(file.read(), result[f"{name}_at_{kind}"])
    assert len(pd.read_csv("out/posterior.csv")) == 36
    drawn = panels[0].mean[:, panels[0].observations.results.target_columns]
    np.testing.assert_array_equal(drawn, result.temp_at_mean.values.reshape(3, -1))

    shutil.copy("dem.tif", "out/posterior_at_sd_dew.tif")
    assert "would overwrite" in command(*words, "at=out/posterior_at_sd_dew.tif").refusal()
    assert Path("out/posterior_at_sd_dew.tif").read_bytes() == Path("dem.tif").read_bytes()
