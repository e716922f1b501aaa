"""Saving models of subsets: ids, qualities, networks, blocks and embeddings."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel
from oracles import rbf, scaled
from torch import nn

import torchdpp as td

KEPT = Path(__file__).parent / "format-2"
IDS = ["007", "7", "NA", "é, ü", "=1+1", "", *"abcdef"]
BASKETS = [["007", "é, ü"], [], ["", "a", "7"]]


class Doubling(nn.Linear):
    def forward(self, rows):
        return 2 * super().forward(rows)


def seeded(build):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return build()


def items(log_quality=None):
    return td.CountingMeasure(np.random.default_rng(0).random((12, 3)), log_quality=log_quality, ids=IDS)


def models():
    values = torch.linspace(-1, 1, 12, dtype=torch.float64)
    network = seeded(lambda: nn.Sequential(nn.Linear(3, 5), nn.GELU("tanh"), nn.Dropout(0.2), nn.Linear(5, 2, False)))
    quality = seeded(lambda: nn.Linear(3, 1))
    return {
        "low rank": td.LowRankDPP(IDS, 3, seed=1),
        "blocks": td.VariationalDPP(rbf(0.3), items(values), 3, block_size=4),
        "exact": td.VariationalDPP(rbf(0.3), items(nn.Parameter(values)), "exact"),
        "networks": td.VariationalDPP(scaled(td.EmbeddingKernel(network, rbf(0.1)), 0.5), items(quality), 4),
    }


@pytest.mark.parametrize("name", list(models()))
def test_a_model_comes_back_whole(name, tmp_path):
    model = models()[name]
    state = torch.get_rng_state()
    td.save(model, tmp_path / "model.pt")
    loaded = td.load(tmp_path / "model.pt")
    assert torch.equal(state, torch.get_rng_state())
    assert type(loaded) is type(model)
    assert list(loaded.measure.ids) == IDS
    assert torch.equal(loaded(BASKETS).lower, model(BASKETS).lower)
    assert torch.equal(loaded(BASKETS).upper, model(BASKETS).upper)
    learned = [[name for name, value in each.named_parameters() if value.requires_grad] for each in (loaded, model)]
    assert learned[0] == learned[1]


def test_networks_of_the_users_own_class_are_given_again(tmp_path):
    def parts():
        return {"kernel": td.EmbeddingKernel(Doubling(3, 2), rbf(0.5)), "log_quality": Doubling(3, 1)}

    own, path = seeded(parts), tmp_path / "model.pt"
    model = td.VariationalDPP(own["kernel"], items(own["log_quality"]), 3)
    td.save(model, path)
    assert torch.equal(td.load(path, **parts())(BASKETS).lower, model(BASKETS).lower)
    with pytest.raises(ValueError, match=r"'Doubling'.*log_quality=\.\.\."):
        td.load(path, kernel=parts()["kernel"])
    with pytest.raises(ValueError, match=r"'EmbeddingKernel'.*kernel=\.\.\."):
        td.load(path, log_quality=Doubling(3, 1))
    td.save(models()["exact"], path)
    with pytest.raises(ValueError, match="leave out log_quality="):
        td.load(path, log_quality=Doubling(3, 1))


def test_a_layer_that_kernel_and_quality_share_stays_shared_if_they_are_given_again(tmp_path):
    def parts(shared=True):
        trunk = nn.Linear(3, 2)
        quality = nn.Sequential(trunk if shared else nn.Linear(3, 2), nn.Linear(2, 1))
        return {"kernel": td.EmbeddingKernel(trunk, rbf(0.5)), "log_quality": quality}

    def through_a_file(own):
        model = td.VariationalDPP(own["kernel"], items(own["log_quality"]), 3)
        td.save(model, tmp_path / "model.pt")
        loaded = td.load(tmp_path / "model.pt", **seeded(parts))
        assert torch.equal(loaded(BASKETS).lower, model(BASKETS).lower)
        return loaded.kernel.network is loaded.measure.log_quality[0]

    with pytest.warns(UserWarning, match=r"two sets unless.*kernel=\.\.\., log_quality="):
        assert through_a_file(seeded(parts))
    assert not through_a_file(seeded(lambda: parts(shared=False)))


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        ("low rank", -20.329385078, -20.329385078),
        ("blocks", -33.341494634, -20.326553046),
        ("exact", -32.604185310, -32.604185310),
        ("networks", -19.065899518, -18.991676873),
    ],
)
def test_files_of_format_2_still_open(name, lower, upper):
    """The files under format-2 are never written again."""
    model = td.load(KEPT / "models.pt", group=name)
    assert list(model.measure.ids) == IDS
    total = model(BASKETS).sum()
    assert (total.lower.item(), total.upper.item()) == pytest.approx((lower, upper), abs=1e-7)


def test_a_linear_kernels_checkpoint_of_format_1_resumes_with_its_free_points(tmp_path):
    """It was written when ``inducing="auto"`` gave a linear kernel free points, and not yet the exact normalizer."""
    features = np.cos(np.arange(24.0) ** 2).reshape(8, 3)
    subsets = [[0, 1], [2], [3, 4, 5], [6, 7], [1, 6], [], [0, 3]]
    model = td.VariationalDPP(LinearKernel(ard_num_dims=3), td.CountingMeasure(features))
    checkpoint = shutil.copy(KEPT.with_name("format-1") / "linear-checkpoint.pt", tmp_path)
    resumed, fresh = td.fit(model, subsets, checkpoint=checkpoint, resume=True), td.fit(model, subsets)
    assert resumed.converged
    assert resumed.history[0]["inducing_points"] == 8
    assert resumed.log_likelihood.lower.item() == pytest.approx(fresh.log_likelihood.lower.item(), abs=1e-4)
