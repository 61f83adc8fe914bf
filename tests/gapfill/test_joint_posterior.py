"""With every parameter given, several variables or instruments have the posterior of one joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from coupled_records import DAMP, HEAT, Coupled, as_fitted, given, with_known_mean
from gappy_fields import at_stations, gappy_field, grid_points, path_covariance, record_of
from scipy.linalg import block_diag
from station_records import rms

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means import place_maps
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.instruments import Instrument, Instruments
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.model.states import gaussian_problem

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

SHAPE, STEPS, DRAWS = (3, 6), 6, 300
POINTS = grid_points(SHAPE)
SIZE = STEPS * len(POINTS)
VAGUE = 1e3  # times a variable's variance: that of an unknown constant

SLOW = {"slow_variance": 0.7, "slow_lengthscale": 6.0, "slow_smoothness": 1.5, "slow_persistence": 0.9}
STRETCH = {"aspect": 2.0, "angle": 30.0}
PLACES = {"place_lengthscale": 2.0, "place_nugget": 0.4}
# The second variable drives the first. Only the first has a slow field, and a start that is not its steady state.
AWKWARD = Coupled(
    {
        "heat": HEAT
        | SLOW
        | PLACES
        | STRETCH
        | {"place_variance": 2.0, "initial_variance": 2.5, "level_variance": 0.4},
        "damp": DAMP | PLACES | {"place_variance": 60.0, "level_variance": 20.0},
    },
    correlations={"main": -0.8, "level": 0.9, "place": 0.7},
    order=(1, 0),
)
# Both have a slow field.
TWO_KINDS = Coupled(
    {
        "heat": HEAT | SLOW | STRETCH,
        "damp": DAMP | SLOW | {"slow_variance": 50.0, "slow_persistence": 0.7, "slow_lengthscale": 4.0},
    },
    correlations={"main": -0.8, "slow": 0.6},
    order=(1, 0),
)


def with_holes(model):
    """One cell is never seen, and at one step the second variable is seen nowhere."""
    data, _ = model.record(SHAPE, STEPS)
    data = data + xr.Dataset({"heat": 15.0, "damp": 70.0})
    data.heat[:, 1, 2] = np.nan
    data.damp[:, 1, 2] = np.nan
    data.damp[3] = np.nan
    return data


def dense_posterior(model, data):
    """The mean and the covariance of both variables' paths, each about an unknown constant."""
    y = np.concatenate([data[name].values.ravel() for name in model.parameters])
    centres = np.repeat([float(data[name].mean()) for name in model.parameters], SIZE)
    noise = np.repeat([own["noise_variance"] for own in model.parameters.values()], SIZE)
    of_constants = [np.full((SIZE, SIZE), VAGUE * float(data[name].var())) for name in model.parameters]
    prior = model.covariance(POINTS, STEPS) + block_diag(*of_constants)
    seen = ~np.isnan(y)
    mean, covariance = given(prior, np.eye(len(y))[seen], (y - centres)[seen], noise[seen])
    return centres + mean, covariance


def side_by_side(result, kind):
    """Both variables' results of one kind, in the order of the dense solution."""
    arrays = [result[f"{name}_{kind}"].values for name in ("heat", "damp")]
    return np.hstack([array.reshape(*array.shape[:-3], -1) for array in arrays])


def assert_dense_posterior(result, mean, covariance, tolerance):
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((side_by_side(result, "mean") - mean) / sd).max() < tolerance
    assert rms(side_by_side(result, "sd") / sd - 1) < 0.04

    # Whitening shows any fault of the joint distribution.
    errors = side_by_side(result, "samples") - mean
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    assert white.var() == pytest.approx(1, abs=0.03)

    # The draws' covariance between the variables has the right size, where that of independent ones would be 0.
    errors /= sd
    expected = (covariance / np.outer(sd, sd))[:SIZE, SIZE:]
    found = errors[:, :SIZE].T @ errors[:, SIZE:] / len(errors)
    assert np.sum(found * expected) / np.sum(expected**2) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("model", "width"), [(AWKWARD, 100), (TWO_KINDS, 20)], ids=["factored", "iterated"])
def test_two_variables_have_the_dense_posterior(model, width):
    data = with_holes(model)
    result = model.as_fitted().fill(data, samples=DRAWS, width=width, tolerance=1e-5)
    assert (result.width < len(POINTS)) == (width == 20)
    assert_dense_posterior(result, *dense_posterior(model, data), tolerance=0.01)


@pytest.mark.slow
def test_two_variables_in_tiles_have_the_dense_posterior():
    data = with_holes(AWKWARD)
    result = AWKWARD.as_fitted().fill(data, samples=150, tile=3, window=3)
    assert (result.tiles, result.windows) == (2, 2)
    assert_dense_posterior(result, *dense_posterior(AWKWARD, data), tolerance=0.05)


def test_the_groups_have_the_covariance_of_the_definition():
    """They take the variances of the middle of a record. So the two agree once the start is forgotten."""
    points = POINTS[::4]
    steps, late = 120, np.arange(117, 120)
    model = TWO_KINDS._replace(
        parameters={name: own | PLACES | {"place_variance": 2.0} for name, own in TWO_KINDS.parameters.items()},
        correlations=TWO_KINDS.correlations | {"place": 0.7},
    )
    variables, at_steps, places = (axis.reshape(1, -1) for axis in np.meshgrid([0, 1], late, range(len(points))))
    pairs = ValuePairs.of_variables(
        Domain.from_locations(points),
        at_steps,
        places,
        variables[0],
        station_scales=[None, None],
        own_waves=np.zeros((2 * steps, 0)),
    )
    index = ((variables * steps + at_steps) * len(points) + places)[0]
    expected = model.covariance(points, steps)[np.ix_(index, index)]
    np.testing.assert_allclose(model.joint_model.covariance(pairs)[0], expected, rtol=1e-5)


