"""The compiled code gets nothing unchecked, and lives with forks, threads and Ctrl-C."""

import ast
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from cases import close, on_grid

from torchffbs import Factor, FilterState, Hierarchy, InputError, backend, hvf, log_likelihood
from torchffbs.blocks import native
from torchffbs.inference import factor_history

DAMAGE = {
    "a narrow factor": lambda s: {"factor": s["factor"][:, :-1]},
    "a short factor": lambda s: {"factor": s["factor"][:-1]},
    "an empty batch": lambda s: {"factor": s["factor"].expand(0, -1, -1)},
    "another batch": lambda s: {"factor": s["factor"].expand(2, -1, -1)},
    "whole numbers": lambda s: {"factor": s["factor"].long()},
    "a sparse factor": lambda s: {"factor": s["factor"].to_sparse()},
    "a short mean": lambda s: {"mean": s["mean"][1:]},
    "a member too large": lambda s: {"members": s["members"].where(s["members"] != 3, 10**9)},
    "a member below -1": lambda s: {"members": s["members"].where(s["members"] >= 0, -7)},
    "a repeated member": lambda s: {"members": s["members"].where(s["members"] != 3, 4)},
    "few members": lambda s: {"members": s["members"][:-1]},
    "fractional members": lambda s: {"members": s["members"].double()},
    "few locations": lambda s: {"locations": s["locations"][:-1]},
    "a deeper tree": lambda s: {"tree_shape": [*s["tree_shape"], [2, 2]]},
    "a vast tree": lambda s: {"tree_shape": [[1, 2], [2**40, 2**30]]},
    "negative sizes": lambda s: {"tree_shape": [[-1, -len(s["members"])]]},
    "no tree": lambda s: {"tree_shape": []},
    "text": lambda s: {"steps": "three"},
    "nothing": lambda s: {"mean": None},
    "no version": lambda s: {"format_version": None},
}


@pytest.fixture(scope="module")
def case():
    model, y, _ = on_grid(9, 3)
    return model, y, hvf(model, y, Hierarchy.build(model.locations, 10)).state


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_state_gives_a_message(name, case, tmp_path):
    stored = case[2].state_dict()
    torch.save(stored | DAMAGE[name](stored), tmp_path / "state.pt")
    with pytest.raises(InputError, match="damaged"):
        FilterState.load(tmp_path / "state.pt")


def test_a_damaged_pickle_or_factor_gives_a_message(case):
    model, y, state = case
    hierarchy = pickle.loads(pickle.dumps(state.factor.hierarchy))
    hierarchy._members[0] = 10**6
    with pytest.raises(InputError, match="damaged"):
        pickle.loads(pickle.dumps(hierarchy))
    narrow = Factor(state.factor.hierarchy, (), state.factor._values[:, :-1])
    if backend() == "native":
        with pytest.raises(InputError, match="damaged"):
            hvf(model, y, state=FilterState(state.mean, narrow, state.log_likelihood, 3))


@pytest.mark.parametrize("index", [-1, 81])
def test_an_index_outside_the_evolution_gives_a_message(index, case):
    options = {"check_invariants": False, "is_coalesced": True}
    with pytest.raises(InputError, match="evolution has an index outside"):
        case[0].replace(evolution=torch.sparse_coo_tensor([[0], [index]], [1.0], (81, 81), **options))


def test_each_call_names_its_arguments_as_the_compiled_function_does_and_in_its_order():
    """C takes the keywords of `Call.run` by position alone."""
    folder = Path(native.__file__).parent
    source = re.sub(r"//.*", "", (folder / "cpp" / "interface.cpp").read_text())
    declared = {
        name: re.findall(r"(\w+)\s*[,)]", parameters)
        for name, parameters in re.findall(r"bool (\w+)\(const Forest\* forest,([^)]*\))", source)
    }
    called = []
    for path in folder.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "run":
                (name,) = node.args
                called.append((name.value, [keyword.arg for keyword in node.keywords]))
    assert called and sorted(called) == sorted(declared.items())


def test_the_environment_chooses_the_back_end(monkeypatch):
    monkeypatch.setenv("TORCHFFBS_BACKEND", "torch")
    assert backend() == "torch"
    monkeypatch.setenv("TORCHFFBS_BACKEND", "fast")
    with pytest.raises(InputError, match="must be native or torch"):
        backend()


def test_python_threads_share_a_hierarchy():
    model, y, _ = on_grid(24, 3)
    hierarchy = Hierarchy.build(model.locations, 30)
    shifts = [torch.eye(576).double().roll(shift, 1).to_sparse() for shift in range(6)]
    models = [model.replace(evolution=shift) for shift in shifts] * 8
    with ThreadPoolExecutor(4) as pool:
        together = torch.stack(list(pool.map(lambda m: log_likelihood(m, y, hierarchy), models)))
    close(together, torch.stack([log_likelihood(m, y, hierarchy) for m in models[:6]]).repeat(8))


def test_a_long_series_returns_to_python_often(monkeypatch):
    """Python sees Ctrl-C only between calls, so one call's work must not grow with the number of steps."""
    sizes, advance = [], factor_history.advance

    def watched(evolution, recursion, *arguments, **options):
        sizes.append(len(recursion.precisions) * recursion.start.numel())
        return advance(evolution, recursion, *arguments, **options)

    monkeypatch.setattr(factor_history, "advance", watched)
    model, y, _ = on_grid(6, 2)
    log_likelihood(model, y.repeat(2500, 1))
    assert sum(sizes) == 5000 * 36**2 and 2**20 < max(sizes) <= 2**21


FORK = """
import multiprocessing, torch, torchffbs
from cases import on_grid

torch.set_num_threads(2)
model, y, _ = on_grid(60, 10)

def likelihood(_=None):
    return float(torchffbs.log_likelihood(model, y))

before = likelihood()
with multiprocessing.get_context("fork").Pool(2) as pool:
    children = pool.map_async(likelihood, range(4)).get(60)
assert children == [before] * 4 and likelihood() == before
"""


@pytest.mark.skipif(sys.platform != "linux" or backend() != "native", reason="needs fork and the compiled library")
@pytest.mark.slow
def test_a_forked_process_computes_on_several_threads():
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", FORK], env=environment, check=True, timeout=120)
