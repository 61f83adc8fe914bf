"""The library among a program's threads, modules, optimisers and modes."""

import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from cases import assert_literal, awkward, close, on_grid, seeded
from oracles import matern
from torch import nn
from torch.nn.utils import parametrize
from torch.utils._python_dispatch import TorchDispatchMode

from torchffbs import (
    Hierarchy,
    InputError,
    Kernel,
    Matern,
    Positive,
    StateSpaceModule,
    dense,
    fit,
    grid_locations,
    hvf,
    hvs,
    log_likelihood,
    scores,
)
from torchffbs.blocks.native.index_lists import IndexLists
from torchffbs.blocks.portable.pair_lists import Plan
from torchffbs.geometry import layout
from torchffbs.inference import problem


def scattered_evolution(locations, rng):
    """A structure of its own at each call."""
    n = len(locations)
    return rng.uniform(-0.3, 0.4, (n, n)) * (rng.uniform(size=(n, n)) < 3 / n)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.slow
def test_threads_that_share_a_hierarchy_get_their_own_results():
    """There are more structures and batch sizes than the caches hold, and the threads switch at every chance."""
    arrays, model = awkward(n=24, steps=6, evolution=scattered_evolution)
    y, hierarchy = torch.from_numpy(arrays.y[:1]), Hierarchy.full(arrays.locations)
    model = model.replace(innovation_covariance=Matern(0.3, 0.2), noise_variance=0.1, forcing=0.0)
    models = [
        model.replace(evolution=matrix, noise_variance=torch.linspace(0.1, 0.5, max(1, k - 1))[:, None, None])
        for k, matrix in enumerate(model.evolution)
    ]
    expected = [dense.kalman_filter(each, y).log_likelihood for each in models]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(lambda each: log_likelihood(each, y, hierarchy), models * 20))
    finally:
        sys.setswitchinterval(interval)
    close(torch.cat(found), torch.cat(expected * 20))


def test_index_lists_are_those_asked_for_whenever_another_thread_cuts_in():
    """A trace function stands in for that thread, and runs before each line in turn."""
    mine, theirs = np.array([[0], [1]]), np.array([[1], [0]])

    def make(_, indices):
        return indices.tolist()

    for moment in range(40):
        shared = layout.Layout([(1, 2)], np.arange(2), 1, torch.device("cpu"))
        lines = iter(range(10**6))

        def cut_in(frame, event, _, shared=shared, lines=lines, moment=moment):
            if frame.f_code.co_name == "index_lists" and next(lines) == moment:
                assert shared.index_lists(make, theirs) == theirs.tolist()
            return cut_in

        before = sys.gettrace()
        sys.settrace(cut_in)
        try:
            found = [shared.index_lists(make, mine) for _ in "ab"]
        finally:
            sys.settrace(before)
        assert found == [mine.tolist()] * 2
    assert next(lines) <= moment  # every moment was tried


@pytest.fixture
def plans(monkeypatch, both_backends):
    """For each set of index lists that is built, how many are then alive."""
    alive, counts = weakref.WeakSet(), []
    for kind in (Plan, IndexLists):

        def counted(self, *arguments, build=kind.__init__):
            alive.add(self)
            counts.append(len(alive))
            build(self, *arguments)

        monkeypatch.setattr(kind, "__init__", counted)
    return counts


def test_many_structures_are_planned_once_for_all_calls(plans):
    arrays, model = awkward(n=40, steps=9, evolution=scattered_evolution)
    hierarchy = Hierarchy.build(arrays.locations, 8)
    assert_literal(arrays, model, hierarchy)
    log_likelihood(model, arrays.y, hierarchy)
    assert len(plans) == 9


@pytest.mark.parametrize("call", [log_likelihood, hvf])
def test_the_filter_holds_few_plans_where_they_are_large(plans, monkeypatch, call):
    monkeypatch.setattr(layout, "_KEPT_ENTRIES", 0)
    arrays, model = awkward(n=40, steps=12, evolution=scattered_evolution)
    hierarchy = Hierarchy.build(arrays.locations, 8)
    call(model, arrays.y, hierarchy)
    assert len(plans) == 12 and max(plans) == layout._KEPT_LISTS + 1
    assert_literal(arrays, model, hierarchy)


@pytest.mark.parametrize("call", [log_likelihood, hvs])
def test_a_cycle_of_large_structures_is_planned_once_in_a_call(plans, monkeypatch, call):
    monkeypatch.setattr(layout, "_KEPT_ENTRIES", 0)
    arrays, model = awkward(n=40, steps=12, evolution=scattered_evolution)
    cycle = model.evolution[:6]
    model = model.replace(evolution=cycle + (cycle if call is log_likelihood else [0.9 * matrix for matrix in cycle]))
    found = call(model, arrays.y, Hierarchy.full(arrays.locations))
    assert len(plans) == 6
    close(getattr(found, "log_likelihood", found), dense.kalman_filter(model, arrays.y).log_likelihood)


@pytest.mark.usefixtures("both_backends")
def test_the_filter_copies_no_list_of_evolutions_and_its_gradient_outlasts_a_change_to_them(monkeypatch):
    arrays, model = awkward(n=20, steps=3)
    noise, shared = torch.tensor(0.1, dtype=torch.float64, requires_grad=True), []
    model = model.replace(noise_variance=noise)
    expected = torch.autograd.grad(dense.kalman_filter(model, arrays.y).log_likelihood, noise)[0]

    def watched(series, *arguments, convert=problem.Evolutions):
        for entry, matrix in zip(series.entries, model.evolution, strict=True):
            shared.append(np.shares_memory(entry.indices, matrix.indices().numpy()))
            shared.append(entry.values.data_ptr() == matrix.values().data_ptr())
        return convert(series, *arguments)

    monkeypatch.setattr(problem, "Evolutions", watched)
    total = log_likelihood(model, arrays.y)
    assert shared == [True] * 6
    for matrix in model.evolution:
        matrix.values().zero_()
    close(torch.autograd.grad(total, noise)[0], expected)


