"""The sampler and the loader as objects: inputs, epochs, ranks, state and refreshing."""

import copy
import inspect
import io
import itertools
import multiprocessing
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from laws import random_features
from torch.utils.data import DataLoader, StackDataset

import torchdpp as td

DESIGNS = ("projection", "fixed_size", "l_ensemble")
FEATURES, LABELS, ITEMS = random_features(50, 3), np.arange(50) % 3, torch.arange(50)
pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")
# The last batch of epoch 2 at seed 5, as released. Checkpoints resume by seeds, so these must never change.
RELEASED = {
    ("projection", "auto"): [46, 7, 6, 37, 33, 5, 29, 44],
    ("projection", "thinning"): [0, 17, 37, 31, 16, 48, 47, 39],
    ("projection", "sequential"): [17, 0, 16, 37, 44, 36, 31, 38],
    ("projection", "spectral"): [40, 26, 31, 15, 36, 47, 13, 23],
    ("projection", "rejection"): [29, 19, 9, 23, 39, 7, 28, 44],
    ("fixed_size", "auto"): [7, 4, 15, 35, 26, 40, 11, 9],
    ("fixed_size", "thinning"): [42, 30, 37, 46, 27, 24, 40, 44],
    ("fixed_size", "sequential"): [25, 27, 4, 23, 32, 33, 7, 14],
    ("fixed_size", "spectral"): [4, 19, 36, 27, 34, 5, 10, 18],
    ("fixed_size", "rejection"): [7, 4, 15, 35, 26, 40, 11, 9],
    ("l_ensemble", "auto"): [26, 2, 25, 24, 19, 35],
    ("l_ensemble", "thinning"): [16, 24, 26, 46, 17, 48, 47],
    ("l_ensemble", "sequential"): [24, 16, 17, 48, 46, 38],
    ("l_ensemble", "spectral"): [7, 28, 5, 13, 42, 44],
    ("l_ensemble", "rejection"): [26, 2, 25, 24, 19, 35],
}


def make(design="projection", **options):
    return td.DPPBatchSampler(FEATURES, 8, LABELS, design, **options)


def lists(batches):
    return [batch.tolist() for batch in batches]


@pytest.mark.parametrize("design", DESIGNS)
def test_epochs_differ_and_repeat(design):
    sampler = make(design)
    epochs = [list(sampler) for _ in range(3)]
    assert len(sampler) == len(epochs[0]) == 7
    assert epochs[0] != epochs[1] != epochs[2]
    sampler.set_epoch(1)
    assert [list(sampler), list(sampler)] == epochs[1:]
    assert list(make(design)) == epochs[0]
    assert list(make(design, seed=1)) not in epochs


@pytest.mark.parametrize(("design", "method"), RELEASED)
def test_seeded_batches_are_those_of_the_release(design, method):
    sampler = make(design, method=method, seed=5)
    sampler.set_epoch(2)
    assert list(sampler)[-1] == RELEASED[design, method]


@pytest.mark.parametrize("design", DESIGNS)
def test_ranks_split_one_stream_evenly(design):
    shares = [make(design, num_replicas=3, rank=rank) for rank in range(3)]
    assert [len(share) for share in shares] == [3, 3, 3]
    merged = [batch for step in zip(*shares, strict=True) for batch in step]
    assert merged[:7] == list(make(design))
    assert len({frozenset(batch) for batch in merged}) == 9


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stock_loader_moves_through_the_epochs(workers):
    loader, twin = DataLoader(ITEMS, batch_sampler=make(), num_workers=workers), make()
    assert [lists(loader), lists(loader)] == [list(twin), list(twin)]


@pytest.mark.parametrize("workers", [0, 2])
def test_the_loader_resumes_from_any_place(workers):
    twin = make()
    expected = list(twin) + list(twin)
    loader = td.DPPDataLoader(ITEMS, make(), num_workers=workers)
    states = [loader.state_dict(), *(loader.state_dict() for _ in loader)]
    assert loader.state_dict() == {"epoch": 1, "batches": 0}
    for done in (0, 3, 7):
        resumed = td.DPPDataLoader(ITEMS, make())
        resumed.load_state_dict(states[done])
        resumed.set_epoch(0)
        assert resumed.state_dict() == states[done]
        assert lists(resumed) + lists(resumed) == expected[done:]


