"""Data that are not Gaussian: against KFAS, SciPy's densities and a dense Newton solution."""

from pathlib import Path

import numpy as np
import pytest
import torch
from cases import close, on_grid, seeded
from scipy import stats
from test_wider_models import POINTS, Case

from torchffbs import (
    Hierarchy,
    InputError,
    Matern,
    NumericalWarning,
    Positive,
    StateSpaceModel,
    dense,
    fit,
    grid_locations,
    hvs,
    laplace,
    simulate,
)
from torchffbs.likelihoods import Binomial, Censored, Gamma, Likelihood, NegativeBinomial, Poisson, StudentT

REFERENCE = Path(__file__).parents[3] / "shared" / "reference" / "laplace.npz"
GRID = grid_locations((5, 4))


def field(variance=0.5, mean=0.5, locations=GRID):
    kernel = Matern(variance, 2.0)
    covariances = {"initial_covariance": kernel, "innovation_covariance": 0.4 * kernel}
    return StateSpaceModel(locations, evolution=0.8, initial_mean=mean, forcing=0.2 * mean, **covariances)


def data(likelihood, model=None, steps=3):
    generator = seeded()
    y = likelihood.sample(simulate(model or field(), steps, generator=generator).y, generator)
    return y.masked_fill(torch.rand(y.shape, generator=generator) < 0.3, torch.nan)


class Cauchy(Likelihood):
    def __init__(self, scale):
        self.scale = scale

    def log_prob(self, y, x):
        return torch.distributions.Cauchy(x, self.scale).log_prob(y)

    def sample(self, x, generator=None):
        return x + self.scale * torch.empty_like(x).cauchy_(generator=generator)


FAMILIES = {
    "poisson": (Poisson, lambda x, u: stats.poisson(u * np.exp(x))),
    "binomial": (lambda _: Binomial(6), lambda x, _: stats.binom(6, 1 / (1 + np.exp(-x)))),
    "gamma": (Gamma, lambda x, u: stats.gamma(u, scale=np.exp(x) / u)),
    "negative_binomial": (lambda u: NegativeBinomial(u, 2.0), lambda x, u: stats.nbinom(u, u / (u + 2 * np.exp(x)))),
    "student": (lambda u: StudentT(u, 0.6), lambda x, u: stats.t(u, x, 0.6)),
    "censored": (lambda u: Censored(u / 10, 0.1, 1.3), None),
    "own": (lambda u: Cauchy(u / 4), None),
}


@pytest.mark.skipif(not REFERENCE.exists(), reason="the reference results are not here")
@pytest.mark.parametrize("family", [Poisson, Binomial, Gamma, NegativeBinomial])
@pytest.mark.slow
def test_the_results_of_kfas(family):
    stored, name = np.load(REFERENCE), family.__name__.replace("eB", "e_b").lower()
    covariances = {key: Matern(*stored[key]) for key in ("initial_covariance", "innovation_covariance")}
    points, y, likelihood = stored["locations"], stored[f"{name}_y"], family(stored[f"{name}_u"])
    model = StateSpaceModel(points, evolution=stored["evolution"], initial_mean=stored["initial_mean"], **covariances)
    twin, narrow = dense.laplace(model, y, likelihood), laplace(model, y, likelihood, Hierarchy.build(points, 3), 1e-9)
    for posterior in (twin, laplace(model, y, likelihood, Hierarchy.full(points))):
        assert abs(float(posterior.log_likelihood) - stored[f"{name}_log_likelihood"]) < 1e-6
        close(posterior.mean, stored[f"{name}_mode"], 5e-7)
    close(twin.variance, stored[f"{name}_variance"], 5e-7)
    close(narrow.mean, stored[f"{name}_mode"], 5e-7)
    close(narrow.estimate_variance(4000, seeded()) / twin.variance, np.ones(y.shape), 0.045)


@pytest.mark.parametrize("name", [name for name, (_, law) in FAMILIES.items() if law])
def test_densities_and_draws_are_scipys(name):
    likelihood, law = FAMILIES[name][0](3.0), FAMILIES[name][1](0.7, 3.0)
    x = torch.full((20_000,), 0.7, dtype=torch.float64)
    y = likelihood.sample(x, seeded())
    close(likelihood.log_prob(y, x), getattr(law, "logpmf", getattr(law, "logpdf", None))(y))
    cuts = law.ppf([0.1, 0.5, 0.9])
    close((y[:, None] <= torch.from_numpy(cuts)).double().mean(0), law.cdf(cuts), 0.01)


def test_a_censored_value_has_the_probability_of_its_tail():
    likelihood, law = Censored(0.3, 0.1, 1.3), stats.norm(0.7, 0.3**0.5)
    y, x = torch.tensor([0.1, 0.5, 1.3]).double(), torch.full((3,), 0.7, dtype=torch.float64)
    close(likelihood.log_prob(y, x), [law.logcdf(0.1), law.logpdf(0.5), law.logsf(1.3)], 1e-6)
    assert float((likelihood.sample(x.repeat(5000), seeded()) == 0.1).double().mean()) == pytest.approx(
        law.cdf(0.1), abs=0.01
    )


