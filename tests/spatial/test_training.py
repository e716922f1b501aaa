import pytest
import pytorch_lightning as pl
import torch
from gpytorch.kernels import RBFKernel

import torchdpp as td
from torchdpp.spatial import GaussianDPP, MaternDPP
from torchdpp.training import DPPModule, RealizationDataModule

WINDOW = [(0, 2000), (0, 1000)]


@pytest.fixture(scope="module")
def patterns():
    return GaussianDPP(1e-5, 130).sample_points(6, WINDOW, generator=torch.Generator().manual_seed(0))


def train(model, data, epochs, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = pl.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
    trainer.fit(DPPModule(model, window=WINDOW, **options), data)
    return trainer.callback_metrics


@pytest.mark.parametrize("alpha", [30, "max"])
def test_lbfgs_reaches_the_maximum_and_leaves_a_fixed_parameter(patterns, alpha):
    best, model = MaternDPP.fit(patterns, WINDOW, nu=3, intensity="mle"), MaternDPP(2e-5, alpha, 3)
    model.raw_nu.requires_grad_(False)
    logs = train(model, RealizationDataModule(patterns, validation=patterns[:1]), 14)
    assert model.parameter_values() == pytest.approx(best.model.parameter_values(), rel=2e-3)
    assert logs["train_lower"] == logs["train_upper"] == pytest.approx(best.log_likelihood / 6, abs=1e-3)
    assert logs["val_lower"].item() == pytest.approx(model.log_prob(patterns[:1], WINDOW).item())


def test_adam_comes_close_on_minibatches(patterns):
    best, model = GaussianDPP.fit(patterns, WINDOW, intensity="mle"), GaussianDPP(1.5e-5, 60)
    assert model.log_prob(patterns, WINDOW).sum() < best.log_likelihood - 10
    train(model, RealizationDataModule(patterns, batch_size=3), 20, optimizer="adam")
    assert model.log_prob(patterns, WINDOW).sum() > best.log_likelihood - 0.5


def test_mistakes_point_to_the_way(patterns):
    model = GaussianDPP(1e-5, 130)
    with pytest.raises(td.InputError, match=r"GaussianDPP\.fit\(realizations, window\)"):
        td.fit(model, patterns)
    with pytest.raises(td.InputError, match="dim=2"):
        DPPModule(model, window=[(0, 1)])
    with pytest.raises(td.InputError, match="window is for stationary models"):
        DPPModule(td.VariationalDPP(RBFKernel(), td.UniformMeasure(WINDOW)), window=WINDOW)
