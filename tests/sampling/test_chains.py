"""The chains over subsets against their exact transition matrices."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from laws import all_masks, codes, p_value, random_features
from oracles import gram, rbf

from torchdpp.finite.matrix_free.items import KernelItems
from torchdpp.sampling.finite import chains
from torchdpp.sampling.finite.chains import Chain, Proposals, mixing_steps

PLACES, WEIGHTS = np.array([[0.0], [0.3], [0.5], [1.2], [1.3]]), np.array([1.0, 4.0, 0.5, 2.0, 1.5])
L = gram(PLACES, PLACES, 0.5) * np.sqrt(np.outer(WEIGHTS, WEIGHTS))


def walk_matrix(matrix, size):
    """The subsets of this size, their determinants, and a step's chances between them."""
    subsets = list(itertools.combinations(range(len(matrix)), size))
    minors = np.array([np.linalg.det(matrix[np.ix_(subset, subset)]) for subset in subsets])
    step = np.zeros((len(subsets), len(subsets)))
    for row, subset in zip(step, subsets, strict=True):
        for kept in itertools.combinations(subset, size - 1):
            weights = minors * [set(kept) <= set(other) for other in subsets]
            row += weights / weights.sum() / size
    return subsets, minors, step


def rate_matrix(matrix):
    """The rates of births and deaths between all subsets."""
    masks = all_masks(len(matrix))
    minors = np.array([np.linalg.det(matrix[np.ix_(mask, mask)]) for mask in masks])
    added = (masks[:, None] <= masks).all(axis=2) & (masks.sum(axis=1)[:, None] + 1 == masks.sum(axis=1))
    rates = added * minors / minors[:, None] + added.T
    return rates - np.diag(rates.sum(axis=1))


def test_the_mixing_bound_holds_at_a_fixed_size_from_every_start():
    rng, nearest = np.random.default_rng(0), 0.0
    for seed in range(30):
        features = random_features(7, 1 + seed % 7, seed) * 10 ** rng.uniform(-1, 1.5, (7, 1))
        matrix, size = features @ features.T + 1e-3 * np.eye(7), 2 + seed % 4
        _, minors, step = walk_matrix(matrix, size)
        law = minors / minors.sum()
        assert minors.sum() <= matrix.trace() ** size / math.factorial(size)
        for steps in (1, 3, 10):
            divergences = scipy.special.rel_entr(np.linalg.matrix_power(step, steps), law).sum(axis=1)
            shares = divergences / -np.log(law) / (1 - 1 / size) ** steps
            assert shares.max() <= 1
            nearest = max(nearest, shares.max())
        for tolerance, (start, minor) in itertools.product((0.3, 0.03, 1e-6), enumerate(minors)):
            steps = mixing_steps(size, matrix.trace(), math.log(minor), tolerance)
            assert np.abs(np.linalg.matrix_power(step, steps)[start] - law).sum() / 2 <= tolerance
    assert nearest > 0.7


def ends(run, start, count=2500):
    items, proposals, rng = KernelItems(rbf(0.5), PLACES), Proposals(WEIGHTS), np.random.default_rng(0)
    factor = np.linalg.cholesky(gram(PLACES, PLACES, 0.5)[np.ix_(start, start)])
    for _ in range(count):
        chain = Chain(items, proposals, np.array(start, np.int64), factor, 0, rng)
        list(run(chain))
        yield chain.members


@pytest.fixture(params=["proposals", pytest.param("scans", marks=pytest.mark.slow)])
def events(request, monkeypatch):
    if request.param == "scans":
        monkeypatch.setattr(chains, "_LEAST_PATIENCE", 1)


def test_the_law_after_two_steps_is_that_of_the_transition_matrix(events):
    subsets, _, step = walk_matrix(L, 3)
    found = [subsets.index(tuple(sorted(end))) for end in ends(lambda chain: chain.walk(3, 2), [0, 1, 2])]
    counts = np.bincount(found, minlength=len(subsets))
    assert p_value(counts, (step @ step)[0]) > 1e-3 > 1e3 * p_value(counts, (step @ step @ step)[0])


@pytest.mark.parametrize("measure", [False, True])
def test_the_law_at_a_time_is_that_of_the_transition_matrix(events, measure):
    found = [np.isin(range(5), end) for end in ends(lambda chain: chain.evolve(0.5, 0.6, measure), [1, 2])]
    counts, rates = np.bincount(codes(found), minlength=32), rate_matrix(L / 2)
    assert p_value(counts, scipy.linalg.expm(0.6 * rates)[6]) > 1e-3
    assert p_value(counts, scipy.linalg.expm(0.4 * rates)[6]) < 1e-6


def test_the_factor_keeps_its_digits_over_many_steps():
    places = np.random.default_rng(0).random((500, 2))
    empty = np.empty(0, np.int64), np.empty((0, 0))
    chain = Chain(KernelItems(rbf(0.15), places), Proposals(np.ones(500)), *empty, 0, np.random.default_rng(0))
    list(chain.walk(40, 20_000))
    members = places[chain.members]
    np.testing.assert_allclose(chain.factor @ chain.factor.T, gram(members, members, 0.15), rtol=0, atol=1e-13)


@pytest.mark.parametrize("size", range(5, 14))
def test_the_factor_is_right_at_each_remainder_of_four_members(size):
    places, rng = np.random.default_rng(0).random((60, 3)), np.random.default_rng(size)
    # Pinned members shift the rows that a removal rotates.
    pinned = np.arange(size % 3)
    factor = np.linalg.cholesky(gram(places[:2], places[:2], 0.4))[np.ix_(pinned, pinned)]
    weights = np.where(np.arange(60) < len(pinned), 0.0, 1.0)
    chain = Chain(KernelItems(rbf(0.4), places), Proposals(weights), pinned, factor, len(pinned), rng)
    list(chain.walk(size, 200))
    members = places[chain.members]
    np.testing.assert_allclose(chain.factor, np.linalg.cholesky(gram(members, members, 0.4)), rtol=0, atol=1e-11)


def test_heavy_and_light_items_together_keep_their_weights():
    weights = np.random.default_rng(0).permutation(np.r_[1e30, 1e10, 1e10, np.ones(300), 0])
    heavy, cumulative = Proposals(weights).split(32)
    assert sorted(weights[heavy]) == [1e10, 1e10, 1e30]
    np.testing.assert_array_equal(np.diff(cumulative, prepend=0), np.where(weights > 1, 0, weights))
