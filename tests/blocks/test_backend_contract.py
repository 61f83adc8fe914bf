"""What every back end must do, on seeded random trees: with PyTorch, and with each instruction set of this machine."""

import copy
import math

import numpy as np
import pytest
import torch
from cases import assert_literal, awkward, close, form_of, local_evolution, on_grid, seeded, turned
from oracles import literal_smoother

from torchffbs import (
    Coregional,
    Hierarchy,
    Matern,
    SquaredExponential,
    StateSpaceModel,
    ffbs,
    hcf,
    hvf,
    hvs,
    log_likelihood,
)
from torchffbs.blocks import triangles
from torchffbs.blocks.backends import arithmetic_on
from torchffbs.blocks.native import library, strands
from torchffbs.geometry.hierarchy import layout_of
from torchffbs.inference import preconditioner, problem
from torchffbs.inference.arguments import read_call
from torchffbs.models.kernels import Constant

EVOLUTIONS = [
    local_evolution,
    lambda x, rng: np.diag(rng.uniform(-1, 1, len(x))),
    lambda x, rng: rng.normal(0, 0.4, (len(x),) * 2) * (rng.uniform(size=(len(x),) * 2) < 2 / len(x)),
]


@pytest.fixture(params=["torch", *library.INSTRUCTIONS], autouse=True)
def each_backend(request, monkeypatch):
    name = request.param
    if name != "torch" and name not in library.available():
        pytest.skip(f"the library for {name} was not built, or this processor cannot run it")
    monkeypatch.setenv("TORCHFFBS_BACKEND", "torch" if name == "torch" else "native")
    monkeypatch.setenv("TORCHFFBS_INSTRUCTIONS", name)
    expected = "PortableArithmetic" if name == "torch" else "NativeArithmetic"
    assert type(arithmetic_on(layout_of(Hierarchy.full([0.0])))).__name__ == expected


def random_tree(locations, rng, monkeypatch):
    """Any numbers of knots and children. The compiled code also gets a random cut into strands, and random spans."""
    knots = rng.choice([0, 1, 2, 3, 7, 17], rng.integers(1, 6), p=[0.15, 0.25, 0.2, 0.2, 0.15, 0.05])
    hierarchy = Hierarchy.from_levels(locations, knots.tolist(), int(rng.choice([2, 2, 3, 5])))
    levels = layout_of(hierarchy).levels
    depth = int(rng.integers(len(levels)))
    cut = depth, int(rng.integers(1, levels[depth].siblings + 1))
    monkeypatch.setattr(strands, "choose_cut", lambda *_: cut)
    monkeypatch.setattr(problem, "_NUMBERS_PER_SPAN", int(2 ** rng.uniform(4, 16)))
    return hierarchy


