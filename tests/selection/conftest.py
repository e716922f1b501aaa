import pytest


@pytest.fixture
def use_loop(monkeypatch):
    """Switches off the faster ways: "compiled" the shortcut for plain calls, and "pytorch" the compiled loop too."""

    def use(name):
        if name != "plain":
            monkeypatch.setattr("torchdpp.selection.select.plain_selection", lambda *_: None)
        if name == "pytorch":
            monkeypatch.setattr("torchdpp.selection.features.is_compiled", lambda features: False)

    return use


@pytest.fixture(params=["plain", "compiled", "pytorch"])
def every_loop(request, use_loop):
    use_loop(request.param)