def path_of_sums(start, innovations, evolution, n):
    """`(..., 2 T n)`: the two variables' paths, from the `(..., m)` states before them and `T` such innovations."""
    state = start
    path = []
    for innovation in innovations:
        state = state @ evolution.T + innovation
        path.append(state[..., : 2 * n].reshape(-1, 2, n))
    return np.stack(path, axis=2).reshape(len(start), -1)


@pytest.mark.slow
def test_the_draws_that_tiles_share_have_the_covariance_of_the_definition():
    """They are carried on by the solver's own evolution. A later window starts from all that came before it."""
    points, first, steps = POINTS[[0, 1, 9]], 4, 3
    model = TWO_KINDS.joint_model
    domains = [Domain.from_locations(points)] * 2
    no_data = np.full((steps, 2 * len(points)), np.inf)
    evolution = gaussian_problem(model, domains, no_data, no_data).model.evolution.to_dense().numpy()
    sampler = SpectralSampler(seed=0, spacing=1.0, extent=6.0)
    states = sampler.draw(model, domains, range(400), first + np.arange(steps), np.arange(len(points))).states
    paths = path_of_sums(states[:, 0], states[:, 1:].swapaxes(0, 1), evolution, len(points))

    is_kept = np.tile(np.repeat(np.arange(first + steps) >= first, len(points)), 2)
    expected = TWO_KINDS.covariance(points, first + steps)[np.ix_(is_kept, is_kept)]
    white = np.linalg.solve(np.linalg.cholesky(expected), paths.T)
    assert np.abs(white @ white.T / len(paths) - np.eye(len(white))).max() < 0.25  # 3.5 standard errors of a variance


def test_iterating_agrees_with_factoring_for_correlated_constants(monkeypatch):
    """The second variable is never seen at half of the places, whose constants then lean on the first's."""
    data = with_holes(AWKWARD)
    data.damp[..., 3:] = np.nan
    records = [record_of(data[name]) for name in data]

    def means_and_errors():
        prepared = prepare(records, AWKWARD.joint_model)
        own = prepared.posterior.own_errors(ErrorRequest(DRAWS, DRAWS, seed=0))
        draws = np.concatenate([each.errors.draws.maps[0] for each in own])
        return np.stack([table.estimate.maps for table in prepared.posterior.tables]), np.cov(draws)

    factored_maps, factored_covariance = means_and_errors()
    monkeypatch.setattr(place_maps, "_MOST_FACTORED", 0)
    monkeypatch.setattr(place_maps._IteratedMaps, "most_draws", DRAWS)
    iterated_maps, iterated_covariance = means_and_errors()
    np.testing.assert_allclose(iterated_maps, factored_maps, atol=0.03)
    for block in (np.s_[:18, :18], np.s_[18:, 18:], np.s_[:18, 18:]):
        assert np.trace(iterated_covariance[block]) == pytest.approx(np.trace(factored_covariance[block]), rel=0.25)


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.0, 1.0)], ids=["average", "trusted"])
def test_two_instruments_that_share_some_cells_have_the_dense_posterior(shares):
    noise = np.array([0.3, 0.02])
    made = gappy_field(POINTS, STEPS, HEAT)
    y = made.field + np.array([3.0, 4.5])[:, None, None]
    y += np.sqrt(noise)[:, None, None] * made.rng.normal(size=y.shape)
    y[0, :, POINTS[:, 0] > 3] = np.nan
    y[1, :, POINTS[:, 0] < 3] = np.nan
    y[made.rng.uniform(size=y.shape) < 0.4] = np.nan
    data = xr.concat([at_stations(own, POINTS) for own in y], "platform").assign_coords(platform=["A", "B"])

    of_reference = noise @ shares
    instruments = Instruments(tuple(map(Instrument, "AB", shares, noise / of_reference)))
    model = replace(with_known_mean(HEAT | {"noise_variance": of_reference}), instruments=instruments)
    result = as_fitted(JointModel((model,), names=("v",))).fill(data, samples=DRAWS)

    # The unknowns are the field, and a constant for each instrument.
    prior = block_diag(path_covariance(POINTS, STEPS, HEAT), VAGUE * np.eye(2))
    design = np.hstack([np.tile(np.eye(SIZE), (2, 1)), np.repeat(np.eye(2), SIZE, axis=0)])
    seen = ~np.isnan(y.ravel())
    mean, covariance = given(prior, design[seen], y.ravel()[seen] - 4, np.repeat(noise, SIZE)[seen])

    to_offsets = np.hstack([np.zeros((2, SIZE)), np.eye(2) - shares])
    offset_errors = np.sqrt(np.diag(to_offsets @ covariance @ to_offsets.T))
    np.testing.assert_allclose(result.sensor_offsets, to_offsets @ mean, atol=1e-3)
    np.testing.assert_allclose(result.sensor_offset_errors, offset_errors, atol=1e-4)

    to_results = np.hstack([np.eye(SIZE), np.tile(shares, (SIZE, 1))])
    covariance = to_results @ covariance @ to_results.T
    np.testing.assert_allclose(result.v_mean.values.ravel(), 4 + to_results @ mean, atol=2e-3)
    assert rms(result.v_sd.values.ravel() / np.sqrt(covariance.diagonal()) - 1) < 0.04
    errors = (result.v_samples - result.v_mean).values.reshape(DRAWS, -1)
    assert np.linalg.solve(np.linalg.cholesky(covariance), errors.T).var() == pytest.approx(1, abs=0.03)
    widths = (result.v_upper - result.v_lower) / (2 * 1.6449)
    np.testing.assert_allclose(widths**2 - result.v_sd**2, of_reference, rtol=1e-3)
