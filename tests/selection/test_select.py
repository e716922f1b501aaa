"""td.select against a brute-force greedy, by each of its ways."""

import itertools

import brute_force
import numpy as np
import pytest
import torch

import torchdpp as td

pytestmark = pytest.mark.usefixtures("every_loop")


def problem(seed, items=30, dim=12, batch=()):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(*batch, items, dim)) + 0.5, 0.3 * rng.normal(size=(*batch, items))


def assert_same(selection, expected, where=(), atol=1e-8):
    assert selection.indices[where].tolist() == expected[0]
    np.testing.assert_allclose(selection.gains[where].numpy(), expected[1], atol=atol)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e8])
def test_picks_are_those_of_brute_force_at_any_scale(scale, dtype):
    for seed in range(3):
        features, quality = problem(seed)
        features, quality = (features * scale).astype(dtype), (quality + np.log(scale) / 2).astype(dtype)
        selection = td.select(features, 12, quality)
        assert_same(selection, brute_force.greedy(brute_force.cosine_kernel(features, quality), 12), atol=1e-5)
        assert selection.gains.numpy().dtype == dtype


def test_float32_input_tells_apart_rows_that_float32_sums_would_not():
    features = (1 + 1e-3 * problem(0)[0]).astype(np.float32)
    assert_same(td.select(features, 10), brute_force.greedy(brute_force.cosine_kernel(features), 10), atol=1e-5)


def test_small_residuals_keep_their_digits():
    features = np.array([[1, 0, 0], [1, 1e-9, 0], [1, 0, 2e-9]]) @ np.linalg.qr(problem(0, 3, 3)[0])[0]
    assert_same(td.select(features, 3), ([0, 2, 1], np.log([1, 4e-18, 1e-18])), atol=1e-5)


def test_the_length_of_a_row_is_ignored_however_extreme():
    features, quality = problem(1)
    lengths = 10.0 ** np.linspace(-300, 300, len(features))[:, None]
    stretched = features * lengths
    assert_same(td.select(stretched, 12, quality), brute_force.greedy(brute_force.cosine_kernel(features, quality), 12))
    assert np.array_equal(stretched, features * lengths)


def test_qualities_of_any_size():
    features, quality = problem(2)
    levels = np.repeat([-1e4, 1e4, 0], [20, 4, 6])
    L, order = brute_force.cosine_kernel(features, quality), []
    for level, count in ((1e4, 4), (0, 6), (-1e4, 2)):
        order += brute_force.greedy(L, count, given=order, allowed=levels == level)[0]
    selection = td.select(features, 12, quality + levels)
    assert selection.indices.tolist() == order
    assert selection.gains.isfinite().all()
    assert td.select(np.eye(4), 4, [-np.inf, -1.7e308, 1.7e308, 0]).indices.tolist() == [2, 3, 1, 0]


def test_complex_features():
    features, quality = problem(3)
    features = features + 1j * problem(4)[0]
    expected = brute_force.greedy(brute_force.cosine_kernel(features, quality), 14, given=[3], rank=12)
    assert_same(td.select(features, 14, quality, given=[3]), expected)


@pytest.mark.parametrize("window", [None, 3])
def test_batches_with_padding_and_given_items(window):
    features, quality = problem(5, items=20, dim=6, batch=(2, 3))
    mask = np.random.default_rng(0).random(quality.shape) < 0.8
    given = np.argsort(~mask, axis=-1, kind="stable")[..., [4, 1]]
    holed = np.where(mask[..., None], features, np.nan), np.where(mask, quality, np.nan)
    selection = td.select(holed[0], 7, holed[1], mask=mask, given=given, window=window)
    for at in np.ndindex(2, 3):
        L = brute_force.cosine_kernel(features[at], quality[at])
        assert_same(selection, brute_force.greedy(L, 7, given[at], mask[at], window, rank=6), at)


