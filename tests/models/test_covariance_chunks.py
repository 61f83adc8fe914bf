"""A covariance is evaluated on the pattern in chunks, whose size depends on the device."""

import numpy as np
import pytest
import torch
from cases import assert_literal, awkward, close
from torch.utils._python_dispatch import TorchDispatchMode

from torchffbs import Hierarchy, Matern, grid_locations
from torchffbs.blocks.portable.arithmetic import PortableArithmetic
from torchffbs.geometry import layout
from torchffbs.geometry.hierarchy import layout_of
from torchffbs.models.covariances import as_covariance


class Calls(TorchDispatchMode):
    """Counts all operators, views included, and the index arrays that become tensors."""

    operators = uploads = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.operators += 1
        self.uploads += (
            operator.__name__.startswith("lift_fresh") and args[0].ndim > 0 and not args[0].is_floating_point()
        )
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("size", [1, 150, 400, 2**24])
def test_any_size_of_chunk_gives_the_papers_results(size, monkeypatch):
    monkeypatch.setenv("TORCHFFBS_BACKEND", "torch")
    monkeypatch.setitem(layout._CHUNK_SIZE, "cpu", size)
    arrays, model = awkward(n=61, steps=2)
    assert_literal(arrays, model.replace(initial_covariance=arrays.initial), Hierarchy.build(arrays.locations, 9))


@pytest.mark.slow
def test_with_an_accelerators_sizes_a_covariance_takes_few_calls_and_no_upload(monkeypatch):
    monkeypatch.delitem(layout._CHUNK_SIZE, "cpu")
    locations = grid_locations((300, 300))
    forest = layout_of(Hierarchy.build(locations))
    arithmetic, like = PortableArithmetic(forest), locations[:0, 0]
    with Calls() as first:
        arithmetic.on_pattern(as_covariance(Matern(), locations, "Q"), (), like)
    assert first.uploads > 0
    variance = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    for kernel in (Matern(2.0, 7.0), Matern(variance, 7.0, 2.5) + 3 * Matern(0.5, 7.0)):
        covariance = as_covariance(kernel, locations, "Q")
        with Calls() as mode:
            values = arithmetic.on_pattern(covariance, (), like)
        assert 10 < mode.operators <= 100 and mode.uploads == 0
        close(
            values.view(-1)[np.arange(forest.rows) * forest.width + forest.column_of_row], 2.0 * (forest.members >= 0)
        )
