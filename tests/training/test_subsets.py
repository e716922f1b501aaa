"""Fits to subsets of a catalogue, against the exact maximum of the likelihood."""

import math
import pickle

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from oracles import gram, rbf, scaled
from scipy.optimize import minimize
from torch import nn

import torchdpp as td
from torchdpp.training.lightning import contained
from torchdpp.training.optimizers.coordinates import Coordinate
from torchdpp.training.stochastic import StepData, _AdamAndNatural, _Steps

SIDES, LENGTHSCALE, SCALE = (100, 50), 0.2, 0.003


def dense_log_likelihood(L, subsets):
    numerator = sum(np.linalg.slogdet(L[np.ix_(subset, subset)])[1] for subset in subsets)
    return numerator - len(subsets) * np.linalg.slogdet(np.eye(len(L)) + L)[1]


def family(features, **options):
    return td.VariationalDPP(ScaleKernel(RBFKernel()), td.CountingMeasure(features), **options)


@pytest.fixture(scope="module")
def catalogue():
    """5,000 items on a product of uneven axes, whose exact spectrum is the product of two small ones."""
    rng = np.random.default_rng(0)
    axes = [rng.random((side, 1)) for side in SIDES]
    features = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    roots = []
    for axis in axes:
        values, vectors = np.linalg.eigh(gram(axis, axis, LENGTHSCALE))
        roots.append(vectors[:, -14:] * values[-14:].clip(0) ** 0.5)
    truth = td.LEnsemble.from_features(SCALE**0.5 * np.kron(*roots))
    subsets = truth.sample_indices(400, generator=torch.Generator().manual_seed(0))

    def loss(logs):
        lengthscale, scale = np.exp(logs)
        spectrum = scale * np.outer(*(np.linalg.eigvalsh(gram(axis, axis, lengthscale)) for axis in axes))
        grams = (scale * gram(features[s.numpy()], features[s.numpy()], lengthscale) for s in subsets)
        return len(subsets) * np.log1p(spectrum).sum() - sum(np.linalg.slogdet(each)[1] for each in grams)

    best = minimize(loss, np.log([LENGTHSCALE, SCALE]), method="BFGS", options={"gtol": 1e-2})
    return features, subsets, dict(zip(("lengthscale", "outputscale"), np.exp(best.x), strict=True)), -best.fun


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, 1e-3),
        pytest.param(
            {"optimizer": "stochastic", "batch_size": 50, "item_batch_size": 256}, 0.02, marks=pytest.mark.slow
        ),
    ],
)
def test_fits_over_5000_items_land_on_the_exact_maximum(catalogue, options, error):
    features, subsets, parameters, maximum = catalogue
    result = td.fit(family(features), subsets, gap=0.1, **options)
    assert result.converged, result.message
    assert result.model.parameter_values() == pytest.approx(parameters, rel=error)
    assert maximum - 0.2 < result.log_likelihood.lower <= maximum + 1e-4


@pytest.fixture(scope="module")
def small():
    features = np.random.default_rng(1).random((60, 2))
    log_quality = 1.5 * features[:, 0] - 1
    truth = td.VariationalDPP(scaled(rbf(0.3), 0.3), td.CountingMeasure(features, log_quality=log_quality))
    subsets = [subset.tolist() for subset in truth.sample_indices(600, generator=torch.Generator().manual_seed(0))]
    L = 0.3 * np.outer(np.exp(log_quality), np.exp(log_quality)) * gram(features, features, 0.3)
    return features, subsets, dense_log_likelihood(L, subsets)


@pytest.mark.parametrize("kind", ["per item", "from features", "embedding"])
def test_learned_kernels_beat_the_model_that_made_the_data(small, kind):
    features, subsets, of_truth = small
    with torch.random.fork_rng():
        torch.manual_seed(0)
        quality = nn.Parameter(torch.zeros(60)) if kind == "per item" else nn.Linear(2, 1)
        kernel = td.EmbeddingKernel(nn.Linear(2, 2), RBFKernel()) if kind == "embedding" else RBFKernel()
    model = td.VariationalDPP(ScaleKernel(kernel), td.CountingMeasure(features, log_quality=quality), "exact")
    result = td.fit(model, subsets)
    assert result.converged, result.message
    assert of_truth < result.log_likelihood.lower < of_truth + 60
    # At a maximum, the qualities make the model's inclusion rates fit those seen.
    rates = np.bincount(np.concatenate(subsets).astype(int), minlength=60) / len(subsets)
    misfit = result.model.ensemble().mean.numpy() - rates
    assert np.abs(misfit if kind == "per item" else misfit @ features).max() < 2e-3


