import pytest


@pytest.fixture(params=["compiled", "pytorch"])
def either_loop(request, monkeypatch):
    """Runs a test twice: as on the CPU, and as on any other device."""
    if request.param == "pytorch":
        monkeypatch.setattr("torchdpp.selection.features.is_compiled", lambda features: False)