def prior_of(model, steps):
    """The mean and precision of `field`'s path."""
    shift = torch.eye(steps).double() - 0.8 * torch.ones(steps - 1).double().diag(-1)
    precision = shift.T @ torch.tensor([1 / (0.64 + 0.4), *[1 / 0.4] * (steps - 1)]).double().diag() @ shift
    return model.initial_mean, torch.kron(
        precision.contiguous(), model.initial_covariance.matrix(GRID).inverse().contiguous()
    )


def assert_at_the_mode(model, y, likelihood, mode):
    """A dense Newton step from there must be negligible."""
    mean, precision = prior_of(model, len(y))
    x, seen = mode.flatten().clone().requires_grad_(), ~y.isnan().flatten()
    (slope,) = torch.autograd.grad(likelihood.log_prob(y.flatten()[seen], x[seen]).sum(), x, create_graph=True)
    hessian = precision - torch.autograd.grad(slope.sum(), x)[0].diag()
    assert torch.linalg.eigvalsh(hessian)[0] > 0
    gradient = slope - precision @ (x - mean)
    assert gradient @ torch.linalg.solve(hessian, gradient) < 1e-6


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mode_is_the_dense_one(name):
    likelihood = FAMILIES[name][0](3.0)
    y = data(likelihood)
    assert_at_the_mode(field(), y, likelihood, laplace(field(), y, likelihood, Hierarchy.build(GRID, 5), 1e-8).mean)


class OwnPoisson(Likelihood):
    def log_prob(self, y, x):
        return y * x - x.exp()

    def __repr__(self):  # it names tests, so it must not hold an address
        return "OwnPoisson()"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variance", [1.0, 1e3])
@pytest.mark.parametrize(
    ("likelihood", "values"),
    [
        (Poisson(), (0, 0)),
        (Poisson(), (1e6, 0)),
        (OwnPoisson(), (1e6, 1e6)),
        (OwnPoisson(), (1e6, 0)),
        (NegativeBinomial(2.0), (1e6, 0)),
        (Binomial(), (0, 1)),
        (Gamma(2.0), (1e-9, 1e9)),
        (StudentT(3.0, 0.1), (0, 300)),
        (Censored(0.01, lower=5.0), (5, 5)),
    ],
    ids=repr,
)
def test_hard_data(likelihood, values, variance):
    y = torch.where(GRID[:, 0] < 2, *values).double().expand(3, -1)
    model = field(variance, 0.0)
    assert_at_the_mode(model, y, likelihood, laplace(model, y, likelihood, Hierarchy.full(GRID)).mean)


def test_a_search_that_falls_short_warns():
    y = (GRID[:, 0] < 2).double().expand(3, -1)
    with pytest.warns(NumericalWarning, match="did not converge"):
        assert not laplace(field(1e3), y, Binomial(), max_steps=2).converged
    for likelihood, covariate in ((Binomial(), GRID[:, :1] - 1.5), (Poisson(), (GRID[:, :1] > 2).double())):
        with pytest.warns(NumericalWarning, match="separates"):
            assert not laplace(field().replace(covariates=covariate), y, likelihood).converged
    assert laplace(field().replace(covariates=GRID[:, 1:]), y, Binomial()).converged


@pytest.mark.parametrize("width", [5, 20])
@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_match_finite_differences(name, width):
    y, hierarchy = data(FAMILIES[name][0](3.0)), Hierarchy.build(GRID, width)

    def results(point):
        posterior = laplace(field(point[0], point[1]), y, FAMILIES[name][0](point[2]), hierarchy)
        return torch.stack([posterior.log_likelihood, posterior.mean.sum(), posterior.sample(generator=seeded()).sum()])

    point = torch.tensor([0.5, 0.4, 3.0], dtype=torch.float64)
    slopes = torch.stack([results(point + step) - results(point - step) for step in 1e-4 * torch.eye(3).double()], 1)
    close(torch.autograd.functional.jacobian(results, point), slopes / 2e-4, 1e-3)


class Normal(Likelihood):
    def __init__(self, variance):
        self.variance = variance

    def log_prob(self, y, x):
        return torch.distributions.Normal(x, self.variance.sqrt()).log_prob(y)


