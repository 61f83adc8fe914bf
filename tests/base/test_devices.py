"""What can be shown about CUDA without a GPU, and the comparisons that run where there is one."""

import collections

import numpy as np
import pytest
import torch
from cases import assert_literal, awkward, close, on_grid, seeded
from torch.utils._python_dispatch import TorchDispatchMode

from torchffbs import (
    Hierarchy,
    Matern,
    StateSpaceModule,
    advection_diffusion,
    dense,
    ffbs,
    forecast,
    gibbs,
    grid_locations,
    hcf,
    hvf,
    hvs,
    log_likelihood,
    scores,
    simulate,
)
from torchffbs.solvers import operators as exact

pytestmark = pytest.mark.usefixtures("both_backends")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def tour(device):
    """Results from every part of the library, for inputs on this device."""
    locations = grid_locations((7, 6), torch.tensor(0.2, device=device))
    velocity = torch.tensor([0.3, -1.2], dtype=torch.float64, device=device, requires_grad=True)
    hierarchy = Hierarchy.build(locations, 9)
    with torch.device(device):
        module = StateSpaceModule(locations, hierarchy)
    model = module.model(advection_diffusion((7, 6), velocity=velocity, diffusion=0.2))
    with torch.no_grad():
        y = simulate(model, 3, generator=seeded()).y
        y[:, ::3] = torch.nan
        results = [
            hcf(Matern(), hierarchy).to_dense(),
            hvf(model, torch.stack([y, y.roll(1, 1)]), hierarchy).variance,
            hvs(model, y, hierarchy, low_memory=True).mean,
            ffbs(model, y, hierarchy, 2, seeded(), 1e-11),
            forecast(model, hvf(model, y, hierarchy).state, 2).sample(2, generator=seeded()),
            dense.ffbs(model, y, 2, seeded()),
            gibbs(model, y, hierarchy, num_sweeps=2, tolerance=1e-11, generator=seeded()).noise_variance,
        ]
        results += [scores.crps_ensemble(results[3], y), scores.coverage(results[2], results[2].abs(), y)]
    posterior = hvs(model, y, hierarchy)
    total = posterior.log_likelihood + posterior.sample(generator=seeded()).sum()
    return [*results, *torch.autograd.grad(total, [velocity, *module.parameters()])]


@pytest.mark.parametrize("fft", [False, True])
@pytest.mark.slow
def test_every_tensor_is_made_on_its_inputs_device(fft, monkeypatch):
    monkeypatch.setattr(exact, "_FFT_FROM", 0 if fft else 10**6)
    expected = tour("cpu")
    with torch.device("meta"):
        results = tour("cpu")
    for result, value in zip(results, expected, strict=True):
        close(result, value, 0)


def test_deterministic_mode_changes_nothing():
    """In this mode torch also fills new memory with NaN, which shows any read of what was never written."""
    expected = tour("cpu")
    torch.use_deterministic_algorithms(True)
    try:
        results = tour("cpu")
        arrays, model = awkward(evolution=lambda x, rng: np.zeros((len(x), len(x))))
        assert_literal(arrays, model, Hierarchy.build(arrays.locations, 9))
    finally:
        torch.use_deterministic_algorithms(False)
    for result, value in zip(results, expected, strict=True):
        close(result, value.detach())


class HostReads(TorchDispatchMode):
    """Counts the operators that return a value to the host or whose shape depends on the data."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.__name__.split(".")[0]
        depends = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & set(operator.tags)
        if name == "index":  # only a mask makes its shape depend on the data
            depends = any(index is not None and index.dtype == torch.bool for index in args[1])
        if depends or name in ("_linalg_check_errors", "_coalesce", "is_nonzero"):
            self.counts[name] += 1
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("job", ["filter", "draws", "gradient"])
def test_no_step_reads_back_to_the_host(job, monkeypatch):
    def reads(steps):
        model, y, _ = on_grid(10, steps)
        model = model.replace(noise_variance=torch.tensor(0.05, requires_grad=job == "gradient"))
        hierarchy, mode = Hierarchy.build(model.locations, 12), HostReads()
        with monkeypatch.context() as patch, mode:
            for name in ("tolist", "numpy", "cpu"):  # these do not pass the dispatcher on a CPU
                original = getattr(torch.Tensor, name)
                patch.setattr(torch.Tensor, name, lambda x, f=original, n=name: mode.counts.update([n]) or f(x))
            if job == "gradient":
                log_likelihood(model, y, hierarchy).backward()
            else:
                (hvf if job == "filter" else ffbs)(model, y, hierarchy)
        return mode.counts

    few = reads(2)
    assert few["_local_scalar_dense"] > 0 and few["tolist"] > 0  # the checks at the edge are seen
    assert reads(7) == few


def test_reduced_precision_products_are_kept_out():
    arrays, model = awkward()
    y = torch.from_numpy(arrays.y).float()
    torch.set_float32_matmul_precision("medium")
    try:
        mean = hvs(model, y).mean
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(mean, hvs(model, y.double()).mean.float())


@pytest.mark.cuda
@needs_gpu
@pytest.mark.parametrize("fft", [False, True])
def test_cuda_equals_the_cpu(fft, monkeypatch):
    monkeypatch.setattr(exact, "_FFT_FROM", 0 if fft else 10**6)
    for result, value in zip(tour("cuda"), tour("cpu"), strict=True):
        assert result.is_cuda
        close(result.cpu(), value, 1e-6)


@pytest.mark.cuda
@needs_gpu
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_cuda_generator_serves_either_device(device):
    model, y, _ = on_grid(10, 3)
    first, again = (ffbs(model, y.to(device), generator=torch.Generator("cuda").manual_seed(0)) for _ in "ab")
    assert first.device.type == device
    close(first.cpu(), again.cpu())
