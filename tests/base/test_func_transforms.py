"""torch.func, forward-mode differentiation and torch.compile round calls of the library."""

import logging
import subprocess
import sys
import warnings

import pytest
import torch
from cases import close, on_grid, seeded
from torch import func, nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchffbs
from torchffbs import (
    Hierarchy,
    InputError,
    Kernel,
    Matern,
    NumericalWarning,
    SquaredExponential,
    StateSpaceModel,
    StateSpaceModule,
    advection_diffusion,
    dense,
    ffbs,
    forecast,
    grid_locations,
    hcf,
    hvf,
    hvs,
    log_likelihood,
    simulate,
)

SHAPE = (5, 4)
LOCATIONS = grid_locations(SHAPE)
HIERARCHY = Hierarchy.build(LOCATIONS, 7)
Y = torch.randn(3, 20, generator=seeded(), dtype=torch.float64).index_fill(1, torch.tensor([2, 7, 8]), torch.nan)
# The noise variance, Q's variance, the lengthscale, the velocity, the forcing, and a factor on the data.
POINT = torch.tensor([0.2, 0.5, 2.0, 0.3, 0.1, 1.1], dtype=torch.float64)


class Closure(Kernel):
    """Its parameter is where no search of attributes would find it."""

    def __init__(self, lengthscale):
        self.decay = lambda distance: (-distance / lengthscale).exp()

    def evaluate(self, a, b):
        return self.decay((a - b).abs().sum(1))


def given(p):
    """The model and the data."""
    model = StateSpaceModel(
        LOCATIONS,
        evolution=advection_diffusion(SHAPE, velocity=(p[3], -0.4)),
        initial_covariance=Closure(p[2]),
        innovation_covariance=p[1] * Matern(1.0, p[2], 1.5),
        noise_variance=p[0],
        forcing=p[4],
    )
    return model, torch.where(Y.isnan(), torch.nan, Y.nan_to_num() * p[5])


def everything(p):
    """Some numbers from each differentiable result."""
    model, y = given(p)
    filtered, posterior = hvf(model, y, HIERARCHY, keep_factors=True), hvs(model, y, HIERARCHY)
    ahead, exact = forecast(model, posterior.state, 2), dense.kalman_smoother(model, y)
    results = [
        log_likelihood(model, y),
        filtered.variance,
        filtered.filter_factors[1].variance,
        hvf(model, y, state=filtered.state).log_likelihood,
        posterior.mean,
        posterior.log_likelihood,
        posterior.sample(2, generator=seeded()),
        next(posterior.sample_chunks(1, generator=seeded())),
        ffbs(model, y, HIERARCHY, 1, seeded()),
        ahead.mean,
        ahead.sample(generator=seeded()),
        simulate(model, 2, generator=seeded()).y,
        hcf(model.innovation_covariance, HIERARCHY).to_dense(),
        exact.mean,
        exact.sample(generator=seeded()),
        dense.kalman_filter(model, y).log_likelihood,
    ]
    return torch.stack([result.flatten().sin().sum() for result in results])


@pytest.fixture(scope="module")
def jacobian():
    steps = 1e-6 * torch.eye(len(POINT), dtype=torch.float64)
    return torch.stack([everything(POINT + step) - everything(POINT - step) for step in steps], 1) / 2e-6


@pytest.mark.usefixtures("both_backends")
@pytest.mark.slow
def test_grad_and_vjp_equal_finite_differences(jacobian):
    weights = torch.linspace(-1, 2, len(jacobian), dtype=torch.float64)
    close(func.grad(lambda p: weights @ everything(p))(POINT), weights @ jacobian, 1e-6)
    values, pull_back = func.vjp(everything, POINT)
    close(values, everything(POINT))
    close(pull_back(weights)[0], weights @ jacobian, 1e-6)


def test_jacrev_equals_finite_differences(jacobian):
    close(func.jacrev(everything)(POINT), jacobian, 1e-6)


def test_a_functional_call_of_the_module_has_its_gradients():
    module, transport = StateSpaceModule(LOCATIONS, HIERARCHY).double(), advection_diffusion(SHAPE, velocity=0.3)
    found = func.grad(lambda held: func.functional_call(module, held, (Y, transport)))(dict(module.named_parameters()))
    module(Y, transport).backward()
    for name, parameter in module.named_parameters():
        close(found[name], parameter.grad)


def likelihood(p):
    return log_likelihood(*given(p), HIERARCHY)


@pytest.mark.parametrize("name", ["noise_variance", "evolution", "forcing", "initial_mean", "variance", "own", "y"])
@pytest.mark.parametrize("call", [log_likelihood, hvs, dense.kalman_filter])
def test_a_tangent_on_any_input_is_refused(name, call):
    model, y = given(POINT)
    with forward_ad.dual_level():
        call(model, y)  # with no tangent there is nothing to get wrong
        dual = forward_ad.make_dual(POINT[1], torch.ones_like(POINT[1]))
        kernels = {"variance": Matern(dual), "own": Closure(dual)}
        with pytest.raises(InputError, match="Forward-mode"):
            if name == "y":
                call(model, y * dual)
            else:
                call(model.replace(**{"innovation_covariance": kernels[name]} if name in kernels else {name: dual}), y)


