"""Real trainers of both packages. Run as a script, this file is the two-process half of its own last test."""

import importlib
import itertools
import json
import multiprocessing
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, StackDataset
from torchdata.stateful_dataloader import StatefulDataLoader

import torchdpp as td

PACKAGES = ("pytorch_lightning", "lightning.pytorch")
INPUTS = torch.randn(45, 3, generator=torch.Generator().manual_seed(0))
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore")


def make_module(lightning, design, kind=None, **loading):
    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            with torch.random.fork_rng():
                torch.manual_seed(0)
                self.body, self.head = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh()), nn.Linear(4, 1)
            self.seen, self.laws = [], {}

        def train_dataloader(self):
            self.sampler = td.DPPBatchSampler(INPUTS, 8, torch.arange(45) % 2, design)
            dataset = StackDataset(torch.arange(45), INPUTS, self.sampler.weights)
            if kind:
                return kind(dataset, batch_sampler=self.sampler, **loading)
            return td.DPPDataLoader(dataset, self.sampler, **loading)

        def embed(self, batch):
            assert not self.training and not torch.is_grad_enabled()
            return self.body(batch[1])

        def training_step(self, batch, index):
            items, inputs, weights = batch
            inclusion = self.sampler.inclusion_probabilities
            assert self.body.training and torch.allclose(weights, 1 / (45 * inclusion[items]))
            self.seen.append([self.current_epoch, index, items.tolist()])
            self.laws[self.current_epoch] = inclusion.tolist()
            return (weights * (self.head(self.body(inputs))[:, 0] - inputs.prod(dim=1)).square()).sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    return Regression()


def train(package, folder, resume=None, design="fixed_size", every=None, loading=None, **options):
    """Four epochs. Unless resuming, it leaves a checkpoint after each step and each epoch."""
    lightning = importlib.import_module(package)
    module, callbacks = make_module(lightning, design, **loading or {}), []
    if every:
        callbacks.append(td.RefreshFeatures(every_n_epochs=every))
    if resume is None:
        save = lightning.callbacks.ModelCheckpoint
        callbacks += [
            save(folder, "{step}", save_top_k=-1, every_n_train_steps=1),
            save(folder, "{epoch}", save_top_k=-1),
        ]
    options = options if "max_steps" in options else {"max_epochs": 4, **options}
    trainer = lightning.Trainer(callbacks=callbacks, enable_checkpointing=not resume, **QUIET, **options)
    trainer.fit(module, ckpt_path=resume and Path(folder) / f"{resume}.ckpt")
    return {"seen": module.seen, "laws": module.laws, "head": module.head.weight.tolist()}


def assert_continues(resumed, whole, steps):
    assert resumed["seen"] == whole["seen"][steps:]
    assert resumed["head"] == whole["head"]


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_runs_follow_the_sampler_and_resume(package, workers, tmp_path):
    pytest.importorskip(package)
    options = {"design": "projection", "loading": {"num_workers": workers}}
    whole, sampler = train(package, tmp_path, **options), td.DPPBatchSampler(INPUTS, 8, torch.arange(45) % 2)
    assert whole["seen"] == [[epoch, index, batch] for epoch in range(4) for index, batch in enumerate(sampler)]
    assert len({frozenset(batch) for _, _, batch in whole["seen"]}) == 24
    for checkpoint, steps in [("epoch=1", 12), ("step=14", 14), ("step=12", 12)]:
        assert_continues(train(package, tmp_path, checkpoint, **options), whole, steps)


@pytest.mark.parametrize(
    ("package", "design", "every", "options"),
    [
        pytest.param(
            PACKAGES[0],
            "fixed_size",
            1,
            {"loading": {"num_workers": 2, "persistent_workers": True}},
            marks=pytest.mark.slow,
        ),
        (PACKAGES[1], "fixed_size", 2, {}),
        pytest.param(PACKAGES[1], "projection", 1, {}, marks=pytest.mark.slow),
        pytest.param(PACKAGES[0], "l_ensemble", 2, {"reload_dataloaders_every_n_epochs": 1}, marks=pytest.mark.slow),
    ],
)
def test_refreshed_runs_resume(package, design, every, options, tmp_path):
    pytest.importorskip(package)
    options = {"design": design, "every": every, **options}
    whole = train(package, tmp_path, **options)
    if design != "projection":
        changed = [whole["laws"][epoch] != whole["laws"][epoch - 1] for epoch in (1, 2, 3)]
        assert changed == [epoch % every == 0 for epoch in (1, 2, 3)]
    for checkpoint, steps in [("epoch=1", 12), ("epoch=2", 18), ("step=14", 14), ("step=12", 12)]:
        assert_continues(train(package, tmp_path, checkpoint, **options), whole, steps)


@pytest.mark.parametrize("stop", [pytest.param(2, marks=pytest.mark.slow), 12])
def test_a_run_that_max_steps_stopped_goes_on_with_the_same_batches(stop, tmp_path):
    whole = train(PACKAGES[0], tmp_path / "whole", every=1, max_steps=20)
    train(PACKAGES[0], tmp_path, every=1, max_steps=stop)
    for checkpoint in (f"epoch={(stop - 1) // 6}", f"step={stop}"):
        resumed = train(PACKAGES[0], tmp_path, checkpoint, every=1, max_steps=20)
        assert [batch for *_, batch in resumed["seen"]] == [batch for *_, batch in whole["seen"][stop:]]
        assert resumed["head"] == whole["head"]


