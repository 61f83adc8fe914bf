"""The built-in scene: a simulated sea with a current, an island and drifting clouds."""

import numpy as np
import torch
import xarray as xr

from torchffbs import Matern, StateSpaceModel, advection_diffusion, grid_locations, simulate

_SHAPE, _STEPS = (32, 48), 8
_DEGREES = 0.05  # between cells
_CLOUD_COVER = 0.5
_WIND = 7  # cells a day


def simulate_scene(generator: torch.Generator) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Return what a satellite sees, the true sea temperature, and the mask of the sea."""
    rows, columns = np.indices(_SHAPE)
    island = np.hypot(rows - 11 - (columns - 30) / 4, (columns - 30) / 1.8) < 3
    coast = rows > 26 + 2.5 * np.sin(columns / 6) + columns / 14
    sea = ~(island | coast)

    eddies = Matern(1.0, 9.0, 1.5)
    model = StateSpaceModel(
        np.argwhere(sea),
        evolution=0.97 * advection_diffusion(_SHAPE, velocity=(0.3, 1.2), mask=sea),
        initial_covariance=eddies,
        innovation_covariance=0.08 * eddies + Matern(0.01, 9.0),
        noise_variance=0.01,
    )
    fields = np.full((2, _STEPS, *_SHAPE), np.nan)
    fields[..., sea] = torch.stack(list(simulate(model, _STEPS, generator=generator))).numpy()
    fields += 19 - 0.04 * rows + 0.05 * np.arange(_STEPS)[:, None, None]

    # One long band of cloud, which the wind carries past the sea.
    band = (_SHAPE[0], _SHAPE[1] + _WIND * _STEPS)
    sky = Matern(1.0, 5.0, 1.5)
    still = StateSpaceModel(
        grid_locations(band),
        evolution=0.0,
        initial_covariance=sky,
        innovation_covariance=sky,
        noise_variance=1.0,
    )
    thickness = simulate(still, 1, generator=generator).x.view(band).numpy()
    cloudy = thickness > np.quantile(thickness, 1 - _CLOUD_COVER)
    for step in range(_STEPS):
        fields[1, step][cloudy[:, _WIND * step :][:, : _SHAPE[1]]] = np.nan

    coordinates = {
        "time": np.datetime64("2020-06-01", "ns") + np.arange(_STEPS) * np.timedelta64(1, "D"),
        "lat": ("lat", 20 + _DEGREES * rows[:, 0], {"units": "degrees_north"}),
        "lon": ("lon", -40 + _DEGREES * columns[0], {"units": "degrees_east"}),
    }
    attributes = {"units": "degC", "long_name": "simulated sea surface temperature"}
    truth, seen = (xr.DataArray(values, coordinates, list(coordinates), "sst", attributes) for values in fields)
    return seen, truth, truth.isel(time=0, drop=True).notnull()