@pytest.mark.parametrize("transform", [func.jacfwd, func.hessian, lambda f: lambda p: func.jvp(f, (p,), (p,))])
def test_forward_transforms_are_refused(transform):
    with pytest.raises(InputError, match="Forward-mode"):
        transform(likelihood)(POINT)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_recorders_that_would_miss_our_work_are_refused():
    with pytest.raises(InputError, match=r"use torch\.compile"):
        torch.jit.trace(likelihood, POINT)
    with pytest.raises(InputError, match="functionalize"):
        func.functionalize(likelihood)(POINT)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_keeps_the_gradients(jacobian, reentrant):
    point = POINT.clone().requires_grad_()
    checkpoint(everything, point, use_reentrant=reentrant).sum().backward()
    close(point.grad, jacobian.sum(0), 1e-6)


def test_second_derivatives_are_refused():
    with pytest.raises(RuntimeError, match="Second derivatives"):
        func.grad(lambda p: func.grad(likelihood)(p).sum())(POINT)


def test_vmap_points_to_the_batch_axes():
    model, y = given(POINT)
    posterior = hvs(model, y, HIERARCHY)
    for mapped in (
        likelihood,
        func.grad(likelihood),
        lambda p: log_likelihood(model, y * p[0], HIERARCHY),
        lambda p: hcf(Matern(p[0]), HIERARCHY).variance,
        lambda p: posterior.sample() + p[0],
    ):
        with pytest.raises(InputError, match="batch axes"):
            func.vmap(mapped, randomness="different")(POINT.expand(2, -1))
    close(func.vmap(lambda w: w * log_likelihood(model, y, HIERARCHY))(POINT), POINT * posterior.log_likelihood)


@pytest.mark.slow
def test_compile_gives_the_same_values_and_gradients_and_traces_nothing_of_ours(jacobian, caplog):
    traced = []

    def backend(graph, inputs):
        traced.extend(node.meta.get("stack_trace") or "" for node in graph.graph.nodes)
        return graph.forward

    point, weights = POINT.clone().requires_grad_(), torch.linspace(-1, 2, len(jacobian), dtype=torch.float64)
    torch.compiler.reset()
    logging.getLogger("torch._dynamo").addHandler(caplog.handler)
    with warnings.catch_warnings(record=True) as heard:
        values = torch.compile(everything, backend=backend)(point)
    logging.getLogger("torch._dynamo").removeHandler(caplog.handler)
    close(values, everything(POINT))
    close(torch.autograd.grad(weights @ values, point)[0], weights @ jacobian, 1e-6)
    assert any(__file__ in trace for trace in traced)
    assert not [trace for trace in traced if torchffbs.__path__[0] in trace]
    assert not [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert not [warning for warning in heard if "ynamo" in str(warning.message)]


@pytest.mark.slow
def test_a_compiled_module_trains_as_the_plain_one_does():
    class Hybrid(nn.Module):
        def __init__(self):
            super().__init__()
            self.network, self.field = nn.Linear(20, 20), StateSpaceModule(LOCATIONS, HIERARCHY)

        def forward(self, y):
            posterior = self.field.smooth(self.network(y.nan_to_num()).masked_fill(y.isnan(), torch.nan))
            return posterior.mean.square().sum() * self.field.noise_variance - self.field(y) / len(HIERARCHY)

    module = Hybrid().double()
    compiled = torch.compile(module, backend="aot_eager")
    for _ in range(2):
        expected, found = (torch.autograd.grad(call(Y), list(module.parameters())) for call in (module, compiled))
        for parameter, first, second in zip(module.parameters(), found, expected, strict=True):
            close(first, second)
            parameter.data -= 1e-3 * first


@pytest.mark.slow
def test_plain_calls_need_no_private_part_of_torch_and_do_not_load_its_compiler():
    program = """
import sys, torch
del torch._C._functorch.get_interpreter_stack
from torchffbs import StateSpaceModule
from torchffbs.base import torch_internals
module = StateSpaceModule([0.0, 1.0, 3.0]).double()
module(torch.ones(2, 3).double()).backward()
print(torch_internals._functorch(), "torch._dynamo" in sys.modules, float(module.raw_mean.grad))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split()[:2] == ["None", "False"], done.stderr
    module = StateSpaceModule([0.0, 1.0, 3.0]).double()
    dense.kalman_filter(module.model(), torch.ones(2, 3).double()).log_likelihood.backward()
    close(float(done.stdout.split()[2]), module.raw_mean.grad)


def test_a_warning_names_the_users_own_line():
    model, y, _ = on_grid(8, 2)
    with pytest.warns(NumericalWarning) as heard:
        hvs(model.replace(initial_covariance=SquaredExponential(1.0, 30.0)), y)
    assert {warning.filename for warning in heard} == {__file__}
