import numpy as np
import pytest
import torch
from cases import awkward, close, seeded, vague_level

from torchffbs import (
    Hierarchy,
    Matern,
    StateSpaceModel,
    advection_diffusion,
    dense,
    ffbs,
    forecast,
    grid_locations,
    hcf,
    hvf,
    hvs,
    log_likelihood,
)
from torchffbs.geometry import layout
from torchffbs.solvers import forms, operators

pytestmark = pytest.mark.usefixtures("both_backends")


N, STEPS = 23, 3
ARRAYS, _ = awkward(n=N, steps=STEPS)
STRUCTURE = torch.from_numpy(ARRAYS.evolutions[0]).to_sparse()


def inputs():
    """Axis 0 of the batch has its own kernels and gaps; axis 1 shares factors."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2, 2, STEPS, N)) + np.where(rng.uniform(size=(2, 1, STEPS, N)) < 0.4, np.nan, 0)
    y[0, :, 1] = np.nan
    values = {
        "variance": [[0.3], [0.8]],
        "lengthscale": [0.3, 0.5],
        "initial_variance": 1.2,
        "noise": ARRAYS.noise,
        "evolution": STRUCTURE.values().numpy(),
        "mean": rng.normal(size=(2, N)),
        "forcing": ARRAYS.forcing,
        "y": y,
        "locations": ARRAYS.locations,
    }
    return {name: torch.tensor(np.array(value)) for name, value in values.items()}


def model_of(v, dense_evolution=False):
    evolution = torch.sparse_coo_tensor(STRUCTURE.indices(), v["evolution"], (N, N), check_invariants=True)
    return StateSpaceModel(
        v["locations"],
        evolution=[evolution.to_dense() if dense_evolution else evolution, 0.7, evolution],
        initial_covariance=Matern(v["initial_variance"], v["lengthscale"], 1.5),
        innovation_covariance=Matern(v["variance"], v["lengthscale"]),
        noise_variance=v["noise"],
        initial_mean=v["mean"],
        forcing=v["forcing"],
    )


def results(values, hierarchy, dense_evolution=False):
    model, y = model_of(values, dense_evolution), values["y"]
    filtered, posterior = hvf(model, y, hierarchy, keep_factors=True), hvs(model, y, hierarchy)
    ahead = forecast(model, filtered.state, STEPS)
    outputs = (
        log_likelihood(model, y, hierarchy),
        filtered.mean,
        filtered.variance,
        filtered.forecast_factors[1].to_sparse().values(),
        posterior.mean,
        posterior.sample(2, generator=seeded()),
        ahead.sample(2, generator=seeded()),
    )
    # One random projection of each, so that no output's error hides among the others.
    weights = [torch.randn(output.shape, generator=seeded(), dtype=output.dtype) for output in outputs]
    return torch.stack([(output * weight).sum() for output, weight in zip(outputs, weights, strict=True)])


@pytest.mark.parametrize("name", inputs())
@pytest.mark.slow
def test_gradcheck(name, monkeypatch):
    monkeypatch.setitem(layout._PIECE_SIZE, "cpu", 200)
    values, hierarchy = inputs(), Hierarchy.build(ARRAYS.locations, 7)
    gaps = values[name].isnan()

    def function(x):
        return results(values | {name: x.masked_fill(gaps, torch.nan)}, hierarchy)

    point = values[name].nan_to_num().requires_grad_()
    assert torch.autograd.gradcheck(function, point, fast_mode=True, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", ["evolution", "lengthscale"])
@pytest.mark.parametrize("low_rank", [False, True])
@pytest.mark.slow
def test_gradcheck_with_a_dense_evolution(name, low_rank):
    values = inputs()
    hierarchy = (Hierarchy.low_rank if low_rank else Hierarchy.build)(ARRAYS.locations, 7)
    function = lambda x: results(values | {name: x}, hierarchy, dense_evolution=True)  # noqa: E731
    assert torch.autograd.gradcheck(function, values[name].requires_grad_(), fast_mode=True, atol=1e-6, rtol=1e-5)


def test_full_hierarchy_has_the_dense_gradients():
    values = {name: value.requires_grad_() for name, value in inputs().items()}
    ours = log_likelihood(model_of(values), values["y"], Hierarchy.full(ARRAYS.locations)).sum()
    exact = dense.kalman_filter(model_of(values), values["y"]).log_likelihood.sum()
    for got, expected in zip(*(torch.autograd.grad(total, [*values.values()]) for total in (ours, exact)), strict=True):
        close(got, expected)


@pytest.mark.parametrize("form", ["dense", "fft", "neighbours", "tiles", "low memory"])
@pytest.mark.slow
def test_the_exact_posterior_has_the_dense_gradients(form, monkeypatch):
    values = {name: value.requires_grad_() for name, value in inputs().items()}
    options = {"neighbours": {"neighbours": N - 1, "tiles": "all"}.get(form), "low_memory": form == "low memory"}
    wanted = [value for name, value in values.items() if form != "fft" or name != "locations"]
    if form in ("fft", "tiles"):
        monkeypatch.setattr(operators, "_FFT_FROM" if form == "fft" else "DENSE_LIMIT", 0)
        monkeypatch.setattr(forms, "_TILE", 100)
    if form == "fft":
        values["locations"] = grid_locations((5, 5), 0.2)[:N]
    model, weights = model_of(values), torch.randn(2, 2, STEPS, N, generator=seeded(), dtype=torch.float64)
    ours = hvs(model, values["y"], Hierarchy.build(values["locations"], 5), 1e-10, **options)
    totals = [(posterior.mean * weights).sum() for posterior in (ours, dense.kalman_smoother(model, values["y"]))]
    for got, expected in zip(*(torch.autograd.grad(total, wanted, retain_graph=True) for total in totals), strict=True):
        close(got, expected, 1e-7)


@pytest.mark.parametrize("form", ["dense", "fft", "neighbours"])
@pytest.mark.slow
def test_gradcheck_of_exact_draws(form, monkeypatch):
    monkeypatch.setattr(operators, "_FFT_FROM", 0 if form == "fft" else 10**6)
    values, locations = inputs(), grid_locations((5, 5), 0.3)[:N]
    hierarchy, gaps = Hierarchy.build(locations, 7), values["y"].isnan()
    del values["locations"]

    def function(*given):
        v = dict(zip(values, given, strict=True)) | {"locations": locations}
        options = {"tolerance": 1e-12, "neighbours": 6 if form == "neighbours" else None}
        return ffbs(model_of(v), v["y"].masked_fill(gaps, torch.nan), hierarchy, 2, seeded(), **options)

    point = tuple(value.nan_to_num().requires_grad_() for value in values.values())
    assert torch.autograd.gradcheck(function, point, fast_mode=True, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_vague_level_does_not_fool_the_exact_gradient(size):
    model, y = vague_level()
    weights = size * torch.rand(y.shape, generator=seeded(), dtype=y.dtype)
    means = hvs(model, y.requires_grad_(), Hierarchy.build(model.locations, 20), 1e-4), dense.kalman_smoother(model, y)
    got, expected = (torch.autograd.grad(posterior.mean, y, weights)[0] for posterior in means)
    assert (got - expected).norm() < 30 * 1e-4 * expected.norm()  # the stated accuracy


def test_gradcheck_of_hcf_of_a_matrix():
    hierarchy = Hierarchy.build(ARRAYS.locations, 7)
    root = torch.randn(N, 2 * N, dtype=torch.float64, generator=seeded()).requires_grad_()
    assert torch.autograd.gradcheck(lambda r: hcf(r @ r.T, hierarchy).to_dense(), root, fast_mode=True)


@pytest.mark.parametrize("scheme", ["stable", "centred"])
def test_gradcheck_of_advection_fields(scheme):
    mask = np.arange(20).reshape(4, 5) != 7
    velocity = torch.randn(2, 2, 4, 5, dtype=torch.float64, generator=seeded()).requires_grad_()
    diffusion = torch.rand(4, 5, dtype=torch.float64, generator=seeded()).mul(0.3).add(0.01).requires_grad_()

    def function(v, d):
        return advection_diffusion((4, 5), velocity=v, diffusion=d, mask=mask, scheme=scheme).to_dense()

    assert torch.autograd.gradcheck(function, (velocity, diffusion), fast_mode=True)


def test_no_data_and_float32_give_finite_gradients():
    values = {name: value.float().requires_grad_() for name, value in inputs().items()}
    for y in (values["y"], torch.full((STEPS, N), torch.nan)):
        posterior = hvs(model_of(values), y, Hierarchy.build(ARRAYS.locations, 7))
        total = posterior.log_likelihood.sum() + posterior.sample().sum()
        gradients = torch.autograd.grad(total, [*values.values()], materialize_grads=True)
        assert all(gradient.isfinite().all() for gradient in gradients)


def test_index_lists_made_in_inference_mode_serve_training():
    values, hierarchy = inputs(), Hierarchy.build(ARRAYS.locations, 7)
    with torch.inference_mode():
        results(values, hierarchy)
    values = {name: value.requires_grad_() for name, value in values.items()}
    sum(output.sum() for output in results(values, hierarchy)).backward()
    assert values["evolution"].grad.abs().sum() > 0


@pytest.mark.parametrize("name", ["lengthscale", "evolution", "y"])
def test_unsupported_gradients_raise(name):
    values = inputs()
    values[name].requires_grad_()
    with pytest.raises(ValueError, match="Gradients are not available"):
        ffbs(model_of(values), values["y"], low_memory=True)
    with torch.no_grad():
        assert ffbs(model_of(values), values["y"], low_memory=True).isfinite().all()


def test_a_draw_without_gradients_does_not_detach_the_next():
    def gradient(draw_first):
        values = inputs()
        first = Matern(values["variance"].requires_grad_(), 0.3)
        model = model_of(values).replace(innovation_covariance=[first, Matern(), first])
        posterior = hvs(model, values["y"])
        if draw_first:
            with torch.no_grad():
                posterior.sample()
        return torch.autograd.grad(posterior.sample(generator=seeded()).sum(), values["variance"])[0]

    close(gradient(True), gradient(False))


def test_second_derivatives_raise():
    values = inputs()
    noise = values["noise"].requires_grad_()
    with pytest.raises(RuntimeError, match="Second derivatives"):
        total = log_likelihood(model_of(values), values["y"]).sum()
        torch.autograd.grad(torch.autograd.grad(total, noise, create_graph=True)[0].sum(), noise)
