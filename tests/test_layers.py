import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchffbs"
LAYERS = [
    "base",
    "geometry",
    "models",
    "blocks",
    "solvers",
    "inference",
    "learning",
    "files",
    "analysis",
    "experiments",
]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_one_way(layer):
    source = "".join(path.read_text() for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) torchffbs\.(\w+)", source))
    assert "errors" in imported
    assert not imported & {"api", *LAYERS[LAYERS.index(layer) + 1 :]}
