import pytest

from torchffbs.blocks.native import library
from torchffbs.solvers import whole_covariance


@pytest.fixture(params=["native", "torch"])
def both_backends(request, monkeypatch):
    if request.param == "native" and not library.available():
        pytest.skip("the compiled library was not built")
    monkeypatch.setenv("TORCHFFBS_BACKEND", request.param)


@pytest.fixture
def always_fft(monkeypatch):
    """Treat every problem as a large one."""
    monkeypatch.setattr(whole_covariance, "_FFT_FROM", 0)
    monkeypatch.setattr(whole_covariance, "DENSE_LIMIT", 0)