@pytest.mark.parametrize("seed", range(12))
def test_values_equal_the_literal_algorithms(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    arrays, model = awkward(int(rng.integers(2, 160)), 3, int(rng.integers(1, 4)), seed, evolution=EVOLUTIONS[seed % 3])
    hierarchy = random_tree(arrays.locations, rng, monkeypatch)
    expected = assert_literal(arrays, model, hierarchy)
    kept = hvf(model, arrays.y, hierarchy, keep_factors=True)
    for key in ("forecast_factors", "filter_factors"):
        close(torch.stack([factor.to_dense() for factor in getattr(kept, key)]), expected[key])


def literal_factor(pattern, covariance):
    """Algorithm 4, a column at a time, in operations that autograd follows."""
    columns = []
    for j in range(len(pattern)):
        known = torch.stack(columns, -1) if j else covariance[..., :0]
        rest = covariance[..., j] - (known @ known[..., j, :, None])[..., 0]
        columns.append(rest / rest[..., j, None].sqrt() * pattern[:, j])
    return torch.stack(columns, -1)


def literal_results(model, y, hierarchy):
    """Algorithms 5 and 6 with dense matrices: smoothed means, filtered variances, likelihood and the last factors."""
    order, pattern = hierarchy.order, hierarchy.pattern().to_dense()
    kernels = (model.initial_covariance, model.innovation_covariance)
    initial, q = (kernel.matrix(model.locations[order]) for kernel in kernels)
    e, noise = model.evolution.to_dense()[..., order, :][..., order], model.noise_variance[order]
    mean, factor, total, steps = model.initial_mean[order, None], literal_factor(pattern, initial), 0, []
    covariance = factor @ factor.mT
    for data, forcing in zip(y[..., order, None].unbind(-3), model.forcing[:, order, None], strict=True):
        ahead, factor = e @ mean + forcing, literal_factor(pattern, e @ covariance @ e.mT + q)
        prior, seen = factor @ factor.mT, ~data.isnan().reshape(-1, len(order))[0]
        of_data = prior[..., seen, :][..., seen] + noise[seen].diag()
        error = data[..., seen, :] - ahead[..., seen, :]
        total = total - ((error.mT @ of_data.inverse() @ error)[..., 0, 0] + (2 * math.pi * of_data).logdet()) / 2
        gain = prior[..., seen] @ of_data.inverse()
        mean, covariance = ahead + gain @ error, prior - gain @ prior[..., seen, :]
        steps.append((mean, covariance, ahead, prior))
    smoothed = [mean]
    for (mean, earlier, *_), (*_, ahead, prior) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        smoothed.insert(0, mean + earlier @ e.mT @ torch.linalg.solve(prior, smoothed[0] - ahead))
    back, variances = order.argsort(), torch.stack([step[1].diagonal(0, -2, -1) for step in steps], -2)
    means = torch.stack(smoothed, -3)[..., back, 0]
    return means, variances[..., back].expand_as(means), total, factor, torch.linalg.cholesky(covariance)


def random_case(seed, monkeypatch, n=45):
    """A function from a dtype to a model and data, the leaves that they are made of, and a hierarchy."""
    rng = np.random.default_rng(seed)
    locations = rng.uniform(size=(int(rng.integers(3, n)), 2))
    n, trees, series = len(locations), [(), (3,), (19,)][seed % 3], [(), (2 + seed % 3, 1), (11, 1)][seed // 3 % 3]
    matrix = torch.from_numpy(EVOLUTIONS[seed // 2 % 3](locations, rng)).to_sparse()
    shapes = [matrix.values().shape, trees, (2,), (), (n,), (n,), (4, n), (*series, 4, n)]
    leaves = [torch.from_numpy(np.array(rng.uniform(0.5, 1, shape))).requires_grad_() for shape in shapes]
    values, variance, lengthscale, scale, noise, mean, forcing, y = leaves
    e = torch.sparse_coo_tensor(matrix.indices(), matrix.values() * values, matrix.shape, check_invariants=True)
    model = StateSpaceModel(
        torch.from_numpy(locations),
        evolution=e,
        initial_covariance=Matern(scale, 0.2 * lengthscale, 1.5) + Matern(0.5, 0.3 * scale),
        innovation_covariance=variance * Matern(0.3, 0.2 * lengthscale, (0.5, 2.5)[seed % 2])
        + SquaredExponential(0.2 * scale, 0.03 * scale),
        noise_variance=0.2 * noise,
        initial_mean=mean,
        forcing=forcing,
    )
    gaps = torch.from_numpy(rng.uniform(size=(4, n)) < 0.5)
    return model, y.masked_fill(gaps, torch.nan), leaves, random_tree(locations, rng, monkeypatch)


def gradients(results, leaves):
    weights = [torch.randn(result.shape, generator=seeded(), dtype=torch.float64) for result in results]
    total = sum((weight * result).sum() for weight, result in zip(weights, results, strict=True))
    return torch.autograd.grad(total, leaves, retain_graph=True)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 3e-3)])
@pytest.mark.slow
def test_batches_and_gradients_equal_those_of_dense_matrices(seed, dtype, tolerance, monkeypatch):
    model, y, leaves, hierarchy = random_case(seed, monkeypatch)
    expected = literal_results(model, y, hierarchy)
    filtered = hvf(model, y.to(dtype), hierarchy, keep_factors=True)
    last = (filtered.forecast_factors[-1], filtered.filter_factors[-1])
    results = [hvs(model, y.to(dtype), hierarchy).mean, filtered.variance, filtered.log_likelihood]
    results += [factor.to_dense().reshape(expected[-1].shape) for factor in last]
    for found, right in zip(
        [*results, *gradients(results, leaves)], [*expected, *gradients(expected, leaves)], strict=True
    ):
        scale = max(1.0, float(right.detach().abs().max()))
        close(found / scale, right / scale, tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_gradients_of_draws_equal_finite_differences(seed, monkeypatch):
    model, y, _, hierarchy = random_case(seed, monkeypatch, n=30)

    def draws(change):
        changed = model.replace(innovation_covariance=Matern(0.3, 0.2 + change), initial_covariance=Matern(1 + change))
        return ffbs(changed, y, hierarchy, (1, 3, 20)[seed], seeded()).square().sum()

    change = torch.zeros((), dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(draws(change), change)[0], (draws(1e-6) - draws(-1e-6)) / 2e-6, 1e-6)


def test_covariances_are_right_from_near_to_far():
    locations = torch.cat([torch.zeros(1), torch.logspace(-2, 3.5, 40)]).double()
    for kernel in (Matern(2.0, 1.0), Matern(2.0, 0.01, 1.5), Matern(2.0, 0.01, 2.5), SquaredExponential(2.0, 0.001)):
        factor = hcf(kernel, Hierarchy.full(locations)).to_dense()
        right = kernel.matrix(locations)[:, 0]
        torch.testing.assert_close(factor[:, 0] * factor[0, 0], right, rtol=1e-12, atol=1e-290)


def test_a_failure_names_its_step():
    model, y, _ = on_grid(12, 3)
    growing = model.replace(evolution=[0.5, 1e200, 0.5])
    with pytest.raises(ValueError, match="step 2"):
        log_likelihood(growing, torch.full_like(y, torch.nan), Hierarchy.build(model.locations, 9))


@pytest.mark.slow
def test_results_do_not_depend_on_the_threads(request):
    if request.node.callspec.params["each_backend"] == "torch":
        pytest.skip("PyTorch makes no such promise")
    model, y, _ = on_grid(40, 3)
    hierarchy, before, found = Hierarchy.build(model.locations, 30), torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            lengthscale = torch.tensor(0.15, dtype=torch.float64, requires_grad=True)
            posterior = hvs(model.replace(innovation_covariance=Matern(0.1, lengthscale)), y, hierarchy)
            draws = posterior.sample(3, generator=seeded())
            found.append([draws, posterior.mean, *gradients([posterior.log_likelihood, draws], [lengthscale])])
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(a, b) for other in found[1:] for a, b in zip(found[0], other, strict=True))


def problem_of(model, y, hierarchy):
    call = read_call(model, y, hierarchy)
    return problem.Problem(call.terms, call.y, call.hierarchy, call.result_like)


@pytest.mark.parametrize(("seed", "columns"), list(enumerate([1, 2, 4, 5, 8, 20, 37])))
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-2)])
def test_the_sweeps_on_values_alone_equal_the_literal_smoother(seed, columns, dtype, tolerance, monkeypatch):
    rng = np.random.default_rng(seed)
    arrays, model = awkward(int(rng.integers(20, 90)), 4, 2, seed, evolution=EVOLUTIONS[seed % 3])
    hierarchy = random_tree(arrays.locations, rng, monkeypatch)
    pattern = (hierarchy.order.numpy(), hierarchy.pattern().to_dense().numpy() > 0)
    # The sweeps have a prior mean of zero, so they give the change that a change of the data makes.
    change = rng.normal(size=arrays.y.shape)
    before = literal_smoother(arrays, *pattern)["smoother_mean"]
    changed = copy.copy(arrays)
    changed.y = arrays.y + change
    residuals = change - (literal_smoother(changed, *pattern)["smoother_mean"] - before)

    exact = problem_of(model, arrays.y, hierarchy)
    trees = preconditioner.CrossedTrees(exact)
    trees._factor(exact.like.to(dtype))
    places = trees.observed.places(exact)
    scales = torch.linspace(1, -2, columns).double()

    def on_values(field):
        return exact.columns(torch.from_numpy(field)).flatten(0, 1)[places] * scales

    found = preconditioner._weighted_residuals(on_values(change), trees.smoothers[0], trees._values_of_rows[0])
    assert found.dtype == dtype
    close(found.double(), on_values(residuals) * exact.all_precisions().flatten(0, 1)[places], tolerance)