def test_a_state_from_the_last_step_goes_on_with_the_next_epoch_at_any_batch_size():
    loader = td.DPPDataLoader(ITEMS, make())
    last = [loader.state_dict() for _ in loader][-1]
    for size, state in [(8, last), (8, {"epoch": 0, "batches": 7}), (4, last), (16, last)]:
        resumed, twin = (td.DPPDataLoader(ITEMS, td.DPPBatchSampler(FEATURES, size)) for _ in range(2))
        resumed.load_state_dict(state)
        twin.set_epoch(1)
        assert lists(resumed) == lists(twin)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"batch_size": 4}, "batch_size=8, but now batch_size=4"),
        ({"features": FEATURES[1:]}, "items=50, but now items=49"),
        ({"num_replicas": 2, "rank": 0}, "ranks=1, but now ranks=2"),
        ({"num_replicas": 4, "rank": 0}, "ranks=1, but now ranks=4"),
    ],
)
def test_a_place_within_an_epoch_is_refused_where_it_would_mean_another(changes, message):
    loader = td.DPPDataLoader(ITEMS, make())
    state = [loader.state_dict() for _ in loader][2]
    sampler = td.DPPBatchSampler(**{"features": FEATURES, "batch_size": 8, **changes})
    with pytest.raises(td.InputError, match=message):
        sampler.load_state_dict(state)
        list(sampler)


def test_a_pass_that_is_cut_short_is_not_repeated():
    loader, twin = td.DPPDataLoader(ITEMS, make()), make()
    assert [lists(itertools.islice(loader, 2)) for _ in range(3)] == [list(twin)[:2] for _ in range(3)]


@pytest.mark.parametrize("design", DESIGNS)
def test_global_random_state_and_the_features_are_left_alone(design):
    features = torch.tensor(FEATURES, dtype=torch.float32, requires_grad=True)
    before, state = features.detach().clone(), torch.get_rng_state()
    with torch.autocast("cpu"):
        batches = lists(td.DPPDataLoader(ITEMS, td.DPPBatchSampler(features, 8, design=design)))
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(features, before)
    assert batches == list(td.DPPBatchSampler(before, 8, design=design))


@pytest.mark.parametrize("design", DESIGNS)
def test_an_update_gives_what_a_new_sampler_would(design):
    sampler, features = make(design), random_features(50, 6, seed=1)
    before = list(sampler)
    with pytest.raises(ValueError, match="finite"):
        sampler.update_features(features * np.nan)
    sampler.set_epoch(0)
    assert list(sampler) == before
    sampler.update_features(features)
    fresh = td.DPPBatchSampler(features, 8, LABELS, design)
    fresh.set_epoch(1)
    assert list(sampler) == list(fresh)
    assert torch.equal(sampler.weights, fresh.weights)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"num_workers": 2}, marks=pytest.mark.slow), {"num_workers": 2, "persistent_workers": True}],
)
def test_weights_in_a_data_set_follow_updates_even_after_pickling(options):
    sampler = make("fixed_size")
    loader = pickle.loads(pickle.dumps(td.DPPDataLoader(StackDataset(ITEMS, sampler.weights), sampler, **options)))
    for seed in (1, 2):
        features = random_features(50, 2, seed)
        loader.batch_sampler.update_features(features)
        inclusion = td.DPPBatchSampler(features, 8, LABELS, "fixed_size").inclusion_probabilities
        for items, weights in loader:
            assert torch.allclose(weights, 1 / (50 * inclusion[items]))
    assert torch.equal(sampler.weights, make("fixed_size").weights)


def test_weights_survive_an_update_by_a_copy_that_shares_their_memory():
    sampler = make("fixed_size")
    loader = td.DPPDataLoader(StackDataset(ITEMS, sampler.weights), sampler)
    copy.copy(sampler).update_features(random_features(50, 2, seed=1))
    items, weights = next(iter(loader))
    assert torch.equal(weights, make("fixed_size").weights[items])


def test_an_update_within_an_epoch_is_refused_where_weights_would_be_wrong():
    sampler = make("l_ensemble")
    for batches in (sampler, td.DPPDataLoader(ITEMS, sampler)):
        with pytest.raises(ValueError, match="between epochs"):
            for _ in batches:
                sampler.update_features(FEATURES)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", ["auto", "thinning"])
def test_copies_continue_alike(design, method):
    sampler, file = make(design, method=method), io.BytesIO()
    list(sampler)
    torch.save(sampler, file)
    file.seek(0)
    copies = [pickle.loads(pickle.dumps(sampler)), copy.deepcopy(sampler), torch.load(file, weights_only=False)]
    assert [list(each) for each in copies] == [list(sampler)] * 3


