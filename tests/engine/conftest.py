import pytest

from torchffbs.blocks.native import library


@pytest.fixture(params=["native", "torch"])
def both_backends(request, monkeypatch):
    if request.param == "native" and not library.available():
        pytest.skip("the compiled library was not built")
    monkeypatch.setenv("TORCHFFBS_BACKEND", request.param)
