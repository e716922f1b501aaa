from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from hydra import compose, initialize_config_dir

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def load(monkeypatch, tmp_path):
    """A study's module, and its settings with some changed. The study writes under ``tmp_path / "out"``."""
    monkeypatch.syspath_prepend(EXPERIMENTS)

    def load_study(name, *overrides):
        with initialize_config_dir(str(EXPERIMENTS / "conf"), version_base="1.3"):
            return import_module(name), compose(name, [f"output_root='{tmp_path / 'out'}'", *overrides])

    return load_study


@pytest.fixture
def run(load, tmp_path):
    """Runs a study, and returns its module, its new folder and its rows."""

    def run_study(name, *overrides):
        before = set(tmp_path.glob("out/*"))
        study, config = load(name, *overrides)
        study.main(config)
        (folder,) = set(tmp_path.glob("out/*")) - before
        return study, folder, pd.read_csv(folder / "runs.csv")

    return run_study
