"""td.coreset: its law, what it covers, and what it reads."""

import collections
import itertools
import tracemalloc

import brute_force
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import gram
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from scipy.stats import chisquare

import torchdpp as td
from torchdpp.selection.matrix import feature_matrix

METHODS = ["pivoted", "strata", "greedy"]
FEATURES = np.random.default_rng(0).normal(size=(60, 5))


def pick(features, k, method="pivoted", labels=None, seed=0):
    indices = td.coreset(features, k, labels, method, generator=torch.Generator().manual_seed(seed))
    assert indices.dtype == torch.long and indices.shape == (k,) and len(indices.unique()) == k
    return indices.numpy()


@pytest.fixture
def small_blocks(monkeypatch):
    for name in ("_PIVOTED_BLOCK", "_GREEDY_BLOCK", "_ROUND"):
        monkeypatch.setattr(f"torchdpp.selection.coreset.{name}", 2)


def ordered_law(K, k):
    """Each pivot in proportion to its squared residual, from determinants."""

    def det(items):
        return np.linalg.det(K[np.ix_(items, items)])

    def chance(item, before):
        weights = {other: det([*before, other]) ** 2 for other in range(len(K)) if other not in before}
        return weights[item] / sum(weights.values())

    orders = itertools.permutations(range(len(K)), k)
    return {order: np.prod([chance(order[step], order[:step]) for step in range(k)]) for order in orders}


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
def test_the_law_of_the_pivots(blocks, request):
    points = np.array([[0.0], [0.7], [1.5], [2.6]])
    K = gram(points, points, np.sqrt(np.median(pdist(points) ** 2)) / 2)
    if blocks == 2:
        request.getfixturevalue("small_blocks")
        K *= np.kron(np.eye(2), np.ones((2, 2)))
    law, draws = ordered_law(K, 3), 700 * blocks
    counts = collections.Counter(tuple(pick(points, 3, seed=seed)) for seed in range(draws))
    assert chisquare([counts[order] for order in law], [draws * chance for chance in law.values()]).pvalue > 1e-3


@pytest.mark.parametrize("blocks", [False, True])
def test_greedy_is_that_of_brute_force(blocks, monkeypatch):
    # The wide half has the higher gains, so its block must be asked again.
    points = np.concatenate([FEATURES[:20], 0.1 * FEATURES[20:40] + 5])
    K = gram(points, points, np.sqrt(np.median(pdist(points) ** 2)))
    if blocks:
        monkeypatch.setattr("torchdpp.selection.coreset._GREEDY_BLOCK", 10)
        K *= np.kron(np.eye(2), np.ones((20, 20)))
    picks, expected = pick(points, 20, "greedy").tolist(), brute_force.greedy(K, 20)[0]
    assert set(picks[:2]) == set(expected[:2]) and picks[2:] == expected[2:]
    assert not blocks or sum(item < 20 for item in picks) > 15