@pytest.mark.parametrize("shape", [(8, 9), (23, 13), (11, 41), (18, 8), (9, 130)])
def test_convolutions_equal_dense_products(shape, always_fft):
    """These tori have odd and even sides, and every radix."""
    rng = np.random.default_rng(0)
    cells = np.argwhere(np.ones(shape))[rng.permutation(math.prod(shape))[:-5]] * [0.5, 2.0]
    kernel = Matern(2.0, 6.0, 1.5, metric=turned(ratio=2.0))
    x = torch.from_numpy(rng.normal(size=(2, len(cells), 3)) * [1e-9, 1, 1e9])  # no column may spill into another
    found = form_of(kernel, cells).apply(x)
    close(found / x.std(1, keepdim=True), kernel.matrix(cells) @ (x / x.std(1, keepdim=True)))


@pytest.mark.parametrize(("sets", "columns"), [(1, 1), (3, 3), (2, 8), (2, 20)])
def test_a_prior_on_all_earlier_neighbours_multiplies_as_its_covariance_does(sets, columns):
    points = torch.rand(30, 2, generator=seeded(), dtype=torch.float64)
    x = torch.randn(sets, 30, columns, generator=seeded(), dtype=torch.float64)
    kernel = Matern(2.0, 0.3)
    close(form_of(kernel, points, neighbours=29).apply(x), kernel.matrix(points) @ x)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 2), (9, 13), (17, 36), (2, 101)])