class Warped(Kernel, nn.Module):
    """It keeps numbers in a parameter, a buffer, a parametrized layer, a list of parameters and an array."""

    def __init__(self):
        nn.Module.__init__(self)
        self.log_variance = nn.Parameter(torch.tensor(-1.0))
        self.register_buffer("stretch", torch.tensor(1.0))
        self.warp = nn.Linear(2, 2, bias=False)
        self.warp.weight.data = torch.tensor([[3.0, 1.0], [0.0, 4.0]])
        parametrize.register_parametrization(self.warp, "weight", nn.Softplus())
        self.scales, self.offsets = nn.ParameterList([torch.tensor(1.0)]), {"log": np.zeros(1)}
        self.double()

    def evaluate(self, a, b):
        distance = ((self.warp(a) - self.warp(b)).square().sum(1) + 1e-300).sqrt() * self.stretch * self.scales[0]
        return (self.log_variance + float(self.offsets["log"][0]) - distance).exp()


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("smoother", [hvs, lambda *given: hvs(*given, tolerance=1e-8), dense.kalman_smoother])
def test_training_a_kernel_does_not_change_an_earlier_posterior(smoother):
    arrays, model = awkward(n=20, steps=2)
    kernel = Warped()
    model = model.replace(innovation_covariance=[kernel, 2 * kernel + Matern(0.1, 0.2)])
    with torch.no_grad():
        posterior = smoother(model, arrays.y)
        before = posterior.sample(2, generator=seeded())
    log_likelihood(model, arrays.y).backward()
    torch.optim.Adam(kernel.parameters(), 0.3).step()
    kernel.stretch += 1
    kernel.offsets["log"] += 1
    with torch.no_grad():
        assert torch.equal(posterior.sample(2, generator=seeded()), before)
        assert not torch.allclose(smoother(model, arrays.y).sample(2, generator=seeded()), before)


def test_gradients_reach_a_kernel_that_is_a_module():
    arrays, model = awkward(n=20, steps=2)
    kernel = Warped()
    found = torch.autograd.grad(
        log_likelihood(model.replace(innovation_covariance=kernel), arrays.y), kernel.log_variance
    )
    points = arrays.locations @ kernel.warp.weight.detach().numpy().T
    ends = [model.replace(innovation_covariance=matern(points, np.exp(-1 + step), 1.0)) for step in (-1e-5, 1e-5)]
    low, high = (dense.kalman_filter(end, arrays.y).log_likelihood for end in ends)
    close(found[0], (high - low) / 2e-5, 1e-6)


class LiteralBeta(TorchDispatchMode):
    """Stands in for builds of torch whose sparse products multiply by `beta` even when it is zero."""

    products = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if "addmm" not in operator.__name__ or all(x.layout == torch.strided for x in args[:3]):
            return operator(*args, **(kwargs or {}))
        self.products += 1
        stale = 0 * (args[0] if args[0].layout == torch.strided else args[0].values())
        result = operator(*args, **(kwargs or {}))
        (result if result.layout == torch.strided else result.values()).add_(stale)
        return result


def test_sparse_products_read_no_uninitialised_memory(monkeypatch):
    monkeypatch.setenv("TORCHFFBS_BACKEND", "torch")
    arrays, model = awkward()
    hierarchy, factor = Hierarchy.build(arrays.locations, 9), torch.ones((), requires_grad=True)
    torch.use_deterministic_algorithms(True)  # new memory is then NaN
    try:
        with LiteralBeta() as mode:
            assert_literal(arrays, model, hierarchy)
            hvs(model.replace(evolution=factor * model.evolution[0]), arrays.y, hierarchy).mean.sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert mode.products and factor.grad.isfinite()


def test_fit_names_inference_mode():
    model, y, _ = on_grid(4, 2)
    module = StateSpaceModule(model.locations)
    result = fit(lambda noise: model.replace(noise_variance=noise), y, {"noise": Positive(0.1)})
    for call in (lambda: fit(module, y), result.standard_errors):
        with torch.inference_mode(), pytest.raises(InputError, match="inference_mode"):
            call()


class OnApple(torch.Tensor):
    """Stands in for a tensor on Apple's GPU."""

    device, is_cpu = torch.device("mps:0"), False


def test_apples_gpu_is_refused_for_its_lack_of_float64():
    model, y, x = on_grid(4, 2)
    for call in (
        lambda: hvs(model, y.float().as_subclass(OnApple)),
        lambda: Hierarchy.build(model.locations.float().as_subclass(OnApple)),
        lambda: Matern(torch.ones(()).as_subclass(OnApple)),
    ):
        with pytest.raises(InputError, match=r"mps.*no float64.*use cpu"):
            call()
    assert scores.rmse(x.as_subclass(OnApple), x) == 0  # scores need no float64


def test_the_module_follows_the_default_device():
    locations = grid_locations((4, 3))
    with torch.device("meta"):
        module = StateSpaceModule(locations, mean=np.arange(12.0))
        fitted = StateSpaceModule.from_data(locations, torch.randn(3, 12, generator=seeded(), device="cpu"))
    assert all(parameter.is_meta for parameter in module.parameters())
    module.to_empty(device="cpu").load_state_dict(fitted.state_dict() | {"raw_mean": fitted.raw_mean.expand(12)})
    assert module(torch.ones(2, 12)) == fitted(torch.ones(2, 12))
