"""Fits whose solver is the Fourier features."""

import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from gpytorch import kernels
from oracles import box_log_likelihood, hard_core, rbf

import torchdpp as td
from torchdpp.variational.solvers.fourier import FourierNormalizer
from torchdpp.variational.solvers.local import LocalNormalizer

SQUARE = [(0, 1), (0, 1)]
SMALL = [hard_core(12, 0.17, seed) for seed in range(3)]


def gaussian(lengthscale=0.1, mass=20.0):
    return td.VariationalDPP(rbf(lengthscale), td.UniformMeasure(SQUARE, mass), "fourier")


@pytest.fixture(scope="module")
def on_grid():
    return td.fit(td.VariationalDPP(kernels.RBFKernel(), td.UniformMeasure(SQUARE)), SMALL)


def lost(model, on_grid):
    return on_grid.log_likelihood.upper.item() - box_log_likelihood(SMALL, [1, 1], **model.parameter_values())


@pytest.mark.parametrize(
    ("nu", "values", "log_likelihood"),
    [(2.5, [206.25, 17.171], -1163.6362), pytest.param(1.5, [214.52, 19.623], -1164.0116, marks=pytest.mark.slow)],
)
def test_the_caveolae_take_few_evaluations(nu, values, log_likelihood, monkeypatch):
    calls, log_det, data = [], FourierNormalizer.log_det, td.data.caveolae()
    monkeypatch.setattr(FourierNormalizer, "log_det", lambda self: calls.append(self.ball.sum()) or log_det(self))
    model = td.VariationalDPP(kernels.MaternKernel(nu), td.UniformMeasure(data.window))
    result = td.fit(model, data.realizations, validation=[[(1, 1)]], standard_errors=False)
    assert result.converged and result.log_likelihood.gap <= 0.01 and calls.count(max(calls)) <= 3
    assert list(result.model.parameter_values().values()) == pytest.approx(values, rel=0.01)
    assert result.log_likelihood.lower - 1e-3 <= log_likelihood <= result.log_likelihood.upper + 1e-3


@pytest.mark.parametrize(
    ("lengthscale", "options"),
    [
        (0.1, {}),
        pytest.param(0.02, {"start": "model"}, marks=pytest.mark.slow),
        pytest.param(0.1, {"refine": False}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_optimum_and_its_errors_are_the_grids(lengthscale, options, on_grid):
    # The range is so long here that the estimate has no maximum.
    result = td.fit(gaussian(lengthscale), SMALL, **options)
    assert result.converged and lost(result.model, on_grid) < 0.005
    assert result.standard_errors == pytest.approx(on_grid.standard_errors, rel=0.03)


@pytest.mark.slow
def test_a_wrong_estimate_is_not_started_from(on_grid, monkeypatch):
    def too_small(self):
        return td.Bounds(value := self.formula.log_det().value / 3, value)

    monkeypatch.setattr(LocalNormalizer, "log_det", too_small)
    result = td.fit(gaussian(), SMALL, standard_errors=False)
    assert result.history[0]["lower"] > on_grid.log_likelihood.lower - 10
    assert result.converged and lost(result.model, on_grid) < 0.005


@pytest.mark.slow
def test_a_layout_that_holds_the_fit_back_is_named(on_grid):
    with pytest.warns(td.ConvergenceWarning, match="held back by .* Fourier features"):
        result = td.fit(gaussian(0.06).refined(1e-3), SMALL, start="model", refine=False, gap=0.05)
    assert lost(result.model, on_grid) > 0.05 and result.standard_errors is None


@pytest.mark.slow
def test_a_fit_at_the_optimum_is_not_said_to_be_held_back(monkeypatch):
    """As for a thousand points, where a fresh layout has far fewer features than the fit's."""
    data = td.data.caveolae()
    monkeypatch.setattr("torchdpp.variational.solvers.fourier._MOST_AT_FIRST", 12)
    monkeypatch.setattr("torchdpp.training.search._has_widened", lambda *_: True)
    model = td.VariationalDPP(kernels.MaternKernel(2.5), td.UniformMeasure(data.window))
    result = td.fit(model, data.realizations, gap=0.1)
    assert result.converged and result.standard_errors
    assert list(result.model.parameter_values().values()) == pytest.approx([206.25, 17.171], rel=0.02)


@pytest.mark.slow
def test_a_trainer_of_ones_own_reaches_the_optimum(on_grid):
    model, quiet = gaussian(), dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    pl.Trainer(max_epochs=12, **quiet).fit(td.training.DPPModule(model), td.training.RealizationDataModule(SMALL))
    assert lost(model, on_grid) < 0.005


def test_too_few_features_give_a_valid_interval_and_the_reason():
    with pytest.warns(td.ConvergenceWarning, match="Fourier features; those are too few"):
        result = td.fit(gaussian(), SMALL, max_inducing=30)
    truth = box_log_likelihood(SMALL, [1, 1], **result.model.parameter_values())
    assert result.log_likelihood.lower <= truth <= result.log_likelihood.upper


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
def test_a_resumed_fit_is_the_uninterrupted_one(tmp_path):
    options = {"start": "model", "standard_errors": False, "gap": 0.5}
    whole = td.fit(gaussian(), SMALL, **options)
    assert len(td.fit(gaussian(), SMALL, checkpoint=tmp_path / "c.pt", max_epochs=1, **options).history) == 2
    resumed = td.fit(gaussian(), SMALL, checkpoint=tmp_path / "c.pt", resume=True, **options)
    assert resumed.converged and resumed.history == whole.history


@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
def test_a_checkpoint_of_the_release_goes_on_with_its_free_points(tmp_path):
    # The release wrote it from this model and these points, with max_epochs=1.
    path = shutil.copy(Path(__file__).with_name("matern-bf440b3.pt"), tmp_path)
    model = td.VariationalDPP(kernels.MaternKernel(2.5), td.UniformMeasure([(0, 0.5), (0, 0.01)], 4))
    result = td.fit(model, [[(0.1, 0.005), (0.27, 0.008), (0.4, 0.002)]], checkpoint=path, resume=True, max_epochs=2)
    assert (model.inducing.kind, result.model.inducing.kind) == ("fourier", "free")
    assert result.history[1]["lower"] == pytest.approx(17.71177321664493, abs=1e-12)
    assert result.history[2]["lower"] > result.history[1]["lower"]


def test_a_result_of_the_release_has_no_errors_and_no_windows():
    result = torch.load(Path(__file__).parents[1] / "release/bf440b3/FitResult.pickle", weights_only=False)
    assert (result.standard_errors, result.windows) == (None, None) and result.standard_errors_message