@pytest.mark.parametrize("tolerance", [None, 1e-9])
def test_a_gaussian_likelihood_gives_the_big_gaussian_of_a_wide_model(tolerance):
    case = Case(without=("noise_covariance",))
    hierarchy = Hierarchy.build(POINTS, 4 if tolerance else 12)
    posterior = laplace(case.model.replace(noise_variance=None), case.y, Normal(case.v["noise"]), hierarchy, tolerance)
    mean, _, density = case.posterior()
    close(torch.cat([posterior.mean.flatten(), posterior.coefficients]), mean, 1e-6)
    if tolerance is not None:  # the likelihood is the filter's whatever the tolerance, and this hierarchy is not full
        density = hvs(case.model, case.y, hierarchy).log_likelihood
    assert float(posterior.log_likelihood) == pytest.approx(float(density), abs=1e-6)


def test_a_batch_equals_its_entries_and_new_data_have_the_predictive_mean():
    y, exposures = torch.stack([data(Poisson(3.0)), data(Poisson(9.0)).roll(1, 1)]), torch.tensor([1.0, 4.0, 2.0])
    model = field().replace(covariates=GRID[:, :1] / 4)
    with torch.inference_mode():
        together = laplace(model, y.float(), Poisson(exposures.view(3, 1, 1, 1)))
    assert together.mean.dtype == torch.float32 and together.sample_data(2).shape == (2, 3, 2, 3, 20)
    for i, j in np.ndindex(3, 2):
        alone = dense.laplace(model, y[j], Poisson(exposures[i]))
        close(together.mean[i, j], alone.mean, 1e-5)
        close(together.log_likelihood[i, j], alone.log_likelihood, 1e-5)
    plain = dense.laplace(field(), y[0], Poisson(3.0))
    expected = 3 * (plain.mean + plain.variance / 2).exp()
    close(plain.sample_data(8000, generator=seeded()).mean(0) / expected, np.ones((3, 20)), 0.03)


def test_fit_learns_the_field_and_the_likelihood():
    locations = grid_locations((10, 10))
    y = data(NegativeBinomial(4.0, 10.0), field(0.5, locations=locations), 8)
    start = {"variance": Positive(2.0), "size": Positive(1.0)}
    found = fit(lambda variance, size: (field(variance, locations=locations), NegativeBinomial(size, 10.0)), y, start)
    errors = found.standard_errors()
    assert found.converged and found.likelihood.dispersion == found.parameters["size"]
    for name, true in (("variance", 0.5), ("size", 4.0)):
        assert abs(found.parameters[name] - true) < 3 * errors[name] < true


@pytest.mark.parametrize(
    ("likelihood", "value", "message"),
    [
        (Poisson(), -1, r"y\[1, 7\] is -1; a count"),
        (NegativeBinomial(2.0), 2.5, r"y\[1, 7\] is 2.5; a count"),
        (Binomial(3), 4, r"y\[1, 7\] is 4, more successes"),
        (Binomial(2.5), 1, "trials is 2.5"),
        (Poisson(0.0), 1, "its exposure is 0"),
        (Poisson(-1.0), 1, "exposure is -1"),
        (Poisson(np.ones(7)), 1, "do not broadcast"),
        (Gamma(2.0), 0, r"y\[1, 7\] is 0; a gamma"),
        (StudentT(3.0, 0.0), 1, "scale is 0"),
        (Censored(0.1, lower=0.0), -1, r"y\[1, 7\] is -1, beyond a bound"),
        ("poisson", 1, "use one of torchffbs.likelihoods"),
    ],
    ids=repr,
)
def test_impossible_data_are_named(likelihood, value, message):
    y = np.ones((3, 20))
    y[1, 7] = value
    with pytest.raises(InputError, match=message):
        laplace(field(), y, likelihood)


def test_the_smoother_needs_a_noise_variance():
    with pytest.raises(InputError, match=r"noise_variance .* missing"):
        hvs(field(), np.ones((3, 20)))


def test_no_new_data_are_drawn_where_the_exposure_is_missing():
    y = data(Poisson())
    draws = laplace(field(), y, Poisson(0 * y + 1)).sample_data()
    assert torch.equal(draws[0].isnan(), y.isnan())


def test_heavy_tails_converge_on_a_narrow_hierarchy():
    model, _, x = on_grid(20, 8)
    likelihood, generator = StudentT(4.0, 0.2), seeded(1)
    y = likelihood.sample(x, generator).masked_fill(torch.rand(x.shape, generator=generator) > 0.1, torch.nan)
    posterior = laplace(model, y, likelihood, Hierarchy.build(model.locations, 25))
    assert (
        posterior.converged
        and (posterior.mean - x).norm() < 1.2 * (dense.laplace(model, y, likelihood).mean - x).norm()
    )


@pytest.mark.filterwarnings("error")
def test_values_far_beyond_a_bound_do_not_stall_the_exact_search():
    likelihood, model = Censored(0.002, lower=0.0), field(2.0, 0.0)
    y = data(likelihood, model)
    exact = dense.laplace(model, y, likelihood)
    posterior = laplace(model, y, likelihood, Hierarchy.build(GRID, 5), 1e-4)
    assert ((posterior.mean - exact.mean).square() / exact.variance).mean().sqrt() < 0.01
