"""The sum of fields: its two forms, its posterior, and its fit."""

import numpy as np
import pytest
import torch
import xarray as xr
from gappy_fields import (
    SUM,
    at_stations,
    conditioned,
    gappy_field,
    grid_points,
    model_of,
    on_grid,
    path_covariance,
    record_of,
    simulated,
    working_data,
)
from scipy import stats

import torchffbs
import torchffbs.dense
from torchffbs.errors import InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.fisher_scoring import maximise
from torchffbs.gapfill.fitting.grouping import near_groups, scattered_groups
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.free_parameters import Lengthscale, Variance
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.states import gaussian_problem
from torchffbs.gapfill.posterior import condition
from torchffbs.gapfill.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

LOCAL = {"local_variance": 0.6, "local_lengthscale": 5.0, "local_smoothness": 2.5, "local_persistence": 0.99}
AWKWARD = SUM | LOCAL | {"local_nugget": 0.7, "aspect": 2.5, "angle": 30.0, "level_variance": 0.3}
AWKWARD |= {"initial_variance": 2.0, "persistence": -0.4}


def closed_form(domain, steps, parameters):
    index = np.arange(steps * len(domain.locations))[None]
    pairs = ValuePairs.between(domain, *np.divmod(index, len(domain.locations)))
    return model_of(parameters).covariance(pairs)[0].numpy()


@pytest.mark.parametrize("persistence", [-0.4, 0.0, 1.0])
def test_the_closed_form_is_the_definition(persistence):
    points, parameters = grid_points((3, 4)), AWKWARD | {"persistence": persistence}
    expected = path_covariance(points, 5, parameters)
    np.testing.assert_allclose(closed_form(Domain.from_locations(points), 5, parameters), expected, atol=1e-12)


@pytest.mark.parametrize("on_sphere", [False, True])
def test_the_closed_form_is_the_models_with_a_whole_cell_shift(on_sphere):
    """Only the first two columns are observed, and the flow runs west: so nothing that they hold came over an edge."""
    data, parameters = on_grid(np.random.default_rng(0).normal(size=(3, 3, 7)), (3, 7)), AWKWARD | {"velocity_x": -1.0}
    parameters["local_nugget"] = 0.0  # only stations have one, and they have no transport
    if on_sphere:
        degrees = 1 / 111.195
        data = data.rename(y="lat", x="lon").assign_coords(lat=degrees * np.arange(3), lon=degrees * np.arange(7))
    field = Observations.from_xarray(data)
    domain, y = (
        Domain.from_locations(field.locations, field.grid),
        np.where(np.arange(21) % 7 < 2, field.values, np.nan),
    )
    seen = ~np.isnan(y.ravel())
    covariance = closed_form(domain, 3, parameters)[np.ix_(seen, seen)] + 0.04 * np.eye(seen.sum())
    problem = gaussian_problem(JointModel.of(model_of(parameters)), [domain], y, np.where(np.isnan(y), np.inf, 0.04))
    found = torchffbs.dense.kalman_smoother(problem.model, problem.y).log_likelihood
    assert float(found) == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y.ravel()[seen]), abs=1e-3)


@pytest.mark.parametrize("parameters", [SUM, AWKWARD])
def test_the_posterior_of_a_sum_is_the_joint_gaussians(parameters):
    shape, steps = (20, 20), 4
    data = gappy_field(shape, steps, parameters, missing=0.1).data
    data[1:3, 4:16, 5:17] = np.nan
    model = JointModel.of(model_of(parameters))
    working = prepare([record_of(data)], model).with_errors(ErrorRequest(50, 30, seed=0))
    posterior, generator = condition(working, model, Settings()), torch.Generator().manual_seed(0)
    mean, covariance = conditioned(path_covariance(grid_points(shape), steps, parameters), data.values)
    sd = np.sqrt(covariance.diagonal())

    def rms(x):
        return np.sqrt(np.mean(np.square(x)))

    assert posterior.states.iterations > 1
    assert rms((posterior.means[0].ravel() - mean) / sd) < 0.03
    assert rms(np.sqrt(posterior.variances(100, generator)[0].of_field).ravel() / sd - 1) < 0.1
    assert rms(next(posterior.sample_errors(30, generator))[0].reshape(30, -1) / sd) == pytest.approx(1, abs=0.04)


def test_groups_hold_only_values_and_near_ones_hold_each_once():
    rng = np.random.default_rng(0)
    domain, seen = Domain.from_locations(grid_points((30, 40))), rng.uniform(size=(7, 1, 1200)) < 0.4
    seen[2] = False
    near, scattered = near_groups(domain, seen, 36), scattered_groups(domain, seen, 60, 200, rng)
    np.testing.assert_array_equal(np.sort(near[near >= 0]), np.flatnonzero(seen))
    assert seen.ravel()[scattered[scattered >= 0]].all()
    assert all(len(set(group[group >= 0])) == (group >= 0).sum() for group in scattered)

    def spans(groups):
        return [np.ptp(domain.locations[group[group >= 0] % 1200], axis=0).max() for group in groups]

    assert np.median(spans(near)) < 10 and min(spans(scattered)) < 8 and max(spans(scattered)) > 35


