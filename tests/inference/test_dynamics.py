"""Non-linear evolution: against the linear model, a dense extended filter and a dense optimiser."""

import numpy as np
import pytest
import torch
from cases import close, seeded
from test_wider_models import POINTS, Case

from torchffbs import (
    Dynamics,
    Hierarchy,
    InputError,
    Matern,
    StateSpaceModel,
    dense,
    ffbs,
    forecast,
    gibbs,
    hvf,
    hvs,
    laplace,
    log_likelihood,
    simulate,
)
from torchffbs.likelihoods import Poisson
from torchffbs.models.dynamics import Linearisation

N, STEPS = 10, 5
LINE = torch.arange(N).double()
FULL, NARROW = Hierarchy.full(LINE), Hierarchy.build(LINE, 4)
INITIAL, INNOVATION = Matern(0.5, 2.0), Matern(0.1, 2.0)


def swirl(strength=0.5):
    return lambda x: 0.7 * x + strength * x.roll(1, -1).sin() * x.roll(-2, -1)


def model_of(step, noise=0.1, sparsity=None):
    covariances = {"initial_covariance": INITIAL, "innovation_covariance": INNOVATION}
    return StateSpaceModel(
        LINE, evolution=Dynamics(step, sparsity), noise_variance=noise, initial_mean=0.8, forcing=0.1, **covariances
    )


def data():
    y = simulate(model_of(swirl()), STEPS, generator=seeded()).y
    return y.masked_fill(torch.rand(y.shape, generator=seeded(1)) < 0.4, torch.nan)


@pytest.mark.slow
def test_a_linear_function_gives_the_linear_models_results():
    case, hierarchy = Case(), Hierarchy.build(POINTS, 4)
    matrix = case.model.evolution.to_dense()
    known = case.model.replace(coefficients=[1.0, 2e-3, 50.0], covariates=case.v["covariates"])

    def results(change):
        free, model = case.model.replace(**change), known.replace(**change)
        filtered, posterior = hvf(model, case.y, hierarchy), hvs(free, case.y, hierarchy)
        ahead = forecast(model, filtered.state, 3)
        return (
            *(filtered.mean, filtered.variance, log_likelihood(model, case.y, hierarchy)),
            *(
                posterior.mean,
                posterior.coefficients,
                posterior.log_likelihood,
                hvs(free, case.y, hierarchy, 1e-10).mean,
            ),
            *(ffbs(model, case.y, hierarchy, 2, seeded()), simulate(model, 3, generator=seeded()).y),
            *(ahead.mean, ahead.variance, ahead.sample(2, generator=seeded())),
        )

    for got, expected in zip(results({"evolution": Dynamics(lambda x: x @ matrix.T)}), results({}), strict=True):
        close(got, expected, 1e-6)


@pytest.mark.usefixtures("both_backends")
def test_the_filter_is_the_dense_extended_one():
    y, step = data(), swirl()
    filtered, total = hvf(model_of(step), y, FULL), 0
    mean, covariance = torch.full((N,), 0.8, dtype=y.dtype), INITIAL.matrix(LINE)
    for t, seen in enumerate(~y.isnan()):
        jacobian = torch.autograd.functional.jacobian(step, mean)
        mean, covariance = step(mean) + 0.1, jacobian @ covariance @ jacobian.T + INNOVATION.matrix(LINE)
        of_data = covariance[seen][:, seen] + 0.1 * torch.eye(int(seen.sum()), dtype=y.dtype)
        total += torch.distributions.MultivariateNormal(mean[seen], of_data).log_prob(y[t, seen])
        gain = covariance[:, seen] @ of_data.inverse()
        mean, covariance = mean + gain @ (y[t] - mean)[seen], covariance - gain @ covariance[seen]
        close(filtered.mean[t], mean)
        close(filtered.variance[t], covariance.diag())
    close(filtered.log_likelihood, total)
    close(hvf(model_of(step), y[2:], state=hvf(model_of(step), y[:2], FULL).state).mean, filtered.mean[2:])