def test_free_embeddings_learn_what_excludes_what():
    baskets = 9 * [["tea", "milk"], ["coffee", "milk"], ["tea"], ["coffee"], ["milk"], []]
    model = td.fit(td.LowRankDPP(["tea", "coffee", "milk"], 2), baskets).model
    np.testing.assert_allclose(model(baskets).lower.detach().exp(), 1 / 6, atol=1e-3)
    assert model.next_item_log_prob(["tea"])[2].exp() > 0.999
    with pytest.raises(ValueError, match=r"realization 1 has 3 items.*rank of 2"):
        td.fit(model, [["tea"], ["tea", "coffee", "milk"]])


class Interrupt(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 26:
            raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
def test_a_stochastic_fit_resumes_exactly_and_logs_true_bounds(small, tmp_path, monkeypatch):
    monkeypatch.setattr("torchdpp.training.stochastic._LEAST_STEPS", 20)
    features, subsets, _ = small
    options = {"optimizer": "stochastic", "batch_size": 4, "item_batch_size": 16, "max_epochs": 2, "refine": False}
    options["validation"], subsets = subsets[-20:], subsets[:50]
    state = torch.get_rng_state()
    whole = td.fit(family(features, inducing=6), subsets, **options)
    assert torch.equal(state, torch.get_rng_state())
    options["checkpoint"] = tmp_path / "checkpoint.pt"
    with pytest.raises(KeyboardInterrupt):
        td.fit(family(features, inducing=6), subsets, trainer={"callbacks": Interrupt()}, **options)
    resumed = td.fit(family(features, inducing=6), subsets, resume=True, **options)
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=1e-12, atol=1e-12)
    assert not whole.converged
    last = whole.history[-1]
    assert last["lower"] > whole.history[0]["lower"]
    assert last["upper"] == pytest.approx(whole.log_likelihood.upper.item())
    assert last["validation_lower"] == pytest.approx(whole.validation_log_likelihood.lower.item())


@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
def test_blocks_outlast_refinement_and_resuming(small, tmp_path):
    features, subsets = small[0], small[1][:40]
    options = {"gap": 1e-6, "max_inducing": 10, "checkpoint": tmp_path / "checkpoint.pt"}
    whole = td.fit(family(features, inducing=4, block_size=16), subsets, **options | {"checkpoint": None}, max_epochs=2)
    td.fit(family(features, inducing=4, block_size=16), subsets, max_epochs=1, **options)
    with pytest.raises(td.InputError, match="other settings for the block size"):
        td.fit(family(features, inducing=4), subsets, resume=True, **options)
    resumed = td.fit(family(features, inducing=4, block_size=16), subsets, resume=True, max_epochs=2, **options)
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=1e-9, atol=1e-9)
    model, values = resumed.model, resumed.model.parameter_values()
    plain = td.VariationalDPP(model.kernel, model.measure, model.inducing_points.detach())
    assert len(model.inducing_points) == 10 and model.log_normalizer().gap < plain.log_normalizer().gap - 1e-3
    truth = dense_log_likelihood(values["outputscale"] * gram(features, features, values["lengthscale"]), subsets)
    assert resumed.log_likelihood.lower < truth < resumed.log_likelihood.upper


def test_the_subsets_of_a_result_can_be_saved_and_pickled(small, tmp_path):
    model = family(small[0], inducing="exact").requires_grad_(False)
    kept = td.fit(model, small[1]).realizations
    torch.save(kept, tmp_path / "subsets.pt")
    assert [subset.tolist() for subset in torch.load(tmp_path / "subsets.pt", weights_only=True)] == small[1]
    for subsets in (kept, model.measure.check(small[1])):
        assert len(pickled := pickle.dumps(subsets)) < 1000 * len(subsets)
        assert [subset.tolist() for subset in pickle.loads(pickled)] == small[1]


