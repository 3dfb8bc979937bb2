import pytest

from multipanel import kernels
from multipanel.effects import absorber
from multipanel.kernels import runtime


@pytest.fixture
def compiled(monkeypatch):
    """Send small data down the path of large data: compiled kernels on many blocks."""
    monkeypatch.setattr(kernels, "COMPILED_FROM_ROWS", 0)
    monkeypatch.setattr(runtime, "BLOCK_ROWS", 40)


@pytest.fixture(params=["dense", "iterative", "compiled"])
def path(request, monkeypatch):
    """Each way in which the engine can run."""
    if request.param == "iterative":
        monkeypatch.setattr(absorber, "DENSE_AT_ONCE", 0)
    if request.param == "compiled":
        request.getfixturevalue("compiled")
    return request.param
