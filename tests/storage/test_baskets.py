"""Models of baskets in files. Those under format-2 are never written again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchdpp as td

KEPT = Path(__file__).parent / "format-2" / "baskets.pt"
IDS, BASKETS = ["tea", "milk", "ale", "rye"], [["tea", "ale"], ["milk"], ["rye", "milk", "tea"]]


class Warped(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1**3, x2**3, **params)


def on_features(kernel):
    return td.VariationalDPP(kernel, td.CountingMeasure(np.arange(4.0)[:, None] / 2, ids=IDS), "exact")


@torch.no_grad()
def models():
    """What the stored file holds."""
    low_rank = td.LowRankDPP(IDS, 3)
    low_rank.penalty = 0.25
    inner = td.MixtureDPP([low_rank, on_features(kernels.RBFKernel())])
    built = {
        "nonsymmetric": td.NonsymmetricDPP(IDS, 1, 2, penalty=1.5, never_empty=True),
        "mixture": td.MixtureDPP([td.NonsymmetricDPP(IDS, 2, 0, penalty=0), inner]),
    }
    built["mixture"].components[0].embeddings.requires_grad_(False)
    for model in built.values():
        for index, value in enumerate(value for value in model.parameters() if value.numel()):
            value.copy_(torch.cos(index + torch.arange(value.numel(), dtype=torch.float64) ** 2).view_as(value))
    return built


def facts(model):
    parts = [part for part in model.modules() if isinstance(part, td.PointProcess)]
    settings = [(type(part), part.penalty, part.never_empty, list(part.measure.ids)) for part in parts]
    return settings, [value.requires_grad for value in model.parameters()]


@pytest.mark.parametrize(("name", "total"), [("nonsymmetric", -9.638755334), ("mixture", -8.878678636)])
def test_a_model_opens_whole(name, total, tmp_path):
    built = models()[name]
    td.save(built, tmp_path / "model.pt")
    for model in (td.load(KEPT, group=name), td.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(built))):
        assert facts(model) == facts(built)
        torch.testing.assert_close(model.state_dict(), built.state_dict(), rtol=1e-12, atol=0)
        assert model.log_prob(BASKETS).lower.sum().item() == pytest.approx(total, abs=1e-6)


def test_a_frozen_kernel_that_components_share_stays_frozen(tmp_path):
    kernel = kernels.RBFKernel().double().requires_grad_(False)
    model = td.MixtureDPP([on_features(kernel), on_features(kernel)])
    assert model.components[0].kernel is model.components[1].kernel
    td.save(model, tmp_path / "model.pt")
    loaded = td.load(tmp_path / "model.pt")
    assert [name for name, value in loaded.named_parameters() if value.requires_grad] == ["raw_weights"]


def test_a_component_may_have_a_kernel_of_ones_own(tmp_path):
    model, path = td.MixtureDPP([on_features(Warped()), on_features(kernels.MaternKernel())]), tmp_path / "model.pt"
    td.save(model, path)
    assert torch.equal(td.load(path, kernel=Warped()).log_prob(BASKETS).lower, model.log_prob(BASKETS).lower)
    with pytest.raises(td.InputError, match="cannot describe"):
        td.load(path)
    with pytest.raises(td.InputError, match="leave out kernel="):
        td.load(KEPT, group="mixture", kernel=Warped())
