"""Where a current enters the grid, the water is new."""

import numpy as np
import pytest
from coupled_records import HEAT, given
from gappy_fields import correlation, grid_points, model_of, on_grid, record_of

import torchffbs
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.model.inflow import with_inflow
from torchffbs.gapfill.model.joint_model import JointModel

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

SHAPE, STEPS = (6, 8), 5
POINTS = grid_points(SHAPE)
LASTING = HEAT | {"persistence": 0.95, "innovation_variance": 1 - 0.95**2, "lengthscale": 3.0}


def moving_covariance(velocity):
    """That of a field without edges, which moves by whole cells and fades."""
    steps = np.repeat(np.arange(STEPS), len(POINTS))
    origins = np.tile(POINTS, (STEPS, 1)) - steps[:, None] * np.array(velocity)
    in_space = correlation(origins, LASTING["lengthscale"], LASTING["smoothness"], 1.0, 0.0)
    return in_space * LASTING["persistence"] ** np.abs(steps - steps[:, None])


def cloudy_record(covariance):
    """A cloud lies over all the edges from the third step on."""
    rng = np.random.default_rng(0)
    y = np.linalg.cholesky(covariance + LASTING["noise_variance"] * np.eye(len(covariance))) @ rng.normal(
        size=len(covariance)
    )
    is_seen = np.zeros((STEPS, *SHAPE), bool)
    is_seen[:2] = is_seen[:, 2:-2, 3:-3] = True
    return np.where(is_seen, y.reshape(is_seen.shape), np.nan)


@pytest.mark.parametrize(
    ("velocity", "keys"),
    [((1, 0), {}), ((-1, 1), {}), pytest.param((0, -1), {"tile": 4}, marks=pytest.mark.slow)],
    ids=["eastward", "diagonal", "in tiles"],
)
def test_the_posterior_is_that_of_a_sea_without_edges(velocity, keys):
    covariance = moving_covariance(velocity)
    values = cloudy_record(covariance)
    y = values.ravel() - np.nanmean(values)
    seen = ~np.isnan(y)
    noise = np.full(seen.sum(), LASTING["noise_variance"])
    mean, posterior = given(covariance + 1e3, np.eye(len(y))[seen], y[seen], noise)
    sd = np.sqrt(posterior.diagonal())

    fixed = {name: LASTING[name] for name in FIXABLE} | {"velocity_x": velocity[0], "velocity_y": velocity[1]}
    result = torchffbs.fill(on_grid(values, SHAPE), fixed=fixed, samples=100, **keys)
    assert np.abs((result.v_mean.values.ravel() - np.nanmean(values) - mean) / sd).max() < 0.3
    np.testing.assert_allclose(result.v_sd.values.ravel(), sd, rtol=0.15)
    errors = (result.v_samples - result.v_mean).values.reshape(100, -1)
    assert np.mean((errors / sd)[:, ~seen] ** 2) == pytest.approx(1, abs=0.15)


def domain_on_the_globe(lat, lon):
    data = on_grid(np.arange(2.0 * len(lat) * len(lon)).reshape(2, -1), (len(lat), len(lon)))
    return record_of(data.rename(y="lat", x="lon").assign_coords(lat=lat, lon=lon)).domain


def inflow_of(domain, **velocity):
    return with_inflow(JointModel.of(model_of(LASTING | velocity)), [domain], steps=3)


def test_cells_are_added_across_the_date_line():
    places = inflow_of(domain_on_the_globe([-1.0, 0.0, 1.0], [-180.0, -179.0, -178.0]), velocity_x=110.0)
    x, y, _ = places.domains[0].locations.T
    longitudes = np.degrees(np.arctan2(y, x)).reshape(3, 6) % 360
    np.testing.assert_allclose(longitudes, np.tile(np.arange(177, 183), (3, 1)), atol=0.01)


def test_nothing_flows_in_round_the_globe_or_over_a_pole():
    globe = domain_on_the_globe(np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10))
    assert inflow_of(globe, velocity_x=500.0, velocity_y=500.0).inside is None