def test_batch_shapes_broadcast_and_given_may_be_ragged():
    features, quality = problem(6, dim=5, batch=(2, 1))[0], problem(7, batch=(3,))[1]
    given = np.zeros((3, 30), dtype=bool)
    given[1, [2, 9, 11]] = given[2, 7] = True
    selection = td.select(features, 6, quality, given=given)
    assert selection.indices.shape == selection.gains.shape == (2, 3, 6)
    for row, column in np.ndindex(2, 3):
        L = brute_force.cosine_kernel(features[row, 0], quality[column])
        assert_same(selection, brute_force.greedy(L, 6, np.flatnonzero(given[column]), rank=5), (row, column))


@pytest.mark.parametrize("window", [None, 4])
def test_a_second_page_continues_the_first(window):
    features, quality = problem(8)
    whole = td.select(features, 20, quality, window=window).indices
    for cut in (0, 5, 15):
        assert td.select(features, 20 - cut, quality, given=whole[:cut], window=window).indices.equal(whole[cut:])


@pytest.mark.parametrize(("window", "spread"), list(itertools.product([1, 2, 5, 9], [0, 1])))
def test_a_window_lets_gains_rise_again(window, spread):
    features, quality = problem(window, items=40)
    expected = brute_force.greedy(brute_force.cosine_kernel(features, spread * quality), 30, window=window)
    assert (np.diff(expected[1]) > 1e-3).any()
    assert_same(td.select(features, 30, spread * quality, window=window), expected)


@pytest.mark.parametrize("window", [None, 3, 5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_past_the_rank_each_pick_is_farthest_from_its_closest(window, dtype):
    thin, quality = problem(9, dim=3)
    features = (thin @ problem(10, items=3)[0]).astype(dtype)
    expected = brute_force.greedy(brute_force.cosine_kernel(features, quality), 12, window=window, rank=3)
    assert_same(td.select(features, 12, quality, window=window), expected)


def test_duplicates_then_items_without_weight_come_last():
    features = [[0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [1, 2], [0, 0], [0, -2]]
    selection = td.select(features, 8, [50, 40, 39, 0, -9, -np.inf, 60, -1])
    assert selection.indices.tolist() == [1, 3, 4, 2, 7, 6, 0, 5]
    assert selection.gains.tolist() == [80, 0] + [-np.inf] * 6
    assert td.select(np.zeros((4, 2)), 4).indices.tolist() == [0, 1, 2, 3]


def test_a_window_recovers_after_a_duplicate():
    selection = td.select([[1, 0, 0]] * 3 + [[0, 1, 0]], 4, [3, 2, 1, 0], window=1)
    assert_same(selection, ([0, 3, 1, 2], [6, 0, 4, -np.inf]))


def test_dependent_and_zero_rows_may_be_given():
    features, quality = problem(11)
    features[1], features[2] = 3 * features[0], 0
    expected = brute_force.greedy(brute_force.cosine_kernel(features[[0, *range(3, 30)]], quality[2:]), 6, given=[0])
    assert_same(td.select(features, 6, quality, given=[0, 1, 2]), ([item + 2 for item in expected[0]], expected[1]))


def test_ties_go_to_the_lower_index_whatever_the_rounding():
    for seed in range(5):
        turned = np.linalg.qr(problem(seed, 12)[0])[0] + 0.0
        assert td.select(turned, 12).indices.tolist() == list(range(12))
        features = problem(seed, items=8)[0]
        copies = np.concatenate([features, 3.7 * features, features / 11])
        assert td.select(copies, 8).indices.equal(td.select(features, 8).indices)


def test_short_lists_are_refused_or_padded():
    features, mask = problem(12, items=4, dim=2, batch=(3,))[0], torch.arange(4) < torch.tensor([[4], [2], [0]])
    with pytest.raises(ValueError, match=r"k is 3, but list \[1\] has only 2 items.*pad=True"):
        td.select(features, 3, mask=mask)
    selection = td.select(features, 5, mask=mask, pad=True)
    assert selection.indices.tolist() == [
        [*td.select(features[0], 4).indices.tolist(), -1],
        [0, 1, -1, -1, -1],
        [-1] * 5,
    ]
    assert selection.gains[selection.indices < 0].isneginf().all()
