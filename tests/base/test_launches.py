"""What would be slow on a GPU, counted on its stand-in: launches of operators, and reads from the device."""

from pathlib import Path

import pytest
import torch
from cases import on_grid
from stand_in import DEVICE, stand_in

from torchffbs import Hierarchy, ffbs, hvf, log_likelihood

ALBORAN = Path(__file__).parents[3] / "shared" / "data" / "alboranSST_small.nc"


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