@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
def test_stochastic_steps_suit_the_tiny_embeddings_of_a_large_catalogue(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdpp.training.stochastic._LEAST_STEPS", 20)
    rng = np.random.default_rng(0)
    subsets = [rng.choice(3000, 3, replace=False) for _ in range(100)]

    def fit(epochs, **options):
        return td.fit(td.LowRankDPP(3000, 4), subsets, optimizer="stochastic", max_epochs=epochs, **options)

    whole = fit(2)
    assert whole.log_likelihood.lower > whole.history[0]["lower"] + 50
    fit(1, checkpoint=tmp_path / "checkpoint.pt")
    resumed = fit(2, checkpoint=tmp_path / "checkpoint.pt", resume=True)
    torch.testing.assert_close(resumed.model.embeddings, whole.model.embeddings, rtol=1e-12, atol=1e-12)


def test_a_stochastic_fit_tells_soon_of_a_gap_out_of_reach(monkeypatch):
    monkeypatch.setattr("torchdpp.training.stochastic._LEAST_STEPS", 20)
    rng = np.random.default_rng(0)
    model = family(rng.random((300, 12)), inducing=4)
    model.kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    subsets = [rng.choice(300, 4, replace=False) for _ in range(200)]
    with pytest.warns(td.ConvergenceWarning, match="the gap is") as caught:
        result = td.fit(model, subsets, optimizer="stochastic", max_inducing=4)
    assert f"the gap is {result.log_likelihood.gap:.3g} at the optimum" in str(caught[-1].message)
    assert result.history[-1]["epoch"] <= 3


def test_rare_hard_pushes_on_an_item_balance_frequent_soft_ones():
    quality = nn.Parameter(torch.zeros(1, dtype=torch.float64))
    optimizer = _AdamAndNatural(
        [Coordinate(quality)], (0.05, 0.5), td.StochasticBound(td.LowRankDPP(2, 1)), {quality}, 50
    )
    path = []

    def closure():
        quality.grad = torch.full_like(quality, 1.0 if len(path) % 50 else -49.0)
        return torch.zeros(())

    for _ in range(201):
        optimizer.step(closure)
        path.append(quality.item())
    # With a short memory, it drifts by 0.3 in these two periods.
    assert abs(path[200] - path[100]) < 0.1


def test_stochastic_batches_are_even_and_cover_the_subsets():
    steps = iter(_Steps(StepData([[item] for item in range(129)], batch_size=128), 1))
    first, second = next(steps)[1], next(steps)[1]
    assert (len(first), len(second)) == (65, 64) and sorted(map(int, first + second)) == list(range(129))


def test_the_data_module_gives_a_loader_and_takes_arrays_of_ids():
    baskets = [np.array(["tea", "milk"]), np.array(["coffee"]), ["tea"]]
    data, model = td.training.RealizationDataModule(baskets, batch_size=2), td.LowRankDPP(["tea", "coffee", "milk"], 2)
    assert isinstance(data.train_dataloader(), torch.utils.data.DataLoader)
    before = model(baskets[:2]).lower.mean().item()
    with contained():
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(accelerator="cpu", max_epochs=1, overfit_batches=1, **quiet)
        trainer.fit(td.training.DPPModule(model, optimizer="adam"), data)
    assert trainer.callback_metrics["train_lower"].item() == pytest.approx(before)


def test_a_fit_switches_to_the_exact_normalizer_where_that_is_cheaper():
    rng = np.random.default_rng(0)
    features, subsets = rng.random((600, 12)), [rng.choice(600, 4, replace=False) for _ in range(30)]
    result = td.fit(family(features), subsets)
    assert "the exact normalizer" in result.message
    values = result.model.parameter_values()
    truth = dense_log_likelihood(values["outputscale"] * gram(features, features, values["lengthscale"]), subsets)
    assert result.log_likelihood.lower.item() == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"item_batch_size": 8}, "item_batch_size is for optimizer='stochastic'"),
        ({"optimizer": "stochastic", "item_batch_size": 0}, "item_batch_size must be"),
        ({"optimizer": "stochastic", "schedule": "alternating"}, "must be 'joint'"),
    ],
)
def test_bad_options_are_named(small, options, message):
    with pytest.raises(ValueError, match=message):
        td.fit(family(small[0]), small[1], **options)


def test_more_parameters_than_memory_holds_are_refused():
    with td.memory_limit(0.01), pytest.raises(td.MemoryLimitError, match="optimizing 100,000 parameters"):
        td.fit(td.LowRankDPP(10_000, 10), [[0, 1]])


def test_a_list_of_penalties_keeps_validation_baskets_that_can_be_read_only_once():
    baskets = 3 * [[0], [1], [0, 1], []]
    result = td.fit(td.LowRankDPP(2, rank=2), baskets, penalty=[0.5], validation=iter([[0], [0, 1]]))
    (a, b), (_, d) = (result.model.embeddings @ result.model.embeddings.T).tolist()
    expected = math.log(a * (a * d - b * b) / ((1 + a) * (1 + d) - b * b) ** 2)
    assert result.validation_log_likelihood.lower.item() == pytest.approx(expected)
