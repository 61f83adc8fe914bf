"""Launches and reads of the main loops, on the stand-in for a GPU. Tests use small sizes.

`python tests/support/count_launches.py alboranSST_small.nc` prints the counts at the manual's sizes.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
import xarray as xr
from stand_in import DEVICE, stand_in

import torchffbs as tf

EARTH_RADIUS = 6371.0  # km


class ExactCounts(NamedTuple):
    launches_per_iteration: int
    reads_per_iteration: int
    other_reads: int  # of the set-up, and of the checks at the end


def launches_of_a_filter_step(side, width=50):
    """On a square grid, with a five-point evolution."""
    kernel = tf.Matern(1.0, 5.0)
    model = tf.StateSpaceModel(
        tf.grid_locations((side, side)),
        evolution=tf.advection_diffusion((side, side), velocity=0.3, diffusion=0.1, scheme="centred"),
        initial_covariance=kernel,
        innovation_covariance=0.1 * kernel,
        noise_variance=0.05,
    )
    hierarchy = tf.Hierarchy.build(model.locations, width)

    def launches(steps):
        with stand_in() as counts:
            tf.log_likelihood(model, torch.zeros(steps, side**2, dtype=torch.float64, device=DEVICE), hierarchy)
        return counts.launches.total()

    return launches(steps=3) - launches(steps=2)


def counts_of_the_exact_mean(locations, values, width, neighbours):
    """For `(T, n)` values of the sum of a fast and a slow field, as the gap filler models them. Distances are in km."""
    slow = tf.Coregional([[1.0, 1.0], [1.0, 1.0]], tf.Matern(0.5, 60.0, 1.5))
    fast = tf.Coregional([[1.0, 0.0], [0.0, 0.0]], tf.Matern(0.1, 10.0, 1.5))
    model = tf.StateSpaceModel(
        locations,
        fields=2,
        evolution=scipy.sparse.kron([[0.3, 0.6], [0.0, 0.9]], scipy.sparse.eye_array(len(locations)), format="csr"),
        initial_covariance=slow + fast,
        innovation_covariance=0.2 * slow + 0.9 * fast,
        noise_variance=0.01,
    )
    y = np.hstack([values, np.full_like(values, np.nan)])

    def counted(iterations):
        hierarchy = tf.Hierarchy.build(locations, width)
        with stand_in() as counts, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Conjugate gradients stopped")
            data = torch.tensor(y, device=DEVICE)
            posterior = tf.hvs(model, data, hierarchy, 1e-9, neighbours=neighbours, max_iterations=iterations)
        assert posterior.iterations == iterations
        return counts

    one = counted(iterations=1)
    two = counted(iterations=2)
    reads_per_iteration = two.reads.total() - one.reads.total()
    return ExactCounts(
        launches_per_iteration=two.launches.total() - one.launches.total(),
        reads_per_iteration=reads_per_iteration,
        other_reads=one.reads.total() - reads_per_iteration,
    )


def read_sea(path):
    """The sea's `(n, 3)` locations in km, and its `(T, n)` temperatures less their mean, with a step for each day."""
    file = xr.load_dataset(path).resample(time="1D").asfreq()
    sea = file.SST.stack(cell=["lat", "lon"]).isel(cell=xr.load_dataset(path)["mask"].values.ravel() > 0)
    latitude, longitude = np.radians([sea.lat, sea.lon], dtype=float)
    directions = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS * np.column_stack(directions), (sea - sea.mean()).values.astype(float)


if __name__ == "__main__":
    for side in (6, 300):
        print(f"A filter step on {side**2:,} locations: {launches_of_a_filter_step(side)} launches")
    locations, values = read_sea(sys.argv[1])
    print(values.shape, counts_of_the_exact_mean(locations, values, width=43, neighbours=45))
