import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch
from cases import awkward, close, seeded
from oracles import assert_gaussian, joint_posterior, joint_prior
from torch.distributions import Categorical, Independent, MixtureSameFamily

from torchffbs import Hierarchy, InputError, Matern, log_likelihood
from torchffbs.distributions import StateSpace


@pytest.fixture
def small():
    return awkward(n=5, steps=3)


def test_log_prob_is_the_joint_gaussians_density_of_what_was_seen(small):
    arrays, model = small
    distribution, y = StateSpace(model, 3), torch.from_numpy(arrays.y)
    assert (distribution.batch_shape, distribution.event_shape) == ((), (3, 5))
    assert y.isnan().any() and distribution.support.check(y) and not distribution.support.check(y / 0)
    close(distribution.log_prob(y), joint_posterior(arrays)[2])
    close(distribution.log_prob(torch.stack([y, y * torch.nan])), [joint_posterior(arrays)[2], 0])


def test_log_prob_uses_the_hierarchy():
    arrays, model = awkward()
    hierarchy = Hierarchy.build(arrays.locations, 5)
    found = StateSpace(model, 4, hierarchy).expand((1,)).log_prob(arrays.y)[0]
    assert found == log_likelihood(model, arrays.y, hierarchy) != log_likelihood(model, arrays.y)


@pytest.mark.parametrize("through_factors", [False, True])
def test_draws_and_moments_are_the_joint_gaussians(small, through_factors):
    arrays, model = small
    mean, covariance = joint_prior(arrays)
    covariance = covariance + np.diag(arrays.noise.ravel())
    distribution = StateSpace(model, 3, Hierarchy.full(arrays.locations) if through_factors else None).expand((2,))
    draws = distribution.sample((40, 100), generator=seeded())
    assert draws.shape == (40, 100, 2, 3, 5)
    # The two entries of the batch are independent.
    assert_gaussian(draws.flatten(0, 1), np.tile(mean, 2), scipy.linalg.block_diag(covariance, covariance))
    close(distribution.mean[1].flatten(), mean)
    close(distribution.variance[1].flatten(), covariance.diagonal())


def test_batches_broadcast_expand_and_mix(small):
    arrays, model = small
    y, variances = torch.from_numpy(arrays.y), torch.tensor([0.5, 30.0], dtype=torch.float64)
    each = torch.stack([StateSpace(model.replace(initial_covariance=Matern(v)), 3).log_prob(y) for v in variances])
    both = StateSpace(model.replace(initial_covariance=Matern(variances)), 3)
    assert both.batch_shape == (2,) and both.sample((0,)).shape == (0, 2, 3, 5)
    close(both.expand((4, 2)).log_prob(y.expand(6, 1, 1, 3, 5)), each.expand(6, 4, 2))
    close(Independent(both, 1).log_prob(y), each.sum())
    close(MixtureSameFamily(Categorical(torch.ones(2).double()), both).log_prob(y), each.logsumexp(0) - np.log(2))
    spread = both.expand((3, 2)).sample((2000,), generator=seeded()).var(0)
    assert (spread / both.variance - 1).abs().max() < 5 * (2 / 2000) ** 0.5


def test_gradients_equal_finite_differences(small):
    arrays, model = small

    def results(variance):
        distribution = StateSpace(model.replace(innovation_covariance=Matern(variance), noise_variance=variance / 3), 3)
        assert not distribution.sample().requires_grad
        return distribution.log_prob(arrays.y), distribution.rsample((2,), generator=seeded()), distribution.variance

    variance = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(results, variance, fast_mode=True)
    slope = torch.func.grad(lambda v: results(v)[0])(variance)
    close(slope, (results(variance + 1e-6)[0] - results(variance - 1e-6)[0]) / 2e-6, 1e-6)


def test_bad_input_is_named(small):
    arrays, model = small
    for message, call in {
        "list of 3 entries, but there are 4 steps": lambda: StateSpace(model, 4),
        "steps is 0": lambda: StateSpace(model, 0),
        "model is a str": lambda: StateSpace("model", 3),
        r"must end in \(steps, n\) = \(3, 5\)": lambda: StateSpace(model, 3).log_prob(arrays.y[:2]),
        "do not broadcast": lambda: StateSpace(model, 3).expand((2,)).log_prob(np.stack([arrays.y] * 3)),
        "must hold the present one": lambda: StateSpace(model, 3).expand((2,)).expand(()),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_pyro_draws_from_it_and_scores_it_in_a_plate(small):
    pyro = pytest.importorskip("pyro")
    arrays, model = small

    class InPyro(StateSpace, pyro.distributions.torch_distribution.TorchDistributionMixin):
        pass

    def program(y=None):
        with pyro.plate("series", 2):
            return pyro.sample("y", InPyro(model, 3), obs=y)

    assert pyro.infer.Predictive(program, num_samples=4, parallel=True)()["y"].shape == (4, 2, 3, 5)
    trace = pyro.poutine.trace(program).get_trace(torch.from_numpy(arrays.y).expand(2, 3, 5))
    close(trace.log_prob_sum(), 2 * joint_posterior(arrays)[2])


@pytest.mark.slow
def test_nuts_agrees_with_quadrature():
    """The errors are within four Monte Carlo standard errors, so the false-alarm rate is about 1e-3."""
    pytest.importorskip("pyro")
    example = runpy.run_path(Path(__file__).parents[1] / "examples" / "pyro_nuts.py")
    for found in example["compare"](side=4, steps=12, draws=150, warmup=50, nodes=12).values():
        assert found.effective_draws > 50
        assert abs(found.mean - found.exact_mean) < 4 * found.exact_sd / found.effective_draws**0.5
        assert abs(found.sd / found.exact_sd - 1) < 4 / found.effective_draws**0.5
        assert found.exact_sd < 0.6 * found.prior_sd  # so the prior alone would not pass