def dense_mode(step, misfit):
    """The path from x_1 on that a general optimiser finds, and the Gauss-Newton precision of its prior."""
    roots = [torch.linalg.cholesky(kernel.matrix(LINE)).inverse() for kernel in (INITIAL, INNOVATION)]

    def white(x):
        return torch.cat([roots[0] @ (x[0] - 0.8), ((x[1:] - step(x[:-1]) - 0.1) @ roots[1].T).flatten()])

    x = torch.full((STEPS + 1, N), 0.8, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([x], max_iter=2000, tolerance_change=1e-16, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = white(x).square().sum() / 2 + misfit(x[1:])
        value.backward()
        return value

    optimiser.step(loss)
    jacobian = torch.autograd.functional.jacobian(white, x.detach()).flatten(1)
    return x.detach()[1:], jacobian.T @ jacobian


@pytest.mark.parametrize(("hierarchy", "tolerance"), [(FULL, None), (NARROW, 1e-8)])
@pytest.mark.slow
def test_the_smoother_finds_the_mode_and_draws_about_it(hierarchy, tolerance):
    y = data()
    mode, precision = dense_mode(swirl(), lambda x: (x - y)[~y.isnan()].square().sum() / 0.2)
    posterior = hvs(model_of(swirl()), y, hierarchy, tolerance)
    close(posterior.mean, mode, 2e-5)
    variance = (precision + torch.cat([torch.zeros(N), ~y.isnan().flatten() / 0.1]).diag()).inverse().diag()[N:]
    close(posterior.estimate_variance(4000, seeded()).flatten() / variance, np.ones(N * STEPS), 0.045)


def test_laplace_finds_the_mode_under_dynamics():
    counts = Poisson(4.0).sample(simulate(model_of(swirl(), None), STEPS, generator=seeded()).y, seeded())
    mode, _ = dense_mode(swirl(), lambda x: (4 * x.exp() - counts * x).sum())
    close(laplace(model_of(swirl(), None), counts, Poisson(4.0), FULL).mean, mode, 2e-5)


@pytest.mark.parametrize("hierarchy", [FULL, NARROW])
@pytest.mark.slow
def test_gradients_reach_the_functions_parameters(hierarchy):
    y = data()

    def results(point):
        model = model_of(swirl(point[0]), point[1])
        posterior = hvs(model, y, hierarchy)
        counts = laplace(model, y.abs().round(), Poisson(), hierarchy).log_likelihood
        draws = posterior.sample(generator=seeded()).sum(), simulate(model, 3, generator=seeded()).x.sum()
        return torch.stack(
            [log_likelihood(model, y, hierarchy), posterior.mean.sum(), posterior.log_likelihood, counts, *draws]
        )

    point = torch.tensor([0.4, 0.1], dtype=torch.float64)
    slopes = torch.stack([results(point + step) - results(point - step) for step in 1e-4 * torch.eye(2).double()], 1)
    close(torch.autograd.functional.jacobian(results, point), slopes / 2e-4, 2e-3)


def test_a_batch_of_parameters_equals_its_entries():
    y, strengths = data(), torch.tensor([[0.2], [0.5]]).double()
    with torch.inference_mode():
        together = hvs(model_of(swirl(strengths.clone())), torch.stack([y, y.roll(1, 0)])[:, None], NARROW).mean
    for i, j in np.ndindex(2, 2):
        close(together[i, j], hvs(model_of(swirl(strengths[j])), y.roll(i, 0), NARROW).mean, 1e-4)


def test_a_float32_network_learns():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(N, 8), torch.nn.ReLU(), torch.nn.Linear(8, N))
    model, y, totals = model_of(network), data(), []
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(8):
        optimiser.zero_grad()
        totals.append(log_likelihood(model, y, FULL))
        (-totals[-1]).backward()
        optimiser.step()
    assert totals[-1] > totals[0] + 10


@pytest.mark.parametrize("n", [30, 3000])
def test_the_pattern_of_any_local_function_is_found_from_few_products(n):
    shuffle, rows = torch.randperm(n, generator=seeded()), []

    def step(x):
        rows.append(x[..., 0].numel())
        return x * x[..., shuffle] + x.roll(5, -1).relu()

    x = torch.randn(3, n, generator=seeded(), dtype=torch.float64)
    matrix = Linearisation(Dynamics(step), x[0]).about(torch.cat([0 * x, x]))[0][-1]
    assert matrix.values.numel() < 3.1 * n and sum(rows) < 8000
    v = torch.randn(n, generator=seeded(1), dtype=torch.float64)
    close(matrix.times(v[:, None], n)[:, 0], torch.autograd.functional.jvp(step, x[-1], v)[1])


def test_a_given_pattern_is_used_and_checked():
    each, y = np.eye(N, dtype=bool), data()
    right = each | np.roll(each, -1, 1) | np.roll(each, 2, 1)
    close(hvf(model_of(swirl(), sparsity=right), y).mean, hvf(model_of(swirl()), y).mean)
    right[4, 6] = False
    with pytest.raises(InputError, match=r"lacks 1 entries .* \(4, 6\)"):
        hvf(model_of(swirl(), sparsity=right), y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: model_of(lambda x: x[..., 1:]), "must keep the shape"),
        (lambda y: model_of(torch.nn.Conv1d(1, 1, 3)), "must take any"),
        (lambda y: model_of(swirl()).replace(evolution=swirl()), r"Dynamics\(step\)"),
        (lambda y: hvf(model_of(lambda x: x.detach()), y), "no derivative"),
        (lambda y: hvf(model_of(lambda x: x * torch.rand_like(x)), y), "different derivatives"),
        (lambda y: hvf(model_of(lambda x: (x - 5).log()), y), "not finite"),
        (lambda y: simulate(model_of(lambda x: (9 * x).exp()), 9), "NaN or inf"),
        (lambda y: dense.kalman_smoother(model_of(swirl()), y), "takes no Dynamics"),
        (lambda y: gibbs(model_of(swirl()), y, num_sweeps=1), "takes no Dynamics"),
    ],
)
def test_what_cannot_work_says_why(call, message):
    with pytest.raises(InputError, match=message):
        call(data())