def test_epochs_that_are_cut_short_on_purpose_are_not_finished_on_resuming(tmp_path):
    whole = train(PACKAGES[0], tmp_path, limit_train_batches=2)
    assert_continues(train(PACKAGES[0], tmp_path, "step=4", limit_train_batches=2), whole, 4)


@pytest.mark.parametrize("kind", [StatefulDataLoader, DataLoader])
@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_other_loaders_resume_under_a_trainer(kind, workers, tmp_path):
    options = {"design": "projection", "loading": {"kind": kind, "num_workers": workers}}
    whole = train(PACKAGES[0], tmp_path, **options)
    assert len({frozenset(batch) for _, _, batch in whole["seen"]}) == 24
    within = [("step=14", 14), ("step=12", 12)] if kind is StatefulDataLoader else []
    for checkpoint, steps in [("epoch=1", 12), *within]:
        assert_continues(train(PACKAGES[0], tmp_path, checkpoint, **options), whole, steps)


def test_a_second_resumption_knows_how_far_the_trainers_count_has_slipped():
    def resumed(state, epochs):
        loader = td.DPPDataLoader(range(45), td.DPPBatchSampler(INPUTS, 8))
        loader.load_state_dict(state)
        for epoch in epochs:
            loader.sampler.set_epoch(epoch)
            batches = [batch.tolist() for batch in itertools.islice(loader, 3)]
        return batches, loader.state_dict()

    sampler = td.DPPBatchSampler(INPUTS, 8)
    second = [list(sampler) for _ in range(2)][1]
    batches, state = resumed({"epoch": 0, "batches": 3}, [1, 2])
    assert batches == second[:3]
    assert resumed(state, [2])[0] == resumed(state, [3])[0] == second[3:]


def test_the_features_are_the_models_embeddings_and_nothing_else_changes():
    import pytorch_lightning as lightning

    module, state = make_module(lightning, "fixed_size"), torch.get_rng_state()
    module.head.eval()
    refresh = td.RefreshFeatures(lambda _, batch: batch[:, :2].exp(), batch_size=7, dataset=INPUTS)
    lightning.Trainer(max_epochs=2, callbacks=[refresh], enable_checkpointing=False, **QUIET).fit(module)
    expected = td.DPPBatchSampler(INPUTS[:, :2].exp(), 8, torch.arange(45) % 2, "fixed_size")
    assert torch.allclose(module.sampler.weights, expected.weights, rtol=1e-3)
    assert module.body.training and not module.head.training
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "changes", "message"),
    [
        ({"embed": lambda _, batch: batch[1][:1]}, {}, "a row for each"),
        ({"embed": lambda _, batch: batch[1] / 0}, {}, "finite"),
        ({"dataset": INPUTS[1:]}, {}, "44 items"),
        ({"every_n_epochs": 0}, {}, "every_n_epochs"),
        ({}, {"embed": None}, "needs a function"),
        ({}, {"train_dataloader": lambda: DataLoader(INPUTS)}, "found 0"),
    ],
)
def test_a_misused_callback(arguments, changes, message):
    import pytorch_lightning as lightning

    module = make_module(lightning, "projection")
    vars(module).update(changes)
    with pytest.raises(td.InputError, match=message):
        callbacks = [td.RefreshFeatures(**arguments)]
        lightning.Trainer(max_epochs=2, callbacks=callbacks, enable_checkpointing=False, **QUIET).fit(module)


def run_rank(rank, folder, port):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    runs = []
    for package, workers, design, every in [(PACKAGES[0], 2, "projection", None), (PACKAGES[1], 0, "fixed_size", 1)]:
        options = {
            "design": design,
            "every": every,
            "loading": {"num_workers": workers},
            "devices": 2,
            "strategy": "ddp",
        }
        runs.append([train(package, folder / package, resume, **options) for resume in (None, "epoch=1", "step=7")])
    (folder / f"{rank}.json").write_text(json.dumps(runs))


@pytest.mark.slow
def test_two_processes(tmp_path):
    pytest.importorskip("lightning")
    done = subprocess.run(
        [sys.executable, __file__, tmp_path], capture_output=True, text=True, timeout=900, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr[-3000:]
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    for one, other in zip(first, second, strict=True):
        assert len(one[0]["seen"]) == len(other[0]["seen"]) == 12
        assert len({frozenset(batch) for _, _, batch in one[0]["seen"] + other[0]["seen"]}) == 24
        assert one[0]["laws"] == other[0]["laws"]
        for whole, at_end, in_middle in (one, other):
            assert_continues(at_end, whole, 6)
            assert_continues(in_middle, whole, 7)
    assert first[1][0]["laws"]["0"] != first[1][0]["laws"]["1"]
    sampler = td.DPPBatchSampler(INPUTS, 8, torch.arange(45) % 2, num_replicas=2, rank=1)
    assert [batch for _, _, batch in second[0][0]["seen"]] == [batch for _ in range(4) for batch in sampler]


if __name__ == "__main__":
    # Imported before the fork, so that the ranks do not each pay for it.
    importlib.import_module("torchdpp.batching.callback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        free_port = probe.getsockname()[1]
    fork = multiprocessing.get_context("fork")
    ranks = [fork.Process(target=run_rank, args=(rank, Path(sys.argv[1]), free_port)) for rank in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join()
    sys.exit(any(process.exitcode for process in ranks))


def test_a_foreign_state_is_refused():
    with pytest.raises(td.InputError, match="must come from RefreshFeatures"):
        td.RefreshFeatures().load_state_dict({"epoch": 1, "batches": 2})
