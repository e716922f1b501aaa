import csv
import signal

import pytest
import pytorch_lightning as pl
import torch
from gpytorch import kernels
from oracles import hard_core

import torchdpp as td

PATTERNS = [hard_core(8, 0.2, seed) for seed in range(3)]


def model(inducing="auto", kernel=kernels.RBFKernel, side=1):
    return td.VariationalDPP(kernel(), td.UniformMeasure([(0, side), (0, 1)]), inducing)


class CtrlC(pl.Callback):
    """Interrupts in the middle of a step, with a line search's trial in the parameters."""

    def __init__(self, evaluations):
        self.left = evaluations

    def on_before_backward(self, *_):
        self.left -= 1
        if not self.left:
            signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    # A shell starts background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("inducing", "options"),
    [("auto", {}), (20, {"refine": False}), ("auto", {"optimizer": "adam", "batch_size": 2, "max_epochs": 12})],
)
def test_a_resumed_fit_is_the_uninterrupted_one(tmp_path, inducing, options):
    files = {"checkpoint": tmp_path / "checkpoint.pt", "log": tmp_path / "log.csv"}
    whole = td.fit(model(inducing), PATTERNS, **options)
    with pytest.raises(KeyboardInterrupt):
        td.fit(model(inducing), PATTERNS, trainer={"callbacks": [CtrlC(10)]}, **files, **options)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    rows = list(csv.DictReader(files["log"].read_text().splitlines()))
    assert 1 < len(rows) < len(whole.history)
    assert td.load(files["checkpoint"]).log_prob(PATTERNS).lower.sum() > whole.history[0]["lower"]

    resumed = td.fit(model(inducing), PATTERNS, resume=True, **files, **options)
    assert resumed.history == whole.history
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    rows = list(csv.DictReader(files["log"].read_text().splitlines()))
    assert [float(row["upper"]) for row in rows] == [row["upper"] for row in whole.history]


def test_a_finished_fit_resumes_to_a_tighter_gap(tmp_path):
    first = td.fit(model(), PATTERNS, checkpoint=tmp_path / "c.pt")
    assert td.fit(model(), PATTERNS, checkpoint=tmp_path / "c.pt", resume=True).history == first.history
    tighter = td.fit(model(), PATTERNS, checkpoint=tmp_path / "c.pt", resume=True, gap=1e-7)
    assert tighter.log_likelihood.gap <= 1e-7 < first.log_likelihood.gap
    assert tighter.history[: len(first.history)] == first.history


def test_files_of_another_fit_are_neither_replaced_nor_resumed(tmp_path):
    path = tmp_path / "c.pt"
    td.fit(model(), PATTERNS, checkpoint=path)
    saved = path.read_bytes()
    held = model()
    held.measure.requires_grad_(False)
    for other, realizations, options, cause in [
        (model(), PATTERNS, {"resume": False}, "exists already"),
        (model(), PATTERNS[:2], {}, "for the data"),
        (model(side=2), PATTERNS, {}, "for the measure"),
        (model(3, kernels.MaternKernel), PATTERNS, {}, "for the kernel"),
        (model(9), PATTERNS, {}, "for the inducing points"),
        (held, PATTERNS, {}, "for the fixed parameters"),
        (model(), PATTERNS, {"optimizer": "adam"}, "for the optimizer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            td.fit(other, realizations, checkpoint=path, **{"resume": True} | options)
    with pytest.raises(ValueError, match="exists already"):
        td.fit(model(), PATTERNS, log=path)
    assert path.read_bytes() == saved


def test_the_progress_bar_is_all_that_is_printed(capfd):
    td.fit(model(), PATTERNS)
    assert capfd.readouterr() == ("", "")
    td.fit(model(), PATTERNS, progress=True)
    assert "Fitting" in capfd.readouterr().err
