import pandas as pd
import pytest
import torch

pytest.importorskip("sklearn")


@pytest.fixture
def study(load):
    """A study's module, and its settings for one seed."""
    with torch.random.fork_rng():
        yield lambda name, *overrides: load(name, "seeds=1", *overrides)


@pytest.mark.slow
def test_minibatch_study_finds_lower_variance_and_rebalancing(study, tmp_path):
    overrides = ("data=[imbalanced]", "epochs=3", "variance_every=3", "variance_batches=100")
    module, config = study("minibatch_training", *overrides, f"figure='{tmp_path / 'copy.png'}'")
    module.main(config)
    runs = pd.read_csv(next(tmp_path.glob("out/*/runs.csv"))).set_index(["epoch", "batches"])
    first, last = runs.loc[0], runs.loc[3]
    assert list(last.index) == list(module.BATCHES)
    assert first["loss"].nunique() == 1
    assert (last["loss"] < first["loss"] / 2).all()
    assert (last["cpu_seconds"] > first["cpu_seconds"]).all()
    # Shuffled batches are measured like the others, against their closed form.
    assert first["variance"]["shuffled"] == pytest.approx(1, abs=0.15)
    assert first["variance"][["stratified", "projection"]].max() < 0.5
    assert last["balanced"]["balanced"] > last["balanced"]["shuffled"] + 0.1
    assert (tmp_path / "copy.png").read_bytes() == next(tmp_path.glob("out/*/study-minibatches.png")).read_bytes()


def test_minibatch_study_has_true_gradients_and_fair_baselines(study):
    module, config = study("minibatch_training")
    training, _ = module.split("digits", config, 0)
    torch.manual_seed(0)
    network = module.Classifier(config).network
    loss = torch.nn.functional.cross_entropy(network(training.pixels[7]), training.digits[7])
    expected = torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(network.parameters()))])
    torch.testing.assert_close(module.item_gradients(network, training)[7], expected)
    for kind in ("shuffled", "stratified"):
        batches = torch.tensor(list(module.batches_of(kind, training, 32, 0)[0]))
        assert batches.flatten().sort().values.tolist() == list(range(len(training.digits)))
        counts = torch.nn.functional.one_hot(training.digits[batches]).sum(dim=1)
        assert ((counts.amax(dim=0) - counts.amin(dim=0)).max() <= 1) == (kind == "stratified")


def test_layer_study_finds_repulsion_that_independent_scores_cannot(study, tmp_path):
    module, config = study("subset_layer", "tasks=[one_of_each]", "training_sets=1600", "held_out_sets=150", "epochs=3")
    module.main(config)
    runs = pd.read_csv(next(tmp_path.glob("out/*/runs.csv"))).set_index("model")
    dpp, independent = runs.loc[module.DPP], runs.loc[module.INDEPENDENT]
    assert dpp["parameters"] <= independent["parameters"] < 1.01 * dpp["parameters"]
    assert dpp["entropy"] < dpp["nll"] < independent["nll"] - 1
    assert dpp["right_picks"] > independent["right_picks"] + 0.1
    assert any(tmp_path.glob("out/*/study-layer.png"))

    sets = module.splits("one_of_each", config)[2]
    assert (sets.counts(sets.chosen) == (sets.counts(sets.mask) > 0) * (torch.arange(10) < 6)).all()
