"""Nonsymmetric DPPs and their mixtures, against enumeration of every subset."""

import numpy as np
import pytest
import torch
from laws import all_masks, codes, ensemble_law, given, p_value, seeded

import torchdpp as td
from torchdpp.baskets.mixture import MixtureDPP
from torchdpp.baskets.nonsymmetric import NonsymmetricDPP

ITEMS = 6
MASKS = all_masks(ITEMS)
BASKETS = [np.flatnonzero(mask).tolist() for mask in MASKS]


def nonsymmetric(seed, rank=2, skew_rank=2, never_empty=False, level=-0.7):
    """A model, and its law from a matrix that is built here."""
    model, rng = NonsymmetricDPP(ITEMS, rank, skew_rank, never_empty=never_empty), np.random.default_rng(seed)
    q, v, b = np.exp(level + rng.normal(size=ITEMS) / 2), *(rng.normal(size=(ITEMS, r)) for r in (rank, 2 * skew_rank))
    model.load_state_dict(
        model.state_dict()
        | {"log_quality": torch.tensor(q).log(), "embeddings": torch.tensor(v), "skew_embeddings": torch.tensor(b)}
    )
    skew = b[:, :skew_rank] @ b[:, skew_rank:].T
    law = ensemble_law(q[:, None] * (np.eye(ITEMS) + v @ v.T + skew - skew.T) * q)
    return model, given(law, MASKS.any(axis=1)) if never_empty else law


def mixture(*flags):
    parts = [nonsymmetric(seed, never_empty=flag) for seed, flag in enumerate(flags)]
    weights = np.array([0.5, 0.2, 0.3])
    return MixtureDPP([model for model, _ in parts], weights), weights @ np.stack([law for _, law in parts])


CASES = {
    "plain": lambda: nonsymmetric(0),
    "never empty": lambda: nonsymmetric(1, never_empty=True),
    "nearly always empty but for the condition": lambda: nonsymmetric(2, never_empty=True, level=-3),
    "skew alone": lambda: nonsymmetric(3, rank=0),
    "independent": lambda: nonsymmetric(4, rank=0, skew_rank=0),
    "mixture": lambda: mixture(True, True, True),
    "mixture that may be empty": lambda: mixture(True, False, True),
}
each_case = pytest.mark.parametrize("case", CASES)
each_condition = pytest.mark.parametrize(("include", "exclude"), [([], []), ([1, 4], [0]), ([], [2, 3])])


def event(include, exclude):
    return MASKS[:, include].all(axis=1) & ~MASKS[:, exclude].any(axis=1)


@each_case
def test_probabilities(case):
    model, law = CASES[case]()
    first = int(model.never_empty)
    together = model.log_prob(BASKETS[first:])
    assert together.lower.exp().detach().numpy() == pytest.approx(law[first:], rel=1e-9, abs=1e-12)
    assert together.gap.max() < 1e-9
    # One basket alone takes the way that does not build the matrix.
    assert model.log_prob([BASKETS[9]]).lower.item() == pytest.approx(np.log(law[9]), abs=1e-9)
    assert model.expected_size().lower.item() == pytest.approx(law @ MASKS.sum(axis=1))


@each_case
@each_condition
def test_conditioning(case, include, exclude):
    model, law = CASES[case]()
    assert model.log_inclusion(include, exclude).exp().item() == pytest.approx(law @ event(include, exclude), rel=1e-8)
    chances = model.inclusion_probabilities(include=include, exclude=exclude).detach().numpy()
    assert chances == pytest.approx(given(law, event(include, exclude)) @ MASKS, abs=1e-8)


@each_case
@each_condition
def test_draws(case, include, exclude):
    model, law = CASES[case]()
    draws = model.sample_indices(3000, include=include, exclude=exclude, generator=seeded())
    counts = np.bincount([sum(1 << item for item in draw.tolist()) for draw in draws], minlength=len(law))
    assert p_value(counts, given(law, event(include, exclude))) > 1e-3


@each_case
def test_next_items(case):
    model, law = CASES[case]()
    small = MASKS.sum(axis=1) < 3
    expected = np.where(MASKS[small], 0, law[codes(MASKS[small])[:, None] | (1 << np.arange(ITEMS))])
    found = model.next_item_log_probs([basket for basket in BASKETS if len(basket) < 3]).exp().detach().numpy()
    assert found == pytest.approx(expected / expected.sum(axis=1, keepdims=True), abs=1e-8)
    assert torch.equal(model.next_item_log_prob([0, 3]), model.next_item_log_probs([[0, 3]])[0])


def test_with_no_skew_part_it_is_the_symmetric_dpp():
    model, _ = nonsymmetric(5, skew_rank=0)
    symmetric = td.LEnsemble(model.matrix().detach())
    assert torch.allclose(model.log_prob(BASKETS).lower, symmetric.log_prob(torch.from_numpy(MASKS).double()))
    assert torch.allclose(model.inclusion_probabilities(), symmetric.mean)


def test_gradients_are_those_of_the_dense_formula():
    model, _ = nonsymmetric(6, never_empty=True)
    matrix, parameters = model.matrix(), list(model.parameters())
    dense = matrix[1:4, 1:4].logdet() - ((matrix + torch.eye(ITEMS)).det() - 1).log()
    found = torch.autograd.grad(model.log_prob([[1, 2, 3]]).lower.sum(), parameters)
    torch.testing.assert_close(found, torch.autograd.grad(dense, parameters))


def test_items_can_attract():
    model, _ = nonsymmetric(3, rank=0)
    single = model.inclusion_probabilities()
    assert max(model.log_inclusion([0, item]).exp() / single[0] / single[item] for item in range(1, ITEMS)) > 1.05


def test_a_basket_at_fault_is_named():
    model = NonsymmetricDPP(["tea", "milk"], never_empty=True)
    for basket, message in [
        (["ale"], "basket 1 holds 'ale'"),
        (["tea", "tea"], "basket 1 .* twice"),
        ([], "1 is empty"),
    ]:
        for each in (model, MixtureDPP([model])):
            with pytest.raises(td.InputError, match=message):
                each.log_prob([["tea"], basket])
    with pytest.raises(td.InputError, match="no item can follow basket 0"):
        model.next_item_log_probs([["tea", "milk"]])
    with pytest.raises(td.InputError, match="no basket of this model"):
        model.sample_indices(exclude=["tea", "milk"])


def test_simulate_takes_a_condition_and_no_other_option():
    model, _ = nonsymmetric(0)
    condition = {"include": [1], "exclude": [2]}
    found, expected = (
        model.simulate(20, None, seeded(0), **condition),
        model.sample_indices(20, generator=seeded(0), **condition),
    )
    assert all(map(torch.equal, found, expected)) and all(1 in draw and 2 not in draw for draw in found)
    with pytest.raises(td.InputError, match="no option 'method'"):
        model.simulate(1, method="spectral")
