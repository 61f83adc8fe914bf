"""Several fields, any linear observation, shared noise and covariates, against one big Gaussian."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import close, local_evolution, seeded
from oracles import assert_gaussian

from torchffbs import (
    Coregional,
    FilterState,
    Hierarchy,
    InputError,
    Matern,
    Positive,
    StateSpaceModel,
    dense,
    ffbs,
    fit,
    forecast,
    gibbs,
    grid_locations,
    hcf,
    hvf,
    hvs,
    log_likelihood,
    simulate,
)
from torchffbs.distributions import StateSpace

N, STEPS, M = 12, 3, 17
RNG = np.random.default_rng(0)
POINTS = torch.from_numpy(RNG.uniform(size=(N, 2)))
COUPLING = np.kron([[1, 0.3], [-0.2, 0.6]], local_evolution(POINTS.numpy(), RNG))
BLOCKS = RNG.permutation(M) // 3  # of values that share noise; the last two blocks share none


def sensors(step):
    """Points, a repeated point, a scaled point, sums of fields, footprints, and a row of zeros."""
    rng, matrix = np.random.default_rng(step), np.zeros((M, 2 * N))
    matrix[range(7), [*rng.choice(2 * N, 5, replace=False), 3, 3]] = 1
    matrix[7, rng.integers(2 * N)] = -2
    for row, place in enumerate(rng.choice(N, 4, replace=False), 8):
        matrix[row, [place, N + place]] = 1
    for row in range(12, M - 1):
        matrix[row, rng.choice(2 * N, 5, replace=False)] = rng.uniform(0.1, 0.4, 5)
    return torch.from_numpy(matrix)


def values():
    rng = np.random.default_rng(1)
    y = rng.normal(5, 2, (STEPS, M)) + np.where(rng.uniform(size=(STEPS, M)) < 0.25, np.nan, 0)
    covariates = np.stack([np.ones((STEPS, M)), 2000 + rng.normal(size=(STEPS, M)), 1e-3 * rng.normal(size=y.shape)], 2)
    given = {
        "root": [[1.0, 0.0], [0.6, 0.7]],
        "singular": [0.5, -0.4],
        "lengthscale": 0.4,
        "evolution": COUPLING[COUPLING != 0],
        "gain": 1.0,
        "noise": rng.uniform(0.02, 0.3, (STEPS, M)),
        "shared": 0.2,
        "covariates": covariates,
        "mean": rng.normal(size=2 * N),
        "forcing": rng.normal(size=(STEPS, 2 * N)),
        "y": y,
    }
    return {name: torch.tensor(np.array(value)) for name, value in given.items()}


class Case:
    """One model, as torchffbs takes it and as one Gaussian over the path and the coefficients."""

    def __init__(self, v=None, varies=True, sparse=True, without=()):
        self.v = v = values() if v is None else v
        entries = torch.from_numpy(np.stack(COUPLING.nonzero()))
        evolution = torch.sparse_coo_tensor(entries, v["evolution"], COUPLING.shape, check_invariants=True)
        self.h = [v["gain"] * sensors(t * varies) for t in range(STEPS)]
        self.shared = v["shared"] * torch.from_numpy((BLOCKS[:, None] == BLOCKS) & (BLOCKS < 4)).double()
        mixing, singular = v["root"] @ v["root"].T, torch.outer(v["singular"], v["singular"])
        observation = [h.to_sparse() if sparse else h for h in self.h]
        arguments = {
            "observation": observation if varies else observation[0],
            "noise_covariance": self.shared.to_sparse() if sparse else self.shared,
            "covariates": v["covariates"].masked_fill(v["y"].isnan()[..., None], torch.nan),
        }
        self.model = StateSpaceModel(
            POINTS,
            fields=2,
            evolution=evolution if sparse else evolution.to_dense(),
            initial_covariance=Coregional(mixing, Matern(1.0, v["lengthscale"], 1.5)) + 0.1 * Matern(1.0, 0.2),
            innovation_covariance=0.5 * Coregional(singular, Matern(1.0, v["lengthscale"])),
            noise_variance=v["noise"],
            initial_mean=v["mean"],
            forcing=v["forcing"],
            **{name: value for name, value in arguments.items() if name not in without},
        )
        self.y, self.without = v["y"], without
        distance = torch.cdist(POINTS, POINTS)
        near = 3**0.5 * distance / v["lengthscale"]
        initial = torch.kron(mixing, (1 + near) * (-near).exp()) + torch.kron(
            torch.eye(2), 0.1 * (-distance / 0.2).exp()
        )
        innovation = 0.5 * torch.kron(singular, (-distance / v["lengthscale"]).exp())
        each, mean = torch.eye(2 * N * (STEPS + 1), dtype=torch.float64).split(2 * N), v["mean"]
        responses, means = [each[0]], []
        for t in range(STEPS):
            mean = evolution.to_dense() @ mean + v["forcing"][t]
            responses.append(evolution.to_dense() @ responses[-1] + each[t + 1])
            means.append(mean)
        response = torch.cat(responses[1:])
        self.prior = torch.cat(means), response @ torch.block_diag(initial, *[innovation] * STEPS) @ response.T

    def noise(self):
        shared = 0 if "noise_covariance" in self.without else torch.block_diag(*[self.shared] * STEPS)
        return self.v["noise"].flatten().diag() + shared

    def posterior(self, upto=STEPS, coefficients=None):
        """The mean and covariance of the path followed by the free coefficients, and the log-likelihood."""
        seen = ~self.y.isnan().flatten() & (torch.arange(STEPS * M) < upto * M)
        h, x, (mean, prior) = torch.block_diag(*self.h)[seen], self.v["covariates"].flatten(0, 1)[seen], self.prior
        error = self.y.flatten()[seen] - h @ mean - (0 if coefficients is None else x @ coefficients)
        x = x[:, :0] if coefficients is not None or "covariates" in self.without else x
        # The kriging system, whose last rows hold the flat prior.
        zeros = x.new_zeros(x.shape[1], x.shape[1])
        system = torch.cat(
            [torch.cat([h @ prior @ h.T + self.noise()[seen][:, seen], x], 1), torch.cat([x.T, zeros], 1)]
        )
        across, error = torch.block_diag(prior @ h.T, torch.eye(len(zeros))), torch.cat([error, zeros.diag()])
        weights = torch.linalg.solve(system, error)
        density = -(error @ weights + system.slogdet()[1] + (len(x) - len(zeros)) * np.log(2 * np.pi)) / 2
        covariance = torch.block_diag(prior, zeros) - across @ torch.linalg.solve(system, across.T)
        return torch.cat([mean, zeros.diag()]) + across @ weights, covariance, density


def joined(path, coefficients):
    return path.flatten(-2) if coefficients is None else torch.cat([path.flatten(-2), coefficients], -1)


SMOOTHERS = {
    "full": lambda model, y: hvs(model, y, Hierarchy.full(POINTS)),
    "dense": dense.kalman_smoother,
    "narrow": lambda model, y: hvs(model, y, Hierarchy.build(POINTS, 4), 1e-10),
}


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(
    "options",
    [{}, {"varies": False, "sparse": False}, {"varies": False, "without": ("covariates", "noise_covariance")}],
)
def test_the_posterior_is_the_big_gaussians(smoother, options):
    case = Case(**options)
    posterior, (mean, covariance, density) = SMOOTHERS[smoother](case.model, case.y), case.posterior()
    close(joined(posterior.mean, posterior.coefficients), mean, 1e-6)
    if posterior.coefficients is not None:
        close(posterior.coefficient_covariance, covariance[-3:, -3:], 1e-6)
    if smoother != "narrow":
        close(posterior.log_likelihood, density, 1e-7)
        close(log_likelihood(case.model, case.y, Hierarchy.full(POINTS)), density, 1e-7)
    if smoother == "dense":
        close(posterior.variance.flatten(), covariance.diag()[: 2 * N * STEPS], 1e-7)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.slow
def test_draws_of_the_path_and_the_coefficients_have_their_joint_law(smoother):
    case = Case()
    posterior, (mean, covariance, _) = SMOOTHERS[smoother](case.model, case.y), case.posterior()
    draws = pickle.loads(pickle.dumps(posterior)).sample_with_coefficients(6000, generator=seeded())
    # The singular B ties the steps of one combination of the fields together, so the last step stands for them all.
    kept = slice(2 * N * (STEPS - 1), None)
    assert_gaussian(joined(*draws)[:, kept], mean[kept].numpy(), covariance[kept, kept].numpy())
    close(joined(*draws).std(0) / covariance.diag().sqrt(), np.ones(len(mean)), 0.02)
    close(posterior.sample(2, generator=seeded()), posterior.sample_with_coefficients(2, generator=seeded()).x)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("sparse", [True, False])
def test_gradients_are_the_big_gaussians(smoother, sparse):
    v = {name: value.requires_grad_() for name, value in values().items()}
    case = Case(v, sparse=sparse)
    posterior, (mean, covariance, density) = SMOOTHERS[smoother](case.model, case.y), case.posterior()
    weights = torch.randn(len(mean), generator=seeded(), dtype=mean.dtype) / covariance.diag().sqrt().detach()
    pairs = [
        (joined(posterior.mean, posterior.coefficients) @ weights, mean @ weights),
        (posterior.coefficient_covariance.logdet(), covariance[-3:, -3:].logdet()),
        *([] if smoother == "narrow" else [(posterior.log_likelihood, density)]),
    ]
    for totals in pairs:
        gradients = (torch.autograd.grad(x, [*v.values()], retain_graph=True, materialize_grads=True) for x in totals)
        for got, expected in zip(*gradients, strict=True):
            assert (got - expected).norm() <= 1e-5 * expected.norm() + 1e-6


@pytest.mark.parametrize("tolerance", [None, 1e-12])
@pytest.mark.slow
def test_gradcheck_of_draws_on_a_narrow_hierarchy(tolerance):
    def total(lengthscale, gain, root):
        case = Case(values() | {"lengthscale": lengthscale, "gain": gain, "root": root})
        model = case.model.replace(innovation_covariance=0.3 * case.model.initial_covariance)
        return ffbs(model, case.y, Hierarchy.build(POINTS, 5), 2, seeded(), tolerance)

    point = tuple(x.requires_grad_() for x in (values()["lengthscale"], 1.1 * values()["gain"], values()["root"]))
    assert torch.autograd.gradcheck(total, point, fast_mode=True, atol=1e-4, rtol=1e-4)


@pytest.mark.usefixtures("both_backends")
def test_the_filter_streams_and_forecasts_with_given_coefficients(tmp_path):
    case, coefficients = Case(), torch.tensor([1.0, 2e-3, 50.0], dtype=torch.float64)
    model, full = case.model.replace(coefficients=coefficients), Hierarchy.full(POINTS)
    for filtered in (hvf(model, case.y, full), dense.kalman_filter(model, case.y)):
        for t in range(STEPS):
            mean, covariance, density = case.posterior(t + 1, coefficients)
            close(filtered.mean[t], mean.view(STEPS, -1)[t], 1e-7)
            close(filtered.variance[t], covariance.diag().view(STEPS, -1)[t], 1e-7)
        close(filtered.log_likelihood, density, 1e-7)

    def part(steps):
        timed = ("observation", "noise_variance", "forcing", "covariates")
        return model.replace(**{name: getattr(model, name)[steps] for name in timed})

    for hierarchy in (Hierarchy.build(POINTS, 4), full):
        hvf(part(slice(1)), case.y[:1], hierarchy).state.save(tmp_path / "state.pt")
        state, whole = FilterState.load(tmp_path / "state.pt"), hvf(model, case.y, hierarchy)
        for given in (None, hierarchy):
            later = hvf(part(slice(1, None)), case.y[1:], given, state=state)
            close(later.mean, whole.mean[1:])
            close(later.log_likelihood, whole.log_likelihood)
    ahead = forecast(model.replace(forcing=model.forcing[1:]), state, STEPS - 1)
    mean, covariance, _ = case.posterior(1, coefficients)
    close(ahead.mean.flatten(), mean[2 * N :], 1e-7)
    close(
        ahead.sample(4000, generator=seeded()).flatten(1).std(0) / covariance.diag()[2 * N :].sqrt(),
        np.ones(4 * N),
        0.025,
    )


@pytest.mark.parametrize("tolerance", [None, 1e-10])
def test_a_batch_equals_its_entries(tolerance):
    case, hierarchy = Case(varies=False), Hierarchy.build(POINTS, 4) if tolerance else Hierarchy.full(POINTS)
    gains, covariates = torch.tensor([1.0, 0.7]).double().view(2, 1, 1, 1, 1), case.v["covariates"]
    y = torch.stack([case.y, case.y.roll(1, 0)])[:, None] + torch.arange(3.0)[:, None, None]
    model = case.model.replace(observation=gains * case.h[0], covariates=covariates)
    together = hvs(model, y, hierarchy, tolerance)
    assert together.sample_with_coefficients(4).coefficients.shape == (4, 2, 2, 3, 3)
    for i, j, k in np.ndindex(2, 2, 3):
        alone = dense.kalman_smoother(model.replace(observation=model.observation[i, 0, 0]), y[j, k])
        close(together.mean[i, j, k], alone.mean, 1e-6)
        close(together.coefficients[i, j, k], alone.coefficients, 1e-6)
        close(together.coefficient_covariance[i, j, k], alone.coefficient_covariance, 1e-6)
        if tolerance is None:
            close(together.log_likelihood[i, j, k], alone.log_likelihood, 1e-7)


def test_simulations_have_the_models_law():
    case, coefficients = Case(), torch.tensor([1.0, 2e-3, 50.0], dtype=torch.float64)
    distribution = StateSpace(case.model.replace(covariates=case.v["covariates"], coefficients=coefficients), STEPS)
    h, (mean, prior) = torch.block_diag(*case.h), case.prior
    mean = h @ mean + case.v["covariates"].flatten(0, 1) @ coefficients
    close(distribution.mean.flatten(), mean)
    draws = distribution.sample((8000,), generator=seeded())
    assert_gaussian(draws, mean.numpy(), (h @ prior @ h.T + case.noise()).numpy())


@pytest.mark.parametrize("layout", ["grid", "scattered"])
@pytest.mark.slow
def test_large_forms_and_crowded_leaves(layout, always_fft):
    """Fields by FFTs or by neighbours, with far more values in one corner than its leaves have slots."""
    points = grid_locations((12, 12), 0.1)
    points = points if layout == "grid" else points + 0.03 * torch.rand(points.shape, generator=seeded())
    rng, mixing = np.random.default_rng(0), Coregional([[1, 0.8], [0.8, 1]], Matern(1.0, 0.5))
    states = np.vstack([rng.choice([0, 1, 12, 13, 144], (80, 2)), rng.integers(0, 288, (20, 1)).repeat(2, 1)])
    h = scipy.sparse.csr_array((rng.uniform(size=200), (np.arange(200) // 2, states.ravel())), (100, 288))
    arguments = {"initial_covariance": mixing, "innovation_covariance": 0.3 * mixing, "noise_variance": 0.05}
    model = StateSpaceModel(points, fields=2, evolution=0.8, observation=h, **arguments)
    y = simulate(model, 2, generator=seeded()).y
    exact, posterior = dense.kalman_smoother(model, y), hvs(model, y, Hierarchy.build(points, 12), 1e-4)
    assert ((posterior.mean - exact.mean).square() / exact.variance).mean().sqrt() < 0.02
    assert float((posterior.estimate_variance(300, seeded()) / exact.variance).mean()) == pytest.approx(1, abs=0.05)


def test_a_large_share_of_the_covariates_costs_no_accuracy():
    case = Case()
    shift = torch.tensor([1e6, -300.0, 1e7], dtype=torch.float64)
    posterior = hvs(case.model, case.y + case.v["covariates"] @ shift, Hierarchy.build(POINTS, 4), 1e-4)
    mean, covariance, _ = case.posterior()
    errors = (joined(posterior.mean, posterior.coefficients - shift) - mean) / covariance.diag().sqrt()
    assert errors.abs().max() < 0.01


def test_a_locations_fields_stay_in_one_node():
    """So independent fields are approximated just as each is alone."""
    case, hierarchy = Case(), Hierarchy.build(POINTS, 4)
    arguments = {"initial_covariance": Matern(1.0, 0.4), "innovation_covariance": Matern(0.3, 0.4), "evolution": 0.8}
    y = case.v["forcing"].masked_fill(case.v["forcing"] > 0.5, torch.nan)
    both = hvs(StateSpaceModel(POINTS, fields=2, noise_variance=0.1, **arguments), y, hierarchy)
    each = hvs(StateSpaceModel(POINTS, noise_variance=0.1, **arguments), torch.stack(y.split(N, 1)), hierarchy)
    close(both.mean, torch.cat(list(each.mean), 1))
    covariance = case.model.initial_covariance
    factor = hcf(covariance, Hierarchy.full(POINTS)).to_dense()
    close(factor @ factor.T, covariance.matrix(POINTS))


def test_fit_maximises_the_restricted_likelihood_and_gibbs_takes_fields():
    case, full = Case(), Hierarchy.full(POINTS)
    found = fit(
        lambda shared: Case(values() | {"shared": shared}).model, case.y, {"shared": Positive(1.0)}, full, gain=1e-4
    )
    at = [float(Case(values() | {"shared": found.parameters["shared"] * x}).posterior()[2]) for x in (0.98, 1, 1.02)]
    assert at[0] < at[1] > at[2] and found.log_likelihood == pytest.approx(at[1])

    mixing = Coregional([[1, 0.5], [0.5, 1]], Matern(1.0, 0.2))
    model = StateSpaceModel(
        POINTS, fields=2, evolution=0.5, initial_covariance=mixing, innovation_covariance=mixing, noise_variance=0.01
    )
    y = simulate(model.replace(innovation_covariance=4 * mixing), 30, generator=seeded()).y
    chains = gibbs(model, y, Hierarchy.build(POINTS, 4), num_sweeps=8, learn="innovation_variance", generator=seeded())
    assert float(chains.innovation_variance[0, 2:].mean()) == pytest.approx(4, rel=0.2)


def collinear(case):
    x = case.v["covariates"]
    return hvs(case.model.replace(covariates=torch.cat([x, 3 - x[..., 2:]], 2)), case.y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (collinear, "Columns 0, 2 and 3 of covariates"),
        (lambda c: hvs(c.model.replace(covariates=torch.zeros(M, 1)), c.y), "Column 0 .* is zero"),
        (lambda c: hvs(c.model, c.y.nan_to_num()), "covariates holds NaN"),
        (lambda c: hvf(c.model, c.y), "needs the covariates' coefficients"),
        (lambda c: dense.kalman_filter(c.model, c.y), "needs the covariates' coefficients"),
        (lambda c: simulate(c.model, STEPS), "needs the covariates' coefficients"),
        (lambda c: gibbs(c.model, c.y, num_sweeps=1), "gibbs takes no observation"),
        (lambda c: hvs(c.model, c.y[:, 1:]), "with m = 17"),
        (lambda c: hvs(c.model.replace(observation=c.h[:2]), c.y), "list of 2 entries"),
        (lambda c: c.model.replace(observation=c.h[0][:, 1:]), r"must be \(\*batch, 17, 24\)"),
        (lambda c: c.model.replace(coefficients=[1.0, 2.0]), r"must be \(\*batch, 3\)"),
        (lambda c: c.model.replace(noise_covariance=c.shared.triu()), "not symmetric"),
        (lambda c: c.model.replace(initial_covariance=Coregional(torch.eye(3), Matern())), "pass fields=3"),
        (lambda c: c.model.replace(initial_covariance=Coregional([[1, 2], [2, 1]], Matern())), "indefinite"),
        (lambda c: c.model.replace(initial_covariance=Coregional([[1, 0.5], [0, 1]], Matern())), "not symmetric"),
        (lambda c: Coregional(torch.eye(3), Matern()) + c.model.initial_covariance, "one k in a sum"),
    ],
)
def test_what_cannot_work_says_why(call, message):
    with pytest.raises(InputError, match=message):
        call(Case())