def test_many_small_systems_equal_numpy(count, size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(count, size, size))
    matrices, added, sides = (
        roots @ roots.swapaxes(1, 2),
        rng.uniform(0.5, 2, (count, size)),
        rng.normal(size=(count, size)),
    )
    added[0] -= 1e6 * (count > 1)  # that one has no factor, and must not spoil the others
    solved = triangles.solve_triangles(*map(torch.from_numpy, (matrices[:, *np.tril_indices(size)], added, sides)))
    good = slice(count > 1, None)
    whole = (matrices + added[:, None] * np.eye(size))[good]
    close(triangles.to_matrices(solved.inverses)[good], np.linalg.inv(whole))
    close(solved.solutions[good], np.linalg.solve(whole, sides[good, :, None])[..., 0])
    close(solved.pivots[good], np.linalg.cholesky(whole).diagonal(0, 1, 2).copy())
    assert bool(solved.pivots[0].isnan().any()) == (count > 1)


@pytest.mark.parametrize("observed", ["each field", "their sum", "sums of two places"])
def test_sums_of_fields_on_the_pattern_equal_the_whole_matrix(observed, monkeypatch):
    rng = np.random.default_rng(1)
    n = 40
    locations = rng.uniform(size=(n, 2)) + 1e5
    lengthscale = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    covariance = Coregional([[1, 0.5], [0.5, 2]], Matern(1.0, lengthscale, 1.5, metric=turned(ratio=2.0)))
    covariance += Coregional([[0, 0], [0, 1]], Matern(0.3, 0.2) + 0.1 * Constant())
    other_field = np.roll(np.eye(n), observed == "sums of two places", axis=0)
    observation = None if observed == "each field" else np.hstack([np.eye(n), -2 * other_field])
    covariances = {"initial_covariance": covariance, "innovation_covariance": covariance}
    model = StateSpaceModel(
        locations, fields=2, evolution=0.5, noise_variance=0.1, observation=observation, **covariances
    )
    y = torch.zeros(1, 2 * n if observation is None else n).double()
    lifted = problem_of(model, y, random_tree(locations, rng, monkeypatch))
    innovation = lifted.terms.innovation[0]
    assert (innovation.radial_terms() is None) == (observed == "sums of two places")

    layout = lifted.layout
    rows = layout.members[:, None]
    columns = layout.members[layout.leaf_paths[layout.leaf_of_row]]
    is_entry = (rows >= 0) & (columns >= 0) & (np.arange(layout.width) <= layout.column_of_row[:, None])
    right = innovation.to_dense()[rows, columns][is_entry]
    found = lifted.innovation(0)[is_entry]
    close(found.detach(), right.detach())
    close(*(gradients([entries], [lengthscale])[0] for entries in (found, right)), 1e-7)
