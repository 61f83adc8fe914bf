"""Every public function on a stand-in for a GPU, and the same comparisons with the CPU where there is a real one."""

import functools
import inspect
import re

import numpy as np
import pytest
import torch
import tour
from cases import assert_literal, awkward, close, on_grid
from stand_in import DEVICE, stand_in
from tour import JOBS, Placement

import torchffbs
from torchffbs import Hierarchy, InputError, dense, distributions, ffbs, hvs, likelihoods, scores

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
each_job = pytest.mark.parametrize("job", JOBS, ids=lambda job: job.__name__)


def placements(device):
    return {
        "data": Placement(data=device),
        "model": Placement(locations=device, parameters=device),
        "all": Placement(data=device, locations=device, parameters=device),
    }


@functools.cache
def on_the_cpu(job):
    return [result.detach() for result in job(Placement())]


def assert_as_on_the_cpu(results, expected, device):
    for result, value in zip(results, expected, strict=True):
        assert result.device.type == torch.device(device).type
        close(result.cpu(), value, 1e-5 if value.dtype == torch.float32 else 1e-7)


@each_job
@pytest.mark.parametrize("on_device", ["data", "model"])
@pytest.mark.slow
def test_results_are_the_cpus_and_lie_beside_the_data(job, on_device):
    expected = on_the_cpu(job)
    place = placements(DEVICE)[on_device]
    # A default device that differs from the data's shows any tensor that is made without naming one.
    default_device = DEVICE if place.data == "cpu" else torch.device("cpu")
    with stand_in(), default_device:
        assert_as_on_the_cpu(job(place), expected, place.data)


@pytest.mark.slow
def test_products_by_fft_are_the_cpus(always_fft):
    expected = [result.detach() for result in tour.exact(Placement())]
    with stand_in() as counts:
        assert_as_on_the_cpu(tour.exact(Placement(data=DEVICE)), expected, DEVICE)
    assert counts.launches["_fft_r2c"]


def test_the_tour_leaves_out_no_public_name():
    names = {name for module in (torchffbs, dense, scores, likelihoods, distributions) for name in module.__all__}
    never_called = {"Factor", "Filtered", "Posterior", "Likelihood", "InputError", "NumericalWarning", "backend"}
    of_the_gap_filler = {"fill", "gapfill"}  # tests/gapfill/test_on_a_gpu.py runs these
    assert names - never_called - of_the_gap_filler <= set(re.findall(r"\w+", inspect.getsource(tour)))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there, here: there + here,
        lambda there, here: there[0] * here,
        lambda there, here: here[0].add_(there[0]),
        lambda there, here: here[there.long()],
        lambda there, here: there.index_select(0, here.long()),
        lambda there, here: np.asarray(there),
        lambda there, here: there.normal_(generator=torch.Generator()),
    ],
)
def test_the_stand_in_refuses_what_cuda_refuses(mistake):
    here = torch.ones(3)
    mistake(here.clone(), here.clone())
    with stand_in(), pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(here.to(DEVICE), here)


def test_the_stand_in_allows_what_cuda_allows_and_counts_it():
    with stand_in() as counts:
        there = torch.tensor([1.0, 2.0, 3.0], device=DEVICE)
        doubled = there[torch.tensor([2, 0])].view(2, 1) * torch.tensor(2.0)
        assert doubled.tolist() == [[6.0], [2.0]]
        assert float(there[there > 2]) == 3
    assert counts.launches == {"index": 1, "mul": 1, "gt": 1}
    assert counts.reads == {"_to_copy": 1, "index": 1, "_local_scalar_dense": 1}
    assert counts.uploads.total() == 1


@pytest.mark.usefixtures("both_backends")
def test_deterministic_mode_changes_nothing():
    """In this mode torch also fills new memory with NaN, which shows any read of what was never written."""
    jobs = [tour.patterns, tour.filtering, tour.smoothing, tour.gradient, tour.exact_with_neighbours, tour.sampling]
    expected = [on_the_cpu(job) for job in jobs]
    torch.use_deterministic_algorithms(True)
    try:
        for job, values in zip(jobs, expected, strict=True):
            assert_as_on_the_cpu(job(Placement()), values, "cpu")
        arrays, model = awkward(evolution=lambda x, rng: np.zeros((len(x), len(x))))
        assert_literal(arrays, model, Hierarchy.build(arrays.locations, 9))
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_float32_network_on_the_device_serves_a_model_on_the_cpu():
    network = torch.nn.Linear(tour.N, tour.N)
    linear = Placement().model(evolution=network.weight.detach(), forcing=network.bias.detach())
    y = Placement().y()
    with stand_in():
        model = Placement().model(evolution=torchffbs.Dynamics(network.to(DEVICE)), forcing=0.0)
        mean = torchffbs.hvf(model, y).mean
    close(mean, dense.kalman_filter(linear, y).mean, 1e-5)


def test_a_network_on_the_device_that_fails_is_told_by_its_own_fault():
    with stand_in(), pytest.raises(InputError, match="shapes cannot be multiplied"):
        Placement().model(evolution=torchffbs.Dynamics(torch.nn.Linear(3, 3, device=DEVICE)))


@pytest.mark.usefixtures("both_backends")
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
@each_job
@pytest.mark.parametrize("on_device", ["data", "model", "all"])
def test_cuda_equals_the_cpu(job, on_device):
    place = placements("cuda")[on_device]
    assert_as_on_the_cpu(job(place), on_the_cpu(job), place.data)


@pytest.mark.cuda
@needs_gpu
def test_cudas_products_by_fft_are_the_cpus(always_fft):
    assert_as_on_the_cpu(tour.exact(Placement(data="cuda")), tour.exact(Placement()), "cuda")


@pytest.mark.cuda
@needs_gpu
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_cuda_generator_serves_either_device(device):
    model, y, _ = on_grid(10, 3)
    first, again = (ffbs(model, y.to(device), generator=torch.Generator("cuda").manual_seed(0)) for _ in "ab")
    assert first.device.type == device
    close(first.cpu(), again.cpu())
