"""The gap filler's command on several variables in one model, against the same command on the first of them."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs import Matern
from torchffbs.experiments.benchmark.gap_filler_runs import CELL_DEGREES, CommandRun, clouds, matern_image, run_command
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config

_SEA_STEPS = 11
_STATIONS = 50
_CORRELATION = 0.6  # of any two variables, but for its sign
_SHARE_MISSING = 0.3  # at the stations


def against_one_variable(config: Config) -> list[Measurement]:
    """Measure two variables on a grid, and six at stations. Every parameter is fitted, and 20 draws are written."""
    rng = np.random.default_rng(config.seed)
    side = config.benchmark.sea
    days = config.benchmark.station_days
    one_at_sea, two = _first_and_all(_sea(rng, side, variables=2), config)
    one_at_stations, six = _first_and_all(_stations(rng, days, variables=6), config)
    return [
        Measurement(f"Gap filler, one variable, {side} x {side} x {_SEA_STEPS}", one_at_sea.seconds, "s"),
        Measurement("  two variables: time over that", two.seconds / one_at_sea.seconds, "times", target=3),
        Measurement("  memory over that of one", two.gigabytes / one_at_sea.gigabytes, "times", target=2.5),
        Measurement(f"Gap filler, one variable, {_STATIONS} stations x {days} days", one_at_stations.seconds, "s"),
        Measurement("  six variables: time over that", six.seconds / one_at_stations.seconds, "times", target=10),
    ]


def _first_and_all(data: xr.Dataset, config: Config) -> tuple[CommandRun, CommandRun]:
    names = list(map(str, data.data_vars))
    remedy = "lower benchmark.sea or benchmark.station_days"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.nc")
        data.to_netcdf(path)
        first = run_command(path, f"variable={names[0]}", f"device={config.device}", remedy=remedy)
        return first, run_command(path, f"variable={'+'.join(names)}", f"device={config.device}", remedy=remedy)


def _sea(rng: np.random.Generator, side: int, variables: int) -> xr.Dataset:
    """Variables that each sum a fast, rough field and a slow, smooth one, with little noise, under their own clouds."""

    def field() -> np.ndarray:
        fast = _lasting(lambda: matern_image(rng, side, lengthscale=6, smoothness=0.5), _SEA_STEPS, persistence=0.2)
        slow = _lasting(lambda: matern_image(rng, side, lengthscale=35, smoothness=1.5), _SEA_STEPS, persistence=0.9)
        return 0.25 * fast + 0.7 * slow

    degrees = CELL_DEGREES * (np.arange(side) - side // 2)
    data = xr.Dataset(coords={"time": xr.date_range("2020-01-01", periods=_SEA_STEPS), "lat": degrees, "lon": degrees})
    for name, values in _correlated(field, variables).items():
        is_cloudy = np.stack([clouds(rng, side) for _ in values])
        data[name] = ("time", "lat", "lon"), np.where(is_cloudy, np.nan, rng.normal(values, 0.02))
    return data


def _stations(rng: np.random.Generator, days: int, variables: int) -> xr.Dataset:
    """Variables that each have weather, a yearly cycle and a constant at each station, with gaps at random."""
    points = rng.uniform(0, 200, (_STATIONS, 2))
    root = np.linalg.cholesky(Matern(1.0, lengthscale=60.0).matrix(points).numpy())
    season = 2 * np.sin(2 * np.pi * np.arange(days) / 365)[:, None]

    def field() -> np.ndarray:
        weather = _lasting(lambda: root @ rng.standard_normal(_STATIONS), days, persistence=0.6)
        return weather + 0.7 * rng.standard_normal(_STATIONS)

    places = {name: ("station", axis, {"units": "km"}) for name, axis in zip("xy", points.T, strict=True)}
    data = xr.Dataset(coords={"time": xr.date_range("2020-01-01", periods=days), **places})
    for name, values in _correlated(field, variables).items():
        is_missing = rng.uniform(size=values.shape) < _SHARE_MISSING
        data[name] = ("time", "station"), np.where(is_missing, np.nan, rng.normal(values + season, 0.3))
    return data


def _lasting(draw: Callable[[], np.ndarray], steps: int, persistence: float) -> np.ndarray:
    """So many steps of a field that has the variance of a `draw`."""
    fields = [draw()]
    while len(fields) < steps:
        fields.append(persistence * fields[-1] + np.sqrt(1 - persistence**2) * draw())
    return np.stack(fields)


def _correlated(field: Callable[[], np.ndarray], variables: int) -> dict[str, np.ndarray]:
    """Variables that share one `field`, with signs that alternate, and that each have another of their own."""
    shared = np.sqrt(_CORRELATION) * field()
    return {f"v{number}": (-1) ** number * shared + np.sqrt(1 - _CORRELATION) * field() for number in range(variables)}
