"""The gap filler's command from stations to a fine map, with heights from a GeoTIFF."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.experiments.benchmark.gap_filler_runs import matern_image, run_command
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config

_STATIONS = 200
_STEPS = 5
_DEGREES = 3.0  # along a side of the map
_WEST = 8.0
_NORTH = 48.0
_LAPSE_RATE = 0.0065  # degrees for a metre of height
_PERSISTENCE = 0.6
_NOISE_SD = 0.3
_INTERVAL_90 = 1.645  # sds


def from_stations(config: Config) -> list[Measurement]:
    """Measure a map of temperatures. Every parameter is fitted, and 20 draws and the GeoTIFFs are written."""
    rng = np.random.default_rng(config.seed)
    side = config.benchmark.large
    height = 1500 + 400 * matern_image(rng, side, lengthscale=side / 20, smoothness=1.5)
    truth = 15 - _LAPSE_RATE * height + _weather(rng, side)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stations.nc")
        _stations(rng, truth, height).to_netcdf(path)
        _write_heights(Path(folder, "heights.tif"), height)
        keys = ("variable=temperature", "covariates=height", "at=heights.tif", f"device={config.device}")
        run = run_command(path, *keys, remedy="lower benchmark.large")
        with xr.open_dataset(Path(folder, "out", "posterior.nc")) as result:
            errors = result.temperature_at_mean.values - truth
            is_covered = np.abs(errors) < _INTERVAL_90 * result.temperature_at_sd.values
    return [
        Measurement(f"Gap filler, {_STATIONS} stations to a map of {side} x {side} x {_STEPS}", run.seconds, "s"),
        Measurement("  memory", run.gigabytes, "GB", target=4),
        Measurement("  RMSE of the map", float(np.sqrt(np.mean(errors**2))), "degrees"),
        Measurement("  true values within 90% intervals", 100 * float(is_covered.mean()), "%"),
    ]


def _weather(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return `(T, side, side)` departures: a field that passes, and one that each place keeps."""
    passing = [matern_image(rng, side, lengthscale=side / 4, smoothness=0.5) for _ in range(_STEPS)]
    for step in range(1, _STEPS):
        passing[step] = _PERSISTENCE * passing[step - 1] + np.sqrt(1 - _PERSISTENCE**2) * passing[step]
    return 1.5 * np.stack(passing) + matern_image(rng, side, lengthscale=side / 10, smoothness=1.5)


def _stations(rng: np.random.Generator, truth: np.ndarray, height: np.ndarray) -> xr.Dataset:
    """Return noisy measurements at random points within some of the cells."""
    side = len(height)
    rows, columns = rng.uniform(0, side, (2, _STATIONS))
    cells = (rows.astype(int), columns.astype(int))
    coords = {
        "time": xr.date_range("2020-01-01", periods=_STEPS),
        "lon": ("station", _WEST + _DEGREES * columns / side),
        "lat": ("station", _NORTH - _DEGREES * rows / side),
    }
    measured = rng.normal(truth[:, *cells], _NOISE_SD)
    return xr.Dataset({"temperature": (("time", "station"), measured), "height": ("station", height[cells])}, coords)


def _write_heights(path: Path, height: np.ndarray) -> None:
    import rasterio

    side = len(height)
    cell = _DEGREES / side
    transform = rasterio.Affine(a=cell, b=0, c=_WEST, d=0, e=-cell, f=_NORTH)
    profile = {"width": side, "height": side, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    with rasterio.open(path, "w", "GTiff", transform=transform, **profile) as file:
        file.write(height.astype(np.float32), 1)