def test_strata_take_one_item_of_each_cluster_and_any_of_them():
    points = np.repeat(np.arange(12.0), 5)[:, None] * 10 + FEATURES[:, :1]
    draws = np.array([pick(points, 12, "strata", seed=seed) for seed in range(60)])
    assert (np.sort(draws // 5) == np.arange(12)).all()
    assert chisquare(np.bincount(draws.ravel() % 5)).pvalue > 1e-3


@pytest.mark.parametrize("method", ["pivoted", "greedy"])
def test_far_past_the_rank_the_picks_stay_spread(method):
    points = np.random.default_rng(1).random((1500, 2))
    chosen, random = points[pick(points, 200, method)], points[:200]
    assert pdist(chosen).min() > 2 * pdist(random).min()
    assert cdist(points, chosen).min(axis=1).max() < 0.8 * cdist(points, random).min(axis=1).max()


@pytest.mark.parametrize("method", ["pivoted", "greedy"])
def test_rare_clusters_are_found(method):
    rng = np.random.default_rng(0)
    kinds = np.repeat(np.arange(8), [600] * 4 + [12] * 4)
    points = 3 * rng.normal(size=(8, 6))[kinds] + rng.normal(size=(len(kinds), 6))
    assert set(kinds[pick(points, 60, method)]) == set(range(8))


@pytest.mark.parametrize("method", METHODS)
def test_each_class_keeps_its_share(method, small_blocks):
    labels = np.random.default_rng(0).permutation(["a"] * 37 + ["b"] * 17 + ["c"] * 5 + ["d"])
    picks = labels[pick(FEATURES, 20, method, labels)]
    for name in "abcd":
        assert abs((picks == name).sum() - (labels == name).sum() / 3) < 1
    assert (picks[:10] == "b").sum() == 3


@pytest.mark.parametrize("method", METHODS)
def test_copies_come_last_and_any_k_is_met(method, small_blocks):
    features = np.concatenate([np.zeros((200, 5)), -np.zeros((9, 5)), FEATURES[:6], FEATURES[:6]])
    for k in (7, 30, 221):
        assert len(np.unique(features[pick(features, k, method)[:7]], axis=0)) == 7
    assert len(pick(features, 0, method)) == 0 and pick([[1.0]], 1, method) == 0
    pick(np.concatenate([1e-30 * FEATURES[:8], FEATURES[:20], [[1e300] * 5]]), 27, method)


@pytest.mark.parametrize("method", METHODS)
def test_any_container_scale_or_origin(method):
    whole = np.random.default_rng(0).integers(100, size=(60, 5))
    expected, tensor = pick(whole, 9, method), torch.tensor(whole).float()
    arrays = whole.astype(">f4"), whole.astype("u1"), np.asfortranarray(whole), whole * 2.0**900, whole + 1e9
    others = whole.tolist(), pd.DataFrame(whole), sparse.csr_matrix(whole), tensor.to_sparse(), tensor.bfloat16()
    for features in (*arrays, *others, tensor.requires_grad_()):
        assert (pick(features, 9, method) == expected).all()


def test_the_generator_alone_decides():
    state = torch.get_rng_state()
    assert (pick(FEATURES, 9) == pick(FEATURES, 9)).all() and (pick(FEATURES, 9) != pick(FEATURES, 9, seed=1)).any()
    td.coreset(FEATURES, 9, method="greedy")
    assert torch.get_rng_state().equal(state)


def topics(count=8, size=40, columns=10**7):
    """Documents of 12 words, each from its topic's 16, and their topics."""
    rng, kinds = np.random.default_rng(0), np.repeat(np.arange(count), size)
    words = rng.choice(columns, (count, 16), replace=False)[
        kinds[:, None], rng.random((len(kinds), 16)).argsort()[:, :12]
    ]
    places = np.repeat(np.arange(len(kinds)), 12), words.ravel()
    return sparse.csr_array((1 + 0.2 * rng.random(words.size), places), shape=(len(kinds), columns)), kinds


@pytest.mark.parametrize("method", ["pivoted", "greedy"])
def test_sparse_rows_give_the_picks_of_dense_ones(method):
    rows = topics()[0][np.arange(330) % 320]
    with td.memory_limit(0.01):
        assert (pick(rows, 30, method) == pick(rows[:, np.unique(rows.indices)].toarray(), 30, method)).all()


@pytest.mark.parametrize("count", [8, 16])
def test_strata_and_batches_of_sparse_rows_hold_each_topic(count):
    rows, kinds = topics(count, 20)
    with td.memory_limit(0.01):
        batches = [pick(rows, count, "strata"), *td.DPPBatchSampler(rows, count)]
    assert all(sorted(kinds[batch]) == list(range(count)) for batch in batches)


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_memory_map_is_read_in_chunks(mode, tmp_path, monkeypatch):
    for name, value in {"_CHUNK_VALUES": 2**13, "_SAMPLE_ROWS": 128}.items():
        monkeypatch.setattr(f"torchdpp.selection.matrix.{name}", value)
    features = np.random.default_rng(0).standard_normal((12_000, 256), "float32")
    np.save(tmp_path / "rows.npy", features)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode=mode)
    if mode == "c":
        mapped[:, 0] = features[:, 0] = 30 * features[:, 1]
    expected = pick(features, 20)
    tracemalloc.start()
    found, peak = pick(mapped, 20), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == expected).all() and peak < features.nbytes / 2 and (mapped == features).all()


def test_rows_kept_from_a_memory_map_are_the_right_ones(tmp_path, monkeypatch):
    # Room for 16 rows, so that many ask for the same slot.
    monkeypatch.setattr("torchdpp.selection.matrix._CHUNK_VALUES", 5)
    np.save(tmp_path / "rows.npy", FEATURES)
    matrix, expected = feature_matrix(np.load(tmp_path / "rows.npy", mmap_mode="r")), feature_matrix(FEATURES)
    for items in np.random.default_rng(0).integers(60, size=(20, 25)):
        assert (matrix.points(items) == expected.points(items)).all()


def test_splits_made_together_give_the_strata_of_single_ones(monkeypatch):
    points = np.random.default_rng(0).normal(size=(2500, 6))
    together = pick(points, 333, "strata")
    monkeypatch.setattr("torchdpp.selection.strata._ROWS_AT_ONCE", 1)
    assert (pick(points, 333, "strata") == together).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_row_that_is_not_finite_is_named_in_any_chunk(method, monkeypatch):
    monkeypatch.setattr("torchdpp.selection.matrix._CHUNK_VALUES", 256)
    for row, value in ((0, np.nan), (59, -np.inf)):
        features = FEATURES.copy()
        features[row, 3] = value
        wide = sparse.hstack([features, sparse.csr_array((60, 10**6))])
        for rows in (features, torch.tensor(features).half(), wide):
            with pytest.raises(ValueError, match=rf"features must be finite, but has {value} at \[{row}, 3\]"):
                td.coreset(rows, 2, method=method)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k": 61}, "k is 61, but there are only 60 items"),
        ({"k": 0.1}, "k must be a whole number"),
        ({"method": "kmeans"}, "method must be 'pivoted' or"),
        ({"labels": [0, 1]}, "2 labels for 60 rows"),
        ({"features": np.ones((60, 2, 2))}, "flatten each item"),
        ({"features": np.ones((0, 2))}, "not be empty"),
        ({"features": 1j * FEATURES}, "not complex"),
        ({"generator": 0}, "must be a torch.Generator"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(td.InputError, match=message):
        td.coreset(**{"features": FEATURES, "k": 2, **changes})
