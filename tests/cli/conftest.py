import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "mostly_slow: of a test's cases, all but the 1st, the 6th and so on are slow")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each call of a command costs Hydra's start, which adds up over long lists of cases."""
    seen = {}
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            seen[item.function] = seen.get(item.function, -1) + 1
            if seen[item.function] % 5:
                item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def few_simulations(monkeypatch):
    """The fewest that make a test of fit."""
    monkeypatch.setattr("torchdpp.plots.simulations.COUNTS", (19, 1))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