def test_one_group_of_all_values_gives_the_maximum_of_the_likelihood():
    working = working_data(record_of(gappy_field((5, 5), 8).data), model_of(SUM))
    y = (working.record.values - working.mean.values).ravel()
    seen, free = ~np.isnan(y), [Lengthscale("lengthscale"), Variance("innovation_variance"), Variance("slow_variance")]
    start = model_of(SUM | {"lengthscale": 4.0})
    index = np.flatnonzero(seen)[None]
    fit = maximise(
        CompositeLikelihood.of(working, start, index, working.mean.table.estimate, is_steady=False), start, free
    )
    best = fit.model.parameters

    def dense(parameters):
        covariance = path_covariance(grid_points((5, 5)), 8, parameters)[np.ix_(seen, seen)] + 0.04 * np.eye(seen.sum())
        return stats.multivariate_normal(cov=covariance).logpdf(y[seen]) + seen.sum() * np.log(2 * np.pi) / 2

    assert fit.log_likelihood == pytest.approx(dense(best), abs=1e-5)
    for name in ("lengthscale", "innovation_variance"):
        assert all(dense(best | {name: best[name] * x}) < fit.log_likelihood for x in (0.8, 1.25))


@pytest.mark.slow
def test_a_fast_and_a_slow_field_are_told_apart_with_their_direction(tmp_path):
    data, truth, *_ = gappy_field(
        (20, 20), 30, SUM | {"aspect": 2.5, "angle": 30.0, "slow_lengthscale": 4.0}, missing=0.4
    )
    result = torchffbs.fill(data, samples=1, fit_width=15)
    found = result.attrs
    assert found["persistence"] < 0.4 < 0.7 < found["slow_persistence"] and found["transform"] == "none"
    assert found["lengthscale"] == pytest.approx(2, rel=0.4) and found["slow_lengthscale"] == pytest.approx(4, rel=0.3)
    assert found["aspect"] == pytest.approx(2.5, rel=0.25) and found["angle"] == pytest.approx(30, abs=6)
    errors = ((result.v_mean - truth) / result.v_sd).where(data.isnull())
    assert 0.87 < (np.abs(errors) < 1.645).sum() / errors.count() < 0.93

    result.to_netcdf(tmp_path / "earlier.nc")
    xr.testing.assert_allclose(torchffbs.fill(data, samples=1, reuse=tmp_path / "earlier.nc"), result)


@pytest.mark.slow
def test_with_memory_for_one_field_no_other_is_added(monkeypatch):
    def plan(size, settings, fields):
        if fields > 1:
            raise InputError("too large")

    data = gappy_field((10, 10), 30, SUM | {"lengthscale": 3.0, "persistence": 0.0, "slow_lengthscale": 3.0}).data
    assert torchffbs.fill(data, samples=0, fit_width=10).attrs["slow_variance"] > 0
    monkeypatch.setattr("torchffbs.gapfill.memory.plan_memory", plan)
    found = torchffbs.fill(data, samples=0, fit_width=10).attrs
    assert found["slow_variance"] == 0 and "holds only one field" in found["comment"]


def test_a_fixed_parameter_selects_one_field_without_a_transform():
    data = np.exp(gappy_field((8, 8), 20).data)
    found = torchffbs.fill(data, samples=0, fit_width=10, fixed={"smoothness": 0.5}).attrs
    assert (found["transform"], found["slow_variance"], found["aspect"], found["roughness"]) == ("none", 0, 1, 0)
    assert "lower_bound" not in found
    found = torchffbs.fill(data, samples=0, fit_width=10, fixed={"noise_variance": 0.3}, transform="log").attrs
    assert found["noise_variance"] == pytest.approx(0.3)
    assert found["model_noise_variance"] == pytest.approx(0.3 / float((data**2).mean()))


def test_stations_get_lasting_offsets_that_a_new_place_lacks():
    rng = np.random.default_rng(0)
    points, parameters = rng.uniform(0, 30, (25, 2)), SUM | LOCAL | {"local_nugget": 0.9, "slow_variance": 0.0}
    truth = simulated(points, 80, parameters | {"lengthscale": 30.0}, rng)
    y = truth + 0.2 * rng.normal(size=truth.shape)
    y[:, :5] = y[40:50, 5:10] = np.nan
    result = torchffbs.fill(at_stations(y, points), samples=0, fit_width=15)
    assert result.attrs["cell_means"] == 1 and result.attrs["persistence"] < 0.4
    assert result.attrs["place_nugget"] > 0.3
    errors, sd = result.v_mean.values - truth, result.v_sd.values
    assert sd[:, :5].mean() > 1.5 * sd[40:50, 5:10].mean()
    assert 0.6 < np.sqrt(np.mean((errors / sd)[np.isnan(y)] ** 2)) < 1.4
