"""Exact means, draws, variances and gradients, by conjugate gradients."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from cases import awkward, close, masked_grid, on_grid, on_sphere, seeded, vague_level, with_kernel
from oracles import assert_gaussian, joint_posterior

from torchffbs import (
    Hierarchy,
    Matern,
    NumericalWarning,
    StateSpaceModel,
    approximation_error,
    dense,
    ffbs,
    forecast,
    grid_locations,
    hvs,
    simulate,
)
from torchffbs.base import progress
from torchffbs.inference import preconditioner
from torchffbs.inference.crossed_variance import crossed_variance
from torchffbs.solvers import neighbour_prior


def error_in_sd(mean, exact):
    return float(((mean - exact.mean).square() / exact.variance).mean().sqrt())


def spread(draws, exact):
    return float(((draws - exact.mean).square() / exact.variance).mean().sqrt())


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_mean_and_draws_at_width_5(on_a_grid, request):
    if on_a_grid:
        request.getfixturevalue("always_fft")
    arrays, model = awkward(n=14, steps=3, locations=masked_grid((4, 5), (0.2, 0.15)) if on_a_grid else None)
    posterior = hvs(model, arrays.y, Hierarchy.build(arrays.locations, 5), tolerance=1e-10)
    mean, covariance, _ = joint_posterior(arrays)
    close(posterior.mean.flatten(), mean, 1e-8)
    assert posterior.iterations > 1 and posterior.residual < 1e-10
    assert_gaussian(posterior.sample(10_000, generator=seeded()), mean, covariance)


def test_the_law_test_rejects_approximate_draws():
    arrays, model = awkward(n=14, steps=3)
    draws = ffbs(model, arrays.y, Hierarchy.build(arrays.locations, 5), 10_000, seeded())
    with pytest.raises(AssertionError):
        assert_gaussian(draws, *joint_posterior(arrays)[:2])


def test_not_converging_warns():
    model, y, _ = on_grid(12, 4)
    with pytest.warns(NumericalWarning, match="larger width"):
        posterior = hvs(model, y, Hierarchy.build(model.locations, 3), tolerance=1e-8, max_iterations=2)
    assert posterior.iterations == 2 and posterior.residual > 1e-8


def test_no_data_gives_the_prior():
    arrays, model = awkward(n=12)
    arrays = dataclasses.replace(arrays, y=np.full_like(arrays.y, np.nan))
    close(hvs(model, arrays.y, tolerance=1e-8).mean.flatten(), joint_posterior(arrays)[0])


def test_approximation_error_is_in_posterior_standard_deviations():
    arrays, model = awkward(n=50)
    hierarchy = Hierarchy.build(arrays.locations, 4)
    mean, covariance, _ = joint_posterior(arrays)
    expected = (hvs(model, arrays.y, hierarchy).mean.flatten().numpy() - mean) / np.sqrt(covariance.diagonal())
    error = approximation_error(model, arrays.y, hierarchy, num_samples=400)
    assert float(error.rms) == pytest.approx(np.sqrt(np.mean(expected**2)), rel=0.05)
    assert approximation_error(model, arrays.y, Hierarchy.full(arrays.locations)).rms < 1e-6


def test_the_dense_smoothers_variance():
    arrays, model = awkward(n=20)
    y = np.stack([arrays.y, np.where(np.arange(20) % 3, arrays.y, np.nan)])[:, None].repeat(2, 1)
    variance = dense.kalman_smoother(model, y).variance
    for index in np.ndindex(2, 2):
        close(variance[index].flatten(), joint_posterior(dataclasses.replace(arrays, y=y[index]))[1].diagonal())


def test_estimated_variances_have_no_bias_and_the_stated_error():
    arrays, model = awkward(n=150)
    posterior = hvs(model, arrays.y, Hierarchy.build(arrays.locations, 6), 1e-4)
    ratios = posterior.estimate_variance(400, seeded()).flatten().numpy() / joint_posterior(arrays)[1].diagonal()
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert ratios.std() == pytest.approx(np.sqrt(2 / 400), rel=0.15)


@pytest.mark.parametrize(
    "case",
    [
        *({"offset": offset} for offset in (290, 1e5, 1e6)),
        *({"scale": scale} for scale in (1e-6, 1e6)),
        {"offset": 1e6, "scale": 1e-6},
        {"offset": 1e6, "level": 0},
        {"offset": 0, "level": 0, "growth": 1.2, "steps": 60},
        {"growth": 1.2, "steps": 60},
        {"noise": 1e-6, "level": 0},
        {"noise": 1e4},
    ],
    ids=str,
)
def test_no_offset_unit_or_growth_fools_the_stopping_rule(case):
    model, y = vague_level(**case)
    exact, posterior = dense.kalman_smoother(model, y), hvs(model, y, Hierarchy.build(model.locations, 20), 1e-4)
    assert error_in_sd(posterior.mean, exact) < 0.01
    count = 1000 // len(y)
    assert spread(posterior.sample(count, generator=seeded()), exact) == pytest.approx(
        1, abs=3 / np.sqrt(2 * count) if "noise" in case else 0.02
    )
    assert posterior.residual <= 1e-4


@pytest.mark.parametrize("case", [{"offset": 1e15, "level": 0}, {"growth": 2.0, "steps": 60, "offset": 0, "level": 0}])
def test_what_float64_cannot_resolve_warns(case):
    model, y = vague_level(**case)
    with pytest.warns(NumericalWarning, match="not exact"):
        hvs(model, y, Hierarchy.build(model.locations, 20), 1e-4, max_iterations=100)


@pytest.mark.parametrize(
    "locations",
    [
        grid_locations((3000,)),
        grid_locations((3000,)) * torch.tensor([0.6, 0.8]),
        grid_locations((56, 56)),
        grid_locations((15, 15, 15)),
        16 * on_sphere(3000),
        (lambda x: 60 * x[x @ x[0] > 0.96])(on_sphere(150_000)),
    ],
    ids=["line", "slanted line", "plane", "volume", "globe", "region"],
)
@pytest.mark.filterwarnings("ignore:Conjugate gradients stopped")
@pytest.mark.slow
def test_a_crossed_tree_at_least_halves_the_iterations(locations, monkeypatch):
    kernel = Matern(1.0, 10.0, 1.5)
    model = StateSpaceModel(
        locations, evolution=0.9, initial_covariance=kernel, innovation_covariance=0.2 * kernel, noise_variance=0.005
    )
    waves = torch.sin(locations @ torch.rand(locations.shape[1], 2, generator=seeded(), dtype=torch.float64) / 4)
    y = simulate(model, 2, generator=seeded()).y.masked_fill(waves.T > 0, torch.nan)
    hierarchy = Hierarchy.build(locations, 12 if locations.norm(dim=1).max() > 1000 else 30)
    crossed = hvs(model, y, hierarchy, 1e-4).iterations
    monkeypatch.setattr(preconditioner, "crossed", lambda tree: tree)
    assert hvs(model, y, hierarchy, 1e-4, max_iterations=2 * crossed).iterations == 2 * crossed


@pytest.mark.parametrize("low_memory", [False, True])
def test_the_likelihood_and_the_state_are_the_filters(low_memory):
    arrays, model = awkward()
    hierarchy = Hierarchy.build(arrays.locations, 6)
    exact, approximate = hvs(model, arrays.y, hierarchy, 1e-10, low_memory=low_memory), hvs(model, arrays.y, hierarchy)
    close(exact.mean.flatten(), joint_posterior(arrays)[0], 1e-8)
    close(exact.log_likelihood, approximate.log_likelihood)
    close(exact.state.mean, approximate.state.mean)


RESULTS = {
    "approximate": lambda *given: hvs(*given),
    "low memory": lambda *given: hvs(*given, low_memory=True),
    "exact": lambda *given: hvs(*given, 1e-8),
    "neighbours": lambda *given: hvs(*given, 1e-8, neighbours=9),
    "dense": lambda model, y, _: dense.kalman_smoother(model, y),
    "forecast": lambda model, y, tree: forecast(model, hvs(model, y, tree).state, len(y)),
}


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["copy", "pickle"])
@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.slow
def test_copies_and_pickles_draw_as_the_original_does(name, duplicate):
    arrays, model = awkward()
    result = RESULTS[name](model, arrays.y, Hierarchy.build(arrays.locations, 9))
    before, expected = duplicate(result), result.sample(2, generator=seeded())
    for twin in (before, duplicate(result)):
        close(twin.mean, result.mean, 0)
        close(twin.sample(2, generator=seeded()), expected)


@pytest.mark.parametrize(
    ("kernel", "noise", "dtype"),
    [
        (Matern(1.0, 8.0), 1e-4, torch.float32),
        (Matern(1.0, 8.0), 1e-8, torch.float32),
        (Matern(1.0, 12.0, 2.5), 1e-7, torch.float64),  # its values fix one another more closely than the floor
    ],
)
def test_little_noise_keeps_float32_where_a_floor_does_no_harm(kernel, noise, dtype):
    model = with_kernel(grid_locations((16, 16)), kernel, noise)
    y = simulate(model, 4, generator=seeded()).y
    y[torch.rand(y.shape, generator=seeded()) < 0.4] = torch.nan
    posterior = hvs(model, y, Hierarchy.build(model.locations, 40), tolerance=1e-4)
    assert [smoother.problem.like.dtype for smoother in posterior._trees.smoothers] == [dtype, dtype]
    exact = dense.kalman_smoother(model, y)
    assert error_in_sd(posterior.mean, exact) < 30e-4

    # Neither the stopping rule nor the variances may show the floor.
    leverages = dense.kalman_filter(model, y).variance[~y.isnan()] / noise
    assert float(posterior._trees.freedom) == pytest.approx(float(leverages.sum()), rel=0.05)
    sd_ratio = (crossed_variance(posterior, 400, seeded()) / exact.variance).sqrt()
    assert float(sd_ratio.log().square().mean().sqrt()) < (0.05 if dtype == torch.float32 else 0.25)


@pytest.mark.parametrize("noise", [1e-14, 1e-60])
def test_the_floor_does_not_hide_noise_that_float64_cannot_resolve(noise):
    model = with_kernel(grid_locations((8, 8)), Matern(1.0, 3.0), noise)
    with pytest.raises(ValueError, match="Raise noise_variance"):
        hvs(model, torch.ones(2, 64).double(), Hierarchy.build(model.locations, 10), tolerance=1e-4)


def test_posteriors_on_one_hierarchy_share_their_neighbour_priors(monkeypatch):
    regressions, regress = [], neighbour_prior._regress_in_parts
    monkeypatch.setattr(neighbour_prior, "_regress_in_parts", lambda *given: regressions.append(1) or regress(*given))
    points = torch.rand(60, 2, generator=seeded(), dtype=torch.float64)
    y = torch.randn(3, 60, generator=seeded(), dtype=torch.float64)
    hierarchy = Hierarchy.build(points, 10)
    for locations, kernel, so_far in [
        (points, Matern(1.0, 0.3), 1),  # the innovations are a multiple of the start
        (points, Matern(3.0, 0.3), 1),
        (points, Matern(3.0, 0.31), 2),
        (points, Matern(3.0, 0.31, metric=[[1, 0], [0.01, 1]]), 3),
        (points, Matern(3.0, 0.3) + Matern(0.1, 0.05), 4),
        (points * 1.1, Matern(1.0, 0.3), 5),
    ]:
        model = with_kernel(locations, kernel)
        mean = hvs(model, y, hierarchy, tolerance=1e-9, neighbours=59).mean
        close(mean, dense.kalman_smoother(model, y).mean, 1e-6)
        assert len(regressions) == so_far


def test_a_solve_tells_a_watcher_how_far_it_has_come():
    model, y, _ = on_grid(16, 3)
    shares = []
    with progress.watched(shares.append), progress.part(0.5, 0.9):
        posterior = hvs(model, y, Hierarchy.build(model.locations, 8), tolerance=1e-8)
    assert min(shares) > 0.5 and shares[-1] == pytest.approx(0.9)
    assert len(set(shares)) > posterior.iterations and np.diff(shares).max() < 0.08
    count = len(shares)
    hvs(model, y, tolerance=1e-2)
    assert len(shares) == count
