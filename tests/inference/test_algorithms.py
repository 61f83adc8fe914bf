"""The blocked kernels against the literal algorithms, and the exact cases against the joint Gaussian."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import assert_literal, awkward, close, seeded
from oracles import assert_gaussian, joint_posterior, joint_prior, literal_hcf, matern

from torchffbs import (
    Hierarchy,
    Kernel,
    Matern,
    SquaredExponential,
    dense,
    ffbs,
    grid_locations,
    hcf,
    hvf,
    hvs,
    simulate,
)
from torchffbs.blocks.portable import pair_lists as plan
from torchffbs.geometry import layout

pytestmark = pytest.mark.usefixtures("both_backends")
HIERARCHIES = {
    "cuts": lambda x: Hierarchy.build(x, 14),
    "maxmin": lambda x: Hierarchy.build(x, 14, knots="maxmin"),
    "narrow": lambda x: Hierarchy.build(x, 4),
    "low rank": lambda x: Hierarchy.low_rank(x, 9),
    "three children": lambda x: Hierarchy.from_levels(x, [4, 0, 3, 2], branching=3),
    "full": Hierarchy.full,
}
EVOLUTIONS = {
    "zero": lambda x, rng: np.zeros((len(x), len(x))),
    "diagonal": lambda x, rng: np.diag(rng.uniform(-1, 1, len(x))),
    "permutation": lambda x, rng: rng.permutation(np.eye(len(x))),
    "far, with empty rows": lambda x, rng: rng.normal(0, 0.4, (len(x),) * 2) * (rng.uniform(size=(len(x),) * 2) < 0.02),
    "dense": lambda x, rng: rng.normal(0, len(x) ** -0.5, (len(x),) * 2),
}


@pytest.mark.parametrize("name", HIERARCHIES)
def test_equals_the_literal_algorithms(name):
    arrays, model = awkward(n=131)
    hierarchy = HIERARCHIES[name](arrays.locations)
    expected = assert_literal(arrays, model, hierarchy)
    kept = hvf(model, arrays.y, hierarchy, keep_factors=True)
    for key in ("forecast_factors", "filter_factors"):
        close(torch.stack([factor.to_dense() for factor in getattr(kept, key)]), expected[key])


@pytest.mark.parametrize("name", ["cuts", "low rank", "three children"])
def test_small_pieces_and_chunks_change_nothing(name, monkeypatch):
    monkeypatch.setitem(layout._PIECE_SIZE, "cpu", 700)
    monkeypatch.setattr(plan, "_PAIRS_PER_CHUNK", 50)
    arrays, model = awkward(n=200)
    assert_literal(arrays, model, HIERARCHIES[name](arrays.locations))


@pytest.mark.parametrize("name", EVOLUTIONS)
@pytest.mark.parametrize("form", ["coo", "csr", "scipy", "dense", "coo on the dense path"])
def test_any_evolution_in_any_form(name, form, monkeypatch):
    arrays, model = awkward(n=83, steps=3, evolution=EVOLUTIONS[name])
    if form == "coo on the dense path":
        monkeypatch.setattr(plan, "_FEW_PAIRS", 0)
        monkeypatch.setattr(plan, "_DENSE_PAIRS", 0)
    elif form != "coo":
        convert = {"csr": lambda e: torch.from_numpy(e).to_sparse_csr(), "scipy": scipy.sparse.csc_matrix}
        model = model.replace(evolution=[convert.get(form, np.array)(e) for e in arrays.evolutions])
    assert_literal(arrays, model, Hierarchy.build(arrays.locations, 12))


@pytest.mark.parametrize(("n", "steps"), [(1, 1), (1, 3), (2, 2), (3, 3), (7, 7), (13, 1), (97, 2)])
@pytest.mark.parametrize("width", [2, 50])
def test_tiny_and_prime_sizes(n, steps, width):
    arrays, model = awkward(n=n, steps=steps)
    assert_literal(arrays, model, Hierarchy.build(arrays.locations, width))


@pytest.mark.parametrize("width", [1, 2, 5])
@pytest.mark.slow
def test_tiny_widths_on_a_grid(width):
    arrays, model = awkward(steps=2, locations=grid_locations((30, 30), 1 / 29).numpy())
    hierarchy = Hierarchy.build(arrays.locations, width)
    assert hierarchy.width == width
    assert_literal(arrays, model, hierarchy)


@pytest.mark.parametrize("name", ["one dimension", "three dimensions", "a line", "clusters", "a close pair"])
def test_awkward_locations(name):
    rng = np.random.default_rng(1)
    points = rng.uniform(size=(70, 3))
    locations = {
        "one dimension": points[:, :1],
        "three dimensions": points,
        "a line": points[:, :1] * [1, 2],
        "clusters": points[:5, :2].repeat(14, 0) + rng.normal(0, 1e-3, (70, 2)),
        "a close pair": np.vstack([points, points[:1] + 1e-9]),
    }[name]
    arrays, model = awkward(locations=locations)
    # The literal algorithm inverts the factor, which a close pair makes nearly singular.
    assert_literal(arrays, model, Hierarchy.build(locations, 12), 1e-5 if name == "a close pair" else 1e-9)


@pytest.mark.parametrize("empty", [[], [0], [2], [3], [0, 1, 2, 3]])
@pytest.mark.parametrize("method", ["full", "dense"])
def test_exact_methods_equal_the_joint_gaussian(empty, method):
    arrays, model = awkward(n=11)
    arrays.y[empty] = np.nan
    arguments = (model, arrays.y) if method == "dense" else (model, arrays.y, Hierarchy.full(arrays.locations))
    filtered = (dense.kalman_filter if method == "dense" else hvf)(*arguments)
    posterior = (dense.kalman_smoother if method == "dense" else hvs)(*arguments)
    for t in range(4):
        mean, covariance, log_likelihood = joint_posterior(arrays, upto=t + 1)
        close(filtered.mean[t], mean.reshape(4, -1)[t])
        close(filtered.variance[t], covariance.diagonal().reshape(4, -1)[t])
    close(posterior.mean.flatten(), mean)
    close(filtered.log_likelihood, log_likelihood)
    close(posterior.log_likelihood, log_likelihood)


@pytest.mark.parametrize("method", ["full", "dense"])
def test_draws_have_the_joint_law(method):
    arrays, model = awkward(n=7)
    if method == "dense":
        draws = dense.ffbs(model, arrays.y, 40_000, seeded())
    else:
        draws = ffbs(model, arrays.y, Hierarchy.full(arrays.locations), 40_000, seeded())
    assert_gaussian(draws, *joint_posterior(arrays)[:2])


def test_approximate_draws_have_the_law_of_algorithm_7():
    arrays, model = awkward(n=12, steps=3)
    hierarchy = Hierarchy.build(arrays.locations, 4)
    order, pattern = hierarchy.order.numpy(), hierarchy.pattern().to_dense().numpy() > 0

    def approximate(covariance):
        factor = literal_hcf(pattern, covariance[np.ix_(order, order)])[np.argsort(order)]
        return factor @ factor.T

    simulated = dataclasses.replace(
        arrays, initial=approximate(arrays.initial), innovations=[approximate(q) for q in arrays.innovations]
    )
    impulses = np.where(np.isnan(arrays.y), np.nan, np.eye(36).reshape(36, 3, 12))
    gain = hvs(model.replace(initial_mean=0.0, forcing=0.0), impulses, hierarchy).mean.flatten(1).numpy().T
    rest = np.eye(36) - gain
    covariance = rest @ joint_prior(simulated)[1] @ rest.T + gain * arrays.noise.ravel() @ gain.T
    posterior = hvs(model, arrays.y, hierarchy)
    assert_gaussian(posterior.sample(40_000, generator=seeded()), posterior.mean.flatten().numpy(), covariance)


@pytest.mark.parametrize("through_factors", [False, True])
def test_simulation_has_the_joint_law(through_factors):
    arrays, model = awkward(n=5)
    many = model.replace(initial_mean=np.tile(arrays.mean, (30_000, 1)))
    x, y = simulate(
        many, 4, hierarchy=Hierarchy.full(arrays.locations) if through_factors else None, generator=seeded()
    )
    mean, covariance = joint_prior(arrays)
    assert_gaussian(x, mean, covariance)
    assert_gaussian(y, mean, covariance + np.diag(arrays.noise.ravel()))


class Linear(Kernel):
    def evaluate(self, a, b):
        return (a * b).sum(-1)


@pytest.mark.parametrize("name", ["0.5", "1.5", "2.5", "squared", "own", "dense", "sparse", "scipy"])
def test_hcf_of_every_kind_of_covariance(name):
    x = np.random.default_rng(0).uniform(size=(80, 2))
    scales, rough = np.array([0.1, 0.2]), matern(x, 1.0, 0.2)
    tapered = rough * np.maximum(1 - np.linalg.norm(x[:, None] - x, axis=-1) / 0.3, 0) ** 2
    covariance, matrix = {
        "0.5": (Matern(2.0, scales, 0.5), matern(x, 2.0, scales, 0.5)),
        "1.5": (Matern(2.0, scales, 1.5), matern(x, 2.0, scales, 1.5)),
        "2.5": (Matern(2.0, scales, 2.5), matern(x, 2.0, scales, 2.5)),
        "squared": (SquaredExponential(2.0, 0.05), 2 * np.exp(-((x[:, None] - x) ** 2).sum(-1) / 0.005)),
        "own": (np.float64(3) * Linear() + Matern(1.0, 0.2), 3 * x @ x.T + rough),
        "dense": (rough, rough),
        "sparse": (torch.from_numpy(tapered).to_sparse(), tapered),
        "scipy": (scipy.sparse.csr_array(tapered), tapered),
    }[name]
    hierarchy = Hierarchy.build(x, 15)
    order, factor = hierarchy.order.numpy(), hcf(covariance, hierarchy)
    close(factor.to_dense(), literal_hcf(hierarchy.pattern().to_dense().numpy(), matrix[np.ix_(order, order)]))
    close(factor.variance, matrix.diagonal())
    assert torch.equal(factor.to_sparse().indices(), hierarchy.pattern().indices())


@pytest.mark.parametrize("steps", [1, 2, 9, 11])
def test_low_memory_gives_the_same_results(steps):
    arrays, model = awkward(steps=steps)
    hierarchy = Hierarchy.build(arrays.locations, 10)
    kept, recomputed = (hvs(model, arrays.y, hierarchy, low_memory=flag) for flag in (False, True))
    close(recomputed.mean, kept.mean, 1e-12)
    close(recomputed.sample(3, generator=seeded()), kept.sample(3, generator=seeded()), 1e-12)
    history = recomputed._factors
    assert len(history._starts) + sum(map(len, history._held.values())) <= 2 * np.ceil(steps**0.5) + 1
