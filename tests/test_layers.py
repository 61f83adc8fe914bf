"""The rules that keep the source easy to find one's way in."""

import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchffbs"
LAYERS = ["base", "geometry", "models", "blocks", "solvers", "inference", "learning", "files", "gapfill", "experiments"]
GAP_FILLER_LAYERS = [
    *("data", "model", "settings", "posterior", "means", "beyond", "memory", "fitting", "report", "series", "whole"),
    *("tiles", "diagnostics", "array_sources", "from_arrays", "state_space_problem", "keys", "fitted_model", "api"),
]


def source_of(path):
    files = path.rglob("*.py") if path.is_dir() else [path.with_suffix(".py")]
    return "\n".join(file.read_text(encoding="utf-8") for file in files)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_one_way(layer):
    imported = set(re.findall(r"(?:from|import) torchffbs\.(\w+)", source_of(PACKAGE / layer)))
    assert "errors" in imported
    assert not imported & {"api", *LAYERS[LAYERS.index(layer) + 1 :]}


@pytest.mark.parametrize("layer", GAP_FILLER_LAYERS)
def test_imports_point_one_way_within_the_gap_filler(layer):
    imported = set(re.findall(r"from torchffbs\.gapfill\.(\w+)", source_of(PACKAGE / "gapfill" / layer)))
    assert imported <= set(GAP_FILLER_LAYERS[: GAP_FILLER_LAYERS.index(layer) + 1])


def test_a_class_name_has_one_meaning():
    """The dense twins of two results share their names, and so do the data of the library and of the readers."""
    folders = [PACKAGE / layer for layer in LAYERS[:-1]] + [ROOT / "experiments", *PACKAGE.glob("*.py")]
    names = Counter(re.findall(r"^class (\w+)", "\n".join(map(source_of, folders)), re.MULTILINE))
    assert {name for name, count in names.items() if count > 1} == {"Filtered", "Posterior", "Observations"}