@pytest.mark.parametrize(
    "labels",
    [
        torch.tensor(LABELS),
        list(torch.tensor(LABELS)),
        LABELS / 2 - 7,
        np.eye(3)[LABELS],
        np.array(["z", "b", "m"])[LABELS],
        [(None, "cat", (1, 2))[label] for label in LABELS],
        [frozenset(range(label)) for label in LABELS],
        pd.Series(LABELS, index=range(100, 150), dtype="category"),
        pd.DataFrame({"site": "a", "kind": LABELS}),
    ],
)
def test_labels_of_any_kind(labels):
    assert list(td.DPPBatchSampler(FEATURES, 8, labels)) == list(make())


def test_features_of_any_kind():
    whole = (FEATURES > 0).astype(int)
    expected = list(td.DPPBatchSampler(whole, 8))
    kinds = [torch.tensor(whole).to(dtype) for dtype in (torch.bool, torch.uint8, torch.bfloat16, torch.float16)]
    for features in (*kinds, whole.tolist(), pd.DataFrame(whole), np.asfortranarray(whole)):
        assert list(td.DPPBatchSampler(features, 8)) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": np.where(np.arange(50)[:, None] == 41, np.inf, FEATURES)}, r"has inf at \[41, 0\]"),
        ({"features": FEATURES * np.nan}, "finite"),
        ({"features": FEATURES * 1j}, "real"),
        ({"features": torch.eye(50) * 1j}, "complex"),
        ({"features": np.zeros((50, 0))}, "empty"),
        ({"features": []}, "empty"),
        ({"features": np.zeros((50, 4, 4))}, "flatten"),
        ({"features": ["a"] * 50}, "numbers"),
        ({"batch_size": 51}, "only 50 items"),
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 8.5}, "batch_size"),
        ({"labels": LABELS[1:]}, "49 labels for 50"),
        ({"labels": [{}] * 50}, "hashable"),
        ({"labels": 3}, "sequence"),
        ({"labels": "species"}, "sequence"),
        ({"labels": np.r_[LABELS[1:], np.nan]}, "label 49 is nan"),
        ({"labels": [pd.NA] * 50}, "label 0 is <NA>"),
        ({"design": "k-dpp"}, "'projection' or"),
        ({"method": "mcmc"}, "'thinning'"),
        ({"seed": -1}, "seed"),
        ({"rank": 1}, "both"),
        ({"rank": 2, "num_replicas": 2}, "below"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(td.InputError, match=message):
        td.DPPBatchSampler(**{"features": FEATURES, "batch_size": 8, **changes})


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda sampler: sampler.set_epoch(-1), "epoch"),
        (lambda sampler: sampler.update_features(FEATURES[1:]), "49 rows"),
        (lambda sampler: td.DPPDataLoader(ITEMS[1:], sampler), "49 items"),
        (lambda sampler: td.DPPDataLoader(iter(ITEMS), sampler), "indexable"),
        (lambda sampler: td.DPPDataLoader(ITEMS, list(sampler)), "DPPBatchSampler"),
        (lambda sampler: td.DPPDataLoader(ITEMS, sampler, shuffle=True), "no shuffle"),
        (lambda sampler: td.DPPDataLoader(ITEMS, sampler, batch_size=4), "no batch_size"),
        (lambda sampler: td.DPPDataLoader(ITEMS, sampler).load_state_dict({}), "state_dict"),
        (lambda sampler: td.DPPDataLoader(ITEMS, sampler).load_state_dict({"epoch": 0, "batches": 8}), "has 7"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(td.InputError, match=message):
        misuse(make())


def test_the_loaders_keywords_are_those_of_a_stock_one():
    ours, stock = (inspect.signature(kind.__init__).parameters for kind in (td.DPPDataLoader, DataLoader))
    options = {"num_workers": 1, "collate_fn": sum, "pin_memory": True, "timeout": 3, "worker_init_fn": abs}
    options |= {"generator": torch.Generator(), "prefetch_factor": 5, "persistent_workers": True}
    options |= {"multiprocessing_context": multiprocessing.get_context("spawn")}
    assert {name: item.default for name, item in ours.items() if item.kind is item.KEYWORD_ONLY} == {
        name: stock[name].default for name in options
    }
    # None is a stock loader's default for shuffle.
    loader = td.DPPDataLoader(ITEMS, make(), shuffle=None, **options)
    assert {name: getattr(loader, name) for name in options} == options
    with pytest.raises(TypeError, match="'workers'"):
        td.DPPDataLoader(ITEMS, make(), workers=2)


def test_a_kernel_beyond_the_memory_limit_is_refused_but_the_default_needs_none():
    with td.memory_limit(1e-5):
        assert len(next(iter(make()))) == 8
        with pytest.raises(td.MemoryLimitError, match="rank 128"):
            make("fixed_size")
