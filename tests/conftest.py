import pytest

from torchffbs.blocks.native import library
from torchffbs.solvers import operators


@pytest.fixture(params=["native", "torch"])
def both_backends(request, monkeypatch):
    if request.param == "native" and not library.available():
        pytest.skip("the compiled library was not built")
    monkeypatch.setenv("TORCHFFBS_BACKEND", request.param)


@pytest.fixture
def always_fft(monkeypatch):
    """Treat every problem as a large one."""
    monkeypatch.setattr(operators, "_FFT_FROM", 0)
    monkeypatch.setattr(operators, "DENSE_LIMIT", 0)
