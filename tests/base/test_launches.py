"""What would be slow on a GPU, counted on its stand-in: launches of operators, and reads from the device."""

import numpy as np
import pytest
import torch
from cases import on_grid
from count_launches import counts_of_the_exact_mean, launches_of_a_filter_step
from stand_in import DEVICE, stand_in

from torchffbs import (
    Hierarchy,
    ffbs,
    hvf,
    log_likelihood,
)


@pytest.mark.parametrize("job", ["filter", "draws", "gradient"])
def test_no_step_reads_from_the_device_or_copies_to_it(job):
    def counted(steps):
        model, y, _ = on_grid(10, steps)
        model = model.replace(noise_variance=torch.tensor(0.05, requires_grad=job == "gradient"))
        hierarchy = Hierarchy.build(model.locations, 12)
        with stand_in() as counts:
            if job == "gradient":
                log_likelihood(model, y.to(DEVICE), hierarchy).backward()
            else:
                (hvf if job == "filter" else ffbs)(model, y.to(DEVICE), hierarchy)
        return counts

    few = counted(steps=2)
    many = counted(steps=5)
    assert few.reads, "the checks at the edge are seen"
    assert (many.reads, many.uploads) == (few.reads, few.uploads)


@pytest.mark.parametrize(("side", "most"), [(6, 50), (24, 335)])
def test_launches_of_a_filter_step(side, most):
    assert 0 < launches_of_a_filter_step(side) <= most


@pytest.mark.slow
def test_an_iteration_does_not_follow_the_chains_of_neighbours():
    """With more neighbours the chains are longer, and a launch for each link would show."""
    rng = np.random.default_rng(0)
    locations = 100 * rng.uniform(size=(400, 2))
    values = rng.normal(size=(2, 400))
    few, many = (counts_of_the_exact_mean(locations, values, width=20, neighbours=count) for count in (2, 20))
    assert many.launches_per_iteration == pytest.approx(few.launches_per_iteration, abs=5)
    assert 0 < many.launches_per_iteration <= 350
    assert many.reads_per_iteration == 1
    assert many.other_reads <= 100
