"""The solves on a graph of neighbours in PyTorch, with and without a sparse triangular solve of its own."""

import numpy as np
import pytest
import torch
from cases import close
from stand_in import DEVICE, stand_in

from torchffbs.blocks.portable import substitution
from torchffbs.geometry.neighbours import coarse_to_fine, neighbour_graph


@pytest.fixture(params=["torch", "without MKL", "removed from torch"])
def any_build(request, monkeypatch):
    def refuse(*arguments, **keys):
        raise RuntimeError("Calling triangular_solve on a sparse CPU tensor requires compiling PyTorch with MKL.")

    if request.param == "without MKL":
        monkeypatch.setattr(torch, "triangular_solve", refuse)
    elif request.param == "removed from torch":
        monkeypatch.delattr(torch, "triangular_solve")
    substitution._torch_solves_triangles.cache_clear()
    yield
    substitution._torch_solves_triangles.cache_clear()


@pytest.mark.parametrize("device", [torch.device("cpu"), DEVICE], ids=["cpu", "stand-in"])
@pytest.mark.parametrize(("n", "steps", "columns"), [(1, 1, 1), (30, 1, 1), (30, 2, 3)])
@pytest.mark.filterwarnings("error")
def test_solves_are_the_dense_ones(any_build, device, n, steps, columns):
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(n, 2))
    graph = neighbour_graph(points, coarse_to_fine(points), count=4)
    weights = rng.uniform(-0.5, 0.5, (2, n, 4)) * (graph.earlier >= 0)
    x = rng.normal(size=(2, steps, n, columns))
    matrices = np.stack([np.eye(n)] * 2)
    for location, neighbours, row in zip(graph.order, graph.earlier, weights.swapaxes(0, 1), strict=True):
        matrices[:, location, neighbours[neighbours >= 0]] -= row[:, neighbours >= 0]

    with stand_in():
        solver = substitution.PortableSubstitution(graph, device)
        on_device = [torch.tensor(array, device=device) for array in (weights, x)]
        for transposed in (False, True):
            expected = np.linalg.solve((matrices.swapaxes(1, 2) if transposed else matrices)[:, None], x)
            close(solver.solve(*on_device, transposed).cpu(), expected)
